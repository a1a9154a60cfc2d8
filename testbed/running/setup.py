"""A run up to its first packet: planning for a bench or a simulated one, theory and checks."""

import json
import secrets
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from ...core import Plan
from ...core.heartbeat import on_heartbeat
from ...drivers.rig import Rig
from ...drivers.safety.stopping import Stop
from ...drivers.sim import SimConfig
from ...errors import Refused
from ..operations.simulated import pin_to_one_cpu, simulated_bench
from ..planning.detection import Captures, check_room, detection_of
from ..planning.forecast import Forecast
from ..planning.points import channels_of, plan_points, points_of
from ..planning.staging import (
    DARK_MATTERS,
    Stage,
    advice_on,
    bench_noise_frames,
    check_power,
    error_budget,
    launch_w,
    measured_snr_db,
    round_per_watt,
)
from ..records import Briefing, Counts, Planning, Started
from ..results.point import gains_asked_db
from ..results.run import Run, as_run
from ..settings import units
from ..settings.bench import Bench
from ..settings.experiment import Experiment
from ..storage import runfile
from ..storage.schema import Header
from .session import BenchJob, BenchSession, new_header, seed_of, with_identities
from .stretched import dark_noise
from .supervisor import Measurement, packets_left
from .timing import TIMINGS, BaseTiming

_EVERY_S = 0.5
_OWN_PEAK_W = (0.035, 0.39)  # what the simulated laser gives accurately; beyond it, powers scale
_OWN_SCALED_W = 0.35
_DARK_READINGS = 8

ReportProgress = Callable[[int, int], None]
"""Is told how many points are done, and of how many."""


@contextmanager
def reporting_progress(stop: Stop, listen: Callable[[Planning], None]) -> Iterator[ReportProgress]:
    """Give a function to call before each point. Long computations call it too, and can stop."""
    last, told_at = Planning(0, 1), time.monotonic()

    def progress(done: int, total: int) -> None:
        nonlocal last, told_at
        stop.check()
        last, told_at = Planning(done, total), time.monotonic()
        listen(last)

    def again() -> None:
        if time.monotonic() > told_at + _EVERY_S:
            progress(last.done, last.total)

    with on_heartbeat(again):
        yield progress


@dataclass
class RunJob(BenchJob):
    """A run's first leg, which makes its file, or a later one with the `counts` so far."""

    path: Path
    header: Header
    stages: tuple[Stage, ...]
    counts: Sequence[Counts] = ()
    forecasts: list[Forecast] = field(default_factory=list)

    @property
    def timing(self) -> BaseTiming:
        return TIMINGS[self.header.timing](self.bench, self.calibration)

    @property
    def launch_w(self) -> float:
        return launch_w([stage.plan for stage in self.stages], self.bench)

    def measure(self) -> Run:
        self._precompute_theory()
        if self.header.simulator:
            self.session.listen(self._briefing())
        else:
            slowest = max(self.forecasts, key=lambda each: (bool(each.cautions), each.point_s))
            cautions = [*self.bench.fader.cautions(), *slowest.cautions]
            self.ask_consent(self._briefing(), self.launch_w, cautions)
        self.execute()
        return as_run(self.path)

    def _precompute_theory(self) -> None:
        """All that the run will need, so that the laser never waits for any."""
        header, calibration = self.header, self.calibration
        with reporting_progress(self.session.stop, self.session.listen) as progress:
            for point, stage in enumerate(self.stages):
                progress(point, len(self.stages))
                budget = error_budget(stage, calibration, self.bench.tables.power_scale)
                stage.plan.lookup.precompute(gains_asked_db(calibration.uncertainty_db, budget))
                forecast = self.timing.forecast(stage, header)
                done = self.counts[point].tally.packets if self.counts else 0
                end = min(2 * forecast.packets, header.packets)
                forecast.sampler.prepare(header.seed, point, done, end, header.packets)
                self.forecasts.append(forecast)

    def _briefing(self) -> Briefing:
        header, forecasts = self.header, self.forecasts
        left = [each.packets for each in forecasts]
        if self.counts:
            left = packets_left(forecasts, self.counts, header)
        points = [(each, packets) for each, packets in zip(forecasts, left, strict=True) if packets]
        seconds = sum(packets * each.packet_s + each.point_s for each, packets in points)
        scale = self.bench.tables.power_scale
        briefing = Briefing(len(points), sum(left), seconds, self.launch_w, scale, header.simulated)
        if not header.precision:
            return briefing
        capped = sum(each.packets >= header.packets for each, _ in points)
        return replace(briefing, most_packets=header.packets * len(points), capped_points=capped)

    def check(self, rig: Rig) -> list[str]:
        if self.counts or not self.header.simulator:  # or else it was calibrated a moment ago
            self._require_same_dark(rig)
        warnings = self.timing.check_rig(rig, self.stages, self.header.packets)
        return [] if self.counts else warnings  # The run file holds those of the first leg.

    def _require_same_dark(self, rig: Rig) -> None:
        """Refuse a dark level that has moved enough to change ACKs. A decoder finds its own."""
        bench, calibration, detector = self.bench, self.calibration, self.calibration.detector
        over_dark = (
            detection_of(each.plan).signal_over_dark(round_per_watt(bench, calibration, each))
            for each in self.stages
        )
        signals = [signal for signal in over_dark if signal is not None]
        if not signals:
            return
        dark = statistics.fmean(rig.read() for _ in range(_DARK_READINGS))
        # The least usable signal is ten times the dark level's noise and wander.
        if abs(dark - detector.dark) > max(0.3 * detector.min_signal, DARK_MATTERS * min(signals)):
            now, then = (units.show(level, detector.unit, 3) for level in (dark, detector.dark))
            raise Refused(
                f"The detector reads {now} in the dark, but {then} when it was calibrated. Has it "
                "been zeroed since, or does stray light reach it? Shield it, or calibrate again."
            )

    def work(self, rig: Rig, files: ExitStack) -> None:
        session, path, stages = self.session, self.path, self.stages
        if not self.counts:
            runfile.create(path, with_identities(self.header, rig), stages, session.take_unstored())
        run = replace(as_run(path), stages=stages)
        writer = files.enter_context(session.leg(path, rig, self.bench))
        writer.lookups(stages)
        plans = tuple(stage.plan for stage in stages)
        counts = tuple(each.copy() for each in run.counts)
        session.listen(Started(path, plans, counts, self.calibration, run.simulated))
        measurement = Measurement(run, self.launch_w, writer, session, self.forecasts)
        measurement.measure(rig, self.timing.links(run, rig))


def prepare(
    experiment: Experiment,
    bench: Bench | None,
    path: Path,
    session: BenchSession,
    stack: ExitStack,
    progress: ReportProgress,
) -> RunJob:
    """Plan a new run. With no `bench` it gets a simulated one, which `stack` keeps alive.

    The user's instruments are opened only if their noise must be measured, in the dark.
    """
    tables, timing = experiment.tables, TIMINGS[experiment.tables.run.timing]
    seed = seed_of(experiment)

    def planned(snr_db: float | None) -> tuple[Plan, ...]:
        return plan_points(experiment, points_of(experiment, channels, snr_db), progress, run=True)

    calibration = bench.load_calibration() if bench else None
    channels, notes = channels_of(experiment)
    for variant, channel in zip(experiment.variants(), channels, strict=True):
        timing.check_channel(variant, channel, bench)
    plans = () if "measured" in tables.channel.snr_db else planned(None)
    simulator, forms = None, bench_noise_frames(experiment)
    if bench is None or calibration is None:
        peak_w = max((plan.policy.highest_w for plan in plans), default=0) or tables.power.peak_w
        scale = 1.0 if _OWN_PEAK_W[0] <= peak_w <= _OWN_PEAK_W[1] else _OWN_SCALED_W / peak_w
        if forms:  # The attenuator alone would not dim the light to so quiet a detector's noise.
            scale = _OWN_PEAK_W[0] / peak_w
        # One half fixes the instruments' own errors, and the other keeps two runs' locks apart.
        simulator = SimConfig(serial=f"{seed % 2**32:08X}{secrets.randbits(32):08X}", seed=seed)
        if tables.coded:
            simulator = replace(simulator, **Captures.simulator | timing.simulator)
        stack.enter_context(pin_to_one_cpu())
        bench, calibration = stack.enter_context(
            simulated_bench(
                simulator, power_scale=scale, stop=session.stop, progress=session.listen
            )
        )
    dark_v = dark_noise(forms, bench, calibration, session.stop) if forms else {}
    for rate, noise_v in dark_v.items():
        noise = f"{units.show(noise_v, 'V', 3)} a symbol at R = {rate:g}"
        session.log("notice", f"The bench's own noise in the dark is {noise}. None is added.")
    plans = plans or planned(measured_snr_db(bench, calibration, list(dark_v.values())))

    check_power(plans, bench, calibration)
    check_room(tables.run.keep_bytes, plans, calibration)
    staged = timing(bench, calibration, dark_v).staged(plans, tables, seed)
    for note in (*notes, *staged.notices):
        session.log("notice", note)
    if (scale := bench.tables.power_scale) != 1:
        session.log("notice", f"power_scale is {scale:.4g}: the laser gives that times each power.")
    session.warn_of_bench(bench, calibration)
    for point, advice in advice_on(plans, staged.stages, progress):
        session.log("warning" if advice.warning else "notice", advice.text, point)
    for point, each in enumerate(staged.stages):
        for text in each.warnings:
            session.log("warning", text, point)
    header = replace(
        new_header(experiment, bench, calibration, seed),
        simulator=json.dumps(asdict(simulator)) if simulator else None,
        sampling=staged.sampling,
        packets=tables.run.packets,
        precision=tables.run.precision_percent and tables.run.precision_percent / 100,
        coherence_s=staged.coherence_s,
    )
    return RunJob(session, bench, calibration, path, header, staged.stages)
