"""Outage when the fade changes between rounds, whether by the process or by a recording."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ..checks import Floats
from .coded import equivalent, undecoded
from .paths.lattice import process_outage
from .paths.replay import replayed_outage, smoothed
from .paths.rule import totals
from .scenario import Scenario, checked_powers

Model = Callable[..., Floats]
"""From one allocation's powers, and for `ir` perhaps its lengths, to each round's outage."""

_NEVER = 1e-6  # the chance of a fade above which clipping it changes nothing
_FAINT = 0.02  # of the SNR needed: what all the rounds together may gain from clipping
# In z: past a code's waterfall, and for `ir` to where a version has given all of its bits
_CODED_ROOM = {"cc": 1.5, "ir": 5.0}


def model(scenario: Scenario, rough: bool = False) -> Model:
    """The information rule's outage. A `rough` one is quick and smooth, for searches."""
    if not scenario.replayed:
        return process_outage(scenario, rough)
    return smoothed(scenario) if rough else partial(replayed_outage, scenario)


def stand_in(scenario: Scenario) -> Scenario:
    """The scenario whose information rule decides most nearly as this one's receiver does."""
    return equivalent(scenario) if scenario.code else scenario


def failing(scenario: Scenario, powers: Floats, fades: Floats) -> Floats:
    """The chance of being undecoded after each round, on these fades (rounds, packets)."""
    if scenario.code:
        return undecoded(scenario, powers, fades.T).T
    return (totals(scenario, powers, fades) <= 1).astype(float)


def fade_range(scenario: Scenario, powers_w: ArrayLike) -> tuple[float, float]:
    """The lowest and highest fade that a bench must play, if it clips those beyond.

    Above the highest, any lit round decodes by itself. At the lowest, all the rounds together
    bring 2% of what is needed, so a deeper fade would hardly ever change a verdict.
    """
    room = _CODED_ROOM[scenario.scheme] if scenario.code else 1.0
    powers, scenario = checked_powers(scenario, powers_w), stand_in(scenario)
    if not powers.any():
        return math.inf, math.inf
    gains = math.exp(scenario.log_gain) * powers[powers > 0] ** 2
    needed = math.expm1(scenario.nats)
    highest = min(room * math.sqrt(needed / gains.min()), float(scenario.channel.ppf(1 - _NEVER)))
    # `ir` multiplies the rounds' 1 + SNR, so there a faint round counts against 1.
    faint = _FAINT * (needed if scenario.scheme == "cc" else needed / (1 + needed))
    lowest = max(math.sqrt(faint / gains.sum()), float(scenario.channel.ppf(1e-15)))
    return min(lowest, highest), highest


def mean_delay_s(scenario: Scenario, outage: Floats) -> float | None:
    """The mean time from a delivered packet's first round to the round that delivers it."""
    if scenario.round_interval_s is None:
        return None
    delivered = 1 - outage[-1]
    waits = (outage[:-1] - outage[-1]).sum() / delivered if delivered > 1e-12 else outage.size - 1
    return scenario.round_interval_s * float(np.clip(waits, 0, outage.size - 1))
