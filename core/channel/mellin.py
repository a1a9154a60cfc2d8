"""The law of t = ln z, by inverting its moments, as a table of polynomials.

The moments are M(s) = E[z^s] = Γ(α+s)Γ(β+s) / (Γ(α)Γ(β)·(αβ)^s·(1 + s/ξ²)), and

    1/(2πi) ∫ M(s)·e^(−st)/s ds

is 1 − F along a contour that crosses the real axis right of 0, and −F along one that crosses
between −min(ξ², α, β) and 0. A contour through the saddle point gives either tail without
cancellation, and does not care whether poles coincide, which is where series fail.

The table holds y = ln(−ln(1 − F)), which is nearly straight in both tails.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev, polynomial
from numpy.typing import NDArray
from scipy.special import digamma, expit, gammaln, loggamma, zeta

from ..checks import Floats

_DEGREE = 13
_NODES = chebyshev.chebpts2(_DEGREE + 1)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_TO_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly(row[: n + 1]), (0, _DEGREE - n))
     for n, row in enumerate(np.eye(_DEGREE + 1))]
).T  # fmt: skip
_UNDERFLOW = 750.0  # e to the minus this is 0 in double precision
_BEND = np.pi / 8  # the middle of the sector in which the integrand decays
_STEP = 0.07  # the trapezoid rule's error is about exp(−2π·_BEND/_STEP)
_MOST_CANCELLATION = 300.0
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


@dataclass(frozen=True)
class _Moments:
    alpha: float
    beta: float
    jitter: float  # 1/ξ², so 0 without pointing error

    @property
    def pole(self) -> float:
        """M(s) exists right of minus this."""
        return 1 / max(1 / self.alpha, 1 / self.beta, self.jitter)

    def log(self, s: NDArray[np.inexact]) -> NDArray[np.inexact]:
        """ln M(s)."""
        total = -np.log(1 + s * self.jitter)
        for shape in (self.alpha, self.beta):
            total = total + loggamma(shape + s) - gammaln(shape) - s * np.log(shape)
        return np.asarray(total)

    def mean(self, s: Floats | float) -> Floats:
        """The first derivative of ln M: the mean of t, tilted by e^(st)."""
        gammas = digamma(self.alpha + s) + digamma(self.beta + s) - np.log(self.alpha * self.beta)
        return np.asarray(gammas - self.jitter / (1 + s * self.jitter))

    def variance(self, s: Floats | float) -> Floats:
        """The second derivative of ln M."""
        gammas = zeta(2, self.alpha + s) + zeta(2, self.beta + s)
        return np.asarray(gammas + (self.jitter / (1 + s * self.jitter)) ** 2)


def _integrate(moments: _Moments, t: Floats, saddle: Floats) -> tuple[Floats, Floats]:
    """y at each panel's nodes t (panels, nodes), and how much cancelled in each panel's sums.

    A panel's nodes share one contour: a hyperbola through `saddle`, bent toward the poles.
    """
    width = 1.3 / np.sqrt(moments.variance(saddle) + saddle**-2)
    reach = 25 + 13 * np.sqrt(min(moments.alpha, moments.beta) + saddle)
    u = np.arange(0, np.arcsinh(reach / width).max(), _STEP) + 1j * _BEND
    s = saddle[:, None] + width[:, None] * (np.sin(_BEND) + 1j * np.sinh(u))
    exponent = moments.log(s) + np.log(np.cosh(u) * np.abs(saddle)[:, None] / s)
    exponent = exponent[:, None, :] - s[:, None, :] * t[:, :, None]
    scale = exponent[:, :, 0].real
    size = np.exp(np.maximum(exponent.real - scale[:, :, None], -60))
    size[:, :, 0] /= 2
    total = (size * np.cos(exponent.imag)).sum(axis=2) * np.sign(saddle)[:, None]
    log_tail = scale + np.log(total * (_STEP / np.pi * width / np.abs(saddle))[:, None])
    tail = np.exp(np.maximum(log_tail, -60))
    lower = log_tail + np.log(-np.log1p(-tail) / tail)
    y = np.where(saddle[:, None] < 0, lower, np.log(-log_tail))
    return y, (size.sum(axis=2) / np.abs(total)).max(axis=1)


@lru_cache(maxsize=256)
def tabulate(alpha: float, beta: float, xi: float) -> Table:
    """Build the table for one channel, halving panels until each is accurate."""
    moments = _Moments(alpha, beta, xi**-2)
    spread = np.linspace(-20, 20, 321)
    below, above = -moments.pole * expit(-spread), np.exp(spread)
    # Chernoff's bound says where each tail underflows.
    first = max(-_UNDERFLOW, ((moments.log(below).real + _UNDERFLOW) / below).max())
    last = ((moments.log(above).real + _UNDERFLOW) / above).min()
    saddles = [(moments.mean(s) - 1 / s, s) for s in (below, above)]
    middle = float(moments.mean(0.0))

    turbulence = _Moments(alpha, beta, 0.0)
    deviation = min(1.0, float(np.sqrt(turbulence.variance(0.0))))
    guess = turbulence.mean(0.0) + 2 * deviation * np.sinh(np.arange(-14, 14, 0.6))
    guess = np.append(guess[np.abs(guess - middle) > deviation / 4], middle)
    edges = np.unique(np.clip([first, *guess, last], first, last))
    left, right = edges[:-1], edges[1:]

    tolerance = 2e-12 + 1e-16 * (alpha + beta)  # ln Γ of a large shape is that coarse
    done_t, done_y = [], []
    for splits in range(_MOST_SPLITS + 1):
        centre = (left + right) / 2
        t = centre[:, None] + (right - left)[:, None] / 2 * _NODES
        saddle = np.where(centre < middle, *(np.interp(centre, *side) for side in saddles))
        with np.errstate(all="ignore"):  # a panel that is too wide gives NaN, and is split
            y, cancellation = _integrate(moments, t, saddle)
            error = np.abs(y @ _TO_CHEBYSHEV[-2:].T).max(axis=1)
        good = (error < tolerance) & (cancellation < _MOST_CANCELLATION) | (splits == _MOST_SPLITS)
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
