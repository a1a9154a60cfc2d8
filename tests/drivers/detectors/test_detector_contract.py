"""What every detector driver must do, judged by the light that truly reaches its twin."""

import random
import statistics

import pytest
from instruments import DETECTORS, SCOPES, WAVELENGTH_M, opened, shine, tell

from fsoharq.drivers.registry import detector_unit
from fsoharq.errors import InstrumentError


def mean(detector, count):
    return statistics.fmean(detector.read() for _ in range(count))


@pytest.mark.parametrize("driver", DETECTORS)
def test_readings_are_true_over_45_db_in_any_order(driver):
    with opened("detector", driver) as (bench, _, detector):
        assert detector.unit == detector_unit(detector.connection)
        per_watt = bench.path.truth.volts_per_watt if detector.unit == "V" else 1
        detector.prepare(WAVELENGTH_M)
        dark = mean(detector, 16)
        for attenuation_db in random.Random(1).sample(range(0, 46, 3), 16):
            shine(bench, 0.8, attenuation_db)
            reading = mean(detector, 16 if attenuation_db > 38 else 1)
            assert reading - dark == pytest.approx(per_watt * bench.path.received_w(), rel=0.007)


@pytest.mark.parametrize("driver", DETECTORS)
def test_too_much_light_is_an_error_and_not_a_reading(driver):
    with opened("detector", driver) as (bench, _, detector):
        detector.prepare(WAVELENGTH_M)
        shine(bench)
        bench.path.extra_loss_db = -8
        with pytest.raises(InstrumentError, match="over range"):
            detector.read()


@pytest.mark.parametrize("driver", ["thorlabs-pm100", "scpi"])
def test_a_meter_reads_in_one_exchange_and_refuses_a_wavelength_it_lacks(driver):
    with opened("detector", driver) as (_, twin, detector):
        before = twin.exchanges
        detector.read()
        assert twin.exchanges == before + 1
        with pytest.raises(InstrumentError, match="out of range"):
            detector.prepare(405e-9)
        twin.inject("ignored", count=None)
        with pytest.raises(InstrumentError, match="wavelength reads back"):
            detector.prepare(WAVELENGTH_M)


def test_a_meter_that_lost_its_settings_does_not_recover():
    with opened("detector", "thorlabs-pm100") as (_, twin, detector):
        detector.prepare(WAVELENGTH_M)
        tell(twin, "*RST")
        with pytest.raises(InstrumentError, match="wavelength reads back"):
            detector.recover()


@pytest.mark.parametrize(("unit", "setup"), [("dBm", "SENS:POW:UNIT DBM"), ("mW", "CORR 30")])
def test_a_generic_meter_converts_to_watts(unit, setup):
    with opened("detector", "scpi", {"unit": unit, "setup": setup}) as (bench, _, detector):
        detector.prepare(WAVELENGTH_M)
        shine(bench, attenuation_db=10)
        assert detector.read() == pytest.approx(bench.path.received_w(), rel=2e-3)


@pytest.mark.parametrize("driver", SCOPES)
def test_a_scope_never_returns_the_previous_trace(driver):
    with opened("detector", driver, realistic=True) as (bench, twin, detector):
        shine(bench)
        first = detector.read()
        bench.path.extra_loss_db = 1
        twin.inject("ignored")
        with pytest.raises(InstrumentError, match="previous trace"):
            detector.read()
        assert detector.read() == pytest.approx(first * 10**-0.1, rel=0.02)


@pytest.mark.parametrize("driver", SCOPES)
def test_a_scope_notices_a_turned_knob_and_sets_itself_up_again(driver):
    with opened("detector", driver) as (bench, twin, detector):
        detector.prepare(WAVELENGTH_M)
        shine(bench, attenuation_db=10)
        first = detector.read()
        twin.state["scale1"] *= 2
        with pytest.raises(InstrumentError, match="scaling"):
            detector.read()
        assert detector.read() == pytest.approx(first, rel=2e-3)


def test_a_scope_gives_up_on_light_that_outruns_its_ranging():
    with opened("detector", "tektronix") as (bench, twin, detector):
        shine(bench)
        # Dark whenever the range is coarse, and off the screen on any other.
        bench.path.fade = lambda _: 1e-6 if twin.state["scale1"] > 4 else 1.0
        with pytest.raises(InstrumentError, match="too fast"):
            detector.read()
