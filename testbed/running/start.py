"""Starting and resuming a run: all that can refuse it comes before any light."""

import dataclasses
import json
import secrets
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from os import PathLike
from pathlib import Path
from typing import cast

from ...calibration import Calibration
from ...core import Fading, Recording
from ...core.channel.recording import is_timed, time_series
from ...drivers.rig import Rig
from ...errors import InputError, InstrumentError, Refused, typed
from ..operations.arming import Arm, check_before_consent, require_armed
from ..operations.findings import workaround_notices
from ..operations.relay import Relay, no_listener, relayed
from ..operations.simulated import pin_to_one_cpu, simulated_bench
from ..planning.forecast import Forecast
from ..planning.own import code_of, reattach_user_objects
from ..planning.staging import Stage, check_power, launch_w, playable
from ..records import Briefing, Counts, Event, RunRecord, Started
from ..results.campaign import Campaign
from ..results.run import Run, as_run, as_stored
from ..settings.bench import Bench, BenchSource, load_bench
from ..settings.experiment import ExperimentSource, load_experiment, parse_experiment
from ..storage import runfile
from ..storage.failures import refuse_share
from ..storage.schema import Header
from .emulation.campaign import Operator, resume_campaign
from .emulation.counters import Counter
from .emulation.emulator import PlayUpdate
from .setup import (
    new_header,
    precompute_theory,
    prepare,
    reporting_progress,
    require_same_dark,
    with_identities,
)
from .supervisor import Control, Measurement, packets_left
from .timing import TIMINGS

RunListener = Callable[[RunRecord], None]


def default_path(folder: Path = Path("runs")) -> Path:
    """A name that is free, and sorts by time."""
    return folder / f"{time.strftime('%Y-%m-%d_%H%M%S')}_{secrets.token_hex(2)}.sqlite"


@typed
def run(
    experiment: ExperimentSource = None,
    bench: BenchSource | None = None,
    *,
    out: str | PathLike[str] | None = None,
    arm: Arm = False,
    notes: str = "",
    control: Control | None = None,
    listen: RunListener = no_listener,
    policy: object = None,
    receiver: object = None,
    codec: object = None,
    channel: object = None,
) -> Run:
    """Measure an experiment, and return the finished run.

    Parameters
    ----------
    experiment
        A file's path, or a dict of its tables. With none, the paper's scenario.
    bench
        A bench file. With none, the run has a simulated bench of its own.
    out
        The run file, which must not exist. By default it gets a new name in `runs/`.
    arm
        Consent to light on a `bench`: True, or a function that is given the highest launch power
        in watts and returns True.
    notes
        Kept with the run.
    control
        Stops or pauses the run from another thread.
    listen
        Is called with each record once it is stored.
    policy, receiver, codec, channel
        Objects of your own, as for `plan`.

    Returns
    -------
    Run
        After `Stopped` or any other error, the laser is off and the file can be resumed. The
        exception is `LaserNotOff`.

    Examples
    --------
    >>> from fsoharq.testbed import open_run, run
    >>> experiment = {"power": {"method": "exact"}, "run": {"packets": 200, "seed": 1}}
    >>> (point,) = run(experiment, out="first.sqlite").points
    >>> point.measured.low[-1] < point.plan.theory.outage[-1] < point.measured.high[-1]
    True
    >>> open_run("first.sqlite").simulated
    True
    """
    own = {"policy": policy, "receiver": receiver, "codec": codec, "channel": channel}
    experiment, control = load_experiment(experiment).using(**own), control or Control()
    if bench is not None:
        _ = (bench := load_bench(bench)).laser  # A transmitter is refused before any planning.
    path = default_path() if out is None else Path(out)
    runfile.refuse_existing(path)
    with ExitStack() as stack:
        stack.enter_context(runfile.claim(path).held(f"run {path}", 1.0))
        with reporting_progress(control, listen) as progress:
            setup = prepare(experiment, bench, stack, control, listen, progress)
        bench, calibration, settings = setup.bench, setup.calibration, experiment.tables.run
        stages, sampling, _, coherence_s = setup.staged
        precision = settings.precision_percent and settings.precision_percent / 100
        header = dataclasses.replace(
            new_header(experiment, bench, calibration, setup.seed),
            simulator=json.dumps(dataclasses.asdict(setup.simulator)) if setup.simulator else None,
            sampling=sampling,
            packets=settings.packets,
            precision=precision,
            coherence_s=coherence_s,
        )
        warnings: dict[str, Event] = {}

        def check(rig: Rig) -> list[Event]:
            """The warnings that have not been given yet."""
            calibration.adopt(rig)
            if not setup.simulator:  # One of the run's own was calibrated a moment ago.
                require_same_dark(rig, bench, calibration, stages)
            texts = TIMINGS[header.timing].check_rig(rig, stages, bench, calibration, header)
            new = {
                text: Event(time.time(), "warning", text) for text in texts if text not in warnings
            }
            warnings.update(new)
            return list(new.values())

        forecasts = _check_and_ask_consent(
            header, stages, (), bench, calibration, arm, control, listen, check
        )

        def create(rig: Rig) -> list[Event]:
            new = check(rig)
            texts = [text for text in (settings.notes, notes) if text]
            events = [
                *setup.events,
                *warnings.values(),
                *(Event(time.time(), "note", text) for text in texts),
            ]
            runfile.create(path, with_identities(header, rig), stages, events)
            return new

        work = partial(_execute_run, path, bench, calibration, stages, forecasts, control, create)
        relayed(work, listen, control)
    return as_run(path)


@typed
def resume(
    path: str | PathLike[str],
    bench: BenchSource | None = None,
    *,
    arm: Arm = False,
    control: Control | None = None,
    listen: RunListener = no_listener,
    policy: object = None,
    receiver: object = None,
    codec: object = None,
    counter: Counter | None = None,
    iperf3: str | None = None,
) -> Run | Campaign:
    """Finish a stopped or killed run or playback campaign, with the fades that it would have had.

    Parameters
    ----------
    path
        The run file.
    bench
        The bench file, if it has moved. Addresses may have changed, but the instruments and the
        calibration may not.
    arm, control, listen
        As for `run`.
    policy, receiver, codec
        Those that `run` was given, since a file holds no code. It does hold the channel.
    counter, iperf3
        Of a campaign, as for `play`. The file holds iperf3's address, so give it if it has changed.

    Returns
    -------
    Run or Campaign
    """
    path, control = Path(path), control or Control()
    if (before := as_stored(path)).status == "complete":
        return before
    refuse_share(path)
    with ExitStack() as stack:
        stack.enter_context(runfile.claim(path).held(f"run {path}", 1.0))
        missing, before = before.missing, as_stored(path)  # That shows only before we hold it.
        if isinstance(before, Campaign):
            operator = Operator(arm, control, cast(Callable[[PlayUpdate], None], listen))
            return resume_campaign(before, _same_bench(before, bench), counter, iperf3, operator)
        if counter is not None or iperf3 is not None:
            raise InputError(f"{path} is a run of HARQ, and only a campaign takes a counter.")
        header, calibration = before.header, before.calibration
        scale = before.power_scale
        experiment = parse_experiment(header.experiment, source=str(path))
        with reporting_progress(control, listen):
            experiment = experiment.using(policy=policy, receiver=receiver, codec=codec)
            code = code_of(experiment)
            plans = [
                reattach_user_objects(
                    experiment, stage.plan, _theory_channel(stage, calibration), code
                )
                for stage in before.stages
            ]
        stages = tuple(
            dataclasses.replace(stage, plan=plan)
            for stage, plan in zip(before.stages, plans, strict=True)
        )
        if before.simulator is None:
            bench = _same_bench(before, bench)
        elif bench is None:
            stack.enter_context(pin_to_one_cpu())
            own = simulated_bench(before.simulator, power_scale=scale, calibration=calibration)
            bench, _ = stack.enter_context(own)
        else:
            raise Refused(f"{path} was run on a simulated bench of its own; leave out --bench.")
        check_power(plans, bench, calibration)

        def check(rig: Rig) -> list[Event]:
            """The run file holds the first leg's warnings."""
            calibration.adopt(rig)
            require_same_dark(rig, bench, calibration, stages)
            TIMINGS[header.timing].check_rig(rig, stages, bench, calibration, header)
            return []

        counts = before.counts
        forecasts = _check_and_ask_consent(
            header, stages, counts, bench, calibration, arm, control, listen, check
        )

        def enter(rig: Rig) -> list[Event]:
            check(rig)
            if missing:
                runfile.add_note(path, "Resumed without the -wal file of the leg before.")
            return []

        work = partial(_execute_run, path, bench, calibration, stages, forecasts, control, enter)
        relayed(work, listen, control)
    return as_run(path)


def _theory_channel(stage: Stage, calibration: Calibration) -> Fading:
    """That of the stage's theory: in real timing, the fades as the attenuator clips them."""
    fades, curve = stage.plan.scenario.channel, calibration.attenuator
    if stage.stream is None or curve is None or not is_timed(fades):
        return fades
    in_order, interval_s = time_series(fades)
    played = in_order.clip(*playable(stage, calibration))
    return Recording.in_time(played, interval_s, fades.effective_samples)


def _same_bench(before: Run | Campaign, source: BenchSource | None) -> Bench:
    source = source or before.header.bench_path
    if source is None or (isinstance(source, str) and not Path(source).exists()):
        raise InputError(f"The bench file {source} is not there; say where it is with --bench.")
    bench = load_bench(source)
    now, then = bench.load_calibration(), before.calibration
    if now.from_table:  # It has no date or instruments of its own.
        now = dataclasses.replace(now, created=then.created, identities=then.identities)
    if now != then:
        raise Refused(
            f"The calibration at {bench.calibration_path} is not the one that this run was "
            "started with. Put that one back, or start a new run."
        )
    if (fading := bench.tables.fading) and fading.by != before.faded_by:
        raise Refused(f"This run was faded by the {before.faded_by}; put fading.by back.")
    if isinstance(before, Run) and bench.tables.power_scale != (scale := before.power_scale):
        raise Refused(f"power_scale was {scale:g} when this run was started; put it back.")
    return bench


def _check_and_ask_consent(
    header: Header,
    stages: Sequence[Stage],
    counts: Sequence[Counts],
    bench: Bench,
    calibration: Calibration,
    arm: Arm,
    control: Control,
    listen: RunListener,
    check: Callable[[Rig], list[Event]],
) -> list[Forecast]:
    """Check the bench in the dark, say what is to come, and ask for consent.

    `counts` are those of a run that is resumed.
    """
    with reporting_progress(control, listen) as progress:
        forecasts = precompute_theory(header, stages, counts, bench, calibration, progress)
    if header.simulator is None:
        warnings: list[Event] = []
        check_before_consent(
            arm, bench, calibration, control, lambda rig: warnings.extend(check(rig))
        )
        for warning in warnings:
            listen(warning)
    left = packets_left(forecasts, counts, header) if counts else [f.packets for f in forecasts]
    seconds = sum(
        packets * each.packet_s + each.point_s
        for each, packets in zip(forecasts, left, strict=True)
        if packets
    )
    highest_w = launch_w([stage.plan for stage in stages], bench)
    scale = bench.tables.power_scale
    points = sum(map(bool, left))
    most = header.packets * points if header.precision else None
    unfinished = (each for each, packets in zip(forecasts, left, strict=True) if packets)
    capped = sum(each.packets >= header.packets for each in unfinished) if header.precision else 0
    listen(Briefing(points, sum(left), seconds, highest_w, scale, header.simulated, most, capped))
    if header.simulator is None:
        slowest = max(forecasts, key=lambda each: (bool(each.cautions), each.point_s))
        require_armed(arm, highest_w, bench, [*bench.fader.cautions(), *slowest.cautions])
    return forecasts


def _execute_run(
    path: Path,
    bench: Bench,
    calibration: Calibration,
    stages: tuple[Stage, ...],
    forecasts: Sequence[Forecast],
    control: Control,
    create: Callable[[Rig], list[Event]],
    listen: Relay[RunRecord],
) -> None:
    """Open the bench, measure, switch off, and only then record how the run ended."""
    early: list[InstrumentError] = []
    writer = None
    with ExitStack() as stack:
        try:
            with bench.open(calibration, control, on_fault=early.append, on_status=listen) as rig:
                rig.laser.require_ready()
                for warning in create(rig):
                    listen(warning)
                opened = dataclasses.replace(as_run(path), stages=stages)
                writer = stack.enter_context(runfile.writing(path))
                writer.begin(bench.text)
                # A key may have been added to get past the fault that ended the last leg.
                for text in workaround_notices(*bench.connections.values()):
                    if text not in opened.texts("warning"):
                        writer.event(Event(time.time(), "warning", text))
                writer.lookups(stages)
                plans = tuple(stage.plan for stage in opened.stages)
                counts = tuple(each.copy() for each in opened.counts)
                listen(Started(path, plans, counts, calibration, opened.simulated))
                measurement = Measurement(opened, bench, writer, control, listen, forecasts)
                for fault in early:
                    measurement.fault(fault)
                rig.laser.retry.record = measurement.fault
                rig.monitor.watch_storage(writer.require_writable)
                measurement.measure(rig)
        except BaseException as error:
            if writer is not None:
                writer.end_with(error)
            raise
        writer.end("complete", "")
