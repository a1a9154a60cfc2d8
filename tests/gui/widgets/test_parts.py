"""The small parts."""

from operating import wait
from PyQt6.QtCore import Qt
from PyQt6.QtTest import QTest
from PyQt6.QtWidgets import QLineEdit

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
