"""`run`, `play` and `resume`, and the window that does the same: `gui` and its `shortcut`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from . import options
from .output import JsonFlag, say

if TYPE_CHECKING:
    from .. import Campaign, Control, Played, Run

_Iperf3Host = Annotated[
    str | None,
    typer.Option(metavar="HOST[:PORT]", help="Count a campaign's datagrams to this iperf3 server."),
]


def _play_and_print(
    work: Callable[["Control", Callable[[Any], None]], "Played | Run | Campaign"],
    wire_log: Path | None,
    json: bool,
) -> None:
    from ..running.playing import Played
    from .tables import show_played, show_stored, showing_if_unfinished
    from .terminal import PlaybackLines

    lines, advice = PlaybackLines(), "The finished points are safe. To play the rest"
    with (
        showing_if_unfinished(lines, advice, json=json),
        options.logging_wire(wire_log),
        options.stoppable() as control,
    ):
        result = work(control, lines)
    if not isinstance(result, Played):
        show_stored(result, json=json, live=True)
        return
    show_played(result, json=json)
    if result.stopped:
        raise result.stopped


def play(
    bench: options.BenchFile,
    experiment: options.ExperimentFile = None,
    power: Annotated[
        str | None,
        typer.Option(metavar="WATTS", help="The laser's, such as 10mW. A campaign needs none."),
    ] = None,
    arm: options.ArmFlag = False,
    duration: options.Duration = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A campaign's run file, or the scope's records as CSV."),
    ] = None,
    force: options.ForceFlag = False,
    wire_log: options.WireLogFile = None,
    json: JsonFlag = False,
    iperf3: _Iperf3Host = None,
) -> None:
    """Play an experiment's fades in real time into a modem, once or as a campaign."""
    from ..running import playing

    power_w = options.amount("--power", power, "W", 1e-9, 1000)
    duration_s = options.amount("--duration", duration, "s", 1e-3, 1e7)
    _play_and_print(
        lambda control, lines: playing.play(
            experiment,
            bench,
            power_w=power_w,
            arm=options.consent(arm),
            duration_s=duration_s,
            out=out,
            overwrite=force,
            stop=control,
            listen=lines,
            iperf3=iperf3,
        ),
        wire_log,
        json,
    )


def _run_and_print(
    work: Callable[..., "Run | Campaign"], wire_log: Path | None, verbose: bool, json: bool
) -> None:
    from ...drivers.safety.stopping import when_stuck
    from .tables import show_stored, showing_if_unfinished
    from .terminal import Terminal

    terminal, advice = Terminal(), "The laser is off, and the data so far is safe. To finish"
    with (
        showing_if_unfinished(terminal, advice, json=json, verbose=verbose),
        options.logging_wire(wire_log),
        options.stoppable() as control,
        terminal,
    ):
        when_stuck(control, options.exit_when_stuck)
        finished = work(control=control, listen=terminal)
    show_stored(finished, json=json, verbose=verbose, live=True)


def run(
    experiment: options.ExperimentFile = None,
    bench: options.OptionalBenchFile = None,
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

    work = partial(start.run, experiment, bench, out=out, arm=options.consent(arm), notes=notes)
    _run_and_print(work, wire_log, verbose, json)


def resume(
    run: options.RunFile,
    bench: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The bench file, if it has moved.")
    ] = None,
    arm: options.ArmFlag = False,
    wire_log: options.WireLogFile = None,
    verbose: options.VerboseFlag = False,
    json: JsonFlag = False,
    iperf3: _Iperf3Host = None,
) -> None:
    """Finish a stopped or killed run or campaign, with the same fades."""
    from ..results.run import Run, as_stored
    from ..running import start

    work = partial(start.resume, run, bench, arm=options.consent(arm), iperf3=iperf3)
    if isinstance(as_stored(run), Run):
        _run_and_print(work, wire_log, verbose, json)
    else:
        _play_and_print(lambda control, lines: work(control=control, listen=lines), wire_log, json)


def gui(
    experiment: options.ExperimentFile = None,
    bench: options.OptionalBenchFile = None,
    start: Annotated[
        bool, typer.Option("--start", help="Start at once; a bench still asks before light.")
    ] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A new file for the first run.")
    ] = None,
) -> None:
    """Open the window."""
    from ...gui import launch

    raise typer.Exit(launch(experiment, bench, start=start, out=out))


def shortcut(
    experiment: options.ExperimentFile = None,
    bench: options.OptionalBenchFile = None,
    to: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Where to put it; else the desktop.")
    ] = None,
    force: options.ForceFlag = False,
) -> None:
    """Make a desktop shortcut that opens the window."""
    from ...gui import make_shortcut

    made = make_shortcut(experiment, bench, to=to, overwrite=force)
    say(f"Made {made}. It opens the window in {Path.cwd()}.")
