"""A length for each round of incremental redundancy, chosen with the powers.

A slot is the time in which a round of the paper carries the packet at the scenario's rate R. With
round j lasting l_j slots, and p_j the outage after it (p_0 = 1):

    the packet decodes once Σ l_i·½·log2(1 + c·γ_i) > R,
    it spends Σ l_j·P_j·p_(j−1), and the throughput is R·(1 − p_J) / Σ l_j·p_(j−1).

With every l_j = 1 these are the paper's. Lost ACKs add their needless rounds to p_(j−1).
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError, typed
from ..checks import Floats, number
from ..outage.fading import OutageModel
from ..outage.replay import replayed
from ..outage.scenario import Scenario
from ..outage.theory import ReplayOutage, sending_chances, share
from .correlated import log_odds, shifted
from .design import checked_target
from .search import local_minimum

_SHORTEST = 1e-3  # in slots
_FAINTEST = 1e-5  # of the power that a first round of one slot could have


@dataclass(frozen=True)
class Schedule:
    """Each round's power and length, with what they achieve.

    Attributes
    ----------
    scenario
        The link that it is for.
    powers_w, lengths, outage
        One value a round: in watts, in slots, and as a probability.
    average_power_w
        A packet's mean energy over the time of one slot, which `average_w` limits.
    throughput
        In bits per channel use.
    uniform_throughput
        The most that rounds of one common length reach within the same limits; None if they cannot
        keep them.
    replay
        As for a plan's theory.
    """

    scenario: Scenario
    powers_w: tuple[float, ...]
    lengths: tuple[float, ...]
    outage: tuple[float, ...]
    average_power_w: float
    throughput: float
    uniform_throughput: float | None = None
    replay: ReplayOutage | None = None


@typed
def best_lengths(scenario: Scenario, outage_limit: float, longest: float = 8.0) -> Schedule:
    """Find the powers and lengths of `ir` rounds with the most throughput.

    Under time-correlated fading, rounds still start `round_interval_s` apart, and each sees one
    fade.

    Parameters
    ----------
    scenario
        The link, with scheme "ir" and no code.
    outage_limit
        The most that the last round's outage may be, as a probability.
    longest
        The most slots that a round may last.

    Returns
    -------
    Schedule
        The powers in watts, and the lengths in slots.
    """
    if not scenario.combining.incremental:
        title = scenario.combining.title
        raise InputError(f'Round lengths need scheme "ir": {title} repeats a round as it is.')
    scenario.receiver.require_rule("Round lengths are")
    limit, longest = checked_target(outage_limit), number("longest", longest, 0.01, 1000, " slots")
    rough, true = scenario.process.length_models()
    problem = _LengthProblem(scenario, limit, longest, rough, true, free_lengths=1)
    uniform = problem.solve()
    best = replace(problem, free_lengths=scenario.rounds).solve(uniform)
    if best.outage[-1] > outage_limit:
        raise InputError(
            f"No lengths reach an outage of {outage_limit:g}: the least found is "
            f"{best.outage[-1]:.3g}. Raise the power, the SNR or the rounds, or lower the rate."
        )
    fits = uniform.outage[-1] <= outage_limit
    powers, lengths = np.array([best.powers_w, best.lengths])[..., None]
    replay = replayed(
        scenario, lambda z: (share(scenario, powers * z, lengths).cumsum(0) <= 1).astype(float)
    )
    return replace(best, uniform_throughput=uniform.throughput if fits else None, replay=replay)


@dataclass(frozen=True)
class _LengthProblem:
    """Its variables are ln(P_j/peak), and then ln l_j: one for each round, or one for all."""

    scenario: Scenario
    limit: float
    longest: float
    rough: OutageModel
    true: OutageModel
    free_lengths: int

    def solve(self, uniform_best: Schedule | None = None) -> Schedule:
        """The best that keeps both limits, or failing that the least outage within the budget."""
        starts = sorted(self._starts(), key=lambda x: self._merit(self._evaluate(self.rough, x)))
        tries = starts[: self.scenario.process.starts]
        if uniform_best:
            tries.append(
                self._variables(np.array(uniform_best.powers_w), np.array(uniform_best.lengths))
            )
        x = self._best([self._optimise(self.rough, start, np.zeros(3)) for start in tries])
        if self._evaluate(self.rough, x)[1:].max() > 0:  # Start from the least outage instead.
            x = self._descend(lambda x: self._evaluate(self.rough, x)[[2, 1]], x)
            if self._evaluate(self.rough, x)[2] < 0:
                x = self._best([x, self._optimise(self.rough, x, np.zeros(3))])
        found = [self._schedule(self.true, x) for x in (starts[0], *self._corrected(x))]
        found += [uniform_best] if uniform_best else []
        return min(found, key=self._rank)

    def _best(self, ends: list[Floats]) -> Floats:
        return min(ends, key=lambda x: self._rank(self._schedule(self.rough, x)))

    def _rank(self, one: Schedule) -> tuple[float, ...]:
        over = max(one.average_power_w - self.scenario.average_w, 0)
        return over, max(one.outage[-1] - self.limit, 0), -one.throughput

    def _corrected(self, x: Floats) -> Iterator[Floats]:
        """Shift the rough model to meet the true one, until the answer keeps the true limits."""
        margin = np.array([0, 1e-4, 1e-4])
        for attempt in range(8):
            yield x
            allocation, excess = self._allocation(x), self._evaluate(self.true, x)[1:]
            if self.rough is self.true or (attempt and excess.max() <= 0):
                return
            if attempt > 1:
                margin[1:] += np.where(excess > 0, margin[1:] + np.minimum(excess, 0.1), 0)
            x = self._optimise(shifted(self.rough, self.true(*allocation), *allocation), x, margin)

    def _starts(self) -> Iterator[Floats]:
        """Lengths that grow or shrink steadily, with the budget shared out round by round."""
        scenario = self.scenario
        lasts = (1,) if self.free_lengths == 1 else (0.3, 3, 30)
        firsts = np.geomspace(min(0.02, self.longest / 10), self.longest, 7)
        for first, last, part in itertools.product(firsts, lasts, (0.3, 0.8)):
            lengths = np.minimum(first * np.geomspace(1, last, scenario.rounds), self.longest)
            powers, left, chance = np.full(scenario.rounds, scenario.peak_w), 1 - 1e-9, 1.0
            for j, length in enumerate(lengths):
                cost = length * max(chance, 1e-100) / scenario.average_w
                spend = left * (part if j + 1 < scenario.rounds else 1)
                powers[j] = min(spend / cost, scenario.peak_w)
                left -= powers[j] * cost
                outage = self.rough(powers[: j + 1], lengths[: j + 1])[j]
                chance = outage + scenario.ack_loss * (chance - outage)
            yield self._variables(powers, lengths)

    def _optimise(self, outage: OutageModel, start: Floats, margin: Floats) -> Floats:
        return self._descend(lambda x: self._evaluate(outage, x) + margin, start)

    def _descend(self, evaluate: Callable[[Floats], Floats], start: Floats) -> Floats:
        scenario, ones = self.scenario, np.ones(self.scenario.rounds)
        faintest = _FAINTEST * min(scenario.average_w, scenario.peak_w)
        low = self._variables(faintest * ones, _SHORTEST * ones)
        high = self._variables(scenario.peak_w * ones, self.longest * ones)
        tolerance = 1e-8 if self.rough is self.true else 1e-5
        return local_minimum(evaluate, start, low, high, tolerance)[1]

    def _variables(self, powers: Floats, lengths: Floats) -> Floats:
        return np.log(np.append(powers / self.scenario.peak_w, lengths[: self.free_lengths]))

    def _allocation(self, x: Floats) -> tuple[Floats, Floats]:
        rounds = self.scenario.rounds
        return self.scenario.peak_w * np.exp(x[:rounds]), np.exp(x[rounds:]) * np.ones(rounds)

    def _schedule(self, outage_of: OutageModel, x: Floats) -> Schedule:
        powers, lengths = self._allocation(x)
        outage = np.minimum(outage_of(powers, lengths), 1.0)  # A rough model may round past 1.
        slots = lengths * sending_chances(outage, self.scenario.ack_loss)
        return Schedule(
            self.scenario,
            tuple(powers.tolist()),
            tuple(lengths.tolist()),
            tuple(outage.tolist()),
            average_power_w=float(slots @ powers),
            throughput=float(self.scenario.rate * (1 - outage[-1]) / slots.sum()),
        )

    def _evaluate(self, outage: OutageModel, x: Floats) -> Floats:
        """The score, and how far the budget and the outage limit are passed, as logarithms."""
        one = self._schedule(outage, x)
        odds, most = log_odds(np.array([one.outage[-1], self.limit]))
        spent = math.log(one.average_power_w / self.scenario.average_w)
        return np.array([-math.log(one.throughput + 1e-300), spent, odds - most + 1e-12])

    @staticmethod
    def _merit(values: Floats) -> float:
        return float(values[0] + np.maximum(values[1:], 0) @ [10, 1])
