"""The bench as the loop sees it. Settling, read-backs, retries and timing are all here."""

import math
import time
from collections.abc import Callable

from ...calibration import Calibration
from ...drivers.rig import Rig
from ...errors import InstrumentError
from ..planning.staging import HEADROOM_DB, Stage, reading_per_watt
from ..records import Round
from ..settings.bench import Bench

# Light this far below what was sent is a broken path, not an error of calibration.
_LOST = 0.01
_SURPRISE = 1.26  # 1 dB either way from the last reference


class _Spoilt(InstrumentError):
    """The packet's readings cannot be trusted, so the whole packet is sent again."""


class OpticalLink:
    """One point's plan on an open rig whose laser is on."""

    def __init__(self, rig: Rig, bench: Bench, calibration: Calibration, stage: Stage) -> None:
        self._rig, self._curve, self._headroom_db = rig, calibration.attenuator, stage.headroom_db
        tables, self.powers_w = bench.tables, stage.plan.powers_w
        self._scale, self._fading = tables.power_scale, tables.fading
        self._laser_settle_s = max(calibration.laser.settle_s, tables.laser.settle_s)
        self._least_move_s = tables.attenuator.settle_s if tables.attenuator else 0.0
        self.per_watt = reading_per_watt(bench, calibration, stage.headroom_db)
        self.dark = calibration.detector.dark
        # Fainter light than this could be hidden by noise, or by a change in the dark level.
        self._visible = 3 * max(calibration.detector.min_signal, abs(self.dark))
        self._power_w: float | None = None
        self._fade: float | None = None
        self._command_db: float | None = None
        self._settled_at = self._first_s = self._last_s = self._started_s = self._played = 0.0
        self._readings = self._clipped = self._faults = 0
        self._reference_share = 1.0
        self.surprised = False  # whether the last packet's light suggests that the path has changed

    def set(self, power_w: float, fade: float | None) -> None:
        # A trip latches, so this also proves that the laser was on for the reading before it.
        if self._readings or power_w != self._power_w:
            self._set_power(power_w)
        if fade != self._fade and fade is not None:
            self._play(fade)
        if not self._readings:
            self._faults = self._rig.laser.retry.faults
            self._settling(self._fading.idle_s if self._fading else 0.0)

    def observe(self) -> float:
        if (left_s := self._settled_at - time.perf_counter()) > 0:
            self._rig.laser.wait(left_s)
        reading = self._rig.read()
        self._last_s = time.perf_counter()
        if not self._readings:
            self._first_s, self._started_s = self._last_s, time.time()
        self._readings += 1
        return reading

    def proven(
        self, send: Callable[[], tuple[Round, ...]]
    ) -> tuple[int, float, float, tuple[Round, ...]]:
        """Send a packet, and again if need be, until its readings are shown to be of its light.

        Returns the last four fields of its `Packet`.
        """

        def attempt() -> tuple[Round, ...]:
            self._readings = 0
            rounds = send()
            self._set_power(self.powers_w[0])  # the proof of the last reading
            if self._fading and self._rig.laser.retry.faults != self._faults:
                raise _Spoilt("path", "a retry outlasted the fade, so the packet was sent again")
            self._confirm_path(rounds)
            return rounds

        rounds = self._rig.laser.retry(self, attempt, only=_Spoilt)
        return self._clipped, self._started_s, self._last_s - self._first_s, rounds

    def reference_db(self) -> float | None:
        """The path's gain at z = 1 against the calibration's; None if it fades by itself."""
        if self._curve is None:
            return None
        power_w = max(self.powers_w)

        def measure() -> float:
            self._play(10 ** (max(self._headroom_db - HEADROOM_DB, 0) / 10))
            self._set_power(power_w)
            reading = self.observe()
            self._set_power(self.powers_w[0])
            self._reference_share = self._share(reading, power_w * self._played * self.per_watt)
            return 10 * math.log10(self._reference_share)

        return self._rig.laser.retry(self, measure, only=_Spoilt)

    def recover(self) -> None:
        """Start over after a spoilt packet, trusting no earlier setting of the attenuator."""
        self._fade = self._command_db = None
        if (attenuator := self._rig.attenuator) is not None:
            self._rig.laser.retry(None, attenuator.recover)

    def _settling(self, seconds: float) -> None:
        # One deadline for all, so that the laser and the attenuator settle side by side.
        if seconds:
            self._settled_at = max(self._settled_at, time.perf_counter() + seconds)

    def _set_power(self, power_w: float) -> None:
        self._power_w = None
        if self._rig.laser.set_power(power_w * self._scale):
            self._settling(self._laser_settle_s)
        self._power_w = power_w

    def _play(self, fade: float) -> None:
        curve, before_db = self._curve, self._command_db
        assert curve is not None
        wanted_db = self._headroom_db - 10 * math.log10(max(fade, 1e-300))
        extra_db = min(max(wanted_db, 0.0), curve.range_db)
        self._clipped = (extra_db > wanted_db) - (extra_db < wanted_db)
        self._played = 10 ** ((self._headroom_db - extra_db) / 10)
        if (command_db := curve.command_db(extra_db)) != before_db:
            self._fade = self._command_db = None
            self._rig.set_attenuation(command_db)
            step_db = curve.range_db if before_db is None else command_db - before_db
            self._settling(max(curve.settle_s(step_db), self._least_move_s))
        self._fade, self._command_db = fade, command_db

    def _confirm_path(self, rounds: tuple[Round, ...]) -> None:
        """A closed shutter or a pulled fibre must not pass for a fade. Never changes a verdict."""
        if (attenuator := self._rig.attenuator) is None:
            return
        try:
            if not rounds[0].ack:
                attenuator.confirm()
        except InstrumentError as error:
            raise _Spoilt(error.instrument, error.problem) from error
        # The strongest round alone: a laser near its threshold may be far off without a fault.
        power_w, reading, _ = max(rounds)
        expected = power_w * self._played * self.per_watt
        self.surprised = expected > self._visible and not (
            1 / _SURPRISE < self._share(reading, expected) / self._reference_share < _SURPRISE
        )

    def _share(self, reading: float, expected: float) -> float:
        if (share := (reading - self.dark) / expected) < _LOST:
            raise _Spoilt(
                self._rig.detector.connection.name,
                "the laser is on, but under 1% of its light arrives: is the path blocked or open?",
            )
        return share
