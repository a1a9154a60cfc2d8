"""Starting and resuming a run: all that can refuse it comes before any light."""

import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from os import PathLike
from pathlib import Path

from ...calibration import Calibration
from ...core import Fading, Recording
from ...core.channel.recording import is_timed, time_series
from ...errors import InputError, Refused, typed
from ..operations.arming import Arm
from ..operations.findings import workaround_notices
from ..operations.relay import no_listener
from ..operations.simulated import pin_to_one_cpu, simulated_bench
from ..planning.own import code_of, reattach_user_objects
from ..planning.staging import Stage, check_power, playable
from ..records import RunRecord
from ..results.campaign import Campaign
from ..results.run import Run, as_stored
from ..settings.bench import Bench, BenchSource, load_bench
from ..settings.experiment import Experiment, ExperimentSource, load_experiment, parse_experiment
from ..storage import runfile
from ..storage.failures import refuse_share
from .emulation.campaign import resume_campaign
from .emulation.counters import Counter
from .session import BenchSession
from .setup import RunJob, prepare, reporting_progress
from .supervisor import Control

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
    experiment = load_experiment(experiment).using(**own)
    if bench is not None:
        bench = load_bench(bench)
        _ = bench.laser  # A transmitter is refused before any planning.
    path = default_path() if out is None else Path(out)
    runfile.refuse_existing(path)
    session = BenchSession(arm, control or Control(), listen)
    with runfile.claim(path).held(f"run {path}", 1.0), ExitStack() as stack:
        with reporting_progress(session.stop, listen) as progress:
            job = prepare(experiment, bench, path, session, stack, progress)
        session.note(experiment.tables.run.notes)
        session.note(notes)
        return job.measure()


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
    path = Path(path)
    if (before := as_stored(path)).status == "complete":
        return before
    refuse_share(path)
    session = BenchSession(arm, control or Control(), listen)
    if before.missing:  # That shows only before we hold the file.
        session.note("Resumed without the -wal file of the leg before.")
    with runfile.claim(path).held(f"run {path}", 1.0), ExitStack() as stack:
        if isinstance(before := as_stored(path), Campaign):
            bench = _same_bench(before, bench, session)
            return resume_campaign(before, bench, counter, iperf3, session)
        if counter is not None or iperf3 is not None:
            raise InputError(f"{path} is a run of HARQ, and only a campaign takes a counter.")
        header, calibration = before.header, before.calibration
        experiment = parse_experiment(header.experiment, source=str(path))
        with reporting_progress(session.stop, listen):
            experiment = experiment.using(policy=policy, receiver=receiver, codec=codec)
            stages = tuple(_stages_with_own_objects(before, experiment))
        if before.simulator is None:
            bench = _same_bench(before, bench, session)
        elif bench is None:
            stack.enter_context(pin_to_one_cpu())
            scale = before.power_scale
            own = simulated_bench(before.simulator, power_scale=scale, calibration=calibration)
            bench, _ = stack.enter_context(own)
        else:
            raise Refused(f"{path} was run on a simulated bench of its own; leave out --bench.")
        check_power([stage.plan for stage in stages], bench, calibration)
        return RunJob(session, bench, calibration, path, header, stages, before.counts).measure()


def _stages_with_own_objects(run: Run, experiment: Experiment) -> Iterator[Stage]:
    code = code_of(experiment)
    for stage in run.stages:
        channel = _theory_channel(stage, run.calibration)
        yield replace(stage, plan=reattach_user_objects(experiment, stage.plan, channel, code))


def _theory_channel(stage: Stage, calibration: Calibration) -> Fading:
    """That of the stage's theory: in real timing, the fades as the attenuator clips them."""
    fades, curve = stage.plan.scenario.channel, calibration.attenuator
    if stage.stream is None or curve is None or not is_timed(fades):
        return fades
    in_order, interval_s = time_series(fades)
    played = in_order.clip(*playable(stage, calibration))
    return Recording.in_time(played, interval_s, fades.effective_samples)


def _same_bench(before: Run | Campaign, source: BenchSource | None, session: BenchSession) -> Bench:
    source = source or before.header.bench_path
    if source is None or (isinstance(source, str) and not Path(source).exists()):
        raise InputError(f"The bench file {source} is not there; say where it is with --bench.")
    bench = load_bench(source)
    now, then = bench.load_calibration(), before.calibration
    if now.from_table:  # It has no date or instruments of its own.
        now = replace(now, created=then.created, identities=then.identities)
    if now != then:
        raise Refused(
            f"The calibration at {bench.calibration_path} is not the one that this run was "
            "started with. Put that one back, or start a new run."
        )
    if (fading := bench.tables.fading) and fading.by != before.faded_by:
        raise Refused(f"This run was faded by the {before.faded_by}; put fading.by back.")
    if isinstance(before, Run) and bench.tables.power_scale != (scale := before.power_scale):
        raise Refused(f"power_scale was {scale:g} when this run was started; put it back.")
    # A key may have been added to get past the fault that ended the last leg.
    for text in workaround_notices(*bench.connections.values()):
        if text not in before.texts("warning"):
            session.warn(text)
    return bench
