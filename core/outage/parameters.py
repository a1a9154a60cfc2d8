"""The parameters of an operating point: channel, SNR, power limits, and how HARQ's rounds add up.

An SNR here is c·γ, so that a round alone decodes once it exceeds 2^(2R) − 1. `nats` is 2R·ln 2.
`gains` are ln(c·γ̄·P²), which is −inf for a zero-power round, and z is the fade, so that a round's
SNR is e^gain·z². `held` is the equivalent SNR of the rounds that the receiver has combined so far.
"The paper" is Chondrogiannis et al., on power-optimal HARQ for free-space optical links.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError
from ..channel.gamma_gamma import Fading
from ..channel.link import Downlink
from ..checks import Floats, number, one_of, positive, whole
from ..modem.code import Code, Format
from ..own import OwnReceiver

Scheme = Literal["cc", "ir", "arq"]
Snr = TypeVar("Snr", float, Floats)

CAPACITY_FACTOR = 1 / (2 * math.pi * math.e)
"""c in the mutual information ½·log2(1 + c·γ) of an intensity-modulated link."""

MOST_ROUNDS = 32
MOST_RATE = 30.0
_MOST_INTERVAL_S = 1e6
FRAME_RANGE_S = (1e-12, 1e6)
MOST_FRAME_BITS = 10**12
SNR_RANGE_DB = (-50.0, 300.0)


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


@dataclass(frozen=True)
class Conditions:
    """How an experiment made a point, where the point's other fields do not show it.

    Theory ignores this. Labels and charts need it to tell a sweep's points apart.

    Attributes
    ----------
    given
        Keys of the experiment, such as "channel.alpha", with their values in SI units.
    derived
        The fields, such as "snr_db", that follow from other settings.
    together
        The keys that were swept in step, and not in every combination.
    """

    given: tuple[tuple[str, bool | int | float | str], ...] = ()
    derived: tuple[str, ...] = ()
    together: tuple[str, ...] = ()


@dataclass(frozen=True)
class Parameters:
    """The fields of a `Scenario`, which explains them, and what follows from them directly."""

    channel: Fading
    snr_db: float = 60
    rate: float = 2
    rounds: int = 4
    scheme: Scheme = "cc"
    average_w: float = 0.2
    peak_w: float = 0.35
    coherence_time_s: float | None = None
    round_interval_s: float | None = None
    code: Code | None = None
    own_receiver: OwnReceiver | None = field(default=None, repr=False)
    rough: bool = field(default=False, repr=False)
    _: KW_ONLY
    ack_loss: float = 0.0
    frame_time_s: float | None = None
    frame_bits: int | None = None
    round_trip_s: float = 0.0
    downlink: Downlink | None = field(default=None, repr=False)
    conditions: Conditions = field(default=Conditions(), repr=False)

    def __post_init__(self) -> None:
        if not all(hasattr(self.channel, name) for name in ("cdf", "ppf", "rvs")):
            raise InputError(
                f"channel must have cdf, ppf and rvs, as a Channel has, not be {self.channel!r}."
            )
        one_of("scheme", self.scheme, SCHEMES)
        checked = {
            "snr_db": number("snr_db", self.snr_db, *SNR_RANGE_DB),
            "rate": positive("rate", self.rate, MOST_RATE),
            "rounds": whole("rounds", self.rounds, 1, MOST_ROUNDS),
            "average_w": positive("average_w", self.average_w),
            "peak_w": positive("peak_w", self.peak_w),
            "ack_loss": number("ack_loss", self.ack_loss, 0, 1),
            "round_trip_s": number("round_trip_s", self.round_trip_s, 0, _MOST_INTERVAL_S, " s"),
        }
        if self.frame_time_s is not None:
            checked["frame_time_s"] = number(
                "frame_time_s", self.frame_time_s, *FRAME_RANGE_S, " s"
            )
        if self.frame_bits is not None:
            checked["frame_bits"] = whole("frame_bits", self.frame_bits, 1, MOST_FRAME_BITS)
        if self.coherence_time_s is not None:
            checked["coherence_time_s"] = positive("coherence_time_s", self.coherence_time_s)
        if self.round_interval_s is not None:
            checked["round_interval_s"] = number(
                "round_interval_s", self.round_interval_s, 0, _MOST_INTERVAL_S, " s"
            )
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if not isinstance(self.code, Code | None):
            raise InputError(f"code must be a Code, not {self.code!r}.")
        if self.code and (self.frame_time_s or self.frame_bits):
            raise InputError("A code has its own frame, so leave out frame_time_s and frame_bits.")

    @property
    def form(self) -> Format:
        """A round's frame format. Refused without a code."""
        if self.code is None:
            raise InputError('This needs a code: set receiver = "ldpc".')
        return self.code.format(self.rate)

    @property
    def slot_s(self) -> float | None:
        """A round's transmission time; None if frames have no length."""
        if self.code is None:
            return self.frame_time_s
        return self.form.frame_symbols / self.form.symbol_rate

    @property
    def payload_bits(self) -> int | None:
        """What a delivered packet carries; None if frames have no size."""
        return self.frame_bits if self.code is None else self.form.payload_bits

    @property
    def combining(self) -> Combining:
        """The scheme: how the rounds of a packet add up."""
        return SCHEMES[self.scheme]

    @property
    def correlated(self) -> bool:
        """Whether the fading is time-correlated, so that each round has a fade of its own."""
        return bool(self.round_interval_s) and self.rounds > 1

    @property
    def moving(self) -> bool:
        """The earlier name of `correlated`."""
        return self.correlated

    @property
    def replayed(self) -> bool:
        """Whether the rounds take a recording's own samples, in their order."""
        return self.correlated and self.coherence_time_s is None

    @property
    def log_gain(self) -> float:
        """ln(c·γ̄), with γ̄ per W²."""
        return math.log(CAPACITY_FACTOR) + self.snr_db * math.log(10) / 10

    @property
    def nats(self) -> float:
        """2R·ln 2: the value of ln(1 + c·γ) at which a packet decodes."""
        return 2 * self.rate * math.log(2)


def checked_powers(scenario: Parameters, powers_w: ArrayLike, name: str = "powers_w") -> Floats:
    """`powers_w` as an array, refused unless it holds one finite power ≥ 0 for each round."""
    expected = f"{name} must hold {scenario.rounds} finite powers of 0 W or more, one a round"
    try:
        powers = np.asarray(powers_w, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{expected}, not {powers_w!r}.") from None
    if powers.shape != (scenario.rounds,) or not (np.isfinite(powers) & (powers >= 0)).all():
        raise InputError(f"{expected}, not {powers.tolist()}.")
    return powers
