"""Long records on one range, from each oscilloscope and through the rig."""

import os
import time
from contextlib import contextmanager

import numpy as np
import pytest
from instruments import SCOPES, WAVELENGTH_M, opened, shine
from watchdogs import without_watchdog

from fsoharq.calibration import LaserCurve
from fsoharq.drivers import Limits, Stop
from fsoharq.drivers.rig import open_rig
from fsoharq.drivers.safety.monitor import CutOff
from fsoharq.drivers.sim import SimBench, SimConfig
from fsoharq.errors import InputError, Refused, Stopped

CURVE = LaserCurve((0, 0.05, 0.9), (0, 0.001, 0.5), 0.05, 0.6, 0)


@contextmanager
def prepared(driver, **config):
    with opened("detector", driver, **config) as (bench, twin, scope):
        scope.prepare(WAVELENGTH_M)
        shine(bench, 0.8, 10)
        yield bench, twin, scope, bench.path.received_w() * bench.path.truth.volts_per_watt


@pytest.mark.parametrize("driver", SCOPES)
def test_a_record_follows_moving_light_and_marks_what_it_clips(driver):
    with prepared(driver) as (bench, _, scope, steady_v):
        start_s = []

        def ramp(time_s):
            start_s[:] = start_s or [time_s]
            return max(time_s - start_s[0], 0) / 0.25

        scope.capture_on(steady_v, 1.0, 2e-5)
        bench.path.fade = ramp
        record = scope.capture_on(steady_v, 1.0, 2e-5)
        tops_v = scope.record_limits().full_scales_v
        assert record.full_scale_v == min(each for each in tops_v if each >= steady_v)
        assert record.interval_s <= 2e-5
        assert len(record.volts) * record.interval_s == pytest.approx(1.0, rel=1e-4)
        true_v = steady_v * np.arange(len(record.volts)) * record.interval_s / 0.25
        slack_v = 6 * record.noise_v + 0.01 * true_v
        assert record.clipped[true_v > record.full_scale_v + slack_v].all()
        assert not record.clipped[true_v < record.full_scale_v - slack_v].any()
        assert 0.2 < record.clipped.mean() < 0.8
        assert (np.abs(record.volts - true_v) < slack_v)[~record.clipped].all()


@pytest.mark.parametrize("driver", SCOPES)
def test_a_slow_record_does_not_wait_for_a_memory_that_is_mostly_unwanted(driver):
    with prepared(driver) as (_, twin, scope, steady_v):
        scope.capture_on(steady_v, 3.0, 2e-4)
        assert 3.0 <= twin.window_s <= 7.5


def test_twelve_bits_give_finer_steps_and_less_noise():
    records = []
    for driver in ("rigol-ds1000z", "rigol-dho"):
        with prepared(driver) as (bench, _, scope, _):
            bench.path.blocked = True
            records.append(record := scope.capture_on(3.0, 0.01, 1e-6))
            assert record.volts.std() == pytest.approx(record.noise_v, rel=0.1)
            assert np.diff(np.unique(record.volts)).min() == pytest.approx(record.step_v, rel=0.1)
    assert records[1].step_v < records[0].step_v / 16
    assert records[1].noise_v < records[0].noise_v / 3


@pytest.mark.parametrize("driver", SCOPES)
def test_a_record_beyond_the_memory_is_refused_with_what_it_holds(driver):
    with prepared(driver) as (_, twin, scope, _):
        memory, sent = scope.record_limits().memory, len(twin.received)
        with pytest.raises(InputError, match=f"holds {memory:,} samples"):
            scope.capture_on(1.0, 1.01e-6 * memory, 1e-6)
        assert len(twin.received) == sent


def test_a_dho_hands_over_all_its_25_million_points():
    with prepared("rigol-dho") as (_, _, scope, steady_v):
        record = scope.capture_on(steady_v, 2.0, 8e-8)
        assert len(record.volts) == 25_000_000
        pieces_v = record.volts.reshape(250, -1).mean(axis=1)
        assert pieces_v == pytest.approx(steady_v, rel=0.01)


@pytest.mark.parametrize("steps", [(1, 2, 5), (1, 2.5), (1.25, 3.125, 6.25)])
def test_a_dho_is_asked_for_its_sample_rates(steps):
    with prepared("rigol-dho") as (_, twin, scope, steady_v):
        twin.rates_hz = [step * 10.0**power for power in range(9) for step in steps]
        for duration_s, interval_s in [(1e-3, 1e-7), (0.03, 7e-7), (0.9, 1e-5), (2e-4, 3e-7)]:
            record = scope.capture_on(steady_v, duration_s, interval_s)
            assert record.interval_s <= interval_s * (1 + 1e-6)
            assert len(record.volts) * record.interval_s == pytest.approx(duration_s, rel=2e-3)


@contextmanager
def lit_rig(driver, stop=None, most_w=1.0, **config):
    serial = f"L{os.getpid()}"
    with without_watchdog(), SimBench(SimConfig(detector=driver, serial=serial, **config)) as bench:
        cut_off = CutOff(most_w, "detector.max_input", bench.label.volts_per_watt)
        limits = Limits(0.9, 0.4, cut_off=cut_off)
        with open_rig(bench.label.connections, limits, WAVELENGTH_M, stop=stop) as rig:
            rig.set_attenuator(10)
            rig.laser.on(CURVE, 0.1)
            rig.laser.set_power(0.1)  # about 5 mW arrive, which is 0.25 V
            yield bench, rig


@pytest.mark.parametrize("driver", SCOPES)
def test_a_stop_ends_a_long_record_and_the_watchdog_hears_of_it_meanwhile(driver, monkeypatch):
    stop, beats = Stop(), []
    with lit_rig(driver, stop, realistic=True) as (bench, rig):
        monkeypatch.setattr(rig.laser._watchdog, "beat", lambda: beats.append(None))

        def pulse():
            if len(beats) > 20:
                stop.request("enough")

        began_s = time.monotonic()
        with pytest.raises(Stopped):
            rig.capture_on(1.0, 100.0, 1e-3, pulse)
        assert time.monotonic() - began_s < 50
    assert not bench.laser.on


def test_a_record_may_outlast_the_timeout_and_its_transfer_can_be_stopped():
    with prepared("keysight-infiniivision", realistic=True, timeout_s=1) as (_, twin, scope, _):
        assert len(scope.capture_on(1.0, 1.5, 1e-4).volts) == 15_000

        def pulse():
            if twin.received[-1] == ":WAV:DATA?":
                raise Stopped("enough")

        with pytest.raises(Stopped):
            scope.capture_on(1.0, 0.02, 1e-7, pulse)
        assert scope.capture_on(1.0, 0.02, 1e-7).volts.mean() == pytest.approx(scope.read(), 0.01)


@pytest.mark.parametrize("full_scale_v", [0.3, 10.0])
def test_too_much_light_ends_a_record_even_when_clipping_hides_it(full_scale_v):
    with lit_rig("rigol-dho", most_w=0.02) as (bench, rig):
        bench.detector.inject("garbled")
        assert not rig.capture_on(full_scale_v, 0.01, 1e-6).clipped.any()
        assert rig.laser.retry.faults == 1
        bench.path.extra_loss_db = -4
        assert rig.capture_on(full_scale_v, 0.01, 1e-6).clipped.all() == (full_scale_v < 1)
        assert bench.laser.on
        bench.path.extra_loss_db = -10
        with pytest.raises(Refused, match=r"over detector\.max_input"):
            rig.capture_on(full_scale_v, 0.01, 1e-6)
        assert not bench.laser.on
