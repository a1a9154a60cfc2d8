"""What every distribution of fades offers, and what the models of turbulence have in common.

A model keeps the CDF of t = ln z as a table of polynomials, which makes all models equally fast.
The table holds y = ln(−ln(1 − F)), which is nearly straight in both tails.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.polynomial import chebyshev, polynomial
from numpy.typing import ArrayLike, NDArray

from ..checks import Floats, number

RandomState = np.random.Generator | int | None
Size = int | tuple[int, ...]

LEAST_PARAMETER = 0.05
MOST_SHAPE = 1e6

UNDERFLOW = 750.0  # e to the minus this is 0 in double precision

_DEGREE = 13
_NODES = chebyshev.chebpts2(_DEGREE + 1)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_TO_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly(row[: n + 1]), (0, _DEGREE - n))
     for n, row in enumerate(np.eye(_DEGREE + 1))]
).T  # fmt: skip
_MOST_SPLITS = 16


@runtime_checkable
class Fading(Protocol):
    """A distribution of the normalised fade z ≥ 0. Each method keeps its argument's shape."""

    def cdf(self, z: ArrayLike, /) -> Floats:
        """Give the probability of a fade at or below z.

        Parameters
        ----------
        z
            Normalised fades, linear in optical power.

        Returns
        -------
        ndarray
            Probabilities.
        """

    def ppf(self, u: ArrayLike, /) -> Floats:
        """Give the fade at which `cdf` reaches u.

        Parameters
        ----------
        u
            Probabilities.

        Returns
        -------
        ndarray
            Normalised fades.
        """

    def rvs(self, size: Size, random_state: RandomState) -> Floats:
        """Draw independent fades.

        Parameters
        ----------
        size
            Their number, or the shape of the result.
        random_state
            A NumPy generator or a seed.

        Returns
        -------
        ndarray
            Normalised fades.
        """


@dataclass(frozen=True)
class CdfTable:
    """y(t) as one polynomial a panel. Outside the edges F is 0 or 1 in double precision."""

    edges: Floats  # (panels + 1,)
    values: Floats  # (degree + 1, panels), in powers of the position −1..1 within the panel
    slopes: Floats  # (degree, panels), the same for dy/dt
    knots_t: Floats  # the interpolation nodes, rising, and y at each
    knots_y: Floats

    def value(self, t: Floats) -> Floats:
        panel, x = self._locate(t)
        return _polynomial(self.values, panel, x)

    def value_and_slope(self, t: Floats) -> tuple[Floats, Floats]:
        panel, x = self._locate(t)
        return _polynomial(self.values, panel, x), _polynomial(self.slopes, panel, x)

    def invert(self, y: Floats) -> Floats:
        """The t at which the table takes the value y, by Newton's method from the knots."""
        t: Floats = np.interp(y, self.knots_y, self.knots_t)
        for _ in range(3):
            value, slope = self.value_and_slope(t)
            t = self._within(t - (value - y) / slope)
        return t

    def _within(self, t: Floats) -> Floats:
        """As np.clip, which takes several times as long on a few values."""
        within: Floats = np.minimum(np.maximum(t, self.edges[0]), self.edges[-1])
        return within

    def _locate(self, t: Floats) -> tuple[NDArray[np.intp], Floats]:
        """Each t's panel, and its position within that."""
        t = self._within(t)
        panel = self.edges[1:-1].searchsorted(t)
        left = self.edges[panel]
        return panel, 2 * (t - left) / (self.edges[panel + 1] - left) - 1


def _polynomial(coefficients: Floats, panel: NDArray[np.intp], x: Floats) -> Floats:
    total: Floats = coefficients[-1][panel]
    for row in coefficients[-2::-1]:
        total *= x
        total += row[panel]
    return total


def y_of(log_cdf: Floats) -> Floats:
    """y from ln F, however small F is."""
    cdf = np.exp(np.maximum(log_cdf, -60))
    return np.asarray(log_cdf + np.log(-np.log1p(-cdf) / cdf))


def build_table(
    edges: Floats, exact: Callable[[Floats, Floats], Floats], tolerance: float
) -> CdfTable:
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


def _join(t: Floats, y: Floats) -> CdfTable:
    order = t[:, 0].argsort()
    t, y = t[order], y[order]
    y[:-1, -1] = y[1:, 0]  # neighbours meet exactly, which keeps F monotone across an edge
    edges = np.append(t[:, 0], t[-1, -1])
    values = _TO_POWERS @ (_TO_CHEBYSHEV @ (y - y[:, :1]).T)
    values[0] += y[:, 0]
    slopes = np.asarray(polynomial.polyder(values) * 2 / np.diff(edges), dtype=float)
    return CdfTable(edges, values, slopes, t[:, 1:].ravel(), y[:, 1:].ravel())


class Model(ABC):
    """z = X·U^(1/ξ²): unit-mean turbulence X, and pointing error from a uniform U.

    `xi = math.inf` means no pointing error. The first call builds a table that all equal channels
    share.
    """

    xi: float

    @property
    @abstractmethod
    def _table(self) -> CdfTable: ...

    @abstractmethod
    def _turbulence(self, generator: np.random.Generator, size: Size) -> Floats: ...

    def _check(
        self,
        name: str,
        low: float = LEAST_PARAMETER,
        high: float = MOST_SHAPE,
        *,
        inf: bool = False,
    ) -> None:
        """Make a field a float from `low` to `high`, or infinite if `inf` allows that."""
        value = getattr(self, name)
        if not (inf and isinstance(value, float) and value == math.inf):
            value = number(name, value, low, high)
        object.__setattr__(self, name, float(value))

    def mean(self) -> float:
        """The mean of z, which is ξ²/(ξ² + 1)."""
        return 1 / (1 + self.xi**-2)

    def cdf(self, z: ArrayLike) -> Floats:
        """Give the probability of a fade at or below z, to about 1e-11 relative however small.

        Parameters
        ----------
        z
            Normalised fades, linear in optical power; any shape.

        Returns
        -------
        ndarray
            Probabilities.
        """
        z = np.asarray(z, dtype=float)
        y = self._table.value(_log(z))
        return np.where(z <= 0, 0.0, -np.expm1(-np.exp(y)))[()]

    def pdf(self, z: ArrayLike) -> Floats:
        """Give the density of z. It is taken as 0 at z = 0, where its limit may be infinite.

        Parameters
        ----------
        z
            Normalised fades; any shape.

        Returns
        -------
        ndarray
            Probability for each unit of z.
        """
        z = np.asarray(z, dtype=float)
        t, table = _log(z), self._table
        y, slope = table.value_and_slope(t)
        with np.errstate(over="ignore"):
            density = np.exp(y - np.exp(y) - t) * slope
        return np.where((z <= 0) | (t < table.edges[0]), 0.0, density)[()]

    def ppf(self, u: ArrayLike) -> Floats:
        """Give the fade at which `cdf` reaches u.

        Parameters
        ----------
        u
            Probabilities; any shape.

        Returns
        -------
        ndarray
            Normalised fades: 0 at u = 0, inf at u = 1, and NaN outside them.
        """
        u = np.asarray(u, dtype=float)
        inside = (u > 0) & (u < 1)
        z = np.exp(self._table.invert(np.log(-np.log1p(-np.where(inside, u, 0.5)))))
        return np.select([inside, u == 0, u == 1], [z, 0.0, np.inf], np.nan)[()]

    def rvs(self, size: Size = 1, random_state: RandomState = None) -> Floats:
        """Draw independent fades, as the product that defines them and not through `cdf`.

        Parameters
        ----------
        size, random_state
            As for `Fading.rvs`.

        Returns
        -------
        ndarray
            Normalised fades.
        """
        generator = np.random.default_rng(random_state)
        z = self._turbulence(generator, size)
        if math.isfinite(self.xi):
            z *= np.exp(generator.standard_exponential(size) * -(self.xi**-2))
        return z


def is_built_in(channel: object) -> bool:
    """Whether its class is one of this package's, which a user cannot have edited."""
    return type(channel).__module__.startswith(f"{__package__}.")


def _log(z: Floats) -> Floats:
    return np.log(np.maximum(z, math.ulp(0.0)))
