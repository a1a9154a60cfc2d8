"""`play`: the bench as a link emulator, for one playback or for a campaign."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

from ...calibration import Calibration
from ...core.checks import positive
from ...drivers.registry import open_instrument
from ...drivers.rig import Rig
from ...drivers.roles import LongRecorder
from ...drivers.safety.locks import locked
from ...drivers.safety.stopping import Stop
from ...errors import InputError, InstrumentError, Refused, Stopped, typed
from ..operations.arming import Arm
from ..operations.lit_bench import Level, allowance
from ..operations.relay import no_listener
from ..operations.trace_file import Recorded, TraceFile, check_trace_path
from ..planning.playback import (
    Playback,
    coherence_notes,
    playback,
    power_vector,
    require_playable,
    upload,
)
from ..planning.points import channel_of
from ..results.arrival import Fidelity
from ..results.campaign import Campaign
from ..settings import units
from ..settings.bench import Bench, BenchSource, load_bench
from ..settings.experiment import Experiment, ExperimentSource, load_experiment
from .emulation.campaign import counter_of, start_campaign
from .emulation.counters import Counter
from .emulation.emulator import Emulator, PlayBriefing, PlayUpdate, cautions
from .emulation.emulator import PlayProgress as PlayProgress
from .session import BenchJob, BenchSession, seed_of
from .start import default_path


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
    received_w
        The fades' mean power at the modem, by the calibration.
    ended
        A sentence on how the light was left.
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
    received_w: float = math.nan
    ended: str = ""

    def summary(self) -> dict[str, Any]:
        """The figures, ready for JSON."""
        fades, recorded = self.playback, self.recorded
        return {
            "status": "stopped" if self.stopped else "complete",
            "simulated": self.simulated,
            "launch_w": self.launch_w,
            "received_w": self.received_w,
            "seconds": self.seconds,
            "seed": self.seed,
            "samples": fades.wanted.size,
            "sample_rate_hz": 1 / fades.interval_s,
            "period_s": fades.period_s,
            "headroom_db": fades.headroom_db,
            "range_db": fades.range_db,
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
    power_w: float | None = None,
    arm: Arm = False,
    duration_s: float | None = None,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    stop: Stop | None = None,
    listen: Callable[[PlayUpdate], None] = no_listener,
    counter: Counter | None = None,
    iperf3: str | None = None,
) -> Played | Campaign:
    """Play an experiment's channel in real time on steady light, as a link emulator.

    With `[playback]` in the experiment it is a campaign, which plays each channel at each received
    power into a run file.

    Parameters
    ----------
    experiment
        As for `run`. Only its channel, its seed and its `[playback]` count.
    bench
        A calibrated bench with a voltage-driven attenuator, and a laser or a transmitter.
    power_w
        The laser's launch power, in watts. A campaign chooses its own if there is none.
    arm
        Consent to light: True, or a function that is given the highest launch power in watts and
        returns True.
    duration_s
        How long to play; without it, until stopped. A campaign has `playback.duration`.
    out
        A CSV file for the light that the oscilloscope records, which `fit` reads. For a campaign
        it is a new run file, by default in `runs/`.
    overwrite
        Whether `out` may replace a CSV file.
    stop
        A `Control`, by which another thread can end it.
    listen
        Is told what is to be played, warnings, progress and the laser's status.
    counter
        For a campaign: a `Counter` of the frames that the modem sends and loses.
    iperf3
        Or else "HOST" or "HOST:PORT", where an iperf3 server runs beyond the modem.

    Returns
    -------
    Played or Campaign
        The first also after a stop, which is the usual end of a playback with no duration. A
        campaign that is stopped raises `Stopped`, and `resume` finishes it.
    """
    power_w = None if power_w is None else positive("power_w", power_w)
    seconds = math.inf if duration_s is None else positive("duration_s", duration_s)
    experiment, bench = load_experiment(experiment), load_bench(bench)
    tables, session = experiment.tables, BenchSession(arm, stop or Stop(), listen)
    if tables.playback.received_w:
        if duration_s is not None:
            raise InputError("--duration is for one playback. A campaign has playback.duration.")
        counter = counter_of(tables.playback, counter, iperf3)
        calibration, path = _calibration_of(bench), default_path() if out is None else Path(out)
        span_w = _launch_span_w(bench, calibration, power_w)
        return start_campaign(experiment, bench, calibration, span_w, path, counter, session)
    if counter is not None or iperf3 is not None:
        raise InputError("Frames are counted in a campaign. Give the experiment playback.received.")
    calibration = _calibration_of(bench)
    least_w, most_w = _launch_span_w(bench, calibration, power_w)
    if least_w != most_w:
        raise InputError("Give the laser's power with --power, or the experiment a [playback].")
    if out is not None:
        check_trace_path(out := Path(out), overwrite=overwrite)
    seed = seed_of(experiment)
    fades = _fades(experiment, bench, calibration, seed, session)
    job = _PlaybackJob(session, bench, calibration, fades, most_w, seconds, out, overwrite)
    return job.play(seed)


def _launch_span_w(
    bench: Bench, calibration: Calibration, power_w: float | None
) -> tuple[float, float]:
    """The least and the most that may be launched. Both are `power_w`, if that is given."""
    if power_w is None:
        return bench.source.launch_span_w(calibration, bench.limits(calibration).max_power_w)
    if not bench.source.controlled:
        raise Refused("--power is for a [laser]. With a transmitter, give playback.received.")
    allowance(bench, Level(power_w, "W"))
    return power_w, power_w


def _calibration_of(bench: Bench) -> Calibration:
    """One from a table is told its instruments here, since they may be simulated ones."""
    calibration = bench.load_calibration()
    if not calibration.from_table:
        return calibration
    identities = {}
    with locked(bench.source.connection):
        for role, connection in bench.connections.items():
            with closing(open_instrument(connection)) as instrument:
                identities[role] = instrument.identity
    return replace(calibration, identities=identities)


def _fades(
    experiment: Experiment, bench: Bench, calibration: Calibration, seed: int, session: BenchSession
) -> Playback:
    table = experiment.tables.channel
    if listed := [key for key in experiment.listed if key.startswith(("channel.", "link."))]:
        raise InputError(
            f"{listed[0]} is a list. Give one value, or a [playback] table to sweep it."
        )
    channel, notes = channel_of(experiment)
    fades = playback(power_vector(table, channel, seed), bench, calibration)
    for note in (*notes, *coherence_notes(table, channel)):
        session.log("notice", note)
    return fades


@dataclass
class _PlaybackJob(BenchJob):
    fades: Playback
    power_w: float
    duration_s: float
    out: Path | None
    overwrite: bool
    recorded: Recorded | None = None

    def __post_init__(self) -> None:
        self._emulator = Emulator(self, self.fades, self.power_w, self.duration_s)

    def play(self, seed: int) -> Played:
        session, bench, calibration = self.session, self.bench, self.calibration
        fades, power_w = self.fades, self.power_w
        session.warn_of_bench(bench, calibration)
        if power_w < (least_w := _launch_span_w(bench, calibration, None)[0]):
            session.warn(
                f"Under {units.show(least_w, 'W', 2)} the laser's power is not set truly, so the "
                "received power may be far off. Give it more, and add a fixed attenuator."
            )
        loss_db = calibration.path_loss_db + fades.headroom_db
        received_w = power_w * 10 ** (-loss_db / 10) * float(fades.played.mean())
        briefing = PlayBriefing(fades, power_w, calibration.simulated, received_w)
        self.ask_consent(briefing, power_w, cautions(bench))
        stopped = None
        try:
            self.execute()
        except Stopped as error:
            stopped = error
        return Played(
            playback=fades,
            launch_w=power_w,
            seconds=self._emulator.seconds,
            seed=seed,
            simulated=calibration.simulated,
            fidelity=self._emulator.arrival.fidelity(),
            recorded=self.recorded,
            warnings=tuple(each.text for each in session.unstored if each.kind == "warning"),
            stopped=stopped,
            received_w=received_w,
            ended=bench.source.ended,
        )

    def check(self, rig: Rig) -> list[str]:
        if self.out is not None and not isinstance(rig.sensor, LongRecorder):
            raise Refused("--out needs an oscilloscope, as a power meter is too slow.")
        require_playable(rig, self.fades)
        return []

    def fault(self, error: InstrumentError) -> None:
        self.session.warn(f"A fault was retried, and may have broken the playback briefly: {error}")

    def work(self, rig: Rig, files: ExitStack) -> None:
        upload(rig, self.calibration, self.fades)
        if self.out is not None:
            self._emulator.file = files.enter_context(self._trace_file(self.out))
        self._emulator.switch_on(rig)
        self._emulator.play(rig)

    @contextmanager
    def _trace_file(self, path: Path) -> Iterator[TraceFile]:
        calibration, power = self.calibration, units.show(self.power_w, "W")
        mark = " (SIMULATED)" if calibration.simulated else ""
        notes = [
            f"Detector {calibration.identities['detector']}{mark}",
            f"Fades played on {power}. The calibration's dark level is taken off",
            str(self.fades).removesuffix("."),
            "Time jumps between the oscilloscope's records",
        ]
        unit = "W" if calibration.detector.volts_per_watt else "V"
        file = TraceFile(path, unit, notes, overwrite=self.overwrite)
        try:
            yield file
        finally:
            self.recorded = file.close()
