"""A `Chart` on the screen, with the values under the pointer and its export."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, ClassVar, cast

import numpy as np
import pyqtgraph as pg
from PyQt6.QtCore import QEvent, QObject, QPointF, Qt
from PyQt6.QtGui import (
    QAction,
    QContextMenuEvent,
    QGuiApplication,
    QMouseEvent,
    QPixmap,
    QResizeEvent,
    QShowEvent,
)
from PyQt6.QtWidgets import QFrame, QLabel, QMenu, QSizePolicy, QToolButton, QWidget, QWidgetAction

from ...core.output.chart import Chart, DataSeries, scientific, values_of, x_text
from ...core.output.files import csv_text
from ..control.session import Session
from ..jobs import browsing
from ..qt import one_shot, signal
from ..theme import series_colour, shade
from .axes import MARK, AxisLimits, ChartAxis, Cursor, Key, mark_of, pen_of, pixel, placed, view_of
from .dialogs import choose_output
from .layout import column, row
from .parts import Wrapped, label, set_hint

_INTERVAL_S = 0.08


class RedrawScheduler:
    """Live views redraw one at a time, so that the window never freezes or slows a run."""

    _next_s: ClassVar[float] = 0.0

    def __init__(self, view: QWidget, redraw: Callable[[], None]) -> None:
        self._view, self._timer = view, one_shot(view, redraw)

    def request(self) -> None:
        """Schedule a redraw, unless the view is hidden or has one scheduled."""
        if self._view.isVisible() and not self._timer.isActive():
            now_s = time.monotonic()
            due_s = max(now_s, RedrawScheduler._next_s)
            RedrawScheduler._next_s = due_s + _INTERVAL_S
            self._timer.start(round(1e3 * (due_s - now_s)))


_REACH, _ASIDE = 40, 12  # pixels
_PREFERRED = 6  # pixels: a measured mark is preferred to the line that runs through it
_MARKS = ("measured", "limit", "dots")


def _words(chart: Chart, trace: DataSeries, at: int, others: Sequence[DataSeries]) -> str:
    def shown(value: float) -> str:
        return scientific(value) if chart.log_y else f"{value:.5g}"

    x = trace.x[at]
    lines = [trace.name, x_text(chart, x) or f"{chart.x_title}: {x:.5g}"]
    below = "below " if trace.style == "limit" else ""
    lines.append(f"{chart.y_title}: {below}{shown(trace.y[at])}")
    if trace.low:
        lines.append(f"95%: {shown(trace.low[at])} to {shown(trace.high[at])}")
        for total in others:
            if (total.style, total.colour) == ("total", trace.colour) and x in total.x:
                there = total.x.index(x)
                lines.append(f"total: {shown(total.low[there])} to {shown(total.high[there])}")
    return "\n".join(lines)


class Pointer(QLabel):
    """A label over a plot. `drawn` gives the chart, and those of its traces that are shown."""

    def __init__(self, plot: Any, drawn: Callable[[], tuple[Chart, Sequence[DataSeries]]]) -> None:
        super().__init__(plot)
        self._plot, self._drawn = plot, drawn
        self._at: QPointF | None = None
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setProperty("look", "pointer")
        self.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
        self.hide()
        cast(QObject, plot.viewport()).installEventFilter(self)

    def eventFilter(self, _: QObject | None, event: QEvent | None) -> bool:
        if isinstance(event, QMouseEvent) and event.type() == QEvent.Type.MouseMove:
            self._at = event.position()
            self.follow()
        elif event and event.type() == QEvent.Type.Leave:
            self._at = None
            self.hide()
        return False

    def _nearest(self, to: QPointF) -> tuple[str, float, float] | None:
        (chart, traces), box = self._drawn(), self._plot.box
        zero, one = (box.mapViewToScene(QPointF(each, each)) for each in (0, 1))
        best, least = None, float(_REACH)
        for trace in traces:
            if trace.style in ("total", "level"):
                continue
            x = zero.x() + (one.x() - zero.x()) * np.array(placed(trace.x, chart.log_x))
            y = zero.y() + (one.y() - zero.y()) * np.array(placed(trace.y, chart.log_y))
            down = y - to.y()
            if trace.style == "bars":  # Anywhere on the bar will do.
                down = np.maximum(down, 0)
            away = np.nan_to_num(np.hypot(x - to.x(), down), nan=np.inf)
            at = int(away.argmin())
            distance = away[at] - (_PREFERRED if trace.style in _MARKS else 0)
            if distance < least:
                best, least = (_words(chart, trace, at, traces), x[at], y[at]), distance
        return best

    def follow(self) -> None:
        """Also when the chart has changed under a pointer that stands still."""
        if self._at is None or (found := self._nearest(self._at)) is None:
            self.hide()
            return
        text, x, y = found
        self.setText(text)
        self.adjustSize()
        fits_at_right = x + _ASIDE + self.width() < self._plot.width()
        left = x + _ASIDE if fits_at_right else x - _ASIDE - self.width()
        top = y - _ASIDE - self.height() if y > _ASIDE + self.height() else y + _ASIDE
        self.move(max(round(left), 0), max(min(round(top), self._plot.height() - self.height()), 0))
        self.show()


_HINT = (
    "Point at a series to pick it out. Click an entry to hide or show it. In the plot, drag, "
    "scroll to zoom, or double-click to reset."
)
_CAPTIONED_HEIGHT = 190  # pixels: in a lower one, what the chart is becomes a tooltip
_LEAST_PLOT_HEIGHT = 125  # pixels
_LONG = 60  # points
_BELOW_VIEW = 30  # decades: where a bar, or an interval from zero, begins on a logarithmic axis


def _items(trace: DataSeries, chart: Chart) -> list[Any]:
    x, y = placed(trace.x, chart.log_x), placed(trace.y, chart.log_y)
    style, pen = trace.style, pen_of(trace.style, trace.colour)
    if style == "level":
        return [pg.InfiniteLine(y[0], angle=0, pen=pen)] if math.isfinite(y[0]) else []
    if style == "bars":
        base = [top - _BELOW_VIEW if chart.log_y else 0.0 for top in y]
        fill = series_colour(trace.colour)
        return [pg.BarGraphItem(x=x, y0=base, y1=y, width=0.6, brush=fill, pen=pg.mkPen(None))]
    if style in ("solid", "dashed", "dotted", "dashdot", "thin"):
        if len(x) == 1:  # A line through one point would not show.
            x, y = [x[0] - 0.1, x[0] + 0.1], y * 2
        line = pg.PlotCurveItem(x, y, pen=pen, connect="finite", antialias=True)
        if style == "solid" and len(x) > _LONG:  # Qt is slow to fill one long, jagged outline.
            line.setSegmentedLineMode("on")
        return [line]
    shape, brush = mark_of(style, trace.colour)
    size = MARK + 3 if style == "limit" else MARK - 2 if style == "dots" else MARK - 1
    items = []
    if style != "total":
        items.append(
            pg.ScatterPlotItem(x, y, symbol=shape, size=size, pen=pen, brush=brush, antialias=True)
        )
    if trace.low:
        ends = zip(placed(trace.low, chart.log_y), placed(trace.high, chart.log_y), strict=True)
        bars = [v for lo, hi in ends for v in (hi - _BELOW_VIEW if math.isnan(lo) else lo, hi)]
        twice = [v for v in x for _ in range(2)]
        items.append(pg.PlotCurveItem(twice, bars, pen=pen, connect="pairs", antialias=True))
    return items


class Plot(pg.PlotWidget):  # type: ignore[misc]
    """The area of a chart in which its traces are drawn. `drawn` is as for `Pointer`."""

    def __init__(self, drawn: Callable[[], tuple[Chart, Sequence[DataSeries]]]) -> None:
        bottom, left = ChartAxis("bottom"), ChartAxis("left")
        super().__init__(axisItems={"left": left, "bottom": bottom}, enableMenu=False)
        item = self.getPlotItem()
        item.hideButtons()
        item.disableAutoRange()
        item.layout.setContentsMargins(2, 8, 12, 3)
        item.showGrid(x=True, y=True, alpha=0.22)
        self.box, self.axes, self.zoomed = item.vb, (bottom, left), False
        self.box.sigRangeChangedManually.connect(lambda _: setattr(self, "zoomed", True))
        self.pointer, self.crosshair = Pointer(self, drawn), Cursor(self.box, self.axes)
        self.setContextMenuPolicy(Qt.ContextMenuPolicy.NoContextMenu)

    def set_frame(self, chart: Chart) -> None:
        """Give the axes this chart's scales and titles, in the present theme."""
        bottom, left = self.axes
        left.logarithmic, bottom.logarithmic = chart.log_y, chart.log_x
        bottom.whole, bottom.names = chart.whole_x, chart.x_names
        widest = "2.2×10⁻⁷" if chart.log_y else "−0.002"
        left.ticks_room = self.fontMetrics().horizontalAdvance(widest) + 12
        bottom.ticks_room = self.fontMetrics().height() + 8
        self.setBackground(shade("base"))
        for axis, title in ((left, chart.y_title), (bottom, chart.x_title)):
            axis.setPen(shade("faint"), width=pixel())
            axis.setTextPen(shade("quiet"))
            axis.setLabel(title, color=shade("quiet").name())
            axis.fit_title()


class ChartView(QFrame):
    saving = signal(object)  # a Chart, when its menu asks for a file

    def __init__(self, chart: Chart) -> None:
        super().__init__()
        self.setProperty("look", "card")
        self.setMinimumSize(195, 130)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.chart = chart
        self.simulated = False  # which whatever is copied or exported must say
        self.items: dict[str, tuple[DataSeries, list[Any]]] = {}  # by the trace's name
        self.key, self._blank = Key(), label(look="quiet", wrap=True)
        self._blank.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.caption, self.menu, self._more = Wrapped("quiet"), QMenu(self), QToolButton()
        self._cursor_action = QAction("Cursor", self)
        self.limits: AxisLimits | None = None
        self._make_menu()
        self.key.toggled.connect(lambda: self._show(self.chart, afresh=False))
        self.key.pointed.connect(self._highlight)
        heading = row((self.key, 1), self._more)
        heading.setAlignment(self._more, Qt.AlignmentFlag.AlignTop)
        self._layout = column(heading, (self._blank, 1), self.caption, margin=(10, 6, 4, 4), gap=0)
        self.setLayout(self._layout)
        self._ever_drawn = False
        self._build: Callable[[], Chart] | None = None
        self._redraw = RedrawScheduler(self, self.draw_now)
        self.retheme()

    @cached_property
    def plot(self) -> Plot:
        """Made at first use, as the window has twenty charts and each is slow to make."""
        plot = Plot(lambda: (self.chart, [trace for trace, _ in self.items.values()]))
        plot.scene().sigMouseClicked.connect(lambda click: self._fit() if click.double() else None)
        self._cursor_action.toggled.connect(plot.crosshair.show)
        self._layout.insertWidget(1, plot, 1)
        return plot

    def _make_menu(self) -> None:
        self.menu.addAction("Copy picture", self._copy_picture)
        self.menu.addAction("Copy values", self._copy_values)
        self.menu.addAction("Export figure and values…", lambda: self.saving.emit(self.shown))
        self.menu.addSeparator()
        self.menu.addAction(self._cursor_action)
        self._cursor_action.setCheckable(True)
        self.menu.addMenu(limits := QMenu("Axis limits", self))
        limits.aboutToShow.connect(partial(self._fill_limits, limits))
        self.menu.addAction("Reset zoom", self._fit)
        self._more.setText("☰")
        self._more.setProperty("look", "bare")
        self._more.setAccessibleName("Chart menu")
        self._more.setMenu(self.menu)
        self._more.setPopupMode(QToolButton.ToolButtonPopupMode.InstantPopup)
        set_hint(self._more, "Copy or export this chart, show a cursor, or set the axes' limits.")

    def _fill_limits(self, menu: QMenu) -> None:
        if self.limits is None:
            self.limits, holder = AxisLimits(self.plot.box, self.plot.axes), QWidgetAction(menu)
            holder.setDefaultWidget(self.limits)
            menu.addAction(holder)
        self.limits.read_plot()

    def contextMenuEvent(self, event: QContextMenuEvent | None) -> None:
        if event and self._more.isVisible():
            self.menu.popup(event.globalPos())

    @property
    def shown(self) -> Chart:
        """Less the series that are hidden."""
        chart, hides = self.chart, self.key.hides
        traces = tuple(each for each in chart.traces if not hides(each))
        if self.simulated:
            traces = tuple(replace(each, simulated=True) for each in traces)
        key = tuple(each for each in chart.key if not self.key.is_hidden(each))
        mark = chart.mark or ("SIMULATED" if self.simulated else "")
        return replace(chart, traces=traces, key=key, mark=mark)

    def _copy_picture(self) -> None:
        if clipboard := QGuiApplication.clipboard():
            clipboard.setPixmap(self.picture())

    def _copy_values(self) -> None:
        if clipboard := QGuiApplication.clipboard():
            # Tabs paste into a spreadsheet's cells.
            clipboard.setText(csv_text(values_of(self.shown), delimiter="\t", lineterminator="\n"))

    def resizeEvent(self, _: QResizeEvent | None) -> None:
        self.key.compact = self.height() < _CAPTIONED_HEIGHT
        self.key.resizeEvent(None)
        self.caption.setHidden(self.key.compact)
        self._set_least_height()

    def _set_least_height(self) -> None:
        """A long key must not leave the plot too low. The page scrolls instead."""
        self.setMinimumHeight(self.key.height() + _LEAST_PLOT_HEIGHT)

    def draw(self, build: Chart | Callable[[], Chart]) -> None:
        """Show a chart soon. A function is not called if a newer chart comes before the redraw."""
        self._build = build if callable(build) else lambda: build
        self._redraw.request()

    def showEvent(self, _: QShowEvent | None) -> None:
        if self._build:
            self._redraw.request()

    def draw_now(self) -> None:
        build, self._build = self._build, None
        if build and (chart := build()) != self.chart:
            self._show(chart, afresh=_frame(chart) != _frame(self.chart))

    def picture(self) -> QPixmap:
        """As it is shown, at twice the resolution."""
        picture = QPixmap(self.size() * 2)
        picture.setDevicePixelRatio(2)
        picture.fill(shade("base"))
        self.plot.pointer.hide()
        self._more.hide()
        if self.simulated:
            self.key.set(f"{self.chart.title}, SIMULATED", self.chart.key)
        self.render(picture)
        self.key.set(self.chart.title, self.chart.key)
        self._more.show()
        return picture

    def retheme(self) -> None:
        self._show(self.chart, afresh=True)
        self.key.update()

    def _show(self, chart: Chart, *, afresh: bool) -> None:
        self.chart = chart
        self.key.set(chart.title, chart.key)
        self._set_least_height()
        drawn = any(trace.y for trace in chart.traces)
        self._blank.setText(chart.blank)
        self._blank.setVisible(not drawn)
        self._more.setVisible(drawn)
        self.caption.set_text(chart.about if drawn else "")
        set_hint(self.key, f"{chart.about}\n{_HINT}".strip())
        if drawn or self._ever_drawn:
            self._show_traces(chart, afresh=afresh or not self._ever_drawn)
            self.plot.setVisible(drawn)
            self._ever_drawn = True

    def _show_traces(self, chart: Chart, *, afresh: bool) -> None:
        wanted = {
            trace.name: trace for trace in chart.traces if trace.y and not self.key.hides(trace)
        }
        for name, (trace, items) in list(self.items.items()):
            if afresh or wanted.get(name) != trace:
                del self.items[name]
                for item in items:
                    self.plot.removeItem(item)
        for name, trace in wanted.items():
            if name not in self.items:
                self.items[name] = trace, _items(trace, chart)
                for item in self.items[name][1]:
                    item.setZValue(trace.style in ("measured", "limit", "dots", "level"))
                    self.plot.addItem(item)
        self._highlight()
        if afresh:
            self.plot.set_frame(chart)
        if afresh or not self.plot.zoomed:
            self._fit()
        if afresh:
            self.plot.crosshair.show(self._cursor_action.isChecked())
        self.plot.pointer.follow()

    def _highlight(self) -> None:
        highlighted = self.key.highlighted
        for trace, items in self.items.values():
            faded = highlighted is not None and trace.colour not in (None, highlighted)
            for item in items:
                item.setOpacity(0.12 if faded else 1.0)

    def _fit(self) -> None:
        self.plot.zoomed = False
        x_range, y_range = view_of(self.chart)
        self.plot.setRange(xRange=x_range, yRange=y_range, padding=0)


def _frame(chart: Chart) -> tuple[object, ...]:
    return chart.x_title, chart.y_title, chart.log_x, chart.log_y, chart.whole_x, chart.x_names


_KINDS = "PDF (*.pdf);;SVG (*.svg);;PNG (*.png)"


def export_figure(parent: QWidget, session: Session, folder: Path, chart: Chart) -> None:
    write, start = partial(session.write, browsing.write_figure, chart), folder / "figure.pdf"
    choose_output(parent, session, "Export a figure", start, _KINDS, write, browsing.figure_files)
