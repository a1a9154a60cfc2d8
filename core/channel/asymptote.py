"""The paper's high-SNR law: F(z) → K·(αβz)^d as z → 0, with d = min(ξ², α, β)."""

import math
from dataclasses import dataclass

from .gamma_gamma import Channel, Fading


@dataclass(frozen=True)
class PowerLaw:
    """F(z) ≈ exp(log_scale)·z^diversity. It never lies below F, and may exceed 1."""

    log_scale: float
    diversity: float


def power_law(channel: Fading) -> PowerLaw | None:
    """The channel's asymptote, or None where there is none.

    Only a `Channel` has one, and not where the two smallest of ξ², α and β coincide: F then
    falls as z^d·ln(1/z), and K has a pole.
    """
    if not isinstance(channel, Channel):
        return None
    alpha, beta, pointing = channel.alpha, channel.beta, channel.xi * channel.xi
    diversity, second, _ = sorted((pointing, alpha, beta))
    if math.isclose(diversity, second, rel_tol=1e-9):
        return None
    if diversity == pointing:
        log_k = math.lgamma(alpha - pointing) + math.lgamma(beta - pointing)
    else:
        log_k = math.lgamma(abs(alpha - beta)) - math.log(diversity * (1 - diversity / pointing))
    log_k -= math.lgamma(alpha) + math.lgamma(beta)
    return PowerLaw(log_k + diversity * math.log(alpha * beta), diversity)
