"""Every way of stopping, judged by the simulated laser itself."""

import re
import signal
import sys
import threading
import time
from contextlib import contextmanager

import psutil
import pytest
import tomlkit
from benches import eventually, experiment_text, running, served
from instruments import EXAMPLES
from operating import Key, plotted, wait
from PyQt6.QtCore import Qt
from PyQt6.QtTest import QTest
from PyQt6.QtWidgets import QLabel, QMenu, QMessageBox
from watchdogs import watchdog_of

from fsoharq.drivers.safety import alarms
from fsoharq.gui.widgets.parts import Elided
from fsoharq.testbed import check, open_run

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


def press_off(person):
    QTest.mousePress(person.window.safety.off, Qt.MouseButton.LeftButton)
    QTest.mouseRelease(person.window.safety.off, Qt.MouseButton.LeftButton)


def light_by_hand(sim):
    with sim.path.lock:
        sim.laser.set_output(True)


@contextmanager
def stalling(twin, when=lambda: True):
    """The instrument keeps its next reply until the block ends."""
    handle, stalled, released = twin.handle, threading.Event(), threading.Event()

    def slowly(message):
        if when():
            stalled.set()
            released.wait()
        return handle(message)

    twin.handle = slowly
    try:
        yield stalled
    finally:
        released.set()


def test_pause_laser_off_a_fault_and_resume(on_bench, open_window):
    person, sim = on_bench
    window = person.window
    person.click("Start")
    wait(lambda: "350 mW" in window.banners.question.text.text())
    assert sim.path.peak_launch_w == 0
    person.click("Switch on")
    person.measuring()
    path = window.live.run.path
    person.click("Add to queue", window.experiment)

    person.click("Pause")
    window.safety.pause.click()  # the second of a double click
    assert (person.session.paused, person.session.question) == (True, None)
    wait(lambda: "Paused" in window.status_bar.text.text())
    assert not sim.laser.on
    assert person.laser == "Laser is off"
    QTest.keyClicks(window.live.note.line, "at the pause\r")
    assert "Note: at the pause" in window.live.log.toPlainText()
    wait(lambda: open_run(path).notes)
    person.click("Resume")
    person.click("Cancel")
    assert (person.session.job, person.session.paused, sim.laser.on) == ("run", True, False)
    person.click("Resume")
    person.click("Switch on, up to 350 mW")
    person.measuring()

    sim.detector.inject("garbled")
    wait(lambda: "Fault: Detector" in window.live.log.toPlainText())
    sim.laser.interlock_open = True
    assert "interlock" in person.finish()
    assert not sim.laser.on
    assert "open" in window.safety.interlock.text()
    assert (len(window.runner.queue), window.runner.queue_running) == (1, False)
    person.click("Wire log", within=window.status_bar)
    wait(lambda: "laser > OUTP 0" in window.wire.lines.toPlainText())
    assert window.wire.lines.blockCount() <= 2000
    before = len(open_run(path).packets())
    assert open_run(path).status == "failed"
    assert f"{before:,} packets" in window.live.card.progress.below.text()

    assert "Pause was pressed" in window.live.log.toPlainText()

    sim.laser.interlock_open = False
    person.click("Resume run")
    person.click("Switch on")
    person.measuring()
    with stalling(sim.detector) as stalled:
        wait(stalled.is_set)
        assert sim.laser.on
        press_off(person)
        wait(lambda: person.laser == "Laser is off")
        assert not sim.laser.on
        assert open_run(path).status == "running"
    assert "stopped by the off button" in person.finish()
    after = open_run(path)
    assert (after.status, after.notes) == ("stopped", ["at the pause"])
    assert list(after.packets()["packet"]) == list(range(len(after.packets())))
    assert len(after.packets()) > before
    assert (len(window.runner.queue), window.runner.queue_running) == (1, False)
    for done in ("Note: at the pause", "SWITCH LASER OFF was pressed", "The laser went off"):
        assert done in window.live.log.toPlainText()

    window.tabs.setCurrentWidget(window.runs)
    person.click("Resume run", within=window.runs)
    person.click("Switch on")
    person.measuring()
    assert not window.close()
    person.click("Keep running")
    assert (person.session.job, person.session.stopping) == ("run", False)
    assert not window.close()
    person.click("Stop and close")
    wait(lambda: not window.isVisible())
    assert not sim.laser.on
    assert open_run(path).reason == "stopped by closing the window"

    person = open_window()
    assert person.window.safety.bench.text() == "SIMULATED: bench"
    person.click("Resume run", within=person.window.banners)
    person.click("Switch on")
    person.measuring()
    assert (person.window.live.run.path, sim.laser.on) == (path, True)
    person.window.shut_down("stopped by signing out")  # which needs no answer
    wait(lambda: not person.window.isVisible())
    assert not sim.laser.on


def test_laser_off_needs_no_run(on_bench, tmp_path):
    person, sim = on_bench
    window = person.window
    light_by_hand(sim)
    wait(lambda: person.laser == "⚠ Laser ON")
    window.activateWindow()
    wait(window.isActiveWindow)
    QTest.keyClick(window, Key.Key_F12)
    wait(lambda: person.laser == "Laser is off")
    assert not sim.laser.on

    light_by_hand(sim)
    laser, stored = person.session.bench.connections["laser"], window.banners.stored
    alarms.record(laser, "An earlier program left it on.", simulated=True)
    wait(lambda: "left it on" in stored.text.text() and stored.isVisible())
    person.click("Switch it off now")
    wait(lambda: not stored.isVisible())
    assert (sim.laser.on, alarms.standing(laser)) == (False, {})

    light_by_hand(sim)
    menu = QMenu(window)
    menu.addAction("In the way")
    menu.popup(window.mapToGlobal(window.rect().center()))
    QTest.qWait(250)
    off = window.safety.off
    at = menu.mapFromGlobal(off.mapToGlobal(off.rect().center()))
    QTest.mouseClick(menu, Qt.MouseButton.LeftButton, pos=at)
    wait(lambda: not sim.laser.on)
    person.finish()

    for by_key in (True, False):
        light_by_hand(sim)
        box = QMessageBox(QMessageBox.Icon.Warning, "", "In the way", parent=window)
        box.setWindowModality(Qt.WindowModality.ApplicationModal)
        box.show()
        wait(lambda box=box: box.isActiveWindow() and person.buttons("SWITCH LASER OFF", box))
        if by_key:
            QTest.keyClick(box, Key.Key_F12)
        else:
            person.click("SWITCH LASER OFF", within=box)
        wait(lambda: not sim.laser.on)
        person.finish()
        box.accept()

    person.click("Start")
    wait(lambda: person.buttons("Switch on"))
    press_off(person)
    assert not person.buttons("Switch on")
    person.finish()
    assert not list(tmp_path.glob("runs/*"))

    stored = (tmp_path / "bench.calibration.json").read_bytes()
    chart = window.calibration.charts["laser"]
    with stalling(sim.detector, lambda: sim.laser.setpoint_a > 0.2) as stalled:
        person.click("Calibrate", window.calibration)
        person.click("Switch on")
        wait(stalled.is_set)
        wait(lambda: chart.draw_now() or "points" in chart.items)
        assert plotted(chart, "points")[0].max() < 200
        assert sim.laser.on
        press_off(person)
        wait(lambda: not sim.laser.on)
    assert re.search("calibration.*stopped.*off button", person.finish())
    assert not sim.laser.on
    assert (tmp_path / "bench.calibration.json").read_bytes() == stored

    window.bench.presets.actions()[0].trigger()
    assert person.laser == "Laser state unknown"
    press_off(person)
    assert "no real laser was reached" in person.notice


def test_a_laser_that_cannot_be_confirmed_off_raises_the_alarm(on_bench):
    person, sim = on_bench
    window = person.window
    person.start_with_light()
    sim.laser.inject("unplug")
    window.close()
    if person.buttons("Stop and close"):  # unless the run has met the fault already
        person.click("Stop and close")
    wait(lambda: "MAY STILL BE ON" in window.banners.alarm.text.text())
    person.finish()
    assert sim.laser.on
    assert "MAY BE ON" in person.laser
    assert not window.close()
    assert "key" in window.bench.overview.advice.text()
    assert "LASER MAY BE ON" in window.live.log.toPlainText().upper()
    said = [each.text() for each in window.findChildren((QLabel, Elided))]
    for text in (*said, window.live.log.toPlainText()):
        assert not re.search("laser is off|light off|no light$|^ready", text.lower())
    person.click("Start")
    assert person.session.idle

    sim.laser.replug()
    person.click("Try again")
    wait(lambda: person.laser == "Laser is off")
    assert not sim.laser.on
    assert not window.banners.isVisible()
    assert not person.notice
    assert window.close()


@posix
@pytest.mark.usefixtures("fresh_workers")
def test_a_hung_or_dead_worker_does_not_keep_the_light_on(on_bench):
    person, sim = on_bench
    person.start_with_light()
    worker = psutil.Process(person.session.instruments.process.pid)
    watchdog = watchdog_of(worker.pid)
    watchdog.suspend()  # So that it is the window that must act.
    worker.suspend()
    try:
        press_off(person)
        wait(lambda: person.laser == "Laser is off")
        assert not sim.laser.on
    finally:
        watchdog.kill()
        worker.kill()
    assert "ended unexpectedly" in person.finish()

    person.click("Resume run")
    person.click("Switch on")
    person.measuring()
    worker = psutil.Process(person.session.instruments.process.pid)
    watchdog = watchdog_of(worker.pid)
    worker.suspend()
    watchdog.kill()
    worker.kill()
    person.finish()
    assert not sim.laser.on
    assert person.laser == "Laser is off"


_LAUNCH = """
import sys
from pathlib import Path
from PyQt6.QtCore import QTimer
from fsoharq.gui import launch, window
from fsoharq.drivers.safety import alarms
from fsoharq.testbed import check, open_run
from fsoharq.gui.charts.live import Snapshot

plain = window.Window.__init__

def with_an_operator(self, *arguments, **named):
    plain(self, *arguments, **named)
    self.tabs.setCurrentWidget(self.live)
    self.session.changed.connect(lambda: self.session.answer(True))
    self.session.updates.connect(lambda update: isinstance(update, Snapshot) and seen(self))

def seen(self):
    Path("lit").touch()
    if Path("crash").exists():
        Path("crash").unlink()
        self.runner.stored.connect(lambda path: QTimer.singleShot(0, lambda: again(self, path)))
        raise ZeroDivisionError("in a slot")

def again(self, path):
    if self.session.idle and len(open_run(path).legs) == 1:
        self.runner.resume(path, False, "bench.toml")
    elif len(open_run(path).legs) == 1:
        QTimer.singleShot(10, lambda: again(self, path))

window.Window.__init__ = with_an_operator
sys.exit(launch(Path("e.toml"), Path("bench.toml"), start=True, out=Path("run.sqlite")))
"""


@pytest.fixture
def process_with_light(tmp_path, monkeypatch):
    (tmp_path / "e.toml").write_text(experiment_text(10**8))
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    monkeypatch.setattr("benches.COMMAND", [sys.executable, "-c", _LAUNCH])
    with served(tmp_path) as (sim, _), running(cwd=tmp_path) as process:
        eventually((tmp_path / "lit").exists)
        assert sim.laser.on
        yield process, sim, tmp_path / "run.sqlite"


@posix
def test_a_bug_and_then_a_signal_each_leave_a_run_that_resumes(process_with_light, tmp_path):
    process, sim, path = process_with_light
    (tmp_path / "crash").touch()
    eventually(lambda: time.sleep(0.1) or len(open_run(path).legs) == 2)
    eventually(lambda: sim.laser.on)
    process.send_signal(signal.SIGTERM)
    assert process.wait(60) == 143
    assert not sim.laser.on
    assert "ZeroDivisionError" in process.stderr.read()
    first, second = (leg.reason for leg in open_run(path).legs)
    assert "error in the window" in first
    assert "SIGTERM" in second


@posix
def test_killing_the_window_puts_the_light_out(process_with_light):
    process, sim, path = process_with_light
    process.kill()
    eventually(lambda: not sim.laser.on)
    eventually(lambda: time.sleep(0.1) or open_run(path).status == "stopped")
    assert len(open_run(path).packets())


def test_protections_with_no_query_are_never_shown_as_closed(tmp_path, open_window):
    def without_queries(text):
        tables = tomlkit.parse(text)
        laser = tomlkit.parse((EXAMPLES / "scpi-bench.toml").read_text("utf-8"))["laser"]
        for key in ("get_interlock", "interlock_ok", "get_tec"):
            del laser[key]
        laser["address"], tables["laser"] = tables["laser"]["address"], laser
        return tomlkit.dumps(tables)

    with served(tmp_path, without_queries) as (sim, path):
        found = {each.subject: each for each in check(path)}
        for part in ("interlock", "TEC"):
            assert (found[part].level, found[part].detail[:13]) == ("warning", "not monitored")
        person = open_window(experiment_text(), bench=path)
        wait(lambda: person.window.safety.interlock.text() == "Interlock, TEC not monitored")
        person.click("Start")
        wait(lambda: person.buttons("Switch on, up to"))
        shown = [each.text() for each in person.window.findChildren(QLabel) if each.isVisible()]
        assert any(re.search("interlock and TEC.*not monitored", text) for text in shown)
        assert sim.path.peak_launch_w == 0
        person.window.shut_down("the test is over")
        wait(lambda: not person.window.isVisible())
