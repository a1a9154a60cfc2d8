"""Runs as figures: one chart for a paper, and the report's figures."""

import dataclasses
import textwrap
from collections.abc import Iterable, Sequence
from os import PathLike
from pathlib import Path
from string import ascii_uppercase

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...core.output import drawing
from ...core.output.chart import Chart, KeyEntry, key_of, trace
from ...core.output.drawing import ONE_COLUMN_IN, TWO_COLUMNS_IN, sheet
from ...core.output.files import check_picture
from ...errors import InputError, typed
from ..planning.points import target_of
from ..results.campaign import Campaign
from ..results.run import Run
from ..results.series import SweepAxis
from .comparison import Comparison, PlotSource, chart_of

_MOST_DOTS = 20_000
_STRIP_IN = TWO_COLUMNS_IN, 1.9


@typed
def plot(
    runs: PlotSource | Iterable[PlotSource],
    out: str | PathLike[str] | None = None,
    *,
    ax: Axes | None = None,
    quantity: str | None = None,
    axis: SweepAxis = "auto",
    width_in: float = ONE_COLUMN_IN,
    labels: Sequence[str] = (),
    overwrite: bool = False,
) -> tuple[Path, Path] | Axes:
    """Draw one chart for a paper: measured points with total intervals, over their theory.

    Parameters
    ----------
    runs
        One run or several, each a `Run` or a file's path. An experiment among them, as a .toml
        file, a dict or what `plan` gave, is drawn as theory alone.
    out
        A .pdf, .svg or .png file.
    ax
        In place of `out`, a matplotlib Axes of your own to draw into, in your own style.
    quantity
        "outage", "throughput", "goodput", "power" (summed over a packet's rounds), "mean_power",
        "delay", "latency" or "latency_p99". A playback campaign has only its frame loss. By
        default the outage, or the power if every point was planned for a target outage.
    axis
        "round", "snr_db", "rate", "rounds", "round_interval_s", "average_w", "peak_w", or any other
        key that is a list of numbers, such as "elevation". By default, the one that
        joins the most points.
    width_in
        In inches. The default is one column of an IEEE page.
    labels
        One for each series. By default they say what differs between the series.
    overwrite
        Whether files may be replaced.

    Returns
    -------
    tuple of Path, or Axes
        The picture, and the CSV file beside it that holds the plotted numbers; or else `ax`.
    """
    if ax is not None and out is None:
        drawing.draw_into(ax, chart_of(runs, quantity, axis, labels))
        return ax
    if ax is not None or out is None:
        raise InputError("plot needs either a file to write as `out`, or an Axes as `ax`.")
    check_picture(Path(out), overwrite=overwrite)
    chart = chart_of(runs, quantity, axis, labels)
    return drawing.save_chart(chart, Path(out), width_in, overwrite=overwrite)


def plot_run(run: Run | Campaign) -> Figure:
    """Every quantity of a run, with all of its theory: by round, or else along the sweep."""
    if isinstance(run, Campaign):
        return drawing.figure_of(chart_of(run), TWO_COLUMNS_IN)
    found = Comparison.of([run])
    charts = {quantity: found.chart(quantity) for quantity in found.quantities}
    outage, power = charts["outage"], charts["power"]
    if not target_of(scenario := run.stages[0].plan.scenario):
        budget = trace("budget P0", "level", None, [(0, 1e3 * scenario.average_w)])
        charts["power"] = dataclasses.replace(power, traces=(*power.traces, budget))
        charts["outage"] = dataclasses.replace(outage, key=(*outage.key, *key_of([budget])))
    # The outage spans the top, and the others stand below it, three to a row.
    panels = textwrap.wrap(ascii_uppercase[1 : len(charts)], 3)
    mosaic = ";".join(["AAA", *(row.ljust(3, ".") for row in panels)])
    small = [
        dataclasses.replace(each, y_title=textwrap.fill(each.y_title, 22))
        for each in charts.values()
    ]
    size_in = TWO_COLUMNS_IN, 2.8 + 1.7 * len(panels)
    return sheet(small, size_in, mosaic, height_ratios=(2, *(1 for _ in panels)))


def plot_drift(run: Run) -> Figure | None:
    rows = [
        ((event.time_s - run.header.created_s) / 60, event.drift_db)
        for event in run.events
        if event.drift_db is not None
    ]
    if not rows:
        return None
    band_db = run.calibration.uncertainty_db
    ends = [trace("", "level", None, [(0, sign * band_db)]) for sign in (-1, 1)]
    key = (KeyEntry("the calibration's uncertainty", "level", None),)
    traces = trace("readings", "dots", 0, rows), *ends
    return sheet([Chart("", "Minutes since the start", "Path gain (dB)", traces, key)], _STRIP_IN)


def plot_bit_errors(run: Run) -> Figure | None:
    """Each captured frame's bit error rate before decoding, against its estimated SNR."""
    found = run.receptions()
    found = found[found["bit_errors"] > 0]
    if not found.size:
        return None
    traces = []
    for colour, (crc, name) in enumerate(((True, "ACK"), (False, "NACK"))):
        some = found[found["crc"] == crc][:_MOST_DOTS]
        rows = zip(some["snr_db"], some["bit_errors"] / some["bits"], strict=True)
        traces.append(trace(name, "dots", colour, rows))
    x_title, y_title = "SNR of the round, as estimated (dB)", "BER before decoding"
    chart = Chart("", x_title, y_title, tuple(traces), key_of(traces), log_y=True)
    return sheet([chart], _STRIP_IN)
