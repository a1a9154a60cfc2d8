"""The best powers with one fade a packet, under the exact outage and the exact average power.

A coarse search by dynamic programming over the rounds gives the starts, and each is refined to its
local optimum.

After each round a partial allocation is described by the budget that it has left and the
threshold that it has reached. Of those with about the same budget left, only the lowest threshold
goes on. For `cc` and outage this is the shortest path over ΣP², and loses nothing but the width of
a bin. For `ir` and for throughput that description is not complete, and it is a heuristic.
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ..channel.model import Model
from ..checks import Floats
from ..outage.scenario import Scenario
from ..outage.theory import exp, log_gains
from .search import (
    NEGLIGIBLE_POWER,
    Goal,
    highest_constant,
    local_minimum,
    make_feasible,
    without_faint_rounds,
)

_MARGIN = 0.05  # a start this far behind the best, in score, may still win once refined
_MOST_STARTS = 12

_BINS = 64
_SHARES = np.array(
    [0.002, 0.007, 0.02, 0.04, 0.07, 0.1, 0.14, 0.18, 0.23, 0.28, 0.34, 0.4, 0.47, 0.54, 0.61, 0.68,
     0.75, 0.82, 0.89, 0.95, 0.99, 1.0]
)  # fmt: skip
"""The powers tried in a round, as shares of the most that the peak and the budget allow."""


def optimum(scenario: Scenario, for_throughput: bool) -> Floats:
    """The powers with the least outage, or the most throughput.

    It is not convex: a zero-power round is always a local optimum, since a faint round costs
    in proportion to P and gains in proportion to P². So a coarse search of the whole space picks
    the starts, and each is refined to its local optimum.
    """
    goal = Goal(scenario, for_throughput)
    best = highest_constant(scenario, scenario.process.model(), 1e-13)
    if best[0] == scenario.peak_w:
        return best
    return refine(goal, coarse_search(goal), best)


def refine(goal: Goal, candidates: list[tuple[float, Floats]], best: Floats) -> Floats:
    """The best local optimum near the `candidates`, or `best`, which must keep the limits."""
    scenario, least = goal.scenario, float(goal.evaluate(best)[0])
    starts = sorted([*candidates, (least, best)], key=lambda start: start[0])[:_MOST_STARTS]
    refined = [
        _local_optimum(goal, powers) for score, powers in starts if score < starts[0][0] + _MARGIN
    ]
    refined.append(_best_neighbour(goal, *min(refined, key=lambda end: end[0])))
    # One more round must improve the score, or rounding would leave faint rounds at the end.
    for score, sent in sorted([*refined, starts[0]], key=lambda end: end[0] + 1e-9 * len(end[1])):
        if score >= least:
            break
        powers = make_feasible(
            np.pad(sent, (0, scenario.rounds - len(sent))), scenario.peak_w, goal.evaluate
        )
        if powers is not None and (reached := float(goal.evaluate(powers)[0])) < least - 1e-9:
            best, least = powers, reached
            if reached < score + 1e-7:
                break
    return best


def _local_optimum(goal: Goal, start: Floats) -> tuple[float, Floats]:
    """The local optimum near `start`, and its score."""
    if isinstance(goal.scenario.channel, Model):
        return _gradient_search(goal, start)
    return _random_search(goal, start)


def _best_neighbour(goal: Goal, score: float, powers: Floats) -> tuple[float, Floats]:
    """Move to a neighbouring local optimum for as long as one is better.

    This separates optima that are too alike for the coarse search.
    """
    for start in _neighbours(goal.scenario, powers):
        other = _local_optimum(goal, start)
        if other[0] < score - 1e-7:
            return _best_neighbour(goal, *other)
    return score, powers


def _neighbours(scenario: Scenario, powers: Floats) -> Iterator[Floats]:
    sent = without_faint_rounds(powers, 1e-3)
    if len(sent) < len(powers):
        yield sent
    if not scenario.combining.incremental and (np.diff(sent) < -1e-3 * sent[1:]).any():
        yield np.sort(sent)
    if len(sent) < scenario.rounds:
        yield np.append(sent, sent[-1])
        # Under very deep fading the best powers span decades, from below the coarse search's range.
        if sent[0] < 0.05 * scenario.average_w:
            yield np.append(sent[0] / 10, sent)


def _gradient_search(goal: Goal, start: Floats) -> tuple[float, Floats]:
    """The local optimum in ln P, by the goal's own slopes."""

    @lru_cache(maxsize=1)  # The values and the slopes are asked for in turn.
    def at(point: bytes) -> tuple[float, Floats, float, Floats]:
        return goal.linearise(start * np.exp(np.frombuffer(point)))

    def vanishing(x: Floats) -> bool:
        # A round on its way to zero leads, slowly, to an optimum that has a start of its own.
        powers = start * np.exp(x)
        return bool(((x < -1.5) & (powers < 0.05 * np.maximum.accumulate(powers))).any())

    score, x = local_minimum(
        lambda x: np.array(at(x.tobytes())[::2]),
        np.zeros_like(start),
        np.full_like(start, math.log(NEGLIGIBLE_POWER)),
        np.minimum(np.log(goal.scenario.peak_w / start), 50.0),
        1e-10,
        slopes=lambda x: np.array(at(x.tobytes())[1::2]),
        give_up=vanishing,
    )
    return score, start * np.exp(x)


def _random_search(goal: Goal, start: Floats) -> tuple[float, Floats]:
    """A search without gradients, for a CDF that rises in steps: ever smaller seeded steps."""
    generator = np.random.default_rng(0)
    sent = len(start)
    best = (math.inf, start)
    tries = np.zeros((min(400, 2000 // sent), goal.scenario.rounds))
    for width in np.geomspace(0.15, 1e-4, 24):
        steps = generator.normal(0, width, (len(tries), sent))
        steps *= generator.random(steps.shape) < 3 / sent  # a few rounds at a time
        steps[0] = 0
        tries[:, :sent] = np.minimum(best[1] * np.exp(steps), goal.scenario.peak_w)
        score, spent = goal.evaluate(tries)
        score = np.where(spent <= 1, score, np.inf)
        if score.min() < best[0]:
            best = (float(score.min()), tries[score.argmin(), :sent].copy())
    return best


def coarse_search(goal: Goal) -> list[tuple[float, Floats]]:
    """The best allocation of each kind, with its score. Each holds only the rounds that are sent.

    Zero-power rounds come last, which never hurts unless it is worth waiting for a repeated ACK.
    Allocations are of one kind when they use as many rounds, and agree in the features that tell
    local optima apart.
    """
    scenario = goal.scenario
    powers = np.empty((0, 1))  # (rounds so far, partial allocations)
    left, total, score = np.ones(1), np.zeros(1), np.full(1, np.inf)
    chance, needless = np.ones(1), np.zeros(1)  # that the next round is sent, and sent needlessly
    found = []
    for unsent in reversed(range(scenario.rounds)):
        # Even a spent budget allows rounds that are too rare to change the sum.
        affordable = np.maximum(left, 1e-16) * scenario.average_w / np.maximum(chance, 1e-100)
        power = np.outer(np.minimum(affordable, scenario.peak_w), _SHARES).ravel()
        parent = np.arange(len(left)).repeat(len(_SHARES))
        powers = np.vstack([powers[:, parent], power])
        left = left[parent] - power * chance[parent] / scenario.average_w
        log_z = scenario.combining.last_log_threshold(log_gains(scenario, powers), scenario.nats)
        outage = scenario.channel.cdf(exp(log_z))
        total = total[parent] + outage + needless[parent]
        needless = scenario.ack_loss * (chance[parent] - outage)
        chance = outage + needless
        to_come = unsent * outage + needless * (scenario.ack_loss ** np.arange(unsent)).sum()
        before, score = score[parent], goal.score(log_z, outage, total + to_come)

        useful = np.flatnonzero(score < before - 1e-10)
        if not useful.size:
            break
        kinds = _kinds(powers[:, useful], scenario.peak_w)
        found += [(float(score[i]), powers[:, i]) for i in useful[_best_of(kinds, score[useful])]]

        # Bins are finest at both ends, where a small part of the budget matters most.
        bins = np.ceil(np.arccos(1 - 2 * np.maximum(left - 1e-12, 0)) * (_BINS / np.pi))
        keep = _pareto_front(bins, log_z)
        if goal.for_throughput:
            keep = np.union1d(keep, _pareto_front(bins, score))
        powers, left, chance = powers[:, keep], left[keep], chance[keep]
        needless, total, score = needless[keep], total[keep], score[keep]
    return found


def _kinds(powers: Floats, peak_w: float) -> Floats:
    """A label for each allocation: which round first has the peak, and if the last is weak."""
    first_at_peak = (powers < peak_w).cumprod(axis=0).sum(axis=0)
    return np.asarray(2.0 * first_at_peak + (powers[-1] < 0.4 * powers.max(axis=0)))


def _best_of(labels: Floats, score: Floats) -> NDArray[np.intp]:
    """The index of the lowest score under each label, by rising label."""
    order = np.lexsort((score, labels))
    return np.compress(np.append(True, np.diff(labels[order]) > 0), order)


def _pareto_front(bins: Floats, score: Floats) -> NDArray[np.intp]:
    """The best of each bin, unless one with more budget left is as good."""
    best = _best_of(bins, score)[::-1]
    return best[score[best] <= np.minimum.accumulate(score[best])]
