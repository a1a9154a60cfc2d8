"""The best powers where no one threshold describes an allocation: correlated fades, or a code.

A zero-power round can be worth having in the middle of a packet, as a wait for the fade to pass.
So it can even on one fade, where ACKs get lost, as a wait for the ACK to be repeated.
Each choice of transmitted rounds has its own optima, so many are tried on a rough model.
The best are refined on it, and then corrected until the true outage keeps the budget.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

from ..checks import Floats
from ..outage.coded import averaged, coded_outage, waterfalls
from ..outage.fading import OutageModel
from ..outage.scenario import Scenario, equivalent_scenario
from ..outage.theory import average_power, needless_chances
from .exact import coarse_search, optimum, refine
from .search import NEGLIGIBLE_POWER, Goal, highest_constant, local_minimum, without_faint_rounds

_Mask = NDArray[np.bool_]

_SHARES = (0.1, 0.3, 0.6, 0.9)  # of the budget that is left, for each round of a start
_MARGIN = 1.0  # a start this far behind the best, in score, may still win once refined
# Of an earlier round's power. A fainter round carries nothing. With a code it would serve only to
# skip a version, for a gain as small as the error of the curve.
_FAINT = 0.03
_EVERY_CHOICE = 5  # up to so many rounds, every choice of transmitted rounds is tried

_STEP = 1e-5  # in ln P, for a slope
_PATHS = 1 << 11
_PATH_STEP = 0.15  # in ln P: wide enough that many paths cross the code's narrow waterfall
# Choices of transmitted rounds: which versions meet which fades matters to a code.
_MOST_CANDIDATES = 6


def log_odds(outage: Floats) -> Floats:
    """ln(p/(1 − p)), which keeps its slope near both 0 and 1."""
    return np.asarray(logit(np.clip(outage, 1e-250, 1 - 1e-15)))


@dataclass(frozen=True)
class _ModelledGoal:
    """A goal, on a model of the outage that holds within `reach` of a start, in ln P."""

    goal: Goal
    outage: OutageModel
    reach: float = 6.0

    def evaluate(self, powers: Floats) -> Floats:
        return _score_and_overspend(self.goal, powers, self.outage(powers))

    def optimise(self, start: Floats, margin: float = 0.0) -> tuple[float, Floats]:
        """The best powers nearby with the same rounds transmitted, `margin` inside the budget."""
        transmitted, peak_w = start > 0, self.goal.scenario.peak_w

        def powers_at(x: Floats) -> Floats:
            powers = np.zeros_like(start)
            powers[transmitted] = peak_w * np.exp(x)
            return powers

        def with_margin(x: Floats) -> Floats:
            return np.add(self.evaluate(powers_at(x)), [0, margin], dtype=np.float64)

        x = np.log(start[transmitted] / peak_w)
        highest = np.minimum(x + self.reach, 0)
        score, x = local_minimum(with_margin, x, x - self.reach, highest, 1e-5)
        powers = powers_at(np.where(x > -NEGLIGIBLE_POWER, 0, x))
        # A faint round costs in proportion to P and gains as P², so it is on its way to zero.
        if (faint := transmitted & (powers < _FAINT * np.maximum.accumulate(powers))).any():
            return self.optimise(np.where(faint, 0, powers), margin)
        return score, powers


def _score_and_overspend(goal: Goal, powers: Floats, outage: Floats) -> Floats:
    """The score, and ln of the budget's share."""
    score = goal.score(log_odds(outage[-1]), outage[-1], goal.wasted_rounds(outage))
    spent_w = average_power(powers, outage, goal.scenario.ack_loss)
    return np.array([score, math.log(spent_w / goal.scenario.average_w)])


def _peak_is_affordable(goal: Goal, outage: OutageModel) -> bool:
    """Whether the peak in every round keeps the budget, which leaves nothing to search for."""
    scenario, full = goal.scenario, np.full(goal.scenario.rounds, goal.scenario.peak_w)
    if scenario.peak_w > scenario.average_w:
        return False
    return bool(_score_and_overspend(goal, full, outage(full))[1] <= 0)


def correlated_optimum(scenario: Scenario, for_throughput: bool) -> Floats:
    """The powers with the least outage, or the most throughput, under the information rule."""
    goal, true = Goal(scenario, for_throughput), scenario.process.model()
    if _peak_is_affordable(goal, true):
        return np.full(scenario.rounds, scenario.peak_w)
    steady = optimum(replace(scenario, round_interval_s=None), for_throughput)
    rough_goal = _ModelledGoal(goal, scenario.process.model(rough=True))
    promising = _starting_points(rough_goal, steady)[: 24 // scenario.rounds + 1]
    # One more round must improve the score, or rounding would leave faint rounds.
    best = min(
        map(rough_goal.optimise, promising),
        key=lambda end: end[0] + 1e-4 * np.count_nonzero(end[1]),
    )
    powers = _corrected_optimum(rough_goal, true, best[1], steady, 2e-5)
    if scenario.correlated or scenario.combining.keeps_rounds:
        return powers
    # On one fade, a round that is decoded alone is of no use unless it is the strongest so far.
    return np.where(powers > np.maximum.accumulate(np.append(0, powers[:-1])), powers, 0.0)


def _starting_points(rough_goal: _ModelledGoal, steady: Floats) -> list[Floats]:
    """The promising allocations, the best first. `steady` is the optimum for one fade."""
    score, overspend = rough_goal.evaluate(steady)
    found = [(float(score + 3 * max(overspend, 0)), steady)]
    for transmitted in _choices(len(steady)):
        tries = (_shared_out(rough_goal, transmitted, share) for share in _SHARES)
        found.append(
            min(((float(rough_goal.evaluate(p)[0]), p) for p in tries), key=lambda one: one[0])
        )
    found.sort(key=lambda one: one[0])
    return [powers for score, powers in found if score < found[0][0] + _MARGIN]


def _shared_out(rough_goal: _ModelledGoal, transmitted: _Mask, share: float) -> Floats:
    """Each transmitted round takes this share of what budget is left, and the last takes all."""
    scenario = rough_goal.goal.scenario
    powers, left = np.zeros(scenario.rounds), scenario.average_w
    outage, undecoded = np.ones(scenario.rounds), 1.0
    for j in np.flatnonzero(transmitted):
        chance = undecoded + needless_chances(outage, scenario.ack_loss)[j]
        spend = left * (share if transmitted[j + 1 :].any() else 1)
        powers[j] = min(spend / max(chance, 1e-100), scenario.peak_w)
        left -= powers[j] * chance
        outage = rough_goal.outage(powers)
        undecoded = outage[j]
    return powers


def _choices(rounds: int) -> Iterator[_Mask]:
    """Which rounds to transmit. The first always is, since a wait before it gains nothing."""
    if rounds <= _EVERY_CHOICE:
        for rest in itertools.product((True, False), repeat=rounds - 1):
            yield np.array([True, *rest])
        return
    numbers = np.arange(rounds)
    for count in np.unique(np.geomspace(1, rounds, 9).round().astype(int)):
        yield numbers < count
        if 1 < count < rounds:
            yield np.isin(numbers, np.linspace(0, rounds - 1, count).round())


def _corrected_optimum(
    rough_goal: _ModelledGoal, true: OutageModel, powers: Floats, steady: Floats, margin: float
) -> Floats:
    """From the rough model's optimum to one nearby that keeps the budget by the true outage.

    The rough model is shifted to meet the true one at the last answer, and solved again, `margin`
    inside the budget.
    """
    scenario, rough = rough_goal.goal.scenario, rough_goal.outage
    best = np.eye(scenario.rounds)[0] * min(scenario.average_w, scenario.peak_w)  # never overspends
    least, near = math.inf, 10 * margin + 1e-3
    for attempt in range(10):
        outage = true(powers)
        score, overspend = _score_and_overspend(rough_goal.goal, powers, outage)
        if overspend <= 0 and score < least:
            best, least = powers, score
        if attempt and overspend <= 0 and (overspend > -near or attempt > 2):
            break
        if attempt > 1 and overspend > 0:
            margin = 2 * margin + overspend
        shifted_goal = replace(rough_goal, outage=shifted(rough, outage, powers))
        powers = shifted_goal.optimise(powers, margin)[1]
    # The optimum for one fade decides the cases where the outage is 0 or 1 to rounding.
    score, overspend = _score_and_overspend(rough_goal.goal, steady, true(steady))
    return steady if overspend <= 0 and score <= least else best


@dataclass(frozen=True)
class _LeastPower(_ModelledGoal):
    """The goal turned round: the average power is the score, and the outage is the constraint."""

    target: float = 1.0

    def evaluate(self, powers: Floats) -> Floats:
        outage = self.outage(powers)
        spent_w = average_power(powers, outage, self.goal.scenario.ack_loss)
        return np.array([math.log(spent_w), log_odds(outage[-1]) - logit(self.target)])


def least_power_near(scenario: Scenario, target: float, powers: Floats) -> Floats | None:
    """The powers near these with the least average whose true outage meets the target, if any."""
    rough = equivalent_scenario(scenario).process.model(rough=True)
    true = scenario.process.model() if scenario.receiver.closed_form else scenario.process.outage
    best, least_w, margin = None, math.inf, 1e-3
    for attempt in range(8):
        outage = true(powers)
        spent_w = float(average_power(powers, outage, scenario.ack_loss))
        if outage[-1] <= target:
            settled = attempt and (outage[-1] > 0.99 * target or spent_w > least_w * (1 - 1e-3))
            if spent_w < least_w:
                best, least_w = powers, spent_w
            if settled:
                break
        elif attempt > 1:
            margin = 2 * margin + math.log(outage[-1] / target) / 2
        goal = _LeastPower(Goal(scenario, False), shifted(rough, outage, powers), target=target)
        powers = goal.optimise(powers, margin)[1]
    return best


def shifted(rough: OutageModel, outage: Floats, *allocation: Floats) -> OutageModel:
    """The rough model, moved so that it gives this outage at this allocation."""
    shift = np.where(outage > 0, log_odds(outage) - log_odds(rough(*allocation)), 0)
    return lambda *other: expit(log_odds(rough(*other)) + shift)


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
    """As `coded_optimum`, where the rounds of a packet have correlated fades.

    The search runs on the nearest information rule, corrected to match the code near each answer.
    """
    goal, true = Goal(scenario, False), scenario.process.outage
    if _peak_is_affordable(goal, true):
        return np.full(scenario.rounds, scenario.peak_w)
    rough = equivalent_scenario(scenario).process.model(rough=True)
    steady = coded_optimum(replace(scenario, round_interval_s=None))
    rough_goal, ends = _ModelledGoal(goal, rough), []
    for start in _starting_points(rough_goal, steady)[:_MOST_CANDIDATES]:
        # The information rule may drop a round that the code has a use for.
        refined = rough_goal.optimise(start)[1]
        near = refined if np.array_equal(refined > 0, start > 0) else start
        ends.append(_matched_to_code(rough_goal, near, 0.5).optimise(near))
    # The corrected models are good to some percent, so the code itself decides among the best.
    ends.sort(key=lambda end: end[0], reverse=True)
    close = {(p > 0).tobytes(): p for score, p in ends if score <= ends[-1][0] + 0.05}
    found = [
        _corrected_optimum(_matched_to_code(rough_goal, p, 0.15), true, p, steady, 1e-3)
        for p in close.values()
    ]
    return min(found, key=lambda powers: true(powers)[-1]) if len(found) > 1 else found[0]


def _matched_to_code(rough_goal: _ModelledGoal, powers: Floats, reach: float) -> _ModelledGoal:
    """The rough model, given the code's outage and its slopes at these powers."""
    coded = rough_goal.goal.scenario.process.outage_near(powers, _PATHS)
    rough, transmitted = rough_goal.outage, powers > 0

    def gap(at: Floats) -> Floats:
        outage = coded(at)
        return np.where(outage > 0, log_odds(outage) - log_odds(rough(at)), 0)

    shift, steps = gap(powers), np.exp(_PATH_STEP * np.eye(len(powers))[transmitted])
    changes = np.array([gap(powers * step) - gap(powers / step) for step in steps])
    slopes = changes / (2 * _PATH_STEP)

    def outage(other: Floats) -> Floats:
        away = np.log(np.maximum(other[transmitted] / powers[transmitted], 0.1))
        return np.asarray(expit(log_odds(rough(other)) + shift + away @ slopes))

    return _ModelledGoal(rough_goal.goal, outage, reach)
