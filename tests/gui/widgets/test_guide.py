"""F1."""

from operating import Key, wait
from PyQt6.QtCore import QUrl
from PyQt6.QtTest import QTest

from fsoharq.gui.widgets.guide import anchor_of
from fsoharq.gui.window import SECTIONS


def test_each_tab_has_its_place_in_the_guide_and_the_window_fits_a_small_screen(open_window):
    window = open_window().window
    guide = window.guide
    window.activateWindow()
    wait(window.isActiveWindow)
    QTest.keyClick(window, Key.Key_F1)
    assert guide.contents.currentItem().text() == "Reading the result"
    assert guide.page.verticalScrollBar().value() > 0
    assert not guide.isModal()
    for at in range(window.tabs.count()):
        window.tabs.setCurrentIndex(at)
        window.help()
        heading = guide.contents.currentItem().text().strip()
        assert anchor_of(heading) == SECTIONS[window.tabs.tabText(at)]
    assert {picture.isNull() for picture in guide.page._pictures.values()} == {False}

    window.go("Live")
    window.resize(910, 470)  # 1366×768 at 150%
    QTest.qWait(20)
    assert (window.width(), window.height()) == (910, 470)
    for part in (window.safety.off, window.safety.laser, window.live.card):
        assert part.visibleRegion().boundingRect() == part.rect()

    guide.page.anchorClicked.emit(QUrl("safety.md"))
    assert "watchdog" in guide.page.toPlainText()
    guide._back.click()
    assert guide.contents.currentItem().text().strip() == heading
