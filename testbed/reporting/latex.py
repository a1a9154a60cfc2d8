"""A run's main results as a LaTeX table, which needs no package."""

import math
import re
import textwrap
from collections.abc import Callable
from functools import partial

from ..parts.faders import NO_EMULATOR
from ..results.campaign import Campaign, campaign_lines, campaign_table
from ..results.curves import QUANTITIES, Plotted
from ..results.run import Run
from ..results.series import point_names
from ..results.table import ResultRow, last_row
from ..results.words import sweep_caveats, theory_bound

_ESCAPES = str.maketrans(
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
_QUANTITIES = (("goodput", "throughput"), ("mean_power",), ("latency", "delay"))


def escape(text: str) -> str:
    """Any text, so that LaTeX prints it and runs none of it."""
    plain = "".join(letter if letter.isprintable() else " " for letter in text)
    return re.sub(r"-(?=-)", "-{}", plain.translate(_ESCAPES))


def _number(value: float | None, digits: int = 3) -> str:
    """As mathematics, without the dollar signs."""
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
    bound = theory_bound("theory", row)
    return f"$<{_number(bound, 2)}$" if bound else f"${_number(row['theory'])}$"


def _measured(quantity: Plotted, row: ResultRow) -> str:
    return f"${_number(quantity.read(row))}$"


def _heading(title: str) -> str:
    """On several lines, to keep the column narrow."""
    lines = r"\\".join(map(escape, textwrap.wrap(title, _HEADING_WIDTH)))
    return rf"\shortstack[r]{{{lines}}}" if len(title) > _HEADING_WIDTH else lines


def latex_table(run: Run | Campaign) -> str:
    return _campaign_table(run) if isinstance(run, Campaign) else _run_table(run)


def _run_table(run: Run) -> str:
    """One row a point, after its last round. Settings that all points share are in the caption."""
    rows = [last_row(point) for point in run.points]
    names, shared = point_names([row.result.plan for row in rows])
    columns: dict[str, Callable[[ResultRow], str]] = {
        "Packets": lambda row: f"{row['packets']:,}",
        "Outage": _outage,
        "95% interval": _interval,
        "Theory": _theory,
    }
    designed = [("power",)] if rows[0]["target_outage"] else []  # It is a design's answer.
    for group in (*designed, *_QUANTITIES):
        for quantity in map(QUANTITIES.__getitem__, group):
            if all(quantity.metric in row.metrics() for row in rows):
                columns[quantity.axis_title] = partial(_measured, quantity)
                break
    table = [["Point", *map(_heading, columns)]]
    for row, name in zip(rows, names, strict=True):
        table.append([escape(name), *(cell(row) for cell in columns.values())])
    if not any(names):
        table = [cells[1:] for cells in table]
    sentences = [f"{run.name}: {shared}", "Intervals include the calibration and drift"]
    sentences += sweep_caveats(run.points)
    if run.faded_by == "laser":
        sentences.append(NO_EMULATOR)
    return _environment(run, table, any(names), ". ".join(sentences) + ".")


def _campaign_table(campaign: Campaign) -> str:
    text = campaign_table(campaign.points)
    table = [[_heading(title[:1].upper() + title[1:]) for title in text.header]]
    table += [[_signs_and_powers(escape(cell)) for cell in row] for row in text.rows]
    caption = " ".join([f"{campaign.name}: frame loss.", *campaign_lines(campaign)])
    return _environment(campaign, table, bool(text.left), caption)


def _signs_and_powers(cell: str) -> str:
    """-20.0 gets a minus sign, and 1.5e-05 a power of ten."""
    cell = re.sub(r"([\d.]+)e-0*(\d+)", r"$\1\\times10^{-\2}$", cell)
    return re.sub(r"^-(?=\d)", "$-$", cell)


def _environment(run: Run | Campaign, table: list[list[str]], labelled: bool, caption: str) -> str:
    """The first row is the heading. If it is `labelled`, the first column is text."""
    header, *body = (" & ".join(cells) + r" \\" for cells in table)
    alignment = ("l" if labelled else "r") + "r" * (len(table[0]) - 1)
    if run.simulated:
        caption += " SIMULATED bench."
    if run.status != "complete":
        caption += " The run is not complete."
    lines = [
        r"\begin{table*}",
        r"\centering\footnotesize\setlength{\tabcolsep}{4pt}",
        rf"\caption{{{escape(caption)}}}",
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
