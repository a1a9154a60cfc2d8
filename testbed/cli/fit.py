"""`fsoharq fit`: a channel from a recording of received power."""

import math
from dataclasses import asdict, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ... import calibration
from ...core.output.files import check_picture
from ...errors import InputError
from ..settings.units import parse, show
from .options import naming
from .output import JsonFlag, print_json, say, say_table, warn

if TYPE_CHECKING:
    from ...calibration.fit.choice import Dynamics, Recommendation
    from ...calibration.fit.fitted import Fit
    from ...calibration.fit.tail import Tail


def fit(
    trace: Annotated[
        Path,
        typer.Argument(
            help="A recording of received power: text, xlsx, npy, mat, HDF5, TDMS, WAV or "
            "an oscilloscope's binary file."
        ),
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
    encoding: Annotated[
        str | None, typer.Option(help="The text's encoding, such as cp932, if it is misread.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(help="Draw the measured and fitted tails: .png, .pdf or .svg.")
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Fit the channel models to a recording of received power, and name the one to use."""
    if plot:
        check_picture(plot, overwrite=True)
        if not plot.parent.is_dir():
            raise InputError(f"The plot cannot go to {plot}: expected an existing folder.")
    options: dict[str, Any] = {
        "column": column,
        "unit": unit,
        "sample_rate_hz": None if sample_rate is None else _hertz(sample_rate),
        "dark": dark,
        "invert": invert,
        "decimal": decimal,
        "sheet": sheet,
        "skip_lines": skip_lines,
        "skip_bad_rows": skip_bad_rows,
        "encoding": encoding,
    }
    recorded = calibration.read_trace(trace, **options)
    for note in recorded.notes:  # before the fit, as they may explain its failure
        warn(note)
    fitted = calibration.fit_trace(recorded)
    best = calibration.recommend(recorded, fitted, trace, options)
    if json:
        print_json(_fit_json(fitted, best))
    else:
        _say_estimates(fitted, timed=recorded.interval_s is not None)
        _say_models(fitted.tail, best)
    for warning in fitted.warnings[len(recorded.notes) :]:
        warn(warning)
    if plot:
        calibration.plot_fit(fitted, plot, best)


def _hertz(text: str) -> float:
    with naming("--sample-rate"):
        return parse(f"{text} Hz" if text[-1:].isdigit() else text, "Hz")


def _fit_json(fitted: "Fit", best: "Recommendation") -> dict[str, object]:
    record = {each.name: getattr(fitted, each.name) for each in fields(fitted)}
    del record["limit"]
    tail = {field.name: list(getattr(fitted.tail, field.name)) for field in fields(fitted.tail)}
    beyond = [
        dict(zip(("level", "share", "low", "high"), row, strict=True))
        for row in _extrapolated(best)
    ]
    return record | {
        "tail": tail | {"outside": fitted.tail.outside.tolist()},
        "recommended": {
            "model": best.model,
            "table": best.table,
            "tail": best.tail.fitted.tolist(),
            "outside": best.tail.outside.tolist(),
            "supported_share": best.supported_share,
            "supported_level": best.supported_level,
            "beyond": beyond,
        },
        "dynamics": best.dynamics and asdict(best.dynamics) | {"matches": best.dynamics.matches},
        "models": [
            {
                "model": each.model,
                "description": each.description,
                "tail": each.tail.fitted.tolist(),
                "outside": each.tail.outside.tolist(),
                "fault": each.fault,
            }
            for each in best.candidates
        ],
    }


def _extrapolated(best: "Recommendation") -> list[tuple[float, ...]]:
    """A fitted tail's level, share and interval, for three decades below the measured shares."""
    from ...core.channel.recording import TailedRecording

    channel = best.channel
    if not isinstance(channel, TailedRecording):
        return []
    first = math.ceil(math.log10(best.tail.measured[0])) - 1
    shares = [10.0 ** (first - decade) for decade in range(3)]
    low, high = channel.interval(shares)
    return list(zip(channel.ppf(shares).tolist(), shares, low.tolist(), high.tolist(), strict=True))


def _say_estimates(fitted: "Fit", timed: bool) -> None:
    from ...calibration.fit.fitted import estimates

    mean = show(fitted.mean, fitted.unit) if fitted.unit else f"{fitted.mean:.4g}"
    say(
        f"{fitted.samples:,} samples, worth {fitted.effective_samples:,.0f} independent ones; "
        f"mean {mean}\n"
    )
    rows = estimates(fitted)
    if fitted.coherence_time_s and fitted.coherence_interval_s:
        ends = " to ".join(show(end, "s", 3) for end in fitted.coherence_interval_s)
        rows.append(("coherence time", show(fitted.coherence_time_s, "s", 3), ends))
    else:
        rows.append(("coherence time", "unknown", "" if timed else "needs --sample-rate"))
    say_table(("Gamma-Gamma", "estimate", "95% interval"), rows, left=1)


def _say_models(tail: "Tail", best: "Recommendation") -> None:
    from ...core.channel.catalogue import MODELS

    say("\nThe models against the measured tail")
    say_table(
        ("model", "finding", "levels outside", "furthest off"),
        [
            (
                each.description if each.model in MODELS else each.model,
                "use this" if each.channel is best.channel else each.fault or "follows the tail",
                f"{each.tail.outside.sum()} of {tail.level.size}",
                f"{max(each.tail.ratio.max(), 1 / each.tail.ratio.min()):.3g}×",
            )
            for each in best.candidates
        ],
        left=2,
    )

    say("\nCDF at each level, against the mean power; * is outside the interval")
    fits = {each.model: each.tail for each in best.candidates if each.model == "gamma-gamma"}
    fits[best.model] = best.tail
    say_table(
        ("level", "measured", "95% interval", *fits),
        [
            (
                _decibels(tail.level[at]),
                f"{tail.measured[at]:.2e}",
                f"{tail.low[at]:.2e} to {tail.high[at]:.2e}",
                *(_fitted_cell(each, at) for each in fits.values()),
            )
            for at in reversed(range(tail.level.size))
        ],
    )
    if beyond := _extrapolated(best):
        say("\nDeeper, if the power law holds")
        say_table(
            ("level", "CDF", "95% interval"),
            [(_decibels(z), f"{u:.0e}", f"{low:.1e} to {high:.1e}") for z, u, low, high in beyond],
        )
    if best.dynamics:
        _say_time_statistics(best.dynamics)
    say("\n" + "\n".join(best.summary[:2] + best.summary[3:]))  # the table explains snr_db
    say("\n" + best.table.rstrip())


def _fitted_cell(tail: "Tail", at: int) -> str:
    return f"{tail.fitted[at]:.2e} *" if tail.outside[at] else f"{tail.fitted[at]:.2e}"


def _say_time_statistics(dynamics: "Dynamics") -> None:

    seen, model = dynamics.recording, dynamics.markov
    curves = zip(seen.lags_s, seen.autocorrelation, model.autocorrelation, strict=True)
    rows: list[tuple[str, ...]] = [
        (f"autocorrelation at {show(lag_s, 's', 3)}", f"{own:.2f}", f"{modelled:.2f}")
        for lag_s, own, modelled in curves
    ]
    for pair in zip(seen.crossings, model.crossings, strict=True):
        level = f"at a CDF of {pair[0].cdf:g} ({pair[0].count:,} fades)"
        rows.append((f"level-crossing rate {level}", *(f"{c.rate_hz:.3g}/s" for c in pair)))
        rows.append(("  mean fade duration", *(show(c.mean_duration_s, "s", 2) for c in pair)))
    say("")
    say_table(("in time", "recording", "Markov model"), rows, left=1)


def _decibels(level: float) -> str:
    return f"{10 * math.log10(max(level, 1e-300)):.2f} dB"
