"""Live views redraw one at a time, so that the window never stalls or slows a run."""

import time
from collections.abc import Callable
from typing import ClassVar

from PyQt6.QtCore import QTimer
from PyQt6.QtWidgets import QWidget

_INTERVAL_S = 0.08


class RedrawScheduler:
    _next_s: ClassVar[float] = 0.0

    def __init__(self, view: QWidget, redraw: Callable[[], None]) -> None:
        self._view, self._timer = view, QTimer(view)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(redraw)

    def request(self) -> None:
        """Schedule a redraw, unless the view is hidden or has one scheduled."""
        if self._view.isVisible() and not self._timer.isActive():
            now_s = time.monotonic()
            due_s = max(now_s, RedrawScheduler._next_s)
            RedrawScheduler._next_s = due_s + _INTERVAL_S
            self._timer.start(round(1e3 * (due_s - now_s)))
