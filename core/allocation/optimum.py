"""The best powers under the exact outage and the exact average power."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache

import numpy as np

from ..channel.model import Model
from ..checks import Floats
from ..outage.scenario import Scenario
from ..outage.theory import average_power, exp, log_thresholds
from .goal import Goal
from .settle import DUST, settle, without_faint_rounds
from .survey import survey

_MARGIN = 0.05  # a start this far behind the best, in score, may still win once polished
_MOST_STARTS = 12
_PENALTY = 100.0  # in score, for overspending by a whole budget


def optimum(scenario: Scenario, for_throughput: bool) -> Floats:
    """The powers with the least outage, or the most throughput.

    The problem is not convex: a silent round is always a local optimum, since a faint round costs
    in proportion to P and gains in proportion to P². So a survey of the whole space picks the
    starts, and each is polished to its local optimum.
    """
    goal = Goal(scenario, for_throughput)
    best = highest_constant(scenario)
    if best[0] == scenario.peak_w:
        return best
    return refine(goal, survey(goal), best)


def refine(goal: Goal, finds: list[tuple[float, Floats]], best: Floats) -> Floats:
    """The best local optimum near a survey's finds, or `best`, which must keep the limits."""
    scenario, least = goal.scenario, float(goal.judge(best)[0])
    starts = sorted([*finds, (least, best)], key=lambda start: start[0])[:_MOST_STARTS]
    polished = [_polish(goal, powers) for score, powers in starts if score < starts[0][0] + _MARGIN]
    polished.append(_hop(goal, *min(polished, key=lambda end: end[0])))
    # One more round has to earn its place, or rounding would leave faint rounds at the end.
    for score, sent in sorted([*polished, starts[0]], key=lambda end: end[0] + 1e-9 * len(end[1])):
        if score >= least:
            break
        powers = settle(np.pad(sent, (0, scenario.rounds - len(sent))), scenario.peak_w, goal.judge)
        if powers is not None and (settled := float(goal.judge(powers)[0])) < least - 1e-9:
            best, least = powers, settled
            if settled < score + 1e-7:
                break
    return best


def highest_constant(scenario: Scenario) -> Floats:
    """The highest power that every round can have within the budget and the peak.

    The average power need not rise with it, as stronger rounds are repeated less, so the range is
    scanned before it is narrowed.
    """
    ones = np.ones(scenario.rounds)
    log_z = log_thresholds(scenario, ones)  # at power P each threshold is 1/P of this
    high = min(scenario.average_w, scenario.peak_w)
    budget = scenario.average_w * (1 - 1e-13 * (scenario.rounds > 1))  # rounding cannot overspend
    low = min(budget / scenario.rounds, high)
    for _ in range(7):
        levels = np.linspace(low, high, 65)[:, None]
        outage = scenario.channel.cdf(exp(log_z - np.log(levels)))
        feasible = np.flatnonzero(average_power(levels * ones, outage) <= budget)
        top = feasible[-1] if feasible.size else 0
        low, high = levels[top, 0], levels[min(top + 1, 64), 0]
        if low == high:
            break
    return low * ones


def _polish(goal: Goal, start: Floats) -> tuple[float, Floats]:
    """The local optimum near `start`, and its score. It may overspend by a hair."""
    if isinstance(goal.scenario.channel, Model):
        return _descend(goal, start)
    return _shake(goal, start)


def _hop(goal: Goal, score: float, powers: Floats) -> tuple[float, Floats]:
    """Move to a neighbouring local optimum for as long as one is better.

    This settles what is too close for the survey to call.
    """
    for start in _neighbours(goal.scenario, powers):
        other = _polish(goal, start)
        if other[0] < score - 1e-7:
            return _hop(goal, *other)
    return score, powers


def _neighbours(scenario: Scenario, powers: Floats) -> Iterator[Floats]:
    sent = without_faint_rounds(powers, 1e-3)
    if len(sent) < len(powers):
        yield sent
    if scenario.scheme == "cc" and (np.diff(sent) < -1e-3 * sent[1:]).any():
        yield np.sort(sent)
    if len(sent) < scenario.rounds:
        yield np.append(sent, sent[-1])
        # Under very deep fading the optimum climbs through decades, from below the survey's reach.
        if sent[0] < 0.05 * scenario.average_w:
            yield np.append(sent[0] / 10, sent)


def _descend(goal: Goal, start: Floats) -> tuple[float, Floats]:
    """SLSQP in ln P. It can wander off at a cliff in the CDF, so the best point met is kept."""
    from scipy.optimize import minimize

    best = (math.inf, start)

    @lru_cache(maxsize=1)  # SLSQP asks for the four parts of each point one at a time
    def at(point: bytes) -> tuple[float, Floats, float, Floats]:
        nonlocal best
        powers = start * np.exp(np.frombuffer(point))
        score, _, overspend, _ = parts = goal.linearise(powers)
        merit = score + _PENALTY * max(overspend, 0)
        if overspend < 1e-5 and merit < best[0]:
            best = (merit, powers)
        return parts

    def stop_if_fading(x: Floats) -> None:
        # A round on its way to silence leads, slowly, to an optimum that has a start of its own.
        powers = start * np.exp(x)
        if ((x < -1.5) & (powers < 0.05 * np.maximum.accumulate(powers))).any():
            raise StopIteration

    with suppress(StopIteration):
        minimize(
            lambda x: at(x.tobytes())[0],
            np.zeros_like(start),
            jac=lambda x: at(x.tobytes())[1].copy(),
            method="SLSQP",
            bounds=[
                (math.log(DUST), min(top, 50.0)) for top in np.log(goal.scenario.peak_w / start)
            ],
            constraints={
                "type": "ineq",
                "fun": lambda x: -at(x.tobytes())[2],
                "jac": lambda x: -at(x.tobytes())[3],
            },
            callback=stop_if_fading,
            options={"ftol": 1e-10, "maxiter": 100},
        )
    return best


def _shake(goal: Goal, start: Floats) -> tuple[float, Floats]:
    """A search without gradients, for a CDF that is a staircase: ever smaller seeded steps."""
    generator = np.random.default_rng(0)
    sent = len(start)
    best = (math.inf, start)
    tries = np.zeros((min(400, 2000 // sent), goal.scenario.rounds))
    for width in np.geomspace(0.15, 1e-4, 24):
        steps = generator.normal(0, width, (len(tries), sent))
        steps *= generator.random(steps.shape) < 3 / sent  # a few rounds at a time
        steps[0] = 0
        tries[:, :sent] = np.minimum(best[1] * np.exp(steps), goal.scenario.peak_w)
        score, spent = goal.judge(tries)
        score = np.where(spent <= 1, score, np.inf)
        if score.min() < best[0]:
            best = (float(score.min()), tries[score.argmin(), :sent].copy())
    return best
