"""The likelihood of a recording's histogram, and the channels that fit it best.

A histogram, and not the samples, because its cost does not grow with the recording, its edges can
fall between an ADC's levels, and its end bins only count the samples in noise or saturation.

With y = ln(sample), the parameters are θ = (mean of y, ln s, r, c), where s = 1/α + 1/β,
r = ((α − β)/(α + β))² and c = 1/ξ². The model is symmetric in α and β, so it has no slope in
α − β at α = β, but it has one in r; and c = 0 is no pointing error.

A Gamma variable of shape β is one of shape β + 1 times U^(1/β). So (α, β, no pointing error),
(α, β + 1, ξ² = β) and (α + 1, β, ξ² = α) are one distribution, and the likelihood has long ridges
and several peaks. Error bars from its curvature would be false. It is profiled over ξ instead.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from ...core.channel.correlation import correlation_length
from ...core.channel.model import LEAST_PARAMETER, MOST_SHAPE
from ...core.channel.quality import edges_above
from ...core.checks import Floats
from ...errors import InputError

R_RANGE = (1e-8, 0.998**2)  # α from β to about 1000·β
_TERMS = 2048
_EDGES = 64


@dataclass(frozen=True, eq=False)
class Histogram:
    """`counts[i]` samples lie between `edges[i − 1]` and `edges[i]`; both ends are open."""

    edges: Floats
    counts: Floats
    log_mean: float
    log_spread: float

    def residuals(self, below: Floats) -> Floats:
        """Signed residuals whose squares sum to the deviance, from the CDF at the edges."""
        return self.residuals_of(np.maximum(np.diff(below, prepend=0, append=1), 1e-12))

    def residuals_of(self, probability: Floats) -> Floats:
        """The same, from each bin's probability."""
        expected = self.counts.sum() * probability
        size = np.sqrt(2 * np.maximum(special.kl_div(self.counts, expected), 0))
        return np.asarray(np.sign(expected - self.counts) * size)


def histogram_of(ordered: Floats, floor: float) -> Histogram:
    """Bins of sorted samples, finer towards the tails. All below `floor` share the first."""
    n = ordered.size
    reach = math.log(n / 10)
    edges = edges_above(ordered, n * special.expit(np.linspace(-reach, reach, _EDGES)))
    edges = edges[edges > floor]
    if edges.size >= 5:
        ranks = np.linspace(0.002, 0.998, 2000) * n
        logs = np.log(np.clip(ordered[ranks.astype(np.intp)], edges[0], edges[-1]))
        mean, spread = float(logs.mean()), float(logs.std())
        edges = edges[np.abs(np.log(edges) - mean) < 15 * spread]
    if edges.size < 5:
        raise InputError(
            "The recording has too few distinct levels above its noise to fit a channel. Check "
            "--column and --dark, or record on a finer range."
        )
    counts = np.diff(np.searchsorted(ordered, edges), prepend=0, append=n).astype(np.float64)
    return Histogram(edges, counts, mean, spread)


def shapes_of(log_s: float, r: float) -> tuple[float, float]:
    """α ≥ β."""
    half, split = math.exp(log_s) / 2, math.sqrt(r)
    alpha, beta = 1 / (half * (1 - split)), 1 / (half * (1 + split))
    return min(alpha, MOST_SHAPE), min(beta, MOST_SHAPE)


def log_unit_level(theta: Floats) -> float:
    """ln of the sample value at which z = 1."""
    shapes = np.array(shapes_of(theta[1], theta[2]))
    return float(theta[0] + theta[3] - np.sum(special.digamma(shapes) - np.log(shapes)))


class Likelihood:
    """Bin probabilities and their slopes in θ, from the characteristic function φ of y.

    F(y) = ½ − Σ Im(φ(t_k)·e^(−i·t_k·y))/(π(k + ½)), with t_k = (k + ½)·h (Gil-Pelaez). The edges
    never move, so each evaluation is one small matrix product: a search needs hundreds, and
    `Channel` would build a table for each.
    """

    def __init__(self, histogram: Histogram) -> None:
        self.histogram = histogram
        order = np.arange(_TERMS) + 0.5
        self._t = order * 2 * math.pi / (50 * histogram.log_spread)
        y = np.log(histogram.edges) - histogram.log_mean
        self._kernel = np.exp(-1j * np.outer(self._t, y)) / (math.pi * order[:, None])
        # Turbulence any weaker would leave φ above zero past the last term.
        least_s = max((7.5 / self._t[-1]) ** 2, 2 / MOST_SHAPE)
        most_s = min(6 * max(histogram.log_spread, histogram.log_spread**2), 1 / LEAST_PARAMETER)
        self.lower = np.array([-np.inf, math.log(least_s), R_RANGE[0], 0])
        self.upper = np.array([np.inf, math.log(most_s), R_RANGE[1], 2 * histogram.log_spread])
        # These terms are most of the cost, and the search at each c starts from an earlier α and β.
        self._turbulence = lru_cache(8)(self._turbulence_terms)

    def _turbulence_terms(self, log_s: float, r: float) -> tuple[NDArray[Any], ...]:
        """i·t wherever φ is not negligible, turbulence's ln φ, and its slopes in ln s and in r."""
        shapes = np.array(shapes_of(log_s, r))[:, None]
        probe = special.loggamma(shapes + 1j * self._t[::32]).real - special.gammaln(shapes)
        it = 1j * self._t[: 32 * np.count_nonzero(probe.sum(axis=0) > -30)]
        psi = special.digamma(shapes)
        log_phi = special.loggamma(shapes + it) - special.gammaln(shapes) - it * psi
        by_shape = special.digamma(shapes + it) - psi - it * special.zeta(2, shapes)
        by_inverse = -(shapes**2) * by_shape
        by_r = (by_inverse[1] - by_inverse[0]) * math.exp(log_s) / (4 * math.sqrt(r))
        return it, log_phi.sum(axis=0), (by_inverse / shapes).sum(axis=0), by_r

    def bins(self, theta: Floats) -> tuple[Floats, Floats]:
        """Each bin's probability, and its slopes with shape (bins, 4)."""
        mean, log_s, r, c = theta
        it, log_phi, by_log_s, by_r = self._turbulence(log_s, r)
        phi = np.exp(log_phi + it * (mean - self.histogram.log_mean + c)) / (1 + it * c)
        slopes = [np.ones_like(it), it, by_log_s, by_r, it - it / (1 + it * c)]
        below = -((np.array(slopes) * phi) @ self._kernel[: it.size]).imag
        probability = np.diff(below[0] + 0.5, prepend=0, append=1)
        return np.maximum(probability, 1e-12), np.diff(below[1:], prepend=0, append=0).T

    def residuals(self, theta: Floats) -> tuple[Floats, Floats]:
        """Signed residuals whose squares sum to the deviance, and their slopes in θ."""
        counts = self.histogram.counts
        probability, slopes = self.bins(theta)
        expected = counts.sum() * probability
        residuals = self.histogram.residuals_of(probability)
        size, excess = np.abs(residuals), np.abs(expected - counts)
        ratio = np.where(size > 1e-3, excess / np.maximum(size, 1e-3), np.sqrt(expected))
        return residuals, slopes * (ratio / probability)[:, None]


Interval = tuple[float, float]

_CHI2_95 = 3.841
_R_VERY_UNEQUAL = (19 / 21) ** 2  # r where α is 20·β


@dataclass(frozen=True, eq=False)
class Slice:
    """The best θ at one ξ, with the residuals and their slopes there."""

    theta: Floats
    residuals: Floats
    slopes: Floats

    @property
    def deviance(self) -> float:
        return float(self.residuals @ self.residuals)

    @property
    def c(self) -> float:
        return float(self.theta[3])


@dataclass(frozen=True, eq=False)
class Estimate:
    """θ, and 95% intervals over every ξ. `if_steady` has those of α and β if ξ = ∞ is assumed.

    `beta_alone` is β at α = ∞, if that fits as well.
    """

    theta: Floats
    alpha: Interval
    beta: Interval
    xi: Interval
    if_steady: tuple[Interval, Interval]
    beta_alone: float | None


def estimate(likelihood: Likelihood, bin_of_sample: NDArray[np.uint8]) -> Estimate:
    """Maximum likelihood, with no pointing error wherever the 95% interval of ξ allows that."""
    slices = _profile(likelihood)
    best = min(slices, key=lambda s: s.deviance)
    allowance = _CHI2_95 * _design_effect(likelihood, best.theta, bin_of_sample)
    limit = best.deviance + allowance
    for left, right in list(pairwise(slices)):
        if (left.deviance <= limit) != (right.deviance <= limit):
            inside, outside = (left, right) if left.deviance <= limit else (right, left)
            slices += _bisect(likelihood, inside, outside, limit)
    allowed = [s for s in slices if s.deviance <= limit]
    steady = slices[0]
    cs = [s.c for s in allowed]
    chosen = steady if steady.deviance <= limit else best
    return Estimate(
        chosen.theta,
        *_shape_intervals(likelihood, allowed, limit),
        (xi_of(max(cs)), xi_of(min(cs))),
        _shape_intervals(likelihood, [steady], steady.deviance + allowance),
        _beta_alone(likelihood, chosen, allowance),
    )


def _beta_alone(likelihood: Likelihood, chosen: Slice, allowance: float) -> float | None:
    """β with α infinite, if α is far above β and the recording cannot tell it from infinite."""
    if chosen.theta[2] < _R_VERY_UNEQUAL:
        return None
    pinned = copy.copy(likelihood)
    pinned.lower = np.array([*likelihood.lower[:2], R_RANGE[1] - 1e-9, 0])
    far = _fit(pinned, chosen.theta, chosen.c)
    beta = min(math.exp(-far.theta[1]), MOST_SHAPE)
    return beta if far.deviance <= chosen.deviance + allowance else None


def xi_of(c: float) -> float:
    return c**-0.5 if c > 0 else math.inf


def _profile(likelihood: Likelihood) -> list[Slice]:
    """Slices in rising c from 0, with each peak of the likelihood among them."""
    spread = likelihood.histogram.log_spread
    s = 2 * spread**2 / (1 + math.sqrt(1 + spread**2))  # from Var ln z ≈ s + s²/4
    slices = [_fit(likelihood, np.array([likelihood.histogram.log_mean, math.log(s), 0.1, 0]), 0)]
    for c in spread * np.linspace(0.06, 1.2, 20):
        slices.append(_fit(likelihood, slices[-1].theta, c))
    peaks = []
    for before, here, after in zip(
        slices[:1] + slices, slices, slices[1:] + slices[-1:], strict=False
    ):
        if here.deviance <= min(before.deviance, after.deviance):
            found = optimize.minimize_scalar(
                lambda c, start=here.theta: _fit(likelihood, start, c).deviance,
                bounds=(before.c, after.c),
                options={"xatol": 3e-4 * spread},
            )
            peaks.append(_fit(likelihood, here.theta, found.x))
    return sorted(slices + peaks, key=lambda s: s.c)


def _fit(likelihood: Likelihood, start: Floats, c: float) -> Slice:
    """Gauss-Newton at a fixed c, with each step solved within the bounds and halved until good."""
    theta = np.clip(np.append(start[:3], c), likelihood.lower, likelihood.upper)
    here = Slice(theta, *likelihood.residuals(theta))
    for _ in range(40):
        step = _step(likelihood, here)
        predicted_gain = here.deviance - np.sum((here.residuals + here.slopes @ step) ** 2)
        if predicted_gain < 1e-4 + 1e-5 * here.deviance:
            break
        step /= max(1, abs(step[1]))
        for halvings in range(8):
            theta = np.clip(here.theta + step / 2**halvings, likelihood.lower, likelihood.upper)
            trial = Slice(theta, *likelihood.residuals(theta))
            if trial.deviance < here.deviance:
                here = trial
                break
        else:
            break
    return here


def _step(likelihood: Likelihood, here: Slice) -> Floats:
    norms = np.linalg.norm(here.slopes[:, :3], axis=0) + 1e-300
    bounds = [(end - here.theta)[:3] * norms for end in (likelihood.lower, likelihood.upper)]
    found = optimize.lsq_linear(here.slopes[:, :3] / norms, -here.residuals, bounds, method="bvls")
    return np.append(found.x / norms, 0)


def _bisect(likelihood: Likelihood, inside: Slice, outside: Slice, limit: float) -> list[Slice]:
    """Slices that close in on the c at which the deviance passes the limit."""
    visited = []
    for _ in range(8):
        visited.append(_fit(likelihood, inside.theta, (inside.c + outside.c) / 2))
        if visited[-1].deviance <= limit:
            inside = visited[-1]
        else:
            outside = visited[-1]
    return visited


def _design_effect(likelihood: Likelihood, theta: Floats, bins: NDArray[np.uint8]) -> float:
    """By how much correlation inflates the deviance: the τ of the scores for the shape.

    The scores are made orthogonal to that for the level, which is slower and says nothing of α.
    """
    probability, slopes = likelihood.bins(theta)
    root = np.sqrt(np.maximum(probability, 1 / bins.size))[:, None]
    scores = np.linalg.qr(slopes[:, :3] / root).Q / root
    return max(correlation_length(scores[:, k][bins]) for k in (1, 2))


def _shape_intervals(
    likelihood: Likelihood, slices: Sequence[Slice], limit: float
) -> tuple[Interval, Interval]:
    """The least and greatest α and β whose deviance, to second order, is within the limit."""
    points = []
    splits = np.linspace(math.sqrt(R_RANGE[0]), math.sqrt(R_RANGE[1]), 400)
    for piece in slices:
        _, log_s, r, _ = piece.theta
        rs = np.append(splits**2, r)
        residuals = piece.residuals[:, None] + np.outer(piece.slopes[:, 2], rs - r)
        inverse = np.linalg.pinv(piece.slopes[:, :2])
        moves = -inverse @ residuals
        spare = limit - np.sum((residuals + piece.slopes[:, :2] @ moves) ** 2, axis=0)
        spare[-1] = max(spare[-1], 0)
        points.append(shapes_of(log_s, r))
        within = np.flatnonzero(spare >= 0)
        reach = np.sqrt(spare[within] * (inverse[1] @ inverse[1]))
        for ends in (log_s + moves[1, within] - reach, log_s + moves[1, within] + reach):
            bounded = ends.clip(likelihood.lower[1], likelihood.upper[1])
            for end, i in zip(bounded.tolist(), within.tolist(), strict=True):
                alpha, beta = shapes_of(end, rs[i])
                points.append((math.inf if i == splits.size - 1 else alpha, beta))
    alphas, betas = zip(*points, strict=True)
    return (min(alphas), max(alphas)), (min(betas), max(betas))
