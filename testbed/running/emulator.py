"""The lit part of a playback: it keeps the fades playing, and records the light that arrives."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from ...calibration import Calibration
from ...core.checks import Floats
from ...drivers.rig import Rig
from ...drivers.roles import LaserStatus, LongRecorder
from ...errors import InstrumentError
from ..operations.relay import nobody
from ..operations.trace_file import MOST_ROWS, TraceFile
from ..planning.playback import Playback, keep_playing
from ..records import Event
from ..results.arrival import Arrival

_CHECK_S = 0.25  # between looks at the laser and the generator, where no record sets the pace
_RECORD_SAMPLES, _FEWEST_SAMPLES, _LONGEST_RECORD_S = 10_000, 100, 10.0
_OVERSAMPLING = 20  # The scope's noise dithers its steps, so a mean resolves deep fades.
_RANGE_MARGIN = 1.1
_LOST = 0.01  # of the light expected
_GAIN_MATTERS_DB = 0.2


@dataclass(frozen=True, eq=False)
class PlayBriefing:
    """What the operator is told before there is light."""

    playback: Playback
    launch_w: float
    simulated: bool


@dataclass(frozen=True, eq=False)
class PlayProgress:
    """Sent after each look at the bench. The fades are the last record's, or empty."""

    seconds: float
    rms_error_db: float = math.nan
    interval_s: float = math.nan
    wanted: Floats = field(default_factory=lambda: np.empty(0), repr=False)
    arrived: Floats = field(default_factory=lambda: np.empty(0), repr=False)


News = PlayBriefing | PlayProgress | Event | LaserStatus


class _Over(Exception):
    """The duration has passed."""


class Emulator:
    def __init__(
        self, calibration: Calibration, fades: Playback, power_w: float, duration_s: float
    ) -> None:
        self._calibration, self._fades = calibration, fades
        self._power_w, self._duration_s = power_w, duration_s
        self._unit_signal = power_w * calibration.gain * 10 ** (-fades.headroom_db / 10)  # z = 1
        self._full_scale_v = _RANGE_MARGIN * self._unit_signal * float(fades.played.max())
        self._began_s = self._ended_s = math.nan
        self.tell: Callable[[News], None] = nobody
        self.arrival = Arrival(fades)
        self.file: TraceFile | None = None
        self.warnings: list[str] = []

    @property
    def seconds(self) -> float:
        return 0.0 if math.isnan(self._began_s) else self._ended_s - self._began_s

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            self.tell(Event(time.time(), "warning", text))

    def fault(self, error: InstrumentError) -> None:
        self.warn(f"A fault was retried, and may have broken the playback briefly: {error}")

    def play(self, rig: Rig) -> None:
        """Light the laser, and keep the fades playing until the duration is over."""
        seen = self._light(rig)
        keep_playing(rig)
        self._began_s = time.monotonic()
        record_s = self._record_s(rig) if seen else 0.0

        def pulse() -> None:
            self._ended_s = time.monotonic()
            rig.laser.wait(0)
            if self.seconds >= self._duration_s:
                raise _Over

        with suppress(_Over):
            while True:
                pulse()
                if record_s:
                    ends_s = self.seconds + record_s
                    self.tell(self._record(rig, record_s, pulse))
                    rig.laser.wait(max(ends_s - self.seconds, 0))  # or records could overlap
                else:
                    rig.read()  # for the guard, which cuts off too much light
                    self._prove(rig)
                    self.tell(PlayProgress(self.seconds))
                    rig.laser.wait(min(_CHECK_S, self._duration_s - self.seconds))

    def _light(self, rig: Rig) -> bool:
        """Come on at the median fade, to check the path's gain. True if the light is seen."""
        calibration, fades, detector = self._calibration, self._fades, self._calibration.detector
        assert calibration.attenuator is not None
        middle = int(np.argpartition(fades.played, fades.played.size // 2)[fades.played.size // 2])
        rig.set_attenuator(float(fades.volts[middle]))
        rig.laser.on(calibration.laser, self._power_w)
        rig.laser.set_power(self._power_w)
        rig.laser.wait(calibration.laser.settle_s + calibration.attenuator.settle_s(fades.span_db))
        expected = self._unit_signal * float(fades.played[middle])
        gain, doubt = (rig.read() - detector.dark) / expected, 4 * detector.noise / expected
        rig.laser.heed_gain((gain - doubt) * 10 ** (-calibration.uncertainty_db / 10))
        if gain < max(_LOST, doubt):
            self.warn("The detector sees none of the light, so the playback is not checked.")
            return False
        if abs(gain - 1) - doubt > 10 ** (_GAIN_MATTERS_DB / 10) - 1:
            self.warn(
                f"The light is {10 * math.log10(gain):+.2f} dB from the calibration. If the path "
                "was not changed on purpose, calibrate again."
            )
        self._full_scale_v *= gain
        return True

    def _record_s(self, rig: Rig) -> float:
        """The length of a record, or 0 if there is to be none."""
        if not isinstance(rig.detector, LongRecorder):
            return 0.0
        step_s = self._fades.interval_s
        samples = min(_RECORD_SAMPLES, rig.detector.record_limits().most_samples // _OVERSAMPLING)
        record_s = min(samples * step_s, _LONGEST_RECORD_S, self._duration_s / 6)
        if record_s >= _FEWEST_SAMPLES * step_s:
            return record_s
        self.warn("The fades are too slow for a record in this time, so they are not checked.")
        return 0.0

    def _prove(self, rig: Rig) -> None:
        rig.laser.confirm()
        rig.laser.confirm_cooling()
        keep_playing(rig)

    def _record(self, rig: Rig, record_s: float, pulse: Callable[[], None]) -> PlayProgress:
        detector, step_s = self._calibration.detector, self._fades.interval_s
        started_s, faults = self.seconds, rig.laser.retry.faults
        top_v = self._full_scale_v + max(detector.dark, 0.0)
        record = rig.capture_on(top_v, record_s, step_s / _OVERSAMPLING, pulse)
        self._prove(rig)
        if record.clipped.any():
            self._full_scale_v = 2 * record.full_scale_v
            self.warn("A record went off the oscilloscope's range, and was left out.")
        if record.clipped.any() or rig.laser.retry.faults != faults:
            return PlayProgress(self.seconds, self.arrival.rms_error_db)
        z = (record.volts.astype(float) - detector.dark) / self._unit_signal
        wanted, arrived = self.arrival.add(z, record.interval_s)
        if self.file and self.file.samples + arrived.size <= MOST_ROWS:
            times_s = started_s + np.arange(arrived.size) * step_s
            powers_w = arrived * (self._unit_signal / (detector.volts_per_watt or 1.0))
            self.file.extend(times_s.tolist(), powers_w.tolist())
        elif self.file:
            self.warn(f"{self.file.path} is full, and keeps the first {self.file.samples:,} rows.")
        return PlayProgress(self.seconds, self.arrival.rms_error_db, step_s, wanted, arrived)
