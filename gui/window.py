"""The main window: its parts, what it remembers, and closing with the laser off."""

import gc
import json
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import ParamSpec

from PyQt6.QtCore import QByteArray, QSettings, Qt, QTimer
from PyQt6.QtGui import QAction, QActionGroup, QCloseEvent, QGuiApplication
from PyQt6.QtWidgets import QApplication, QMenu, QMenuBar, QSplitter, QWidget

from ..core.output.chart import Chart
from ..drivers.safety.stopping import Stop
from ..errors import InputError, LaserNotOff
from .control.runner import Runner
from .control.session import Session
from .forms.drafts import Draft
from .jobs import browsing
from .notices import Notice
from .pages.align import AlignPage
from .pages.bench import BenchPage
from .pages.calibration import CalibrationPage
from .pages.experiment import ExperimentPage
from .pages.live import LivePage
from .pages.playback import PlaybackPage
from .pages.recording import RecordingPage
from .pages.runs import RunsPage
from .qt import repeating, signal
from .theme import THEMES, apply_theme
from .widgets.bars import OFF_KEYS, Banners, SafetyBar, StatusBar
from .widgets.chart_view import ChartView, export_figure
from .widgets.dialogs import Item, WireDialog, about, menu_bar
from .widgets.guide import FIRST_PAGE, Guide
from .widgets.layout import GAP, column, scrolling, tabs
from .widgets.parts import button

P = ParamSpec("P")
_CLOSE_TIMEOUT_MS = 10_000  # for a job to end once the light is off; it then ends by itself
_REMEMBER_MS = 2000  # so that a kill or a power cut loses next to nothing
_SIGNAL_MS = 20  # Python runs a signal's handler only when Qt hands it control.
SECTIONS = {
    "Experiment": "setting-up-an-experiment",
    "Live": "reading-the-result",
    "Runs": "past-runs",
    "Bench": "describing-the-bench",
    "Align": "aligning-the-beam",
    "Calibration": "calibrating",
    "Recording": "fitting-a-recording",
    "Playback": "playing-fades-in-real-time",
}
"""Each tab's place in the guide."""
_CLOSED = "stopped by closing the window"
_LOST_BY_CLOSING = {
    "run": "A run is in progress. Closing stops it and switches the laser off. Its packets are "
    "kept, and it can be resumed.",
    "playback": "Fades are playing. Closing stops them and switches the laser off.",
    "calibration": "A calibration is in progress. Closing abandons it and switches the laser off.",
}
_FORMAT = "v1"  # of the remembered values


class Memory:
    """What is kept from one opening to the next, as text. A damaged value counts as absent."""

    def __init__(self, settings: QSettings) -> None:
        self._settings = settings
        self._kept: dict[str, str] = {}

    def text(self, key: str) -> str:
        value = self._settings.value(f"{_FORMAT}/{key}")
        return value if isinstance(value, str) else ""

    def keep(self, key: str, value: str | Path | QByteArray) -> None:
        text = value.toHex().data().decode() if isinstance(value, QByteArray) else str(value)
        if self._kept.get(key) != text:  # Setting even the same value rewrites the file.
            self._kept[key] = text
            self._settings.setValue(f"{_FORMAT}/{key}", text)

    def folder(self, key: str) -> Path | None:
        """None unless it is still there."""
        path = Path(self.text(key))
        return path if path.is_absolute() and path.is_dir() else None

    def state(self, key: str) -> QByteArray:
        return QByteArray.fromHex(QByteArray(self.text(key).encode(errors="replace")))

    def keep_draft(self, key: str, draft: Draft) -> None:
        """Its path, and any unsaved text, so that closing never has to ask."""
        self.keep(key, json.dumps([str(draft.path or ""), draft.text, draft.saved]))

    def draft(self, key: str) -> Draft | None:
        """If the file has changed meanwhile, it is loaded in place of the unsaved text."""
        try:
            path, text, saved = json.loads(self.text(key))
            if path and (current := Draft.load(Path(path))).text != saved:
                return current
            draft = Draft(text, Path(path) if path else None)
        except (InputError, ValueError, TypeError):
            return None
        draft.saved = saved
        return draft

    def keep_rows(self, key: str, rows: list[list[str]]) -> None:
        self.keep(key, json.dumps(rows))

    def rows(self, key: str) -> list[list[str]]:
        try:
            return [list(map(str, row)) for row in json.loads(self.text(key))]
        except (ValueError, TypeError):
            return []

    def flush(self) -> None:
        self._settings.sync()


class Window(QWidget):
    closed = signal()

    def __init__(
        self,
        memory: Memory,
        experiment: Path | None = None,
        bench: Path | None = None,
        out: Path | None = None,
        *,
        same_bench: bool = True,
    ) -> None:
        """With `same_bench` and no `bench`, it comes back on the one that was last in use."""
        super().__init__()
        if not (style := QApplication.style()) or style.name() != "fusion":
            QApplication.setStyle("Fusion")  # the one style that follows a palette on every system
        self.setWindowTitle("fsoharq")
        self._memory = memory
        self._closing = self._forced = self._waited = self._alarmed = False
        self.session = session = Session(self)
        # A script's run goes where the script is run, unless the operator has chosen a folder.
        here, self._scripted = Path("runs").absolute(), not same_bench
        self._usual_folder = here if self._scripted else memory.folder("usual-runs") or here
        self.runner = runner = Runner(session, memory.folder("runs") or self._usual_folder, out)
        self.wire = WireDialog(self, session)
        self.safety = SafetyBar(session, self.start)
        self.banners = Banners(session, runner, self.wire.show_log)
        self.guide, self.themes, self.tabs = Guide(self), QActionGroup(self), tabs({}, look="")
        self.status_bar = StatusBar(session, self.wire.show_log, self.tabs)
        self.experiment, self.live = ExperimentPage(session, runner), LivePage(session, runner)
        self.bench, self.calibration = BenchPage(session, self.go), CalibrationPage(session)
        self.recording = RecordingPage(session, self._on("Experiment", self.experiment.use_channel))
        fit = self._on("Recording", self.recording.fit_file)
        self.align = AlignPage(session, fit)
        self.playback = PlaybackPage(session, runner, self.experiment, fit)
        use_settings = self._on("Experiment", self.experiment.use_settings)
        self.runs = RunsPage(session, runner, use_settings, self._resume)
        self._arrange()
        session.began.connect(self._show_live)
        session.changed.connect(self._close_soon)
        session.laser.changed.connect(self._follow_alarm)
        unfinished = self._recall(same_bench=same_bench and not bench)
        if experiment:
            self.experiment.open(experiment)
        if bench:
            self.bench.open(bench)
        session.notify(unfinished if unfinished and not experiment else self._opening_notice(here))
        self._remembering = repeating(self, self._remember, _REMEMBER_MS)
        session.began.connect(self._remember)
        runner.changed.connect(self._remember)
        runner.stored.connect(self._remember)  # Or a kill would leave a begun run in the queue.

    def _opening_notice(self, here: Path) -> Notice | None:
        queue, folder = self.runner.queue, self.runner.folder
        if queue:
            return Notice(f"The queue from last time holds {len(queue)}, halted, on the Live tab.")
        if folder != here and any(here.glob("*.sqlite")):
            text = f"Runs are kept in {folder}. {here} has some too."
            use = (("Use that folder", partial(self.runs.use_folder, here)),)
            return Notice(text, actions=use, tab="Runs")
        return None

    def _arrange(self) -> None:
        pages = {
            "Experiment": self.experiment,
            "Live": self.live,
            "Runs": self.runs,
            "Bench": self.bench,
            "Align": self.align,
            "Calibration": self.calibration,
            "Recording": self.recording,
            "Playback": self.playback,
        }
        for title, page in pages.items():
            self.tabs.addTab(page, title)
        for view in self.findChildren(ChartView):
            view.saving.connect(self._export)
        if hints := QGuiApplication.styleHints():
            hints.colorSchemeChanged.connect(self._retheme)
        guide = button("Help on this tab (F1)", self.help)
        guide.setFlat(True)
        self.tabs.setCornerWidget(guide)
        # On a small screen the pages scroll, and never push the off button past its edge.
        pages_area = scrolling(column(self.tabs))
        parts = self.safety, self.banners, (pages_area, 1), self.status_bar
        layout = column(*parts, margin=(GAP, 2, GAP, 4), gap=4)
        layout.setMenuBar(self._menus(list(pages)))
        self.setLayout(layout)

    def _menus(self, titles: list[str]) -> QMenuBar:
        themes, safety, on = QMenu("&Theme", self), self.safety, self._on
        for name in THEMES:
            themes.addAction(action := QAction(name, self.themes))
            action.setCheckable(True)
        self.themes.triggered.connect(self._retheme)
        pages = (Item(t, partial(self.go, t), f"Ctrl+{n}") for n, t in enumerate(titles, 1))
        menus = {
            "&File": (
                Item("&Open experiment…", on("Experiment", self.experiment.choose_file), "Ctrl+O"),
                Item("Open &bench…", on("Bench", self.bench.choose_file), "Ctrl+B"),
                Item("Open &run…", on("Runs", self.runs.choose_file), "Ctrl+R"),
                None,
                Item("&Save", lambda: self._edited_here().save(), "Ctrl+S"),
                Item("Save &as…", lambda: self._edited_here().save_as(), "Ctrl+Shift+S"),
                None,
                Item("&Quit", self.close, "Ctrl+Q"),
            ),
            "&Run": (
                Item("&Start", safety.start, "F5"),
                Item("&Pause or resume", safety.pause, "F6"),
                Item("S&top", safety.stop, "Shift+F5"),
                Item("Add to &queue", self.experiment.enqueue),
                None,
                # Its keys are bound elsewhere, so that they work in every dialog too.
                Item(f"Switch laser &off\t{OFF_KEYS[0]}", self.session.laser_off),
            ),
            "&View": (*pages, None, Item("&Wire log", self.wire.show_log), themes),
            "&Help": (
                Item("&Help on this tab", self.help, "F1"),
                Item("&Operator's guide", partial(self.guide.open_at, FIRST_PAGE)),
                Item("Laser &safety", partial(self.guide.open_at, "safety.md")),
                None,
                Item("&About fsoharq", partial(about, self)),
            ),
        }
        return menu_bar(self, menus)

    def _on(self, title: str, action: Callable[P, object]) -> Callable[P, None]:
        """An action that first shows the tab of this title."""

        def there(*arguments: P.args, **named: P.kwargs) -> None:
            self.go(title)
            action(*arguments, **named)

        return there

    def _export(self, chart: Chart) -> None:
        export_figure(self, self.session, self.runner.folder, chart)

    def _edited_here(self) -> BenchPage | ExperimentPage:
        """Save is of the bench while its form is in view, and else of the experiment."""
        return self.bench if self.bench.editor.isVisible() else self.experiment

    def go(self, title: str) -> None:
        self.tabs.setCurrentIndex([*map(self.tabs.tabText, range(self.tabs.count()))].index(title))

    def help(self) -> None:
        self.guide.open_at(f"{FIRST_PAGE}#{SECTIONS[self.tabs.tabText(self.tabs.currentIndex())]}")

    @property
    def theme(self) -> str:
        return chosen.text() if (chosen := self.themes.checkedAction()) else THEMES[0]

    def _retheme(self) -> None:
        apply_theme(self, self.theme)
        for view in self.findChildren(ChartView):
            view.retheme()
        self.live.log.retheme()

    def start(self) -> None:
        if self._scripted or self.experiment.form.draft.get("playback.received") is None:
            self._measure()
            return
        play = self._on("Playback", self.playback.play.click)
        ways = ("Play the campaign", play), ("Measure HARQ", self._measure)
        self.session.notify(Notice("This experiment has a playback campaign.", actions=ways))

    def _measure(self) -> None:
        if experiment := self.experiment.validated():
            self.runner.start(experiment, lambda fix: self.experiment.apply(fix, self._measure))

    def _show_live(self, job: str) -> None:
        if job == "run" and not self.runner.queue_running:  # The queue must not change the tab.
            self.tabs.setCurrentWidget(self.live)

    def _resume(self, run: browsing.Listing) -> None:
        if run.campaign:
            self.tabs.setCurrentWidget(self.playback)
            self.playback.resume(run.path, run.name, run.bench_path)
        else:
            self.runner.resume(run.path, run.own_bench, run.bench_path)

    def _offer_to_resume(self, run: browsing.Listing) -> None:
        # One whose window was killed a moment ago may still be running.
        if (run.resumable or run.status == "running") and self.session.job is None:
            resume = partial(self._resume, run)
            text = f"The run “{run.name}” was left unfinished, after {run.packets:,} packets."
            self.banners.offer.post(Notice(text, actions=(("Resume run", resume),)))

    def _splitters(self) -> dict[str, QSplitter]:
        named = (each for each in self.findChildren(QSplitter) if each.objectName())
        return {f"split/{each.objectName()}": each for each in named}

    def _recall(self, *, same_bench: bool) -> Notice | None:
        memory = self._memory
        for action in self.themes.actions():
            action.setChecked(action.text() == (memory.text("theme") or THEMES[0]))
        self._retheme()
        if not self.restoreGeometry(memory.state("geometry")) and (screen := self.screen()):
            room = screen.availableGeometry()
            self.resize(min(1500, room.width()), min(900, room.height() - 40))
        for key, each in self._splitters().items():
            each.restoreState(memory.state(key))
        self.runner.restore(memory.rows("queue"))
        self.bench.restore(memory.draft("bench"), in_use=same_bench and bool(memory.text("own")))
        if unfinished := memory.text("unfinished"):
            worker = self.session.instruments  # which has started already
            worker.submit(browsing.read_listing, Path(unfinished), done=self._offer_to_resume)
        self.recording.restore(memory.draft("recording"))
        self.playback.form.load(memory.draft("playback") or Draft())
        return self.experiment.restore(memory.draft("experiment"))

    def _remember(self) -> None:
        memory, folder = self._memory, self.runner.folder
        memory.keep("theme", self.theme)
        memory.keep("own", "" if self.session.built_in else "yes")
        memory.keep("unfinished", self.runner.unfinished or "")
        memory.keep("geometry", self.saveGeometry())
        memory.keep("runs", "" if folder == self._usual_folder else folder)
        if not self._scripted:
            memory.keep("usual-runs", self._usual_folder)
        for key, each in self._splitters().items():
            memory.keep(key, each.saveState())
        memory.keep_draft("experiment", self.experiment.form.draft)
        memory.keep_draft("bench", self.bench.draft)
        memory.keep_draft("recording", self.recording.form.draft)
        memory.keep_draft("playback", self.playback.form.draft)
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
            self.session.switch_off_if_lit(reason)
            QTimer.singleShot(_CLOSE_TIMEOUT_MS, self._stop_waiting)

    def _stop_waiting(self) -> None:
        self._waited = True
        self._close_if_asked()

    def _follow_alarm(self) -> None:
        """What was said before an alarm may call the laser off, so it goes when one begins."""
        was, self._alarmed = self._alarmed, bool(self.session.laser.alarm)
        shown = self.status_bar.notice.notice
        if was != self._alarmed and (self._alarmed or (shown and shown.of_alarm)):
            self.session.notify(None)

    def _close_soon(self) -> None:
        if self._closing:
            QTimer.singleShot(0, self._close_if_asked)  # After the change's other slots.

    def _close_if_asked(self) -> None:
        if self._closing:
            self.close()

    def _asks_first(self) -> bool:
        """A signal or a sign-out has begun the closing already, and needs no answer."""
        session = self.session
        lost = _LOST_BY_CLOSING.get(session.job or "")
        if not lost or self._closing or session.stopping or session.question or session.laser.alarm:
            return False

        def close() -> None:
            self._begin_closing(_CLOSED)
            self._close_if_asked()

        ways = ("Stop and close", close), ("Keep running", lambda: None)
        self.banners.offer.post(Notice(lost, "warning", ways, final=True))
        self.setWindowState(self.windowState() & ~Qt.WindowState.WindowMinimized)
        return True

    def closeEvent(self, event: QCloseEvent | None) -> None:
        assert event is not None
        session, laser = self.session, self.session.laser
        if self._asks_first():
            event.ignore()
            return
        if not laser.alarm:
            self._begin_closing(_CLOSED)
        if laser.switching or (session.job and not self._waited and not laser.alarm):
            event.ignore()
        elif laser.alarm and not self._forced:
            self._closing = False
            text = "The window stays open until the laser is known to be off."
            session.notify(Notice(text, of_alarm=True))
            event.ignore()
        else:
            self._closing = False
            self._remembering.stop()
            self._remember()
            session.close()
            self.guide.close()
            event.accept()
            self.closed.emit()


def run_window(
    experiment: Path | None, bench: Path | None, *, start: bool, out: Path | None
) -> int:
    """The event loop, with the handling of signals and of the window's own bugs."""
    running = QApplication.instance()
    app = running if isinstance(running, QApplication) else QApplication(["fsoharq"])
    scope = QSettings.Format.IniFormat, QSettings.Scope.UserScope
    memory = Memory(QSettings(*scope, "fsoharq", "window"))
    # A script that starts a run and names no bench means the simulated one.
    window = Window(memory, experiment, bench, out, same_bench=not start)
    window.session.instruments.ensure_started()  # so that the first Start does not wait for it
    signalled = Stop()

    def check_for_signal() -> None:
        if signalled.cause:
            timer.stop()
            window.shut_down(signalled.cause.reason)

    timer = repeating(window, check_for_signal, _SIGNAL_MS)
    window.closed.connect(app.exit)
    app.commitDataRequest.connect(lambda _: window.shut_down("stopped by signing out"))
    # With no hook of ours, PyQt aborts at an exception in a slot.
    hook = sys.excepthook
    sys.excepthook = lambda _kind, error, _trace: window.session.crashed(error)
    try:
        with signalled.on_signals():
            window.show()
            if start:
                QTimer.singleShot(0, window.start)
            gc.freeze()  # A full collection of all that is imported would be a visible pause.
            app.exec()
    finally:
        sys.excepthook = hook
        window.session.close()
    if alarm := window.session.laser.alarm:
        raise LaserNotOff(alarm)
    number = signalled.cause and signalled.cause.signal_number
    return 128 + number if number else 0
