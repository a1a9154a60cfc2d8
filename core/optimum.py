"""The best powers under the exact outage and the exact average power."""

import math
from functools import lru_cache

import numpy as np

from fsoharq.core.goal import Goal
from fsoharq.core.mellin import Floats
from fsoharq.core.scenario import Scenario
from fsoharq.core.settle import DUST, settle
from fsoharq.core.survey import survey
from fsoharq.core.theory import average_power, exp, log_thresholds

_MARGIN = 0.05  # a start this far behind the best, in score, may still win once polished
_MOST_STARTS = 8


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
    least = float(goal.judge(best)[0])
    starts = sorted([*survey(goal), (least, best)], key=lambda start: start[0])[:_MOST_STARTS]
    polished = [_polish(goal, powers) for score, powers in starts if score < starts[0][0] + _MARGIN]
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
    low = min(scenario.average_w / scenario.rounds, high)
    budget = scenario.average_w * (1 - 1e-13 * (scenario.rounds > 1))  # rounding cannot overspend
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
    """The best nearly feasible point that SLSQP meets from `start`, and its score."""
    from scipy.optimize import minimize

    best = (math.inf, start)
    top = np.log(goal.scenario.peak_w / start)

    @lru_cache(maxsize=1)  # SLSQP asks for the four parts of each point one at a time
    def at(point: bytes) -> tuple[float, Floats, float, Floats]:
        nonlocal best
        powers = start * np.exp(np.frombuffer(point))
        score, _, overspend, _ = parts = goal.linearise(powers)
        if overspend < 1e-9 and score < best[0]:
            best = (score, powers)
        return parts

    minimize(
        lambda x: at(x.tobytes())[0],
        np.zeros_like(start),
        jac=lambda x: at(x.tobytes())[1].copy(),
        method="SLSQP",
        bounds=[(math.log(DUST), min(most, 50.0)) for most in top],
        constraints={
            "type": "ineq",
            "fun": lambda x: -at(x.tobytes())[2],
            "jac": lambda x: -at(x.tobytes())[3],
        },
        options={"ftol": 1e-10, "maxiter": 100},
    )
    return best
