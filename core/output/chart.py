"""A chart as plain values, which the window and `drawing` both draw."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import zip_longest
from typing import Literal, NamedTuple

# "level" is a horizontal line at y[0], "limit" an upper limit, and "measured" has error bars.
# "total" is a broad error bar with no mark, and "thin" is many strokes, parted by NaN.
# "dashdot" with an interval is a recording's replay.
Style = Literal[
    "solid", "dashed", "dotted", "dashdot", "thin", "level",
    "measured", "total", "limit", "dots", "bars",
]  # fmt: skip
# Okabe and Ito's colours, which colour-blind readers can tell apart, less the pale yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7F7F7F")
RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class DataSeries:
    """`kind` is what it shows, such as "theory", and `label` of what, such as "HARQ-IR, sca".

    `colour` counts the series; None is the text's. In print, an `interpolated` line is a smooth
    curve through its points.
    """

    kind: str
    style: Style
    colour: int | None
    x: tuple[float, ...]
    y: tuple[float, ...]
    low: tuple[float, ...] = ()
    high: tuple[float, ...] = ()
    simulated: bool = False
    interpolated: bool = False
    label: str = ""

    @property
    def name(self) -> str:
        """It is unique in its chart."""
        return f"{self.label}: {self.kind}" if self.label else self.kind


class KeyEntry(NamedTuple):
    text: str
    style: Style
    colour: int | None
    hidden: bool = False  # until it is clicked


@dataclass(frozen=True)
class Chart:
    """`x_names` label x = 0, 1, …. `blank` is shown while there is nothing to draw.

    `about` says in a sentence what it is. The y axis spans at least `least_span`. In print,
    `mark` (such as SIMULATED) stands above it. `caption` is for the user's own text, and is
    kept out of the picture.
    """

    title: str
    x_title: str = ""
    y_title: str = ""
    traces: tuple[DataSeries, ...] = ()
    key: tuple[KeyEntry, ...] = ()
    log_x: bool = False
    log_y: bool = False
    whole_x: bool = False
    x_names: tuple[str, ...] = ()
    blank: str = ""
    about: str = ""
    least_span: float = 0.0
    mark: str = ""
    caption: str = ""


def trace(
    kind: str, style: Style, colour: int | None, rows: Iterable[tuple[float, ...]]
) -> DataSeries:
    """From rows of (x, y) or (x, y, low, high), less those whose y is not finite."""
    columns = list(zip(*(row for row in rows if math.isfinite(row[1])), strict=True))
    x, y, low, high = (*columns, (), (), (), ())[:4]
    return DataSeries(kind, style, colour, x, y, low, high)


def values_of(chart: Chart) -> Iterator[tuple[object, ...]]:
    """A heading, then a row for every plotted value."""
    yield "series", "kind", chart.x_title or "x", chart.y_title or "y", "low", "high", "simulated"
    for each in chart.traces:
        for x, y, low, high in zip_longest(each.x, each.y, each.low, each.high, fillvalue=None):
            if x is not None and y is not None and math.isfinite(y):
                place = "" if each.style == "level" else x_text(chart, x) or x
                yield each.label or each.kind, each.kind, place, y, low, high, each.simulated


def x_text(chart: Chart, x: float) -> str:
    """The name of a place along a chart that has names."""
    return chart.x_names[round(x)].partition("\n")[0] if chart.x_names else ""


def scientific(value: float, digits: int = 3) -> str:
    """As it would be printed: 0.0123, or 7.60×10⁻⁶."""
    if not math.isfinite(value):
        return "∞" if value > 0 else "—"
    if value == 0 or 1e-3 <= abs(value) < 10**digits:
        return f"{value:#.{digits}g}".rstrip(".") if value else "0"
    times, power = f"{value:.{digits - 1}e}".split("e")
    return f"{times}×10{str(int(power)).translate(RAISED)}"


def key_of(traces: Iterable[DataSeries]) -> tuple[KeyEntry, ...]:
    return tuple(KeyEntry(each.name, each.style, each.colour) for each in traces if each.y)
