"""The off command, from the driver up to `switch_off`, judged by what went down the link."""

import math
from contextlib import nullcontext

import pytest
from stand_ins import ATTENUATOR, GENERATOR, LASER, Attenuator, Diode, Output

from fsoharq.drivers import Identity, LaserStatus
from fsoharq.drivers.laser_base import LaserDriver, trips_in
from fsoharq.drivers.safety import shutdown
from fsoharq.drivers.safety.locks import Claim
from fsoharq.errors import InputError, InstrumentError, LaserNotOff, LaserTripped, WrongInstrument

pytestmark = pytest.mark.usefixtures("clock")


@pytest.fixture
def driver(monkeypatch):
    class Plain(LaserDriver):
        """Its own link too. `dead` is a link that refuses writes until it is reset."""

        off_command, timeout_s = "OFF", 1.0
        sent, dead, stuck_on, error_a, comes_on = [], False, False, 0.0, False

        def _make_link(self):
            return self

        def write(self, message):
            if self.dead:
                raise InstrumentError("laser", "dead")
            self.sent.append(message)

        def reset(self, clear):
            self.dead = False
            self.sent.append("reset")

        def close(self):
            self.sent.append("close")

        def read_line(self):
            return "ACME" if self.sent[-1] == "*IDN?" else "0"

        def is_identity(self, reply):
            return reply == "ACME"

        def parse_identity(self, introduction):
            return Identity("ACME", "LD", "1")

        def clear_errors(self):
            pass

        def tolerance_a(self):
            return 0.25

        def set_mode_and_limit(self, limit_a):
            self.write(f"limit {limit_a}")

        def apply_current(self, current_a):
            self.write(f"current {current_a}")
            return LaserStatus(self.comes_on, current_a + self.error_a)

        def off_and_zero(self):
            self.send("OFF and ask")
            return LaserStatus(self.stuck_on, 0.0)

    monkeypatch.setattr(shutdown, "find_driver", lambda _: Plain)
    return Plain


@pytest.fixture
def laser(driver):
    laser = driver(LASER)
    assert "OFF" not in driver.sent
    driver.sent.clear()
    return laser


def test_off_is_one_exchange_on_a_sound_link(laser):
    laser.switch_off()
    assert laser.sent == ["OFF and ask"]


@pytest.mark.parametrize(("doubted", "dead"), [(True, False), (True, True), (False, True)])
def test_on_a_doubtful_link_off_goes_before_any_question(laser, doubted, dead):
    laser.dead = dead
    if doubted:
        laser.fault("a late reply")
    laser.switch_off()
    assert laser.sent == [*["OFF"] * (not dead), "reset", "OFF", "*IDN?", "*ESE?", "OFF and ask"]


@pytest.mark.parametrize("dead", [False, True])
def test_off_does_not_wait_for_another_role_that_holds_the_link(laser, dead):
    def acquire(timeout=None):
        laser.sent.append("wait" if timeout is None else f"wait {timeout} s")
        laser.dead = dead and timeout is not None
        return timeout is None

    class Lock:
        __enter__ = __exit__ = lambda *_: None
        release = staticmethod(lambda: laser.sent.append("release"))

    laser._shared.lock = Lock()
    laser._shared.lock.acquire = acquire
    laser.switch_off()
    at_once = [] if dead else ["OFF"]
    assert laser.sent == ["wait 0.02 s", *at_once, "wait", "OFF and ask", "release"]


@pytest.mark.parametrize("named", ["LD9", "LD7"])
@pytest.mark.parametrize("same_maker", [True, False])
def test_the_key_model_admits_only_that_model_of_the_same_maker(laser, named, same_maker):
    laser.options["model"], laser.is_from_maker = named, lambda _: same_maker
    assert laser.is_named_model("ACME,LD9,1") is (same_maker and named == "LD9")
    laser.connection = GENERATOR  # On a modulator, any maker's will do.
    assert laser.is_named_model("ACME,LD9,1") is (named == "LD9")


def test_an_output_that_reads_on_is_never_taken_for_off(laser):
    laser.stuck_on = True
    with pytest.raises(InstrumentError, match="still reads on"):
        laser.switch_off()


def test_preparing_is_done_in_the_dark(laser):
    laser.prepare(0.5)
    assert laser.sent == ["OFF and ask", "limit 0.5", "current 0.0"]
    laser.comes_on = True
    with pytest.raises(InstrumentError, match="came on"):
        laser.prepare(0.5)


def test_a_current_is_checked_on_its_way_out_and_back(laser):
    for bad_a in (-1e-9, math.nan, math.inf):
        with pytest.raises(InputError):
            laser.set_current(bad_a)
    assert not laser.sent
    for laser.error_a in (0.25, -0.25):
        assert laser.set_current(0.5).setpoint_a == 0.5 + laser.error_a
    for laser.error_a in (0.26, -0.26, math.nan):
        with pytest.raises(InstrumentError, match="reads back"):
            laser.set_current(0.5)


def test_trips_are_named_and_forbid_light(laser):
    assert [trips_in(bits, {1: "a", 4: "b"}) for bits in (0, 3, 5)] == [(), ("a",), ("a", "b")]
    laser.require_on(LaserStatus(True, 0.0))
    with pytest.raises(LaserTripped):
        laser.require_on(LaserStatus(True, 0.0, ("a",)))
    with pytest.raises(InstrumentError, match="reads off"):
        laser.require_on(LaserStatus(False, 0.0))


@pytest.mark.parametrize("options", [{}, {"stop_holder": False}])
def test_switching_off_begins_with_the_command_and_stops_the_holder(driver, options):
    identity = shutdown.switch_off(LASER, **options)
    assert driver.sent[:2] == ["reset", "OFF"]
    assert driver.sent[-2:] == ["OFF and ask", "close"]
    for claim in (Claim.of_address(LASER.address), Claim.of_identity(identity)):
        assert claim.asked_to_stop() == (not options)
    driver.open_with_off(LASER).recover()
    assert driver.sent.count("OFF") == 2


@pytest.mark.parametrize(
    ("error", "times", "spent_s"),
    [(KeyError(), 3, 0.15), (KeyError(), 10**9, 5.0), (WrongInstrument("laser", "no"), 1, 0)],
)
def test_it_is_tried_every_50_ms_for_5_s_on_any_base(monkeypatch, clock, error, times, spent_s):
    (diode := Diode([])).fail("switch_off", times, error)
    monkeypatch.setattr(shutdown, "find_driver", lambda _: Diode)
    monkeypatch.setattr(shutdown, "open_instrument", lambda _: diode)
    failures = []
    with nullcontext() if times == 3 else pytest.raises(LaserNotOff, match="MAY STILL BE ON"):
        shutdown.switch_off(LASER, on_failure=failures.append)
    assert clock.now - 100 == pytest.approx(spent_s, abs=0.11)
    assert set(clock.sleeps) <= {0.05}
    assert failures[0] is error


@pytest.mark.parametrize(("faults", "spent_s"), [(2, 0.1), (10**9, 1.5)])
def test_a_generator_gets_little_time_and_then_a_warning(monkeypatch, clock, faults, spent_s):
    output, opened, warnings = Output([], faults), [], []
    monkeypatch.setattr(shutdown, "open_instrument", lambda at: opened.append(at) or output)
    shutdown.switch_off_follower(GENERATOR, warnings.append)
    assert clock.now - 100 == pytest.approx(spent_s, abs=0.07)
    assert (opened[0].timeout_s, len(warnings)) == (1.5, faults > 2)


def test_a_driver_that_says_nothing_of_its_interlock_does_not_monitor_it():
    assert LaserDriver.unmonitored(LASER, None) == ("interlock",)


@pytest.mark.parametrize(("stop_holder", "waited_s"), [(True, 1.0), (False, 0.0)])
def test_a_transmitters_attenuator_is_darkened_after_its_holder_has_had_a_second(
    monkeypatch, clock, stop_holder, waited_s
):
    attenuator = Attenuator(log := [])
    monkeypatch.setattr(shutdown, "open_instrument", lambda _: attenuator)
    with Claim.of_address(ATTENUATOR.address).held("attenuator", 0.0):
        assert shutdown.switch_off(ATTENUATOR, stop_holder=stop_holder) is attenuator.identity
        shutdown.switch_off(ATTENUATOR, 0.0)  # as the watchdog does at a signal
    assert clock.now - 100 == pytest.approx(waited_s, abs=0.06)
    shutdown.switch_off(ATTENUATOR)
    assert clock.now - 100 == pytest.approx(waited_s, abs=0.06)
    assert log == ["darken", "close"] * 3
