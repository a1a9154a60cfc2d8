"""Instruments as their last user left them."""

import dataclasses
import runpy
from pathlib import Path

import pytest
from benches import served
from instruments import WAVELENGTH_M, opened, shine, tell
from watchdogs import without_watchdog

from fsoharq.errors import InstrumentError

STARTS = Path(__file__).parents[2] / "benchmarks" / "starts.py"


@pytest.mark.parametrize("driver", ["thorlabs-itc4000", "arroyo"])
def test_a_laser_gives_the_current_that_is_set_however_it_was_left(driver):
    for seed in range(12):
        with opened("laser", driver, seed=seed, left_over=True) as (bench, twin, laser):
            twin.tec_on = True
            laser.prepare(0.8)
            laser.switch_on()
            laser.set_current(0.5)
            assert bench.path.current.value() == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize("driver", ["keysight-8157x", "oz-dd100"])
def test_an_attenuator_goes_where_it_is_sent_however_it_was_left(driver):
    for seed in range(12):
        with opened("attenuator", driver, seed=seed, left_over=True) as (bench, _, attenuator):
            least_db, _ = attenuator.prepare(WAVELENGTH_M)
            attenuator.set_attenuation(least_db + 9)
            assert (bench.path.setting.value(), bench.path.blocked) == (pytest.approx(9), False)


def test_a_meter_reads_watts_however_it_was_left():
    for seed in range(12):
        with opened("detector", "thorlabs-pm100", seed=seed, left_over=True) as (sim, twin, meter):
            twin.state["loss"] = 0
            meter.prepare(WAVELENGTH_M)
            shine(sim, attenuation_db=20)
            assert meter.read() + twin.zero_w == pytest.approx(sim.path.received_w(), rel=2e-3)


def test_a_meters_correction_is_neither_changed_nor_taken_on_trust():
    with opened("detector", "thorlabs-pm100") as (_, twin, meter):
        tell(twin, "CORR 10")
        with pytest.raises(InstrumentError, match=r"correction is 10 dB.*correction_db"):
            meter.prepare(WAVELENGTH_M)
        assert twin.state["loss"] == 10
    with opened("detector", "thorlabs-pm100", {"correction_db": 10}) as (bench, twin, meter):
        tell(twin, "CORR 10")
        meter.prepare(WAVELENGTH_M)
        shine(bench)
        assert meter.read() == pytest.approx(10 * bench.path.received_w(), rel=2e-3)


def test_a_long_average_may_outlast_the_timeout():
    with opened("detector", "thorlabs-pm100", {"averages": 500}, realistic=True) as (sim, _, meter):
        meter.prepare(WAVELENGTH_M)
        with meter.link.waiting(1.0):  # 500 samples take 1.5 s
            assert meter.read() == pytest.approx(sim.path.truth.dark_w, rel=0.01)


def test_each_message_to_a_usb_instrument_fits_one_packet_unsplit():
    with opened("laser", "thorlabs-itc4000") as (_, twin, laser):
        laser.prepare(0.000123456789)
        laser.switch_on()
        for current_a in (1.23456789e-100, 1.23456789e-5, 1.23456789e-4, 0.123456789):
            laser.set_current(current_a)
        laser.switch_off()
        sent = twin.received
    with opened("detector", "thorlabs-pm100", {"averages": 10_000}) as (_, twin, meter):
        meter.prepare(1550.123e-9)
        meter.recover()
        sent += twin.received
    assert max(len(message + "\n") for message in sent) <= 64


@without_watchdog()
def test_whole_runs_are_right_or_refused_and_the_judge_can_tell(tmp_path):
    starts = runpy.run_path(str(STARTS))
    with served(tmp_path) as (sim, bench):
        tidy = sim.config

    def start(seed, **more):
        return starts["start"](dataclasses.replace(tidy, seed=seed, **more), bench)

    outcomes = [start(seed, left_over=True) for seed in range(4)]
    assert {outcome.partition(":")[0] for outcome in outcomes} <= {"right", "refused"}
    assert "right" in outcomes
    assert start(4, dropout_rate=1, dropout_db=0.5).startswith("WRONG: fade")
