"""Messages, questions and alarms in the window itself. A dialog would block the off button."""

from collections.abc import Callable
from pathlib import Path

from PyQt6.QtCore import QEvent, QObject, QTimer
from PyQt6.QtWidgets import QFrame

from ...drivers.safety import alarms
from ..control.notices import Action, Notice
from ..control.session import Session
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
        self.notice: Notice | None = None
        self.click_delay = QTimer(self)
        self.click_delay.setSingleShot(True)
        self.hide()

    def eventFilter(self, _: QObject | None, event: QEvent | None) -> bool:
        return event is not None and event.type() in _PRESSES and self.click_delay.isActive()

    def post(self, notice: Notice | None) -> None:
        if notice == self.notice:
            return
        self.notice = notice
        while (item := self._buttons.takeAt(0)) and (old := item.widget()):
            old.hide()
            old.deleteLater()
        self.setVisible(notice is not None)
        self.posted.emit()
        if notice is None:
            self.text.clear()
            return
        # An alarm or a question before light is never cut short.
        self.text.setText(truncated(notice.text, _LONGEST) if self._dismissable else notice.text)
        restyle(self, "tone", notice.level)
        if not self._dismissable:
            self.click_delay.start(_CLICK_DELAY_MS)
        for text, action in notice.actions:
            self._offer(text, action)
        for link in notice.links:
            self._add(*link)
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


class StoredAlarm(Banner):
    """It is shown until that laser has been switched off, which clears the alarm's file."""

    def __init__(self, session: Session) -> None:
        super().__init__(lambda: None)
        self._session = session
        self._shown: dict[Path, str] = {}
        self._ours = False
        self._set_aside: set[Path] = set()
        session.changed.connect(self._poll)
        self._poll()

    def _poll(self) -> None:
        session = self._session
        if not session.idle:
            return
        own = alarms.standing(session.bench.source.connection) if session.bench else {}
        found = {} if session.laser.alarm else alarms.standing() | own
        found = {path: text for path, text in found.items() if path not in self._set_aside}
        if (found, bool(own)) == (self._shown, self._ours):
            return
        self._shown, self._ours = found, bool(own)
        words = " ".join(text.partition("\n")[0] for text in found.values())
        ways: list[Action] = [("I have checked it", self._hide)]
        if own:
            ways.insert(0, ("Switch it off now", session.laser_off))
        else:
            words += " To clear this, open that bench and switch its laser off."
        self.post(Notice(words, "danger", tuple(ways)) if found else None)

    def _hide(self) -> None:
        """Until the window is next opened."""
        self._set_aside |= self._shown.keys()
        self._shown = {}
        self.post(None)
