"""Messages and questions in the window itself. A dialog would block the off button."""

from collections.abc import Callable

from PyQt6.QtCore import QEvent, QObject, QTimer
from PyQt6.QtWidgets import QFrame

from ..control.notices import Notice
from ..qt import signal
from .parts import button, label, restyle, row, truncated

_LONGEST = 700  # characters
_CLICK_DELAY_MS = 500
_PRESSES = QEvent.Type.MouseButtonPress, QEvent.Type.MouseButtonDblClick


class Banner(QFrame):
    """One that is not `dismissable` stays until its owner clears it.

    Its buttons allow light or silence an alarm, and appear where other buttons just stood. So
    they ignore the mouse until they can have been seen.
    """

    posted = signal()

    def __init__(self, show_wire: Callable[[], None], *, dismissable: bool = False) -> None:
        super().__init__()
        self.text = label(wrap=True)
        self._show_wire, self._dismissable = show_wire, dismissable
        self._buttons = row()
        layout = row((self.text, 1), self._buttons)
        layout.setContentsMargins(12, 4, 6, 4)
        self.setLayout(layout)
        self._notice: Notice | None = None
        self.click_delay = QTimer(self)
        self.click_delay.setSingleShot(True)
        self.hide()

    def eventFilter(self, _: QObject | None, event: QEvent | None) -> bool:
        return event is not None and event.type() in _PRESSES and self.click_delay.isActive()

    def post(self, notice: Notice | None) -> None:
        if notice == self._notice:
            return
        self._notice = notice
        while (item := self._buttons.takeAt(0)) and (old := item.widget()):
            old.hide()
            old.deleteLater()
        self.setVisible(notice is not None)
        self.posted.emit()
        if notice is None:
            self.text.clear()
            return
        self.text.setText(truncated(notice.text, _LONGEST))
        restyle(self, "tone", notice.level)
        if not self._dismissable:
            self.click_delay.start(_CLICK_DELAY_MS)
        for text, action in notice.actions:
            self._offer(text, action)
        if notice.wire:
            self._add("Wire log", self._show_wire)
        if self._dismissable and not notice.final:
            self._offer("Dismiss", lambda: None)

    def _offer(self, text: str, action: Callable[[], object]) -> None:
        def act() -> None:
            if self._dismissable:
                self.post(None)
            action()

        self._add(text, act)

    def _add(self, text: str, action: Callable[[], object]) -> None:
        self._buttons.addWidget(made := button(text, action))
        QObject.installEventFilter(made, self)
        made.show()
