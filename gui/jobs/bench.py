"""The window's jobs that use instruments. One worker does them all, so they never overlap."""

import os
import re
import secrets
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...calibration import Calibration
from ...drivers.registry import open_instrument
from ...drivers.roles import LaserStatus
from ...drivers.sim import SimConfig, spawn
from ...drivers.transport.diagnosis import Attached, attached, obstacles
from ...errors import FsoharqError, InputError
from ...testbed.operations.arming import Arm, ConsentDialog
from ...testbed.operations.calibrating import calibrate_bench
from ...testbed.operations.checks import Finding, check
from ...testbed.operations.lit_bench import Level
from ...testbed.operations.monitoring import AlignmentUpdate, View, monitor
from ...testbed.operations.simulated import SIMULATED_MARK, bench_text, laser_meter
from ...testbed.running import start as campaign
from ...testbed.settings.bench import Bench, parse_bench, stored_calibration
from ...testbed.settings.experiment import parse_experiment
from ..charts.live import Live
from .worker import JobContext

POLL_S = 1.5  # between polls of an idle laser
_METER_S = 0.25  # between readings of a simulated bench's second meter
_ON_THIS_MACHINE = re.compile(r"\b127\.0\.0\.1\b|\blocalhost\b|^/dev/(pts/|ttys)")


@dataclass(frozen=True)
class LaserReport:
    """A poll of a laser that no job holds: its status, or why there is none."""

    status: LaserStatus | None
    unknown_reason: str = ""


@dataclass(frozen=True)
class ConsentRequest:
    """The job waits until the operator allows this much launch power, or declines."""

    launch_w: float
    warning: str = ""


@dataclass(frozen=True)
class AtLaser:
    """A reading of a simulated bench's second meter."""

    power_w: float


def known_simulated(bench: Bench) -> bool:
    """The address counts too: a simulated bench's file may have been pointed at a real laser."""
    stored = stored_calibration(bench)
    marked = bench.text.startswith(SIMULATED_MARK) or bool(stored and stored.simulated)
    address = bench.source.connection.address
    address = os.path.realpath(address) if address.startswith("/") else address
    return marked and bool(_ON_THIS_MACHINE.search(address))


def poll_laser(_: JobContext, bench: Bench) -> LaserReport:
    try:
        return LaserReport(bench.source.status())
    except FsoharqError as error:
        return LaserReport(None, str(error))


def consent(job: JobContext, bench: Bench | None) -> Arm:
    def ask(launch_w: float, cautions: Sequence[str]) -> bool:
        job.control.check()
        job.answer = None
        job.send(ConsentRequest(launch_w, " ".join(cautions)))
        poll_at = time.monotonic() + POLL_S
        while job.answer is None:
            job.control.sleep(0.02)
            if bench and time.monotonic() > poll_at:  # The operator may be closing the interlock.
                job.send(poll_laser(job, bench))
                poll_at = time.monotonic() + POLL_S
        return job.answer

    return ConsentDialog(ask)


def measure(job: JobContext, bench: Bench | None, text: str, folder: Path, out: Path) -> list[str]:
    """Like `resume`, it returns the run's warnings."""
    live = Live(job.send, lambda: job.backlogged)
    with job.wire_log.listening(alone=True), live:
        experiment, arm = parse_experiment(text, folder), consent(job, bench)
        run = campaign.run(experiment, bench, out=out, arm=arm, control=job.control, listen=live)
    return run.warnings


def resume(job: JobContext, bench: Bench | None, path: Path) -> list[str]:
    live = Live(job.send, lambda: job.backlogged, job.control.check)
    with job.wire_log.listening(alone=True), live:
        arm = consent(job, bench)
        run = campaign.resume(path, bench, arm=arm, control=job.control, listen=live)
    return run.warnings


def built_in_config() -> SimConfig:
    """Its serial number is new, since a laser is locked by that against other programs."""
    return SimConfig(serial=secrets.token_hex(4).upper())


@contextmanager
def _or_simulated(bench: Bench | None) -> Iterator[Bench]:
    """The built-in bench lasts for one job, so that there is something to practise on."""
    if bench is not None:
        yield bench
        return
    config = built_in_config()
    with tempfile.TemporaryDirectory() as folder, spawn(config) as served:
        yield parse_bench(bench_text(served.label, config), Path(folder) / "bench.toml")


def built_in_bench(_: JobContext) -> Bench:
    """For its limits. Its instruments are gone by the time that it is returned."""
    with _or_simulated(None) as bench:
        return bench


def calibrate(job: JobContext, bench: Bench | None, li: Mapping[str, Any]) -> Calibration:
    """`li` holds the arguments of `read_li_table`, or nothing."""
    from ...calibration.tables import read_li_table

    if li and "path" not in li:
        raise InputError("The options for reading an L-I table need the table's file.")
    table = read_li_table(**li) if li else None
    with job.wire_log.listening(alone=True), _or_simulated(bench) as used:
        arm = bench is None or consent(job, bench)
        return calibrate_bench(used, arm=arm, li_table=table, stop=job.control, listen=job.send)


def check_bench(job: JobContext, bench: Bench | None, rehearse: bool = False) -> list[Finding]:
    # Not alone, since the search for a failure's cause reads the wire log too.
    with job.wire_log.listening(), _or_simulated(bench) as used:
        findings = check(used, rehearse=rehearse, arm=consent(job, None), stop=job.control)
    # The built-in bench calibrates itself for each run.
    return [each for each in findings if bench or each.subject != "calibration"]


def find_instruments(_: JobContext) -> tuple[list[Attached], list[str]]:
    """What is attached, and what may be keeping more off the list."""
    found = attached()
    return found, obstacles(found)


@contextmanager
def _repeating(step: Callable[[], None], every_s: float) -> Iterator[None]:
    """On a thread, so that an instrument that is absent delays nothing."""
    done = threading.Event()

    def repeat() -> None:
        while not done.wait(every_s):
            step()

    thread = threading.Thread(target=repeat, name="polling")
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def _read_laser_meter(job: JobContext, bench: Bench, stack: ExitStack) -> None:
    """Read a simulated bench's second meter, as the operator would hold one at a real laser."""

    def read() -> None:
        with suppress(FsoharqError):
            job.send(AtLaser(meter.read()))

    with suppress(FsoharqError):  # Alignment needs none.
        if known_simulated(bench) and (where := laser_meter(bench)):
            meter = stack.enter_context(closing(open_instrument(where)))
            meter.prepare(bench.source.wavelength_m)
            stack.enter_context(_repeating(read, _METER_S))


def align(job: JobContext, bench: Bench | None, light: bool, top: Level | None) -> bool:
    """As `monitor`, whose orders the window sends."""

    def forward(update: AlignmentUpdate) -> None:
        if not (isinstance(update, View) and job.backlogged):
            job.send(update)

    with job.wire_log.listening(alone=True), _or_simulated(bench) as used, ExitStack() as stack:
        if light:
            _read_laser_meter(job, used, stack)
        elif bench:  # No guard holds the laser, so nothing else would report its state.
            stack.enter_context(_repeating(lambda: job.send(poll_laser(job, bench)), POLL_S))
        arm = light and (bench is None or consent(job, bench))
        return monitor(used, arm=arm, top=top, orders=job.orders, stop=job.control, listen=forward)
