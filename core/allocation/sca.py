"""The paper's allocation: the least asymptotic outage under the asymptotic average power.

The asymptote never lies below the outage, so these powers also keep the true budget.
"""

import math
import threading
import warnings
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from ...errors import InputError
from ..channel.model import is_built_in
from ..channel.turbulence import PowerLaw, power_law, why_no_asymptote
from ..checks import Floats
from ..heartbeat import heartbeat
from ..outage.parameters import Parameters
from ..outage.theory import exp, paper_log_thresholds
from .plan import Iterate
from .search import NEGLIGIBLE_POWER, make_feasible

_MOST_ITERATIONS = 50  # the paper's δ_max
_TOLERANCE = 1e-5  # the paper's ε, here on the change in each power relative to the largest
_MOST_GROWTH = 1e4  # of P² in one iteration, which keeps each subproblem well scaled


def sca(scenario: Parameters) -> tuple[Iterate, ...]:
    """The iterates from the best start. The last one is the allocation."""
    law = power_law(scenario.channel)
    if law is None:
        why = why_no_asymptote(scenario.channel)
        raise InputError(
            f'Method "sca" needs the high-SNR asymptote, and this channel has none: {why}. '
            'Use method "exact", which needs no asymptote.'
        )
    if not is_built_in(scenario.channel):  # A user's model may not be hashable.
        return _iterates.__wrapped__(scenario, law)
    key = Parameters(
        scenario.channel,
        scenario.snr_db,
        scenario.rate,
        scenario.rounds,
        scenario.scheme,
        scenario.average_w,
        scenario.peak_w,
        ack_loss=scenario.ack_loss,
    )
    return _iterates(key, law)


@lru_cache(maxsize=256)  # Points that differ only in their times or their code share one solution.
def _iterates(scenario: Parameters, law: PowerLaw) -> tuple[Iterate, ...]:
    problem = _AsymptoticProblem(scenario, law)
    full = np.full(scenario.rounds, scenario.peak_w)
    if problem.costs(full).sum() <= 1:
        path = [full]
    elif scenario.rounds == 1:
        path = [problem.start(1)]
    elif scenario.scheme == "cc":
        path = _algorithm_1(problem)
    elif scenario.scheme == "ir":
        path = [next(_geometric_programme(problem, np.tri))]
    else:  # In `arq` a round counts only by being the strongest so far.
        path = [max(_geometric_programme(problem, np.eye), key=np.max)]
    return tuple(
        Iterate(tuple(powers.tolist()), float(exp(problem.log_outage(powers))[-1]))
        for powers in path
    )


class _AsymptoticProblem:
    """The paper's objective and constraint, in logarithms since the asymptote may be huge.

    The budget is a sum of terms. Each is the power of its round, times a weight, times the outage
    after the first `failed` rounds, which is 1 for none. With no lost ACKs, a round has one term.
    """

    def __init__(self, scenario: Parameters, law: PowerLaw) -> None:
        self.scenario = scenario
        self.law = law
        failed, later = np.triu_indices(scenario.rounds)
        weights = np.where(failed, 1 - scenario.ack_loss, 1) * scenario.ack_loss ** (later - failed)
        kept = (weights > 0) | (failed == later)
        self.failed, self.round, self.weights = failed[kept], later[kept], weights[kept]

    def log_outage(self, powers: Floats) -> Floats:
        return self.law.log_scale + self.law.diversity * paper_log_thresholds(self.scenario, powers)

    def costs(self, powers: Floats) -> Floats:
        """Each term's share of the budget."""
        log_chance = np.zeros_like(powers)
        log_chance[..., 1:] = self.log_outage(powers)[..., :-1]
        shares = self.weights * powers[..., self.round] / self.scenario.average_w
        with np.errstate(invalid="ignore", over="ignore"):
            return np.where(shares > 0, shares * exp(log_chance)[..., self.failed], 0.0)

    def start(self, active: int) -> Floats:
        """Feasible powers: each of the first `active` rounds gets an equal share of the budget."""
        powers, left = np.zeros(self.scenario.rounds), self.scenario.average_w
        if active > 1:
            left *= 1 - 1e-9  # so that rounding cannot overspend
        chance, ack_loss = 1.0, self.scenario.ack_loss
        for j in range(active):
            power = min(left / (active - j) / chance, self.scenario.peak_w)
            if power <= NEGLIGIBLE_POWER * powers.max():
                break
            powers[j] = power
            left -= power * chance
            outage = float(np.clip(exp(self.log_outage(powers))[j], 1e-300, 1e300))
            chance = (1 - ack_loss) * outage + ack_loss * chance
        return powers

    def feasible(self, powers: Floats) -> Floats | None:
        """A solver's answer with no negligible power or overspend; None if far from feasible."""
        return make_feasible(powers, self.scenario.peak_w, self.evaluate)

    def evaluate(self, powers: Floats) -> tuple[Floats, Floats]:
        """The objective, over the rounds in use, and the share of the budget that is spent."""
        last = (powers > 0).sum(axis=-1).max() - 1
        return self.log_outage(powers)[..., last], self.costs(powers).sum(axis=-1)


def _algorithm_1(problem: _AsymptoticProblem) -> list[Floats]:
    """Successive convex approximation from one start for each number of rounds in use."""
    rounds = problem.scenario.rounds
    subproblem = _subproblem(problem.law.diversity, tuple(problem.failed), tuple(problem.round))
    counts = sorted({min(count, rounds) for count in (1, 2, 3, 4, 5, 6, 7, 8, 10, 14, 20, 32)})
    paths = []
    for count in counts:
        path = [problem.start(count)]
        for _ in range(_MOST_ITERATIONS):
            powers = subproblem.step(problem, path[-1])
            if powers is None or math.hypot(*powers) <= math.hypot(*path[-1]):
                break
            path.append(powers)
            if np.abs(powers - path[-2]).max() < _TOLERANCE * powers.max():
                break
            if (active := np.count_nonzero(powers)) < count and active in counts:
                break  # a round has fallen to zero, and so few rounds have a start of their own
        paths.append(path)
    return max(paths, key=lambda path: math.hypot(*path[-1]))


class _Subproblem:
    """Algorithm 1's convex subproblem, for a budget whose terms have these `failed` and `rounds`.

    The variables are u_j = P_j²/P_j,0² and each t_j over its present value, so u = 1 is always
    feasible and the scale is the same at any SNR. √u and ln u are replaced by their tangents.
    """

    def __init__(self, diversity: float, failed: tuple[int, ...], rounds: tuple[int, ...]) -> None:
        import cvxpy as cp

        count, terms = max(rounds) + 1, len(rounds)
        linear = failed.count(0)  # These terms come first.
        u, t = cp.Variable(count, nonneg=True), cp.Variable(terms - linear)
        shares = cp.Parameter((count, count), nonneg=True)  # of round i in ΣP² up to round j
        costs, most = cp.Parameter(terms, nonneg=True), cp.Parameter(count, nonneg=True)
        energy = shares @ u
        log_root = (u[np.array(rounds[linear:], int)] - 1) / 2
        log_energy = cp.log(energy[:-1])[np.array(failed[linear:], int) - 1]
        self._programme = cp.Problem(
            cp.Maximize(energy[-1]),  # the same optimum as the paper's −(d/2)·ln ΣP²
            [
                costs[:linear] @ (1 + u[:linear]) / 2 + costs[linear:] @ t <= 1,
                log_root - diversity / 2 * log_energy <= cp.log(t),
                u <= most,
            ],
        )
        self._u, self._shares, self._costs, self._most = u, shares, costs, most
        self._lock = threading.Lock()

    def step(self, problem: _AsymptoticProblem, powers: Floats) -> Floats | None:
        """The next feasible powers, or None if the solver finds none."""
        heartbeat()
        peak = problem.scenario.peak_w
        most = (peak / np.maximum(powers, peak / math.sqrt(_MOST_GROWTH))) ** 2
        with self._lock:
            self._shares.value = np.tril(powers / np.hypot.accumulate(powers)[:, None]) ** 2
            self._costs.value = problem.costs(powers)
            self._most.value = np.where(powers > 0, most, 1.0)
            if not _solve(self._programme):
                return None
            u = self._u.value
        return problem.feasible(powers * np.sqrt(np.where(u > NEGLIGIBLE_POWER, u, 0.0)))


_subproblem = lru_cache(maxsize=16)(_Subproblem)  # To compile one takes as long as 30 solutions.


def _geometric_programme(
    problem: _AsymptoticProblem, weights_for: Callable[[int], Floats]
) -> Iterator[Floats]:
    """The problem of `ir` or `arq`, which is convex in y = ln(P/P0), so one solution is global.

    Round j's threshold falls with m_j, a mean of y weighted by row j of `weights_for`. Maximise m_J
    subject to Σ_j exp(y_j + ln θ_(j−1) − d·m_(j−1)) ≤ 1. Where the asymptote is far above 1, the
    optimum's later powers vanish, perhaps so fast that the solver fails. So the solutions for ever
    fewer rounds follow.
    """
    import cvxpy as cp

    scenario = problem.scenario
    log_theta = np.append(0.0, problem.log_outage(np.full(scenario.rounds, scenario.average_w)))
    for active in range(scenario.rounds, 1, -1):
        heartbeat()
        weights = weights_for(active)
        means = np.eye(active, k=-1) @ (weights / weights.sum(axis=1, keepdims=True))
        terms = (problem.round < active) & (problem.weights > 0)
        failed = problem.failed[terms]
        exponents = np.eye(active)[problem.round[terms]] - problem.law.diversity * means[failed]
        constants = log_theta[failed] + np.log(problem.weights[terms])
        y = cp.Variable(active)
        programme = cp.Problem(
            cp.Maximize(weights[-1] @ y),
            [
                cp.log_sum_exp(exponents @ y + constants) <= 0,
                y <= math.log(scenario.peak_w / scenario.average_w),
            ],
        )
        if _solve(programme):
            powers = np.zeros(scenario.rounds)
            powers[:active] = scenario.average_w * exp(y.value)
            if (kept := problem.feasible(powers)) is not None:
                yield kept
    yield problem.start(1)


def _solve(problem: Any) -> bool:
    """Whether Clarabel found a solution. A rough one will do, since it is then made feasible."""
    import cvxpy as cp

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        try:
            problem.solve(solver=cp.CLARABEL, warm_start=False)
        except cp.SolverError:
            return False
    return problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
