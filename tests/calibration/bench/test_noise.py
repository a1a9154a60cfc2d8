"""A noisy photodiode: its readings, their stated errors, and the calibration made from them."""

import math
from dataclasses import make_dataclass, replace
from statistics import fmean
from types import SimpleNamespace

import numpy as np
import pytest
from calibration_bench import open_bench
from instruments import WAVELENGTH_M, opened, shine

from fsoharq.calibration.bench.li_curve import Verification
from fsoharq.calibration.bench.meter import Meter, ProgressReporter
from fsoharq.calibration.bench.modulator import measure_response
from fsoharq.calibration.stored.record import Point
from fsoharq.errors import Refused

GENERATOR, NOISE_W = "keysight-33500b", 8e-6


@pytest.fixture(scope="module")
def noisy():
    scope = "keysight-infiniivision"
    with open_bench(detector=scope, generator=GENERATOR, noise_w=NOISE_W) as bench:
        yield bench, bench.calibrate(0.1)


# With a generator the simulated noise is in each sample; without, it moves a trace as a whole.
@pytest.mark.parametrize("generator", [GENERATOR, None])
def test_faint_readings_are_true_on_every_range_and_the_dark_level_repeats(generator):
    with opened("detector", "tektronix", generator=generator, noise_w=NOISE_W) as (sim, _, scope):
        per_watt, darks = sim.path.truth.volts_per_watt, []
        for _ in range(3):
            scope.prepare(WAVELENGTH_M)
            darks.append(fmean(scope.read() for _ in range(32)) / per_watt)
        assert np.ptp(darks) < 2 * NOISE_W
        shine(sim)
        full_w = sim.path.received_w()
        for light_w in (1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2):
            sim.path.extra_loss_db = 10 * math.log10(full_w / light_w)
            read_w = fmean(scope.read() for _ in range(32)) / per_watt - darks[-1]
            assert read_w == pytest.approx(light_w, rel=4e-3, abs=NOISE_W)


def test_the_uncertainty_covers_the_deepest_fades_and_stays_narrow(noisy):
    bench, found = noisy
    assert found.laser.max_power_w == 0.1
    assert not found.warnings
    assert found.attenuator.range_db > 17
    # The last knot's own standard error is near 0.015 dB, and a 95% bound is twice that.
    assert 0.022 < found.uncertainty_db < 0.04

    def error_over_bound(made):
        return bench.fade_error_db(made, made.attenuator.range_db) / made.uncertainty_db

    # The clock decides how many readings are taken, so each calibration meets other noise, and a
    # 95% bound must miss now and then. It must not miss by far, nor three times running.
    share = error_over_bound(found)
    assert share < 1.5
    assert share < 1 or any(error_over_bound(bench.calibrate(0.1)) < 1 for _ in range(2))


def test_shot_noise_does_not_slow_the_measured_modulator(noisy):
    bench, found = noisy
    quiet = bench.path.impairments
    bench.path.impairments = replace(quiet, shot_noise_j=1e-11)
    bench.rig.laser.on(found.laser)
    try:
        bench.rig.laser.set_power(0.05)
        measured = measure_response(bench.rig, found.modulator)
    finally:
        bench.rig.laser.off()
        bench.path.impairments = quiet
    # Noise in each capture's phase widens the averaged edge by about a fifth, on the safe side.
    assert 0.7 < measured.bandwidth_hz / bench.truth.modulator.bandwidth_hz < 1.1


def test_stated_errors_follow_shot_noise_down_50_db():
    random, light = np.random.default_rng(0), SimpleNamespace(w=0.0)
    rig = SimpleNamespace(
        read=lambda: random.normal(light.w, math.sqrt(1e-18 + 1e-8 * light.w)),
        monitor=SimpleNamespace(cut_off=make_dataclass("CutOff", ["dark"])(0.0)),
    )
    meter, scores = Meter(rig, ProgressReporter(lambda _: None)), []
    for light.w in np.geomspace(0.1, 1e-6, 101):
        point = meter.level(0.0, 5e-4, 128)
        scores.append((point.signal - light.w) / point.error)
    assert 0.7 < np.std(scores[50:]) < 1.35


@pytest.mark.parametrize(("compression", "saturates"), [(1.0, False), (1.5, True)])
def test_verification_takes_no_noise_for_saturation(compression, saturates):
    # Dim, bright, and then both behind 10 dB. The dimmest is 0.4, read three errors low.
    signals = [4, 20, 0.1, 2] if not saturates else [400, 2000 / compression, 40, 200]
    points = iter(Point(0.05, signal, 0.1) for signal in signals)
    probe = SimpleNamespace(
        rig=SimpleNamespace(detector=SimpleNamespace(unit="V")),
        point=lambda *_, fine: next(points),
        power_w=lambda point: point.signal,
    )
    attenuator = SimpleNamespace(reach_db=60, attenuate=lambda *_: None)
    if saturates:
        with pytest.raises(Refused, match="saturates"):
            Verification(probe, attenuator, 0.06, 0.05)
    else:
        assert Verification(probe, attenuator, 0.06, 0.05).passed[0].compression == 1
