"""The paper's fade: Gamma-Gamma turbulence with pointing error.

The paper's closed forms are evaluated one point at a time, in mpmath. `Channel` is the fast
equivalent: it tabulates the CDF of t = ln z by inverting its moments.

The moments are M(s) = E[z^s] = Γ(α+s)Γ(β+s) / (Γ(α)Γ(β)·(αβ)^s·(1 + s/ξ²)), and

    1/(2πi) ∫ M(s)·e^(−st)/s ds

is 1 − F along a contour that crosses the real axis right of 0, and −F along one that crosses
between −min(ξ², α, β) and 0. A contour through the saddle point gives either tail without
cancellation, and does not care whether poles coincide, which is where series fail.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import digamma, expit, gammaln, loggamma, zeta

from ...errors import InputError, typed
from ..checks import Floats, positive, whole
from .model import UNDERFLOW, CdfTable, Fading, Model, RandomState, Size, build_table, y_of

__all__ = ["Channel", "Fading", "RandomState", "Size"]

_BEND = np.pi / 8  # the middle of the sector in which the integrand decays
_STEP = 0.07  # the trapezoid rule's error is about exp(−2π·_BEND/_STEP)
_MOST_CANCELLATION = 300.0
_MOST_DIGITS = 10_000


@dataclass(frozen=True)
class Channel(Model):
    """Gamma-Gamma turbulence with pointing error, the paper's channel.

    z = X·Y·U^(1/ξ²), where X and Y are unit-mean Gamma variables and U is uniform. So F(z) =
    ξ²/(Γ(α)Γ(β)) · G^{3,1}_{2,4}[αβz | 1, ξ²+1; ξ², α, β, 0].

    Parameters
    ----------
    alpha, beta
        The shapes of X and Y. One may be infinite: its variable is then 1.
    xi
        The equivalent beam radius over twice the jitter. `math.inf` means no pointing error.

    Examples
    --------
    >>> from fsoharq.core import Channel
    >>> round(float(Channel(2.296, 1.822, xi=4).cdf(0.1)), 4)
    0.0747
    """

    alpha: float
    beta: float
    xi: float = math.inf

    def __post_init__(self) -> None:
        self._check("alpha", inf=True)
        self._check("beta", inf=True)
        self._check("xi", high=math.inf)
        if not self.shapes:
            raise InputError("alpha and beta cannot both be infinite: that leaves no turbulence.")

    @property
    def shapes(self) -> tuple[float, ...]:
        """Those of α and β that are finite."""
        return tuple(filter(math.isfinite, (self.alpha, self.beta)))

    @property
    def _table(self) -> CdfTable:
        return _tabulate(self.shapes, self.xi)

    def _turbulence(self, generator: np.random.Generator, size: Size) -> Floats:
        return np.asarray(math.prod(generator.gamma(k, 1 / k, size) for k in self.shapes))


@dataclass(frozen=True)
class _Moments:
    shapes: tuple[float, ...]  # α and β, less one that is infinite
    jitter: float  # 1/ξ², so 0 without pointing error

    @property
    def pole(self) -> float:
        """M(s) exists right of minus this."""
        return 1 / max(1 / min(self.shapes), self.jitter)

    def log(self, s: NDArray[np.inexact]) -> NDArray[np.inexact]:
        """ln M(s)."""
        total = -np.log(1 + s * self.jitter)
        for shape in self.shapes:
            total = total + loggamma(shape + s) - gammaln(shape) - s * np.log(shape)
        return np.asarray(total)

    def mean(self, s: Floats | float) -> Floats:
        """The first derivative of ln M: the mean of t, tilted by e^(st)."""
        gammas = sum(digamma(shape + s) for shape in self.shapes) - np.log(math.prod(self.shapes))
        return np.asarray(gammas - self.jitter / (1 + s * self.jitter))

    def variance(self, s: Floats | float) -> Floats:
        """The second derivative of ln M."""
        gammas = sum(zeta(2, shape + s) for shape in self.shapes)
        return np.asarray(gammas + (self.jitter / (1 + s * self.jitter)) ** 2)


def _integrate(moments: _Moments, t: Floats, saddle: Floats) -> Floats:
    """y at each panel's nodes t (panels, nodes); NaN where too much cancels in a panel's sums.

    A panel's nodes share one contour: a hyperbola through `saddle`, bent toward the poles.
    """
    width = 1.3 / np.sqrt(moments.variance(saddle) + saddle**-2)
    reach = 25 + 13 * np.sqrt(min(moments.shapes) + saddle)
    u = np.arange(0, np.arcsinh(reach / width).max(), _STEP) + 1j * _BEND
    s = saddle[:, None] + width[:, None] * (np.sin(_BEND) + 1j * np.sinh(u))
    exponent = moments.log(s) + np.log(np.cosh(u) * np.abs(saddle)[:, None] / s)
    exponent = exponent[:, None, :] - s[:, None, :] * t[:, :, None]
    scale = exponent[:, :, 0].real
    size = np.exp(np.maximum(exponent.real - scale[:, :, None], -60))
    size[:, :, 0] /= 2
    total = (size * np.cos(exponent.imag)).sum(axis=2) * np.sign(saddle)[:, None]
    log_tail = scale + np.log(total * (_STEP / np.pi * width / np.abs(saddle))[:, None])
    y = np.where(saddle[:, None] < 0, y_of(log_tail), np.log(-log_tail))
    return np.where(size.sum(axis=2) / np.abs(total) < _MOST_CANCELLATION, y, np.nan)


@lru_cache(maxsize=256)
def _tabulate(shapes: tuple[float, ...], xi: float) -> CdfTable:
    """The table for one channel."""
    moments = _Moments(shapes, xi**-2)
    spread = np.linspace(-20, 20, 321)
    below, above = -moments.pole * expit(-spread), np.exp(spread)
    # Chernoff's bound says where each tail underflows.
    first = max(-UNDERFLOW, ((moments.log(below).real + UNDERFLOW) / below).max())
    last = ((moments.log(above).real + UNDERFLOW) / above).min()
    saddles = [(moments.mean(s) - 1 / s, s) for s in (below, above)]
    middle = float(moments.mean(0.0))

    turbulence = _Moments(shapes, 0.0)
    deviation = min(1.0, float(np.sqrt(turbulence.variance(0.0))))
    guess = turbulence.mean(0.0) + 2 * deviation * np.sinh(np.arange(-14, 14, 0.6))
    guess = np.append(guess[np.abs(guess - middle) > deviation / 4], middle)
    edges = np.unique(np.clip([first, *guess, last], first, last))

    def exact(t: Floats, centre: Floats) -> Floats:
        lower, upper = (np.interp(centre, means, s) for means, s in saddles)
        return _integrate(moments, t, np.where(centre < middle, lower, upper))

    # The tolerance grows with the shapes, as does the rounding error of their ln Γ.
    return build_table(edges, exact, 2e-12 + 1e-16 * sum(shapes))


@typed
def meijer_cdf(channel: Channel, z: float, digits: int = 30) -> float:
    """Evaluate F(z) = ξ²/(Γ(α)Γ(β)) · G^{3,1}_{2,4}[αβz | 1, ξ²+1; ξ², α, β, 0] in mpmath.

    Parameters
    ----------
    channel
        Its α, β and ξ.
    z
        One normalised fade.
    digits
        The working precision, in decimal digits.

    Returns
    -------
    float
        The probability of a fade at or below z.
    """
    mp, shapes, p, x = _arguments(channel, z, whole("digits", digits, 1, _MOST_DIGITS))
    if math.isinf(channel.xi):
        g = mp.meijerg([[1], []], [shapes, [0]], x)
    else:
        g = p * mp.meijerg([[1], [p + 1]], [[p, *shapes], [0]], x)
    return float(mp.re(g) * mp.gammaprod([], shapes))


@typed
def meijer_pdf(channel: Channel, z: float, digits: int = 30) -> float:
    """Evaluate f(z) = αβξ²/(Γ(α)Γ(β)) · G^{3,0}_{1,3}[αβz | ξ²; ξ²−1, α−1, β−1] in mpmath.

    Parameters
    ----------
    channel, z, digits
        As for `meijer_cdf`.

    Returns
    -------
    float
        The probability density.
    """
    mp, shapes, p, x = _arguments(channel, z, whole("digits", digits, 1, _MOST_DIGITS))
    lower = [shape - 1 for shape in shapes]
    if math.isinf(channel.xi):
        g = mp.meijerg([[], []], [lower, []], x)
    else:
        g = p * mp.meijerg([[], [p]], [[p - 1, *lower], []], x)
    return float(mp.fprod(shapes) * mp.re(g) * mp.gammaprod([], shapes))


@typed
def series_cdf(channel: Channel, z: float, digits: int = 30) -> float:
    """Evaluate F(z) as the paper's sum of a power of αβz and two ₂F₃ series.

    It has poles wherever two of ξ², α and β differ by an integer, and is refused there. Its terms
    cancel, so the working precision rises until `digits` are left.

    Parameters
    ----------
    channel, z, digits
        As for `meijer_cdf`.

    Returns
    -------
    float
        The probability of a fade at or below z.
    """
    if len(channel.shapes) < 2:
        raise InputError("The series needs alpha and beta finite. Use meijer_cdf or Channel.cdf.")
    shapes = (channel.alpha, channel.beta, channel.xi * channel.xi)
    gaps = [first - second for first, second in zip(shapes, shapes[1:] + shapes[:1], strict=True)]
    if any(math.isfinite(gap) and abs(gap - round(gap)) < 1e-12 for gap in gaps):
        raise InputError(
            "The series has a pole where two of alpha, beta and xi² differ by an integer. "
            "Use meijer_cdf or Channel.cdf, which have none."
        )
    working = whole("digits", digits, 1, _MOST_DIGITS) + 10
    while True:
        mp, (a, b), p, x = _arguments(channel, z, working)
        terms = []
        for own, other in ((a, b), (b, a)):
            upper, lower = [own], [1 + own - other, 1 + own]
            if math.isfinite(channel.xi):
                upper, lower = [*upper, own - p], [*lower, 1 + own - p]
            factor = mp.gamma(other - own) / ((1 - own / p) * own)
            terms.append(factor * x**own * mp.hyper(upper, lower, x))
        if math.isfinite(channel.xi):
            terms.append(mp.gamma(a - p) * mp.gamma(b - p) * x**p)
        total = mp.fsum(terms)
        if abs(total) > max(map(abs, terms)) * mp.mpf(10) ** (digits - working):
            return float(total / (mp.gamma(a) * mp.gamma(b)))
        working *= 2


def _arguments(channel: Channel, z: float, digits: int) -> tuple[Any, list[Any], Any, Any]:
    """A private mpmath context, so the caller's precision stands, and in it α, β, ξ² and αβz."""
    import mpmath

    mp = mpmath.mp.clone()
    mp.dps = digits
    shapes = [mp.mpf(shape) for shape in channel.shapes]
    return mp, shapes, mp.mpf(channel.xi) ** 2, mp.fprod(shapes) * positive("z", z)
