"""The bench's overview: its optical path drawn, what a check found, and the next step."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from PyQt6.QtCore import QPointF, QRectF, Qt
from PyQt6.QtGui import QColor, QPainter, QPainterPath, QPaintEvent, QPen, QPolygonF, QShowEvent
from PyQt6.QtWidgets import QFrame, QWidget

from ...calibration import Calibration
from ...drivers.roles import Role
from ...drivers.safety import alarms
from ...testbed.operations.checks import Finding
from ...testbed.operations.monitoring import View
from ...testbed.records import Briefing
from ...testbed.settings import units
from ...testbed.settings.bench import Bench, stored_calibration
from ..charts.live import Opened, Snapshot
from ..control.session import Session
from ..forms.drafts import Draft
from ..jobs import bench as bench_jobs
from ..jobs.playing import PlaybackReady
from ..notices import sentence
from ..qt import one_shot
from ..theme import shade
from ..widgets.layout import GAP, banner_row, column, panel, row
from ..widgets.parts import Elided, Readout, button, label, restyle, set_hint

TITLES: dict[Role, str] = {
    "laser": "Laser",
    "generator": "Modulator",
    "range_attenuator": "Range attenuator",
    "attenuator": "Attenuator",
    "detector": "Detector",
}
_OF_THE_BENCH = ("limits", "calibration")


@dataclass(frozen=True)
class PathElement:
    """`most` is the most light that the bench's limits let reach it, or leave the laser."""

    role: Role
    driver: str
    limit: str = ""
    most: str = ""


def loss_db(bench: Bench, calibration: Calibration | None) -> float | None:
    return calibration.path_loss_db if calibration else bench.tables.path_loss_db


def path_elements(bench: Bench, calibration: Calibration | None) -> list[PathElement]:
    """As the limits do, this takes all of the path's loss to lie just before the detector."""
    launch_w, found = bench.highest_w(calibration), []
    if not bench.source.controlled:
        found.append(PathElement("laser", "a transmitter", "none", units.show(launch_w, "W", 3)))
    arriving_w = launch_w * 10 ** (-(loss_db(bench, calibration) or 0.0) / 10)
    for role in TITLES:
        if table := getattr(bench.tables, role):
            limit_w = table.max_power_w if role == "laser" else table.max_input_w
            limit = units.show(limit_w, "W", 3) if limit_w else "not given"
            most = units.show(arriving_w if role == "detector" else launch_w, "W", 3)
            found.append(PathElement(role, table.driver, limit, most))
    return found


def by_instrument(findings: Sequence[Finding]) -> dict[str, list[Finding]]:
    """A check names an instrument and then its parts. What belongs to none is under ""."""
    found: dict[str, list[Finding]] = {}
    role = ""
    for each in findings:
        subject = "laser" if each.subject == "transmitter" else each.subject
        role = subject if subject in TITLES else role
        found.setdefault("" if each.subject in _OF_THE_BENCH else role, []).append(each)
    return found


_STATES = {
    "failed": ("✗ Failed", "problem"),
    "warning": ("⚠ Warning", "caution"),
    "ok": ("✓ Ready", "fine"),
}
_LEFT, _WIDTH, _HEIGHT = 14, 58, 42  # of a symbol, in pixels


def _polygon(*corners: tuple[float, float]) -> QPolygonF:
    return QPolygonF([QPointF(*each) for each in corners])


def _draw_symbol(painter: QPainter, role: Role) -> None:
    """As in a schematic, about the origin."""
    if role == "detector":
        painter.drawLine(-16, 0, -8, 0)
        painter.drawPie(QRectF(-28, -12, 40, 24), -90 * 16, 180 * 16)
        painter.drawLine(12, 0, 19, 0)
    elif role == "laser":
        painter.drawLine(-19, 0, 19, 0)
        painter.setBrush(painter.pen().color())
        painter.drawPolygon(_polygon((-9, -9), (-9, 9), (7, 0)))
        painter.drawLine(8, -10, 8, 10)
    elif role == "generator":
        steps = (-18, 8), (-10, 8), (-10, -8), (-2, -8), (-2, 8), (6, 8), (6, -8), (18, -8)
        painter.drawPolyline(_polygon(*steps))
    else:
        painter.drawEllipse(QPointF(0, 0), 10, 10)
        painter.drawLine(-14, 14, 14, -14)
        painter.drawPolyline(_polygon((7, -14), (14, -14), (14, -7)))


class _Symbol(QWidget):
    """An instrument, and the beam from it to the next."""

    def __init__(self, role: Role) -> None:
        super().__init__()
        self.role, self.lit, self.colour, self.words = role, False, "quiet", ""
        self.setFixedHeight(_HEIGHT + 4)

    def paintEvent(self, _: QPaintEvent | None) -> None:
        middle, box = self.height() / 2, QRectF(_LEFT, 2, _WIDTH, _HEIGHT)
        with QPainter(self) as painter:
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            beam = QPen(QColor("#e5383d") if self.lit else shade("faint"), 4 if self.lit else 2)
            beam.setStyle(Qt.PenStyle.SolidLine if self.lit else Qt.PenStyle.DashLine)
            beam.setCapStyle(Qt.PenCapStyle.FlatCap)
            painter.setPen(beam)
            if self.role != "laser":
                head = QPainterPath()
                head.addPolygon(_polygon((0, middle - 7), (_LEFT - 1, middle), (0, middle + 7)))
                painter.fillPath(head, beam.color())
            if self.role != "detector":
                painter.drawLine(QPointF(box.right(), middle), QPointF(self.width(), middle))
            painter.setPen(shade("quiet"))
            above = QRectF(box.right(), 0, self.width() - box.right(), middle - 3)
            painter.drawText(
                above, Qt.AlignmentFlag.AlignHCenter | Qt.AlignmentFlag.AlignBottom, self.words
            )
            painter.setPen(QPen(shade(self.colour), 2))
            painter.setBrush(shade("window"))
            painter.drawRoundedRect(box, 7, 7)
            painter.translate(box.center())
            painter.setPen(QPen(shade("text"), 1.6))
            painter.setBrush(Qt.BrushStyle.NoBrush)
            _draw_symbol(painter, self.role)


class InstrumentCard(QWidget):
    def __init__(self, role: Role) -> None:
        super().__init__()
        self.symbol, self.state, self.driver = _Symbol(role), label(), Elided("quiet")
        self.light, self.limit, self.findings = Readout(scale=1.6), Readout(), label(wrap=True)
        words = column(
            row(label(TITLES[role], "heading"), self.state, None),
            self.driver,
            self.light,
            self.limit,
            self.findings,
            None,
            margin=(_LEFT, 0, GAP, 0),
            gap=2,
        )
        self.setLayout(column(self.symbol, (words, 1), gap=4))
        self.show_findings(())

    def show_findings(self, findings: Sequence[Finding]) -> None:
        self._levels = {each.level for each in findings}
        self.show_state()
        set_hint(
            self.state, "\n".join(sentence(f"{one.subject}: {one.detail}") for one in findings)
        )
        self.findings.setText("\n".join(in_words(each) for each in findings if each.level != "ok"))
        self.findings.setVisible(bool(self.findings.text()))

    def show_state(self) -> None:
        unchecked = "In use" if self.symbol.lit else "Not checked", "quiet"
        text, look = next((_STATES[each] for each in _STATES if each in self._levels), unchecked)
        self.state.setText(text)
        restyle(self.state, "look", look)
        self.symbol.colour = "bad" if look == "problem" else look
        self.symbol.update()


def in_words(finding: Finding) -> str:
    """Less the instrument's name and address, and any advice that the remedy repeats."""
    subject, detail = finding.subject, re.sub(r"^[\w ]+ \(\S+ at \S+\):? ", "", finding.detail)
    detail = detail.partition(" Check its power")[0] if finding.remedy else detail
    if subject not in TITLES and subject.lower() not in detail.lower():
        detail = f"{subject}{' ' if detail.startswith(('is ', 'was ')) else ': '}{detail}"
    return sentence(detail) + (f"\nTo do: {sentence(finding.remedy)}" if finding.remedy else "")


class OpticalPath(QFrame):
    def __init__(self) -> None:
        super().__init__()
        self.setProperty("look", "card")
        self.instruments = {role: InstrumentCard(role) for role in TITLES}
        cards = ((each, 1) for each in self.instruments.values())
        self.setLayout(row(*cards, margin=(2, 10, 2, 8), gap=0))

    def show_elements(self, elements: Sequence[PathElement], path: str) -> None:
        """`path` is written over the beam that reaches the detector."""
        known = {each.role: each for each in elements}
        for role, shown in self.instruments.items():
            shown.setVisible(role in known)
            if element := known.get(role):
                shown.driver.set_text(element.driver)
                verb = "gives" if role == "laser" else "gets"
                limit = f"Limit {element.limit}; {verb} at most {element.most}"
                hint = "Its own limit, and the most light that the whole bench's limits allow here."
                shown.limit.set_text(limit if element.limit else "", hint)
                shown.symbol.words = path if element is elements[-2] else ""
                shown.symbol.update()

    def show_light(self, lit: bool, launched: str, received: str) -> None:
        for role, shown in self.instruments.items():
            if shown.symbol.lit != lit:
                shown.symbol.lit = lit
                shown.show_state()
            between = launched
            if role != "laser" and lit:  # What an uncalibrated laser gives is not known.
                between = (
                    f"up to {launched.removeprefix('up to ')}" if "W" in launched else "Light on"
                )
            shown.light.set_text(received if role == "detector" else between, "The light here now.")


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
        self._aligned: Path | None = None  # the bench file whose beam was last aligned here
        self._launched = self._received = self._tab = ""
        self._unit, self._scale = "W", 1.0
        self.path, self.advice = OpticalPath(), label(wrap=True)
        self._go = button("", lambda: go(self._tab))
        self._next = panel(banner_row(self.advice, self._go))
        self._next.setMinimumHeight(self._go.sizeHint().height() + 8)
        self.setLayout(column(self.path, self._next))
        self._label_timer = one_shot(self, self._read_labels)
        session.bench_changed.connect(self.show_findings)
        session.changed.connect(self._show_light)
        session.changed.connect(self._advise)
        session.updates.connect(self._on_update)

    def showEvent(self, _: QShowEvent | None) -> None:
        self.describe(self._draft)  # A calibration may have been made meanwhile.

    def _use(self, bench: Bench) -> None:
        """The built-in bench has the instruments that its last job needed."""
        if self._session.built_in:
            self._built_in = bench
            self.describe(self._draft)

    def _read_labels(self) -> None:
        if self.isVisible() and self._session.built_in:
            self._session.files.submit(
                bench_jobs.built_in_bench, done=lambda bench: self._use(self._built_in or bench)
            )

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
        left = bench and session.idle and alarms.standing(bench.source.connection)
        if session.laser.alarm or left:
            return "The laser may be on. Next: use its key or its front panel.", "warning", ""
        if session.job:
            return f"The bench is in use, for the {session.job}.", "info", ""
        if session.built_in:
            return "This simulated bench is ready, and needs no setting up.", "good", "Experiment"
        if bench is None or session.not_ready_reason:
            return "Next: fill in each instrument below, and press Save.", "info", ""
        if any(each.level == "failed" and each.subject != "calibration" for each in wrong):
            text = "Next: do what is said under the instrument, and press Check again."
            return text, "warning", ""
        if self._calibration is None and not self._findings:
            return "Next: press Check, which tries each instrument with the light off.", "info", ""
        has_curve = bench.tables.attenuator and bench.tables.attenuator.curve
        if not (bench.calibration_path.exists() or has_curve):
            aligned = bench.tables.path_loss_db is not None and self._aligned == bench.path
            if not (aligned or session.has_transmitter):
                verb = "measure" if bench.tables.path_loss_db is None else "check"
                text = f"Next: align the beam and {verb} the path loss. Then calibrate."
                return text, "info", "Align"
            return "Next: calibrate the bench.", "info", "Calibration"
        if doubts := [each for each in wrong if each.subject == "calibration"]:
            return f"Next: calibrate again. {sentence(doubts[0].detail)}", "warning", "Calibration"
        if session.has_transmitter:
            return "The bench is ready. Next: play fades into the modem.", "good", "Playback"
        text = "The bench is calibrated. Next: choose an experiment, and press Start."
        return text, "good", "Experiment"

    def _advise(self) -> None:
        text, tone, self._tab = self._step()
        self.advice.setText(text)
        restyle(self._next, "tone", tone)
        self._go.setText(f"Go to {self._tab}")
        self._go.setVisible(bool(self._tab))

    def _on_update(self, update: object) -> None:
        match update:
            case Briefing(launch_w=launch_w):  # Its rounds change it faster than an eye can follow.
                self._launched = f"up to {units.show(launch_w, 'W', 3)}"
            case PlaybackReady():
                self._launched = units.show(update.launch_w, "W", 3)
                self._use(update.bench)
            case Opened():
                per_watt = update.bench.detector.volts_per_watt if update.unit == "V" else 1.0
                self._unit, self._scale = ("W", per_watt) if per_watt else ("V", 1.0)
                self._use(update.bench)
            case Snapshot(recent=[*_, packet]):
                for each in packet.rounds:
                    if math.isfinite(each.reading):
                        self._received = units.show(each.reading / self._scale, self._unit, 3)
            case View(level=level):
                self._received = units.show(update.reading, update.unit, 3)
                self._launched = str(level) if level else ""
                if level and (bench := self._session.bench):
                    self._aligned = bench.path
                if level and level.unit == "A":
                    self._launched = f"driven at {level}"
            case _:
                return
        self._show_light()

    def _show_light(self) -> None:
        session, on = self._session, self._session.laser.on
        if session.job is None:
            self._launched = self._received = ""
        dark = (on is False and not session.has_transmitter) or (on is None and session.built_in)
        otherwise = "No light" if dark else "Light on" if on else "Not known"
        launched, received = (
            (on and each) or otherwise for each in (self._launched, self._received)
        )
        self.path.show_light(bool(on), launched, received)
