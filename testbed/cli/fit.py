"""`fsoharq fit`: a channel from a recording of received power."""

import math
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...errors import InputError
from .output import JsonFlag, print_json, say, say_table, warn

if TYPE_CHECKING:
    from ...calibration.fit.fitted import Fit


def fit(
    trace: Annotated[
        Path, typer.Argument(help="A recording of received power: CSV or text, xlsx, npy or mat.")
    ],
    column: Annotated[
        str | None, typer.Option(help="The signal's heading, or its position counted from 1.")
    ] = None,
    unit: Annotated[
        str | None, typer.Option(help="The signal's unit, such as dBm, mW, V or linear.")
    ] = None,
    sample_rate: Annotated[
        str | None, typer.Option(help='Such as "10 kHz", for a file that gives no times.')
    ] = None,
    dark: Annotated[
        float, typer.Option(help="The reading with no light, in the signal's own unit.")
    ] = 0,
    invert: Annotated[
        bool, typer.Option("--invert", help="The reading falls as the light rises.")
    ] = False,
    decimal: Annotated[
        str | None, typer.Option(help="The decimal mark, point or comma, if the file leaves doubt.")
    ] = None,
    sheet: Annotated[str | None, typer.Option(help="The sheet of a workbook.")] = None,
    skip_lines: Annotated[int, typer.Option(help="Lines to pass over at the top.")] = 0,
    skip_bad_rows: Annotated[
        bool, typer.Option("--skip-bad-rows", help="Leave out rows with no reading, and say so.")
    ] = False,
    plot: Annotated[
        Path | None, typer.Option(help="Draw the measured and fitted tails: .png, .pdf or .svg.")
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Fit a channel to a recording of received power."""
    from ...calibration.fit.fitted import fit_trace
    from ...calibration.fit.plot import plot_fit
    from ...calibration.tables import read_trace
    from ...files import check_picture

    if plot:
        check_picture(plot, overwrite=True)
        if not plot.parent.is_dir():
            raise InputError(f"The plot cannot go to {plot}: expected an existing folder.")
    recorded = read_trace(
        trace,
        column=column,
        unit=unit,
        sample_rate_hz=_hertz(sample_rate),
        dark=dark,
        invert=invert,
        decimal=decimal,
        sheet=sheet,
        skip_lines=skip_lines,
        skip_bad_rows=skip_bad_rows,
    )
    for note in recorded.notes:  # before the fit, as they may explain its failure
        warn(note)
    fitted = fit_trace(recorded)
    if json:
        print_json(_record(fitted))
    else:
        _describe(fitted, timed=recorded.interval_s is not None)
    for warning in fitted.warnings[len(recorded.notes) :]:
        warn(warning)
    if plot:
        plot_fit(fitted, plot)


def _hertz(text: str | None) -> float | None:
    from ..settings.units import parse

    if text is None:
        return None
    try:
        return parse(f"{text} Hz" if text[-1:].isdigit() else text, "Hz")
    except InputError as error:
        raise InputError(f"--sample-rate: {error}.") from None


def _record(fitted: "Fit") -> dict[str, object]:
    record = {field.name: getattr(fitted, field.name) for field in fields(fitted)}
    tail = {field.name: list(getattr(fitted.tail, field.name)) for field in fields(fitted.tail)}
    return record | {"tail": tail}


def _describe(fitted: "Fit", timed: bool) -> None:
    from ...calibration.fit.fitted import channel_table, span
    from ..settings.units import show

    mean = show(fitted.mean, fitted.unit) if fitted.unit else f"{fitted.mean:.4g}"
    say(
        f"{fitted.samples:,} samples, worth {fitted.effective_samples:,.0f} independent ones; "
        f"mean {mean}\n"
    )
    estimates = [
        ("alpha", fitted.alpha, fitted.alpha_interval),
        ("beta", fitted.beta, fitted.beta_interval),
        ("xi", fitted.xi, fitted.xi_interval),
        ("scintillation index", fitted.scintillation_index, fitted.scintillation_interval),
    ]
    rows = [(n, f"{v:.4g}" if math.isfinite(v) else "none", span(i)) for n, v, i in estimates]
    if fitted.coherence_time_s and fitted.coherence_interval_s:
        ends = " to ".join(show(end, "s", 3) for end in fitted.coherence_interval_s)
        rows.append(("coherence time", show(fitted.coherence_time_s, "s", 3), ends))
    else:
        rows.append(("coherence time", "unknown", "" if timed else "needs --sample-rate"))
    say_table(("", "estimate", "95% interval"), rows, left=1)

    tail = fitted.tail
    say("\nShare of time below a level, against the mean power")
    shown = sorted({0, *range(tail.level.size - 2, 0, -2)}, reverse=True)
    say_table(
        ("level", "measured", "95% interval", "fitted", ""),
        [
            (
                f"{10 * math.log10(tail.level[at]):.2f} dB",
                f"{tail.measured[at]:.2e}",
                f"{tail.low[at]:.2e} to {tail.high[at]:.2e}",
                f"{tail.fitted[at]:.2e}",
                "differs" * tail.differs[at],
            )
            for at in shown
        ],
    )
    say("\n" + channel_table(fitted).rstrip())
