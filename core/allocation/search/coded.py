"""The best powers for a scenario's real code, under time-correlated fading."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from ...checks import Floats
from ...outage.scenario import Scenario, equivalent_scenario
from ..coded import coded_optimum
from ..goal import Goal
from .powers import Modelled, log_odds, rated, settled, starts

_PATHS = 1 << 11
_STEP = 0.15  # in ln P: wide enough that many paths cross the code's narrow waterfall
_CONTENDERS = 6  # choices of transmitted rounds: which versions meet which fades matters to a code


def correlated_coded_optimum(scenario: Scenario) -> Floats:
    """The powers with the least coded outage, whose average by the coded outages keeps the budget.

    The search runs on the nearest information rule, bent to meet the code near each answer.
    """
    goal, true = Goal(scenario, False), scenario.process.outage
    full = np.full(scenario.rounds, scenario.peak_w)
    if scenario.peak_w <= scenario.average_w and rated(goal, full, true(full))[1] <= 0:
        return full
    rough = equivalent_scenario(scenario).process.model(rough=True)
    steady = coded_optimum(replace(scenario, round_interval_s=None))
    quick, ends = Modelled(goal, rough), []
    for start in starts(quick, steady)[:_CONTENDERS]:
        # The information rule may drop a round that the code has a use for.
        polished = quick.polish(start)[1]
        near = polished if np.array_equal(polished > 0, start > 0) else start
        ends.append(_bent(quick, near, 0.5).polish(near))
    # The bent models are good to some percent, so the code itself settles a close call.
    ends.sort(key=lambda end: end[0], reverse=True)
    close = {(p > 0).tobytes(): p for score, p in ends if score <= ends[-1][0] + 0.05}
    found = [settled(_bent(quick, p, 0.15), true, p, steady, 1e-3) for p in close.values()]
    return min(found, key=lambda powers: true(powers)[-1]) if found[1:] else found[0]


def _bent(quick: Modelled, powers: Floats, reach: float) -> Modelled:
    """The rough model, given the code's outage and its slopes at these powers."""
    coded, rough, transmitted = (
        quick.goal.scenario.process.outage_near(powers, _PATHS),
        quick.outage,
        powers > 0,
    )

    def gap(at: Floats) -> Floats:
        outage = coded(at)
        return np.where(outage > 0, log_odds(outage) - log_odds(rough(at)), 0)

    shift, steps = gap(powers), np.exp(_STEP * np.eye(len(powers))[transmitted])
    slopes = np.array([gap(powers * step) - gap(powers / step) for step in steps]) / (2 * _STEP)

    def outage(other: Floats) -> Floats:
        away = np.log(np.maximum(other[transmitted] / powers[transmitted], 0.1))
        return np.asarray(expit(log_odds(rough(other)) + shift + away @ slopes))

    return Modelled(quick.goal, outage, reach)
