"""The best powers for a scenario's real code, when the fade moves between rounds."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import expit

from ..checks import Floats
from ..outage.coded import equivalent
from ..outage.coded_paths import coded_moving_outage, coded_near
from ..outage.moving import Model, model
from ..outage.scenario import Scenario
from .coded import coded_optimum
from .goal import Goal
from .search import Modelled, corrected, local_optima, log_odds, rated

_PATHS = 1 << 11
_STEP = 0.15  # in ln P: wide enough that many paths cross the code's narrow waterfall
_CONTENDERS = 6  # choices of lit rounds: which versions meet which fades matters to a code


def moving_coded_optimum(scenario: Scenario) -> Floats:
    """The powers with the least coded outage, whose average by the coded outages keeps the budget.

    The search runs on the nearest information rule, bent to meet the code near each answer.
    """
    goal, true = Goal(scenario, False), partial(coded_moving_outage, scenario)
    full = np.full(scenario.rounds, scenario.peak_w)
    if scenario.peak_w <= scenario.average_w and rated(goal, full, true(full))[1] <= 0:
        return full
    rough = model(equivalent(scenario), rough=True)
    steady = coded_optimum(replace(scenario, round_interval_s=None))
    ends = local_optima(Modelled(goal, rough), steady)
    kinds = {(powers > 0).tobytes(): (score, powers) for score, powers in reversed(ends)}
    tries = []
    for score, powers in sorted(kinds.values(), key=lambda end: end[0])[:_CONTENDERS]:
        if score <= ends[0][0] + 0.5:
            tries.append(Modelled(goal, _bent(scenario, rough, powers)).polish(powers))
    best = min(tries, key=lambda end: end[0])[1]
    return corrected(Modelled(goal, _bent(scenario, rough, best)), true, best, 1e-3)[1]


def _bent(scenario: Scenario, rough: Model, powers: Floats) -> Model:
    """The rough model, given the code's outage and its slopes at these powers."""
    coded, lit = coded_near(scenario, powers, _PATHS), powers > 0

    def gap(at: Floats) -> Floats:
        outage = coded(at)
        return np.where(outage > 0, log_odds(outage) - log_odds(rough(at)), 0)

    shift, steps = gap(powers), np.exp(_STEP * np.eye(len(powers))[lit])
    slopes = np.array([gap(powers * step) - gap(powers / step) for step in steps]) / (2 * _STEP)

    def outage(other: Floats) -> Floats:
        # The slopes are trusted only nearby.
        away = np.tanh(np.log(np.maximum(other[lit] / powers[lit], 1e-9)))
        return np.asarray(expit(log_odds(rough(other)) + shift + away @ slopes))

    return outage
