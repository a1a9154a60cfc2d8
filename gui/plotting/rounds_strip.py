"""The newest rounds, as a strip that reads from left to right."""

import functools

from PyQt6.QtCore import QLineF, QRectF, Qt
from PyQt6.QtGui import QPainter, QPaintEvent
from PyQt6.QtWidgets import QFrame

from ...testbed.records import Packet, Round
from ...testbed.settings import units
from ..theme import series_colour, shade
from ..widgets.parts import set_hint
from .chart_view import RedrawScheduler

_ROWS = ("Power", "Reading", "Result")
_PAD = 6
_show = functools.lru_cache(256)(units.show)  # It is slow, and the same powers come again.


class RoundsStrip(QFrame):
    def __init__(self) -> None:
        super().__init__()
        self.setProperty("look", "card")
        self._rounds: list[tuple[Round, bool]] = []  # with whether it begins a packet
        self._unit, self._peak_w = "W", 1.0
        self._redraw = RedrawScheduler(self, self.update)
        self._line = self.fontMetrics().height() + 3
        self._cell = self.fontMetrics().horizontalAdvance("−88.8 mW") + 8
        self._left = self.fontMetrics().horizontalAdvance("Reading") + 22
        self.setFixedHeight(len(_ROWS) * self._line + 2 * _PAD)
        set_hint(
            self,
            "The most recent rounds, the newest at the right. Lines part the packets. "
            "Deep fades are played often on purpose, so many NACKs are normal.",
        )

    def set(self, packets: tuple[Packet, ...], unit: str, peak_w: float) -> None:
        self._rounds = [(each, at == 0) for p in packets for at, each in enumerate(p.rounds)]
        self._unit, self._peak_w = unit, peak_w
        self._redraw.request()

    @property
    def shown(self) -> list[tuple[Round, bool]]:
        return self._rounds[-max((self.width() - self._left - _PAD) // self._cell, 1) :]

    def paintEvent(self, event: QPaintEvent | None) -> None:
        super().paintEvent(event)
        line, centred = self._line, Qt.AlignmentFlag.AlignCenter
        with QPainter(self) as painter:
            painter.setPen(shade("quiet"))
            for at, title in enumerate(_ROWS):
                box = QRectF(10, _PAD + at * line, self._left, line)
                painter.drawText(box, Qt.AlignmentFlag.AlignVCenter, title)
            for at, ((power_w, reading, ack), first) in enumerate(self.shown):
                x = self._left + at * self._cell
                if first:
                    painter.setPen(shade("faint"))
                    painter.drawLine(QLineF(x, _PAD, x, self.height() - _PAD))
                power, read, decision = (
                    QRectF(x + 3, _PAD + row * line + 1, self._cell - 5, line - 2)
                    for row in range(len(_ROWS))
                )
                share = QRectF(power)
                share.setWidth(power.width() * power_w / self._peak_w)
                painter.fillRect(share, shade("line"))
                painter.setPen(shade("text" if power_w else "quiet"))
                painter.drawText(power, centred, _show(power_w, "W", 3))
                if not power_w:
                    painter.drawText(decision, centred, "not sent")
                    continue
                tint = series_colour(0 if ack else 1)
                tint.setAlpha(50 if ack else 100)
                painter.fillRect(decision, tint)
                painter.drawText(read, centred, _show(reading, self._unit, 3))
                painter.drawText(decision, centred, "ACK" if ack else "NACK")
