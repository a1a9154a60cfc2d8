"""The retransmission schemes: how the rounds of a packet add up.

An SNR here is c·γ, so that a round alone decodes once it exceeds 2^(2R) − 1. `nats` is 2R·ln 2.
`gains` are ln(c·γ̄·P²), which is −inf for a zero-power round, and z is the fade, so that a round's
SNR is e^gain·z². `held` is the equivalent SNR of the rounds that the receiver has combined so far.
"The paper" is Chondrogiannis et al., on power-optimal HARQ for free-space optical links.
"""

import math
from abc import ABC, abstractmethod
from typing import Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..checks import Floats

Scheme = Literal["cc", "ir", "arq"]
Snr = TypeVar("Snr", float, Floats)


class Combining(ABC):
    """A HARQ combining scheme. Where SNRs are not simply added, a subclass overrides more."""

    title: str
    keeps_rounds = True  # whether the receiver keeps the rounds that failed
    incremental = False  # whether later rounds carry new bits, so that their lengths may differ
    coded_margin = 1.5  # the factor on the threshold fade above which a real code surely decodes

    @abstractmethod
    def combined(self, held: Snr, snr: Snr) -> Snr:
        """The SNR that one round would need, to be worth the rounds `held` and one more."""

    @abstractmethod
    def deficit(self, held: Snr, needed: float) -> Snr | float:
        """The SNR of the round that would bring `held` up to `needed`."""

    def log_thresholds(self, gains: Floats, nats: float) -> Floats:
        """ln of the block fade below which each round fails, from gains (..., rounds)."""
        return np.asarray((_log_needed(nats) - np.logaddexp.accumulate(gains, axis=-1)) / 2)

    def last_log_threshold(self, gains: Floats, nats: float) -> Floats:
        """The same for the last round alone, from gains (rounds, ...). One must be sent."""
        strongest = gains.max(axis=0)
        summed = np.log(np.exp(gains - strongest).sum(axis=0))
        return np.asarray((_log_needed(nats) - strongest - summed) / 2)

    def paper_log_thresholds(self, gains: Floats, nats: float) -> Floats:
        """`log_thresholds` in the closed form that the asymptote is built on."""
        return self.log_thresholds(gains, nats)

    def threshold_sensitivity(self, snrs: Floats) -> Floats:
        """In what proportion the rounds (last axis) move a threshold at which they have `snrs`."""
        return snrs

    def share(self, snr: Floats, nats: float, length: ArrayLike = 1.0) -> Floats:
        """A round's fraction of the SNR or information needed to decode. `length` is in slots."""
        return snr / math.expm1(nats)

    def totals(self, shares: Floats) -> Floats:
        """The accumulated `share` after each round (first axis). A packet decodes above 1."""
        totals = np.array(shares, float)
        for j in range(1, len(totals)):  # NumPy's cumsum is slow along a short first axis.
            totals[j] += totals[j - 1]
        return totals

    def share_slope(self, nats: float) -> float:
        """d ln share / d ln z, for a round that carries `nats`."""
        return 2.0

    def reference_snr(self, needed: float) -> float:
        """The SNR beside which a faint round's is small."""
        return needed


class _Chase(Combining):
    title = "Chase combining"

    def combined(self, held: Snr, snr: Snr) -> Snr:
        return held + snr

    def deficit(self, held: Snr, needed: float) -> Snr:
        return needed - held


class _Incremental(Combining):
    """Information adds, so the 1 + SNR multiply."""

    title = "Incremental redundancy"
    incremental = True
    coded_margin = 5.0  # to where a redundancy version's information saturates

    def combined(self, held: Snr, snr: Snr) -> Snr:
        return held + snr * (1 + held)

    def deficit(self, held: Snr, needed: float) -> Snr:
        return (needed - held) / (1 + held)

    def log_thresholds(self, gains: Floats, nats: float) -> Floats:
        chase, rounds = super().log_thresholds(gains, nats), np.arange(gains.shape[-1])
        so_far = rounds.reshape((-1,) + (1,) * gains.ndim) <= rounds
        terms = np.where(so_far, np.moveaxis(gains, -1, 0)[..., None], -np.inf)
        sent = chase < np.inf
        roots = _ir_log_threshold(np.where(sent, terms, 0.0), np.where(sent, chase, 0.0), nats)
        return np.where(sent, roots, np.inf)

    def last_log_threshold(self, gains: Floats, nats: float) -> Floats:
        return _ir_log_threshold(gains, super().last_log_threshold(gains, nats), nats)

    def paper_log_thresholds(self, gains: Floats, nats: float) -> Floats:
        """The paper's bound, Π(c·γ_i) = 2^(2R) − 1."""
        rounds = np.arange(1, gains.shape[-1] + 1)
        return np.asarray((_log_needed(nats) - gains.cumsum(axis=-1)) / (2 * rounds))

    def threshold_sensitivity(self, snrs: Floats) -> Floats:
        return snrs / (1 + snrs)

    def share(self, snr: Floats, nats: float, length: ArrayLike = 1.0) -> Floats:
        return np.asarray(np.log1p(snr) * (np.asarray(length) / nats))

    def share_slope(self, nats: float) -> float:
        return -2 * math.expm1(-nats) / nats

    def reference_snr(self, needed: float) -> float:
        return needed / (1 + needed)


class _PlainArq(Combining):
    """Each round is decoded alone, so the rounds so far are worth the strongest of them."""

    title = "Plain ARQ"
    keeps_rounds = False

    def combined(self, held: Snr, snr: Snr) -> Snr:
        return held + (snr - held) * (snr > held)  # the greater, for floats and arrays alike

    def deficit(self, held: Snr, needed: float) -> float:
        return needed

    def log_thresholds(self, gains: Floats, nats: float) -> Floats:
        return np.asarray((_log_needed(nats) - np.maximum.accumulate(gains, axis=-1)) / 2)

    def last_log_threshold(self, gains: Floats, nats: float) -> Floats:
        return np.asarray((_log_needed(nats) - gains.max(axis=0)) / 2)

    def threshold_sensitivity(self, snrs: Floats) -> Floats:
        return np.asarray(snrs == snrs.max(axis=-1, keepdims=True), float)

    def totals(self, shares: Floats) -> Floats:
        return np.maximum.accumulate(shares, axis=0)


SCHEMES: dict[Scheme, Combining] = {"cc": _Chase(), "ir": _Incremental(), "arq": _PlainArq()}


def _log_needed(nats: float) -> float:
    return math.log(math.expm1(nats))


def _ir_log_threshold(gains: Floats, above: Floats, nats: float) -> Floats:
    """Solve Σ ln(1 + e^gain·z²) = `nats` for ln z, summing over the first axis.

    The sum is convex in ln z, so Newton's method falls steadily to the root from `above` it.
    """
    snr = np.exp(gains + 2 * above)
    fall = np.zeros_like(above)
    for _ in range(50):
        step = (np.log1p(snr).sum(axis=0) - nats) / (snr / (1 + snr)).sum(axis=0)
        fall += step
        if np.abs(step).max() < 1e-7:  # the error left is the square of this
            break
        snr *= np.exp(-step)
    return np.asarray(above - fall / 2)
