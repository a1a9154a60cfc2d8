from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from tallies import tally_of

from fsoharq.core import Channel, Lognormal, Recording, Scenario, predict
from fsoharq.core.estimation.estimates import compare, estimate
from fsoharq.errors import InputError

PAPER = Scenario(Channel(2.296, 1.822, 4))
POWERS = [0.0, 0.1, 0.2, 0.35]


def judged(tally, scenario=PAPER, powers=POWERS, **options):
    return compare(scenario, powers, estimate(tally, powers, scenario.rate), tally, **options)


def bench(gain_db, scenario=PAPER, sampling="stratified", count=2000, seed=1):
    """The tally of a bench whose light is `gain_db` stronger than the scenario says."""
    outages = predict(scenario, np.multiply(POWERS, 10 ** (gain_db / 10))).outage
    return tally_of(sampling, outages, count, seed)


@pytest.mark.parametrize("scheme", ["cc", "ir"])
@pytest.mark.parametrize("gain_db", [-6, -3, -0.5, 0, 1, 6])
def test_the_offset_is_found(scheme, gain_db):
    scenario = replace(PAPER, scheme=scheme, snr_db=80)
    result = judged(bench(gain_db, scenario), scenario)
    assert result.agrees == (gain_db == 0)
    assert result.offset_db == pytest.approx(gain_db, abs=0.05)
    assert gain_db - 0.2 < result.offset_low_db < gain_db < result.offset_high_db < gain_db + 0.2


def test_six_db_of_snr_is_three_db_of_gain():
    assert judged(bench(0, replace(PAPER, snr_db=54))).offset_db == pytest.approx(-3, abs=0.05)


@pytest.mark.parametrize("gain_db", [-1, 1])
def test_the_calibration_s_uncertainty_is_allowed(gain_db):
    assert judged(bench(gain_db), tolerance_db=1).agrees
    assert not judged(bench(gain_db), tolerance_db=0.5).agrees


@pytest.mark.parametrize("sampling", ["stratified", "plain"])
def test_chance_seldom_alarms_a_campaign(sampling):
    outages = predict(PAPER, POWERS).outage
    campaigns = [
        [judged(tally_of(sampling, outages, 500, seed, point=k), points=10) for k in range(10)]
        for seed in range(100)
    ]
    assert sum(not all(point.agrees for point in points) for points in campaigns) <= 2
    covered = [p.offset_low_db < 0 < p.offset_high_db for points in campaigns for p in points]
    assert np.mean(covered) >= 0.93


def test_more_points_need_more_evidence():
    tally = bench(-0.25)
    assert not judged(tally).agrees
    assert judged(tally, points=10**6).agrees


def test_rounds_that_err_in_opposite_ways_do_not_cancel():
    outages = np.multiply(predict(PAPER, POWERS).outage, [1, 1.3, 1, 0.75])
    result = judged(tally_of("stratified", outages, 2000, 1))
    assert not result.agrees
    assert abs(result.offset_db) < 0.2


def test_an_ack_without_light_disagrees():
    outages = [0.9, *predict(PAPER, POWERS).outage[1:]]
    assert not judged(tally_of("stratified", outages, 2000, 1), tolerance_db=3).agrees


@pytest.mark.parametrize("sampling", ["stratified", "plain"])
def test_no_failures_or_no_successes_give_one_limit(sampling):
    bright, dark = (judged(bench(gain_db, sampling=sampling)) for gain_db in (90, -60))
    assert (bright.agrees, bright.offset_db, bright.offset_high_db) == (False, None, None)
    assert 0 < bright.offset_low_db < 90
    assert (dark.agrees, dark.offset_db, dark.offset_low_db) == (False, None, None)
    assert -60 < dark.offset_high_db < 0


def test_no_failures_agrees_when_none_were_due():
    scenario = replace(PAPER, snr_db=120)
    result = judged(bench(0, scenario, "plain"), scenario)
    assert (result.agrees, result.offset_db, result.offset_high_db) == (True, None, None)


def test_a_point_without_light_says_nothing_of_the_gain():
    result = judged(tally_of("stratified", [1] * 4, 100, 1), powers=[0] * 4)
    assert result.agrees
    assert result.offset_db is result.offset_low_db is result.offset_high_db is None


@pytest.mark.parametrize("count", [1, 2, 5, 20])
def test_a_few_packets_give_ordered_limits_and_no_alarm(count):
    for seed in range(30):
        result = judged(bench(0, count=count, seed=seed))
        told = [result.offset_low_db, result.offset_db, result.offset_high_db]
        told = [value for value in told if value is not None]
        assert result.agrees
        assert told == sorted(told)
        assert np.isfinite(told).all()


@pytest.mark.parametrize(
    ("options", "cause"), [({"points": 0}, "1 point"), ({"tolerance_db": -1}, "tolerance")]
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        judged(bench(0, count=10), **options)


@pytest.mark.parametrize("seed", range(6))
def test_an_outage_that_no_gain_changes_is_no_sign_of_an_offset(seed):
    """Only the recording's dropouts fail, over tens of dB."""
    rng = np.random.default_rng(3)
    samples = rng.uniform(0.8, 1.2, 20_000) * (rng.random(20_000) > 0.05)
    scenario = Scenario(Recording(samples, interval_s=1e-3), 60, 2, 2, round_interval_s=2e-3)
    tally = tally_of("plain", predict(scenario, [0.2, 0.35]).outage, 2000, seed)
    result = judged(tally, scenario, [0.2, 0.35])
    assert result.agrees
    assert result.offset_low_db is None or result.offset_low_db < 0


def test_the_ratio_and_the_allowance_are_factors_of_the_last_outage():
    sigma, powers = 0.25, [0.35]
    scenario = Scenario(Lognormal(sigma), snr_db=40, rounds=1)
    (predicted,) = predict(scenario, powers).outage
    result = judged(
        tally_of("stratified", [3 * predicted], 4000, 1), scenario, powers, tolerance_db=0.5
    )
    assert result.ratio_low < 3 < result.ratio_high < 1.2 * result.ratio_low
    assert result.ratio == pytest.approx(3, rel=0.05)
    brighter = stats.norm.cdf(stats.norm.ppf(predicted) - 0.05 * np.log(10) / sigma)
    assert result.allowance == pytest.approx(predicted / brighter)
    assert result.agrees  # which is why the allowance must be stated
