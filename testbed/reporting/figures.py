"""Draw the paper's Figs. 2, 3 and 4, and the effect of a wait, as PDF and PNG with a CSV file."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...chart import Chart, DataSeries, KeyEntry, Style, trace
from ...errors import typed
from ...files import check_output, save_picture, write_csv
from ..results.curves import QUANTITIES
from ..results.series import AXIS_TITLES, METHOD_NAMES, SCHEME_NAMES
from . import figure_data
from .figure_data import COHERENCE_TIME_S, PACKETS, SCHEMES, TURBULENCE, FigureRow

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST_FAILURES = 20  # a marker that rests on fewer would show noise, not the outage
_HEIGHT_IN = 2.7
# Each column's title on an axis, and its scale there.
_X = {
    "snr_db": (AXIS_TITLES["snr_db"], 1),
    "rate_bits": (AXIS_TITLES["rate"], 1),
    "round_interval_s": (AXIS_TITLES["round_interval_s"], 1e3),
}
_Y: dict[str, tuple[str, float]] = {
    "outage": ("outage", 1),
    "throughput": ("throughput_bits", 1),
    "delay": ("delay_s", 1e3),
}


@typed
def draw_figures(out: Path, progress: Callable[[int, int], None] | None = None) -> list[Path]:
    """Draw the paper's figures 2 to 4, and outage against the round interval.

    The simulation is seeded, so the data are the same every time.

    Parameters
    ----------
    out
        The folder for fig2, fig3, fig4 and wait (.pdf, .png, .csv). Earlier files of those names
        are replaced.
    progress
        Is called with the points done and their total.

    Returns
    -------
    list of Path
        The files written.
    """
    out = Path(out)
    figures = {
        "fig2": (figure_data.outage_against_snr(), _draw_outage_against_snr),
        "fig3": (figure_data.outage_against_rate(), _draw_outage_against_rate),
        "fig4": (figure_data.throughput_against_rate(), _draw_throughput_against_rate),
        "wait": (figure_data.outage_against_wait(), _draw_against_wait),
    }
    paths = [Path(out, f"{name}.{kind}") for name in figures for kind in ("pdf", "png", "csv")]
    for path in paths:
        check_output(path, overwrite=True)

    generator = np.random.default_rng(1)
    done, total = 0, sum(len(points) for points, _ in figures.values())
    for name, (points, draw) in figures.items():
        rows = []
        for point in points:
            rows.append(figure_data.evaluate(point, generator))
            done += 1
            if progress:
                progress(done, total)
        table: list[Sequence[object]] = [list(rows[0]), *(list(row.values()) for row in rows)]
        write_csv(Path(out, f"{name}.csv"), table, overwrite=True)
        _write_pictures(Path(out, name), rows, draw)
    return paths


def _write_pictures(
    stem: Path, rows: list[FigureRow], draw: Callable[[list[FigureRow]], "Figure"]
) -> None:
    from ...drawing import styled

    with styled():
        figure = draw(rows)
        for suffix in (".pdf", ".png"):
            save_picture(figure, stem.with_suffix(suffix), overwrite=True)


def _where(rows: list[FigureRow], **where: object) -> list[FigureRow]:
    return [row for row in rows if where.items() <= row.items()]


def _line(
    name: str, style: Style, colour: int, rows: list[FigureRow], x: str, y: str, scale: float = 1
) -> DataSeries:
    table = np.array([(row[x], row[y]) for row in rows], dtype=float).reshape(-1, 2)
    return trace(name, style, colour, map(tuple, table * (_X[x][1], scale)))


def _panel(
    title: str, series: dict[str, list[FigureRow]], x: str, quantity: str, *more: DataSeries
) -> Chart:
    """For each series, a line for the theory and markers for the simulation."""
    traces, (y, scale) = [], _Y[quantity]
    for colour, (label, rows) in enumerate(series.items()):
        least = _FEWEST_FAILURES / PACKETS if quantity == "outage" else 0
        enough = [row for row in rows if float(row["simulated_outage"] or 0) >= least]
        traces.append(_line(label, "solid", colour, rows, x, y, scale))
        traces.append(_line(label, "dots", colour, enough, x, f"simulated_{y}", scale))
    key = [KeyEntry(label, "dots", colour) for colour, label in enumerate(series)]
    return Chart(
        title,
        _X[x][0],
        QUANTITIES[quantity].axis_title,
        (*traces, *more),
        (*key, *(KeyEntry(each.name, each.style, each.colour) for each in more)),
        log_x=x == "round_interval_s",
        log_y=quantity != "throughput",
        caption=f"Lines: theory. Markers: Monte Carlo, {PACKETS:,} packets each.",
    )


def _side_by_side(charts: Sequence[Chart], least: float | None = None) -> "Figure":
    """`least` is the bottom of a y axis that the panels share."""
    from ...drawing import TWO_COLUMNS_IN, sheet, typeset

    figure = sheet(charts, (TWO_COLUMNS_IN, _HEIGHT_IN), sharey=least is not None)
    for axes, letter, chart in zip(figure.axes, "ab", charts, strict=True):
        axes.set_title(typeset(f"({letter}) {chart.title}"))
    if least is not None:
        figure.axes[0].set_ylim(least, 1 if least else None)
        figure.axes[1].set_ylabel("")
    return figure


def _draw_outage_against_snr(rows: list[FigureRow]) -> "Figure":
    charts = []
    for name, channel in TURBULENCE.items():
        own = _where(rows, turbulence=name)
        series = {"No HARQ, J = 1": _where(own, scheme="cc", rounds=1)} | {
            f"{SCHEME_NAMES[scheme]}, J = {rounds}": _where(own, scheme=scheme, rounds=rounds)
            for scheme in SCHEMES
            for rounds in (4, 10)
        }
        chase, incremental = (_where(own, scheme=scheme, rounds=4) for scheme in SCHEMES)
        more = (
            _line("HARQ-CC, J = 4, asymptote", "dotted", 1, chase, "snr_db", "asymptote"),
            _line("HARQ-IR, J = 4, the paper's bound", "dashed", 3, incremental, "snr_db", "bound"),
        )
        title = f"{name.capitalize()}: α = {channel.alpha}, β = {channel.beta}, R = 2, 350 mW"
        charts.append(_panel(title, series, "snr_db", "outage", *more))
    return _side_by_side(charts, 1e-5)


def _against_rate(rows: list[FigureRow], quantity: str) -> list[Chart]:
    methods = dict.fromkeys(str(row["method"]) for row in rows)
    return [
        _panel(
            f"{SCHEME_NAMES[scheme]}, {rows[0]['snr_db']:g} dB, J = 4",
            {METHOD_NAMES[each]: _where(rows, scheme=scheme, method=each) for each in methods},
            "rate_bits",
            quantity,
        )
        for scheme in SCHEMES
    ]


def _draw_outage_against_rate(rows: list[FigureRow]) -> "Figure":
    return _side_by_side(_against_rate(rows, "outage"), 1e-4)


def _draw_throughput_against_rate(rows: list[FigureRow]) -> "Figure":
    return _side_by_side(_against_rate(rows, "throughput"), 0)


def _draw_against_wait(rows: list[FigureRow]) -> "Figure":
    series = {
        f"{SCHEME_NAMES[scheme]}, {name}": _where(rows, scheme=scheme, method=method)
        for scheme in SCHEMES
        for method, name in {"sca": "SCA", "exact": "optimised for the wait"}.items()
    }
    titles: dict[str, str] = {
        "outage": "Moderate turbulence, 60 dB, R = 2, J = 4",
        "delay": "From a packet's first round to its delivery",
    }
    figure = _side_by_side([_panel(t, series, "round_interval_s", y) for y, t in titles.items()])
    for axes in figure.axes:
        axes.axvline(1e3 * COHERENCE_TIME_S, color="0.5", linestyle=":", linewidth=0.8)
    outage = figure.axes[0]
    where = outage.get_xaxis_transform()
    outage.text(1e3 * COHERENCE_TIME_S, 0.03, "Coherence time ", ha="right", transform=where)
    return figure
