"""How a run and a plan show themselves in Jupyter: a table, and a chart."""

import html
from collections.abc import Sequence

import pandas as pd

from ...core import Plan
from ..results.point import PointResult
from ..results.run import Run
from ..results.words import point_lines, round_table, sweep_table
from .chart import Chart
from .curves import Comparison, curves_of, results_chart
from .drawing import figure_of, inline, styled
from .series import sweep_axis

_WIDTH_IN = 5.0


def _shown(
    heading: str,
    points: Sequence[PointResult] | Sequence[Plan],
    chart: Chart,
    warnings: Sequence[str] = (),
) -> str:
    """One point has a row for each round, and several have their last rounds."""
    table = round_table(points[0]) if len(points) == 1 else sweep_table(points)
    lines = point_lines(points[0]) if len(points) == 1 else []
    with styled():
        picture = inline(figure_of(chart, _WIDTH_IN))
    return (
        f"<p><b>{html.escape(heading)}</b></p>"
        + "".join(f"<p>Warning: {html.escape(text)}</p>" for text in warnings)
        + str(pd.DataFrame(table.rows, columns=table.header).to_html(index=False, max_rows=40))
        + "".join(f"{html.escape(line)}<br>" for line in lines)
        + f'<img src="{picture}" alt="{html.escape(chart.title)}" width="{96 * _WIDTH_IN:.0f}">'
    )


def run_html(run: Run) -> str:
    bench = ", SIMULATED bench" if run.simulated else ""
    heading = f"{run.name}: {run.status}{bench}, seed {run.seed}"
    chart = Comparison.of([run]).chart("outage", brief=True)
    return _shown(heading, run.points, chart, run.warnings)


def plans_html(plans: Sequence[Plan]) -> str:
    axis = sweep_axis(plans)
    chart = results_chart(curves_of(plans, axis), {}, axis, "outage", brief=True)
    return _shown("Planned powers, and their outage in theory", plans, chart)
