"""The watchdog's own process, run here on a clock in memory."""

import dataclasses
import io
import json
import os
import queue
import signal
import socket
import sys
import threading
from contextlib import nullcontext
from types import SimpleNamespace
from unittest.mock import Mock

import psutil
import pytest
from stand_ins import ATTENUATOR, GENERATOR, LASER, Diode

from fsoharq.drivers import Connection
from fsoharq.drivers.safety import alarms, shutdown, watching
from fsoharq.drivers.safety.locks import Claim
from fsoharq.errors import InputError, InstrumentError

ARM, DISARM, SIMULATED = {"armed": True}, {"armed": False}, {"simulated": True}
FOLLOW = {"follower": dataclasses.asdict(GENERATOR)}
BEAT, GONE = b"\n", b""
posix = pytest.mark.skipif(os.name != "posix", reason="only there is a watchdog given the signals")


class Controller:
    def __init__(self, log):
        self.log, self.state = log, psutil.STATUS_RUNNING

    def is_running(self):
        return self.state != "gone"

    def status(self):
        if self.state == "vanishing":
            raise psutil.NoSuchProcess(0)
        return self.state

    def kill(self):
        self.log.append("kill")
        raise psutil.AccessDenied


@pytest.fixture
def it(monkeypatch, clock):
    """`keep` takes news, lines, seconds of silence and functions, which happen in that order."""
    log = []
    it = SimpleNamespace(log=log, diode=Diode(log), controller=Controller(log), off_at=[], boxes=[])
    it.watch = watching._WatchdogLoop(LASER, Claim.of_address(LASER.address), it.controller, 20.0)

    def keep(*script):
        steps, until = list(script), []

        def get(timeout):
            while not until and steps:
                if isinstance(step := steps.pop(0), int | float):
                    until.append(clock.now + step)
                elif callable(step):
                    step()
                else:
                    return step if isinstance(step, bytes) else json.dumps(step).encode()
            clock.sleep(timeout)
            if until and clock.now >= until[0]:
                until.clear()
            raise queue.Empty

        others = set(threading.enumerate())
        it.watch.run(SimpleNamespace(get=get))
        for thread in set(threading.enumerate()) - others:
            thread.join()

    def opened(_):
        it.off_at.append(clock.now - 100)
        return it.diode

    it.keep = keep
    monkeypatch.setattr(shutdown, "_open_with_off", opened)
    monkeypatch.setattr(watching, "show_alarm", it.boxes.append)
    monkeypatch.setattr(watching, "switch_off_follower", lambda at, _: log.append(at.role))
    return it


def test_the_end_of_the_pipe_is_the_end_of_the_light(it, capsys):
    alarms.record(LASER, "lit", simulated=False)
    it.keep(ARM, FOLLOW, BEAT, b'{"armed": fa', GONE)
    assert (it.log, it.off_at) == (["switch_off", "close", "generator"], [0])
    assert "ended; the laser is now off" in capsys.readouterr().err
    assert not alarms.standing()
    assert not it.watch.claim.asked_to_stop()  # The next run may have begun already.


def test_a_transmitter_is_not_said_to_be_off(it, capsys, monkeypatch):
    monkeypatch.setattr(shutdown, "_darken", lambda *_: None)
    it.watch.laser = ATTENUATOR
    it.keep(ARM, GONE)
    assert "at its darkest" in capsys.readouterr().err


@pytest.mark.parametrize("state", ["gone", "vanishing", psutil.STATUS_ZOMBIE])
def test_a_death_that_leaves_the_pipe_open_is_seen_in_100_ms(it, state):
    it.controller.state = state
    it.keep(ARM)
    assert it.off_at == pytest.approx([0.1])


@pytest.mark.parametrize("news", [(), (ARM, DISARM)])
def test_a_laser_that_is_not_armed_is_left_alone(it, news):
    it.keep(*news, FOLLOW, 30, GONE)
    assert it.log == ["generator"]


def test_each_silence_over_the_timeout_is_a_hang(it):
    it.keep(ARM, 19, BEAT, 30, lambda: it.log.append(it.watch.claim.asked_to_stop()), DISARM, GONE)
    assert it.off_at == pytest.approx([39.1], abs=0.21)
    assert it.log == ["switch_off", "close", True]


def test_a_controller_that_ignores_a_stop_note_gets_less_time_and_no_second_chance(it):
    it.keep(ARM, it.watch.claim.ask_to_stop, 5, BEAT, 5, DISARM, GONE)
    assert it.off_at == pytest.approx([1.55, 6.6], abs=0.21)


def test_a_stop_note_never_lengthens_the_timeout(it):
    it.watch.hang_timeout_s = 0.5
    it.keep(ARM, it.watch.claim.ask_to_stop, 5, DISARM, GONE)
    assert it.off_at == pytest.approx([0.55], abs=0.11)


@pytest.mark.parametrize("hung", [True, False])
def test_only_a_live_controller_is_killed_for_its_port(it, hung):
    it.diode.fail("switch_off", 1)
    it.keep(ARM, *((21, DISARM) if hung else ()), GONE)
    assert it.log == ["switch_off", "close", *["kill"] * hung, "switch_off", "close"]


@pytest.mark.parametrize("simulated", [True, False])
@pytest.mark.parametrize("link", ["__cause__", "__context__", None])
def test_failing_for_8_s_is_an_alarm_unless_a_simulator_has_ended(it, capsys, simulated, link):
    error = InstrumentError("laser", "no reply")
    if link:
        setattr(error, link, ConnectionRefusedError())
    alarms.record(LASER, "lit", simulated=simulated)
    it.diode.fail("switch_off", error=error)
    it.keep(*[SIMULATED] * simulated, ARM, FOLLOW, GONE)
    assert ("generator" in it.log) != bool(simulated and link)
    places = [capsys.readouterr().err, "".join(it.boxes), "".join(alarms.standing(LASER).values())]
    if simulated and link:
        assert (places, it.off_at) == (["", "", ""], [0])
    else:
        assert all("MAY STILL BE ON" in text and "no reply" in text for text in places)
        assert it.off_at[-1] == pytest.approx(8, abs=0.11)
        assert bool(alarms.standing()) != simulated


def test_a_held_terminal_and_an_open_box_hold_up_nothing_and_outlive_the_watch(it, monkeypatch):
    over, daemons = threading.Event(), []

    def stuck(*_):
        over.wait(10)
        daemons.append(threading.current_thread().daemon)
        raise SystemExit

    monkeypatch.setattr(sys, "stderr", SimpleNamespace(write=stuck))
    monkeypatch.setattr(watching, "show_alarm", stuck)
    monkeypatch.setattr(threading, "excepthook", lambda _: None)
    monkeypatch.setattr(watching, "switch_off_follower", lambda *_: over.set())
    it.diode.fail("switch_off")
    it.keep(ARM, FOLLOW, GONE)
    assert daemons == [False, False]


def test_the_end_of_the_session_waits_for_off_and_stops_the_run(it):
    it.diode.before["switch_off"] = lambda: it.log.append(it.watch._switching_off.locked())
    it.watch.session_ends()
    assert it.watch.claim.asked_to_stop()
    it.watch.armed = True
    it.watch.session_ends()
    assert it.log == ["switch_off", True, "close"]


@posix
@pytest.mark.parametrize("case", ["unread", "off fails", "read", "not armed", "another signal"])
def test_a_stop_signal_that_the_controller_leaves_unread_ends_the_light(it, clock, case):
    reader, writer = socket.socketpair()
    it.watch.armed, sleep = case != "not armed", clock.sleep
    if case == "off fails":
        it.diode.fail("switch_off")

    def controller(seconds):
        """It reads and ends in the watchdog's first wait, or else in its second."""
        sleep(seconds)
        if len(clock.sleeps) == (1 if case == "read" else 2) and not it.off_at:
            reader.recv(9)
            writer.close()

    clock.sleep = controller
    with reader, writer:
        writer.send(bytes([signal.SIGCHLD] + [signal.SIGTERM] * (case != "another signal")))
        it.watch.watch_signals(reader)
    assert it.off_at[:1] == ([pytest.approx(0.03)] if case in ("unread", "off fails") else [])
    assert clock.now < 100.1  # One try is all.


@posix
def test_a_signal_that_was_read_does_not_end_the_watch_for_the_next(it):
    it.watch.armed, term = True, bytes([signal.SIGTERM])
    it.watch.watch_signals(Mock(recv=Mock(side_effect=[term, BlockingIOError, term, term])))
    assert it.off_at == pytest.approx([0.06])


@pytest.mark.parametrize("trouble", [None, "cut short", "another watchdog"])
def test_it_is_ready_only_once_it_has_all_that_it_needs(it, monkeypatch, trouble):
    orders = {"laser": dataclasses.asdict(LASER), "hang_timeout_s": 9, "pid": os.getpid()}
    text = json.dumps(orders | {"since_s": 4e9, "signal_fd": 12}) + f"\n{json.dumps(ARM)}\n"
    pipe, ignored = io.BytesIO(text[: 9 if trouble == "cut short" else None].encode()), {}
    claim = Claim.of_address(LASER.address)
    claim.ask_to_stop()

    def ready(stream, line):
        it.log.append((stream, line, claim.taken("watch")))

    def opened(stream, _mode, buffering, closefd):
        assert (stream, buffering, closefd) == (0, 0, False)
        return pipe

    monkeypatch.setattr(watching, "os", SimpleNamespace(fdopen=opened, write=ready))
    monkeypatch.setattr(signal, "signal", ignored.__setitem__)
    watched = queue.SimpleQueue()
    monkeypatch.setattr(watching, "socket", SimpleNamespace(socket=lambda fileno: fileno))
    monkeypatch.setattr(
        watching._WatchdogLoop,
        "watch_signals",
        lambda _, signals: watched.put((signals, threading.current_thread().daemon)),
    )
    monkeypatch.setattr(watching, "_load", lambda _: it.log.append("load"))
    monkeypatch.setattr(watching, "on_session_end", lambda action: it.log.append(action.__self__))
    assert watching._HANDOVER_S >= 2 * watching._RETRY_FOR_S
    monkeypatch.setattr(watching, "_HANDOVER_S", 0)
    refusal = pytest.raises(SystemExit, match="in use")
    with (
        claim.held("", 0, "watch") if trouble else nullcontext(),
        refusal if trouble == "another watchdog" else nullcontext(),
    ):
        watching.main()
    monkeypatch.undo()
    assert ignored == dict.fromkeys(watching.SIGNALS, signal.SIG_IGN)
    if trouble:
        assert it.log in ([], ["load"])
    else:
        watch = it.log.pop(1)
        assert it.log == ["load", (1, b"ready\n", True), "switch_off", "close"]
        assert (watch.hang_timeout_s, watch.controller.pid) == (9, os.getpid())
        assert watch.claim._ignored
        assert watched.get(timeout=10) == (12, True)


def test_a_broken_pipe_counts_as_its_end():
    def broken():
        yield BEAT
        raise OSError

    watching._read_lines(broken(), lines := queue.SimpleQueue())
    assert [lines.get_nowait(), lines.get_nowait()] == [BEAT, GONE]


def test_visa_is_loaded_ahead_for_a_laser_that_needs_it(monkeypatch):
    with pytest.raises(InputError):
        watching._load(Connection("laser", LASER.driver, "::"))
    loaded = []
    visa = SimpleNamespace(manager_for=lambda *_: loaded.append(sys.modules["numpy"]) or 1 / 0)
    monkeypatch.setitem(sys.modules, "fsoharq.drivers.transport.visa", visa)
    watching._load(Connection("laser", "arroyo", "COM3" if os.name == "nt" else "/dev/ttyUSB9"))
    assert not loaded
    monkeypatch.setitem(sys.modules, "numpy", "a plug-in's")
    watching._load(LASER)
    del sys.modules["numpy"]
    watching._load(LASER)
    assert loaded == ["a plug-in's", None]
    assert "numpy" not in sys.modules
