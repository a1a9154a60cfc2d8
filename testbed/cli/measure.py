"""`run` and `resume`."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...errors import FsoharqError
from . import options
from .output import JsonFlag
from .play import Iperf3Host, play_and_print

if TYPE_CHECKING:
    from ..results.campaign import Campaign
    from ..results.run import Run
    from ..running.supervisor import Control
    from .terminal import Terminal


def _run_and_print(
    work: Callable[["Control", "Terminal"], "Run | Campaign"],
    wire_log: Path | None,
    verbose: bool,
    json: bool,
) -> None:
    from ...drivers.safety.stopping import when_stuck
    from .tables import show_stored, show_unfinished
    from .terminal import Terminal

    terminal = Terminal()
    try:
        with options.logging_wire(wire_log), options.stoppable() as control, terminal:
            when_stuck(control, options.exit_when_stuck)
            finished = work(control, terminal)
    except FsoharqError as error:
        advice = "The laser is off, and the data so far is safe. To finish"
        show_unfinished(terminal.path, error, advice, json=json, verbose=verbose)
        raise
    show_stored(finished, json=json, verbose=verbose, live=True)


def run(
    experiment: options.ExperimentFile = None,
    bench: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The bench file; without one, a simulated bench."),
    ] = None,
    arm: options.ArmFlag = False,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A new run file; by default, in runs/.")
    ] = None,
    notes: Annotated[str, typer.Option(metavar="TEXT", help="Notes to keep with the run.")] = "",
    wire_log: options.WireLogFile = None,
    verbose: options.VerboseFlag = False,
    json: JsonFlag = False,
) -> None:
    """Measure an experiment's outage on a bench, against theory."""
    from ..running import start

    _run_and_print(
        lambda control, terminal: start.run(
            experiment,
            bench,
            out=out,
            arm=options.consent(arm),
            notes=notes,
            control=control,
            listen=terminal,
        ),
        wire_log,
        verbose,
        json,
    )


def resume(
    run: options.RunFile,
    bench: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The bench file, if it has moved.")
    ] = None,
    arm: options.ArmFlag = False,
    wire_log: options.WireLogFile = None,
    verbose: options.VerboseFlag = False,
    json: JsonFlag = False,
    iperf3: Iperf3Host = None,
) -> None:
    """Finish a stopped or killed run or campaign, with the same fades."""
    from ..results.run import Run, as_stored
    from ..running import start

    def finish(control: "Control", listen: Callable[[Any], None]) -> "Run | Campaign":
        consent = options.consent(arm)
        return start.resume(run, bench, arm=consent, control=control, listen=listen, iperf3=iperf3)

    if isinstance(as_stored(run), Run):
        _run_and_print(finish, wire_log, verbose, json)
    else:
        play_and_print(finish, wire_log, json)
