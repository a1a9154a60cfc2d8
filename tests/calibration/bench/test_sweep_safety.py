"""Whatever the laser, the path or the detector does, true launch power stays within the limit."""

import math

import pytest
from calibration_bench import open_bench

from fsoharq.calibration import LITable
from fsoharq.calibration.bench.scale import PowerScale
from fsoharq.drivers.sim.optics.path import Truth
from fsoharq.errors import InputError, Refused

BLOCKED_DB = 300
THRESHOLD_A = Truth().threshold_a
THROUGH = 10 ** (-Truth().insertion_loss_db / 10)


@pytest.mark.parametrize("limit_w", [0.02, 0.001])
def test_a_low_limit_is_reached_from_below_despite_a_kink_upward(bench, limit_w):
    kink_a = THRESHOLD_A + 0.9 * limit_w / 0.3
    bench.renew(slope_w_per_a=0.3, roll_over_per_a=0, kink=-1.6, kink_a=kink_a)
    found = bench.calibrate(limit_w)
    assert found.laser.max_power_w == limit_w
    assert bench.path.peak_launch_w > 0.98 * limit_w


def test_a_limit_finer_than_the_controller_is_refused(bench):
    with pytest.raises(Refused, match="too coarse"):
        bench.calibrate(3e-5)


def test_powers_inside_a_jump_at_threshold_come_out_low_and_are_warned_of(bench):
    bench.reshape(lambda a, w: w + 0.006 * (a > THRESHOLD_A))
    found = bench.calibrate(0.02)
    ((low_w, high_w),) = found.laser.jumps_w
    assert (low_w, high_w) == pytest.approx((0, 0.006), abs=1e-4)
    assert "jumps" in found.warnings[0]
    assert bench.truth.light_w(found.laser.current_a(0.005)) < 1e-4
    assert bench.truth.light_w(found.laser.current_a(0.007)) == pytest.approx(0.007, rel=0.01)
    assert found.laser.threshold_a == pytest.approx(THRESHOLD_A, rel=0.01)


def test_the_sweep_stops_at_roll_over(bench):
    found = bench.renew(roll_over_per_a=1.0, kink=0).calibrate()
    assert bench.highest_a < THRESHOLD_A + 0.5  # the top of the parabola
    assert 0.9 * 0.17 < found.laser.max_power_w < 0.17
    assert "stopped rising" in found.warnings[0]
    assert bench.power_error(found) < 0.01


def test_the_sweep_stops_at_max_current(bench):
    found = bench.calibrate(max_current_a=0.3)
    assert 0.299 < bench.highest_a <= 0.3
    assert "`laser.max_current`" in found.warnings[0]


@pytest.mark.parametrize(
    ("limit_w", "with_table", "most_a"), [(0.35, False, 0.15), (0.02, True, 0.025)]
)
def test_a_blocked_path_is_not_searched(bench, limit_w, with_table, most_a):
    bench.path.extra_loss_db = BLOCKED_DB
    with pytest.raises(Refused, match=r"No light .* `laser\.threshold`"):
        bench.calibrate(limit_w, li_table=bench.table() if with_table else None)
    assert bench.highest_a < most_a


def test_a_stated_threshold_lets_an_unseen_laser_be_found(bench):
    bench.renew(threshold_a=0.25).reshape(lambda a, w: w * (a > 0.25))
    found = bench.calibrate(0.02, threshold_a=0.25)
    assert found.laser.threshold_a == pytest.approx(0.25, rel=0.01)


@pytest.mark.parametrize("limit_w", [0.35, 0.02, 0.001])
@pytest.mark.parametrize("extra_db", [10, 30])
def test_a_path_that_loses_far_more_than_stated_is_refused(bench, limit_w, extra_db):
    bench.renew(noise_w=1e-13).path.extra_loss_db = extra_db
    with pytest.raises(Refused, match="loses more than `path_loss`"):
        bench.calibrate(limit_w)
    assert bench.highest_a < 0.15


def test_a_doubtful_slope_ends_the_range_where_any_diode_is_safe(bench):
    bench.path.extra_loss_db = 6
    assert "may lose more than stated" in bench.calibrate().warnings[0]


@pytest.mark.parametrize(("share", "loss_db"), [(0.3, BLOCKED_DB), (0.1, 1), (0.9, 0.2)])
def test_light_that_falls_in_mid_sweep_is_refused(bench, share, loss_db):
    bench.distort(lambda w: w / 10 ** (loss_db / 10 * (bench.path.peak_launch_w > share * 0.35)))
    with pytest.raises(Refused, match="light fell"):
        bench.calibrate()


@pytest.mark.parametrize(
    "response",
    [lambda w: min(w, 0.97 * 0.35 * THROUGH), lambda w: w / math.hypot(1, w / 0.4)],
    ids=["clips", "compresses"],
)
def test_a_saturating_detector_ends_the_range(bench, response):
    bench.distort(response)
    found = bench.calibrate()
    assert "detector saturates" in " ".join(found.warnings)
    assert bench.power_error(found) < 0.015


def test_a_detector_that_saturates_from_the_start_is_refused(bench):
    bench.distort(lambda w: w / math.hypot(1, w / 0.01))
    with pytest.raises(Refused, match="saturates already"):
        bench.calibrate()


def test_a_detector_that_clips_is_caught_without_an_attenuator():
    with open_bench(attenuator=None) as bench:
        for share in (0.5, 0.9, 0.99):
            bench.renew().distort(lambda w, share=share: min(w, share * 0.02 * THROUGH))
            found = bench.calibrate(0.02)
            assert bench.path.peak_launch_w <= 0.02
            assert found.laser.max_power_w <= share * 0.02
            assert bench.power_error(found) < 0.01


def test_a_table_gives_the_path_loss(bench):
    table = bench.table()
    shuffled = LITable(table.current_a[::-1], table.power_w[::-1], ("a note",))
    found = bench.calibrate(path_loss_db=None, li_table=shuffled)
    assert found.path_loss_db == pytest.approx(bench.truth.insertion_loss_db, abs=0.01)
    assert found.laser.max_power_w == 0.35
    assert bench.power_error(found) < 0.01
    assert found.warnings == ("a note",)


def test_a_table_gives_a_photodiodes_volts_per_watt():
    with open_bench(detector="tektronix", attenuator=None) as bench:
        found = bench.renew().calibrate(volts_per_watt=None, li_table=bench.table())
        assert found.detector.volts_per_watt == pytest.approx(Truth().volts_per_watt, rel=0.005)


@pytest.mark.parametrize(
    ("table", "given", "message"),
    [
        ({"scale": 0.5}, {}, "3.0. dB less than `path_loss`"),
        ({"scale": 2}, {}, "dB more than `path_loss`"),
        ({"scale": 0.3}, {"path_loss_db": None}, "reads more than"),
        ({"scale": 1e-3}, {"path_loss_db": None}, "too low to believe"),
        ({"shift_a": 0.2}, {"path_loss_db": None}, "threshold"),
    ],
)
def test_a_table_that_the_detector_contradicts_is_refused(bench, table, given, message):
    with pytest.raises(InputError, match=message):
        bench.calibrate(0.02, li_table=bench.table(**table), **given)


def test_a_table_of_another_shape_is_refused(bench):
    table = bench.table()
    bench.renew(kink_a=0.25, kink=0.5)
    with pytest.raises(Refused, match="differs in shape"):
        bench.calibrate(path_loss_db=None, li_table=table)


def test_a_weak_laser_is_believed_when_table_and_path_loss_agree(bench):
    found = bench.renew(slope_w_per_a=0.04).calibrate(0.01, li_table=bench.table())
    assert found.laser.slope_w_per_a == pytest.approx(0.04, rel=0.02)


@pytest.mark.parametrize("threshold_a", [-0.01, math.nan, 0.95])
def test_a_bad_threshold_is_refused_before_any_light(bench, threshold_a):
    with pytest.raises(InputError, match=r"`laser\.threshold`"):
        bench.calibrate(threshold_a=threshold_a)
    assert bench.highest_a == 0


TABLE = LITable([0.0, 0.1, 0.2], [0.0, 0.03, 0.09])


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (("W", None, None, None), "`path_loss`.*`--li-table`"),
        (("V", None, 50.0, TABLE), "`path_loss`"),
        (("V", 3.0, None, None), "`detector.responsivity`.*`--li-table`"),
        (("W", 3.0, 50.0, None), "`detector.responsivity`"),
        (("V", 3.0, 0.0, None), "`detector.responsivity`"),
        (("W", -1.0, None, None), "`path_loss`"),
        (("W", math.nan, None, None), "`path_loss`"),
        (("W", None, None, LITable([], [])), "must rise"),
        (("W", None, None, LITable([0, 0.1, 0.2], [0.3, 0.2, 0.1])), "must rise"),
        (("W", None, None, LITable([0, 0.1, 0.2], [0, 0, 0.1])), "must rise"),
        (("W", None, None, LITable([0, 0.1, 0.2], [0, math.inf, 0.1])), "finite"),
        (("W", None, None, LITable([0, 0.1], [0])), "one power for each"),
    ],
)
def test_missing_or_bad_inputs_are_named(inputs, message):
    with pytest.raises(InputError, match=message):
        PowerScale(*inputs)
