"""The rules of a transmitter's guard, one by one, on an attenuator in memory."""

import signal
import time
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace

import pytest
from stand_ins import ATTENUATOR, Attenuator, Diode, Dog, Output

from fsoharq.drivers import Limits, Stop
from fsoharq.drivers.safety import alarms, shutdown, transmitter
from fsoharq.drivers.safety.locks import Claim
from fsoharq.drivers.safety.monitor import CutOff
from fsoharq.drivers.transport.retry import NeedsDark
from fsoharq.errors import InUse, LaserNotOff, Refused, Stopped, StorageError

LIMITS = Limits(1.0, 0.002, hang_timeout_s=7.0, cut_off=CutOff(0.002, "the limit"))
CLAIM = ATTENUATOR.address


@pytest.fixture
def it(monkeypatch, clock):
    """The stop thread's two calls are the test's to make, as `look` and `off`."""
    log = []
    it = SimpleNamespace(log=log, attenuator=Attenuator(log), dog=Dog(log, clock), faults=[])

    @contextmanager
    def off_on_stop_thread(_stop, look, off):
        it.look, it.off = look, off
        yield

    it.guard = lambda stop=None: transmitter.TransmitterGuard(
        ATTENUATOR, 0.001, LIMITS, stop, it.faults.append
    )
    monkeypatch.setattr(transmitter, "VoltageDriven", Attenuator)
    monkeypatch.setattr(shutdown, "open_instrument", lambda _: it.attenuator)
    monkeypatch.setattr(transmitter, "Watchdog", it.dog.start)
    monkeypatch.setattr(transmitter, "off_on_stop_thread", off_on_stop_thread)
    return it


@pytest.fixture
def lit(it):
    with it.guard() as guard:
        guard.note_opened(it.attenuator)
        assert not guard.lit
        guard.on()
        assert guard.lit
        it.log.clear()
        yield guard
        it.attenuator.before.clear()


def test_the_watchdog_and_the_alarm_stand_from_opening_until_it_is_darkest(it):
    with it.guard(stop := Stop()) as guard:
        assert guard.stop is stop
        with pytest.raises(InUse), Claim.of_address(CLAIM).held("attenuator", 0.0):
            pass
        other = Attenuator([])
        other.connection = Output.connection
        same_table = Diode([])
        same_table.connection = ATTENUATOR
        for instrument in (other, same_table):
            guard.note_opened(instrument)
        assert not it.dog.armed
        guard.note_opened(it.attenuator)
        assert it.dog.told[:3] == [ATTENUATOR, 7.0, stop.since_s]
        assert it.dog.told[-1] is it.attenuator.identity
        assert "TRANSMITTER" in "".join(alarms.standing().values())
    assert it.log == ["arm", "darken", "disarm", "dismiss"]
    assert not alarms.standing()


def test_an_earlier_alarm_is_reported_and_an_earlier_stop_is_not_obeyed(it, caplog):
    alarms.record(ATTENUATOR, "left open", simulated=False)
    Claim.of_address(CLAIM).ask_to_stop()
    stop = Stop()
    stop.since_s = time.time() + 0.5
    with it.guard(stop):
        it.look()
    assert "left open" in caplog.text
    assert stop.cause is None


@pytest.mark.parametrize("armed", [False, True])
@pytest.mark.parametrize("faults", [0, 5, 10**9])
def test_one_that_the_guard_never_held_is_darkened_on_a_link_of_its_own(it, clock, armed, faults):
    it.attenuator.fail("darken", faults)
    alarm = armed and faults > 5
    with pytest.raises(LaserNotOff) if alarm else nullcontext(), it.guard() as guard:
        if armed:
            guard.arm(it.attenuator.identity)
        guard.off()
        assert "darken" not in it.log
    assert "darken" in it.log
    assert (it.dog.armed, bool(alarms.standing())) == (alarm, alarm)
    assert clock.now - 100 < (0.6 if armed else 0.06)
    assert not Claim.of_address(CLAIM).asked_to_stop()


def test_an_alarm_stands_if_the_attenuator_cannot_be_reached(it):
    alarms.record(ATTENUATOR, "left open", simulated=False)
    it.attenuator.fail("darken")
    with it.guard():
        pass
    assert alarms.standing()


def test_darkening_is_tried_four_times_and_then_left_to_the_watchdog(it, clock):
    with pytest.raises(LaserNotOff, match="TRANSMITTER"), it.guard() as guard:  # noqa: PT012
        guard.note_opened(it.attenuator)
        it.attenuator.fail("darken", error=KeyError())
    assert it.log == ["arm", "darken", *["recover", "darken"] * 3, "dismiss"]
    assert (clock.sleeps, len(it.dog.beats)) == ([0.0, 0.05, 0.1], 4)
    assert alarms.standing()


@pytest.mark.parametrize("cause", ["off", "watchdog", "signal"])
def test_each_cause_of_a_stop_ends_all_further_work(it, lit, cause):
    it.look()
    lit.confirm()
    if cause == "off":
        Claim.of_address(CLAIM).ask_to_stop()
    elif cause == "watchdog":
        it.dog.alive = False
    else:
        assert signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL
        signal.raise_signal(signal.SIGTERM)
    it.look()
    it.attenuator.before["darken"] = lambda: lit.wait(0)  # as a driver's heartbeat does
    it.off()
    assert (it.log, lit.lit) == (["darken"], False)
    moved = lambda: lit.retry(it.attenuator, lambda: it.log.append("moved"))  # noqa: E731
    for work in (lit.on, lit.confirm, lambda: lit.set_power(0.001), lambda: lit.wait(0), moved):
        with pytest.raises(Stopped):
            work()
    assert (it.log, lit.lit) == (["darken"], False)


def test_a_watchdog_that_dies_before_the_light_is_no_stop(it):
    with it.guard() as guard:
        it.dog.alive = False
        it.look()
    assert guard.stop.cause is None


def test_only_the_attenuators_exchanges_hold_back_a_darkening(it, lit, clock):
    held = lit._mutex._is_owned
    assert lit.retry(it.attenuator, held) is True
    assert not clock.sleeps
    assert lit.retry(Diode([]), held) is lit.retry(None, held) is False
    seen = []
    it.attenuator.before["darken"] = lit.stop.check = lambda: seen.append(held())
    lit.on()
    lit.off()
    assert seen == [True, True]


def test_a_generator_that_must_be_set_up_again_is_and_the_light_is_then_watched_again(it, lit):
    def hold():
        if lit.lit:
            raise NeedsDark("attenuator", "has to be set up again")
        return "held"

    assert lit.retry(it.attenuator, hold) == "held"
    assert (lit.lit, len(it.faults)) == (True, 1)


def test_too_much_light_darkens_it(it, lit):
    with pytest.raises(Refused, match="darkest"):
        lit.monitor.check_reading(0.0021)
    assert it.log == ["darken"]


def test_a_wait_beats_and_polls_ten_times_a_second(it, lit, clock):
    lit.wait(1.0)
    assert clock.now - 100 == pytest.approx(1.0, abs=1e-6)
    assert 11 <= len(it.dog.beats) <= 12
    lit.wait(0.01)
    assert clock.now - 100 == pytest.approx(1.01, abs=1e-6)

    def full():
        raise StorageError("The disk is full.")

    lit.monitor.watch_storage(full)
    with pytest.raises(StorageError):
        lit.wait(0)


def test_its_power_cannot_be_set_and_it_has_no_modulator(it, lit):
    assert lit.set_power(0.001) is False
    for work in (lambda: lit.set_power(0.0005), lambda: lit.follow(Output([]))):
        with pytest.raises(Refused):
            work()
