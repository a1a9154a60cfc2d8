"""Charts for print. Every figure that fsoharq saves or returns is drawn here."""

import base64
import io
import re
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from ...errors import InputError
from .chart import COLOURS, Chart, DataSeries, KeyEntry, Style, values_of
from .files import check_output, check_picture, save_picture, write_csv

ONE_COLUMN_IN, TWO_COLUMNS_IN = 3.5, 7.16  # of an IEEE page
_STYLE: dict[Any, Any] = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "mathtext.fontset": "stix",
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.linewidth": 0.6,
    "grid.color": "0.9",
    "grid.linewidth": 0.5,
    "legend.fontsize": 8,
    "legend.title_fontsize": 7.5,
    "legend.frameon": False,
    "legend.handlelength": 3,
    "legend.columnspacing": 1.2,
    "legend.labelspacing": 0.3,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "lines.markeredgewidth": 0.8,
}
# Markers and dashes differ as well as colours, so that series can be told apart in grey.
_MARKERS = "os^DvP<X>"
_DASHES = ("-", "--", "-.", ":", (0, (5, 1.2, 1, 1.2, 1, 1.2)), (0, (8, 2)))
_LINES: dict[Style, dict[str, Any]] = {
    "solid": {"linestyle": "-"},
    "dashed": {"linestyle": "--", "linewidth": 0.9},
    "dotted": {"linestyle": ":", "linewidth": 0.9},
    "dashdot": {"linestyle": "-.", "linewidth": 0.9},
    "thin": {"linestyle": "-", "linewidth": 0.3},
    "level": {"linestyle": "-.", "linewidth": 0.8},
    "total": {"linestyle": "-", "linewidth": 5, "alpha": 0.3},
    "bars": {"linestyle": "-", "linewidth": 5},
}
_MANY_DOTS, _MOST_KEYS = 200, 40
_SYMBOLS = {
    r"\bP0\b": "$P_0$",
    r"\bPmax\b": r"$P_\\mathrm{max}$",
    r"(?<![/\w$])([JRab])(?= =| \(|$)": r"$\1$",
    r"SNR at 1 W": r"SNR at 1 W, $\\bar\\gamma$",
    **{
        letter: rf"$\\{name}$"
        for letter, name in zip("αβξσ∞", ("alpha", "beta", "xi", "sigma", "infty"), strict=True)
    },
}


@contextmanager
def styled() -> Iterator[None]:
    """Make and save a figure within this, since ticks take their style only when drawn."""
    with style.context(["default", _STYLE]):
        yield


def typeset(text: str) -> str:
    """Set the symbols in plain text as mathematics."""
    text = text.replace("$", r"\$")
    for pattern, symbol in _SYMBOLS.items():
        text = re.sub(pattern, symbol, text)
    return text


def _line_properties(kind: Style, colour: int | None, dashing: bool) -> dict[str, Any]:
    """Matplotlib's line properties. With `dashing`, solid lines differ in dashes by colour."""
    line: dict[str, Any] = {"color": "black" if colour is None else COLOURS[colour % len(COLOURS)]}
    if kind == "limit":
        return line | {"linestyle": "none", "marker": r"$\downarrow$", "markersize": 8}
    if kind not in _LINES:
        index = colour or 0
        face = "white" if index // len(_MARKERS) % 2 == 0 else line["color"]
        marker = _MARKERS[index % len(_MARKERS)]
        return line | {"linestyle": "none", "marker": marker, "markerfacecolor": face}
    if kind == "solid" and colour is not None and dashing:
        return line | {"linestyle": _DASHES[colour % len(_DASHES)]}
    return line | _LINES[kind]


def _draw_series(axes: Axes, chart: Chart, series: DataSeries, dashing: bool) -> None:
    line, x, y = (
        _line_properties(series.style, series.colour, dashing),
        series.x,
        np.array(series.y),
    )
    if chart.log_y:
        y = np.where(y > 0, y, np.nan)
    if series.style == "dashdot" and series.high:  # a line with an interval of its own
        band = {"color": line["color"], "alpha": 0.12, "linewidth": 8 * (len(x) == 1)}
        axes.fill_between(x, series.low, series.high, **band)
    if series.style == "level":
        axes.axhline(y[0], **line)
    elif series.style == "total":
        axes.vlines(x, series.low, series.high, **line)
    elif series.style == "bars":
        axes.bar(x, y, 0.8 * min(np.diff(x), default=1.0), color=line["color"])
    elif series.style == "measured":
        errors = np.maximum([y - series.low, series.high - y], 0)
        axes.errorbar(x, y, errors, capsize=2, elinewidth=0.8, zorder=3, **line)
    elif series.style == "dots" and len(x) > _MANY_DOTS:
        axes.plot(x, y, rasterized=True, markersize=1.5, **line)
    elif series.style in _LINES and len(x) == 1:  # A lone point has no line to show.
        axes.plot(x, y, marker="_", markersize=16, **line)
    else:
        axes.plot(x, y, zorder=2 if series.style in _LINES else 3, **line)


def _draw(axes: Axes, chart: Chart, dashing: bool) -> None:
    for series in chart.traces:
        if series.y:
            _draw_series(axes, chart, series, dashing)
    axes.set(xlabel=typeset(chart.x_title), ylabel=typeset(chart.y_title))
    if chart.log_y:
        axes.set_yscale("log")
        # An interval that reaches nearly to zero must not squeeze all else into the top.
        values = [y for each in chart.traces for y in each.y if y > 0]
        if values and axes.get_ylim()[0] < min(values) / 30:
            tops = (y for each in chart.traces for y in each.high)
            axes.set_ylim(min(values) / 30, 2 * max(*values, *tops, 0))
    places = {x for each in chart.traces if each.style != "level" for x in each.x}
    if chart.log_x and (least := min((x for x in places if x > 0), default=0)):
        if min(places) > 0:
            axes.set_xscale("log")
        else:
            axes.set_xscale("symlog", linthresh=least, linscale=0.5)
            axes.set_xlim(-0.1 * least, 1.3 * max(places))
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    if chart.whole_x:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.set_xlim(min(places, default=1) - 0.4, max(places, default=1) + 0.4)
    if chart.x_names:
        axes.set_xticks(range(len(chart.x_names)), list(map(typeset, chart.x_names)))


def _handle(chart: Chart, entry: KeyEntry, dashing: bool) -> Line2D:
    line = _line_properties(entry.style, entry.colour, dashing)
    own = {each.style for each in chart.traces if each.colour == entry.colour}
    if entry.style == "dots" and "solid" in own:  # It stands for a series, with its theory.
        line |= _line_properties("solid", entry.colour, dashing)
    return Line2D([], [], **line)


def _wrapped(label: str, width: int) -> str:
    """Break lines between settings, and not within one."""
    joined = re.sub(r"(?<![,:]) | (?=[^(]*\))", "\xa0", label)
    return textwrap.fill(joined, width, break_on_hyphens=False).replace("\xa0", " ")


def _add_legend(figure: Figure, chart: Chart, dashing: bool) -> None:
    """Put it below, where it hides nothing, in as many columns as fit. The figure grows for it."""
    entries, (width_in, height_in) = chart.key[:_MOST_KEYS], figure.get_size_inches()
    if not entries:
        return
    handles = [_handle(chart, entry, dashing) for entry in entries]
    labels = [typeset(_wrapped(entry.text, int(18 * width_in) - 8)) for entry in entries]
    title = textwrap.fill(chart.caption, int(20 * width_in)) or None
    for columns in range(min(len(entries), 5), 0, -1):
        legend = figure.legend(
            handles, labels, loc="outside lower center", ncols=columns, title=title
        )
        size_in = np.array(legend.get_window_extent().size) / figure.dpi
        if size_in[0] <= width_in - 0.1 or columns == 1:
            break
        legend.remove()
    figure.set_size_inches(width_in, height_in + size_in[1])


def sheet(
    charts: Sequence[Chart], size_in: tuple[float, float], mosaic: str = "", **layout: Any
) -> Figure:
    """Charts as the panels A, B, … of a figure, with the first one's legend and mark."""
    figure = Figure(figsize=size_in, layout="constrained")
    panels = figure.subplot_mosaic(mosaic or "ABCD"[: len(charts)], **layout)
    # Dashes tell the series apart, unless they are needed to tell kinds of theory apart.
    kinds = {each.style for chart in charts for each in chart.traces if each.y}
    dashing = not kinds & {"dashed", "dotted", "dashdot"}
    for name, chart in zip(sorted(panels), charts, strict=True):
        _draw(panels[name], chart, dashing)
    if charts[0].mark:
        panels["A"].set_title(charts[0].mark, loc="right", fontsize=7, color="0.3", pad=3)
    _add_legend(figure, charts[0], dashing)
    return figure


def titled_panels(
    charts: Sequence[Chart], columns: int, size_in: tuple[float, float], title: str, **layout: Any
) -> Figure:
    """Unlike charts in a grid, each with its own title and legend."""
    with styled():
        figure = Figure(figsize=size_in, layout="constrained")
        panels = figure.subplots(-(-len(charts) // columns), columns, squeeze=False, **layout)
        for axes, chart in zip_longest(panels.flat, charts):
            if chart is None:
                axes.remove()
                continue
            _draw(axes, chart, dashing=False)
            axes.set_title(typeset(chart.title))
            if chart.key:
                handles = [_handle(chart, entry, dashing=False) for entry in chart.key]
                labels = [typeset(entry.text) for entry in chart.key]
                axes.legend(handles, labels, frameon=True, edgecolor="none", handlelength=2)
        figure.suptitle(typeset(title))
        figure.draw_without_rendering()  # The ticks take the style now, however it is saved later.
    return figure


def figure_of(chart: Chart, width_in: float = ONE_COLUMN_IN) -> Figure:
    return sheet([chart], (width_in, max(0.72 * min(width_in, 5), 0.5 * width_in, 1.8)))


def inline(figure: Figure) -> str:
    """As the source of an image in a web page."""
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=200, metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"


def save_chart(
    chart: Chart, out: Path, width_in: float = ONE_COLUMN_IN, *, overwrite: bool
) -> tuple[Path, Path]:
    """Write a picture by the suffix of `out`, and the plotted numbers as CSV beside it."""
    check_picture(out, overwrite=overwrite)
    check_output(numbers := out.with_suffix(".csv"), overwrite=overwrite)
    with suppress(OSError), numbers.open(encoding="utf-8-sig", errors="replace") as file:
        if not file.readline().startswith("series,"):
            raise InputError(
                f"{numbers} holds other data, which the chart's numbers would replace. "
                "Give the chart another name."
            )
    with styled():
        save_picture(figure_of(chart, width_in), out, overwrite=overwrite)
    write_csv(numbers, values_of(chart), overwrite=overwrite)
    return out, numbers
