"""The guard, judged by what reached the simulated laser."""

import math
import os
import threading

import pytest
from benches import eventually
from watchdogs import watchdog_of, without_watchdog

from fsoharq.calibration import LaserCurve
from fsoharq.drivers import Guard, Limits, Stop
from fsoharq.drivers.roles import Connection
from fsoharq.drivers.safety.guard import peek
from fsoharq.drivers.safety.shutdown import switch_off
from fsoharq.drivers.safety.watchdog import Watchdog
from fsoharq.drivers.sim import SimBench, SimConfig
from fsoharq.errors import FsoharqError, InUse, LaserNotOff, LaserTripped, Refused, Stopped

CURVE = LaserCurve((0, 0.1, 0.9), (0, 0.001, 0.401), 0.1, 0.5, 0)  # 0.5 W/A above 100 mA
LIMITS = Limits(max_current_a=0.8, max_power_w=0.38)
WATCHDOG = "fsoharq.drivers.safety.guard.Watchdog"


@pytest.fixture
def sim():
    """The watchdog's process is started only where it has a part to play."""
    with without_watchdog(), SimBench(SimConfig(serial=f"G{os.getpid()}", timeout_s=1)) as bench:
        yield bench


def guard_of(sim, limits=LIMITS, **options):
    return Guard(sim.label.connections["laser"], limits, **options)


def test_nothing_out_of_bounds_reaches_the_laser(sim):
    short = LaserCurve((0, 0.1, 0.3), (0, 0.001, 0.101), 0.1, 0.5, 0)
    cases = [
        (CURVE, 0.2, 0.2, 0.498),  # the peak
        (short, 0.3, 0.101, 0.3),  # the calibrated range
        (CURVE, 0.39, 0.351, 0.8),  # max_current
    ]
    with guard_of(sim) as guard:
        for curve, peak_w, most_w, most_a in cases:
            guard.on(curve, peak_w)
            sim.laser.setpoints_a.clear()
            guard.set_power(most_w * (1 - 1e-12))
            for power_w in (most_w * 1.0001, 1e9, math.inf, math.nan, -1e-9, -math.inf):
                with pytest.raises(Refused):
                    guard.set_power(power_w)
            assert max(sim.laser.setpoints_a) == pytest.approx(most_a)
            assert most_a <= sim.laser.limit_a + 1e-4 <= min(most_a * 1.03, 0.8002)
    assert not sim.laser.on


def test_the_benchs_power_limit_binds_when_there_is_no_peak(sim):
    with guard_of(sim, Limits(0.9, 0.051)) as guard:
        guard.on(CURVE)
        with pytest.raises(Refused, match="51 mW"):
            guard.set_power(0.052)
        with pytest.raises(Refused):
            guard.probe(0.001, lambda: 0.0)
    assert max(sim.laser.setpoints_a) == 0


def test_switching_on_programs_the_limit_first_and_ramps(sim):
    with guard_of(sim) as guard:
        guard.on(CURVE)
        guard.set_power(0.301)
        sent = len(sim.laser.setpoints_a)
        assert guard.set_power(0.301) is False
        assert len(sim.laser.setpoints_a) == sent
    wire = "\n".join(sim.laser.received)
    assert wire.index("CURR:LIM?") < wire.index("OUTP 1")
    lit = [current for current in sim.laser.setpoints_a if current]
    assert lit == pytest.approx([0.07 * step for step in range(1, 11)])


def test_a_probe_may_only_creep_and_ends_the_light_over_the_limit(sim):
    with guard_of(sim) as guard:
        guard.on()
        with pytest.raises(Refused, match="no calibration"):
            guard.set_power(0.01)
        for current_a in (0.017, math.nan, -0.001):
            with pytest.raises(Refused):
                guard.probe(current_a, lambda: 0.0)
        guard.probe(0.016, lambda: 0.001)
        with pytest.raises(Refused, match="switched off"):
            guard.probe(0.032, lambda: 0.381)
        assert not sim.laser.on
    assert max(sim.laser.setpoints_a) == pytest.approx(0.032)


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt, SystemExit])
def test_any_exception_ends_the_light(sim, error):
    def work():
        with guard_of(sim) as guard:
            guard.on(CURVE)
            guard.set_power(0.1)
            assert sim.path.launch_w() > 0.01
            raise error

    with pytest.raises(error):
        work()
    assert not sim.laser.on
    assert sim.laser.setpoint_a == 0


@pytest.mark.parametrize(
    ("name", "value", "word"), [("interlock_open", True, "interlock"), ("tec_on", False, "TEC")]
)
def test_no_light_with_a_protection_in_the_way(sim, name, value, word):
    setattr(sim.laser, name, value)
    with guard_of(sim) as guard, pytest.raises(LaserTripped, match=word):
        guard.on(CURVE)
    assert not any("OUTP 1" in message for message in sim.laser.received)


def test_a_temperature_fault_ends_the_light_and_keeps_it_off(sim):
    with guard_of(sim) as guard:
        for bit, words in enumerate(["window", "sensor", "TEC compliance", "cable", "mount"], 9):
            sim.laser.tec_faults = 0
            guard.on(CURVE)
            sim.laser.tec_faults = 1 << bit
            with pytest.raises(LaserTripped, match=f"switched off .*{words}"):
                guard.set_power(0.1)
            assert not sim.laser.on
            with pytest.raises(LaserTripped, match=f"may not come on .*{words}"):
                guard.on(CURVE)


def test_an_uncooled_diode_needs_no_temperature_sensor(sim):
    sim.laser.tec_faults, sim.laser.tec_on = 1024 | 4096, False
    with guard_of(sim, Limits(0.8, 0.38, needs_tec=False)) as guard:
        guard.on(CURVE)
        guard.set_power(0.1)
        assert sim.laser.on


def test_a_stop_from_another_thread_ends_the_light_for_good(sim):
    stop = Stop()
    with guard_of(sim, stop=stop) as guard:
        guard.on(CURVE)
        guard.set_power(0.1)
        threading.Thread(target=stop.request, args=("the button",)).start()
        eventually(lambda: not sim.laser.on)
        for again in (lambda: guard.set_power(0.1), lambda: guard.on(CURVE)):
            with pytest.raises(Stopped, match="the button"):
                again()
    assert sum("OUTP 1" in message for message in sim.laser.received) == 1


@pytest.mark.parametrize(("power_w", "ask"), [(0, "confirm"), (0.1, "read_status")])
def test_a_set_point_changed_at_the_front_panel_is_a_trip(sim, power_w, ask):
    with guard_of(sim) as guard:
        guard.on(CURVE)
        guard.set_power(power_w)
        sim.laser.set_currents(0.5, sim.laser.limit_a)
        with pytest.raises(LaserTripped, match="changed unasked"):
            getattr(guard, ask)()
        assert not sim.laser.on


def test_a_laser_found_on_is_put_out_and_light_needs_on(sim):
    sim.laser.set_output(True)
    assert peek(sim.label.connections["laser"]).on
    with guard_of(sim) as guard:
        assert guard.found_on
        assert not sim.laser.on
        with pytest.raises(FsoharqError):
            guard.probe(0.0, lambda: 0.0)


def test_off_that_cannot_be_confirmed_is_an_alarm_and_the_watchdog_tries_on(sim, monkeypatch):
    monkeypatch.setattr(WATCHDOG, Watchdog)

    def work():
        with guard_of(sim) as guard:
            guard.on(CURVE)
            sim.laser.inject("ignored", count=None)

    with pytest.raises(LaserNotOff, match="MAY STILL BE ON"):
        work()
    assert sim.laser.on
    sim.laser.replug()
    eventually(lambda: not sim.laser.on)


def test_the_watchdog_starts_without_numpy(sim, monkeypatch):
    monkeypatch.setattr(WATCHDOG, Watchdog)
    with guard_of(sim) as guard:
        guard.on(CURVE)
        libraries = [each.path for each in watchdog_of(os.getpid()).memory_maps()]
    assert any("psutil" in each for each in libraries)
    assert not any("numpy" in each for each in libraries)


def test_one_laser_has_one_holder_by_whatever_address(sim):
    first = sim.label.connections["laser"]
    alias = Connection("laser", first.driver, first.address.replace("127.0.0.1", "localhost"))
    with guard_of(sim) as guard:
        guard.on(CURVE)
        for connection in (first, alias):
            with pytest.raises(InUse), Guard(connection, LIMITS):
                pass
        guard.confirm()
        assert sim.laser.on


def test_light_from_the_front_panel_is_put_out_too(sim):
    with guard_of(sim) as guard:
        sim.laser.set_output(True)
        guard.off()
        assert not sim.laser.on
        sim.laser.set_output(True)
    assert not sim.laser.on


def test_off_stops_work_that_had_begun_but_not_work_begun_after_it(sim):
    begun = Stop()
    begun.since_s -= 1
    switch_off(sim.label.connections["laser"])
    with pytest.raises(Stopped, match="fsoharq off"), guard_of(sim, stop=begun):
        pass
    with guard_of(sim) as guard:
        guard.on(CURVE)
        guard.wait(0.25)
        assert sim.laser.on
