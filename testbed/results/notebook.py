"""A run or a plan for a notebook: its display in Jupyter, and its pandas tables."""

import html
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
from numpy.typing import NDArray

from ...core import Plan
from ...core.output.chart import Chart
from .curves import curves_of, results_chart
from .point import PointResult
from .series import sweep_axis
from .table import COLUMNS, last_row, rows_of
from .words import TextTable, point_lines, round_table, slant_lines, sweep_caveats, sweep_table

_WIDTH_IN = 5.0


def html_of(
    heading: str,
    points: Sequence[PointResult] | Sequence[Plan],
    warnings: Sequence[str] = (),
    mark: str = "",
) -> str:
    """One point has a row for each round, and several have their last rounds."""
    if len(points) == 1:
        table, lines = round_table(points[0]), point_lines(points[0])
    else:
        table, lines = sweep_table(points), [*sweep_caveats(points), *slant_lines(points)]
    plans = [last_row(point).plan for point in points]
    results = {at: point for at, point in enumerate(points) if isinstance(point, PointResult)}
    axis = sweep_axis(plans)
    chart = results_chart(curves_of(plans, axis), results, axis, "outage", brief=True)
    return page_of(heading, warnings, table, lines, replace(chart, mark=mark))


def page_of(
    heading: str, warnings: Sequence[str], table: TextTable, lines: Sequence[str], chart: Chart
) -> str:
    from ...core.output.drawing import figure_of, inline  # matplotlib is slow to load
    from ...core.output.style import styled

    with styled():
        picture = inline(figure_of(chart, _WIDTH_IN))
    return (
        f"<p><b>{html.escape(heading)}</b></p>"
        + "".join(f"<p>Warning: {html.escape(text)}</p>" for text in warnings)
        + str(pd.DataFrame(table.rows, columns=table.header).to_html(index=False, max_rows=40))
        + "".join(f"{html.escape(line)}<br>" for line in lines)
        + f'<img src="{picture}" alt="{html.escape(chart.title)}" width="{96 * _WIDTH_IN:.0f}">'
        + f"<p>{html.escape(chart.caption)}</p>"
    )


Settings = Sequence[dict[str, Any]]  # one for each point


def frame_of(rows: Iterable[dict[str, Any]]) -> pd.DataFrame:
    """What is unknown becomes NaN."""
    return pd.DataFrame({k: math.nan if v is None else v for k, v in row.items()} for row in rows)


def results_frame(results: Sequence[PointResult | Plan], settings: Settings) -> pd.DataFrame:
    records = []
    for point, result in enumerate(results):
        rows = rows_of(result)
        names = [column.name for column in rows[0].columns() if column.flat]
        for row in rows:
            values = {name: row[name] for name in names}
            records.append({"point": point, "round": row.index + 1} | values | settings[point])
    return frame_of(records)


def plans_frame(plans: Sequence[Plan]) -> pd.DataFrame:
    """The table of results, less what only a run has."""
    table = results_frame(plans, [dict(plan.scenario.conditions.given) for plan in plans])
    measured = [name for name, column in COLUMNS.items() if column.json.startswith("measured.")]
    return table.drop(columns=measured, errors="ignore").dropna(axis="columns", how="all")


def sent_frame(sent: NDArray[Any] | pd.DataFrame, settings: Settings) -> pd.DataFrame:
    """Packets or rounds, each with its point's settings."""
    by_point = pd.DataFrame(settings)
    # A million copies of each text would fill the memory.
    texts = by_point.select_dtypes(exclude=["number", "bool"]).columns
    by_point[texts] = by_point[texts].astype("category")
    return pd.DataFrame(sent).join(by_point, on="point")


def merged_rounds(
    rounds: NDArray[Any], packets: NDArray[Any], fades: NDArray[Any], receptions: NDArray[Any]
) -> pd.DataFrame:
    """Each round, with its fade, its packet's weight and any decoder's metrics."""
    key = ["point", "packet", "round"]
    table = pd.DataFrame(rounds).merge(
        pd.DataFrame(packets[["point", "packet", "fade", "weight"]]), on=key[:2]
    )
    if fades.size:
        table = table.drop(columns="fade").merge(pd.DataFrame(fades), "left", key)
    if receptions.size:
        found = pd.DataFrame(receptions).rename(columns={"snr_db": "estimated_snr_db"})
        table = table.merge(found, "left", key)
    return table
