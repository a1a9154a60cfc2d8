"""The log, the queue, and the field for an operator's note."""

import time
from collections.abc import Callable
from pathlib import Path

from PyQt6.QtWidgets import QLineEdit, QListWidget, QPlainTextEdit, QWidget

from ...errors import FsoharqError
from ...testbed.records import Event
from ..charts.live import Opened
from ..control.notices import sentence
from ..control.runner import Runner
from ..control.session import Session
from ..jobs import browsing
from ..qt import signal
from ..widgets.parts import button, column, label, row

_LOG_LINES = 500
_PREFIXES = {"fault": "Fault: ", "warning": "Warning: ", "note": "Note: ", "notice": ""}


class Log(QPlainTextEdit):
    """What the runs reported and what the operator did, since the window opened."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self.setReadOnly(True)
        self.setProperty("look", "card")
        self.setPlaceholderText("Warnings, faults, notes and the laser's switching appear here.")
        self.setMaximumBlockCount(_LOG_LINES)
        self._session, self._on = session, False
        self._known: set[Path] = set()  # runs whose stored events are here already
        self._early: set[Event] = set()  # received before their run's file was open
        session.logged.connect(self._add)
        session.news.connect(self._hear)
        session.began.connect(lambda _: self._early.clear())
        session.laser.changed.connect(self._follow_laser)

    def _follow_laser(self) -> None:
        if (on := self._session.laser.on) is not None and on != self._on:
            self._on = on
            self._session.log(f"The laser is {'on' if on else 'off'}.")

    def _hear(self, news: object) -> None:
        if isinstance(news, Event):
            self._add(news)
            if len(self._early) < _LOG_LINES:
                self._early.add(news)
        elif isinstance(news, Opened):
            if news.path not in self._known:
                missed = [e for e in news.events if e.kind in _PREFIXES and e not in self._early]
                for event in missed[-_LOG_LINES:]:
                    self._add(event)
            self._known.add(news.path)
            self._session.log(f"Storing the run in {news.path.name}")

    def _add(self, event: Event) -> None:
        if event.kind in _PREFIXES:
            text = event.text if event.kind == "note" else sentence(event.text)
            clock = time.strftime("%H:%M:%S", time.localtime(event.time_s))
            self.appendPlainText(f"{clock}  {_PREFIXES[event.kind]}{text}")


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
