"""The small parts."""

from operating import wait
from PyQt6.QtCore import Qt
from PyQt6.QtTest import QTest
from PyQt6.QtWidgets import QApplication, QCheckBox, QLineEdit

from fsoharq.gui.theme import apply_theme, shade
from fsoharq.gui.widgets.layout import column, panel
from fsoharq.gui.widgets.parts import restyle


def test_a_mended_field_is_painted_again(qtbot):
    painted = []

    class Line(QLineEdit):
        def paintEvent(self, _):
            painted.append(self.property("bad"))

    qtbot.addWidget(line := Line())
    line.setFocusPolicy(Qt.FocusPolicy.NoFocus)  # A blinking cursor would paint it anyway.
    line.setStyleSheet('[bad="true"] { border: 2px solid red; }')
    restyle(line, "bad", True)
    line.show()
    wait(lambda: painted)
    QTest.qWait(50)
    restyle(line, "bad", False)
    wait(lambda: painted[-1] is False, 10)


def test_a_ticked_box_keeps_its_outline_in_the_dark(qtbot):
    QApplication.setStyle("Fusion")
    qtbot.addWidget(holder := panel(column(box := QCheckBox())))
    box.setChecked(True)
    apply_theme(holder, "Dark")
    picture, top = holder.grab().toImage(), box.geometry().topLeft()
    left_edge = [picture.pixelColor(top.x(), y).lightness() for y in range(picture.height())]
    background = shade("window").lightness()
    apply_theme(holder, "Light")
    assert sum(each > background + 30 for each in left_edge) >= 8
