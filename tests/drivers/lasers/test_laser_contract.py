"""What every laser driver must do, judged by its twin."""

import math
from contextlib import closing

import pytest
from instruments import LASERS, opened, tell

from fsoharq.drivers.registry import open_instrument
from fsoharq.drivers.sim.twins.lasers import Itc4000Twin
from fsoharq.errors import InputError, InstrumentError, LaserTripped


@pytest.fixture(params=LASERS)
def lit(request):
    with opened("laser", request.param) as (bench, twin, laser):
        laser.prepare(0.8)
        laser.switch_on()
        laser.set_current(0.3)
        yield bench, twin, laser


def test_currents_arrive_in_the_controllers_own_unit(lit):
    bench, twin, laser = lit
    before = twin.exchanges
    status = laser.set_current(0.123457)
    assert laser.status() == status
    assert twin.exchanges == before + 2
    assert (status.on, status.trips) == (True, ())
    assert twin.setpoints_a[-1] == pytest.approx(0.123457)
    assert status.setpoint_a == pytest.approx(twin.setpoint_a, abs=1e-6)
    assert twin.limit_a == pytest.approx(0.8, abs=1e-4)
    assert bench.path.launch_w() > 0.04
    assert laser.identity.simulated


def test_prepare_leaves_it_dark_at_zero(lit):
    bench, twin, laser = lit
    laser.prepare(0.5)
    assert (twin.on, twin.setpoint_a, bench.path.launch_w()) == (False, 0, 0)


@pytest.mark.parametrize("after", [0, 1])
def test_prepare_notices_a_limit_that_was_not_taken(lit, after):
    _, twin, laser = lit
    twin.inject("ignored", count=None, after=after)
    with pytest.raises(InstrumentError, match="limit" if after else "still reads on"):
        laser.prepare(0.5)


def test_opening_a_lit_laser_changes_nothing(lit):
    _, twin, laser = lit
    laser.close()
    twin.received.clear()
    with closing(open_instrument(laser.connection)) as again:
        assert again.status().on
    assert all(message.endswith("?") or message == "*CLS" for message in twin.received)
    assert twin.setpoint_a == pytest.approx(0.3, abs=1e-4)


def test_a_small_step_that_is_ignored_is_noticed(lit):
    _, twin, laser = lit
    twin.inject("ignored")
    with pytest.raises(InstrumentError, match="reads back as"):
        laser.set_current(0.3002)


@pytest.mark.parametrize("current_a", [math.nan, math.inf, -0.1])
def test_nonsense_never_reaches_the_wire(lit, current_a):
    _, twin, laser = lit
    twin.received.clear()
    with pytest.raises(InputError):
        laser.set_current(current_a)
    assert twin.received == []


def test_an_open_interlock_is_named_and_latches_the_output_off(lit):
    bench, twin, laser = lit
    twin.interlock_open = True
    assert bench.path.launch_w() == 0
    status = laser.set_current(0.2)
    assert (status.on, status.trips) == (False, ("interlock open",))
    with pytest.raises(LaserTripped, match="interlock open"):
        laser.switch_on()
    twin.interlock_open = False
    laser.recover()
    assert not laser.status().on


def test_the_tec_is_reported(lit):
    _, twin, laser = lit
    assert laser.tec_on() is True
    twin.tec_on = False
    laser.recover()
    assert laser.tec_on() is False


@pytest.mark.parametrize("fault", ["garbled", "cut", "drop", "ignored", "nan"])
def test_off_gets_through_a_passing_fault(lit, fault):
    _, twin, laser = lit
    twin.inject(fault)
    with laser.link.waiting(1.0):
        laser.switch_off()
    assert (twin.on, twin.setpoint_a) == (False, 0)


def test_off_is_sent_to_a_laser_that_has_stopped_answering(lit):
    _, twin, laser = lit
    twin.inject("timeout", count=None)
    with laser.link.waiting(0.03):
        with pytest.raises(InstrumentError):
            laser.status()
        twin.received.clear()
        with pytest.raises(InstrumentError):
            laser.switch_off()
    twin.replug()
    assert not laser.status().on


def test_off_is_sent_down_a_fresh_link_after_unplugging(lit):
    _, twin, laser = lit
    twin.inject("unplug")
    with pytest.raises(InstrumentError):
        laser.switch_off()
    assert twin.on
    twin.replug()
    twin.received.clear()
    laser.switch_off()
    assert twin.received[0] == laser.off_command
    assert not twin.on


@pytest.mark.parametrize("model", ["ITC4001", "CLD1015"])
def test_modulation_that_was_left_on_does_not_take_the_current_to_its_limit(monkeypatch, model):
    monkeypatch.setattr(Itc4000Twin, "model", model)
    with opened("laser", "thorlabs-itc4000") as (bench, twin, laser):
        tell(twin, "SOUR:AM 1")
        laser.prepare(0.8)
        laser.switch_on()
        assert bench.path.peak_launch_w == 0
        tell(twin, "SOUR:AM 1")
        assert laser.status().setpoint_a == 0
        assert bench.path.launch_w() > 0.3


@pytest.mark.parametrize("driver", LASERS[:2])
def test_a_twin_drops_out_as_often_and_as_long_as_stated_with_a_clean_status(driver):
    config = {"dropout_rate": 0.05, "dropout_rounds": 3, "dropout_db": 20}
    with opened("laser", driver, **config) as (bench, twin, laser):
        bench.path.blocked = False
        laser.prepare(0.8)
        laser.switch_on()
        good = laser.set_current(0.3)
        full_w = bench.path.launch_w() * 10 ** (-bench.label.path_loss_db / 10)
        shares = []
        for _ in range(1000):
            assert laser.status() == good
            shares.append(round(bench.path.received_w() / full_w, 6))
    assert set(shares) == {1, 0.01}
    assert shares.count(0.01) == pytest.approx(3 * twin.dropouts.begun, abs=4)
    assert 25 < twin.dropouts.begun < 66  # 0.05 of about 910 chances, within three deviations


def test_arroyo_names_a_tec_shutdown():
    with opened("laser", "arroyo") as (_, twin, laser):
        laser.switch_on()
        twin.tec_on = False
        assert laser.status().trips == ("TEC off",)


@pytest.mark.parametrize("driver", LASERS[:2])
def test_there_is_no_light_until_the_delay_that_is_reported(driver):
    with opened("laser", driver, realistic=True) as (bench, twin, laser):
        twin.state["delay"] *= 100
        laser.prepare(0.8)
        assert laser.switch_on() == pytest.approx(30)
        assert laser.set_current(0.5).on
        assert bench.path.launch_w() == 0
