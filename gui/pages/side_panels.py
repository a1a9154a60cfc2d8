"""The queue, and the field for an operator's note."""

from collections.abc import Callable
from pathlib import Path

from PyQt6.QtWidgets import QLineEdit, QListWidget, QWidget

from ...errors import FsoharqError
from ..control.runner import Runner
from ..control.session import Session
from ..jobs import browsing
from ..qt import signal
from ..widgets.parts import button, column, label, row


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
        buttons = row((self.state, 1), self._up, self._remove, self._run)
        self.setLayout(column(self.list, buttons, margin=4))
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
        self._run.setEnabled(bool(runner.queue) and not runner.flowing and free)
        self._up.setEnabled(chosen > 0)
        self._remove.setEnabled(chosen >= 0)
        state = "These follow this run." if runner.flowing else "Halted."
        self.state.setText(state if runner.queue else "Add from the Experiment tab.")


class NoteField(QWidget):
    """Stores a note in the run that `target` names, finished or not."""

    noted = signal(object, str)

    def __init__(self, session: Session, target: Callable[[], Path | None]) -> None:
        super().__init__()
        self._session, self._target = session, target
        self.line = QLineEdit()
        self.line.setPlaceholderText("A note on this run")
        self.line.setMinimumWidth(self.fontMetrics().averageCharWidth() * 26)
        self.line.returnPressed.connect(self._add)
        self.setLayout(row(self.line, button("Add note", self._add)))
        self.setEnabled(False)

    def _add(self) -> None:
        path, text = self._target(), self.line.text().strip()

        def failed(error: FsoharqError) -> None:
            self.line.setText(self.line.text() or text)
            self._session.fail(error)

        if path and text:
            self.line.clear()
            self._session.files.submit(
                browsing.note, path, text, done=lambda _: self.noted.emit(path, text), failed=failed
            )
