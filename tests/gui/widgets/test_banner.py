"""Questions in the window itself."""

from operating import wait
from PyQt6.QtCore import Qt
from PyQt6.QtTest import QTest
from PyQt6.QtWidgets import QPushButton

from fsoharq.gui.notices import Notice
from fsoharq.gui.widgets.bars import Banner


def test_a_click_aimed_at_something_else_gives_no_light(qtbot):
    answers = []
    qtbot.addWidget(banner := Banner(lambda: None))
    banner.post(Notice("Light?", "warning", (("Switch on", lambda: answers.append(True)),)))
    QTest.mouseClick(banner.findChild(QPushButton), Qt.MouseButton.LeftButton)
    assert not answers
    wait(lambda: not banner.click_delay.isActive())
    QTest.mouseClick(banner.findChild(QPushButton), Qt.MouseButton.LeftButton)
    assert answers == [True]
