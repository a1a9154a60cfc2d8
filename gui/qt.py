"""Two parts of PyQt whose type stubs refuse correct use."""

from typing import Any, cast

from PyQt6.QtCore import QObject, pyqtSignal


def signal(*types: type) -> pyqtSignal:
    return cast(pyqtSignal, cast(Any, pyqtSignal)(*types))


class Child(QObject):
    """An object that lives as long as its parent."""

    def __init__(self, parent: QObject) -> None:
        super().__init__(cast(Any, parent))
