"""The guard's rules, one by one, on a laser in memory."""

import math
import signal
import threading
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import ANY

import pytest
from stand_ins import GENERATOR, LASER, Diode, Dog, Output

from fsoharq.drivers import Connection, Guard, Limits, Stop
from fsoharq.drivers.safety import alarms, guard
from fsoharq.drivers.safety.locks import Claim
from fsoharq.drivers.safety.monitor import CutOff
from fsoharq.drivers.transport.retry import NeedsDark
from fsoharq.errors import (
    FsoharqError,
    InputError,
    InstrumentError,
    InUse,
    LaserNotOff,
    LaserTripped,
    Refused,
    Stopped,
)

LIMITS = Limits(0.8, 0.3)


def curve(max_power_w=0.5):
    """0.5 W/A above 100 mA."""
    return SimpleNamespace(max_power_w=max_power_w, current_a=lambda watts: 0.1 + 2 * watts)


@pytest.fixture
def it(monkeypatch, clock):
    """The stop thread's two calls are the test's to make, as `look` and `off`."""
    log = []
    it = SimpleNamespace(log=log, diode=Diode(log), dog=Dog(log, clock), clock=clock)

    @contextmanager
    def off_on_stop_thread(_stop, look, off):
        it.look, it.off = look, off
        yield

    monkeypatch.setattr(guard, "open_instrument", lambda _: it.diode)
    monkeypatch.setattr(guard, "Watchdog", it.dog.start)
    monkeypatch.setattr(guard, "off_on_stop_thread", off_on_stop_thread)
    return it


@pytest.fixture
def laser(it):
    with Guard(LASER, LIMITS) as laser:
        yield laser
        it.diode.before.clear()
    assert not it.diode.on


@pytest.fixture
def lit(it, laser):
    laser.on(curve())
    laser.set_power(0.1)
    it.log.clear()
    return laser


@pytest.mark.parametrize(
    ("limits", "range_w", "peak_w", "most_w", "limit_a"),
    [
        (LIMITS, 0.5, 0.01, 0.01, 0.12 * 1.02 + 0.001),
        (LIMITS, 0.2, 0.25, 0.2, 0.5 * 1.02 + 0.001),
        (LIMITS, 0.5, math.inf, 0.3, 0.7 * 1.02 + 0.001),
        (Limits(0.5, 0.3), 0.5, 0.25, 0.2, 0.5),
    ],
    ids=["peak", "calibration", "max_power", "max_current"],
)
def test_the_least_bound_holds_the_guard_and_the_controller(
    it, limits, range_w, peak_w, most_w, limit_a
):
    with Guard(LASER, limits) as laser:
        laser.on(curve(range_w), peak_w)
        assert it.diode.limit_a == pytest.approx(limit_a)
        laser.set_power(most_w)
        for power_w in (most_w * 1.0001, math.nan, -1e-9):
            with pytest.raises(Refused):
                laser.set_power(power_w)
        assert max(it.diode.setpoints_a) == it.diode.setpoint_a == pytest.approx(0.1 + 2 * most_w)
        laser.set_power(0)
        assert it.diode.setpoint_a == 0


@pytest.mark.parametrize("bad", [0, -1, math.nan])
def test_a_peak_or_limit_that_is_no_bound_is_refused(it, laser, bad):
    with pytest.raises(Refused, match="peak"):
        laser.on(curve(), bad)
    for limit_a in (bad, 0.801):
        with pytest.raises(Refused):
            laser.program_limit(limit_a)
    for limits in ((bad, 1), (1, bad), (1, 1, True, bad), (math.inf, 1)):
        with pytest.raises(InputError):
            Limits(*limits)
    assert "prepare" not in it.log


def test_light_comes_last_at_zero_and_is_ramped_after_the_delay(it, laser):
    it.diode.delay_s = 3.0
    it.diode.before["prepare"] = lambda: it.diode.before.update(set_current=it.log.clear)
    seen = []
    it.diode.before["switch_on"] = lambda: seen.append((it.dog.armed, it.diode.setpoint_a))
    laser.on(curve())
    assert seen == [(True, 0)]
    assert it.log == ["arm", "switch_on", "status"]
    assert laser.lit
    assert it.clock.now == pytest.approx(103)
    for _ in range(2):
        it.diode.setpoints_a.clear()
        began = it.clock.now
        assert laser.set_power(0.2) is True
        assert it.clock.now - began == pytest.approx(0.045)
        assert laser.set_power(0.2) is False
        laser.set_power(0.1)
        assert it.diode.setpoints_a == pytest.approx([*(0.05 * n for n in range(1, 11)), 0.3])
        laser.on(curve())


def test_a_knob_turned_just_before_the_light_is_turned_back(it, laser, monkeypatch):
    monkeypatch.setattr(it.dog, "wait_until_ready", lambda: None)
    prepare = it.diode.prepare
    it.diode.prepare = lambda limit_a: (prepare(limit_a), it.diode.set_current(0.5))
    laser.on(curve())
    assert it.diode.setpoint_a == 0


def test_a_new_limit_or_a_refused_new_start_leaves_it_dark(it, lit):
    lit.program_limit(0.5)
    assert it.log[:3] == ["switch_off", "disarm", "prepare"]
    lit.on(curve())
    it.diode.cooled = False
    with pytest.raises(LaserTripped):
        lit.on(curve())
    assert not it.diode.on


@pytest.mark.parametrize(
    ("name", "value"), [("trips", ("interlock",)), ("tec_faults", ("hot",)), ("cooled", False)]
)
def test_a_protection_ends_the_light_and_keeps_it_off(it, lit, name, value):
    lit.confirm_cooling()
    setattr(it.diode, name, value)
    with pytest.raises(LaserTripped, match="switched off"):
        lit.confirm_cooling() if name == "cooled" else lit.set_power(0.1)
    assert not it.diode.on
    with pytest.raises(LaserTripped, match="may not come on"):
        lit.on(curve())
    assert "switch_on" not in it.log


def test_a_diode_with_no_tec_is_not_held_to_one(it):
    it.diode.cooled, it.diode.tec_faults = False, ("no sensor",)
    with Guard(LASER, Limits(0.8, 0.3, needs_tec=False)) as laser:
        laser.on()
        assert it.diode.on


@pytest.mark.parametrize("ask", ["confirm", "read_status", "set_power"])
@pytest.mark.parametrize(("power_w", "turned_a"), [(0, 1e-6), (0.1, 0.30006), (0.1, 0.29994)])
def test_the_least_turn_of_the_knob_ends_the_light(it, lit, ask, power_w, turned_a):
    lit.set_power(power_w)
    assert lit.read_status().on
    it.diode.setpoint_a = turned_a
    with pytest.raises(LaserTripped, match="changed unasked"):
        getattr(lit, ask)(*[power_w] * (ask == "set_power"))
    assert not it.diode.on


def test_a_read_back_may_differ_in_its_last_digit_and_a_dark_knob_is_no_trip(it, lit):
    it.diode.setpoint_a *= 1 + 5e-5
    lit.confirm()
    lit.off()
    it.diode.setpoint_a = 0.5
    assert lit.obstacles() == ()


def test_a_laser_that_went_off_stays_off(it, lit):
    it.diode.on = False
    with pytest.raises(LaserTripped, match="by itself"):
        lit.confirm()
    assert not lit.lit
    it.diode.setpoints_a.clear()
    with pytest.raises(FsoharqError, match="is off"):
        lit.set_power(0.2)
    assert not it.diode.setpoints_a


def test_a_setting_that_failed_is_sent_again(it, lit):
    it.diode.fail("set_current")
    with pytest.raises(InstrumentError):
        lit.set_power(0.2)
    assert "recover" in it.log
    it.diode.before.clear()
    assert lit.set_power(0.1) is True


def needing_the_dark(guard, in_the_dark):
    """As a generator that must be set up again does."""

    def set_up():
        if guard.lit:
            raise NeedsDark("attenuator", "has to be set up again")
        return in_the_dark()

    return guard.retry(None, set_up)


@pytest.mark.parametrize(("settle_s", "wait_s"), [(None, 0.1), (0.7, 0.7)])
@pytest.mark.parametrize(("power_w", "current_a"), [(0.1, 0.3), (0, 0)])
def test_work_that_needs_the_dark_gets_it_and_the_light_returns_as_it_was(
    it, settle_s, wait_s, power_w, current_a
):
    heard, calibrated = [], curve()
    if settle_s:
        calibrated.settle_s = settle_s
    with Guard(LASER, LIMITS, on_status=lambda status: heard.append(status.on)) as laser:
        laser.on(calibrated)
        laser.set_power(power_w)
        began = it.clock.now
        assert needing_the_dark(laser, lambda: (it.diode.on, heard[-1])) == (False, False)
        assert (it.diode.on, it.diode.setpoint_a) == (True, pytest.approx(current_a))
        assert it.clock.now - began == pytest.approx(wait_s, abs=0.05)


def test_light_whose_setting_failed_returns_from_the_dark_at_zero(it, lit):
    it.diode.fail("set_current", 1, KeyError())
    with pytest.raises(KeyError):
        lit.set_power(0.2)
    it.diode.setpoint_a = 0.3  # The command never arrived.
    needing_the_dark(lit, lambda: None)
    assert (it.diode.on, it.diode.setpoint_a) == (True, 0)


@pytest.mark.parametrize("when", ["before", "meanwhile"])
def test_work_in_the_dark_undoes_no_trip(it, lit, when):
    it.diode.on = when != "before"
    with pytest.raises(LaserTripped):
        needing_the_dark(lit, lambda: setattr(it.diode, "cooled", when != "meanwhile"))
    assert "switch_on" not in it.log


def test_a_probe_creeps_on_from_what_was_measured(it, laser):
    with pytest.raises(FsoharqError):
        laser.probe(0.0, lambda: 0.0)
    assert not it.diode.setpoints_a
    laser.on()
    assert it.diode.limit_a == 0.8
    with pytest.raises(Refused, match="no calibration"):
        laser.set_power(0.01)
    for good_a, bad_a in [(0, 0.01601), (0.016, 0.03201), (0.032, 0.04801), (0.001, -1e-9)]:
        assert laser.probe(good_a, lambda: 0.3) == 0.3
        assert it.diode.setpoint_a == good_a
        with pytest.raises(Refused):
            laser.probe(bad_a, lambda: 0.0)
    with pytest.raises(LaserTripped):  # A dark reading proves nothing if the laser had tripped.
        laser.probe(0.048, lambda: setattr(it.diode, "on", False) or 0.0)
    for seen_w in (0.3001, math.nan):
        laser.on()
        with pytest.raises(Refused, match="switched off"):
            laser.probe(0.048, lambda w=seen_w: w)
        assert not it.diode.on
    laser.on(curve())
    with pytest.raises(Refused, match="by power"):
        laser.probe(0.001, lambda: 0.0)


@pytest.mark.parametrize(
    ("cut_off", "fine", "too_much"),
    [
        (CutOff(0.02), 0.0203, 0.0205),
        (CutOff(0.02), -0.0203, -0.0205),
        (CutOff(0.02, "it", 50.0, -0.5), 0.515, 0.525),
    ],
)
def test_a_reading_over_the_cut_off_ends_the_light(it, cut_off, fine, too_much):
    with Guard(LASER, Limits(0.8, 0.3, cut_off=cut_off)) as laser:
        laser.heed(too_much)  # not our light
        laser.on()
        laser.heed(fine)
        with pytest.raises(Refused, match="switched off"):
            laser.heed(too_much)
        assert not it.diode.on


def test_a_gain_that_takes_the_peak_over_the_limit_ends_the_light(it, laser):
    laser.on(curve(), 0.1)
    laser.heed_gain(3.05)
    with pytest.raises(Refused, match="switched off"):
        laser.heed_gain(3.07)
    assert not it.diode.on


def test_every_wait_lets_the_monitor_try_the_run_file(it, lit):
    tries = []
    lit.monitor.watch_storage(lambda: tries.append(it.clock.now))
    lit.wait(0)
    assert tries
    lit.wait(1)
    assert len(tries) >= 4
    assert lit.allows_gain(1.0)


def test_waiting_feeds_the_watchdog_and_takes_no_longer_than_asked(it, lit):
    for seconds in (0, 0.05, 0.35, 2):
        began, it.dog.beats = it.clock.now, []
        lit.wait(seconds)
        assert it.clock.now - began == pytest.approx(seconds, abs=1e-6)
        assert len(it.dog.beats) >= max(1, seconds / 0.11)
    with pytest.raises(Refused, match="not a number"):
        lit.wait(math.nan)
    for work in (lit.confirm, lit.off):
        it.dog.beats.clear()
        work()
        assert it.dog.beats


def test_after_a_stop_nothing_reaches_the_laser_but_off(it, lit):
    lit.stop.request("the button")
    for work in (lambda: lit.wait(0), lambda: lit.wait(9), lit.confirm, lit.read_status):
        with pytest.raises(Stopped):
            work()
    assert not it.log
    it.off()
    assert not it.diode.on
    for work in (lambda: lit.on(curve()), lambda: lit.set_power(0.1)):
        with pytest.raises(Stopped):
            work()
    assert "switch_on" not in it.log


def test_no_other_thread_can_come_between_the_guard_and_an_exchange(it, laser):
    held = []
    for name in ("status", "set_current", "switch_on", "switch_off", "recover"):
        it.diode.before[name] = lambda: held.append(laser._mutex._is_owned())
    laser.on(curve())
    laser.recover()
    laser.off()
    assert "recover" in it.log
    assert set(held) == {True}


@pytest.mark.parametrize("why", ["address", "identity", "watchdog"])
def test_the_sentinel_finds_a_note_or_a_dead_watchdog(it, lit, why):
    it.look()
    assert lit.stop.cause is None
    if why == "watchdog":
        it.dog.alive = False
    else:
        claim = Claim.of_identity(lit.identity)
        (claim if why == "identity" else Claim.of_address(LASER.address)).ask_to_stop()
    it.look()
    assert lit.stop.cause is not None


def test_off_from_outside_is_a_stop_and_no_trip(it, lit):
    Claim.of_address(LASER.address).ask_to_stop()
    it.diode.on = False
    with pytest.raises(Stopped):
        lit.confirm()


@pytest.fixture(autouse=True)
def begun_a_moment_ago(monkeypatch):
    """A file's time may lag the clock by a tick."""
    init = Stop.__init__

    def earlier(self):
        init(self)
        self.since_s -= 0.1

    monkeypatch.setattr(Stop, "__init__", earlier)


@pytest.mark.parametrize("since_s", [-5, 5])
def test_only_a_note_since_the_work_began_stops_it(it, since_s):
    stop = Stop()
    stop.since_s += since_s
    Claim.of_address(LASER.address).ask_to_stop()
    with pytest.raises(Stopped) if since_s < 0 else nullcontext(), Guard(LASER, LIMITS, stop=stop):
        assert since_s > 0
    assert it.dog.told == [LASER, 20.0, stop.since_s, ANY, it.diode.identity]


def test_a_bad_address_is_refused_before_anything_starts():
    with pytest.raises(InputError):
        Guard(Connection("laser", LASER.driver, "::"), LIMITS)


def test_no_light_without_a_watchdog(it, laser):
    it.dog.alive = False
    with pytest.raises(FsoharqError, match="watchdog"):
        laser.on()
    assert "switch_on" not in it.log


def test_one_laser_has_one_holder(it, laser, monkeypatch):
    held = Claim.held
    monkeypatch.setattr(Claim, "held", lambda self, name, _, *kind: held(self, name, 0, *kind))
    alias = Connection("laser", LASER.driver, LASER.address.replace("::1::", "::3::"))
    laser.on()
    it.diode.identity, known = guard.Identity("ACME", "LD", "2"), it.diode.identity
    with pytest.raises(InUse), Guard(LASER, LIMITS):
        pass
    it.diode.identity = known
    with pytest.raises(InUse), Guard(alias, LIMITS):
        pass
    with pytest.raises(InUse):
        guard.peek(LASER)
    assert it.diode.on


@pytest.mark.parametrize(
    ("model", "cooled", "before", "after"),
    [("LD", True, (), ()), ("LD", None, (), ("TEC",)), ("LDC4005", None, ("TEC",), ("TEC",))],
)
def test_a_tec_that_cannot_be_asked_about_is_reported_as_such(it, model, cooled, before, after):
    it.diode.identity, it.diode.cooled = replace(it.diode.identity, model=model), cooled
    assert guard.peek(LASER).unmonitored == before
    with Guard(LASER, LIMITS) as laser:
        assert not laser.obstacles()
        assert laser.read_status().unmonitored == after


def test_light_that_is_not_ours_is_put_out_too(it):
    it.diode.on = True
    assert guard.peek(LASER).on
    assert it.log == ["status", "close"]
    with Guard(LASER, LIMITS) as laser:
        assert (laser.found_on, laser.lit, it.diode.on) == (True, False, False)
        it.diode.on = True
    assert it.log[-4:] == ["switch_off", "disarm", "close", "dismiss"]


def test_a_switch_on_that_got_no_answer_is_taken_for_light(it):
    def deaf():
        it.diode.fail("status")
        raise ValueError

    it.diode.before["switch_on"] = deaf
    with pytest.raises(ValueError, match=r"^$"), Guard(LASER, LIMITS) as laser:
        laser.on()
    assert not it.diode.on


def test_one_reading_of_off_does_not_excuse_the_command(it, lit):
    it.diode.on = False
    lit.read_status()
    it.diode.fail("status")
    lit.off()
    assert "switch_off" in it.log
    assert not lit.status.on
    lit.off()  # Known to be off, a laser that does not answer is no alarm.


def test_off_goes_first_and_is_tried_again_at_once(it, lit):
    it.diode.fail("switch_off", 3, KeyError())
    it.diode.fail("recover")
    began = it.clock.now
    lit.off()
    assert it.log == ["switch_off", *["recover", "switch_off"] * 3, "disarm"]
    assert it.clock.now - began == pytest.approx(0.15)


@pytest.mark.parametrize(("ours", "watched"), [(True, True), (False, True), (True, False)])
def test_off_that_fails_is_an_alarm_and_is_handed_to_the_watchdog(it, ours, watched):
    def work():
        with Guard(LASER, LIMITS) as laser:
            laser.follow(Output(it.log))
            laser.on() if ours else it.diode.switch_on()
            it.diode.fail("switch_off")
            it.dog.alive = watched

    with pytest.raises(LaserNotOff, match="MAY STILL BE ON"):
        work()
    assert it.log.count("switch_off") == 4
    assert it.log[-2:] == ["close", "dismiss"]
    assert it.dog.armed
    assert bool(alarms.standing()) == ours


def test_an_alarm_is_on_file_while_there_may_be_light(it, caplog):
    alarms.record(LASER, "an old alarm", simulated=True)
    with Guard(LASER, LIMITS) as laser:
        assert "an old alarm" in caplog.text
        assert not alarms.standing(LASER)
        it.diode.before["switch_on"] = lambda: it.log.extend(alarms.standing().values())
        laser.on()
        assert any("MAY STILL BE ON" in each for each in it.log)
    assert not alarms.standing()


@pytest.mark.parametrize("faults", [0, 1, 2])
def test_a_generator_follows_the_laser_off(it, faults):
    heard = []
    with Guard(LASER, LIMITS, on_fault=lambda fault: heard.append(fault) or 1 / 0) as laser:
        laser.follow(Output(it.log, faults))
        assert GENERATOR in it.dog.told
        laser.on()
        assert "generator off" not in it.log
        it.log.clear()
        laser.off()
        assert it.log == ["switch_off", "disarm", *["generator off"] * min(faults + 1, 2)]
        laser.on()
        it.log.clear()
        (other := threading.Thread(target=laser.off)).start()
        other.join()
        assert it.log == ["switch_off", "disarm"]  # A driver serves one thread.
    assert it.log[-3:] == ["close", "generator off", "dismiss"]
    assert len(heard) == faults


@pytest.mark.parametrize("stopped", [False, True])
def test_after_a_stop_a_generator_has_little_time_to_answer(it, lit, stopped):
    timeouts_s, generator = [], Output(it.log)
    generator.link = SimpleNamespace(waiting=lambda s: nullcontext(timeouts_s.append(s)))
    lit.follow(generator)
    if stopped:
        lit.stop.request("enough")
    lit.off()
    assert timeouts_s == ([0.5] if stopped else [])


@pytest.mark.parametrize(("limit_a", "current_a"), [(0.8, 1.4545e-3), (2e-3, 1e-3)])
def test_a_rehearsal_tries_a_faint_set_point_with_the_output_off(it, limit_a, current_a):
    guard.try_set_point(it.diode, limit_a)
    assert it.log == ["prepare", "set_current", "switch_off"]
    assert it.diode.setpoints_a == [current_a]


def test_a_listener_hears_each_change_and_cannot_keep_the_light_on(it):
    heard = []

    def listen(status):
        heard.append(status.on)
        if heard == [False, True, False, True]:
            (other := threading.Thread(target=laser.off, daemon=True)).start()
            other.join(10)
            heard.append("dark" if not it.diode.on and not other.is_alive() else "held up")
        raise KeyError

    with Guard(LASER, LIMITS, on_status=listen) as laser:
        laser.on()
        assert heard == [False, True]
        laser.off()
        assert heard == [False, True, False]
        it.diode.on = True
        laser.read_status()
        it.diode.on = True
    assert heard == [False, True, False, True, "dark", False, True, False]


@pytest.mark.parametrize("own", [True, False])
def test_a_signal_interrupts_a_script_between_exchanges(it, own):
    with Guard(LASER, LIMITS, stop=None if own else Stop()) as laser:
        laser.on()
        with pytest.raises(Stopped) if own else nullcontext():
            signal.getsignal(signal.SIGTERM)(signal.SIGTERM, None)
        assert laser.stop.cause is not None


@pytest.mark.parametrize("call", ["open", "switch_on", "switch_off"])
def test_a_signal_never_cuts_an_exchange_short(it, monkeypatch, call):
    def hit(*_):
        signal.getsignal(signal.SIGTERM)(signal.SIGTERM, None)
        it.log.append("finished")
        return it.diode

    it.diode.before[call] = hit
    if call == "open":
        monkeypatch.setattr(guard, "open_instrument", hit)
    with nullcontext() if call == "switch_off" else pytest.raises(Stopped):  # noqa: SIM117
        with Guard(LASER, LIMITS) as laser:
            laser.on()
    assert "finished" in it.log
    assert it.log.count("switch_off") == (call != "open")
