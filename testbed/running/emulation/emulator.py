"""Steady light, and fades on the attenuator's own clock, checked as they play."""

import math
import re
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from ....core.checks import Floats
from ....drivers.registry import find_driver
from ....drivers.rig import Rig
from ....drivers.roles import LaserStatus, LongRecorder
from ....drivers.safety.monitor import LOST, InvalidReading
from ...operations.trace_file import MOST_ROWS, TraceFile
from ...planning.playback import Playback
from ...records import Event
from ...results.arrival import Arrival
from ...results.campaign import MEAN_TOLERANCE_DB, CampaignPoint
from ...settings import units
from ...settings.bench import Bench
from ..moving_fades import MovingFades
from ..session import BenchJob

_CHECK_S = 0.25  # between checks of the laser and the generator, where no record sets the pace
_READ_S = 0.005  # between the readings of a detector that takes no records
_RECORD_SAMPLES, _FEWEST_SAMPLES = 10_000, 100
# A scope may acquire for four times as long as a record, and two must fit in the monitor's 2 s.
_USUAL_RECORD_S, _LONGEST_RECORD_S = 0.19, 0.48
_WATCH_SAMPLES = 2000  # in a record that only the monitor needs
_OVERSAMPLING = 20  # The scope's noise dithers its steps, so a mean resolves deep fades.
_RANGE_MARGIN = 1.1
_RMS_MATTERS_DB = 0.5
_PRECISE = 0.02  # of a signal: with more noise than this, a reading gives no figure for the gain


@dataclass(frozen=True, eq=False)
class PlayBriefing:
    """What the operator is told before there is light."""

    playback: Playback
    launch_w: float
    simulated: bool
    received_w: float  # the mean, by the calibration


@dataclass(frozen=True)
class CampaignBriefing:
    """The same for a campaign. `launch_w` is the highest of its points'."""

    points: int
    seconds: float
    launch_w: float
    simulated: bool

    def __str__(self) -> str:
        points = "1 point" if self.points == 1 else f"{self.points:,} points"
        return f"A campaign of {points} should take about {units.duration(self.seconds)}."


@dataclass(frozen=True)
class CampaignStarted:
    """The run file is open."""

    path: Path


@dataclass(frozen=True)
class PointPlayed:
    """A campaign's point has been stored. `done` and `total` count those since it was started."""

    point: CampaignPoint
    done: int
    total: int


@dataclass(frozen=True, eq=False)
class PlayProgress:
    """Sent after each check of the bench. The fades are the last record's, or empty."""

    seconds: float
    rms_error_db: float = math.nan
    interval_s: float = math.nan
    wanted: Floats = field(default_factory=lambda: np.empty(0), repr=False)
    arrived: Floats = field(default_factory=lambda: np.empty(0), repr=False)


PlayUpdate = (
    PlayBriefing
    | CampaignBriefing
    | CampaignStarted
    | PointPlayed
    | PlayProgress
    | Event
    | LaserStatus
)


class _Over(Exception):
    """It is time to end."""


class Emulator:
    """`started_s` is the Unix time at which the fades began, and `gain_db` is the light over the
    calibration's, if the detector could tell."""

    def __init__(self, job: BenchJob, fades: Playback, power_w: float, duration_s: float) -> None:
        calibration = job.calibration
        self._session, self._calibration, self._fades = job.session, calibration, fades
        self._power_w, self._duration_s = power_w, duration_s
        self._unit_signal = power_w * calibration.gain * 10 ** (-fades.headroom_db / 10)  # z = 1
        self._full_scale_v = _RANGE_MARGIN * self._unit_signal * float(fades.played.max())
        self._median = int(
            np.argpartition(fades.played, fades.played.size // 2)[fades.played.size // 2]
        )
        self._began_s = self._ended_s = self.started_s = math.nan
        self._seen = False
        self.pauses = 0
        self.gain_db: float | None = None
        self.arrival = Arrival(fades)
        self.file: TraceFile | None = None

    @property
    def seconds(self) -> float:
        return 0.0 if math.isnan(self._began_s) else self._ended_s - self._began_s

    def _warn(self, text: str) -> None:
        """A warning that differs only in its figures comes once."""
        self._session.warn(text, key=re.sub(r"[-+]?[\d.]+", "", text))

    def play(self, rig: Rig, begin: Callable[[], Callable[[], bool]] | None = None) -> None:
        """After `switch_on`, keep the fades playing until the duration is over.

        Or else `begin` is called as they start, and gives a function that says when to end.
        """
        seen = self._seen
        take_reference = partial(self._interrupt_for_reference, rig)
        moving = MovingFades(rig, self._calibration, self._fades, take_reference, self._unit_signal)
        moving.keep_playing()
        self._began_s, self.started_s = time.monotonic(), time.time()
        over = begin() if begin else lambda: self.seconds >= self._duration_s
        record_s = self._record_s(rig) if seen else 0.0

        def heartbeat() -> None:
            self._ended_s = time.monotonic()
            rig.source.wait(0)
            if over():
                raise _Over

        with suppress(_Over):
            while True:
                heartbeat()
                with suppress(InvalidReading):  # A reference has shown that the light is back.
                    if record_s:
                        ends_s = self.seconds + record_s
                        self._session.listen(self._record(rig, moving, record_s, heartbeat))
                        heartbeat()
                        rig.source.wait(max(ends_s - self.seconds, 0))  # or records could overlap
                    else:
                        self._read(rig, moving if seen else None, heartbeat)
                        self._confirm(rig, moving)
                        self._session.listen(PlayProgress(self.seconds))

    def hold_brightest(self, rig: Rig, over: Callable[[], bool]) -> None:
        """After `switch_on`, give the steady light of the highest peak until it is `over`."""
        brightest = int(self._fades.played.argmax())
        rig.set_attenuator(float(self._fades.volts[brightest]))
        while not over():
            if self._seen:
                self._take_reference(rig, brightest)
            elif rig.sensor is not None:
                rig.read()
            rig.source.confirm()
            rig.source.wait(_READ_S)

    def switch_on(self, rig: Rig) -> None:
        """After the upload, come on at the median fade, to check the path's gain."""
        calibration = self._calibration
        if mark_periods := getattr(rig.attenuator, "mark_periods", None):
            rig.source.retry(rig.attenuator, mark_periods)
        else:
            self._warn("This generator's driver cannot mark each period on a sync output.")
        rig.set_attenuator(float(self._fades.volts[self._median]))
        rig.source.on(calibration.laser, self._power_w)
        rig.source.set_power(self._power_w)
        rig.source.wait(calibration.laser.settle_s)
        if rig.sensor is None:
            return
        signal, expected, error = self._still_reading(rig, self._median)
        if signal < max(LOST * expected, error):
            self._warn(
                "The detector sees none of the light, so the playback is not checked, and neither "
                "a lost beam nor a brighter one will end it."
            )
            return
        gain = rig.monitor.note_reference(signal, expected)
        rig.monitor.check_reference(error / expected, calibration.uncertainty_db)
        if abs(gain - 1) - error / expected > 10 ** (MEAN_TOLERANCE_DB / 10) - 1:
            self._warn(
                f"The light is {10 * math.log10(gain):+.2f} dB from the calibration. So is the "
                "received power. If the path was not changed on purpose, calibrate again."
            )
        self._full_scale_v *= gain
        self._seen = True
        self.gain_db = 10 * math.log10(gain) if error < _PRECISE * signal else None

    def _still_reading(self, rig: Rig, sample: int) -> tuple[float, float, float]:
        """With one of the fades held: the signal, what it should be, and what noise could add."""
        curve, detector = self._calibration.attenuator, self._calibration.detector
        assert curve is not None
        rig.set_attenuator(float(self._fades.volts[sample]))
        rig.source.wait(curve.settle_s(self._fades.range_db))
        expected = self._unit_signal * float(self._fades.played[sample])
        return rig.read() - detector.dark, expected, 4 * detector.noise

    def _take_reference(self, rig: Rig, sample: int) -> None:
        def measure() -> None:
            signal, expected, error = self._still_reading(rig, sample)
            rig.source.confirm()  # A trip is the better explanation of missing light.
            rig.monitor.note_reference(signal, expected)
            rig.monitor.check_reference(error / expected, self._calibration.uncertainty_db)

        rig.source.retry(None, measure, only=InvalidReading)

    def _interrupt_for_reference(self, rig: Rig) -> None:
        self.pauses += 1
        self._take_reference(rig, self._median)
        self._warn("The light seemed lost or too bright, so the fades were paused and restarted.")

    def _record_s(self, rig: Rig) -> float:
        """The length of a record to compare with the fades, or 0 if there is to be none."""
        if not isinstance(rig.detector, LongRecorder):
            return 0.0
        step_s = self._fades.interval_s
        samples = min(_RECORD_SAMPLES, rig.detector.record_limits().most_samples // _OVERSAMPLING)
        wanted_s = max(min(samples * step_s, _USUAL_RECORD_S), _FEWEST_SAMPLES * step_s)
        record_s = min(wanted_s, _LONGEST_RECORD_S, self._duration_s / 6)
        if record_s >= _FEWEST_SAMPLES * step_s:
            return record_s
        self._warn(
            "The fades are too slow for a record in this time, so only their level is checked."
        )
        return 0.0

    def _read(self, rig: Rig, moving: MovingFades | None, heartbeat: Callable[[], None]) -> None:
        """Keep the monitor supplied until the next check. Unseen light has no `moving` fades."""
        end_s = time.monotonic() + _CHECK_S
        if moving and isinstance(rig.detector, LongRecorder):
            interval_s = _USUAL_RECORD_S / _WATCH_SAMPLES
            moving.record(self._top_v, _USUAL_RECORD_S, interval_s, heartbeat)
        while time.monotonic() < end_s:
            if moving is None and rig.sensor is not None:
                rig.read()
            elif moving and not isinstance(rig.detector, LongRecorder):
                moving.read()
            rig.source.wait(_READ_S)
            heartbeat()

    @property
    def _top_v(self) -> float:
        return self._full_scale_v + max(self._calibration.detector.dark, 0.0)

    def _confirm(self, rig: Rig, moving: MovingFades) -> None:
        rig.source.confirm()
        rig.monitor.check_cooling()
        moving.keep_playing()

    def _record(
        self, rig: Rig, moving: MovingFades, record_s: float, heartbeat: Callable[[], None]
    ) -> PlayProgress:
        detector, step_s = self._calibration.detector, self._fades.interval_s
        started_s, faults = self.seconds, rig.source.retry.faults
        record = moving.record(self._top_v, record_s, step_s / _OVERSAMPLING, heartbeat)
        rig.source.confirm()
        if record.clipped.any():
            self._full_scale_v = 2 * record.full_scale_v
            self._warn("A record went off the oscilloscope's range, and was left out.")
        if record.clipped.any() or rig.source.retry.faults != faults:
            return PlayProgress(self.seconds, self.arrival.rms_error_db)
        z = (record.volts.astype(float) - detector.dark) / self._unit_signal
        wanted, arrived = self.arrival.add(z, record.interval_s)
        if self.arrival.rms_error_db > _RMS_MATTERS_DB:
            self._warn(
                f"The recorded light is {self.arrival.rms_error_db:.2g} dB rms off the fades. It "
                "may be too faint for the oscilloscope, or the fades too fast for the attenuator."
            )
        if self.file and self.file.samples + arrived.size <= MOST_ROWS:
            times_s = started_s + np.arange(arrived.size) * step_s
            powers_w = arrived * (self._unit_signal / (detector.volts_per_watt or 1.0))
            self.file.extend(times_s.tolist(), powers_w.tolist())
        elif self.file:
            self._warn(f"{self.file.path} is full, and keeps the first {self.file.samples:,} rows.")
        return PlayProgress(self.seconds, self.arrival.rms_error_db, step_s, wanted, arrived)


def cautions(bench: Bench) -> list[str]:
    connection = bench.connections.get("detector")
    if connection is None or issubclass(find_driver(connection), LongRecorder):
        return []
    return [
        "A power meter may not keep up with the fades, so light over a limit may show only at "
        "their peaks, and take more than 2 s to end the playback."
    ]
