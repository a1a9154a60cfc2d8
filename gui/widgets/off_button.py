"""Keeping the off button usable, whatever else has taken the mouse and the keyboard."""

from collections.abc import Callable
from typing import cast

from PyQt6.QtCore import QEvent, QObject, Qt, QTimer
from PyQt6.QtGui import QKeySequence, QMouseEvent, QShortcut
from PyQt6.QtWidgets import QApplication, QMessageBox, QWidget

from ..qt import Child
from .parts import button

OFF, OFF_KEYS = "SWITCH LASER OFF", ("F12", "Ctrl+L")
_POLL_MS = 100  # sooner than a hand gets from a menu to the button


class OffButtonAccess(Child):
    """An open menu would consume the click, and Qt's own modal boxes would block the keys too."""

    def __init__(self, off_button: QWidget, laser_off: Callable[[], None]) -> None:
        super().__init__(off_button)
        self._button, self._laser_off = off_button, laser_off
        self._bind_keys(off_button, Qt.ShortcutContext.ApplicationShortcut)
        timer = QTimer(self)
        timer.timeout.connect(self._poll)
        timer.start(_POLL_MS)

    def _bind_keys(self, widget: QWidget, context: Qt.ShortcutContext) -> None:
        shortcut = QShortcut(widget)
        shortcut.setKeys([QKeySequence(key) for key in OFF_KEYS])
        shortcut.setContext(context)
        shortcut.setAutoRepeat(False)
        shortcut.activated.connect(self._laser_off)

    def _poll(self) -> None:
        if not self._button.isVisible():
            return
        if popup := QApplication.activePopupWidget():
            cast(QObject, popup).installEventFilter(self)
        if (modal := QApplication.activeModalWidget()) and not modal.property("laser_off"):
            modal.setProperty("laser_off", True)
            self._bind_keys(modal, Qt.ShortcutContext.WindowShortcut)
            if isinstance(modal, QMessageBox):
                off = button(OFF, self._laser_off, look="emergency")
                modal.addButton(off, QMessageBox.ButtonRole.ActionRole)

    def eventFilter(self, popup: QObject | None, event: QEvent | None) -> bool:
        if isinstance(event, QMouseEvent) and event.type() == QEvent.Type.MouseButtonPress:
            at = event.globalPosition().toPoint()
            covered = isinstance(popup, QWidget) and popup.geometry().contains(at)
            if not covered and self._button.rect().contains(self._button.mapFromGlobal(at)):
                self._laser_off()
        return False
