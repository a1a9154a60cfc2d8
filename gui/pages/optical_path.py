"""The optical path, drawn: each instrument with its state, its limit and its light."""

import re
from collections.abc import Sequence

from PyQt6.QtCore import QPointF, QRectF, Qt
from PyQt6.QtGui import QColor, QPainter, QPainterPath, QPaintEvent, QPen, QPolygonF
from PyQt6.QtWidgets import QFrame, QWidget

from ...drivers.roles import Role
from ...testbed.operations.checks import Finding
from ..charts.layout import TITLES, PathElement
from ..control.notices import sentence
from ..theme import shade
from ..widgets.parts import GAP, Elided, Readout, column, label, restyle, row, set_hint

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
        )
        words.setSpacing(2)
        words.setContentsMargins(_LEFT, 0, GAP, 0)
        layout = column(self.symbol, (words, 1))
        layout.setSpacing(4)
        self.setLayout(layout)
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
        layout = row(*((each, 1) for each in self.instruments.values()))
        layout.setSpacing(0)
        layout.setContentsMargins(2, 10, 2, 8)
        self.setLayout(layout)

    def show_elements(self, elements: Sequence[PathElement], path: str) -> None:
        """`path` is written over the beam that reaches the detector."""
        known = {each.role: each for each in elements}
        for role, shown in self.instruments.items():
            shown.setVisible(role in known)
            if element := known.get(role):
                shown.driver.say(element.driver)
                verb = "gives" if role == "laser" else "gets"
                limit = f"Limit {element.limit}; {verb} at most {element.most}"
                hint = "Its own limit, and the most light that the whole bench's limits allow here."
                shown.limit.say(limit if element.limit else "", hint)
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
            shown.light.say(received if role == "detector" else between, "The light here now.")
