"""The mathematics: channel, outage, allocation, sampling and estimates. No I/O."""

from fsoharq.core.advice import Advice, advise
from fsoharq.core.allocation import allocate
from fsoharq.core.channel import Channel, Fading
from fsoharq.core.plan import Iterate, Method, Plan
from fsoharq.core.scenario import CAPACITY_FACTOR, Scenario, Scheme
from fsoharq.core.theory import Theory, predict, thresholds

__all__ = [
    "CAPACITY_FACTOR",
    "Advice",
    "Channel",
    "Fading",
    "Iterate",
    "Method",
    "Plan",
    "Scenario",
    "Scheme",
    "Theory",
    "advise",
    "allocate",
    "predict",
    "thresholds",
]
