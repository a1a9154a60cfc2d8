"""The paper's closed forms, one point at a time in mpmath. `Channel` is the fast equivalent."""

import math
from typing import Any

from ...errors import InputError, typed
from ..checks import positive
from .gamma_gamma import Channel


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
    mp, shapes, p, x = _arguments(channel, z, digits)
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
    mp, shapes, p, x = _arguments(channel, z, digits)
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
    working = digits + 10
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
