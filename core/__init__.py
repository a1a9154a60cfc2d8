"""The mathematics: channel, outage, allocation, sampling and estimates. No I/O."""

from .allocation.advice import Advice, advise
from .allocation.design import best_rate, least_average_power, least_snr
from .allocation.methods import allocate
from .allocation.plan import Iterate, Method, Plan
from .channel.closed_form import meijer_cdf, meijer_pdf, series_cdf
from .channel.gamma_gamma import Channel, Fading
from .channel.link import Derived, Link, derive
from .channel.recording import Recording
from .estimation.agreement import Agreement
from .estimation.estimates import Measured
from .outage.montecarlo import Simulation, simulate
from .outage.scenario import Scenario, Scheme
from .outage.theory import Theory, predict, thresholds

__all__ = [
    "Advice",
    "Agreement",
    "Channel",
    "Derived",
    "Fading",
    "Iterate",
    "Link",
    "Measured",
    "Method",
    "Plan",
    "Recording",
    "Scenario",
    "Scheme",
    "Simulation",
    "Theory",
    "advise",
    "allocate",
    "best_rate",
    "derive",
    "least_average_power",
    "least_snr",
    "meijer_cdf",
    "meijer_pdf",
    "predict",
    "series_cdf",
    "simulate",
    "thresholds",
]
