"""The values of the plotted point that is nearest to the pointer."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
from PyQt6.QtCore import QEvent, QObject, QPointF, Qt
from PyQt6.QtGui import QMouseEvent
from PyQt6.QtWidgets import QLabel

from ...chart import Chart, DataSeries, scientific, x_text
from .axes import placed

_REACH, _ASIDE = 40, 12  # pixels
_PREFERRED = 6  # pixels: a measured mark wins over the line that runs through it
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
        (chart, traces), box = self._drawn(), self._plot.getPlotItem().vb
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
        left = (
            x + _ASIDE
            if x + _ASIDE + self.width() < self._plot.width()
            else x - _ASIDE - self.width()
        )
        top = y - _ASIDE - self.height() if y > _ASIDE + self.height() else y + _ASIDE
        self.move(max(round(left), 0), max(min(round(top), self._plot.height() - self.height()), 0))
        self.show()
