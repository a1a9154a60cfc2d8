"""Small parts that every page uses. None of them takes its text for markup."""

import html
from collections.abc import Callable

from PyQt6.QtCore import QRect, QSignalBlocker, Qt
from PyQt6.QtGui import (
    QFont,
    QFontMetrics,
    QMouseEvent,
    QPainter,
    QPaintEvent,
    QResizeEvent,
    QWheelEvent,
)
from PyQt6.QtWidgets import QLabel, QLineEdit, QPlainTextEdit, QPushButton, QSlider, QWidget

from ...testbed.settings import units
from ..qt import signal
from .layout import row


def label(text: str = "", look: str = "", *, wrap: bool = False) -> QLabel:
    made = QLabel(text)
    made.setTextFormat(Qt.TextFormat.PlainText)
    made.setProperty("look", look)
    made.setWordWrap(wrap)
    if wrap:
        made.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        made.setMinimumWidth(1)  # or a long path would widen the window
    return made


class Elided(QWidget):
    """One line that takes what room is left. The tooltip holds all of it.

    Not a QLabel, whose every change of text has the whole page laid out and painted again.
    """

    def __init__(self, look: str = "", *, scale: float = 1.0) -> None:
        super().__init__()
        self._text = ""
        self.setProperty("look", look)
        self._points = self.font().pointSizeF()
        self.rescale(scale)

    def rescale(self, scale: float) -> None:
        if scale * self._points != (font := self.font()).pointSizeF():
            font.setPointSizeF(scale * self._points)
            self.setFont(font)
        self.setMinimumSize(40, self.fontMetrics().height())

    def text(self) -> str:
        return self._text

    def set_text(self, text: str, hint: str = "") -> None:
        set_hint(self, hint or text)
        if text != self._text:
            self._text = text
            self.setAccessibleName(text)
            self.update()

    def paintEvent(self, _: QPaintEvent | None) -> None:
        text = self.fontMetrics().elidedText(self._text, Qt.TextElideMode.ElideRight, self.width())
        with QPainter(self) as painter:
            painter.drawText(self.rect(), Qt.AlignmentFlag.AlignVCenter, text)


class Readout(Elided):
    """One line that is never cut: where it has no room, its letters shrink."""

    def paintEvent(self, _: QPaintEvent | None) -> None:
        font, needed = QFont(self.font()), self.fontMetrics().horizontalAdvance(self._text) + 2
        if needed > self.width():
            font.setPointSizeF(font.pointSizeF() * self.width() / needed)
            while (
                font.pointSizeF() > 4
                and QFontMetrics(font).horizontalAdvance(self._text) > self.width()
            ):
                font.setPointSizeF(0.95 * font.pointSizeF())
        with QPainter(self) as painter:
            painter.setFont(font)
            painter.drawText(self.rect(), Qt.AlignmentFlag.AlignVCenter, self._text)


class Wrapped(Elided):
    """As many lines as its text needs. The page is laid out again only when that number changes."""

    _FLAGS = Qt.TextFlag.TextWordWrap | Qt.AlignmentFlag.AlignTop

    def set_text(self, text: str, hint: str = "") -> None:
        super().set_text(text, hint)
        self.setToolTip(self.toolTip() if hint else "")
        self.resizeEvent(None)

    def resizeEvent(self, _: QResizeEvent | None) -> None:
        room = QRect(0, 0, self.width(), 0)
        height = self.fontMetrics().boundingRect(room, self._FLAGS, self._text).height()
        height = height if self._text else 0
        if not self.minimumHeight() == self.maximumHeight() == height:
            self.setFixedHeight(height)

    def paintEvent(self, _: QPaintEvent | None) -> None:
        with QPainter(self) as painter:
            painter.drawText(self.rect(), self._FLAGS, self._text)


def truncated(text: str, characters: int) -> str:
    return text if len(text) <= characters else f"{text[:characters]}…"


def clock_text(seconds: float) -> str:
    minutes, rest = divmod(max(round(seconds), 0), 60)
    return f"{minutes}:{rest:02}"


def hint_of(text: str) -> str:
    """A tooltip that wraps, and shows the text as it stands."""
    return text and "<p>{}</p>".format(html.escape(text).replace("\n", "<br>"))


def set_hint(widget: QWidget, text: str) -> None:
    widget.setToolTip(hint_of(text))


def restyle(widget: QWidget, name: str, value: object) -> None:
    """Set a property that the style sheet goes by."""
    if widget.property(name) != value and (style := widget.style()):
        widget.setProperty(name, value)
        for each in (widget, *widget.findChildren(QLabel)):
            style.unpolish(each)
            style.polish(each)
        widget.update()


def button(text: str, action: Callable[[], object], hint: str = "", look: str = "") -> QPushButton:
    made = QPushButton(text)
    made.setProperty("look", look)
    made.clicked.connect(lambda: action())
    set_hint(made, hint)
    return made


def text_box(placeholder: str = "") -> QPlainTextEdit:
    box = QPlainTextEdit()
    box.setReadOnly(True)
    box.setPlaceholderText(placeholder)
    box.setProperty("look", "card")
    return box


_STEPS = 100


class _Slider(QSlider):
    def wheelEvent(self, event: QWheelEvent | None) -> None:
        """Scrolling past it must not raise the light."""
        if event:
            event.ignore()


class _ValueEdit(QLineEdit):
    def mouseReleaseEvent(self, event: QMouseEvent | None) -> None:
        """What is typed after a click replaces the value, and is not added to it."""
        super().mouseReleaseEvent(event)
        if not (self.isModified() or self.hasSelectedText()):
            self.selectAll()


class SliderField(QWidget):
    """Shows what the instrument has taken, except while the operator is changing it."""

    chosen = signal(str)  # a quantity with its unit
    dropped = signal(str)  # what was typed, and left without Enter

    def __init__(self, title: str) -> None:
        super().__init__()
        self.slider, self.line = _Slider(Qt.Orientation.Horizontal), _ValueEdit()
        self._most, self._unit = 0.0, ""
        self.slider.setRange(0, _STEPS)
        self.slider.setTracking(False)  # A slow instrument would be left with a queue of moves.
        self.slider.valueChanged.connect(lambda step: self.chosen.emit(self._at(step)))
        self.slider.sliderMoved.connect(lambda step: self.line.setText(self._at(step)))
        self.line.returnPressed.connect(self._entered)
        self.line.editingFinished.connect(self._left)
        set_hint(self.line, "Type a value with its unit, and press Enter.")
        self.title_width = self.fontMetrics().horizontalAdvance("Attenuation  ")
        self.line.setFixedWidth(self.title_width + 10)
        (name := label(title)).setMinimumWidth(self.title_width)
        for each in (self.slider, self.line):
            each.setAccessibleName(title)
        self.setLayout(row(name, (self.slider, 1), self.line))

    def _at(self, step: int) -> str:
        # The last step is exact, as rounding it up would be refused.
        if step == _STEPS:
            return f"{self._most!r} {self._unit}"
        return units.show(self._most * step / _STEPS, self._unit, 3)

    def _entered(self) -> None:
        self.line.setModified(False)
        self.chosen.emit(self.line.text())

    def _left(self) -> None:
        """Moving on must not change the light."""
        if self.line.isModified():
            self.line.setModified(False)
            self.dropped.emit(self.line.text())

    def _place(self, step: int) -> None:
        with QSignalBlocker(self.slider):
            self.slider.setValue(step)

    def show_value(self, value: float, most: float, unit: str) -> None:
        self._most, self._unit = most, unit
        if self.slider.isSliderDown() or (self.line.isModified() and self.line.hasFocus()):
            return
        self._place(round(_STEPS * value / most) if most else 0)
        if (text := units.show(value, unit)) != self.line.text():
            self.line.setText(text)
            if self.line.hasFocus():
                self.line.selectAll()

    def clear(self) -> None:
        self._place(0)
        self.line.clear()
