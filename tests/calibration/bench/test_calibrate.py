"""A calibration through the real drivers, against the simulated bench's truth."""

import json
import math
from itertools import pairwise

import numpy as np
import pytest
from calibration_bench import open_bench

from fsoharq.calibration import Calibration, plot_calibration
from fsoharq.drivers.sim.optics.path import Truth
from fsoharq.errors import LaserTripped, Refused


@pytest.fixture(scope="module")
def usual(shared):
    steps = []
    return shared.renew().calibrate(progress=steps.append), steps


@pytest.mark.parametrize("seed", range(2))
def test_randomised_benches_meet_the_targets(bench, seed):
    truth = bench.renew(Truth.drawn(seed)).truth
    found = bench.calibrate()
    assert bench.power_error(found) < 0.01
    assert bench.fade_error_db(found) < 0.05
    assert 0.995 * 0.35 < bench.path.peak_launch_w <= 0.35
    assert found.laser.max_power_w == 0.35
    assert truth.light_w(found.laser.current_a(0.35)) <= 0.35
    assert found.laser.threshold_a == pytest.approx(truth.threshold_a, rel=0.02)
    assert found.laser.slope_w_per_a == pytest.approx(truth.slope_w_per_a, rel=0.03)
    assert found.detector.dark == pytest.approx(truth.dark_w, abs=truth.noise_w / 2)
    assert found.detector.noise == pytest.approx(truth.noise_w, rel=0.3)
    two_readings_db = 10 * math.log10(1 + truth.relative_noise / math.sqrt(2))
    assert found.residuals[0].error_db == pytest.approx(two_readings_db, rel=0.25)


def test_the_uncertainty_covers_the_true_error_of_received_power(bench):
    truth = bench.renew(relative_noise=2e-3).truth
    found = bench.calibrate()
    random = np.random.default_rng(0)
    errors_db = [
        10 * math.log10(truth.light_w(found.laser.current_a(power_w)) / power_w)
        + fade_db
        - truth.attenuation_db(found.attenuator.command_db(fade_db))
        for power_w, fade_db in random.uniform((0.0175, 0), (0.35, 45), (500, 2))
    ]
    assert np.quantile(np.abs(errors_db), 0.95) < found.uncertainty_db < 0.05


def test_a_wrong_path_loss_cancels_in_received_power(bench):
    found = bench.calibrate(path_loss_db=bench.truth.insertion_loss_db + 0.5)
    launched_w = bench.truth.light_w(found.laser.current_a(0.1))
    assert launched_w == pytest.approx(0.1 * 10**-0.05, rel=2e-3)
    received_w = launched_w * 10 ** (-bench.truth.insertion_loss_db / 10)
    assert received_w / found.gain == pytest.approx(0.1, rel=2e-3)


def test_microwatts_are_set_to_within_the_controllers_step(usual):
    laser, truth = usual[0].laser, Truth()
    for power_w in (2e-6, 1e-5, 4e-5, 1e-4, 1e-3):
        assert truth.light_w(laser.current_a(power_w)) == pytest.approx(power_w, abs=6e-6)
    assert laser.current_a(0.0) == 0.0


def test_a_bench_that_settles_at_once_has_no_waits_and_no_warnings(usual):
    found = usual[0]
    assert found.laser.settle_s == 0
    assert [found.attenuator.settle_s(step) for step in (0.1, 5, -60)] == [0, 0, 0]
    assert found.warnings == ()


def test_progress_only_rises_and_draws_each_curve(usual):
    steps, truth = usual[1], Truth()
    assert all(a.done <= b.done and a.total == b.total for a, b in pairwise(steps))
    assert steps[-1].done == steps[-1].total
    assert {s.stage for s in steps} == {"detector", "settling", "laser", "attenuator", "check"}
    for step in steps:
        if step.stage == "laser":
            assert step.y == pytest.approx(truth.light_w(step.x), rel=5e-3, abs=1e-6)
        if step.stage == "attenuator":
            assert step.y == pytest.approx(truth.attenuation_db(step.x), abs=0.05)


def test_the_result_can_be_stored_summarised_and_plotted(usual):
    found = usual[0]
    assert Calibration.from_json(found.to_json()) == found
    assert json.loads(json.dumps(found.summary(), allow_nan=False))["simulated"] is True
    laser, attenuator, check = plot_calibration(found).axes
    assert laser.lines[0].get_ydata()[-1] == pytest.approx(350)
    assert attenuator.lines[0].get_ydata()[-1] == pytest.approx(
        Truth().attenuation_db(60) - 60, abs=0.05
    )
    drawn_db = [y for bars in check.containers for y in bars.lines[0].get_ydata()]
    assert drawn_db == [each.residual_db for each in found.residuals]


def test_a_dip_in_the_curve_is_stepped_over(bench):
    bench.reshape(lambda a, w: w - 0.02 * math.exp(-(((a - 0.3) / 0.015) ** 2)))
    found = bench.calibrate()
    assert bench.power_error(found) < 0.01
    assert found.laser.max_power_w == 0.35


def test_a_noisy_floor_shortens_the_fade_range_and_spoils_nothing_else(bench):
    found = bench.renew(noise_w=3e-6).calibrate()
    assert 25 < found.attenuator.range_db < 35
    assert bench.fade_error_db(found, found.attenuator.range_db) < 0.06
    assert bench.power_error(found) < 0.01


def test_a_dark_level_that_moves_does_not_pass_for_attenuation(bench):
    def drift(step):
        if step.stage == "attenuator":
            bench.truth.dark_w = Truth().dark_w + 2e-8

    found = bench.calibrate(progress=drift)
    assert bench.fade_error_db(found, 60) < 0.05
    assert found.detector.min_signal == pytest.approx(2e-7, rel=0.1)


def test_waits_are_long_enough_on_a_bench_that_settles_slowly():
    laser_s, attenuator_s = 1e-3, 2e-3
    with open_bench(direct=False) as bench:  # The readings' own time matters here.
        bench.renew().path.current.time_constant_s = laser_s
        bench.path.setting.time_constant_s = attenuator_s
        found = bench.calibrate(0.02)
    assert bench.path.peak_launch_w <= 0.02
    assert bench.power_error(found) < 0.01
    assert bench.fade_error_db(found) < 0.05
    assert math.exp(-found.laser.settle_s / laser_s) < 1e-3
    for step_db in (0.05, 1, 2.5, 10, 30, 60):
        assert step_db * math.exp(-found.attenuator.settle_s(step_db) / attenuator_s) < 0.01


def test_a_trip_does_not_pass_for_attenuation(bench):
    def trip(step):
        if step.stage == "attenuator" and step.x > 20:
            bench.sim.laser.interlock_open = True

    try:
        with pytest.raises(LaserTripped):
            bench.calibrate(progress=trip)
    finally:
        bench.sim.laser.interlock_open = False


@pytest.mark.parametrize(
    ("stage", "message"), [("attenuator", "fell by 1 dB"), ("check", "failed its check")]
)
def test_a_path_that_changes_later_on_is_refused(bench, stage, message):
    def knock(step):
        if step.stage == stage:
            bench.path.extra_loss_db = 1.0

    with pytest.raises(Refused, match=message):
        bench.calibrate(progress=knock)


def test_a_small_miss_in_the_check_is_warned_of_and_counted(bench):
    def knock(step):
        if step.stage == "check":
            bench.path.extra_loss_db = 0.2

    found = bench.calibrate(progress=knock)
    assert "off by up to 0.2 dB" in " ".join(found.warnings)
    assert found.uncertainty_db > 0.2


@pytest.mark.parametrize(
    "drivers",
    [
        {"laser": "arroyo", "attenuator": "oz-dd100"},
        {"detector": "rigol-ds1000z", "attenuator": None},
    ],
    ids=lambda drivers: "+".join(map(str, drivers.values())),
)
def test_every_other_driver_meets_the_targets(drivers):
    """The Keysight scope, with an attenuator, meets them in test_modulator.py."""
    with open_bench(**drivers) as bench:
        found = bench.renew().calibrate()
        assert bench.power_error(found) < 0.01
        assert bench.path.peak_launch_w <= found.laser.max_power_w == 0.35
        assert found.laser.settle_s == 0
        if bench.rig.attenuator is None:
            assert found.attenuator is None
            assert len(plot_calibration(found).axes) == 2
        else:
            assert bench.fade_error_db(found) < 0.05
