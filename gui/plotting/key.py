"""How each style of trace is drawn, and a chart's heading: its title, and the key to its traces."""

from collections.abc import Iterator

from PyQt6.QtCore import QEvent, QLineF, QRectF, Qt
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
)
from PyQt6.QtWidgets import QWidget
from pyqtgraph.graphicsItems.ScatterPlotItem import drawSymbol

from ...core.output.chart import DataSeries, KeyEntry, Style
from ..qt import signal
from ..theme import series_colour, shade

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
_MOST_LINES, _SAMPLE, _BETWEEN = 7, 20, 14
MARK = 8  # pixels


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
        at, height = event.position(), self.fontMetrics().height() + 3
        for x, line, entry in self._places():
            if 0 <= at.x() - x <= self._width(entry) and at.y() // height == line:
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
        self.setFixedHeight(lines * (self.fontMetrics().height() + 3))

    def paintEvent(self, _: QPaintEvent | None) -> None:
        height, centred = self.fontMetrics().height() + 3, Qt.AlignmentFlag.AlignVCenter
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
