"""Working the window as a person does: by its buttons, fields and dialogs."""

import time

import numpy as np
from PyQt6.QtCore import QEvent, QSettings, Qt
from PyQt6.QtTest import QTest
from PyQt6.QtWidgets import QAbstractButton, QApplication, QComboBox, QFileDialog, QLineEdit

from fsoharq.gui.window import Memory, Window

Key = Qt.Key


def wait(condition, seconds=90):
    """It looks less often as the wait grows, since some conditions search the whole window."""
    began = time.monotonic()
    while not (found := condition()):
        waited_s = time.monotonic() - began
        assert waited_s < seconds, "the condition never came true"
        time.sleep(min(0.002 + waited_s / 5, 0.03))
        QTest.qWait(0)
    return found


class Operator:
    """Opens on the Live tab, so that no solver starts unless a test looks at the preview."""

    def __init__(self, folder, **files):
        settings = QSettings(str(folder / "settings.ini"), QSettings.Format.IniFormat)
        self.window = window = Window(Memory(settings), **files)
        self.session = window.session
        window.tabs.setCurrentWidget(window.live)
        window.resize(1366, 700)
        window.show()

    def buttons(self, text, within=None):
        found = (within or self.window).findChildren(QAbstractButton)
        return [each for each in found if each.isVisible() and each.text().startswith(text)]

    def click(self, text, page=None, within=None):
        """With a `page`, go to its tab for the click, and come back."""
        tabs = self.window.tabs
        before = tabs.currentWidget()
        if page:
            tabs.setCurrentWidget(page)
        found = wait(lambda: [b for b in self.buttons(text, within or page) if b.isEnabled()])
        found[0].click()
        if page and tabs.currentWidget() is page:
            tabs.setCurrentWidget(before)

    def fill(self, form, values):
        for key, text in values.items():
            field = form.fields[key]
            if field.boxes:
                for name, box in field.boxes.items():
                    if box.isChecked() != (name in text.split(", ")):
                        box.click()
            elif field.line:
                field.line.selectAll()
                QTest.keyClick(field.line, Key.Key_Backspace)
                QTest.keyClicks(field.line, text)
            else:
                pick(field.editor, text)

    def choose_file(self, path):
        [dialog] = [each for each in self.window.findChildren(QFileDialog) if each.isVisible()]
        assert not dialog.isModal()
        dialog.findChild(QLineEdit, "fileNameEdit").setText(str(path))
        dialog.accept()

    def start_with_light(self):
        self.click("Start")
        self.click("Switch on, up to")
        self.measuring()

    def measuring(self):
        wait(lambda: self.laser == "⚠ Laser ON" and self.window.live.strip.shown)

    def finish(self):
        wait(lambda: self.session.idle)
        return self.notice

    @property
    def notice(self):
        return self.window.status_bar.notice.text.text()

    @property
    def laser(self):
        return self.window.safety.laser.text()

    def leave(self):
        window = self.window
        self.session.laser.alarm = ""
        if window.isVisible():
            window.shut_down("the test is over")
        wait(lambda: not window.isVisible())
        for worker in (self.session.instruments, self.session.files, self.session.solver):
            if worker.process:
                worker.process.kill()
                worker.process.wait()
        window.deleteLater()
        # Now, as each new window restyles every widget that is still alive.
        QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)


def pick(combo: QComboBox, text):
    index = combo.findText(text)
    assert index >= 0
    combo.setCurrentIndex(index)
    combo.activated.emit(index)
    combo.textActivated.emit(text)


def plotted(view, name, item=0):
    """The x and y that pyqtgraph holds for a trace, in the data's units. Item 1 is error bars."""
    view.draw_now()
    x, y = map(np.asarray, view.items[name][1][item].getData())
    return 10.0**x if view.chart.log_x else x, 10.0**y if view.chart.log_y else y
