"""The best powers for a scenario's real code, with one fade a packet or under correlated fading."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import expit

from ..checks import Floats
from ..outage.coded import averaged, coded_outage, waterfalls
from ..outage.scenario import Scenario, equivalent_scenario
from ..outage.theory import average_power
from .correlated import (
    ModelledGoal,
    corrected_optimum,
    log_odds,
    peak_is_affordable,
    starting_points,
)
from .exact import coarse_search, refine
from .search import Goal, highest_constant, without_faint_rounds

_STEP = 1e-5  # in ln P, for a slope
# Of an earlier round's power. A fainter round carries nothing, and would serve only to skip a
# version, for a gain as small as the error of the curve.
_FAINT = 0.03

_PATHS = 1 << 11
_PATH_STEP = 0.15  # in ln P: wide enough that many paths cross the code's narrow waterfall
# Choices of transmitted rounds: which versions meet which fades matters to a code.
_MOST_CANDIDATES = 6


@dataclass(frozen=True)
class _CodedGoal(Goal):
    """The fade at which half of the packets decode in the end, within the code's average power."""

    def evaluate(self, powers: Floats) -> tuple[Floats, Floats]:
        transmitted = powers > _FAINT * np.maximum.accumulate(powers, axis=-1)
        log_z, width = waterfalls(self.scenario, powers * transmitted)
        spent = average_power(powers, averaged(self.scenario, log_z, width), self.scenario.ack_loss)
        return log_z[..., -1], spent / self.scenario.average_w

    def linearise(self, powers: Floats) -> tuple[float, Floats, float, Floats]:
        score, spent = self.evaluate(
            powers * np.exp(_STEP * np.eye(len(powers) + 1, len(powers), -1))
        )
        over = np.log(spent)
        return score[0], (score[1:] - score[0]) / _STEP, over[0], (over[1:] - over[0]) / _STEP


def coded_optimum(scenario: Scenario) -> Floats:
    """The powers with the least coded outage, whose average by the coded outages keeps the budget.

    The coarse search uses the nearest information rule. Its results are refined on the code.
    """
    constant = highest_constant(scenario, partial(coded_outage, scenario))
    if constant[0] == scenario.peak_w:
        return constant
    goal = _CodedGoal(scenario, for_throughput=False)
    candidates = coarse_search(Goal(equivalent_scenario(scenario), for_throughput=False))
    best = refine(
        goal, [(float(goal.evaluate(powers)[0]), powers) for _, powers in candidates], constant
    )
    sent = without_faint_rounds(best, _FAINT)
    return np.pad(sent, (0, scenario.rounds - len(sent)))


def correlated_coded_optimum(scenario: Scenario) -> Floats:
    """The powers with the least coded outage, whose average by the coded outages keeps the budget.

    The search runs on the nearest information rule, corrected to match the code near each answer.
    """
    goal, true = Goal(scenario, False), scenario.process.outage
    if peak_is_affordable(goal, true):
        return np.full(scenario.rounds, scenario.peak_w)
    rough = equivalent_scenario(scenario).process.model(rough=True)
    steady = coded_optimum(replace(scenario, round_interval_s=None))
    rough_goal, ends = ModelledGoal(goal, rough), []
    for start in starting_points(rough_goal, steady)[:_MOST_CANDIDATES]:
        # The information rule may drop a round that the code has a use for.
        refined = rough_goal.optimise(start)[1]
        near = refined if np.array_equal(refined > 0, start > 0) else start
        ends.append(_matched_to_code(rough_goal, near, 0.5).optimise(near))
    # The corrected models are good to some percent, so the code itself decides among the best.
    ends.sort(key=lambda end: end[0], reverse=True)
    close = {(p > 0).tobytes(): p for score, p in ends if score <= ends[-1][0] + 0.05}
    found = [
        corrected_optimum(_matched_to_code(rough_goal, p, 0.15), true, p, steady, 1e-3)
        for p in close.values()
    ]
    return min(found, key=lambda powers: true(powers)[-1]) if found[1:] else found[0]


def _matched_to_code(rough_goal: ModelledGoal, powers: Floats, reach: float) -> ModelledGoal:
    """The rough model, given the code's outage and its slopes at these powers."""
    coded, rough, transmitted = (
        rough_goal.goal.scenario.process.outage_near(powers, _PATHS),
        rough_goal.outage,
        powers > 0,
    )

    def gap(at: Floats) -> Floats:
        outage = coded(at)
        return np.where(outage > 0, log_odds(outage) - log_odds(rough(at)), 0)

    shift, steps = gap(powers), np.exp(_PATH_STEP * np.eye(len(powers))[transmitted])
    slopes = np.array([gap(powers * step) - gap(powers / step) for step in steps]) / (
        2 * _PATH_STEP
    )

    def outage(other: Floats) -> Floats:
        away = np.log(np.maximum(other[transmitted] / powers[transmitted], 0.1))
        return np.asarray(expit(log_odds(rough(other)) + shift + away @ slopes))

    return ModelledGoal(rough_goal.goal, outage, reach)
