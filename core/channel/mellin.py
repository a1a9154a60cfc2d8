"""The Gamma-Gamma law of t = ln z, by inverting its moments.

The moments are M(s) = E[z^s] = Γ(α+s)Γ(β+s) / (Γ(α)Γ(β)·(αβ)^s·(1 + s/ξ²)), and

    1/(2πi) ∫ M(s)·e^(−st)/s ds

is 1 − F along a contour that crosses the real axis right of 0, and −F along one that crosses
between −min(ξ², α, β) and 0. A contour through the saddle point gives either tail without
cancellation, and does not care whether poles coincide, which is where series fail.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import digamma, expit, gammaln, loggamma, zeta

from ..checks import Floats
from .table import UNDERFLOW, Table, build, y_of

_BEND = np.pi / 8  # the middle of the sector in which the integrand decays
_STEP = 0.07  # the trapezoid rule's error is about exp(−2π·_BEND/_STEP)
_MOST_CANCELLATION = 300.0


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
def tabulate(shapes: tuple[float, ...], xi: float) -> Table:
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
        saddle = np.where(centre < middle, *(np.interp(centre, *side) for side in saddles))
        return _integrate(moments, t, saddle)

    return build(edges, exact, 2e-12 + 1e-16 * sum(shapes))  # ln Γ of a large shape is that coarse
