"""A request to stop, the signals that make one, and the thread that acts on it."""

import signal
import threading
from types import SimpleNamespace

import pytest

from fsoharq.drivers import Stop
from fsoharq.drivers.safety import stopping
from fsoharq.errors import LaserNotOff, Stopped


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


def test_off_the_main_thread_signals_are_left_alone():
    def work():
        with Stop().on_signals():
            done.append(True)

    done = []
    (thread := threading.Thread(target=work)).start()
    thread.join()
    assert done


def test_the_sentinel_polls_every_10_ms_and_looks_around_every_100(monkeypatch):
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


def test_a_sentinel_that_was_not_needed_ends_with_its_block():
    calls = []
    with stopping.off_on_stop_thread(Stop(), lambda: None, lambda: calls.append("off")):
        pass
    assert not calls
    assert "laser-guard" not in [thread.name for thread in threading.enumerate()]
