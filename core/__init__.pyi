from .allocation.advice import Advice, advise
from .allocation.design import best_rate, least_average_power, least_snr
from .allocation.lengths import Schedule, best_lengths
from .allocation.methods import allocate, allocate_held_out
from .allocation.plan import Iterate, Method, Plan
from .channel.gamma_gamma import Channel, Fading, meijer_cdf, meijer_pdf, series_cdf
from .channel.link import Derived, Downlink, Link, SlantPath, derive, downlink
from .channel.recording import Recording
from .channel.turbulence import ExponentiatedWeibull, FisherSnedecor, Lognormal
from .estimation.estimates import Agreement, Measured
from .modem import Code, Ldpc
from .outage.bursts import Bursts, bursts
from .outage.montecarlo import Simulation, simulate
from .outage.scenario import Scenario, Scheme, predict, thresholds
from .outage.theory import ReplayOutage, Theory
from .own import Codec, Observation, PastRound, Policy, Receiver

__all__ = [
    "Advice",
    "Agreement",
    "Bursts",
    "Channel",
    "Code",
    "Codec",
    "Derived",
    "Downlink",
    "ExponentiatedWeibull",
    "Fading",
    "FisherSnedecor",
    "Iterate",
    "Ldpc",
    "Link",
    "Lognormal",
    "Measured",
    "Method",
    "Observation",
    "PastRound",
    "Plan",
    "Policy",
    "Receiver",
    "Recording",
    "ReplayOutage",
    "Scenario",
    "Schedule",
    "Scheme",
    "Simulation",
    "SlantPath",
    "Theory",
    "advise",
    "allocate",
    "allocate_held_out",
    "best_lengths",
    "best_rate",
    "bursts",
    "derive",
    "downlink",
    "least_average_power",
    "least_snr",
    "meijer_cdf",
    "meijer_pdf",
    "predict",
    "series_cdf",
    "simulate",
    "thresholds",
]
