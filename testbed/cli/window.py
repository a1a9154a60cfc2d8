"""`gui` and `shortcut`."""

from pathlib import Path
from typing import Annotated

import typer

from . import options
from .output import say

_Bench = Annotated[
    Path | None,
    typer.Option("--bench", metavar="FILE", help="The bench file; without one, a simulated bench."),
]


def gui(
    experiment: options.ExperimentFile = None,
    bench: _Bench = None,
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
    bench: _Bench = None,
    to: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Where to put it; else the desktop.")
    ] = None,
    force: options.ForceFlag = False,
) -> None:
    """Make a desktop shortcut that opens the window."""
    from ...gui import make_shortcut

    made = make_shortcut(experiment, bench, to=to, overwrite=force)
    say(f"Made {made}. It opens the window in {Path.cwd()}.")
