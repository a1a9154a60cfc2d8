"""From the density g of a turbulence's logarithm to the law of the fade, in either far tail.

Pointing error takes an exponential variable of rate p = ξ² off the logarithm. So

    F(t) = ∫_−∞^t g(s) ds + H(t),   H(t) = ∫_t^∞ g(s)·e^(−p(s−t)) ds,
    1 − F(t) = ∫_t^∞ g(s)·(1 − e^(−p(s−t))) ds.

Every term is positive, so nothing cancels. All are summed in logarithms, by Gauss's rule on cells
across which g changes little.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.legendre import leggauss

from ..checks import Floats
from .table import UNDERFLOW, Table, build, y_of

LogDensity = Callable[[Floats], Floats]  # up to a constant, with one peak, which lies near 0

_POINTS, _WEIGHTS = leggauss(24)
_MOST_CHANGE = 5.0  # of ln g across half a cell
_REACH = 50.0  # e to the minus this is nothing beside 1
_LADDER = np.sinh(np.arange(-32, 32.1, 0.25))


class Tails:
    """ln F and ln(1 − F), good down to e^(−depth). `width` is about that of the density's peak."""

    def __init__(self, density: LogDensity, width: float, xi: float, depth: float) -> None:
        self._density, self._rate = density, min(xi * xi, 1e100)
        self.edges = edges = _cells(density, width, depth)
        widths = np.diff(edges)
        below = np.logaddexp.accumulate(_mass(density, edges[:-1], widths))
        self._below, self._total = np.append(-np.inf, below), below[-1]
        pulled, kept = self._split(edges[:-1], widths)
        self._pulled = np.full(edges.size, -np.inf)
        for k in reversed(range(widths.size)):
            self._pulled[k] = np.logaddexp(pulled[k], self._pulled[k + 1] - self._rate * widths[k])
        kept = np.logaddexp(kept, self._pulled[1:] + self._log_within(widths))
        self._kept = np.append(np.logaddexp.accumulate(kept[::-1])[::-1], -np.inf)

    def __call__(self, t: Floats) -> tuple[Floats, Floats]:
        t = np.clip(t, self.edges[0], self.edges[-1])
        cell = self.edges[1:-1].searchsorted(t)
        left, rest = self.edges[cell], self.edges[cell + 1] - t
        beyond = self._pulled[cell + 1]
        pulled, kept = self._split(t, rest)
        below = [self._below[cell], _mass(self._density, left, t - left)]
        lower = np.logaddexp.reduce([*below, pulled, beyond - self._rate * rest])
        upper = np.logaddexp.reduce([self._kept[cell + 1], kept, beyond + self._log_within(rest)])
        return lower - self._total, upper - self._total

    def _split(self, left: Floats, width: Floats) -> tuple[Floats, Floats]:
        """ln of each cell's mass that pointing error pulls below its left edge, and of the rest."""
        near = np.minimum(width, _REACH / self._rate)
        offsets, terms = _gauss(self._density, left, near)
        far = _mass(self._density, left + near, width - near)
        kept = np.logaddexp(_log_sum(terms + self._log_within(offsets)), far)
        return _log_sum(terms - self._rate * offsets), kept

    def _log_within(self, distance: Floats) -> Floats:
        """ln of the chance that pointing error takes off less than this."""
        return np.log(np.maximum(-np.expm1(-self._rate * distance), 1e-300))


def log_moment(density: LogDensity, width: float, order: float) -> float:
    """ln of the mean of e^(order·s)."""

    def log_integral(f: LogDensity) -> float:
        edges = _cells(f, width, _REACH)
        return float(_log_sum(_mass(f, edges[:-1], np.diff(edges))))

    return log_integral(lambda s: density(s) + order * s) - log_integral(density)


def tabulate(density: LogDensity, width: float, shift: float, xi: float) -> Table:
    """The table of a fade whose turbulence is e^(shift + s), where s has this density."""
    tails = Tails(density, width, xi, UNDERFLOW + _REACH)
    lower, upper = tails(tails.edges)
    first = max(-UNDERFLOW, shift + np.interp(-UNDERFLOW, lower, tails.edges))
    last = shift + np.interp(UNDERFLOW, -upper, tails.edges)
    edges = np.unique(np.clip([first, *(shift + 2 * width * _LADDER[::3]), last], first, last))

    def exact(t: Floats, _: Floats) -> Floats:
        lower, upper = tails(t - shift)
        return np.where(lower < upper, y_of(lower), np.log(-upper))

    return build(edges, exact, 1e-11)


def _cells(density: LogDensity, width: float, depth: float) -> Floats:
    """Edges that resolve the density to `depth` below its peak, and one far out on either side."""
    edges = width * _LADDER
    values = density(edges)
    while True:
        matters = np.flatnonzero(np.maximum(values[:-1], values[1:]) > values.max() - depth)
        middles = (edges[matters] + edges[matters + 1]) / 2
        between = density(middles)
        change = np.maximum(abs(between - values[matters]), abs(between - values[matters + 1]))
        if not (coarse := change > _MOST_CHANGE).any():
            inner = edges[matters[0] : matters[-1] + 2]
            return np.concatenate([inner[:1] - 2 * UNDERFLOW, inner, inner[-1:] + width])
        edges = np.insert(edges, matters[coarse] + 1, middles[coarse])
        values = np.insert(values, matters[coarse] + 1, between[coarse])


def _gauss(density: LogDensity, left: Floats, width: Floats) -> tuple[Floats, Floats]:
    """The rule's offsets within each cell, on a new last axis, and ln of its terms."""
    half = width[..., None] / 2
    offsets = half * (1 + _POINTS)
    return offsets, density(left[..., None] + offsets) + np.log(np.maximum(half, 1e-300) * _WEIGHTS)


def _mass(density: LogDensity, left: Floats, width: Floats) -> Floats:
    return _log_sum(_gauss(density, left, width)[1])


def _log_sum(terms: Floats) -> Floats:
    """As scipy's logsumexp on the last axis, whose overhead would be most of a fit's time."""
    top = terms.max(axis=-1)
    return np.asarray(top + np.log(np.exp(terms - top[..., None]).sum(axis=-1)))
