"""A real code on fades that move."""

from dataclasses import replace

import numpy as np
import pytest
from moving_fades import MODERATE, gaussian_series, timed_recording, waiting
from scipy.special import ndtr

from fsoharq.core import Channel, Scenario, allocate, best_rate, least_snr, predict
from fsoharq.core.estimation.design import sampler_for
from fsoharq.core.modem.code import Code
from fsoharq.core.modem.error_curve import error_curve
from fsoharq.core.outage.coded import undecoded
from fsoharq.core.outage.process import correlation
from fsoharq.errors import InputError

POWERS = np.array([0.1, 0.2, 0.3, 0.35])
CODED = {"scheme": "ir", "code": Code()}


def windows(z, lag=1):
    return np.lib.stride_tricks.sliding_window_view(z, 3 * lag + 1)[:, ::lag]


@pytest.mark.parametrize("snr_db", [25, 130])
def test_a_very_short_wait_gives_the_coded_outage_of_one_fade(snr_db):
    steady = predict(waiting(0, snr_db=snr_db, **CODED), POWERS)
    moving = predict(waiting(1e-8, snr_db=snr_db, **CODED), POWERS)
    assert moving.coded == pytest.approx(steady.coded, rel=0.01, abs=0)
    assert moving.throughput == pytest.approx(steady.throughput, rel=0.01)


def test_the_coded_outage_is_the_mean_of_the_error_curve_over_the_process():
    scenario, powers = waiting(1, snr_db=40, **CODED), POWERS * [1, 0, 1, 1]
    z = MODERATE.ppf(ndtr(gaussian_series(correlation(MODERATE, 1, 1), 150_000)))
    expected = undecoded(scenario, powers, windows(z)).mean(axis=0)
    assert predict(scenario, powers).coded == pytest.approx(expected, rel=0.04)


def test_the_coded_outage_of_a_replay_is_the_mean_over_every_start():
    scenario = Scenario(timed_recording(150_000), 48, round_interval_s=2e-3, **CODED)
    expected = undecoded(scenario, POWERS, windows(scenario.channel.in_order, 20)).mean(axis=0)
    assert predict(scenario, POWERS).coded == pytest.approx(expected, rel=0.01)


def test_the_packets_that_the_error_curve_is_not_asked_about_are_certain():
    scenario = waiting(1, snr_db=40, rounds=8, **CODED)
    fades = np.exp(np.random.default_rng(1).normal(-2, 1.5, (2000, 8)))
    by_version = 1e4 * (0.2 * fades[..., None]) ** 2 * np.tile(np.eye(4), (2, 1))
    asked = error_curve(scenario.form, 4).failure(by_version.cumsum(axis=1))
    found = undecoded(scenario, np.full(8, 0.2), fades)
    assert 0.1 < (found == 1).mean() < 0.9
    assert found == pytest.approx(np.minimum.accumulate(asked, axis=1), rel=1e-7, abs=1e-16)


@pytest.mark.parametrize("changes", [{}, {"channel": Channel(100, 100), "snr_db": 39}])
def test_a_runs_theory_at_small_gains_is_that_of_the_better_link(changes):
    plan = allocate(replace(waiting(0.5, rounds=2, **CODED), **changes), "equal")
    plan.lookup.precompute([0.25])
    for gain_db in (-0.25, 1.5):
        direct = plan.predict(plan.scenario.snr_db + 2 * gain_db).expected
        assert plan.lookup.outage(gain_db) == pytest.approx(direct, rel=0.02, abs=0)


def test_rare_failures_of_the_code_are_sampled_within_the_range_of_fades():
    scenario = waiting(30, snr_db=58, **CODED)
    truth = np.array(predict(scenario, POWERS).coded)
    sampler = sampler_for("stratified", scenario, POWERS)
    drawn = [sampler.block(1, 0, block) for block in range(3)]
    fades, weight, _ = (np.concatenate(each) for each in zip(*drawn, strict=True))
    lost = weight[:, None] * undecoded(
        scenario, POWERS, fades.clip(*scenario.process.fade_range(np.array(POWERS)))
    )
    error = lost.std(axis=0) / np.sqrt(len(weight))
    assert truth[-1] < 2e-6
    assert (abs(lost.mean(axis=0) - truth) < 4 * error).all()
    assert (1.96 * error < 0.2 * truth).all()


def test_coded_powers_beat_the_information_rules_on_the_code():
    scenario = waiting(1, snr_db=48, **CODED)
    coded, exact = allocate(scenario, "coded").theory, allocate(scenario, "exact").theory
    assert 0.199 < coded.average_power_w <= 0.2
    assert coded.coded[-1] < 0.6 * exact.coded[-1]


def test_the_design_questions_are_asked_of_the_code():
    scenario = Scenario(MODERATE, **CODED)
    assert least_snr(scenario, 1e-3, "equal").theory.coded[-1] == pytest.approx(1e-3, rel=1e-4)
    with pytest.raises(InputError, match="Sweep a few rates"):
        best_rate(scenario)
