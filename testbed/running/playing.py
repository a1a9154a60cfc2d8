"""The bench as a link emulator: steady light, and fades on the attenuator's own clock."""

import math
import secrets
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ...calibration import Calibration
from ...core.checks import Floats, positive
from ...drivers.registry import find_driver
from ...drivers.rig import Rig
from ...drivers.roles import LaserStatus, LongRecorder
from ...drivers.safety.monitor import LOST, InvalidReading
from ...drivers.safety.stopping import Stop
from ...errors import InstrumentError, Refused, Stopped, typed
from ..operations.arming import Arm, check_before_consent, require_armed
from ..operations.lit_bench import Level, allowance
from ..operations.relay import nobody, relayed
from ..operations.trace_file import MOST_ROWS, Recorded, TraceFile, check_trace_path
from ..planning.playback import (
    USUAL_COHERENCE_S,
    Playback,
    playback,
    power_vector,
    require_playable,
    upload,
)
from ..planning.points import channel_of
from ..records import Event
from ..results.arrival import Arrival, Fidelity
from ..settings import units
from ..settings.bench import Bench, BenchSource, load_bench
from ..settings.experiment import ExperimentSource, load_experiment
from .moving_fades import MovingFades

_CHECK_S = 0.25  # between checks of the laser and the generator, where no record sets the pace
_READ_S = 0.005  # between the readings of a detector that takes no records
_RECORD_SAMPLES, _FEWEST_SAMPLES = 10_000, 100
# A scope may acquire for four times as long as a record, and two must fit in the monitor's 2 s.
_USUAL_RECORD_S, _LONGEST_RECORD_S = 0.19, 0.48
_WATCH_SAMPLES = 2000  # in a record that only the monitor needs
_OVERSAMPLING = 20  # The scope's noise dithers its steps, so a mean resolves deep fades.
_RANGE_MARGIN = 1.1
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
        self._median = int(
            np.argpartition(fades.played, fades.played.size // 2)[fades.played.size // 2]
        )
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
        """Switch the laser on, and keep the fades playing until the duration is over."""
        seen = self._switch_on(rig)
        take_reference = partial(self._interrupt_for_reference, rig)
        moving = MovingFades(rig, self._calibration, self._fades, take_reference, self._unit_signal)
        moving.keep_playing()
        self._began_s = time.monotonic()
        record_s = self._record_s(rig) if seen else 0.0

        def heartbeat() -> None:
            self._ended_s = time.monotonic()
            rig.source.wait(0)
            if self.seconds >= self._duration_s:
                raise _Over

        with suppress(_Over):
            while True:
                heartbeat()
                with suppress(InvalidReading):  # A reference has shown that the light is back.
                    if record_s:
                        ends_s = self.seconds + record_s
                        self.tell(self._record(rig, moving, record_s, heartbeat))
                        heartbeat()
                        rig.source.wait(max(ends_s - self.seconds, 0))  # or records could overlap
                    else:
                        self._read(rig, moving if seen else None, heartbeat)
                        self._confirm(rig, moving)
                        self.tell(PlayProgress(self.seconds))

    def _switch_on(self, rig: Rig) -> bool:
        """Come on at the median fade, to check the path's gain. True if the light is seen."""
        calibration = self._calibration
        rig.set_attenuator(float(self._fades.volts[self._median]))
        rig.source.on(calibration.laser, self._power_w)
        rig.source.set_power(self._power_w)
        rig.source.wait(calibration.laser.settle_s)
        signal, expected, error = self._still_reading(rig)
        if signal < max(LOST * expected, error):
            self.warn(
                "The detector sees none of the light, so the playback is not checked, and neither "
                "a lost beam nor a brighter one will switch the laser off."
            )
            return False
        gain = rig.monitor.note_reference(signal, expected)
        rig.monitor.check_reference(error / expected, calibration.uncertainty_db)
        if abs(gain - 1) - error / expected > 10 ** (_GAIN_MATTERS_DB / 10) - 1:
            self.warn(
                f"The light is {10 * math.log10(gain):+.2f} dB from the calibration. If the path "
                "was not changed on purpose, calibrate again."
            )
        self._full_scale_v *= gain
        return True

    def _still_reading(self, rig: Rig) -> tuple[float, float, float]:
        """With the median fade held: the signal, what it should be, and what noise could add."""
        curve, detector = self._calibration.attenuator, self._calibration.detector
        assert curve is not None
        rig.set_attenuator(float(self._fades.volts[self._median]))
        rig.source.wait(curve.settle_s(self._fades.span_db))
        expected = self._unit_signal * float(self._fades.played[self._median])
        return rig.read() - detector.dark, expected, 4 * detector.noise

    def _interrupt_for_reference(self, rig: Rig) -> None:
        def measure() -> None:
            signal, expected, error = self._still_reading(rig)
            rig.source.confirm()  # A trip is the better explanation of missing light.
            rig.monitor.note_reference(signal, expected)
            rig.monitor.check_reference(error / expected, self._calibration.uncertainty_db)

        rig.source.retry(None, measure, only=InvalidReading)
        self.warn("The light seemed lost or too bright, so the fades were paused and restarted.")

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
        self.warn(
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
            if moving is None:
                rig.read()
            elif not isinstance(rig.detector, LongRecorder):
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
            self.warn("A record went off the oscilloscope's range, and was left out.")
        if record.clipped.any() or rig.source.retry.faults != faults:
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


@dataclass(frozen=True, eq=False)
class Played:
    """How a playback went.

    Attributes
    ----------
    playback
        The fades, with the shares of time that the attenuator's range clipped.
    launch_w
        The laser's steady power.
    seconds
        How long the fades played.
    seed
        Of a model's fades.
    simulated
        Whether any instrument is simulated.
    fidelity
        Arrived against wanted light; None unless an oscilloscope recorded some.
    recorded
        The file that `out` named.
    warnings
        Those that the listener heard too, and each fault that was retried.
    stopped
        What ended it before its duration, if anything did.
    """

    playback: Playback
    launch_w: float
    seconds: float
    seed: int
    simulated: bool
    fidelity: Fidelity | None
    recorded: Recorded | None
    warnings: tuple[str, ...]
    stopped: Stopped | None

    def summary(self) -> dict[str, Any]:
        """The figures, ready for JSON."""
        fades, recorded = self.playback, self.recorded
        return {
            "status": "stopped" if self.stopped else "complete",
            "simulated": self.simulated,
            "launch_w": self.launch_w,
            "seconds": self.seconds,
            "seed": self.seed,
            "samples": fades.wanted.size,
            "sample_rate_hz": 1 / fades.interval_s,
            "period_s": fades.period_s,
            "headroom_db": fades.headroom_db,
            "range_db": fades.span_db,
            "clipped_high": fades.clipped_high,
            "clipped_low": fades.clipped_low,
            "true_down_to": fades.true_down_to,
            "measured": self.fidelity and self.fidelity.summary(),
            "recording": recorded and str(recorded.path),
            "warnings": list(self.warnings),
        }


@typed
def play(
    experiment: ExperimentSource,
    bench: BenchSource,
    *,
    power_w: float,
    arm: Arm = False,
    duration_s: float | None = None,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    stop: Stop | None = None,
    listen: Callable[[News], None] = nobody,
) -> Played:
    """Play an experiment's channel in real time on steady light, as a link emulator.

    Parameters
    ----------
    experiment
        As for `run`. Only its channel and its seed count.
    bench
        A calibrated bench with a voltage-driven attenuator.
    power_w
        The laser's launch power, in watts.
    arm
        Consent to light: True, or a function that is given `power_w` and returns True.
    duration_s
        How long to play; without it, until stopped.
    out
        A CSV file for the light that the oscilloscope records, which `fit` reads.
    overwrite
        Whether `out` may replace a file.
    stop
        A `Control`, by which another thread can end it.
    listen
        Hears what is to be played, warnings, progress and the laser's status.

    Returns
    -------
    Played
        Also after a stop, which is the usual end of a playback with no duration.
    """
    power_w = positive("power_w", power_w)
    seconds = math.inf if duration_s is None else positive("duration_s", duration_s)
    experiment, setup, control = load_experiment(experiment), load_bench(bench), stop or Stop()
    calibration, tables = setup.load_calibration(), experiment.tables
    allowance(setup, Level(power_w, "W"))
    if out is not None:
        check_trace_path(out := Path(out), overwrite=overwrite)
    seed = secrets.randbits(32) if tables.run.seed is None else tables.run.seed
    channel, notes = channel_of(experiment)
    vector = power_vector(tables.channel, channel, seed)
    fades = playback(vector, setup, calibration)
    if vector is not channel and not tables.channel.coherence_s:
        usual = units.show(USUAL_COHERENCE_S, "s")
        notes += (f"The experiment gives no channel.coherence_time, so {usual} is played.",)
    for note in notes:
        listen(Event(time.time(), "notice", note))
    emulator = Emulator(calibration, fades, power_w, seconds)
    emulator.tell = listen
    for text in filter(None, (calibration.age_warning(), *calibration.warnings)):
        emulator.warn(text)

    def check(rig: Rig) -> None:
        calibration.adopt(rig)
        if out is not None and not isinstance(rig.detector, LongRecorder):
            raise Refused("--out needs an oscilloscope, as a power meter is too slow.")
        require_playable(rig, fades)

    check_before_consent(arm, setup, calibration, control, check)
    listen(PlayBriefing(fades, power_w, calibration.simulated))
    require_armed(arm, power_w, setup, _cautions(setup))
    recorded: list[Recorded] = []

    def work(tell: Callable[[News], None]) -> None:
        emulator.tell = tell
        # The file is the outer block: the light does not wait for a slow disk.
        with (
            ExitStack() as files,
            setup.open(calibration, control, on_fault=emulator.fault, on_status=tell) as rig,
        ):
            check(rig)
            rig.source.require_ready()
            upload(rig, calibration, fades)
            if out is not None:
                file = emulator.file = _trace_file(out, calibration, fades, power_w, overwrite)
                files.callback(lambda: recorded.append(file.close()))
            emulator.play(rig)

    stopped = None
    try:
        relayed(work, listen, control)
    except Stopped as error:
        stopped = error
    found = emulator.arrival.fidelity(), next(iter(recorded), None), tuple(emulator.warnings)
    return Played(fades, power_w, emulator.seconds, seed, calibration.simulated, *found, stopped)


def _cautions(bench: Bench) -> list[str]:
    connection = bench.connections.get("detector")
    if connection is None or issubclass(find_driver(connection), LongRecorder):
        return []
    return [
        "A power meter may not keep up with the fades, so light over a limit may show only at "
        "their peaks, and take more than 2 s to switch the laser off."
    ]


def _trace_file(
    path: Path, calibration: Calibration, fades: Playback, power_w: float, overwrite: bool
) -> TraceFile:
    name = f"{calibration.identities['detector']}{' (SIMULATED)' * calibration.simulated}"
    notes = [
        f"Detector {name}",
        f"Fades played on {units.show(power_w, 'W')}. The calibration's dark level is taken off",
        str(fades).removesuffix("."),
        "Time jumps between the oscilloscope's records",
    ]
    unit = "W" if calibration.detector.volts_per_watt else "V"
    return TraceFile(path, unit, notes, overwrite=overwrite)
