"""Charts for print. Every figure that fsoharq saves or returns is drawn here."""

import base64
import io
import re
import textwrap
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from ...errors import InputError
from ..checks import number
from .chart import COLOURS, Chart, DataSeries, Style, values_of
from .files import check_output, check_picture, save_picture, write_csv
from .style import lettering, styled

ONE_COLUMN_IN, TWO_COLUMNS_IN = 3.5, 7.16  # of an IEEE page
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
_BAND: dict[str, Any] = {"linestyle": "-", "linewidth": 8, "alpha": 0.18, "solid_capstyle": "butt"}
_BAND_LIMIT: dict[str, Any] = {"linestyle": "none", "marker": "v", "markersize": 5, "alpha": 0.5}
_MANY_DOTS, _MOST_KEYS = 200, 40
_STEPS_BETWEEN_POINTS = 16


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


def _interpolated(axes: Axes, x: Sequence[float], y: Sequence[float]) -> tuple[Any, Any]:
    """A curve through the points on the axes' scales. It rises and falls only where they do."""
    across, up = axes.xaxis.get_transform(), axes.yaxis.get_transform()
    places, heights = across.transform(np.array(x)), up.transform(np.array(y))
    if len(x) < 3 or not np.isfinite(heights).all() or min(np.diff(places)) <= 0:
        return x, y
    steps = np.arange((len(x) - 1) * _STEPS_BETWEEN_POINTS + 1) / _STEPS_BETWEEN_POINTS
    fine = np.interp(steps, range(len(x)), places)
    curve = scipy.interpolate.PchipInterpolator(places, heights)(fine)
    return across.inverted().transform(fine), up.inverted().transform(curve)


def _has_band(series: DataSeries) -> bool:
    return series.style == "dashdot" and bool(series.high)


def _hidden_by_theory(chart: Chart, series: DataSeries) -> bool:
    """Whether a band's line would lie under the solid one, as when the replay is the theory."""
    solid = (
        each for each in chart.traces if each.style == "solid" and each.colour == series.colour
    )
    return _has_band(series) and any(
        each.y and np.allclose(np.interp(series.x, each.x, each.y), series.y, 1e-3, 0)
        for each in solid
    )


def _draw_band(axes: Axes, series: DataSeries, colour: str) -> None:
    """An interval along a line. Where its low end is 0 it is only a limit, and gets a mark."""
    x, low, high = np.array([series.x, series.low, series.high])
    limits = np.flatnonzero(low <= 0)
    axes.plot(x[limits], high[limits], color=colour, **_BAND_LIMIT)
    for stretch in np.split(np.arange(x.size), limits):
        at = stretch[low[stretch] > 0]
        if at.size == 1:
            axes.plot(x[at].repeat(2), [*low[at], *high[at]], color=colour, **_BAND)
        elif at.size:
            ends = [(x[at].tolist(), end[at].tolist()) for end in (low, high)]
            if series.interpolated:
                ends = [_interpolated(axes, places, end) for places, end in ends]
            (places, lower), (_, upper) = ends
            axes.fill_between(places, lower, upper, color=colour, alpha=_BAND["alpha"], linewidth=0)


def _draw_series(axes: Axes, chart: Chart, series: DataSeries, dashing: bool) -> None:
    line = _line_properties(series.style, series.colour, dashing)
    x, y = series.x, np.array(series.y)
    if chart.log_y:
        y = np.where(y > 0, y, np.nan)
    if _has_band(series):
        _draw_band(axes, series, line["color"])
    if _hidden_by_theory(chart, series):
        return
    if series.interpolated:
        x, y = _interpolated(axes, x, y.tolist())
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


def _set_text(setter: Callable[..., object], text: str, **more: Any) -> None:
    (drawn,), properties = lettering(text)
    setter(drawn, **properties, **more)


def set_title(axes: Axes, text: str) -> None:
    _set_text(axes.set_title, text)


def _draw(axes: Axes, chart: Chart, dashing: bool) -> None:
    shared = axes.has_data()  # with a user's own lines, which must stay in view
    places = {x for each in chart.traces if each.style != "level" for x in each.x}
    least = min((x for x in places if x > 0), default=0) if chart.log_x else 0
    if least:
        if min(places) > 0:
            axes.set_xscale("log")
            axes.xaxis.set_minor_formatter(NullFormatter())  # Their labels would overlap.
            if max(places) < 100 * least:
                axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        else:
            axes.set_xscale("symlog", linthresh=least, linscale=0.5)
            axes.set_xlim(-0.1 * least, 1.3 * max(places))
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    values = [y for each in chart.traces for y in each.y if y > 0]
    if chart.log_y and values:
        axes.set_yscale("log")
    for series in chart.traces:
        if series.y:
            _draw_series(axes, chart, series, dashing)
    _set_text(axes.set_xlabel, chart.x_title)
    _set_text(axes.set_ylabel, chart.y_title)
    # An interval that reaches nearly to zero must not squeeze all else into the top.
    if chart.log_y and values and not shared and axes.get_ylim()[0] < min(values) / 30:
        tops = (y for each in chart.traces for y in each.high)
        axes.set_ylim(min(values) / 30, 2 * max(*values, *tops, 0))
    if chart.whole_x:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if chart.whole_x and not shared:
        axes.set_xlim(min(places, default=1) - 0.4, max(places, default=1) + 0.4)
    if chart.x_names:
        names, properties = lettering(*chart.x_names)
        axes.set_xticks(range(len(names)), names, **properties)


def _key(chart: Chart, dashing: bool) -> list[tuple[Line2D, str]]:
    """A sample and a label for each entry of the legend. Each sample is of something drawn."""
    key = []
    bands = [each for each in chart.traces if _has_band(each)]
    for entry in chart.key[:_MOST_KEYS]:
        line = _line_properties(entry.style, entry.colour, dashing)
        if entry.style == "dashdot" and bands:
            if not all(_hidden_by_theory(chart, each) for each in bands):
                key.append((Line2D([], [], **line), "replay"))
            if any(low > 0 for each in bands for low in each.low):
                key.append((Line2D([], [], color=line["color"], **_BAND), entry.text))
            if any(low <= 0 for each in bands for low in each.low):
                limit = Line2D([], [], color=line["color"], **_BAND_LIMIT)
                key.append((limit, "replay, upper limit"))
            continue
        own = {each.style for each in chart.traces if each.colour == entry.colour and each.y}
        if entry.style == "dots" and "solid" in own:  # It stands for a series, with its theory.
            theory = _line_properties("solid", entry.colour, dashing)
            line = line | theory if own & {"measured", "dots", "limit"} else theory
        key.append((Line2D([], [], **line), entry.text))
    return key


def _legend(
    place: Axes | Figure, handles: Sequence[Any], labels: Sequence[str], **layout: Any
) -> Legend:
    drawn, properties = lettering(*labels)
    # matplotlib may leave out a label that begins with "_", so the texts are set afterwards.
    legend = place.legend(handles, ["label" for _ in labels], **layout)
    for text, label in zip(legend.get_texts(), drawn, strict=True):
        text.set(text=label, **properties)
    return legend


def _dashing(charts: Sequence[Chart]) -> bool:
    """Whether dashes can tell the series apart: not if they tell kinds of theory apart."""
    return not any(
        each.style in ("dashed", "dotted", "dashdot") and not _hidden_by_theory(chart, each)
        for chart in charts
        for each in chart.traces
        if each.y
    )


def _add_mark(axes: Axes, chart: Chart) -> None:
    if chart.mark:
        _set_text(axes.set_title, chart.mark, loc="right", fontsize=7, color="0.3", pad=3)


def draw_into(axes: Axes, chart: Chart) -> None:
    """Draw on a user's Axes, in their style. The legend keeps what they had labelled already."""
    dashing = _dashing([chart])
    earlier, their_labels = axes.get_legend_handles_labels()
    _draw(axes, chart, dashing)
    _add_mark(axes, chart)
    key = _key(chart, dashing)
    labels, properties = lettering(*(label for _, label in key))
    for (sample, _), label in zip(key, labels, strict=True):
        sample.set_label(label)  # so that the user's own call of `legend` finds it
        axes.add_line(sample)
    handles = [*earlier, *(sample for sample, _ in key)]
    legend = axes.legend(handles, [*their_labels, *("label" for _ in key)])
    for text, label in zip(legend.get_texts()[len(earlier) :], labels, strict=True):
        text.set(text=label, **properties)


def _wrapped(label: str, width: int) -> str:
    """Break lines between settings, and not within one."""
    joined = re.sub(r"(?<![,:]) | (?=[^(]*\))", "\xa0", label)
    return textwrap.fill(joined, width, break_on_hyphens=False).replace("\xa0", " ")


def _add_legend(figure: Figure, chart: Chart, dashing: bool) -> None:
    """Put it below, where it hides nothing, in as many columns as fit. The figure grows for it."""
    key, (width_in, height_in) = _key(chart, dashing), figure.get_size_inches()
    if not key:
        return
    handles = [sample for sample, _ in key]
    labels = [_wrapped(label, int(18 * width_in) - 8) for _, label in key]
    for columns in range(min(len(key), 5), 0, -1):
        legend = _legend(figure, handles, labels, loc="outside lower center", ncols=columns)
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
    dashing = _dashing(charts)
    for name, chart in zip(sorted(panels), charts, strict=True):
        _draw(panels[name], chart, dashing)
    _add_mark(panels["A"], charts[0])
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
            set_title(axes, chart.title)
            if key := _key(chart, dashing=False):
                handles, labels = zip(*key, strict=True)
                _legend(axes, handles, labels, frameon=True, edgecolor="none", handlelength=2)
        _set_text(figure.suptitle, title)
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
    width_in = number("The width", width_in, 2, 20, " inches")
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
