"""`fsoharq play`: the bench as a link emulator."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from . import options
from .output import JsonFlag, note, print_json, say, say_table, warn

if TYPE_CHECKING:
    from ..running.playing import News

_LINE_S = 10.0


class _ProgressLines:
    def __init__(self) -> None:
        self._line_at = 0.0

    def __call__(self, news: "News") -> None:
        from ..records import Event
        from ..running.playing import PlayBriefing, PlayProgress
        from ..settings import units

        if isinstance(news, Event):
            (warn if news.kind == "warning" else note)(news.text)
        elif isinstance(news, PlayBriefing):
            note(f"{'SIMULATED bench. ' if news.simulated else ''}{news.playback}")
            note(f"The laser will give a steady {units.show(news.launch_w, 'W')}.")
        elif isinstance(news, PlayProgress) and news.seconds >= self._line_at:
            self._line_at = news.seconds + _LINE_S
            error_db = news.rms_error_db
            error = f", {error_db:.2g} dB rms off" if math.isfinite(error_db) else ""
            note(f"Playing for {units.duration(news.seconds)}{error}. Ctrl-C ends it.")


def play(
    bench: options.BenchFile,
    power: Annotated[str, typer.Option(metavar="WATTS", help="The laser's, such as 10mW.")],
    experiment: options.ExperimentFile = None,
    arm: options.ArmFlag = False,
    duration: Annotated[
        str | None, typer.Option(metavar="TIME", help='Such as "30 s"; without it, until Ctrl-C.')
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Keep the scope's records as CSV, for `fit`."),
    ] = None,
    force: options.ForceFlag = False,
    wire_log: options.WireLogFile = None,
    json: JsonFlag = False,
) -> None:
    """Play an experiment's fades in real time, as a link emulator."""
    from ..running import playing

    power_w = options.amount("--power", power, "W", 1e-9, 1000) or 0.0
    duration_s = options.amount("--duration", duration, "s", 1e-3, 1e7)
    with options.logging_wire(wire_log), options.stoppable() as control:
        played = playing.play(
            experiment,
            bench,
            power_w=power_w,
            arm=options.consent(arm),
            duration_s=duration_s,
            out=out,
            overwrite=force,
            stop=control,
            listen=_ProgressLines(),
        )
    if json:
        print_json(played.summary())
    else:
        marked = " on a SIMULATED bench" if played.simulated else ""
        say(
            f"Played for {played.seconds:.1f} s{marked}, with seed {played.seed}. The laser is off."
        )
        if played.fidelity:
            say(str(played.fidelity))
            say_table(("", "wanted", "arrived"), played.fidelity.rows(), left=1)
        if played.recorded:
            say(str(played.recorded))
    if played.stopped:
        raise played.stopped
