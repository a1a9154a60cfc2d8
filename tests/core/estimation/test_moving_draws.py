from dataclasses import replace

import numpy as np
import pytest
from moving_fades import MODERATE, timed_recording, undecoded, waiting
from scipy import stats

from fsoharq.core import Scenario, least_snr, predict
from fsoharq.core.estimation.design import effort, new_tally, sampler_for
from fsoharq.core.estimation.estimates import outage_interval

POWERS = (0.15, 0.35, 0.35, 0.35)


def packets(scenario, sampling="stratified", blocks=5, powers=POWERS):
    sampler = sampler_for(sampling, scenario, powers)
    drawn = [sampler.block(1, 0, block) for block in range(blocks)]
    return np.vstack([one[0] for one in drawn]), np.hstack([one[1] for one in drawn])


def mean_and_error(scenario, fades, weight, gain_db=0.0, powers=POWERS):
    lost = weight[:, None] * undecoded(scenario, powers, fades, gain_db)
    return lost.mean(axis=0), lost.std(axis=0) / np.sqrt(len(weight))


@pytest.mark.parametrize(("wait", "scheme"), [(0.002, "cc"), (0.7, "ir"), (30, "cc")])
def test_5000_packets_reach_one_in_a_million_and_follow_a_bench_off_the_plan(wait, scheme):
    scenario = least_snr(waiting(wait, scheme=scheme), 1e-6, "fixed", POWERS).scenario
    fades, weight = (each[:5000] for each in packets(scenario))
    for gain_db in (0, -3, 3):
        truth = predict(replace(scenario, snr_db=scenario.snr_db + 2 * gain_db), POWERS).outage
        mean, error = mean_and_error(scenario, fades, weight, gain_db)
        assert (abs(mean - truth) < 4 * error).all()
        assert (1.96 * error < (0.4 if gain_db else 0.15) * mean).all()


def test_silent_rounds_are_sampled_too():
    scenario, powers = waiting(0.3, snr_db=75), (0.1, 0, 0, 0.3)
    mean, error = mean_and_error(scenario, *packets(scenario, powers=powers, blocks=2), 0, powers)
    assert (abs(mean - predict(scenario, powers).outage) < 4 * error).all()


def test_plain_packets_have_the_channels_marginal_in_every_round():
    scenario = waiting(0.5, snr_db=45)
    fades, weight = packets(scenario, "plain", 10)
    assert (weight == 1).all()
    assert all(stats.kstest(z, MODERATE.cdf).pvalue > 0.001 for z in fades.T)
    mean, error = mean_and_error(scenario, fades, weight)
    assert (abs(mean - predict(scenario, POWERS).outage) < 4 * error).all()


@pytest.mark.parametrize("sampling", ["plain", "stratified"])
def test_a_replays_packets_are_stretches_of_the_recording(sampling):
    scenario = Scenario(timed_recording(), 50, round_interval_s=5e-4)
    z = scenario.channel.in_order
    fades, weight = packets(scenario, sampling)
    starts = z.argsort()[np.searchsorted(scenario.channel.samples, fades[:, 0])]
    assert np.array_equal(fades, z[starts[:, None] + 5 * np.arange(4)])
    mean, error = mean_and_error(scenario, fades, weight)
    assert (abs(mean - predict(scenario, POWERS).outage) < 4 * error).all()


def test_the_draws_depend_on_seed_point_and_block_alone():
    keys = [(1, 0, 0), (2, 0, 0), (1, 1, 0), (1, 0, 1), (1, 0, 0)]
    sampler = sampler_for("stratified", waiting(1), POWERS)
    drawn = [sampler.block(*key)[0].tobytes() for key in keys]
    assert drawn[0] == drawn[-1]
    assert len(set(drawn)) == 4


def test_the_forecast_is_near_what_the_packets_show():
    scenario = waiting(1, snr_db=65)
    fades, weight = packets(scenario, blocks=3)
    mean, error = mean_and_error(scenario, fades, weight)
    outages = predict(scenario, POWERS).outage
    told = effort(sampler_for("stratified", scenario, POWERS), outages, 10**18, 0.1)
    count, shares = told.packets, told.sent
    assert count == pytest.approx(len(weight) * (1.96 * (error / mean).max() / 0.1) ** 2, rel=0.5)
    sent = 1 + undecoded(scenario, POWERS, fades)[:, :-1].sum(axis=1)
    assert sum(shares) == pytest.approx(sent.mean(), rel=0.06)
    assert (
        effort(sampler_for("plain", scenario, POWERS), outages, 10**18, 0.1).packets
        > 300 / mean[-1]
    )


def test_intervals_of_short_runs_cover_on_a_bench_off_the_plan():
    scenario = waiting(1, snr_db=68)
    truth = predict(replace(scenario, snr_db=72), POWERS).outage
    fades, weight = packets(scenario, blocks=20)
    failed = undecoded(scenario, POWERS, fades, 2).sum(axis=1)
    covered = []
    for run in np.arange(len(weight)).reshape(-1, 256):
        tally = new_tally("adaptive", scenario)
        for w, count in zip(weight[run].tolist(), failed[run].tolist(), strict=True):
            tally.add(0, w, min(count + 1, 4), count < 4)
        _, low, high = outage_interval(tally)
        covered.append((low <= truth) & (truth <= high))
    assert np.mean(covered) >= 0.93


@pytest.mark.parametrize("sampling", ["plain", "stratified"])
@pytest.mark.parametrize("replayed", [False, True])
def test_a_short_run_draws_the_first_packets_of_a_long_one(sampling, replayed):
    scenario = Scenario(timed_recording(20_000), round_interval_s=2e-3) if replayed else waiting(1)
    short, long = (sampler_for(sampling, scenario, POWERS) for _ in range(2))
    short.prepare(seed=3, point=0, first=0, end=128, cap=128)
    few, all_ = short.block(3, 0, 0), long.block(3, 0, 0)
    assert len(few.weight) > 128
    assert np.array_equal(few.fades, all_.fades[: len(few.weight)])
    assert np.array_equal(few.weight, all_.weight[: len(few.weight)])
