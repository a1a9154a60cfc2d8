"""The bench as the loop sees it. Settling, read-backs, retries and timing are all here.

On one fade, a packet of n transmitted rounds takes at most 2n + 2 exchanges: one sets the
attenuator, each round has a reading and a setting of the next power, and after a NACK one confirms
the attenuator. A trip latches the laser off, so the exchange after a reading proves that there was
light during it. After the last round that exchange restores the first round's power, which settles
while the attenuator moves.
"""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple, Self

from ...calibration import Calibration
from ...core.modem import Reception
from ...core.own import Observation
from ...drivers.rig import Rig
from ...drivers.safety.monitor import InvalidReading
from ...errors import FsoharqError
from ..parts.faders import HeldFade
from ..planning.detection import deciding_signal_w
from ..planning.staging import DARK_MATTERS, Stage, reading_per_watt, round_per_watt
from ..records import Packet, Round
from ..settings.bench import Bench
from .loop import Loop, PacketOutcome

Observe = Callable[[int, int], Observation]
"""Sends and observes a round, given its packet's number and how many rounds went before it."""


class Draw(NamedTuple):
    """A packet's fade in each round, None where the path fades by itself, and its weight.

    `following` holds the next packet's fades, if they do not depend on this one's ACKs.
    """

    number: int
    fades: Sequence[float | None]
    weight: float = 1.0
    stratum: int = 0
    following: Sequence[float] | None = None


def steady_light(rig: Rig) -> Observe:
    """With no modem, a round is one reading."""
    return lambda packet, sent_before: Observation(rig.read())


def shown_snr(reading: float, dark: float, gain: float) -> float:
    """The γ that a reading shows. `gain` is γ for one unit over the dark level."""
    # Noise can take a reading below dark; squaring that would make information of it.
    return gain * max(reading - dark, 0.0) ** 2


class OpticalLink:
    """One point's plan on an open rig whose laser is on. Use it in a `with` block.

    Between packets the laser rests at `rest_w`, or else at the first round's power.
    """

    reference_s = 30.0  # between reference readings

    def __init__(
        self,
        rig: Rig,
        bench: Bench,
        calibration: Calibration,
        stage: Stage,
        observe: Observe,
        rest_w: float | None = None,
    ) -> None:
        self.powers_w, detector = stage.plan.powers_w, calibration.detector
        self._rig, self._monitor, self._observe = rig, rig.monitor, observe
        self._first_sent = next(j for j, power_w in enumerate(self.powers_w) if power_w)
        self._rest_w = rest_w or self.powers_w[self._first_sent]
        self._scale, self._controlled = bench.tables.power_scale, bench.fader.controlled
        self._laser_settle_s = max(calibration.laser.settle_s, bench.source.settle_s)
        self._steady_per_watt = reading_per_watt(bench, calibration, stage.headroom_db)
        self.per_watt = round_per_watt(bench, calibration, stage)
        self.dark = detector.dark
        self._snr_gain = 10 ** (stage.plan.scenario.snr_db / 10) / self.per_watt**2
        # The most that noise, or a change in the dark level, could add to a signal.
        tolerated = DARK_MATTERS * deciding_signal_w(stage.plan) * self.per_watt
        self._error = 0.3 * max(detector.min_signal, abs(self.dark), tolerated)
        self._error += bench.fader.error_w(calibration) * calibration.gain
        self._fails_open = rig.fails_open
        self._fader = bench.fader.holder(
            rig, calibration, stage.plan, stage.headroom_db, stage.range_db
        )
        self._power_w: float | None = None
        self._holding = HeldFade(0.0, 1.0, 0)
        self._held: list[HeldFade] = []  # one for each reading of the packet so far
        self._settled_at = self._first_s = self._last_s = self._started_s = 0.0
        self._number, self._reference_error = 0, 0.0
        self._noise, self._uncertainty_db = detector.noise, calibration.uncertainty_db

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        if failure:  # The light must not wait for a stalled attenuator.
            with suppress(FsoharqError):  # The guard tries again as it closes, and raises.
                self._rig.laser.off()
        self._fader.close(recover=not failure)

    def set(self, power_w: float, fade: float | None) -> None:
        self._holding = self._fader.hold(power_w, fade, first=not self._held)
        # A trip latches, so this also confirms that the laser was on for the reading before it.
        if self._held or self._holding.power_w != self._power_w:
            self._set_power(self._holding.power_w)

    def observe(self) -> Observation:
        self._settle()
        reading, samples, interval_s, _ = self._observe(self._number, len(self._held))
        self._last_s = time.perf_counter()
        if not self._held:
            self._first_s, self._started_s = self._last_s, time.time()
        self._held.append(self._holding)
        snr = shown_snr(reading, self.dark, self._snr_gain)
        return Observation(reading, samples, interval_s, snr)

    def send_with_retry(self, loop: Loop, point: int, draw: Draw) -> tuple[Packet, list[Reception]]:
        """Send a packet, and again if need be, until its readings are shown to be of its light."""

        def transmit(j: int, powers_w: Mapping[int, float]) -> dict[int, Observation]:
            self.set(powers_w[0], draw.fades[j])
            return {0: self.observe()}

        def attempt() -> PacketOutcome:
            self._number, self._held = draw.number, []
            (outcome,) = loop.send(transmit, first=draw.number)
            self._validate(outcome.rounds, draw.following)
            return outcome

        rounds, receptions = self._rig.laser.retry(self, attempt, only=InvalidReading)
        if self._held:
            ends = [held.clipped for held in self._held]
            clipped, start_s = min(ends) or max(ends), self._started_s
            duration_s = self._last_s - self._first_s
        else:  # The policy sent nothing.
            clipped, start_s, duration_s = 0, time.time(), 0.0
        packet = Packet(
            point,
            draw.number,
            draw.fades[0],
            draw.weight,
            draw.stratum,
            clipped,
            start_s,
            duration_s,
            rounds,
        )
        return packet, receptions

    @property
    def reference_due(self) -> bool:
        return self._controlled and self._monitor.reference_due

    def reference_db(self) -> float | None:
        """The path's gain at z = 1 against the calibration's; None if it fades by itself."""
        if not self._controlled:
            return None

        def measure() -> float:
            self._held = []
            self.set(max(self.powers_w), self._fader.reference_fade)
            self._settle()
            signal = self._rig.read() - self.dark
            self._set_power(self._rest_w)
            expected = self._holding.power_w * self._holding.fade * self._steady_per_watt
            self._reference_error = 4 * self._noise / expected
            return 10 * math.log10(self._monitor.note_reference(signal, expected))

        return self._rig.laser.retry(self, measure, only=InvalidReading)

    def require_within_limits(self) -> None:
        """Switch off and raise if the last reference shows that the plan would pass a limit."""
        self._monitor.check_reference(self._reference_error, self._uncertainty_db)

    def recover(self) -> None:
        """Start over after an invalid packet, trusting no earlier setting."""
        self._fader.recover()

    def _settle(self) -> None:
        # One deadline for both, so that the laser and the fader settle side by side.
        settled_at = max(self._settled_at, self._fader.settled_at())
        if (left_s := settled_at - time.perf_counter()) > 0:
            self._rig.wait(left_s)

    def _set_power(self, power_w: float) -> None:
        self._power_w = None
        if self._rig.laser.set_power(power_w * self._scale) and self._laser_settle_s:
            self._settled_at = time.perf_counter() + self._laser_settle_s
        self._power_w = power_w

    def _validate(self, rounds: tuple[Round, ...], following: Sequence[float] | None) -> None:
        """A trip, a closed shutter or a pulled fibre must not pass for a fade."""
        confirm = self._fails_open or len(self._held) > 1 or not rounds[-1].ack
        next_fade = following[self._first_sent] if following else None
        self._set_power(self._fader.end_packet(self._rest_w, next_fade, confirm=confirm))
        self._fader.require_valid()
        if not (self._held and self._controlled):
            return
        # The strongest round alone: a laser near its threshold may be far off without a fault.
        readings = (each.reading for each in rounds if each.power_w)
        held, reading = max(zip(self._held, readings, strict=True))
        expected = held.power_w * held.fade * self.per_watt
        self._monitor.compare(reading - self.dark, expected, expected, self._error)
