"""A request to stop, the signals that make one, and the thread that acts on it."""

import ctypes
import os
import signal
import socket
import sys
import threading
import time
from types import SimpleNamespace

import pytest

from fsoharq.drivers import Stop
from fsoharq.drivers.safety import stopping
from fsoharq.errors import LaserNotOff, Stopped

posix = pytest.mark.skipif(os.name != "posix", reason="a socket as a file, and fork")


def test_a_sleep_ends_within_10_ms_of_a_request(clock):
    stop, sleep = Stop(), clock.sleep
    stop.sleep(0.025)
    assert clock.now == pytest.approx(100.025)
    clock.sleep = lambda seconds: (stop.request("first"), stop.request("second"), sleep(seconds))
    for seconds in (5, 0):
        with pytest.raises(Stopped, match="first"):
            stop.sleep(seconds)
    assert clock.now == pytest.approx(100.035)


@pytest.mark.parametrize("number", stopping.SIGNALS)
def test_each_signal_is_a_request_and_only_the_first_interrupts(number):
    before = signal.signal(number, mine := lambda *_: None)
    try:
        with (quiet := Stop()).on_signals():
            signal.getsignal(number)(number, None)
        with Stop().on_signals(lambda: True):
            with pytest.raises(Stopped):
                signal.getsignal(number)(number, None)
            signal.getsignal(number)(number, None)
        assert (quiet.cause.signal_number, signal.getsignal(number)) == (number, mine)
        signal.signal(number, signal.SIG_IGN)
        with Stop().on_signals():
            assert (signal.getsignal(number) is signal.SIG_IGN) == (number.name == "SIGHUP")
    finally:
        signal.signal(number, before)


def test_a_signal_does_not_interrupt_work_that_is_ending_for_another_reason():
    with (stop := Stop()).on_signals(lambda: True):
        stop.request("the button")
        signal.getsignal(signal.SIGTERM)(signal.SIGTERM, None)
    assert stop.cause.signal_number is None


def wakeup_fd():
    signal.set_wakeup_fd(found := signal.set_wakeup_fd(-1))
    return found


@pytest.fixture
def event_loop_socket():
    """A program's own event loop waits for signals on this, and its sockets never block."""
    reader, writer = socket.socketpair()
    reader.settimeout(10)
    writer.setblocking(False)
    before = signal.set_wakeup_fd(writer.fileno())
    socket.setdefaulttimeout(0)
    with reader, writer:
        yield reader
        socket.setdefaulttimeout(None)
        assert signal.set_wakeup_fd(before) == writer.fileno()


@posix
def test_a_thread_takes_signals_with_no_handler_and_passes_on_the_others(event_loop_socket):
    stop, others = Stop(), set(threading.enumerate())
    with stop.on_signals():
        with stop.on_signals():
            (thread,) = (t for t in set(threading.enumerate()) - others if t.name == "signals")
        assert thread.daemon
        assert os.get_blocking(stopping.signal_fd(stop))
        # As the interpreter does, while native code keeps every handler from running.
        os.write(wakeup_fd(), bytes([signal.SIGCHLD, signal.SIGTERM, signal.SIGUSR1]))
        passed_on = [event_loop_socket.recv(1)[0] for _ in range(2)]
        assert passed_on == [signal.SIGCHLD, signal.SIGUSR1]
        assert stop.cause.signal_number == signal.SIGTERM
        a_forked_childs_copy = os.dup(wakeup_fd())
    thread.join(10)
    os.close(a_forked_childs_copy)
    assert not thread.is_alive()
    assert stopping.signal_fd(stop) is None


@posix
def test_a_signal_stays_for_the_watchdog_to_see_while_no_thread_can_run():
    libc, interval_s = ctypes.PyDLL(None), sys.getswitchinterval()  # Its calls keep the lock.
    peek = socket.MSG_PEEK | socket.MSG_DONTWAIT
    sys.setswitchinterval(10)
    try:
        with (stop := Stop()).on_signals():
            time.sleep(0.005)  # until the thread waits for a signal
            libc.write(wakeup_fd(), bytes([signal.SIGTERM]), 1)
            libc.usleep(10_000)
            unread = libc.recv(stopping.signal_fd(stop), ctypes.create_string_buffer(1), 1, peek)
    finally:
        sys.setswitchinterval(interval_s)
    assert unread == 1


def test_only_a_posix_watchdog_is_given_the_signals(monkeypatch):
    with (stop := Stop()).on_signals():
        monkeypatch.setattr(stopping, "os", SimpleNamespace(name="nt"))
        assert stopping.signal_fd(stop) is None


@posix
@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
def test_a_forked_childs_signals_do_not_reach_its_parents_stop(event_loop_socket):
    def a_child_would_send_signals():
        if not (child := os.fork()):
            os._exit(signal.set_wakeup_fd(-1) != -1)
        return os.waitpid(child, 0)[1] != 0

    with Stop().on_signals():
        assert not a_child_would_send_signals()
    assert a_child_would_send_signals()  # to the program's own socket, which is its own affair


def test_off_the_main_thread_signals_are_left_alone():
    def work():
        with Stop().on_signals():
            done.append(True)

    done = []
    (thread := threading.Thread(target=work)).start()
    thread.join()
    assert done


def test_the_stop_thread_polls_every_10_ms_and_looks_around_every_100(monkeypatch):
    stop, waits, looks, off = Stop(), [], [], threading.Event()

    def wait(seconds):
        waits.append(seconds)
        if len(waits) == 25:
            stop.request("now")
        return len(waits) > 100

    def switch_off():
        off.set()
        raise LaserNotOff

    done = SimpleNamespace(wait=wait, set=lambda: None)
    fake = SimpleNamespace(Event=lambda: done, Thread=threading.Thread)
    monkeypatch.setattr(stopping, "threading", fake)
    with stopping.off_on_stop_thread(stop, lambda: looks.append(len(waits)), switch_off):
        pass
    assert (waits, looks, off.is_set()) == ([0.01] * 25, [10, 20], True)


@pytest.mark.parametrize("stuck", [False, True])
def test_work_that_ignores_a_stop_is_given_up_after_the_laser_is_off(monkeypatch, stuck):
    stop, calls = Stop(), []
    stop.request("now")
    stopping.when_stuck(stop, calls.append)
    done = SimpleNamespace(wait=lambda s: calls.append(s) or not stuck, set=lambda: None)
    fake = SimpleNamespace(Event=lambda: done, Thread=threading.Thread)
    monkeypatch.setattr(stopping, "threading", fake)
    with stopping.off_on_stop_thread(stop, lambda: None, lambda: calls.append("off")):
        pass
    assert calls == (["off", 2.2, stop.cause] if stuck else ["off", 2.2])


def test_a_stop_thread_that_was_not_needed_ends_with_its_block():
    calls = []
    with stopping.off_on_stop_thread(Stop(), lambda: None, lambda: calls.append("off")):
        pass
    assert not calls
    assert "laser-guard" not in [thread.name for thread in threading.enumerate()]
