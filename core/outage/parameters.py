"""The parameters of an operating point: channel, SNR, HARQ scheme and power limits."""

import math
from dataclasses import KW_ONLY, dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError
from ..channel.gamma_gamma import Fading
from ..channel.link import Downlink
from ..checks import Floats, number, one_of, positive, whole
from ..modem.code import Code, Format
from ..own import OwnReceiver
from .schemes import SCHEMES, Combining, Scheme

CAPACITY_FACTOR = 1 / (2 * math.pi * math.e)
"""c in the mutual information ½·log2(1 + c·γ) of an intensity-modulated link."""

MOST_ROUNDS = 32
MOST_RATE = 30.0
_MOST_INTERVAL_S = 1e6
FRAME_RANGE_S = (1e-12, 1e6)
MOST_FRAME_BITS = 10**12
SNR_RANGE_DB = (-50.0, 300.0)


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
