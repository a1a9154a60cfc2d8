"""The bench's overview: its optical path, what a check found, and the step that comes next."""

import math
from collections.abc import Callable, Sequence

from PyQt6.QtCore import QTimer
from PyQt6.QtGui import QShowEvent
from PyQt6.QtWidgets import QWidget

from ...calibration import Calibration
from ...drivers.roles import Role
from ...drivers.safety import alarms
from ...testbed.operations.checks import Finding
from ...testbed.operations.monitoring import View
from ...testbed.records import Briefing
from ...testbed.settings import units
from ...testbed.settings.bench import Bench, stored_calibration
from ..charts.layout import TITLES, PathElement, by_instrument, loss_db, path_elements
from ..charts.live import Opened, Snapshot
from ..control.notices import sentence
from ..control.session import Session
from ..forms.drafts import Draft
from ..jobs import bench as bench_jobs
from ..jobs.playing import PlaybackReady
from ..widgets.parts import button, column, label, panel, restyle, row
from .optical_path import OpticalPath

_USUAL: tuple[Role, ...] = ("laser", "attenuator", "detector")
_LABEL_DELAY_MS = 250  # on the page, before the built-in bench is started to read its labels


class BenchOverview(QWidget):
    """`go` shows the tab of that title."""

    def __init__(self, session: Session, go: Callable[[str], None]) -> None:
        super().__init__()
        self._session, self._draft = session, Draft()
        self._built_in: Bench | None = None
        self._calibration: Calibration | None = None
        self._findings: list[Finding] = []
        self._launched = self._received = self._tab = ""
        self._unit, self._scale = "W", 1.0
        self.path, self.advice = OpticalPath(), label(wrap=True)
        self._go = button("", lambda: go(self._tab))
        self._next = panel(row((self.advice, 1), self._go))
        self._next.setContentsMargins(12, 4, 6, 4)
        self._next.setMinimumHeight(self._go.sizeHint().height() + 8)
        self.setLayout(column(self.path, self._next))
        self._label_timer = QTimer(self)
        self._label_timer.setSingleShot(True)
        self._label_timer.timeout.connect(self._read_labels)
        session.bench_changed.connect(self.show_findings)
        session.changed.connect(self._show_light)
        session.changed.connect(self._advise)
        session.news.connect(self._hear)

    def showEvent(self, _: QShowEvent | None) -> None:
        self.describe(self._draft)  # A calibration may have been made meanwhile.

    def _use(self, bench: Bench) -> None:
        """The built-in bench has the instruments that its last job needed."""
        if self._session.built_in:
            self._built_in = bench
            self.describe(self._draft)

    def _read_labels(self) -> None:
        def read(bench: Bench) -> None:
            self._use(self._built_in or bench)

        if self.isVisible() and (session := self._session).built_in:
            session.files.submit(bench_jobs.built_in_bench, done=read, failed=session.fail)

    def describe(self, draft: Draft) -> None:
        """From the saved bench, or from the form while there is none."""
        session, self._draft = self._session, draft
        bench = self._built_in if session.built_in else session.bench
        self._calibration = stored_calibration(bench) if bench and session.bench else None
        if bench:
            loss = loss_db(bench, self._calibration)
            path = "loss not measured" if loss is None else f"path loss {loss:.1f} dB"
            self.path.show_elements(path_elements(bench, self._calibration), path)
        elif session.built_in:
            self._label_timer.start(_LABEL_DELAY_MS)
            self.path.show_elements([PathElement(role, "simulated") for role in _USUAL], "")
        else:
            roles = [r for r in TITLES if r in ("laser", "detector") or draft.get(r) is not None]
            drivers = (str(draft.get(f"{role}.driver") or "no driver yet") for role in roles)
            self.path.show_elements(list(map(PathElement, roles, drivers)), "")
        self._show_light()
        self._advise()

    def show_findings(self, findings: Sequence[Finding] = ()) -> None:
        self._findings, placed = list(findings), by_instrument(findings)
        for role, instrument in self.path.instruments.items():
            instrument.show_findings(placed.get(role, ()))
        self.describe(self._draft)

    def _step(self) -> tuple[str, str, str]:
        """What comes next: in words, its tone, and the tab that it is done on."""
        session, bench = self._session, self._session.bench
        wrong = [each for each in self._findings if each.level != "ok"]
        left = bench and session.idle and alarms.standing(bench.connections["laser"])
        if session.laser.alarm or left:
            return "Next: make sure that the laser is off. Use its key if need be.", "warning", ""
        if session.job:
            return f"The bench is in use, for the {session.job}.", "info", ""
        if session.built_in:
            return "This simulated bench is ready, and needs no setting up.", "good", "Experiment"
        if bench is None or session.not_ready_reason:
            return "Next: fill in each instrument below, and press Save.", "info", ""
        if any(each.level == "failed" and each.subject != "calibration" for each in wrong):
            return (
                "Next: do what is said under the instrument, and press Check again.",
                "warning",
                "",
            )
        if self._calibration is None and not self._findings:
            return "Next: press Check, which tries each instrument with the light off.", "info", ""
        if not bench.calibration_path.exists():
            if bench.tables.path_loss_db is None:
                return (
                    "Next: align the beam and measure the path loss. Then calibrate.",
                    "info",
                    "Align",
                )
            return "Next: calibrate the bench.", "info", "Calibration"
        if doubts := [each for each in wrong if each.subject == "calibration"]:
            return f"Next: calibrate again. {sentence(doubts[0].detail)}", "warning", "Calibration"
        return (
            "The bench is calibrated. Next: choose an experiment, and press Start.",
            "good",
            "Experiment",
        )

    def _advise(self) -> None:
        text, tone, self._tab = self._step()
        self.advice.setText(text)
        restyle(self._next, "tone", tone)
        self._go.setText(f"Go to {self._tab}")
        self._go.setVisible(bool(self._tab))

    def _hear(self, news: object) -> None:
        match news:
            case Briefing(launch_w=launch_w):  # Its rounds change it faster than an eye can follow.
                self._launched = f"up to {units.show(launch_w, 'W', 3)}"
            case PlaybackReady():
                self._launched = units.show(news.launch_w, "W", 3)
                self._use(news.bench)
            case Opened():
                per_watt = news.bench.tables.detector.volts_per_watt if news.unit == "V" else 1.0
                self._unit, self._scale = ("W", per_watt) if per_watt else ("V", 1.0)
                self._use(news.bench)
            case Snapshot(recent=[*_, packet]):
                for each in packet.rounds:
                    if math.isfinite(each.reading):
                        self._received = units.show(each.reading / self._scale, self._unit, 3)
            case View(level=level):
                self._received = units.show(news.reading, news.unit, 3)
                self._launched = str(level) if level else ""
                if level and level.unit == "A":
                    self._launched = f"driven at {level}"
            case _:
                return
        self._show_light()

    def _show_light(self) -> None:
        session, on = self._session, self._session.laser.on
        if session.job is None:
            self._launched = self._received = ""
        dark = on is False or (on is None and session.built_in)
        otherwise = "No light" if dark else "Light on" if on else "Not known"
        launched, received = (
            (on and each) or otherwise for each in (self._launched, self._received)
        )
        self.path.show_light(bool(on), launched, received)
