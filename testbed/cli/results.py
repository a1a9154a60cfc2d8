"""`show`, `export`, `report` and `replay`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from . import options
from .output import JsonFlag, print_json, say, warn


def say_written(paths: Sequence[Path], json: bool) -> None:
    if json:
        print_json({"files": list(map(str, paths))})
    else:
        say("\n".join(f"Wrote {path}" for path in paths))


def show(
    run: options.RunFile,
    full: Annotated[bool, typer.Option("--full", help="Every round of every point.")] = False,
    json: JsonFlag = False,
) -> None:
    """Print a run's results, also while it is running."""
    from ..results.run import open_run
    from .tables import say_run

    opened = open_run(run)
    for text in opened.warnings:
        warn(text)
    print_json(opened.summary()) if json else say_run(opened, full=full)


def export(
    run: options.RunFile,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The CSV file, one row a round.")],
    force: options.ForceFlag = False,
    json: JsonFlag = False,
) -> None:
    """Write a run as CSV, with a summary of one row a point."""
    from ..reporting.exporting import export as write
    from ..results.run import open_run

    say_written(write(open_run(run), out, overwrite=force), json)


def report(
    run: options.RunFile,
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="An .html page, or the plots as .pdf or .png.")
    ],
    force: options.ForceFlag = False,
    json: JsonFlag = False,
) -> None:
    """Write a self-contained page for the lab book."""
    from ..reporting.page import report as write
    from ..results.run import open_run

    say_written([write(open_run(run), out, overwrite=force)], json)


def replay(run: options.RunFile, json: JsonFlag = False) -> None:
    """Decode a coded run's stored captures again, and compare the verdicts."""
    from ..running.replaying import replay as decode

    found = decode(run)
    if json:
        print_json({"run": str(run), **vars(found)})
    words = found.verdict()
    if not json:
        say(words)
