"""The paper's high-SNR law: F(z) → K·z^d as z → 0. For Gamma-Gamma, d = min(ξ², α, β)."""

import math
from dataclasses import dataclass

from .gamma_gamma import Channel
from .model import Fading
from .turbulence import DensityModel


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
        return _gamma_gamma(channel)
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


def _gamma_gamma(channel: Channel) -> PowerLaw | str:
    pointing, shapes = channel.xi * channel.xi, channel.shapes
    diversity, second, _ = sorted((pointing, channel.alpha, channel.beta))
    if math.isclose(diversity, second, rel_tol=1e-9):
        return "the two smallest of alpha, beta and xi² coincide"
    log_k = sum(math.lgamma(shape - diversity) for shape in shapes if shape > diversity)
    if diversity != pointing:
        log_k -= math.log(diversity * (1 - diversity / pointing))
    log_k -= sum(map(math.lgamma, shapes))
    return PowerLaw(log_k + diversity * math.log(math.prod(shapes)), diversity)
