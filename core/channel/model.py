"""What every law of a fade offers, and what the models of turbulence have in common."""

import math
from abc import ABC, abstractmethod
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from ..checks import Floats, number
from .table import Table

RandomState = np.random.Generator | int | None
Size = int | tuple[int, ...]

LEAST_PARAMETER = 0.05
MOST_SHAPE = 1e6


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


class Model(ABC):
    """z = X·U^(1/ξ²): unit-mean turbulence X, and pointing error from a uniform U.

    `xi = math.inf` means no pointing error. The first call builds a table that all equal channels
    share.
    """

    xi: float

    @property
    @abstractmethod
    def _table(self) -> Table: ...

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
        y = table.value(t)
        with np.errstate(over="ignore"):
            density = np.exp(y - np.exp(y) - t) * table.slope(t)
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
