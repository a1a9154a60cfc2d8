"""The window's jobs that use instruments. One worker does them all, so they never overlap."""

import os
import re
import secrets
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import (
    AbstractContextManager,
    ExitStack,
    closing,
    contextmanager,
    nullcontext,
    suppress,
)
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
from .worker import Port

POLL_S = 1.5  # between polls of an idle laser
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


def known_simulated(bench: Bench) -> bool:
    """The address counts too: a simulated bench's file may have been pointed at a real laser."""
    stored = stored_calibration(bench)
    marked = bench.text.startswith(SIMULATED_MARK) or bool(stored and stored.simulated)
    address = bench.source.connection.address
    address = os.path.realpath(address) if address.startswith("/") else address
    return marked and bool(_ON_THIS_MACHINE.search(address))


def poll_laser(_: Port, bench: Bench) -> LaserReport:
    try:
        return LaserReport(bench.source.status())
    except FsoharqError as error:
        return LaserReport(None, str(error))


def consent(port: Port, bench: Bench | None) -> Arm:
    def ask(launch_w: float, cautions: Sequence[str]) -> bool:
        port.control.check()
        port.answer = None
        port.tell(ConsentRequest(launch_w, " ".join(cautions)))
        poll_at = time.monotonic() + POLL_S
        while port.answer is None:
            port.control.sleep(0.02)
            if bench and time.monotonic() > poll_at:  # The operator may be closing the interlock.
                port.tell(poll_laser(port, bench))
                poll_at = time.monotonic() + POLL_S
        return port.answer

    return ConsentDialog(ask)


def measure(port: Port, bench: Bench | None, text: str, folder: Path, out: Path) -> list[str]:
    """Like `resume`, it returns the run's warnings."""
    live = Live(port.tell, lambda: port.backlogged)
    with port.wire_log.listening(alone=True), live:
        experiment, arm = parse_experiment(text, folder), consent(port, bench)
        run = campaign.run(experiment, bench, out=out, arm=arm, control=port.control, listen=live)
    return run.warnings


def resume(port: Port, bench: Bench | None, path: Path) -> list[str]:
    live = Live(port.tell, lambda: port.backlogged, port.control.check)
    with port.wire_log.listening(alone=True), live:
        arm = consent(port, bench)
        run = campaign.resume(path, bench, arm=arm, control=port.control, listen=live)
    return run.warnings


@contextmanager
def or_simulated(bench: Bench | None) -> Iterator[Bench]:
    """The built-in bench lasts for one job, so that there is something to practise on."""
    if bench is not None:
        yield bench
        return
    config = SimConfig(serial=secrets.token_hex(4).upper())
    with tempfile.TemporaryDirectory() as folder, spawn(config) as served:
        yield parse_bench(bench_text(served.label, config), Path(folder) / "bench.toml")


def built_in_bench(_: Port) -> Bench:
    """For its limits. Its instruments are gone by the time that it is returned."""
    with or_simulated(None) as bench:
        return bench


def calibrate(port: Port, bench: Bench | None, li: Mapping[str, Any]) -> Calibration:
    """`li` holds the arguments of `read_li_table`, or nothing."""
    from ...calibration.tables import read_li_table

    if li and "path" not in li:
        raise InputError("The options for reading an L-I table need the table's file.")
    table = read_li_table(**li) if li else None
    with port.wire_log.listening(alone=True), or_simulated(bench) as used:
        arm = bench is None or consent(port, bench)
        return calibrate_bench(used, arm=arm, li_table=table, stop=port.control, listen=port.tell)


def check_bench(port: Port, bench: Bench | None, rehearse: bool = False) -> list[Finding]:
    # Not alone, since the search for a failure's cause reads the wire log too.
    with port.wire_log.listening(), or_simulated(bench) as used:
        findings = check(used, rehearse=rehearse, arm=consent(port, None), stop=port.control)
    # The built-in bench calibrates itself for each run.
    return [each for each in findings if bench or each.subject != "calibration"]


def find_instruments(_: Port) -> tuple[list[Attached], list[str]]:
    """What is attached, and what may be keeping more off the list."""
    found = attached()
    return found, obstacles(found)


_METER_S = 0.25


@dataclass(frozen=True)
class AtLaser:
    """A reading of a simulated bench's second meter."""

    power_w: float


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


def _polling_laser(port: Port, bench: Bench | None) -> AbstractContextManager[None]:
    """Keep the laser's state in the top bar up to date while no guard holds the laser."""
    if bench is None:
        return nullcontext()
    return _repeating(lambda: port.tell(poll_laser(port, bench)), POLL_S)


@contextmanager
def _reading_laser_meter(port: Port, bench: Bench) -> Iterator[None]:
    """Read a simulated bench's second meter, as the operator would hold one at a real laser."""
    with ExitStack() as stack:
        with suppress(FsoharqError):  # Alignment needs none.
            if known_simulated(bench) and (where := laser_meter(bench)):
                meter = stack.enter_context(closing(open_instrument(where)))
                meter.prepare(bench.source.wavelength_m)

                def read() -> None:
                    with suppress(FsoharqError):
                        port.tell(AtLaser(meter.read()))

                stack.enter_context(_repeating(read, _METER_S))
        yield


def align(port: Port, bench: Bench | None, light: bool, top: Level | None) -> bool:
    """As `monitor`, whose orders the window sends."""

    def tell(news: AlignmentUpdate) -> None:
        if not (isinstance(news, View) and port.backlogged):
            port.tell(news)

    with (
        port.wire_log.listening(alone=True),
        or_simulated(bench) as used,
        _reading_laser_meter(port, used) if light else _polling_laser(port, bench),
    ):
        arm = light and (bench is None or consent(port, bench))
        return monitor(used, arm=arm, top=top, orders=port.orders, stop=port.control, listen=tell)
