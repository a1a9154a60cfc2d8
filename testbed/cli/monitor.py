"""`fsoharq monitor`: a live reading, for aligning the beam and for recording fades."""

import math
import os
import sys
import threading
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ... import testbed
from ...errors import InputError, Stopped
from ..settings import units
from . import options
from .fit import fit as fit_file
from .output import JsonFlag, note, print_json, say, warn

if TYPE_CHECKING:
    from ..operations.monitoring import AlignmentUpdate, Order, View

_LINE_S = 1.0  # between readings, where standard error is a file
_TYPING_HELP = (
    'Type a level, an attenuation ("10 dB"), or "loss" and the power at the laser; then Enter.'
)


def typed_order(line: str) -> "Order":
    from ..operations.lit_bench import Level
    from ..operations.monitoring import Attenuate, TakeLoss

    line = line.strip()
    if line.startswith("loss"):
        return TakeLoss(units.parse(line.removeprefix("loss"), "W"))
    if line.endswith("dB"):
        return Attenuate(units.parse(line, "dB"))
    return Level.parse(line) if line else None


def _read_typed_orders(orders: "deque[Order]") -> None:
    # Not through sys.stdin, whose lock a waiting thread would hold as the interpreter ends.
    with suppress(OSError):
        while typed := os.read(0, 1024):
            for line in typed.decode(errors="replace").splitlines():
                try:
                    orders.append(typed_order(line))
                except InputError as error:
                    warn(f"{error}. {_TYPING_HELP}")


class _ReadingLine:
    """One line that is rewritten above the one where the operator types."""

    def __init__(self, *, quiet: bool) -> None:
        self.summary: dict[str, object] = {"recording": None, "samples": 0, "path_loss_db": None}
        self.last: View | None = None
        self._quiet, self._live = quiet, sys.stderr.isatty()
        self._line_at = 0.0

    def __call__(self, update: "AlignmentUpdate") -> None:
        from ..operations.monitoring import View
        from ..operations.sensor import Loss
        from ..operations.trace_file import Recorded

        if isinstance(update, View):
            self._show(update)
        elif isinstance(update, Recorded):
            self.summary |= {"recording": str(update.path), "samples": update.samples}
            self.tell(str(update))
        elif isinstance(update, Loss):
            self.summary["path_loss_db"] = update.loss_db
            self.tell(update.words)
        elif isinstance(update, Exception):
            self.tell(f"refused: {update}", result=False)

    def tell(self, text: str, *, result: bool = True) -> None:
        with suppress(OSError):
            (say if result and not self._quiet else note)(text)
        self._line_at = 0.0

    def _show(self, view: "View") -> None:
        from ..operations.monitoring import shown

        self.last = view
        self.summary |= {"simulated": view.simulated, "unit": view.unit}
        self.summary |= {"reading": view.reading, "peak": view.peak}
        linear, dbm = shown(view.reading, view.unit)
        parts = [f"{linear:>9} {dbm:>10}", f"peak {shown(view.peak, view.unit)[0]}"]
        if view.level:
            attenuation = f", {view.attenuation_db:g} dB" if view.range_db else ""
            parts.append(f"at {view.level}{attenuation}")
            if math.isfinite(view.off_in_s):
                parts.append(f"off in {units.duration(view.off_in_s)}")
        if view.recorded is not None:
            parts.append(f"{view.recorded:,} kept")
        text = "  ".join(["SIMULATED", *parts] if view.simulated else parts)
        if self._live and self._line_at:
            with suppress(OSError):  # Up a line and back, so that what is being typed stays.
                print(f"\x1b7\x1b[A\r{text[:79]}\x1b[K\x1b8", end="", file=sys.stderr, flush=True)
        elif view.time_s >= self._line_at:
            self._line_at = view.time_s + _LINE_S
            note(text)


def monitor(
    bench: options.BenchFile,
    duration: options.Duration = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Record every reading as CSV, for `fit`.")
    ] = None,
    sample_rate: Annotated[
        str, typer.Option(metavar="RATE", help="Of the recording, if the detector keeps up.")
    ] = "1 kHz",
    fit: Annotated[bool, typer.Option("--fit", help="Fit the recording at the end.")] = False,
    arm: Annotated[
        bool, typer.Option("--arm", help="Switch the laser on. Without it, only read the detector.")
    ] = False,
    power: Annotated[
        str | None, typer.Option(metavar="WATTS", help="For a calibrated laser; 10 mW if absent.")
    ] = None,
    current: Annotated[
        str | None, typer.Option(metavar="AMPS", help="A low one, for a laser with no calibration.")
    ] = None,
    attenuation: Annotated[
        str | None, typer.Option(metavar="DB", help="Beyond the attenuator's least.")
    ] = None,
    power_at_laser: Annotated[
        str | None,
        typer.Option(metavar="WATTS", help="As you measured it: writes path_loss to the bench."),
    ] = None,
    idle: Annotated[
        str,
        typer.Option(metavar="TIME", help="With no --duration, light ends so long after Enter."),
    ] = "5 min",
    force: options.ForceFlag = False,
    wire_log: options.WireLogFile = None,
    json: JsonFlag = False,
) -> None:
    """Read the detector live, to align the beam or to record fades."""
    from ..operations import monitoring
    from ..operations.lit_bench import Level, allowance
    from ..operations.trace_file import check_trace_path

    duration_s = options.amount("--duration", duration, "s", 1e-3, 1e6)
    idle_s = options.amount("--idle", idle, "s", 1, 3600) or 0.0
    rate_hz = options.amount("--sample-rate", sample_rate, "Hz", 1, 1e6) or 0.0
    power_w = options.amount("--power", power, "W", 1e-9, 1000)
    current_a = options.amount("--current", current, "A", 1e-6, 100)
    extra_db = options.amount("--attenuation", attenuation, "dB", 0, 200)
    launch_w = options.amount("--power-at-laser", power_at_laser, "W", 1e-12, 1000)
    if not arm and any(each is not None for each in (power_w, current_a, extra_db, launch_w)):
        raise InputError("Setting the light needs --arm. Without it, only the detector is read.")
    if power_w and current_a:
        raise InputError("Give --power or --current, not both.")
    if fit and (json or not out):
        raise InputError("--fit needs --out, and prints no JSON: `fsoharq fit --json` does.")
    if out:
        check_trace_path(out, overwrite=force)

    top = Level(power_w, "W") if power_w else Level(current_a, "A") if current_a else None
    first: list[Order] = []
    orders: deque[Order] = deque()
    if arm:
        allowed = allowance(testbed.load_bench(bench), top)
        first += [monitoring.Attenuate(extra_db or 0.0), top := allowed.top]
        first += [monitoring.TakeLoss(launch_w)] if launch_w else []
        launch = units.show(allowed.launch_w, "W")
        most = f", which gives at most {launch}" if top.unit == "A" else ""
        note(f"The laser comes on at {top}{most}. A misaligned beam may leave the path unseen.")
        if launch_w and not out:
            duration_s = duration_s or 1e-3
        elif options.at_terminal():
            note(_TYPING_HELP)
            threading.Thread(target=_read_typed_orders, args=(orders,), daemon=True).start()
    first += [monitoring.StartRecording(out, None, rate_hz, force)] if out else []
    if os.name == "nt":
        os.system("")  # It makes an older console follow escape codes.

    display, stopped = _ReadingLine(quiet=json), None
    try:
        with options.logging_wire(wire_log), options.stoppable() as control:
            if monitoring.monitor(
                bench,
                arm=arm,
                top=top,
                first=first,
                orders=orders,
                stop=control,
                listen=display,
                duration_s=duration_s,
                idle_s=idle_s,
            ):
                note(f"The laser is off, after {units.duration(idle_s)} with nothing typed.")
    except Stopped as error:  # Ctrl-C is the usual way to end, so the results are still printed.
        stopped = error
    if json:
        print_json(display.summary)
    elif view := display.last:
        reading = ", ".join(filter(None, monitoring.shown(view.reading, view.unit)))
        say(f"Last reading: {reading}{' (SIMULATED bench)' if view.simulated else ''}")
    if out and fit and display.summary["samples"]:
        fit_file(out)
    if stopped:
        raise stopped
