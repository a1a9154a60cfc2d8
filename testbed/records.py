"""What a run reports as it goes. The run file, the terminal and the window all consume these."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..calibration import Calibration, Step
from ..core import Plan
from ..core.estimation.estimates import Tally
from ..core.modem import Impairments
from ..drivers.roles import LaserStatus


class Round(NamedTuple):
    """One round of a packet.

    Attributes
    ----------
    power_w
        As set, in the experiment's watts.
    reading
        In the detector's unit, dark level included; NaN in a zero-power round.
    ack
        Whether the packet has been decoded. If another round follows an ACK, that ACK was lost.
    """

    power_w: float
    reading: float
    ack: bool


class Packet(NamedTuple):
    """One packet, as it was sent. A tuple and not a dataclass, as thousands are made each second.

    Attributes
    ----------
    point, number
        Its point, and its place in that point, both from 0.
    fade
        z as drawn, for the first round; None where the path fades by itself.
    weight, stratum
        As the sampling drew it. The weight is the importance-sampling weight.
    clipped
        1 if a fade lay above the attenuator's range, -1 if below it, and otherwise 0.
    time_s
        The Unix time of the first reading.
    duration_s
        The seconds from the first reading to the last.
    rounds
        Up to the first ACK that got back.
    clip_mask
        In real timing, bit j is set if the oscilloscope clipped round j + 1.
    """

    point: int
    number: int
    fade: float | None
    weight: float
    stratum: int
    clipped: int
    time_s: float
    duration_s: float
    rounds: tuple[Round, ...]
    clip_mask: int = 0


class DecoderMetrics(NamedTuple):
    """One round of a coded packet. A metric that needs frame synchronisation is None without it."""

    round: int  # from 1
    version: int | None  # of redundancy
    snr_db: float | None  # the receiver's estimate of this round's γ
    clock_ppm: float | None
    bit_errors: int | None  # before decoding, among `bits`
    bits: int
    iterations: int
    crc: bool
    undetected: bool  # The CRC held, but the payload is not the one sent.
    own_noise: float  # one symbol's deviation in the capture, in the detector's unit
    added_noise: float


Evidence = DecoderMetrics  # its earlier name


@dataclass(frozen=True, eq=False)
class Decoded:
    """Follows a coded `Packet`, with an entry for each transmitted round.

    `captures` are the samples that the receiver was given, with their interval in seconds.
    `symbols` are the last round's, equalised, on a scale where the levels run from 0 to 2.
    `impairments` are what each capture showed before noise was added; None where it had no frame.
    """

    point: int
    number: int
    metrics: tuple[DecoderMetrics, ...]
    captures: tuple[tuple[NDArray[np.float32], float], ...] = field(repr=False)
    symbols: NDArray[np.float64] | None = field(repr=False)
    impairments: tuple[Impairments | None, ...] = field(default=(), repr=False)

    @property
    def evidence(self) -> tuple[DecoderMetrics, ...]:
        """The earlier name of `metrics`."""
        return self.metrics


EventKind = Literal["fault", "reference", "warning", "notice", "note", "name"]


@dataclass(frozen=True)
class Event:
    """Anything but a packet that belongs in the run's log.

    Attributes
    ----------
    time_s
        Unix time, in seconds.
    kind, text
        What happened.
    point
        The point's number, from 0; None if it concerns the whole run.
    drift_db
        Of a reference reading: the path's gain against the calibration's, in dB of light.
    """

    time_s: float
    kind: EventKind
    text: str
    point: int | None = None
    drift_db: float | None = None


@dataclass
class Counts:
    """All that a point's results need of its packets, in bounded memory."""

    tally: Tally
    clipped_high: int = 0
    clipped_low: int = 0
    overran: int = 0  # packets whose rounds outlasted the path's coherence time

    def add(
        self,
        stratum: int,
        weight: float,
        sent: int,
        acked: bool,
        clipped: int,
        overran: bool,
        spent_w: float | None = None,
        clip_mask: int = 0,
        needless: int = 0,
    ) -> None:
        self.tally.add(stratum, weight, sent, acked, spent_w, clip_mask, needless)
        self.clipped_high += clipped > 0
        self.clipped_low += clipped < 0
        self.overran += overran

    def add_packet(self, packet: Packet, plan: Plan, coherence_s: float | None) -> None:
        rounds = packet.rounds
        self.add(
            packet.stratum,
            packet.weight,
            len(rounds),
            rounds[-1].ack,
            packet.clipped,
            coherence_s is not None and packet.duration_s > coherence_s,
            plan.policy.spent_w(each.power_w for each in rounds),
            packet.clip_mask,
            sum(each.ack for each in rounds[:-1]),
        )

    def copy(self) -> "Counts":
        return Counts(self.tally.copy(), self.clipped_high, self.clipped_low, self.overran)


@dataclass(frozen=True)
class Planning:
    """Progress of the theory that is computed before the laser is enabled, in points."""

    done: int
    total: int


@dataclass(frozen=True)
class Briefing:
    """What the operator is told before the laser is enabled."""

    points: int
    packets: int
    seconds: float
    launch_w: float  # the highest that the laser will give
    power_scale: float
    simulated: bool
    most_packets: int | None = None  # where a precision makes `packets` an estimate
    capped_points: int = 0  # that should reach the cap on packets before the precision


@dataclass(frozen=True)
class Started:
    """The run file is open. `counts` holds what each point had already, on a resume."""

    path: Path
    plans: tuple[Plan, ...]
    counts: tuple[Counts, ...] = field(repr=False)
    calibration: Calibration = field(repr=False)
    simulated: bool


@dataclass(frozen=True)
class Progress:
    """Sent a few times a second, and when a point ends. `done` and `total` count all packets."""

    point: int
    counts: Counts = field(repr=False)
    done: int
    total: int
    seconds_left: float
    paused: bool = False


RunRecord = Planning | Step | Briefing | Started | Packet | Decoded | Progress | Event | LaserStatus
