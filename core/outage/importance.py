"""Which paths of the fade matter to each round's outage, and how to draw mostly those.

Paths are arrays (rounds, paths). Nothing here can bias an estimate, since each path carries the
exact ratio of its true density to the one that it was drawn from.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy
from scipy.special import logit, logsumexp, ndtri

from ..checks import Floats
from ..heartbeat import heartbeat
from .parameters import Parameters
from .process import process_fades, process_outage
from .theory import totals

_DEEPEST = 1e-13  # the least outage that is aimed at
_BEYOND = 1e-4  # a bench may have this share of the planned outage, and still be well sampled
_KNOTS = np.geomspace(_DEEPEST * _BEYOND / 10, 1, 160)
_SAMPLES, _ELITE, _MOST_PROPOSALS = 2048, 0.15, 30
_MOST_ROUNDS = 6
_LOGISTIC_SCALE = 0.58  # for a variance a little over 1

Logistic = tuple[Floats, Floats]
"""The mean (rounds, 1) and lower triangular scale of logistic innovations."""


def uniforms(shape: tuple[int, ...], seed: int, *key: int) -> Floats:
    """Strictly inside (0, 1), from the raw stream, which NumPy promises never to change."""
    raw = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=key)).random_raw(shape)
    return np.asarray(((raw >> np.uint64(12)) + 0.5) / 2.0**52)


@dataclass(frozen=True)
class Importance:
    """How much more often than by chance a path should be taken.

    Each transmitted round ranks the paths by their total share so far, as a quantile u. Half of its
    paths go evenly to the decades of u, whatever the plan, and half to around its planned outage.
    """

    log_totals: dict[int, Floats]  # at `_KNOTS`, for each transmitted round
    outage: Floats

    @classmethod
    def of(cls, powers: Floats, outage: Floats, sums: Floats, weight: Floats | None = None) -> Self:
        """From the `totals` of some paths, whose weights are equal or add up to about 1."""
        knots = {}
        for j in np.flatnonzero(powers).tolist():
            if weight is None:  # To sort the values alone is much quicker.
                ranked, shares = np.sort(sums[j]), np.full(sums.shape[1], 1 / sums.shape[1])
            else:
                order = sums[j].argsort()
                ranked, shares = sums[j, order], weight[order]
            at = np.searchsorted(shares.cumsum(), _KNOTS).clip(max=ranked.size - 1)
            knots[j] = _log(ranked[at])
        return cls(knots, np.maximum(outage, _DEEPEST))

    def __call__(self, sums: Floats) -> Floats:
        wanted = np.full(sums.shape[1], 0.1 * max(len(self.log_totals), 1))
        for j, knots in self.log_totals.items():
            planned, floor = self.outage[j], self.outage[j] * _BEYOND
            density = 1 / ((_KNOTS + floor) * math.log1p(1 / floor))
            density += planned * (1 + planned) / (_KNOTS + planned) ** 2
            # Paths that tie, as a recording's deepest do, take the highest of their quantiles.
            last = np.append(np.diff(knots) > 0, True)
            wanted += np.interp(_log(sums[j]), knots[last], density[last] / 2)
        return wanted


def _log(sums: Floats) -> Floats:
    return np.log(np.maximum(sums, 1e-300))


@dataclass(frozen=True)
class Proposal:
    """A Gaussian proposal for the innovations, (rounds, 1), about the worst `level` of paths."""

    mean: Floats
    deviation: Floats
    level: float


def _representative_rounds(powers: Floats) -> list[int]:
    """The transmitted rounds, thinned if many, since late rounds are like their neighbours."""
    transmitted = np.flatnonzero(powers)
    if transmitted.size > _MOST_ROUNDS:
        numbers = np.geomspace(1, transmitted.size, _MOST_ROUNDS).round().astype(int)
        transmitted = transmitted[np.unique(numbers) - 1]
    return [int(j) for j in transmitted]


def _cross_entropy(scenario: Parameters, powers: Floats, j: int, level: float) -> list[Proposal]:
    """Proposals for ever worse paths up to round j, down to `level`: the cross-entropy method."""
    rounds = scenario.rounds
    samples = _SAMPLES // 4 if scenario.rough else _SAMPLES
    base = ndtri(uniforms((j + 1, samples), 0, j))
    mean, deviation = np.zeros((rounds, 1)), np.ones((rounds, 1))
    proposals, reached = [Proposal(mean.copy(), deviation.copy(), 1.0)], math.inf
    while proposals[-1].level > level and len(proposals) < _MOST_PROPOSALS:
        heartbeat()
        x = mean[: j + 1] + deviation[: j + 1] * base
        sums = totals(scenario, powers[: j + 1], process_fades(scenario, x))[j]
        if (edge := float(np.quantile(sums, _ELITE))) >= reached:
            break  # the channel has no deeper fade
        reached, worst = edge, sums <= edge
        weight = np.exp((base**2 - x**2)[:, worst].sum(axis=0) / 2) * deviation.prod()
        mean[: j + 1, 0] = np.average(x[:, worst], axis=1, weights=weight)
        variance = np.average((x[:, worst] - mean[: j + 1]) ** 2, axis=1, weights=weight)
        # Below a variance of one half, the weights' own variance would be infinite.
        deviation[: j + 1, 0] = np.sqrt((1 + variance) / 2)
        proposals.append(Proposal(mean.copy(), deviation.copy(), float(weight.sum() / samples)))
    return proposals


@dataclass(frozen=True)
class Mixture:
    """Every round's proposals as one distribution. Means and deviations are (rounds, proposals)."""

    mean: Floats
    deviation: Floats
    chance: Floats

    @classmethod
    def of(
        cls, scenario: Parameters, powers: Floats, outage: Floats, more: Sequence[Proposal] = ()
    ) -> Self:
        """For the planned `outage`. `more` are the caller's own proposals, aimed at failures."""
        proposals, chances = list(more), [5.0] * len(more)
        for j in _representative_rounds(powers):
            planned = max(float(outage[j]), _DEEPEST)
            for proposal in _cross_entropy(scenario, powers, j, planned * _BEYOND * 10)[1:]:
                proposals.append(proposal)
                chances.append(3.0 if planned / 10 < proposal.level < planned * 10 else 1.0)
        ones = np.ones((scenario.rounds, 1))  # the process itself, which bounds the weights
        chance = np.array([1 + sum(chances) / 8, *chances])
        return cls(
            np.hstack([0 * ones, *(proposal.mean for proposal in proposals)]),
            np.hstack([ones, *(proposal.deviation for proposal in proposals)]),
            chance / chance.sum(),
        )

    def draw(self, u: Floats) -> tuple[Floats, Floats]:
        """Innovations and their weights, from uniform numbers (rounds + 1, paths)."""
        proposal = np.searchsorted(self.chance.cumsum()[:-1], u[0])
        x = self.mean[:, proposal] + self.deviation[:, proposal] * ndtri(u[1:])
        precision = self.deviation**-2
        level = np.log(self.chance / self.deviation.prod(axis=0))
        level -= (self.mean**2 * precision).sum(axis=0) / 2
        log_ratio = (self.mean * precision).T @ x + ((1 - precision) / 2).T @ x**2
        log_ratio += level[:, None]
        return x, 1 / np.exp(log_ratio, out=log_ratio).sum(axis=0)


def failure_paths(
    scenario: Parameters, logistics: list[Logistic], count: int, typical: bool
) -> tuple[Floats, Floats]:
    """Weighted Markov paths, from `logistics` and, if `typical`, the process's own."""
    if typical:
        own = np.zeros((scenario.rounds, 1)), np.eye(scenario.rounds) * _LOGISTIC_SCALE
        logistics = [*logistics, own]
    x, weight = _draw_from(logistics, count)
    for first in range(0, x.shape[1], 1024):  # These stay in the processor's cache.
        x[:, first : first + 1024] = process_fades(scenario, x[:, first : first + 1024])
    return x, weight


def failure_proposals(logistics: list[Logistic]) -> list[Proposal]:
    """The same distributions as Gaussian ones, for a `Mixture`."""
    proposals = []
    for mean, scale in logistics:
        variance = ((scale / _LOGISTIC_SCALE) ** 2).sum(axis=1, keepdims=True)
        proposals.append(Proposal(mean, np.sqrt((1 + variance) / 2), 0.0))
    return proposals


def failure_distributions(
    scenario: Parameters, powers: Floats, failing: Callable[[Floats, Floats], Floats], paths: int
) -> list[Logistic]:
    """For each transmitted round, a distribution fitted to the innovations at which it fails.

    `failing` is the receiver's, and `scenario` has the information rule that is nearest to it.
    """
    transmitted = _representative_rounds(powers)
    mixture = Mixture.of(scenario, powers, process_outage(scenario, rough=True)(powers))
    count = max(paths, 512)
    x, weight = mixture.draw(uniforms((scenario.rounds + 1, count // 2), 0))
    for fit in range(3):
        lost = failing(powers, process_fades(scenario, x)).T
        logistics = [_fitted(x[: j + 1], weight * lost[:, j], scenario.rounds) for j in transmitted]
        if fit < 2:
            x, weight = _draw_from(logistics, count // 16)
    return logistics


def _fitted(x: Floats, weight: Floats, rounds: int) -> Logistic:
    """The weighted mean and covariance of the first rounds. Few paths count for little."""
    mean, covariance, known = np.zeros((rounds, 1)), np.eye(rounds), len(x)
    if weight.sum() > 0:
        weight = weight / weight.sum()
        mean[:known, 0] = x @ weight
        centred, shrinkage = x - mean[:known], 1 / (1 + 3 * known * (weight @ weight))
        covariance[:known, :known] *= 1 - shrinkage
        covariance[:known, :known] += shrinkage * (centred * weight) @ centred.T
    return mean, np.linalg.cholesky(covariance) * _LOGISTIC_SCALE


def _draw_from(logistics: list[Logistic], count: int) -> tuple[Floats, Floats]:
    """Innovations, `count` evenly spread for each of these, and weights that add up to about 1."""
    rounds = len(logistics[0][0])
    base = logit(scipy.stats.qmc.Sobol(rounds, scramble=False).random(count).T + 0.5 / count)
    x = np.hstack([mean + scale @ base for mean, scale in logistics])
    densities = []
    for mean, scale in logistics:
        heartbeat()
        inverse, parts = np.linalg.inv(scale), []
        for first in range(0, x.shape[1], 1024):  # These stay in the processor's cache.
            y = np.abs(inverse @ (x[:, first : first + 1024] - mean))
            parts.append(y.sum(axis=0) + 2 * np.log((1 + np.exp(-y)).prod(axis=0)))
        densities.append(-np.concatenate(parts) - np.log(scale.diagonal()).sum())
    normal = -np.einsum("ij,ij->j", x, x) / 2 - rounds * math.log(2 * math.pi) / 2
    return x, np.exp(normal - logsumexp(densities, axis=0)) / count
