"""The law of t = ln z as a table of polynomials, which makes every model equally fast.

The table holds y = ln(−ln(1 − F)), which is nearly straight in both tails.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from ..checks import Floats

UNDERFLOW = 750.0  # e to the minus this is 0 in double precision

_DEGREE = 13
_NODES = chebyshev.chebpts2(_DEGREE + 1)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_TO_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly(row[: n + 1]), (0, _DEGREE - n))
     for n, row in enumerate(np.eye(_DEGREE + 1))]
).T  # fmt: skip
_MOST_SPLITS = 16


@dataclass(frozen=True)
class Table:
    """y(t) as one polynomial a panel. Outside the edges F is 0 or 1 in double precision."""

    edges: Floats  # (panels + 1,)
    values: Floats  # (degree + 1, panels), in powers of the position −1..1 within the panel
    slopes: Floats  # (degree, panels), the same for dy/dt
    knots_t: Floats  # the interpolation nodes, rising, and y at each
    knots_y: Floats

    def value(self, t: Floats) -> Floats:
        return self._evaluate(self.values, t)

    def slope(self, t: Floats) -> Floats:
        return self._evaluate(self.slopes, t)

    def invert(self, y: Floats) -> Floats:
        """The t at which the table takes the value y, by Newton's method from the knots."""
        t: Floats = np.interp(y, self.knots_y, self.knots_t)
        for _ in range(3):
            t = np.clip(t - (self.value(t) - y) / self.slope(t), self.edges[0], self.edges[-1])
        return t

    def _evaluate(self, coefficients: Floats, t: Floats) -> Floats:
        t = np.minimum(np.maximum(t, self.edges[0]), self.edges[-1])
        panel = self.edges[1:-1].searchsorted(t)
        left = self.edges[panel]
        x = 2 * (t - left) / (self.edges[panel + 1] - left) - 1
        total: Floats = coefficients[-1][panel]
        for row in coefficients[-2::-1]:
            total *= x
            total += row[panel]
        return total


def y_of(log_cdf: Floats) -> Floats:
    """y from ln F, however small F is."""
    cdf = np.exp(np.maximum(log_cdf, -60))
    return np.asarray(log_cdf + np.log(-np.log1p(-cdf) / cdf))


def build(edges: Floats, exact: Callable[[Floats, Floats], Floats], tolerance: float) -> Table:
    """Halve the panels between `edges` until each is accurate.

    `exact` takes the nodes (panels, nodes) and the panels' centres, and gives y at the nodes, or
    NaN where a panel is too wide for it.
    """
    left, right = edges[:-1], edges[1:]
    done_t, done_y = [], []
    for splits in range(_MOST_SPLITS + 1):
        centre = (left + right) / 2
        t = centre[:, None] + (right - left)[:, None] / 2 * _NODES
        with np.errstate(all="ignore"):
            y = exact(t, centre)
            error = np.abs(y @ _TO_CHEBYSHEV[-2:].T).max(axis=1)
        good = (error < tolerance) | (splits == _MOST_SPLITS)
        done_t.append(t[good])
        done_y.append(y[good])
        if good.all():
            break
        left, right = np.append(left[~good], centre[~good]), np.append(centre[~good], right[~good])
    return _join(np.concatenate(done_t), np.concatenate(done_y))


def _join(t: Floats, y: Floats) -> Table:
    order = t[:, 0].argsort()
    t, y = t[order], y[order]
    y[:-1, -1] = y[1:, 0]  # neighbours meet exactly, which keeps F monotone across an edge
    edges = np.append(t[:, 0], t[-1, -1])
    values = _TO_POWERS @ (_TO_CHEBYSHEV @ (y - y[:, :1]).T)
    values[0] += y[:, 0]
    slopes = np.asarray(polynomial.polyder(values) * 2 / np.diff(edges), dtype=float)
    return Table(edges, values, slopes, t[:, 1:].ravel(), y[:, 1:].ravel())
