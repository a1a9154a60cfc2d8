"""No fault passes for a value, and each driver is right again once it has recovered."""

import itertools
import time
from contextlib import suppress

import pytest
from instruments import ATTENUATORS, DETECTORS, LASERS, WAVELENGTH_M, opened, shine

from fsoharq.errors import InputError, InstrumentError, WrongInstrument

EVERY = [
    *(("laser", name) for name in LASERS),
    *(("attenuator", name) for name in ATTENUATORS),
    *(("detector", name) for name in DETECTORS),
]
ONE_OF_EACH_LINK = [("laser", "thorlabs-itc4000"), ("laser", "arroyo"), ("attenuator", "oz-dd100")]
SPOILERS = ["timeout", "late", "garbled", "cut", "drop", "overrange", "inf", "nan"]
BRIEF_S = 0.01


def exercise(bench, instrument):
    """A call that asks for something new each time, and asserts that it got just that."""
    steps = itertools.cycle(range(1, 8))
    role = instrument.connection.role
    if role == "laser":
        instrument.prepare(0.9)
    else:
        instrument.prepare(WAVELENGTH_M)

    def step():
        n = next(steps)
        if role == "laser":
            assert instrument.set_current(n / 10).setpoint_a == pytest.approx(n / 10, abs=1e-4)
            assert bench.laser.setpoint_a == pytest.approx(n / 10, abs=1e-4)
        elif role == "attenuator":
            instrument.set_attenuation(5 * n)
            assert bench.path.setting.target == pytest.approx(5 * n, abs=1)
        else:
            shine(bench, attenuation_db=3 * n)
            true = bench.path.received_w() * (bench.label.volts_per_watt or 1)
            assert instrument.read() == pytest.approx(true, rel=0.02)

    return step


@pytest.mark.parametrize(("role", "driver"), EVERY)
def test_each_fault_raises_and_then_passes(role, driver):
    with opened(role, driver) as (bench, twin, instrument):
        step = exercise(bench, instrument)
        for fault in SPOILERS:
            twin.inject(fault)
            with pytest.raises(InstrumentError, match=role), instrument.link.waiting(5 * BRIEF_S):
                step()
            twin.replug()
            instrument.recover()
            step()


@pytest.mark.parametrize(("role", "driver"), EVERY)
def test_no_wrong_value_gets_through_a_storm_of_faults(role, driver):
    with opened(role, driver) as (bench, twin, instrument):
        step = exercise(bench, instrument)
        twin.faults.rate = 0.15
        with instrument.link.waiting(BRIEF_S):
            while sum(twin.faults.struck.values()) < 30:
                with suppress(InstrumentError):  # and no call to recover
                    step()
        twin.faults.rate = 0
        instrument.recover()
        step()


@pytest.mark.parametrize(("role", "driver"), ONE_OF_EACH_LINK)
@pytest.mark.parametrize(("count", "after"), [(1, 0), (3, 0), (1, 2), (3, 2)])
def test_replies_that_are_late_during_recovery_answer_nothing(role, driver, count, after):
    with opened(role, driver) as (bench, twin, instrument):
        step = exercise(bench, instrument)
        twin.inject("late")
        twin.inject("late", count, after)
        with instrument.link.waiting(3 * BRIEF_S):
            with pytest.raises(InstrumentError):
                step()
            for _ in range(count):
                with suppress(InstrumentError):
                    instrument.recover()
        twin.replug()
        instrument.recover()
        step()
        step()


@pytest.mark.parametrize(("role", "driver"), ONE_OF_EACH_LINK)
def test_unplugging_lasts_and_costs_no_timeout(role, driver):
    with opened(role, driver, timeout_s=100) as (bench, twin, instrument):
        step = exercise(bench, instrument)
        twin.inject("unplug", after=2 if driver == "oz-dd100" else 1)
        step()
        for action in (step, instrument.recover, instrument.recover):
            with pytest.raises(InstrumentError, match=r"was lost|cannot be opened"):
                action()
        twin.replug()
        instrument.recover()
        step()


@pytest.mark.parametrize(("role", "driver"), ONE_OF_EACH_LINK)
def test_a_swapped_instrument_is_wrong_but_a_garbled_name_is_not(role, driver):
    with opened(role, driver) as (_, twin, instrument):
        twin.faults.garble = lambda body: body.replace(b"SIM", b"SIN")
        twin.inject("garbled")
        instrument.recover()
        assert twin.faults.struck == {"garbled": 1}
        twin.serial = "SIM9999"
        with pytest.raises(WrongInstrument, match="SIM9999 answers now"):
            instrument.recover()


def test_a_scopes_long_preparation_survives_frequent_faults():
    with opened("detector", "rigol-ds1000z") as (_, twin, scope):
        for after in range(30, 180, 30):
            twin.inject("drop", after=after)
        for _ in range(6):
            with suppress(InstrumentError):
                scope.prepare(WAVELENGTH_M)
                break
        else:
            pytest.fail("each try began afresh")
        assert twin.faults.struck["drop"] >= 4


def test_injection_counts_and_waits():
    with opened("detector", "thorlabs-pm100") as (_, twin, meter):
        twin.inject("nan", count=2, after=1)
        outcomes = []
        for _ in range(4):
            try:
                outcomes.append(meter.read() < 1)
            except InstrumentError:
                outcomes.append(False)
        assert outcomes == [True, False, False, True]
        assert twin.received_at == sorted(twin.received_at)
        assert len(twin.received_at) == len(twin.received)
        assert twin.received_at[-1] <= time.monotonic()
        with pytest.raises(InputError, match="overrange"):
            twin.inject("overange")
