"""The mathematics: channel, outage, allocation, sampling and estimates. No I/O."""

from fsoharq.core.advice import Advice, advise
from fsoharq.core.agreement import Agreement
from fsoharq.core.allocation import allocate
from fsoharq.core.channel import Channel, Fading
from fsoharq.core.closed_form import meijer_cdf, meijer_pdf, series_cdf
from fsoharq.core.design import best_rate, least_average_power, least_snr
from fsoharq.core.estimates import Measured
from fsoharq.core.link import Derived, Link, derive
from fsoharq.core.montecarlo import Simulation, simulate
from fsoharq.core.plan import Iterate, Method, Plan
from fsoharq.core.recording import Recording
from fsoharq.core.scenario import Scenario, Scheme
from fsoharq.core.theory import Theory, predict, thresholds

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
