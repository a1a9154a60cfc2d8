"""The log, the queue, and the field for an operator's note."""

import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Literal

from PyQt6.QtGui import QFont, QTextCharFormat, QTextCursor
from PyQt6.QtWidgets import QLineEdit, QListWidget, QPlainTextEdit, QWidget

from ...errors import FsoharqError
from ...testbed.records import Event
from ..charts.live import Opened
from ..control.runner import Runner
from ..control.session import Session
from ..jobs import browsing
from ..notices import sentence
from ..qt import signal
from ..theme import shade
from ..widgets.layout import column, row
from ..widgets.parts import button, label

_LOG_LINES = 500
_PREFIXES = {"fault": "Fault: ", "warning": "Warning: ", "note": "Note: ", "notice": ""}
_SHADES = {"fault": "bad", "warning": "caution"}
_LASER_LINES = {
    "on": "The laser came on.",
    "off": "The laser went off.",
    "alarm": "THE LASER MAY BE ON. Use its key or its front panel.",
}


class Log(QPlainTextEdit):
    """What the latest run reported and what the operator did, with the newest line in view."""

    counted = signal(str)  # its faults and warnings, in words

    def __init__(self, session: Session) -> None:
        super().__init__()
        self.setReadOnly(True)
        self.setProperty("look", "card")
        self.setPlaceholderText("Warnings, faults, notes and the laser's switching appear here.")
        self.setMaximumBlockCount(_LOG_LINES)
        self._session, self._laser = session, "off"
        self._events: deque[Event] = deque(maxlen=_LOG_LINES)
        self._counts: Counter[str] = Counter()
        session.logged.connect(self._add)
        session.updates.connect(self._on_update)
        session.began.connect(lambda job: self._show(()) if job == "run" else None)
        session.laser.changed.connect(self._follow_laser)
        if bar := self.verticalScrollBar():
            # Lines wrap only once they are laid out, which may be long after they were added.
            bar.rangeChanged.connect(lambda _, end: bar.setValue(end))

    def retheme(self) -> None:
        self._show(list(self._events))

    def _show(self, events: Sequence[Event]) -> None:
        self.clear()
        self._events.clear()
        self._counts.clear()
        self.counted.emit("")
        for event in events:
            self._add(event)

    def _follow_laser(self) -> None:
        laser = self._session.laser
        state = "alarm" if laser.alarm else {True: "on", False: "off", None: ""}[laser.on]
        if state == "off" and self._session.has_transmitter:
            return  # Only its attenuator is at its highest attenuation.
        if state and state != self._laser:
            self._laser = state
            kind: Literal["fault", "notice"] = "fault" if laser.alarm else "notice"
            self._add(Event(time.time(), kind, _LASER_LINES[state]))

    def _on_update(self, update: object) -> None:
        if isinstance(update, Event):
            self._add(update)
        elif isinstance(update, Opened):
            # A resumed run's file holds the events of its earlier sessions.
            stored = (each for each in update.events if each.kind in _PREFIXES)
            events = sorted(dict.fromkeys((*stored, *self._events)), key=lambda each: each.time_s)
            self._show(events[-_LOG_LINES:])
            self._session.log(f"Storing the run in {update.path.name}")

    def _add(self, event: Event) -> None:
        if event.kind not in _PREFIXES:
            return
        self._events.append(event)
        text = event.text if event.kind == "note" else sentence(event.text)
        clock = time.strftime("%H:%M:%S", time.localtime(event.time_s))
        look = QTextCharFormat()
        if event.kind in _SHADES:
            look.setForeground(shade(_SHADES[event.kind]))
            self._counts[event.kind] += 1
            kind = "fault" if self._counts["fault"] else "warning"
            self.counted.emit(f"{self._counts[kind]} {kind}{'s' if self._counts[kind] > 1 else ''}")
        if event.kind == "fault":
            look.setFontWeight(QFont.Weight.Bold)
        cursor = self.textCursor()
        cursor.movePosition(QTextCursor.MoveOperation.End)
        if not cursor.atStart():
            cursor.insertBlock()
        cursor.insertText(f"{clock}  {_PREFIXES[event.kind]}{text}", look)
        if bar := self.verticalScrollBar():
            bar.setValue(bar.maximum())


class QueuePanel(QWidget):
    def __init__(self, session: Session, runner: Runner) -> None:
        super().__init__()
        self._session, self._runner = session, runner
        self.list, self.state = QListWidget(), label(look="quiet")
        self.list.setProperty("look", "card")
        self.list.setMinimumHeight(40)
        self._run = button("Run queue", runner.run_queue)
        self._up = button("Move up", lambda: runner.move_up(self.list.currentRow()))
        self._remove = button("Remove", lambda: runner.remove(self.list.currentRow()))
        self.setLayout(column(self.list, self.state, row(self._up, self._remove, self._run)))
        runner.changed.connect(self._fill)
        session.changed.connect(self._enable)
        self.list.currentRowChanged.connect(self._enable)
        self._fill()

    def _fill(self) -> None:
        self.list.clear()
        self.list.addItems(f"{at}. {each.name}" for at, each in enumerate(self._runner.queue, 1))
        self._enable()

    def _enable(self) -> None:
        runner, session, chosen = self._runner, self._session, self.list.currentRow()
        free = session.idle or (session.job == "run" and not session.stopping)
        self._run.setEnabled(bool(runner.queue) and not runner.queue_running and free)
        self._up.setEnabled(chosen > 0)
        self._remove.setEnabled(chosen >= 0)
        state = "These follow this run." if runner.queue_running else "Halted."
        self.state.setText(state if runner.queue else "Add from the Experiment tab.")


class NoteField(QWidget):
    """Stores a note in the run that `target` names, finished or not."""

    noted = signal()

    def __init__(self, session: Session, target: Callable[[], Path | None]) -> None:
        super().__init__()
        self._session, self._target = session, target
        self.line = QLineEdit()
        self.line.setPlaceholderText("A note on this run")
        self.line.setMinimumWidth(self.fontMetrics().averageCharWidth() * 16)
        self.line.returnPressed.connect(self._add)
        self.setLayout(row(self.line, button("Add note", self._add)))
        self.setEnabled(False)

    def _add(self) -> None:
        path, text = self._target(), self.line.text().strip()

        def failed(error: FsoharqError) -> None:
            self.line.setText(self.line.text() or text)
            self._session.fail(error)
            self._session.log(f"That note could not be stored: {error}")

        if path and text:
            self.line.clear()
            self._session.log(text, "note")
            self._session.files.submit(
                browsing.note, path, text, done=lambda _: self.noted.emit(), failed=failed
            )
