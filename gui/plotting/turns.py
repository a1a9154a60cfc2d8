"""Live views redraw one at a time, so the window never stalls and leaves the run its processor."""

import time
from collections.abc import Callable
from typing import ClassVar

from PyQt6.QtCore import QTimer
from PyQt6.QtWidgets import QWidget

_APART_S = 0.08


class Turn:
    _next_s: ClassVar[float] = 0.0

    def __init__(self, view: QWidget, redraw: Callable[[], None]) -> None:
        self._view, self._timer = view, QTimer(view)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(redraw)

    def ask(self) -> None:
        """Join the line, unless the view is hidden or is in it already."""
        if self._view.isVisible() and not self._timer.isActive():
            now_s = time.monotonic()
            due_s = max(now_s, Turn._next_s)
            Turn._next_s = due_s + _APART_S
            self._timer.start(round(1e3 * (due_s - now_s)))
