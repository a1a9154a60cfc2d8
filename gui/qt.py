"""Timers, and two parts of PyQt whose type stubs refuse correct use."""

from collections.abc import Callable
from typing import Any, cast

from PyQt6.QtCore import QObject, QTimer, pyqtSignal


def signal(*types: type) -> pyqtSignal:
    return cast(pyqtSignal, cast(Any, pyqtSignal)(*types))


class Child(QObject):
    """An object that lives as long as its parent."""

    def __init__(self, parent: QObject) -> None:
        super().__init__(cast(Any, parent))


def one_shot(parent: QObject, action: Callable[[], object] = lambda: None) -> QTimer:
    """A timer that is not running yet, and acts once each time that it is started."""
    timer = QTimer(parent)
    timer.setSingleShot(True)
    timer.timeout.connect(action)
    return timer


def repeating(parent: QObject, action: Callable[[], object], every_ms: int) -> QTimer:
    timer = QTimer(parent)
    timer.timeout.connect(action)
    timer.start(every_ms)
    return timer
