"""`gui`."""

from pathlib import Path
from typing import Annotated

import typer

from . import options


def gui(
    experiment: options.ExperimentFile = None,
    bench: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The bench file; without one, a simulated bench."),
    ] = None,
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
