"""The likelihood of a recording's histogram under the channel model.

A histogram, and not the samples, because its cost does not grow with the recording, its edges can
fall between an ADC's levels, and its end bins take noise and saturation without believing them.

With y = ln(sample), the parameters are θ = (mean of y, ln s, r, c), where s = 1/α + 1/β,
r = ((α − β)/(α + β))² and c = 1/ξ². The model is symmetric in α and β, so it has no slope in
α − β at α = β, but it has one in r; and c = 0 is no pointing error.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ...core.channel.model import LEAST_PARAMETER, MOST_SHAPE
from ...core.channel.quality import edges_above
from ...errors import InputError

Floats = NDArray[np.float64]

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
        # Turbulence any weaker would leave φ alive past the last term.
        least_s = max((7.5 / self._t[-1]) ** 2, 2 / MOST_SHAPE)
        most_s = min(6 * max(histogram.log_spread, histogram.log_spread**2), 1 / LEAST_PARAMETER)
        self.lower = np.array([-np.inf, math.log(least_s), R_RANGE[0], 0])
        self.upper = np.array([np.inf, math.log(most_s), R_RANGE[1], 2 * histogram.log_spread])

    def bins(self, theta: Floats) -> tuple[Floats, Floats]:
        """Each bin's probability, and its slopes with shape (bins, 4)."""
        mean, log_s, r, c = theta
        shapes = np.array(shapes_of(log_s, r))[:, None]
        probe = special.loggamma(shapes + 1j * self._t[::32]).real - special.gammaln(shapes)
        it = 1j * self._t[: 32 * np.count_nonzero(probe.sum(axis=0) > -30)]
        psi = special.digamma(shapes)
        log_phi = special.loggamma(shapes + it) - special.gammaln(shapes) - it * psi
        shift = it * (mean - self.histogram.log_mean + c)
        phi = np.exp(log_phi.sum(axis=0) + shift) / (1 + it * c)
        by_shape = special.digamma(shapes + it) - psi - it * special.zeta(2, shapes)
        by_inverse = -(shapes**2) * by_shape
        slopes = [
            np.ones_like(it),
            it,
            (by_inverse / shapes).sum(axis=0),
            (by_inverse[1] - by_inverse[0]) * math.exp(log_s) / (4 * math.sqrt(r)),
            it - it / (1 + it * c),
        ]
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
