"""`show`, `export`, `report`, `plot` and `replay`."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from ...errors import InputError
from . import options
from .output import JsonFlag, print_json, say, warn


def say_written(paths: Sequence[Path], json: bool) -> None:
    if json:
        print_json({"files": list(map(str, paths))})
    else:
        say("\n".join(f"Wrote {path}" for path in paths))


def show(
    run: options.RunFile,
    verbose: options.VerboseFlag = False,
    json: JsonFlag = False,
) -> None:
    """Print a run's results, also while it is running."""
    from ..results.run import as_stored
    from .tables import show_stored

    show_stored(as_stored(run), json=json, verbose=verbose, live=False)


def export(
    run: options.RunFile,
    out: Annotated[
        Path,
        typer.Option(
            metavar="FILE", help="A .csv of the data, a .tex table, or a .toml of the settings."
        ),
    ],
    force: options.ForceFlag = False,
    json: JsonFlag = False,
    fades: Annotated[
        int | None,
        typer.Option(metavar="POINT", help="Write the fades that a campaign's point played."),
    ] = None,
) -> None:
    """Write a run as CSV with a summary, as a LaTeX table, or as an experiment file."""
    from ..reporting.exporting import export as write
    from ..results.run import as_stored

    opened = as_stored(run)
    written = write(opened, out, fades=fades, overwrite=force)
    if opened.status != "complete":
        warn(f"This run is not complete ({opened.state}). {opened.missing or ''}".strip())
    say_written(written, json)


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

    say_written([write(run, out, overwrite=force)], json)


def plot(
    runs: Annotated[
        list[Path],
        typer.Argument(metavar="RUN...", help="Run files, or .toml experiments for theory."),
    ],
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="A .pdf, .svg or .png; the numbers go beside it.")
    ],
    quantity: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="outage, throughput, goodput, power (summed over a packet's rounds), mean_power, "
            "delay, latency or latency_p99. By default the outage, or "
            "for a target outage the power.",
        ),
    ] = None,
    axis: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="round, snr_db, rate, rounds, round_interval, average, peak, or another key "
            "that is a list, such as elevation. "
            "auto takes the one that joins the most points.",
        ),
    ] = "auto",
    width: Annotated[
        str, typer.Option(metavar="LENGTH", help='In inches, or such as "89 mm".')
    ] = "3.5",
    label: Annotated[
        list[str] | None,
        typer.Option(metavar="TEXT", help="Once for each series, in place of its usual label."),
    ] = None,
    force: options.ForceFlag = False,
    json: JsonFlag = False,
) -> None:
    """Draw one chart of any runs and experiments, for a paper."""
    from ...core.output.drawing import save_chart
    from ...core.output.files import check_picture
    from ..reporting.plots import chart_of

    width_in = _inches(width)
    check_picture(out, overwrite=force)
    chart = chart_of(runs, quantity and quantity.lower(), axis, label or ())
    say_written(save_chart(chart, out, width_in, overwrite=force), json)
    if not json:
        say(f"For its caption: {chart.caption}")


def _inches(text: str) -> float:
    from ..settings import units

    with suppress(ValueError):
        return float(re.sub(r"in(ch(es)?)?$", "", text.strip()))
    with suppress(InputError):
        return units.parse(text, "m") / 0.0254
    raise InputError(
        f'--width: expected inches, such as 3.5, or a length such as "89 mm", not {text!r}.'
    )


def replay(run: options.RunFile, json: JsonFlag = False) -> None:
    """Decode a coded run's stored captures again, and compare the ACKs and NACKs."""
    from ..running.replaying import replay as decode

    found = decode(run)
    if json:
        print_json({"run": str(run), **vars(found)})
    words = found.words()
    if not json:
        say(words)
