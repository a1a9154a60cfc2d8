"""The work before the laser is enabled: planning for a bench, or for a simulated one of its own."""

import json
import secrets
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace

from ... import __version__
from ...calibration import Calibration
from ...core import Plan
from ...core.heartbeat import on_heartbeat
from ...drivers.rig import Rig
from ...drivers.safety.stopping import Stop
from ...drivers.sim import SimConfig
from ...errors import Refused
from ..operations.findings import workaround_notices
from ..operations.simulated import pin_to_one_cpu, simulated_bench
from ..parts.sources import limit_cautions
from ..planning.detection import Captures, check_room, detection_of
from ..planning.forecast import Forecast
from ..planning.points import channels_of, plan_points, points_of
from ..planning.staging import (
    DARK_MATTERS,
    Stage,
    advice_on,
    check_power,
    dimmed_frames,
    error_budget,
    measured_snr_db,
    round_per_watt,
)
from ..provenance import stamped
from ..records import Counts, Event, Planning, RunRecord
from ..results.point import gains_asked_db
from ..settings import units
from ..settings.bench import Bench, BenchSource, load_bench
from ..settings.experiment import Experiment
from ..storage.runfile import storable
from ..storage.schema import Header
from .sending import dark_noise
from .timing import TIMINGS, Staged

_EVERY_S = 0.5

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


_OWN_PEAK_W = (0.035, 0.39)  # what the simulated laser gives accurately; beyond it, powers scale
_OWN_SCALED_W = 0.35
_DARK_READINGS = 8


@dataclass(frozen=True)
class Setup:
    bench: Bench
    calibration: Calibration
    simulator: SimConfig | None
    staged: Staged
    seed: int
    events: tuple[Event, ...]  # what the operator was told, for the run file


def seed_of(experiment: Experiment) -> int:
    seed = experiment.tables.run.seed
    return secrets.randbits(32) if seed is None else seed


def bench_warnings(bench: Bench, calibration: Calibration) -> list[str]:
    """What to warn of in any use of this bench and calibration."""
    laser = bench.connections.get("laser")
    return [
        *filter(None, [calibration.age_warning()]),
        *calibration.warnings,
        *(limit_cautions(laser) if laser else ()),
        *workaround_notices(*bench.connections.values()),
    ]


def new_header(experiment: Experiment, bench: Bench, calibration: Calibration, seed: int) -> Header:
    """A run file's header, as yet with no packets to send and no instruments."""
    return Header(
        created_s=time.time(),
        software=stamped(__version__),
        experiment=experiment.text,
        bench=bench.text,
        bench_path=storable(bench.path) if bench.path else None,
        calibration=calibration.to_json(),
        identities="",
        simulated=calibration.simulated,
        simulator=None,
        seed=seed,
        sampling="plain",
        packets=0,
        precision=None,
        coherence_s=None,
        folder=storable(experiment.folder),
    )


def with_identities(header: Header, rig: Rig) -> Header:
    identities = {role: asdict(who) for role, who in rig.identities.items()}
    return replace(header, identities=json.dumps(identities))


def prepare(
    experiment: Experiment,
    source: BenchSource | None,
    stack: ExitStack,
    stop: Stop,
    listen: Callable[[RunRecord], None],
    progress: Callable[[int, int], None],
) -> Setup:
    """Everything short of consent. `stack` keeps a simulator alive.

    The user's instruments are opened only if their noise must be measured, in the dark.
    """
    tables, timing = experiment.tables, TIMINGS[experiment.tables.run.timing]
    seed = seed_of(experiment)
    measured = "measured" in tables.channel.snr_db
    events: list[Event] = []

    def tell(text: str, *, warning: bool, point: int | None = None) -> None:
        events.append(Event(time.time(), "warning" if warning else "notice", text, point))
        listen(events[-1])

    def planned(snr_db: float | None) -> tuple[Plan, ...]:
        return plan_points(experiment, points_of(experiment, channels, snr_db), progress, run=True)

    bench = None if source is None else load_bench(source)
    calibration = bench.load_calibration() if bench else None
    channels, notes = channels_of(experiment)
    for variant, channel in zip(experiment.variants(), channels, strict=True):
        timing.check_channel(variant, channel, bench)
    plans = () if measured else planned(None)
    simulator, forms = None, dimmed_frames(experiment)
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
        own = simulated_bench(simulator, power_scale=scale, stop=stop, progress=listen)
        bench, calibration = stack.enter_context(own)
    dark_v: dict[float, float] = {}
    if forms:
        dark_v = dark_noise(forms, bench, calibration, stop)
        for rate, noise_v in dark_v.items():
            noise = f"{units.show(noise_v, 'V', 3)} a symbol at R = {rate:g}"
            tell(f"The bench's own noise in the dark is {noise}. None is added.", warning=False)
    plans = plans or planned(measured_snr_db(bench, calibration, list(dark_v.values())))

    check_power(plans, bench, calibration)
    check_room(tables.run.keep_bytes, plans, calibration)
    staged = timing.staged(plans, tables, bench, calibration, seed, dark_v)
    for note in (*notes, *staged.notices):
        tell(note, warning=False)
    if (scale := bench.tables.power_scale) != 1:
        tell(f"power_scale is {scale:.4g}: the laser gives that times each power.", warning=False)
    for text in bench_warnings(bench, calibration):
        tell(text, warning=True)
    for point, advice in advice_on(plans, staged.stages, progress):
        tell(advice.text, warning=advice.warning, point=point)
    for point, each in enumerate(staged.stages):
        for text in each.warnings:
            tell(text, warning=True, point=point)
    return Setup(bench, calibration, simulator, staged, seed, tuple(events))


def precompute_theory(
    header: Header,
    stages: Sequence[Stage],
    counts: Sequence[Counts],
    bench: Bench,
    calibration: Calibration,
    progress: Callable[[int, int], None],
) -> list[Forecast]:
    """Work out all the theory that the run will need, so that the laser never waits for any.

    `counts` are those of a run that is resumed.
    """
    forecasts, timing = [], TIMINGS[header.timing]
    for point, each in enumerate(stages):
        progress(point, len(stages))
        budget = error_budget(each, calibration, bench.tables.power_scale)
        each.plan.lookup.precompute(gains_asked_db(calibration.uncertainty_db, budget))
        work = timing.forecast(each, bench, calibration, header)
        done = counts[point].tally.packets if counts else 0
        end = min(2 * work.packets, header.packets)
        work.sampler.prepare(header.seed, point, done, end, header.packets)
        forecasts.append(work)
    return forecasts


def require_same_dark(
    rig: Rig, bench: Bench, calibration: Calibration, stages: Sequence[Stage]
) -> None:
    """Refuse a dark level that has moved enough to change ACKs. A decoder finds its own."""
    over_dark = (
        detection_of(each.plan).signal_over_dark(round_per_watt(bench, calibration, each))
        for each in stages
    )
    signals = [signal for signal in over_dark if signal is not None]
    if not signals:
        return
    detector = calibration.detector
    dark = statistics.fmean(rig.read() for _ in range(_DARK_READINGS))
    # The least usable signal is ten times the dark level's noise and wander.
    if abs(dark - detector.dark) > max(0.3 * detector.min_signal, DARK_MATTERS * min(signals)):
        now, then = (units.show(level, detector.unit, 3) for level in (dark, detector.dark))
        raise Refused(
            f"The detector reads {now} in the dark, but {then} when it was calibrated. Has it been "
            "zeroed since, or does stray light reach it? Shield it, or calibrate again."
        )
