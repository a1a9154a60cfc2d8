"""The parts of a chart: its axes and their cursor, its traces' pens and marks, and its key."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import pyqtgraph as pg
from PyQt6.QtCore import QEvent, QLineF, QRectF, QSignalBlocker, Qt
from PyQt6.QtGui import (
    QBrush,
    QFont,
    QFontMetrics,
    QGuiApplication,
    QMouseEvent,
    QPainter,
    QPaintEvent,
    QPen,
    QResizeEvent,
    QTextOption,
)
from PyQt6.QtWidgets import QGridLayout, QWidget
from pyqtgraph.graphicsItems.ScatterPlotItem import drawSymbol

from ...core.output.chart import RAISED, Chart, DataSeries, KeyEntry, Style, scientific
from ..qt import signal
from ..theme import series_colour, shade
from .parts import label

_Ticks = list[tuple[float, list[float]]]

_DECADES = (-300, 300)
_OVERHANG = 30  # pixels by which an upright title may reach down beside the other axis

_SHAPES = ("o", "s", "d", "t1", "p", "star", "h", "t2")
_DASHES: dict[Style, tuple[int, ...] | None] = {
    "solid": None,
    "thin": None,
    "level": (6, 3),
    "dashed": (6, 3),
    "dotted": (1, 3),
    "dashdot": (6, 2, 1, 2),
}
_WIDTHS = {"solid": 1.7, "dotted": 1.4, "total": 6.0}
_OPACITIES = {"total": 0.35, "thin": 0.7}
_MOST_LINES, _SAMPLE, _BETWEEN = 7, 20, 14  # of the key: lines, and two widths in pixels
MARK = 8  # pixels


def placed(values: Sequence[float], log: bool) -> list[float]:
    """Positions along an axis. Zero has none on a logarithmic one."""
    return [(math.log10(v) if v > 0 else math.nan) if log else v for v in values]


def _padded(values: list[float], least_span: float) -> tuple[float, float]:
    low, high = min(values, default=0.0), max(values, default=1.0)
    pad = max(0.06 * (high - low), (least_span - (high - low)) / 2) or 0.05 * abs(high) or 1.0
    return low - pad, high + pad


def view_of(chart: Chart) -> tuple[tuple[float, float], tuple[float, float]]:
    """The x and y ranges. An asymptote above 1, or an interval from zero, may leave them."""
    x: list[float] = []
    y: list[float] = []
    for each in chart.traces:
        if each.style != "level":
            x += each.x
        if each.style == "dotted":
            y += [value for value in each.y if value <= 1]
        else:
            pairs = zip(each.low, each.y, strict=False)
            lows = [max(low, value / 3) if chart.log_y else low for low, value in pairs]
            y += [*each.y, *each.high, *lows]
    x, y = (
        [value for value in placed(values, log) if math.isfinite(value)]
        for values, log in ((x, chart.log_x), (y, chart.log_y))
    )
    if any(each.style == "bars" for each in chart.traces):
        base = min(y, default=0.0) - 0.5 if chart.log_y else 0.0
        return (min(x) - 0.6, max(x) + 0.6), (base, _padded([base, *y], 0)[1])
    least_x = (0.5 if chart.log_x else 0.0) + (1.0 if chart.whole_x else 0.0)
    least_y = chart.least_span or (0.2 if chart.log_y else 0.0)
    return _padded(x, least_x), _padded(y, least_y)


class ChartAxis(pg.AxisItem):  # type: ignore[misc]
    def __init__(self, side: str) -> None:
        super().__init__(side)
        self.logarithmic = self.whole = False
        self.names: Sequence[str] = ()
        self.ticks_room = 0  # pixels across the axis, for its numbers
        self.enableAutoSIPrefix(False)
        self.setStyle(maxTextLevel=0, tickLength=0, tickTextOffset=5, hideOverlappingLabels=False)

    def fit_title(self) -> None:
        """A title that is longer than the axis wraps, so that its unit is never cut off."""
        upright = self.orientation == "left"
        self.label.document().setDocumentMargin(0)
        self.label.document().setDefaultTextOption(QTextOption(Qt.AlignmentFlag.AlignHCenter))
        self.label.setTextWidth(max(self.height() + _OVERHANG if upright else self.width(), 80))
        size = self.ticks_room + self.label.boundingRect().height()
        if size != (self.fixedWidth if upright else self.fixedHeight):
            (self.setWidth if upright else self.setHeight)(size)
        super().resizeEvent()
        if upright:
            self.label.setPos(0, self.height() / 2 + self.label.textWidth() / 2 + _OVERHANG / 2)
        else:
            self.label.setY(self.ticks_room)

    def resizeEvent(self, _: object = None) -> None:
        if getattr(self, "ticks_room", 0):  # pyqtgraph calls this before __init__ has ended.
            self.fit_title()

    def boundingRect(self) -> Any:
        """pyqtgraph leaves out a number that reaches past the plot's top or bottom."""
        return super().boundingRect().adjusted(0, -8, 0, 8)

    def tickValues(self, low: float, high: float, pixels: float) -> _Ticks:
        room = max(pixels / (22 if self.orientation == "left" else 64), 2.5)
        if self.names:
            return [(1.0, list(map(float, range(len(self.names)))))]
        if not self.logarithmic:
            return [(1.0, _even(low, high, room, 1.0 if self.whole else 0.0))]
        low, high = (min(max(end, _DECADES[0]), _DECADES[1]) for end in (low, high))
        if high - low < 0.8:
            return [(1.0, placed(_even(10**low, 10**high, room, 0.0), True))]
        span = high - low
        if span > 2 and span * 3 > room:
            return [(1.0, _even(low, high, room, 1.0))]
        within = (1, 2, 5) if span * 3 <= room else (1, 3)
        decades = range(math.floor(low), math.ceil(high) + 1)
        ticks = [decade + math.log10(times) for decade in decades for times in within]
        return [(1.0, [tick for tick in ticks if low <= tick <= high])]

    def tickStrings(self, values: list[float], _scale: float, _spacing: float) -> list[str]:
        if self.names:
            return [self.names[round(value)] for value in values]
        if not self.logarithmic:
            return [f"{value + 0.0:.6g}" for value in values]
        if all(-3.001 < value < 4.001 for value in values):
            return [f"{10**value:.5g}" for value in values]
        parts = (f"{10**value:.3e}".split("e") for value in values)
        return [
            f"{float(times):g}×10{str(int(power)).translate(RAISED)}".removeprefix("1×")
            for times, power in parts
        ]


def _even(low: float, high: float, room: float, least_step: float) -> list[float]:
    """At most about `room` round numbers."""
    rough = max((high - low) / room, least_step, 1e-300)
    decade = 10.0 ** math.floor(math.log10(rough))
    step = next(times * decade for times in (1, 2, 5, 10) if times * decade >= rough * 0.999)
    found = [at * step for at in range(math.ceil(low / step), math.floor(high / step) + 1)]
    # One number gives no scale.
    return found if len(found) > 1 or room > 5 else _even(low, high, 2 * room, least_step)


def _value(position: float, axis: ChartAxis) -> float:
    return 10 ** min(position, _DECADES[1]) if axis.logarithmic else position


class AxisLimits(QWidget):
    """Fields for the ends of a plot's axes. pyqtgraph's own menu would ask for logarithms."""

    def __init__(self, box: Any, axes: tuple[ChartAxis, ChartAxis]) -> None:
        super().__init__()
        self._box, self._axes = box, axes
        self.fields = [[pg.SpinBox(dec=True, step=0.5, decimals=4) for _ in "ab"] for _ in axes]
        grid = QGridLayout(self)
        for at, (low, high) in enumerate(self.fields):
            for place, part in enumerate((label("XY"[at]), low, label("to"), high)):
                grid.addWidget(part, at, place)
            for field in (low, high):
                field.setOpts(compactHeight=False)
                field.setMinimumSize(100, self.fontMetrics().height() + 12)
                field.sigValueChanged.connect(partial(self._apply, at))

    def read_plot(self) -> None:
        for fields, ends, axis in zip(self.fields, self._box.viewRange(), self._axes, strict=True):
            for field, end in zip(fields, ends, strict=True):
                with QSignalBlocker(field):
                    field.setValue(float(f"{_value(end, axis):.4g}"))

    def _apply(self, at: int, _: object) -> None:
        """Ends that are not in order, or not above zero on a logarithmic axis, are left to wait."""
        low, high = placed([each.value() for each in self.fields[at]], self._axes[at].logarithmic)
        if low < high:
            (self._box.setYRange if at else self._box.setXRange)(low, high, padding=0)
            self._box.sigRangeChangedManually.emit([True, True])


class Cursor:
    """A line across each axis, which is dragged and reads its own value."""

    def __init__(self, box: Any, axes: tuple[ChartAxis, ChartAxis]) -> None:
        self._box, self._axes = box, axes
        self.lines: list[Any] = []

    def show(self, shown: bool) -> None:
        """It appears in the middle of the plot."""
        while self.lines:
            self._box.removeItem(self.lines.pop())
        if not shown:
            return
        look = {"position": 0.88, "color": shade("base"), "fill": shade("text")}
        for angle, ends, axis in zip((90, 0), self._box.viewRange(), self._axes, strict=True):
            line = pg.InfiniteLine(0, angle, shade("text"), movable=True, label="", labelOpts=look)
            self._box.addItem(line, ignoreBounds=True)
            line.setZValue(2)
            line.sigPositionChanged.connect(partial(self._read, axis))
            line.setValue(sum(ends) / 2)
            self._read(axis, line)
            self.lines.append(line)

    @staticmethod
    def _read(axis: ChartAxis, line: Any) -> None:
        value = _value(line.value(), axis)
        line.label.setFormat(scientific(value) if axis.logarithmic else f"{value:.4g}")


def pixel() -> float:
    """A plot's pens are measured in the screen's own dots, which are finer at high DPI."""
    return max((screen.devicePixelRatio() for screen in QGuiApplication.screens()), default=1.0)


def pen_of(style: Style, colour: int | None) -> QPen:
    tint = series_colour(colour)
    tint.setAlphaF(_OPACITIES.get(style, 1.0))
    # Qt draws a line of one dot many times faster than a wider one.
    pen = QPen(tint, 1.0 if style == "thin" else _WIDTHS.get(style, 1.2) * pixel())
    if style == "total":
        pen.setCapStyle(Qt.PenCapStyle.FlatCap)
    pen.setCosmetic(True)
    if dashes := _DASHES.get(style):
        pen.setDashPattern(dashes)
    return pen


def mark_of(style: Style, colour: int | None) -> tuple[str, QBrush]:
    """An upper limit is a hollow triangle that points down."""
    if style == "limit":
        return "t", QBrush(shade("base"))
    shape = "s" if style == "bars" else _SHAPES[(colour or 0) % len(_SHAPES)]
    return shape, QBrush(series_colour(colour))


class Key(QWidget):
    """Outside the plot, so that it hides no data, and painted, so that no name is markup."""

    toggled = signal()
    pointed = signal()

    def __init__(self) -> None:
        super().__init__()
        self.title = ""
        self.entries: tuple[KeyEntry, ...] = ()
        self._clicked: frozenset[KeyEntry] = frozenset()
        self.compact = False  # in a low chart, where the series' names form no columns
        self.highlighted: int | None = None  # the colour of the series under the pointer
        self.setMouseTracking(True)

    def is_hidden(self, entry: KeyEntry) -> bool:
        return entry.hidden != (entry in self._clicked)

    def hides(self, trace: DataSeries) -> bool:
        """An entry with no colour stands for a style, and one of dots for a whole series."""
        return any(
            (style in ("dots", trace.style)) and colour in (None, trace.colour)
            for _, style, colour, _ in filter(self.is_hidden, self.entries)
        )

    def _under(self, event: QMouseEvent | None) -> KeyEntry | None:
        assert event is not None
        at = event.position()
        for x, line, entry in self._places():
            if 0 <= at.x() - x <= self._width(entry) and at.y() // self._line_height == line:
                return entry
        return None

    def mousePressEvent(self, event: QMouseEvent | None) -> None:
        if entry := self._under(event):
            self._clicked ^= {entry}
            self._highlight(entry)
            self.update()
            self.toggled.emit()

    def mouseMoveEvent(self, event: QMouseEvent | None) -> None:
        self._highlight(self._under(event))

    def leaveEvent(self, _: QEvent | None) -> None:
        self._highlight(None)

    def _highlight(self, entry: KeyEntry | None) -> None:
        colour = entry.colour if entry and not self.is_hidden(entry) else None
        if colour != self.highlighted:
            self.highlighted = colour
            self.pointed.emit()

    def set(self, title: str, entries: tuple[KeyEntry, ...]) -> None:
        if (title, entries) != (self.title, self.entries):
            self.title, self.entries = title, entries
            self.resizeEvent(None)
            self.update()

    @property
    def _line_height(self) -> int:
        return self.fontMetrics().height() + 3

    def _bold(self) -> QFont:
        font = self.font()
        font.setBold(True)
        return font

    def _width(self, entry: KeyEntry) -> int:
        return _SAMPLE + 4 + self.fontMetrics().horizontalAdvance(entry.text)

    def _places(self) -> Iterator[tuple[int, int, KeyEntry]]:
        """Each entry's x and line. The series' names, if several, begin a line and form columns."""
        x, line = QFontMetrics(self._bold()).horizontalAdvance(self.title) + _BETWEEN + 4, 0
        names = [entry for entry in self.entries if entry.style == "dots"]
        column = max(map(self._width, names), default=0)
        entries, in_columns = self.entries, not self.compact
        for at, entry in enumerate(entries):
            width = column if in_columns and entry.style == "dots" else self._width(entry)
            begins = in_columns and len(entries) > len(names) > 1 and entry is names[0]
            if x + width > self.width() or begins:
                x, line = 0, line + 1
            if line == _MOST_LINES:
                yield 0, line, KeyEntry(f"and {len(entries) - at} more", "dotted", None)
                return
            yield x, line, entry
            x += width + _BETWEEN

    def resizeEvent(self, _: QResizeEvent | None) -> None:
        lines = 1 + max((line for _x, line, _entry in self._places()), default=0)
        self.setFixedHeight(lines * self._line_height)

    def paintEvent(self, _: QPaintEvent | None) -> None:
        height, centred = self._line_height, Qt.AlignmentFlag.AlignVCenter
        with QPainter(self) as painter:
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            painter.setFont(self._bold())
            painter.setPen(shade("text"))
            painter.drawText(QRectF(0, 0, self.width(), height), centred, self.title)
            painter.setFont(self.font())
            for x, line, entry in self._places():
                text, style, colour, _hidden = entry
                painter.setOpacity(0.4 if self.is_hidden(entry) else 1.0)
                middle, pen = (line + 0.5) * height, pen_of(style, colour)
                painter.setPen(pen)
                if style in _DASHES:
                    painter.drawLine(QLineF(x, middle, x + _SAMPLE, middle))
                else:
                    centre = x + _SAMPLE * 0.6
                    if style in ("measured", "total"):
                        painter.drawLine(QLineF(centre, middle - 7, centre, middle + 7))
                    if style != "total":
                        shape, brush = mark_of(style, colour)
                        painter.save()
                        painter.translate(centre, middle)
                        drawSymbol(painter, shape, MARK, pen, brush)
                        painter.restore()
                painter.setPen(shade("quiet"))
                left = x + _SAMPLE + 4
                text = self.fontMetrics().elidedText(
                    text, Qt.TextElideMode.ElideRight, self.width() - left
                )
                painter.drawText(QRectF(left, line * height, self.width(), height), centred, text)
