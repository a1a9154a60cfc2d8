"""The bench as a link emulator: steady light, and fades on the attenuator's own clock."""

import math
import secrets
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from ...calibration import Calibration
from ...core.checks import positive
from ...drivers.rig import Rig, open_rig
from ...drivers.roles import LongRecorder
from ...drivers.safety.stopping import Stop
from ...errors import Refused, Stopped, typed
from ..operations.arming import Arm, check_before_consent, require_armed
from ..operations.manual_light import Level, allowance
from ..operations.relay import nobody, relayed
from ..operations.trace_file import Recorded, TraceFile, check_trace_path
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
from ..results.arrival import Fidelity
from ..settings import units
from ..settings.bench import BenchSource, load_bench
from ..settings.experiment import ExperimentSource, load_experiment
from .emulator import Emulator, News, PlayBriefing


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

    check_before_consent(arm, setup, setup.limits(calibration), control, check)
    listen(PlayBriefing(fades, power_w, calibration.simulated))
    require_armed(arm, power_w, setup)
    recorded: list[Recorded] = []
    wiring = setup.connections, setup.limits(calibration), setup.tables.laser.wavelength_m

    def work(tell: Callable[[News], None]) -> None:
        emulator.tell = tell
        # The file is the outer block: the light does not wait for a slow disk.
        with (
            ExitStack() as files,
            open_rig(*wiring, stop=control, on_fault=emulator.fault, on_status=tell) as rig,
        ):
            check(rig)
            rig.laser.require_ready()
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
