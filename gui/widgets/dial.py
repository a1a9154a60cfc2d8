"""A setting of an instrument, by slider or by typing."""

from PyQt6.QtCore import Qt
from PyQt6.QtGui import QMouseEvent, QWheelEvent
from PyQt6.QtWidgets import QLineEdit, QSlider, QWidget

from ...testbed.settings import units
from ..qt import signal
from .parts import label, row, set_hint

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
        self.slider.blockSignals(True)
        self.slider.setValue(step)
        self.slider.blockSignals(False)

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
