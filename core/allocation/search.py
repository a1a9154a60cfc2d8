"""What the searches for powers share: the objective, a local optimiser, and keeping the limits."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy

from ..checks import Floats
from ..heartbeat import heartbeat
from ..outage.scenario import Scenario
from ..outage.theory import average_power, exp, log_gains, log_thresholds, needless_chances

_TINY = 1e-300
_CDF_STEP = 1e-5  # in ln z, for the slope of the CDF
_SIDES = np.array([[-1], [0], [1]])
_TIE_BREAK = 1e-6  # among equal throughputs, the lower last threshold wins

_DIFFERENCE_STEP = 1e-5
_PENALTY = 30.0  # in score, for breaking a constraint by 1

NEGLIGIBLE_POWER = 1e-6
"""A power this close to the peak is the peak; this share of an earlier round's is zero."""

Objective = Callable[[Floats], tuple[Floats, Floats]]
"""From allocations (n, rounds) to their scores (low is good) and the share of the budget spent."""

_REDUCTIONS = 0.5 * 6.0 ** -np.arange(17)


@dataclass(frozen=True)
class Goal:
    """A score to minimise, chosen to keep its slope where the outage is nearly 0 or 1.

    For outage it is ln z_J. For throughput T it is ln(R/T − 1) = ln(W/(1 − F_J)), where W is the
    mean number of a packet's rounds that deliver nothing.
    """

    scenario: Scenario
    for_throughput: bool

    def score(self, log_z: Floats, outage: Floats, total: Floats) -> Floats:
        """From the last round's ln z and outage, and the `wasted_rounds`."""
        if not self.for_throughput:
            return log_z
        inefficiency = np.log(total + _TINY) - np.log(1 - outage + _TINY)
        return np.asarray(inefficiency + _TIE_BREAK * log_z)

    def wasted_rounds(self, outage: Floats) -> Floats:
        """The mean number that fail or are needless, over the last axis."""
        if not self.scenario.ack_loss:  # the usual case, which is kept quick
            return np.asarray(outage.sum(axis=-1))
        return np.asarray((outage + needless_chances(outage, self.scenario.ack_loss)).sum(axis=-1))

    def evaluate(self, powers: Floats) -> tuple[Floats, Floats]:
        """The score of allocations (..., rounds), and the share of the budget that they spend."""
        log_z = log_thresholds(self.scenario, powers)
        outage = self.scenario.channel.cdf(exp(log_z))
        score = self.score(log_z[..., -1], outage[..., -1], self.wasted_rounds(outage))
        spent_w = average_power(powers, outage, self.scenario.ack_loss)
        return score, spent_w / self.scenario.average_w

    def linearise(self, powers: Floats) -> tuple[float, Floats, float, Floats]:
        """The score and ln of the budget's share, each with its gradient in ln P.

        `powers` are those of the first rounds, all above 0; the other rounds have zero power.
        """
        scenario, sent = self.scenario, len(powers)
        log_z = log_thresholds(scenario, powers)
        below, outage, above = scenario.channel.cdf(exp(log_z + _CDF_STEP * _SIDES))

        so_far = np.tri(sent, dtype=bool)
        snr = np.exp(np.where(so_far, log_gains(scenario, powers) + 2 * log_z[:, None], -np.inf))
        sensitivity = scenario.combining.threshold_sensitivity(snr)
        # The slope of round j's ln z (row) in ln P_i (column)
        d_log_z = -sensitivity / sensitivity.sum(axis=1, keepdims=True)
        d_outage = d_log_z * ((above - below) / (2 * _CDF_STEP))[:, None]

        needless, d_needless = self._needless(outage, d_outage)
        costs = powers * (np.append(1.0, outage[:-1]) + needless[:sent])
        spent = costs.sum()
        d_spent = (costs + powers[1:] @ d_outage[:-1] + powers @ d_needless[:sent]) / spent

        unsent = scenario.rounds - sent
        total = outage.sum() + unsent * outage[-1] + needless.sum()
        d_score = d_log_z[-1]
        if self.for_throughput:
            d_total = d_outage.sum(axis=0) + unsent * d_outage[-1] + d_needless.sum(axis=0)
            d_score = _TIE_BREAK * d_score + d_total / (total + _TINY)
            d_score += d_outage[-1] / max(1 - outage[-1], 1e-16)
        score = self.score(log_z[-1], outage[-1], total)
        return float(score), d_score, float(np.log(spent / scenario.average_w)), d_spent

    def _needless(self, outage: Floats, d_outage: Floats) -> tuple[Floats, Floats]:
        """Each round's chance of being needless, with its slopes, from the first rounds' outage."""
        rounds, ack_loss = self.scenario.rounds, self.scenario.ack_loss
        if not ack_loss:
            return np.zeros(rounds), np.zeros((rounds, len(outage)))
        latest = np.minimum(np.arange(rounds), len(outage) - 1)  # Zero power changes no outage.
        # The chances are linear in the outages, but for a constant.
        constant = needless_chances(np.zeros(rounds), ack_loss)
        slopes = needless_chances(d_outage[latest].T, ack_loss) - constant
        return needless_chances(outage[latest], ack_loss), slopes.T


def highest_constant(
    scenario: Scenario, outage: Callable[[Floats], Floats], tolerance: float = 1e-7
) -> Floats:
    """The highest equal powers within the budget and the peak, by this model of the outage.

    The average power need not rise with the level, as stronger rounds are repeated less. So the
    range is scanned from the top before it is narrowed, and more finely for a finer `tolerance`.
    """
    ones, feasible = np.ones(scenario.rounds), []
    budget = scenario.average_w
    if scenario.rounds > 1:
        budget *= 1 - 1e-13  # so that rounding cannot overspend

    def overspend(level: float) -> float:
        powers = level * ones
        over = float(average_power(powers, outage(powers), scenario.ack_loss)) / budget - 1
        if over <= 0:
            feasible.append(level)
        return over

    high = min(scenario.average_w, scenario.peak_w)
    low = min(budget / scenario.rounds, high)
    for level in np.geomspace(high, low, 12 if tolerance > 1e-9 else 65):
        if overspend(level) <= 0:
            if level < high:
                scipy.optimize.brentq(
                    overspend, level, high, xtol=1e-300, rtol=tolerance, disp=False
                )
            break
        high = level
    return max(feasible, default=low) * ones


def local_minimum(
    evaluate: Callable[[Floats], Floats],
    start: Floats,
    low: Floats,
    high: Floats,
    tolerance: float,
    slopes: Callable[[Floats], Floats] | None = None,
    give_up: Callable[[Floats], bool] = lambda x: False,
) -> tuple[float, Floats]:
    """The least score near `start` and where it is, by SLSQP. The score is inf if none is feasible.

    `evaluate` returns the score, and then the constraints, which must be at most 0. `slopes`
    returns their gradients; without it they are finite differences. SLSQP can diverge where the
    score jumps, so the best point visited is kept.
    """
    visited: list[Floats] = []

    @cache  # SLSQP asks for the parts of each point one at a time
    def values_at(point: bytes) -> Floats:
        heartbeat()
        visited.append(np.frombuffer(point))
        return evaluate(visited[-1])

    def at(x: Floats) -> Floats:
        return values_at(x.tobytes())

    @cache
    def gradients_at(point: bytes) -> Floats:
        x = np.frombuffer(point)
        if slopes:
            return slopes(x)
        # From the last variable back, since a lattice keeps the rounds before one that changed.
        stepped = [evaluate(x + step) for step in _DIFFERENCE_STEP * np.eye(x.size)[::-1]]
        return np.asarray((np.array(stepped[::-1]) - at(x)).T / _DIFFERENCE_STEP)

    path = [np.clip(start, low, high)]

    def stop_if_stuck(x: Floats) -> None:
        # In a corner its line search can stall, just outside the constraints.
        if give_up(x) or (len(path) > 2 and np.abs(x - path[-3]).max() < 10 * tolerance):
            raise StopIteration
        path.append(x.copy())

    with suppress(StopIteration):
        scipy.optimize.minimize(
            lambda x: at(x)[0],
            path[0],
            jac=lambda x: gradients_at(x.tobytes())[0].copy(),
            method="SLSQP",
            bounds=list(zip(low, high, strict=True)),
            constraints={
                "type": "ineq",
                "fun": lambda x: -at(x)[1:],
                "jac": lambda x: -gradients_at(x.tobytes())[1:],
            },
            callback=stop_if_stuck,
            options={"ftol": tolerance, "maxiter": 100 if slopes else 20 + 4 * start.size},
        )

    x = min(visited, key=lambda x: at(x)[0] + _PENALTY * np.maximum(at(x)[1:], 0).sum())
    for attempt in range(6):  # Newton's steps back inside, by the variables that are not at a bound
        if (excess := at(x)[1:]).max() <= 0:
            break
        free = (x > low + 1e-6) & (x < high - 1e-6) | (attempt > 2)
        near = excess > -1e-3
        aim = np.where(excess > 0, excess + 1e-10 * 30**attempt, 0)[near]
        step = np.linalg.lstsq(gradients_at(x.tobytes())[1:][near] * free, aim)[0]
        x = np.clip(x - np.clip(step, -0.5, 0.5), low, high)
    feasible = [point for point in (*visited, x) if at(point)[1:].max() <= 0]
    best = min(feasible, key=lambda x: at(x)[0], default=None)
    return (math.inf, x) if best is None else (float(at(best)[0]), best)


def without_faint_rounds(powers: Floats, share: float) -> Floats:
    """Drop each round whose power is under `share` of an earlier one's. The rest close up."""
    return powers[powers > share * np.maximum.accumulate(powers)]


def make_feasible(powers: Floats, peak_w: float, evaluate: Objective) -> Floats | None:
    """Round powers near 0 or the peak to those, and remove any overspend where that costs least.

    Scaling every power down will not do, since weaker early rounds make the later ones more
    likely. So each round in turn is lowered by a range of amounts, and the best feasible try
    wins. Returns None if there is none.
    """
    powers = np.where(powers > peak_w * (1 - NEGLIGIBLE_POWER), peak_w, powers)
    sent = without_faint_rounds(powers, NEGLIGIBLE_POWER)
    powers = np.pad(sent, (0, len(powers) - len(sent)))
    if evaluate(powers[None])[1][0] <= 1:
        return powers
    for rounds in ((powers > 0) & (powers < peak_w), powers == peak_w):
        if rounds.any():
            lowered = np.eye(len(powers))[rounds, None, :] * _REDUCTIONS[:, None]
            tries = (powers * (1 - lowered)).reshape(-1, len(powers))
            score, spent = evaluate(tries)
            # The margin covers the rounding in which a batch may differ from a single prediction.
            feasible = spent <= 1 - 1e-13
            if feasible.any():
                return np.asarray(tries[feasible][score[feasible].argmin()])
    return None
