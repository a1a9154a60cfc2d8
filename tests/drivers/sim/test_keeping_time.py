"""Played waveforms, an attenuator's lag and a path's own fade all move within a scope's record."""

import math
import time
from contextlib import contextmanager

import numpy as np
import pytest
from instruments import SCOPES, WAVELENGTH_M, opened, shine
from scipy import stats

from fsoharq.drivers.sim import SimConfig
from fsoharq.drivers.sim.optics.fading import PathFading
from fsoharq.drivers.sim.optics.signals import FirstOrderLag


@contextmanager
def lit(driver="keysight-infiniivision", **config):
    with opened("detector", driver, **config) as (bench, _, scope):
        scope.prepare(WAVELENGTH_M)
        bench.path.current.jump(0.1)
        yield bench, scope


@pytest.mark.parametrize("driver", SCOPES)
def test_a_waveform_on_the_attenuator_shows_through_its_curve_at_its_rate(driver):
    with lit(driver, attenuator="keysight-33500b") as (bench, scope):
        full_v = bench.path.received_w() * bench.path.truth.volts_per_watt
        bench.attenuator.deliver(np.array([0.0, 3.0, 3.0, 3.0]), 1e3)
        capture = scope.capture(0.02, 2e-6)
        high = capture.volts > 0.75 * full_v
        assert high.mean() == pytest.approx(0.25, abs=0.01)
        rises = np.flatnonzero(np.diff(high.astype(int)) == 1)
        assert np.diff(rises) * capture.interval_s == pytest.approx(0.004, rel=0.01)
        low_db = 10 * math.log10(full_v / np.median(capture.volts[~high]))
        assert low_db == pytest.approx(3.18, abs=0.2)


def test_a_played_tone_at_the_attenuators_corner_is_3_db_down():
    lag, tone = FirstOrderLag(1 / (math.tau * 1e3)), np.sin(np.arange(200) * math.tau / 200)
    lag.follow(tone, 200e3)
    followed = lag.at(time.monotonic() + 0.01 + np.arange(1000) * 1e-6)
    assert followed.std() / tone.std() == pytest.approx(math.sqrt(0.5), rel=0.005)


def test_a_step_settles_within_a_record():
    with lit(attenuator="keysight-33500b") as (bench, _):
        path = bench.path
        path.voltage.time_constant_s = 100.0
        path.voltage.set_target(4.0)
        shares = path.envelope(300.0).sample(0.0, 1.0, 300)
        expected_db = [path.truth.voltage_db(4 * -math.expm1(-each / 100)) for each in range(300)]
        assert -10 * np.log10(shares) == pytest.approx(expected_db, abs=0.02)


def test_the_fade_within_a_record_has_the_channels_distribution_and_coherence_time():
    fading = PathFading(SimConfig(attenuator=None, alpha=6, beta=4, xi=None, coherence_s=0.02))
    fades = np.exp(fading.over(1.0, 200.0).log_gain(np.arange(40_001) * 0.005))
    assert np.corrcoef(fades[:-4], fades[4:])[0, 1] == pytest.approx(1 / math.e, abs=0.04)
    random = np.random.default_rng(0)
    drawn = random.gamma(6, 1 / 6, 50_000) * random.gamma(4, 1 / 4, 50_000)
    assert stats.ks_2samp(fades[::20], drawn).pvalue > 0.001
    assert fading.at(201.0) == pytest.approx(fades[-1])


def test_a_long_record_holds_the_paths_fade_and_white_noise():
    with lit(attenuator=None) as (bench, scope):
        shine(bench)
        steady = scope.capture(0.2, 1e-6).volts
        assert abs(np.corrcoef(steady[:-1], steady[1:])[0, 1]) < 0.02
        bench.path.fade = lambda time_s: 1 + 0.5 * math.sin(math.tau * 50 * time_s)
        faded = scope.capture(0.2, 1e-6).volts
        tones = np.abs(np.fft.rfft(faded)) / len(faded)
        assert 2 * tones[10] / steady.mean() == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("driver", SCOPES)
def test_a_realistic_scope_takes_as_long_as_its_record(driver):
    with opened("detector", driver) as (_, twin, scope):
        scope.prepare(WAVELENGTH_M)
        scope.capture(0.1, 1e-4)
        twin.config = SimConfig(realistic=True)
        began = time.monotonic()
        scope.capture(0.1, 1e-4)
        assert time.monotonic() - began > 0.1
