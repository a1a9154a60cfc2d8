"""Lognormal, exponentiated Weibull and F fading, and the deep-fade asymptote of every model.

The three give the density g of the turbulence's logarithm, from which the CDF F of t = ln z is
integrated. Pointing error is a factor U^(1/p) on the fade z, with U uniform and p = ξ². So

    F(t) = ∫_−∞^t g(s) ds + H(t),   H(t) = ∫_t^∞ g(s)·e^(−p(s−t)) ds,
    1 − F(t) = ∫_t^∞ g(s)·(1 − e^(−p(s−t))) ds.

Every term is positive, so nothing cancels. All are summed in logarithms, by Gauss-Legendre
quadrature on intervals (cells) across which g changes little.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.special import betaln

from ...errors import InputError
from ..checks import Floats
from .gamma_gamma import Channel
from .model import UNDERFLOW, CdfTable, Fading, Model, Size, build_table, is_built_in, y_of

SIGMA_RANGE = (1e-3, 5.0)
LEAST_B = 1.01  # the F distribution has a mean only above 1

_LogDensity = Callable[[Floats], Floats]  # up to a constant, with one peak, which lies near 0

_POINTS, _WEIGHTS = leggauss(24)
_MOST_CHANGE = 5.0  # of ln g across half a cell
_NEGLIGIBLE_LOG = 50.0  # e to the minus this is lost in rounding beside 1
_GRID = np.sinh(np.arange(-32, 32.1, 0.25))  # the first cells' edges, in peak widths


class DensityModel(Model):
    """A model given by the density of s = ln X − `shift`, whose peak lies near s = 0."""

    @abstractmethod
    def log_density(self, s: Floats) -> Floats:
        """Up to a constant."""

    @property
    @abstractmethod
    def width(self) -> float:
        """The approximate width of the density's peak, in s."""

    @property
    def shift(self) -> float:
        """The offset of ln X that gives the turbulence X a mean of 1."""
        return -_density_log_moment(self.log_density, self.width, 1)

    def log_moment(self, order: float) -> float:
        """ln of the mean of X^order, where that exists."""
        return order * self.shift + _density_log_moment(self.log_density, self.width, order)

    def deep_fades(self) -> tuple[float, float]:
        """ln K and d, where P(X ≤ x) rises to K·x^d as x → 0. d = inf if it falls faster."""
        return 0.0, math.inf

    @property
    def _table(self) -> CdfTable:
        if is_built_in(self):
            return _tabulate(self, b"")
        # A user's subclass may be edited, so its cache key includes its density.
        density = self.log_density(self.width * np.linspace(-8, 8, 65))
        return _tabulate(self, np.append(density, [self.width, self.shift]).tobytes())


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


class Tails:
    """ln F and ln(1 − F), good down to e^(−depth). `width` is about that of the density's peak."""

    def __init__(self, density: _LogDensity, width: float, xi: float, depth: float) -> None:
        self._density, self._rate = density, min(xi * xi, 1e100)
        self.edges = edges = _cells(density, width, depth)
        widths = np.diff(edges)
        below = np.logaddexp.accumulate(_log_mass(density, edges[:-1], widths))
        self._below, self._total = np.append(-np.inf, below), below[-1]
        lowered, kept = self._split(edges[:-1], widths)
        self._log_h = np.full(edges.size, -np.inf)
        for k in reversed(range(widths.size)):
            beyond = self._log_h[k + 1] - self._rate * widths[k]
            self._log_h[k] = np.logaddexp(lowered[k], beyond)
        kept = np.logaddexp(kept, self._log_h[1:] + self._log_within(widths))
        self._log_survival = np.append(np.logaddexp.accumulate(kept[::-1])[::-1], -np.inf)

    def __call__(self, t: Floats) -> tuple[Floats, Floats]:
        t = np.clip(t, self.edges[0], self.edges[-1])
        cell = self.edges[1:-1].searchsorted(t)
        left, rest = self.edges[cell], self.edges[cell + 1] - t
        beyond = self._log_h[cell + 1]
        lowered, kept = self._split(t, rest)
        below = [self._below[cell], _log_mass(self._density, left, t - left)]
        lower = np.logaddexp.reduce([*below, lowered, beyond - self._rate * rest])
        upper = np.logaddexp.reduce(
            [self._log_survival[cell + 1], kept, beyond + self._log_within(rest)]
        )
        return lower - self._total, upper - self._total

    def _split(self, left: Floats, width: Floats) -> tuple[Floats, Floats]:
        """ln of each cell's mass that pointing error takes below its left edge, and of the rest."""
        near = np.minimum(width, _NEGLIGIBLE_LOG / self._rate)
        offsets, terms = _quadrature(self._density, left, near)
        far = _log_mass(self._density, left + near, width - near)
        kept = np.logaddexp(_log_sum(terms + self._log_within(offsets)), far)
        return _log_sum(terms - self._rate * offsets), kept

    def _log_within(self, distance: Floats) -> Floats:
        """ln of the chance that pointing error takes off less than this."""
        return np.log(np.maximum(-np.expm1(-self._rate * distance), 1e-300))


def _density_log_moment(density: _LogDensity, width: float, order: float) -> float:
    """ln of the mean of e^(order·s)."""

    def log_integral(f: _LogDensity) -> float:
        edges = _cells(f, width, _NEGLIGIBLE_LOG)
        return float(_log_sum(_log_mass(f, edges[:-1], np.diff(edges))))

    return log_integral(lambda s: density(s) + order * s) - log_integral(density)


@lru_cache(maxsize=64)
def _tabulate(model: DensityModel, values: bytes) -> CdfTable:
    """The table for one channel. `values` only serve as a part of the cache key."""
    width, shift = model.width, model.shift
    tails = Tails(model.log_density, width, model.xi, UNDERFLOW + _NEGLIGIBLE_LOG)
    lower, upper = tails(tails.edges)
    first = max(-UNDERFLOW, shift + np.interp(-UNDERFLOW, lower, tails.edges))
    last = shift + np.interp(UNDERFLOW, -upper, tails.edges)
    edges = np.unique(np.clip([first, *(shift + 2 * width * _GRID[::3]), last], first, last))

    def exact(t: Floats, _: Floats) -> Floats:
        lower, upper = tails(t - shift)
        return np.where(lower < upper, y_of(lower), np.log(-upper))

    return build_table(edges, exact, 1e-11)


def _cells(density: _LogDensity, width: float, depth: float) -> Floats:
    """Edges that resolve the density to `depth` below its peak, and one far out on either side."""
    edges = width * _GRID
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


def _quadrature(density: _LogDensity, left: Floats, width: Floats) -> tuple[Floats, Floats]:
    """The nodes' offsets within each cell, on a new last axis, and ln of their terms."""
    half = width[..., None] / 2
    offsets = half * (1 + _POINTS)
    return offsets, density(left[..., None] + offsets) + np.log(np.maximum(half, 1e-300) * _WEIGHTS)


def _log_mass(density: _LogDensity, left: Floats, width: Floats) -> Floats:
    return _log_sum(_quadrature(density, left, width)[1])


def _log_sum(terms: Floats) -> Floats:
    """As scipy's logsumexp on the last axis, whose overhead would be most of a fit's time."""
    top = terms.max(axis=-1)
    return np.asarray(top + np.log(np.exp(terms - top[..., None]).sum(axis=-1)))


@dataclass(frozen=True)
class PowerLaw:
    """F(z) ≈ exp(log_scale)·z^diversity. It never lies below F, and may exceed 1."""

    log_scale: float
    diversity: float


def power_law(channel: Fading) -> PowerLaw | None:
    """The channel's asymptote, or None where there is none."""
    found = _asymptote(channel)
    return found if isinstance(found, PowerLaw) else None


def why_no_asymptote(channel: Fading) -> str | None:
    """A clause that says why the channel has no asymptote, or None if it has one."""
    found = _asymptote(channel)
    return None if isinstance(found, PowerLaw) else found


def _asymptote(channel: Fading) -> PowerLaw | str:
    """Where the two least exponents coincide, F falls as z^d·ln(1/z), and K has a pole.

    A recording's fitted tail is a power law, but the rest of the recording may lie above it, so
    powers chosen by it could break the budget.
    """
    if isinstance(channel, Channel):
        return _gamma_gamma_asymptote(channel)
    if not isinstance(channel, DensityModel):
        return "it is a recording, or another distribution that is not a model of turbulence"
    pointing = channel.xi * channel.xi
    log_scale, diversity = channel.deep_fades()
    if pointing == diversity == math.inf:
        return "without pointing error, its deep fades grow rare faster than any power law"
    if math.isclose(pointing, diversity, rel_tol=1e-9):
        return "xi² and the exponent of its turbulence coincide"
    if pointing < diversity:
        return PowerLaw(channel.log_moment(-pointing), pointing)
    return PowerLaw(log_scale - math.log1p(-diversity / pointing), diversity)


def _gamma_gamma_asymptote(channel: Channel) -> PowerLaw | str:
    pointing, shapes = channel.xi * channel.xi, channel.shapes
    diversity, second, _ = sorted((pointing, channel.alpha, channel.beta))
    if math.isclose(diversity, second, rel_tol=1e-9):
        return "the two smallest of alpha, beta and xi² coincide"
    log_k = sum(math.lgamma(shape - diversity) for shape in shapes if shape > diversity)
    if diversity != pointing:
        log_k -= math.log(diversity * (1 - diversity / pointing))
    log_k -= sum(map(math.lgamma, shapes))
    return PowerLaw(log_k + diversity * math.log(math.prod(shapes)), diversity)
