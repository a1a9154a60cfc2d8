"""How a run or a plan is displayed in Jupyter: a table, and a chart."""

import html
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from ...core import Plan
from ...core.output.chart import Chart
from ...core.output.drawing import figure_of, inline
from ...core.output.style import styled
from .curves import curves_of, results_chart
from .point import PointResult
from .series import sweep_axis
from .table import last_row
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
    plans = [last_row(point).result.plan for point in points]
    results = {at: point for at, point in enumerate(points) if isinstance(point, PointResult)}
    axis = sweep_axis(plans)
    chart = results_chart(curves_of(plans, axis), results, axis, "outage", brief=True)
    return page_of(heading, warnings, table, lines, replace(chart, mark=mark))


def page_of(
    heading: str, warnings: Sequence[str], table: TextTable, lines: Sequence[str], chart: Chart
) -> str:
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
