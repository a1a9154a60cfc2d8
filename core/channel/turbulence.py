"""The models beside Gamma-Gamma: lognormal, exponentiated Weibull and Fisher-Snedecor F."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import betaln

from ...errors import InputError
from ..checks import Floats
from .model import Model, Size, is_built_in
from .quadrature import log_moment, tabulate
from .table import Table

SIGMA_RANGE = (1e-3, 5.0)
LEAST_B = 1.01  # the F distribution has a mean only above 1


class DensityModel(Model):
    """A model given by the density of s = ln X − `shift`, whose peak lies near s = 0."""

    @abstractmethod
    def log_density(self, s: Floats) -> Floats:
        """Up to a constant."""

    @property
    @abstractmethod
    def width(self) -> float:
        """About that of the density's peak."""

    @property
    def shift(self) -> float:
        """What gives X a mean of 1."""
        return -log_moment(self.log_density, self.width, 1)

    def log_moment(self, order: float) -> float:
        """ln of the mean of X^order, where that exists."""
        return order * self.shift + log_moment(self.log_density, self.width, order)

    def deep_fades(self) -> tuple[float, float]:
        """ln K and d, where P(X ≤ x) rises to K·x^d as x → 0. d = inf if it falls faster."""
        return 0.0, math.inf

    @property
    def _table(self) -> Table:
        if is_built_in(self):
            return _tabulate(self, b"")
        # A user's subclass may be edited, so its key holds what it gives.
        density = self.log_density(self.width * np.linspace(-8, 8, 65))
        return _tabulate(self, np.append(density, [self.width, self.shift]).tobytes())


@lru_cache(maxsize=64)
def _tabulate(model: DensityModel, values: bytes) -> Table:
    return tabulate(model.log_density, model.width, model.shift, model.xi)


@dataclass(frozen=True)
class Lognormal(DensityModel):
    """Lognormal turbulence with pointing error.

    z = X·U^(1/ξ²), where ln X is normal with deviation σ and mean −σ²/2. X has a scintillation
    index of e^(σ²) − 1.

    Parameters
    ----------
    sigma
        The deviation of the power's logarithm, which is twice the log-amplitude's.
    xi
        As for `Channel`.
    """

    sigma: float
    xi: float = math.inf

    def __post_init__(self) -> None:
        self._check("sigma", *SIGMA_RANGE)
        self._check("xi", high=math.inf)

    def log_density(self, s: Floats) -> Floats:
        return -0.5 * (s / self.sigma) ** 2

    @property
    def width(self) -> float:
        return self.sigma

    @property
    def shift(self) -> float:
        return -(self.sigma**2) / 2

    def log_moment(self, order: float) -> float:
        return self.sigma**2 * order * (order - 1) / 2

    def _turbulence(self, generator: np.random.Generator, size: Size) -> Floats:
        return generator.lognormal(self.shift, self.sigma, size)


@dataclass(frozen=True)
class ExponentiatedWeibull(DensityModel):
    """Exponentiated Weibull turbulence with pointing error.

    z = X·U^(1/ξ²), where P(X ≤ x) = (1 − exp(−(x/η)^β))^α, and η gives X a mean of 1.

    Parameters
    ----------
    alpha, beta
        The shapes α and β.
    xi
        As for `Channel`.
    """

    alpha: float
    beta: float
    xi: float = math.inf

    def __post_init__(self) -> None:
        self._check("alpha")
        self._check("beta")
        self._check("xi", high=math.inf)

    @property
    def eta(self) -> float:
        """The scale η."""
        return math.exp(self.shift - self._median / self.beta)

    @property
    def _median(self) -> float:
        """Of u = β·ln(X/η)."""
        return math.log(-math.log1p(-(0.5 ** (1 / self.alpha))))

    def log_density(self, s: Floats) -> Floats:
        u = np.minimum(self.beta * s + self._median, 100)
        w = np.exp(np.maximum(u, -40))
        return np.asarray(u - w + (self.alpha - 1) * np.where(u < -40, u, _log_complement(w)))

    @property
    def width(self) -> float:
        return 1 / (self.beta * max(1, math.log(self.alpha)))

    def deep_fades(self) -> tuple[float, float]:
        diversity = self.alpha * self.beta
        return self.alpha * self._median - diversity * self.shift, diversity

    def _turbulence(self, generator: np.random.Generator, size: Size) -> Floats:
        w = -_log_complement(generator.standard_exponential(size) / self.alpha)
        return np.asarray(self.eta * w ** (1 / self.beta))


def _log_complement(w: Floats) -> Floats:
    """ln(1 − e^(−w)), to full precision at both ends."""
    return np.where(w < 1, np.log(-np.expm1(-w)), np.log1p(-np.exp(-np.maximum(w, 1))))


@dataclass(frozen=True)
class FisherSnedecor(DensityModel):
    """Fisher-Snedecor F turbulence with pointing error.

    z = X·Y·U^(1/ξ²), where X is Gamma and Y is inverse Gamma, both of mean 1.

    Parameters
    ----------
    a, b
        The shapes of X, the small scale, and of Y, the large. One may be infinite: its variable is
        then 1.
    xi
        As for `Channel`.
    """

    a: float
    b: float
    xi: float = math.inf

    def __post_init__(self) -> None:
        self._check("a", inf=True)
        self._check("b", LEAST_B, inf=True)
        self._check("xi", high=math.inf)
        if self.a == self.b == math.inf:
            raise InputError("a and b cannot both be infinite: that leaves no turbulence.")

    def log_density(self, s: Floats) -> Floats:
        return _f_term(self.a, self.b, -s) + _f_term(self.b, self.a, s)

    @property
    def width(self) -> float:
        return min(1, math.sqrt(1 / self.a + 1 / self.b))

    @property
    def shift(self) -> float:
        return math.log1p(-1 / self.b)

    def deep_fades(self) -> tuple[float, float]:
        a, b = self.a, self.b
        if math.isinf(a):
            return super().deep_fades()
        if math.isinf(b):
            return a * math.log(a) - math.lgamma(a + 1), a
        return a * math.log(a / (b - 1)) - math.log(a) - float(betaln(a, b)), a

    def _turbulence(self, generator: np.random.Generator, size: Size) -> Floats:
        x = generator.gamma(self.a, 1 / self.a, size) if math.isfinite(self.a) else 1.0
        y = generator.gamma(self.b, 1 / (self.b - 1), size) if math.isfinite(self.b) else 1.0
        return np.asarray(x / y)


def _f_term(own: float, other: float, s: Floats) -> Floats:
    """−own·ln(1 + q·(e^s − 1)), with q = other/(own + other), in forms that do not cancel."""
    if math.isinf(own):
        return -other * np.expm1(np.minimum(s, 100))
    if math.isinf(other):
        return -own * s
    near = np.log1p(other / (own + other) * np.expm1(np.clip(s, -1, 1)))
    far = np.logaddexp(-math.log1p(other / own), s - math.log1p(own / other))
    return -own * np.where(np.abs(s) < 1, near, far)
