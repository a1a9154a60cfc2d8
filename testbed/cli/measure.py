"""`run`, `play` and `resume`."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...errors import FsoharqError
from . import options
from .output import JsonFlag, note, print_json, say, say_table, warn

if TYPE_CHECKING:
    from ..results.campaign import Campaign
    from ..results.run import Run
    from ..running.supervisor import Control
    from .terminal import Terminal


if TYPE_CHECKING:
    from ..running.emulation.emulator import PlayUpdate
    from ..running.playing import Played
    from ..running.supervisor import Control


Iperf3Host = Annotated[
    str | None,
    typer.Option(metavar="HOST[:PORT]", help="Count a campaign's datagrams to this iperf3 server."),
]

_LINE_S = 10.0


class _ProgressLines:
    """`path` is a campaign's run file, once that exists."""

    def __init__(self) -> None:
        self._line_at = 0.0
        self.path: Path | None = None

    def __call__(self, update: "PlayUpdate") -> None:
        from ..records import Event
        from ..results.campaign import loss_text
        from ..running.emulation import emulator
        from ..settings import units

        match update:
            case Event(kind="warning" | "fault"):
                warn(update.text)
            case Event():
                note(update.text)
            case emulator.PlayBriefing():
                note(f"{'SIMULATED bench. ' if update.simulated else ''}{update.playback}")
                note(
                    f"A steady launch of {units.show(update.launch_w, 'W')} gives a mean received "
                    f"power of {units.show_dbm(update.received_w)}."
                )
            case emulator.CampaignBriefing():
                note(f"{'SIMULATED bench. ' if update.simulated else ''}{update}")
            case emulator.CampaignStarted():
                self.path = update.path
            case emulator.PointPlayed(point, done, total):
                found = f"loss {loss_text(point)}" if point["sent"] else "played"
                note(f"Point {done} of {total}, {point.label}: {found}")
            case emulator.PlayProgress() if not self.path and update.seconds >= self._line_at:
                self._line_at = update.seconds + _LINE_S
                error_db = update.rms_error_db
                error = f", {error_db:.2g} dB rms off" if math.isfinite(error_db) else ""
                note(f"Playing for {units.duration(update.seconds)}{error}. Ctrl-C ends it.")


def _show_played(played: "Played", json: bool) -> None:
    from ..settings import units

    if json:
        print_json(played.summary())
        return
    marked = " on a SIMULATED bench" if played.simulated else ""
    say(
        f"Played for {played.seconds:.1f} s{marked}, at a mean of "
        f"{units.show_dbm(played.received_w)}, with seed {played.seed}. {played.ended}"
    )
    if played.fidelity:
        say(str(played.fidelity))
        say_table(("", "wanted", "arrived"), played.fidelity.rows(), left=1)
    if played.recorded:
        say(str(played.recorded))


def play_and_print(
    work: Callable[["Control", _ProgressLines], object], wire_log: Path | None, json: bool
) -> None:
    from ..results.campaign import Campaign
    from ..running.playing import Played
    from .tables import show_stored, show_unfinished

    lines = _ProgressLines()
    try:
        with options.logging_wire(wire_log), options.stoppable() as control:
            result = work(control, lines)
    except FsoharqError as error:
        advice = "The finished points are safe. To play the rest"
        show_unfinished(lines.path, error, advice, json=json)
        raise
    if isinstance(result, Campaign):
        show_stored(result, json=json, live=True)
    elif isinstance(result, Played):
        _show_played(result, json)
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
    duration: Annotated[
        str | None, typer.Option(metavar="TIME", help='Such as "30 s"; without it, until Ctrl-C.')
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A campaign's run file, or the scope's records as CSV."),
    ] = None,
    force: options.ForceFlag = False,
    wire_log: options.WireLogFile = None,
    json: JsonFlag = False,
    iperf3: Iperf3Host = None,
) -> None:
    """Play an experiment's fades in real time into a modem, once or as a campaign."""
    from ..running import playing

    power_w = options.amount("--power", power, "W", 1e-9, 1000)
    duration_s = options.amount("--duration", duration, "s", 1e-3, 1e7)
    play_and_print(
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
