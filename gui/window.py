"""The main window: its parts, what it remembers, and closing with the laser off."""

from pathlib import Path

from PyQt6.QtCore import QTimer
from PyQt6.QtGui import QCloseEvent, QGuiApplication
from PyQt6.QtWidgets import QApplication, QComboBox, QSizePolicy, QSplitter, QWidget

from .control.notices import Notice
from .control.runner import Runner
from .control.session import Session
from .memory import Memory
from .pages.align import AlignPage
from .pages.bench import BenchPage
from .pages.calibration import CalibrationPage
from .pages.experiment import ExperimentPage
from .pages.live import LivePage
from .pages.recording import RecordingPage
from .pages.runs import RunsPage
from .plotting.chart_view import ChartView
from .qt import signal
from .theme import THEMES, apply_theme
from .widgets.bars import Banners, Foot, SafetyBar
from .widgets.dialogs import WireDialog
from .widgets.parts import GAP, button, column, panel, row, scrolling, set_hint, tabs

_PATIENCE_MS = 10_000  # for a job to end once the light is out; it then ends by itself
_REMEMBER_MS = 2000  # so that a kill or a power cut loses next to nothing


class Window(QWidget):
    closed = signal()

    def __init__(
        self,
        memory: Memory,
        experiment: Path | None = None,
        bench: Path | None = None,
        out: Path | None = None,
    ) -> None:
        super().__init__()
        QApplication.setStyle("Fusion")  # the one style that follows a palette on every system
        self.setWindowTitle("fsoharq")
        self._memory = memory
        self._closing = self._forced = self._waited = False
        self.session = session = Session(self)
        session.instruments.wake()
        self._usual_folder = Path("runs").absolute()
        remembered = Path(memory.text("runs"))
        folder = remembered if remembered.is_absolute() and remembered.is_dir() else None
        self.runner = runner = Runner(session, folder or self._usual_folder, out)
        self.wire = WireDialog(self, session)
        self.safety = SafetyBar(session, self.start)
        self.banners = Banners(session, runner, self.wire.open_up)
        self.foot = Foot(session, self.wire.open_up)
        self.experiment, self.live = ExperimentPage(session, runner), LivePage(session, runner)
        self.bench, self.calibration = BenchPage(session), CalibrationPage(session)
        self.recording = RecordingPage(session, self._use_channel)
        self.align = AlignPage(session, self._fit_recording)
        self.runs = RunsPage(session, runner)
        self.theme, self.tabs = QComboBox(), tabs()
        self._arrange()
        session.began.connect(self._show_live)
        session.changed.connect(self._close_soon)
        unfinished = self._recall()
        if experiment:
            self.experiment.open(experiment)
        if bench:
            self.bench.open(bench)
        if runner.queue and (experiment or not unfinished):
            queued = f"The queue from last time holds {len(runner.queue)}, halted, on the Live tab."
            session.tell(Notice(queued))
        else:
            session.tell(None if experiment else unfinished)
        self._remembering = QTimer(self)
        self._remembering.timeout.connect(self._remember)
        self._remembering.start(_REMEMBER_MS)
        session.began.connect(self._remember)
        runner.changed.connect(self._remember)
        runner.stored.connect(self._remember)  # Or a kill would leave a begun run in the queue.

    def _arrange(self) -> None:
        pages = {
            "Experiment": self.experiment,
            "Live": self.live,
            "Runs": self.runs,
            "Bench": self.bench,
            "Align": self.align,
            "Calibration": self.calibration,
            "Recording": self.recording,
        }
        for title, page in pages.items():
            self.tabs.addTab(page, title)
        self.tabs.currentChanged.connect(self._size_by_page)
        self._size_by_page()
        self.theme.addItems(THEMES)
        set_hint(self.theme, "The window's colours.")
        self.theme.activated.connect(self._retheme)
        if hints := QGuiApplication.styleHints():
            hints.colorSchemeChanged.connect(self._retheme)
        wire = button("Wire log", self.wire.open_up, "The latest messages of the instruments.")
        self.tabs.setCornerWidget(panel(row(wire, self.theme, margin=2)))
        # On a small screen the pages scroll, and never push LASER OFF past its edge.
        pages_area = scrolling(column(self.tabs))
        layout = column(self.safety, self.banners, (pages_area, 1), self.foot, margin=GAP)
        layout.setSpacing(4)
        self.setLayout(layout)

    def _size_by_page(self) -> None:
        """Only the page in view may ask for more room than the screen has."""
        for page in filter(None, map(self.tabs.widget, range(self.tabs.count()))):
            shown = page is self.tabs.currentWidget()
            policy = QSizePolicy.Policy.Preferred if shown else QSizePolicy.Policy.Ignored
            page.setSizePolicy(policy, policy)

    def _retheme(self) -> None:
        apply_theme(self, self.theme.currentText())
        for view in self.findChildren(ChartView):
            view.retheme()

    def start(self) -> None:
        if experiment := self.experiment.handed_over():
            self.runner.start(experiment)

    def _show_live(self, job: str) -> None:
        if job == "run" and not self.runner.flowing:  # The queue must not steal the view.
            self.tabs.setCurrentWidget(self.live)

    def _use_channel(self, values: dict[str, object]) -> None:
        self.experiment.use_channel(values)
        self.tabs.setCurrentWidget(self.experiment)

    def _fit_recording(self, path: Path) -> None:
        self.tabs.setCurrentWidget(self.recording)
        self.recording.fit_file(path)

    def _recall(self) -> Notice | None:
        memory = self._memory
        self.theme.setCurrentText(memory.text("theme"))
        self._retheme()
        if not self.restoreGeometry(memory.state("geometry")) and (screen := self.screen()):
            room = screen.availableGeometry()
            self.resize(min(1500, room.width()), min(900, room.height() - 40))
        for each in self.findChildren(QSplitter):
            if each.objectName():
                each.restoreState(memory.state(f"split/{each.objectName()}"))
        self.runner.restore(memory.rows("queue"))
        self.bench.restore(memory.draft("bench"))
        self.recording.restore(memory.draft("recording"))
        return self.experiment.restore(memory.draft("experiment"))

    def _remember(self) -> None:
        memory, folder = self._memory, self.runner.folder
        memory.keep("theme", self.theme.currentText())
        memory.keep("geometry", self.saveGeometry())
        memory.keep("runs", "" if folder == self._usual_folder else folder)
        for each in self.findChildren(QSplitter):
            if each.objectName():
                memory.keep(f"split/{each.objectName()}", each.saveState())
        memory.keep_draft("experiment", self.experiment.form.draft)
        memory.keep_draft("bench", self.bench.draft)
        memory.keep_draft("recording", self.recording.form.draft)
        memory.keep_rows("queue", self.runner.waiting())
        memory.flush()

    def shut_down(self, reason: str) -> None:
        """After a signal nobody may be there to see an alarm, so the caller must pass it on."""
        self._forced = True
        self._begin_closing(reason)
        self._close_if_asked()

    def _begin_closing(self, reason: str) -> None:
        if not self._closing:
            self._closing, self._waited = True, False
            self.session.put_out(reason)
            QTimer.singleShot(_PATIENCE_MS, self._stop_waiting)

    def _stop_waiting(self) -> None:
        self._waited = True
        self._close_if_asked()

    def _close_soon(self) -> None:
        if self._closing:
            QTimer.singleShot(0, self._close_if_asked)  # Once the change has run its course.

    def _close_if_asked(self) -> None:
        if self._closing:
            self.close()

    def closeEvent(self, event: QCloseEvent | None) -> None:
        assert event is not None
        session, laser = self.session, self.session.laser
        if not laser.alarm:
            self._begin_closing("stopped by closing the window")
        if laser.switching or (session.job and not self._waited and not laser.alarm):
            event.ignore()
        elif laser.alarm and not self._forced:
            self._closing = False
            session.tell(Notice("The window stays open until the laser is known to be off."))
            event.ignore()
        else:
            self._closing = False
            self._remembering.stop()
            self._remember()
            session.close()
            event.accept()
            self.closed.emit()
