"""The fade: Gamma-Gamma turbulence with pointing error."""

import math
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from ..checks import Floats, number
from .mellin import Table, tabulate

RandomState = np.random.Generator | int | None
Size = int | tuple[int, ...]

LEAST_PARAMETER = 0.05
MOST_SHAPE = 1e6


@runtime_checkable
class Fading(Protocol):
    """A distribution of the normalised fade z ≥ 0. Each method keeps its argument's shape."""

    def cdf(self, z: ArrayLike, /) -> Floats:
        """The probability of a fade at or below z."""

    def ppf(self, u: ArrayLike, /) -> Floats:
        """The fade at which `cdf` reaches u."""

    def rvs(self, size: Size, random_state: RandomState) -> Floats:
        """Independent fades, drawn with the given generator or seed."""


@dataclass(frozen=True)
class Channel:
    """z = X·Y·U^(1/ξ²): X and Y are unit-mean Gamma variables of shapes α and β, U is uniform.

    F(z) = ξ²/(Γ(α)Γ(β)) · G^{3,1}_{2,4}[αβz | 1, ξ²+1; ξ², α, β, 0]. `xi = math.inf` means no
    pointing error. The first call builds a table that all equal channels share.
    """

    alpha: float
    beta: float
    xi: float = math.inf

    def __post_init__(self) -> None:
        for name, most in (("alpha", MOST_SHAPE), ("beta", MOST_SHAPE), ("xi", math.inf)):
            object.__setattr__(self, name, number(name, getattr(self, name), LEAST_PARAMETER, most))

    @property
    def _table(self) -> Table:
        return tabulate(self.alpha, self.beta, self.xi)

    def cdf(self, z: ArrayLike) -> Floats:
        """The probability of a fade at or below z, to about 1e-11 relative however small."""
        z = np.asarray(z, dtype=float)
        y = self._table.value(_log(z))
        return np.where(z <= 0, 0.0, -np.expm1(-np.exp(y)))[()]

    def pdf(self, z: ArrayLike) -> Floats:
        """The density of z. It is taken as 0 at z = 0, where its limit may be infinite."""
        z = np.asarray(z, dtype=float)
        t, table = _log(z), self._table
        y = table.value(t)
        with np.errstate(over="ignore"):
            density = np.exp(y - np.exp(y) - t) * table.slope(t)
        return np.where((z <= 0) | (t < table.edges[0]), 0.0, density)[()]

    def ppf(self, u: ArrayLike) -> Floats:
        """The inverse of `cdf`: 0 at u = 0, inf at u = 1, and NaN outside them."""
        u = np.asarray(u, dtype=float)
        inside = (u > 0) & (u < 1)
        z = np.exp(self._table.invert(np.log(-np.log1p(-np.where(inside, u, 0.5)))))
        return np.select([inside, u == 0, u == 1], [z, 0.0, np.inf], np.nan)[()]

    def rvs(self, size: Size = 1, random_state: RandomState = None) -> Floats:
        """Independent fades, drawn as the product that defines them and not through `cdf`."""
        generator = np.random.default_rng(random_state)
        z = generator.gamma(self.alpha, 1 / self.alpha, size)
        z *= generator.gamma(self.beta, 1 / self.beta, size)
        if math.isfinite(self.xi):
            z *= np.exp(generator.standard_exponential(size) * -(self.xi**-2))
        return z


def _log(z: Floats) -> Floats:
    return np.log(np.maximum(z, math.ulp(0.0)))
