"""Export a run or a playback campaign: as CSV with a summary, as a LaTeX table, or as TOML."""

import math
import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from functools import lru_cache, partial
from itertools import chain
from os import PathLike
from pathlib import Path

import tomlkit

from ...core.output.files import check_output, replacing, write_csv
from ...errors import InputError, typed
from ..operations.trace_file import check_trace_path
from ..parts.faders import NO_EMULATOR
from ..planning.detection import detection_of
from ..results.campaign import PLAYBACK_COLUMNS, Campaign, campaign_lines, campaign_table
from ..results.curves import QUANTITIES, Plotted
from ..results.point import PointResult
from ..results.run import ROUND_CLIPPED, Run, RunSource, as_stored, reading, settings_rows
from ..results.series import point_names
from ..results.table import COLUMNS, ResultRow, last_row, rows_of
from ..results.words import Selection, TextTable, sweep_caveats

_CsvRows = Iterator[Sequence[object]]  # a heading, and then rows that are read lazily

_LATEX_ESCAPES = str.maketrans(
    {
        **{sign: f"\\{sign}" for sign in "#$%&_"},
        # In braces, since a row that begins with either would be an argument of the \\ before it.
        **{sign: f"{{{sign}}}" for sign in "[*"},
        **{sign: f"${sign}$" for sign in "<>|"},
        "{": r"$\{$",
        "}": r"$\}$",
        "\\": r"$\backslash$",
        "~": r"$\sim$",
        "^": r"\^{}",
        '"': "''",
        "`": "{`}",  # After ! or ?, it would make a ligature.
        "−": "$-$",
        "∞": r"$\infty$",
        "≤": r"$\le$",
        "≥": r"$\ge$",
        **dict.fromkeys("µμ", r"$\mu$"),
        **{
            letter: f"$\\{name}$"
            for letter, name in zip(
                "αβγλξσ", ("alpha", "beta", "gamma", "lambda", "xi", "sigma"), strict=True
            )
        },
    }
)
_HEADING_WIDTH = 15
# One column for each group: the first of its quantities that every point has.
_LATEX_QUANTITIES = (("goodput", "throughput"), ("mean_power",), ("latency", "delay"))

_ROUNDS_QUERY = """
SELECT point, points.snr_db, rate, scheme, method, packet, time_s,
       coalesce(fades.fade, packets.fade), {weight}, {clipped}, round, power_w,
       coalesce(reading, 'nan'),
       CASE WHEN ack THEN 'ACK' WHEN power_w THEN 'NACK' ELSE 'not sent' END, ? {extra}
FROM rounds JOIN packets USING (point, packet) JOIN points USING (point)
LEFT JOIN fades USING (point, packet, round) LEFT JOIN scenarios USING (point)
LEFT JOIN receptions USING (point, packet, round)
ORDER BY rounds.point, rounds.packet, round
"""
# The summary's released columns keep their places, for scripts that count them. Each round's
# columns follow _LEADING, the settings follow _MIDDLE, and any others come last.
_LEADING = (
    "point", "snr (dB)", "rate (bit/use)", "rounds", "scheme", "method", "average budget (W)",
    "peak (W)", "packets", "outage", "outage low", "outage high", "outage low by calibration",
    "outage high by calibration", "theory outage", "average power (W)", "average power low (W)",
    "average power high (W)", "theory average power (W)", "throughput (bit/use)",
    "throughput low (bit/use)", "throughput high (bit/use)", "theory throughput (bit/use)",
    "agrees", "offset (dB)", "drift (dB)", "clipped high", "clipped low", "status", "simulated",
    "notes",
)  # fmt: skip
_MIDDLE = (
    "outage low in total", "outage high in total", "round interval (s)", "theory delay (s)",
    "coded theory outage", "implementation loss (dB)", "undetected errors", "ratio", "ratio low",
    "ratio high", "allowance", "replay outage", "replay low", "replay high",
)  # fmt: skip
_EACH_ROUND = ("power_w", "outage", "low", "high", "theory")
_CAMPAIGN_SUMMARY = ("received_dbm", "sent", "lost", "loss", "low", "high", "theory", "relock_s")
_ROWS_AT_ONCE = 100_000


def escape_latex(text: str) -> str:
    """Any text, so that LaTeX prints it and runs none of it."""
    plain = "".join(letter if letter.isprintable() else " " for letter in text)
    return re.sub(r"-(?=-)", "-{}", plain.translate(_LATEX_ESCAPES))


def _number(value: float | None, digits: int = 3) -> str:
    """In LaTeX's maths mode, without the dollar signs."""
    if value is None or not math.isfinite(value):
        return r"\mbox{--}"
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    if -2 <= int(exponent) < 5:
        return f"{value:.{max(digits - 1 - int(exponent), 0)}f}" if value else "0"
    return rf"{mantissa}\times10^{{{int(exponent)}}}"


def _outage(row: ResultRow) -> str:
    if row["failures"] == 0:
        return f"$<{_number(row['total_high'], 2)}$"
    return f"${_number(row['outage'])}$"


def _interval(row: ResultRow) -> str:
    if not row["failures"]:
        return "--"
    return f"${_number(row['total_low'])}$ to ${_number(row['total_high'])}$"


def _theory(row: ResultRow) -> str:
    return f"$<{_number(bound, 2)}$" if (bound := row.bound()) else f"${_number(row['theory'])}$"


def _measured(quantity: Plotted, row: ResultRow) -> str:
    return f"${_number(quantity.read(row))}$"


def _heading(title: str) -> str:
    """On several lines, to keep the column narrow."""
    lines = r"\\".join(
        map(escape_latex, textwrap.wrap(title[:1].upper() + title[1:], _HEADING_WIDTH))
    )
    return rf"\shortstack[r]{{{lines}}}" if len(title) > _HEADING_WIDTH else lines


def _latex_of_run(run: Run) -> tuple[TextTable, str]:
    """One row a point, after its last round. Settings that all points share are in the caption."""
    rows = [last_row(point) for point in run.points]
    names, shared = point_names([row.plan for row in rows])
    selection: Selection = {"Point": list(map(escape_latex, names)), "Packets": "packets"}
    selection |= {"Outage": _outage, "95% interval": _interval, "Theory": _theory}
    solved_for = [("power",)] if rows[0]["target_outage"] else []
    for group in (*solved_for, *_LATEX_QUANTITIES):
        for quantity in map(QUANTITIES.__getitem__, group):
            if all(quantity.metric in row.metrics() for row in rows):
                selection[quantity.axis_title] = partial(_measured, quantity)
                break
    sentences = [f"{run.name}: {shared}", "Intervals include the calibration and drift"]
    sentences += sweep_caveats(run.points)
    if run.faded_by == "laser":
        sentences.append(NO_EMULATOR)
    return TextTable.of(rows, selection, left=1), ". ".join(sentences) + "."


def _latex_of_campaign(campaign: Campaign) -> tuple[TextTable, str]:
    table = campaign_table(campaign.points)
    rows = [[_signs_and_powers(escape_latex(cell)) for cell in row] for row in table.rows]
    caption = " ".join([f"{campaign.name}: frame loss.", *campaign_lines(campaign)])
    return table._replace(rows=rows), caption


def _signs_and_powers(cell: str) -> str:
    """-20.0 gets a minus sign, and 1.5e-05 a power of ten."""
    cell = re.sub(r"([\d.]+)e-0*(\d+)", r"$\1\\times10^{-\2}$", cell)
    return re.sub(r"^-(?=\d)", "$-$", cell)


def _latex_table(run: Run | Campaign) -> str:
    table, caption = _latex_of_campaign(run) if isinstance(run, Campaign) else _latex_of_run(run)
    headings = list(map(_heading, table.header))
    header, *body = (" & ".join(cells) + r" \\" for cells in [headings, *table.rows])
    alignment = ("l" * table.left).ljust(len(headings), "r")
    if run.simulated:
        caption += " SIMULATED bench."
    if run.status != "complete":
        caption += " The run is not complete."
    lines = [
        r"\begin{table*}",
        r"\centering\footnotesize\setlength{\tabcolsep}{4pt}",
        rf"\caption{{{escape_latex(caption)}}}",
        rf"\begin{{tabular}}{{{alignment}}}",
        r"\hline",
        header,
        r"\hline",
        *body,
        r"\hline",
        r"\end{tabular}",
        r"\end{table*}",
    ]
    return "\n".join(lines) + "\n"


def _summary_cells(run: Run, point: int) -> dict[str, object]:
    """A point's columns in its last round, by title, with the run's state."""
    row = last_row(run.points[point])
    columns = [each for each in row.columns() if each.flat and each.name != "power_w"]
    cells = {column.csv or column.title: row[column.name] for column in columns}
    if row["code"]:
        cells["coded theory outage"] = row["theory"]
    if row["paper_outage"] is not None:
        cells |= _round_cells(run.points[point], ["paper_outage"])
    return cells | {
        "point": point,
        "drift (dB)": run.drift_db(point),
        "status": run.status,
        "notes": "\n".join(run.notes),
    }


def _round_cells(result: PointResult, names: Sequence[str]) -> dict[str, object]:
    return {
        f"round {row.index + 1} {COLUMNS[name].title}": row[name]
        for row in rows_of(result)
        for name in names
    }


def _summary(run: Run) -> _CsvRows:
    rounds = [_round_cells(result, _EACH_ROUND) for result in run.points]
    settings = [
        {key: value for key, value in each.items() if not (key in COLUMNS and COLUMNS[key].flat)}
        for each in settings_rows(run)
    ]
    rows = [_summary_cells(run, at) | rounds[at] | settings[at] for at in range(len(rounds))]
    present = dict.fromkeys(chain(*rows))
    order = dict.fromkeys(chain(_LEADING, *rounds, _MIDDLE, *settings, present))
    return _selected(rows, [title for title in order if title in present])


def _selected(rows: Iterable[dict[str, object]], titles: Sequence[str]) -> _CsvRows:
    yield titles
    for row in rows:
        yield [row.get(title) for title in titles]


def _rounds(run: Run) -> _CsvRows:
    plan = run.stages[0].plan
    extra = detection_of(plan).columns
    if plan.scenario.round_interval_s is not None:
        extra = {"round interval (s)": "round_interval_s"} | extra
    scenarios = [stage.plan.scenario for stage in run.stages]
    conditions = [dict(each.conditions.given) for each in scenarios]
    if any(each.ack_loss for each in scenarios):
        for given, scenario in zip(conditions, scenarios, strict=True):
            given["ack loss"] = scenario.ack_loss
    swept = list(dict.fromkeys(chain(*conditions)))
    yield (
        "point", "snr (dB)", "rate (bit/use)", "scheme", "method", "packet", "unix time (s)",
        "fade", "weight", "clipped", "round", "power (W)",
        f"reading ({run.calibration.detector.unit})", "verdict", "simulated", *extra, *swept,
    )  # fmt: skip
    query = _ROUNDS_QUERY.format(
        weight="adaptive_weight(point, packet)" if run.header.sampling == "adaptive" else "weight",
        clipped=ROUND_CLIPPED,
        extra="".join(f", {column}" for column in extra.values()),
    )
    with reading(run.path) as db:
        weights = lru_cache(1)(partial(run.weights, db))
        db.create_function(
            "adaptive_weight", 2, lambda point, packet: float(weights(point)[packet])
        )
        values = [tuple(each.get(title) for title in swept) for each in conditions]
        yield from (row + values[row[0]] for row in db.execute(query, (str(run.simulated),)))


def _csv_of_campaign(campaign: Campaign) -> tuple[_CsvRows, _CsvRows]:
    """Every column and setting of each point, and the main ones."""

    def title(name: str) -> str:
        return PLAYBACK_COLUMNS[name].title if name in PLAYBACK_COLUMNS else name

    notes = {"notes": "\n".join(campaign.notes)}
    rows = [{title(name): value for name, value in row.items()} | notes for row in campaign.rows]
    swept = dict.fromkeys(name for channel in campaign.plan.channels for name in channel.swept)
    main = ["point", *swept, *map(title, _CAMPAIGN_SUMMARY), "status", "simulated"]
    return _selected(rows, list(dict.fromkeys(chain(*rows)))), _selected(rows, main)


def _csv_tables(run: Run | Campaign) -> tuple[_CsvRows, _CsvRows]:
    """The data and the summary."""
    return _csv_of_campaign(run) if isinstance(run, Campaign) else (_rounds(run), _summary(run))


def _write_fades(campaign: Campaign, point: int, out: Path, *, overwrite: bool) -> None:
    """One period of a point's fades, with its start time, as a table that `fit` reads."""
    times_s, powers_w = campaign.fades(point)
    played = campaign.points[point]
    if played.count is None:
        raise InputError(f"Point {point} has not been played, so its fades have no start time.")
    start_s = played.count.fades_start_s
    started = datetime.fromtimestamp(start_s, UTC).isoformat(timespec="milliseconds")
    bench = " on a SIMULATED bench" if campaign.simulated else ""
    comments = (
        f"The fades that fsoharq played{bench} at point {point}: power by the calibration",
        f"Start {started} (Unix time {start_s:.3f} s); they repeat every {played['period_s']:g} s",
        f"Frames were counted for {played['duration_s']:.3f} s from {played['start_s']:.3f} s",
    )

    def rows() -> _CsvRows:
        yield from ([f"# {comment}"] for comment in comments)
        yield "time (s)", "power (W)"
        for at in range(0, times_s.size, _ROWS_AT_ONCE):
            some = slice(at, at + _ROWS_AT_ONCE)
            yield from zip(times_s[some].round(12).tolist(), powers_w[some].tolist(), strict=True)

    write_csv(out, rows(), overwrite=overwrite)


def experiment_text(run: Run | Campaign) -> str:
    """An experiment file that repeats the run."""
    lines = [f"The settings of {run.path.name}, made with fsoharq {run.header.software}."]
    if isinstance(run, Run):
        lines += [
            f"It used a {kind} of the user's own, which is not in this file: {name}."
            for kind, name in run.own.items()
        ]
    comments = "".join(f"# {' '.join(line.split())}\n" for line in lines)
    return f"{comments}\n{tomlkit.dumps(run.settings())}"


def summary_beside(out: Path) -> Path:
    return out.with_name(f"{out.stem}.summary.csv")


def _write_pair(
    data: _CsvRows, points: _CsvRows, out: Path, *, overwrite: bool
) -> tuple[Path, Path]:
    summary, rows = summary_beside(out), list(points)
    check_output(summary, overwrite=overwrite)
    write_csv(out, data, overwrite=overwrite)
    write_csv(summary, rows, overwrite=overwrite)
    return out, summary


def _joined(runs: Sequence[Run | Campaign], tables: Sequence[_CsvRows]) -> _CsvRows:
    """One table with the columns of all, in which each row names its run."""
    headings = [next(table) for table in tables]
    titles = list(dict.fromkeys(title for heading in headings for title in heading))
    yield "run", "file", *titles
    for run, heading, table in zip(runs, headings, tables, strict=True):
        for row in table:
            cells = dict(zip(heading, row, strict=True))
            yield run.name, run.path.name, *map(cells.get, titles)


@typed
def export(
    run: RunSource, out: str | PathLike[str], *, fades: int | None = None, overwrite: bool = False
) -> tuple[Path, ...]:
    """Write a run's data as CSV or as a LaTeX table, or its settings as an experiment file.

    Parameters
    ----------
    run
        A `Run`, or a run file's path.
    out
        NAME.csv gets every round, and NAME.summary.csv beside it one row a point. NAME.toml gets
        the settings with every default filled in, which repeat the run. NAME.tex gets a table of
        the main results, with one row a point. A playback campaign has a row a point in each table.
    fades
        The number of a campaign's point, from 0. NAME.csv then gets the fades that it played.
    overwrite
        Whether files may be replaced.

    Returns
    -------
    tuple of Path
        The files that were written.
    """
    run, out = as_stored(run), Path(out)
    check_output(out, overwrite=overwrite)
    if fades is not None:
        if not isinstance(run, Campaign):
            raise InputError("--fades is for a playback campaign. A run's CSV has every fade.")
        check_trace_path(out, overwrite=overwrite)
        _write_fades(run, fades, out, overwrite=overwrite)
        return (out,)
    if out.suffix.lower() in (".toml", ".tex"):
        text = _latex_table(run) if out.suffix.lower() == ".tex" else experiment_text(run)
        with replacing(out, overwrite=overwrite) as draft:
            draft.write_text(text, encoding="utf-8", errors="replace")
        return (out,)
    if out.suffix.lower() not in (".csv", ".txt", ""):
        raise InputError(f"{out}: expected a name that ends in .csv, .tex or .toml.")
    return _write_pair(*_csv_tables(run), out, overwrite=overwrite)


def export_together(runs: Sequence[Run | Campaign], out: Path) -> tuple[Path, Path]:
    """`export` for several runs, into one pair of files. Existing files are replaced."""
    if out.suffix.lower() != ".csv":
        raise InputError(f"{out}: the export is CSV, so expected a name that ends in .csv.")
    data, points = zip(*map(_csv_tables, runs), strict=True)
    return _write_pair(_joined(runs, data), _joined(runs, points), out, overwrite=True)
