"""The replay beside the model, against packets counted by hand, and what is said of it."""

import math
from dataclasses import replace

import numpy as np
import pytest
from moving_fades import gaussian_series
from scipy import signal

from fsoharq.core import Recording, Scenario, advise, allocate, allocate_held_out, least_snr
from fsoharq.core.channel.recording import PowerTail, TailedRecording

POWERS, STEP, NEEDED = (0.2, 0.35, 0.35), 8, 15 * 2 * math.pi * math.e


def fades(seed, size=60_000, gusts=0.4):
    """Quick fades whose strength wanders, which one coherence time of 4 samples cannot tell."""
    noise = np.random.default_rng(seed).normal(size=(2, size))
    quick, slow = (
        signal.lfilter([math.sqrt(1 - rho**2)], [1, -rho], each)
        for rho, each in zip((math.exp(-1 / 4), 0.99), noise, strict=True)
    )
    return np.exp(0.25 * np.exp(gusts * slow) * quick)


def markov(z, snr_db=34):
    channel = Recording(z, z.size / 8, 1e-3)
    return Scenario(
        channel, snr_db, rounds=3, average_w=1, coherence_time_s=4e-3, round_interval_s=STEP * 1e-3
    )


def counted(z, powers=POWERS, snr_db=34):
    parts = [(w * z[j * STEP :][: z.size - 2 * STEP]) ** 2 for j, w in enumerate(powers)]
    return (10 ** (snr_db / 10) * np.cumsum(parts, axis=0) <= NEEDED).mean(axis=1)


def warnings(plan):
    return " ".join(each.text for each in advise(plan) if each.warning)


@pytest.fixture(scope="module")
def z():
    return (found := fades(1)) / found.mean()


def test_the_replay_stands_beside_a_model_that_it_contradicts(z):
    plan = allocate(markov(z, 36), "fixed", POWERS)
    replay = plan.theory.replay
    assert replay.outage == pytest.approx(counted(z, snr_db=36))
    assert replay.bursts >= 20
    assert plan.theory.outage[-1] < replay.low[-1] < replay.outage[-1] < replay.high[-1]
    assert "Markov model lies outside" in warnings(plan)
    assert "too optimistic" in warnings(plan)


def test_a_recording_that_is_markov_seldom_gets_that_warning():
    plans = (allocate(markov(fades(seed, gusts=0)), "fixed", POWERS) for seed in range(8))
    assert sum("outside" in warnings(plan) for plan in plans) <= 2


def test_the_interval_holds_the_links_outage():
    long = fades(0, 1_500_000)
    truth = counted(long / long.mean(), snr_db=35.5)[-1]
    scenarios = (replace(markov(fades(n, 30_000), 35.5), coherence_time_s=None) for n in range(60))
    replays = [allocate(each, "fixed", POWERS).theory.replay for each in scenarios]
    assert np.median([each.bursts for each in replays]) >= 20
    assert sum(each.low[-1] <= truth <= each.high[-1] for each in replays) >= 54


@pytest.mark.parametrize("coherence_s", [4e-3, None])
def test_few_bursts_give_a_limit_and_never_the_one_fade_interval(z, coherence_s):
    scenario = markov(z, 48)
    tailed = TailedRecording(scenario.channel, PowerTail(float(np.quantile(z, 1e-3)), 3, 15, 15))
    scenario = replace(scenario, channel=tailed, coherence_time_s=coherence_s)
    plan = allocate(scenario, "fixed", POWERS)
    assert not plan.theory.replay.has_interval()
    assert f"under {plan.theory.replay.high[-1]:.2g}" in warnings(plan)
    assert "fitted tail" not in warnings(plan)
    steady = allocate(replace(scenario, snr_db=60, round_interval_s=None), "fixed", POWERS)
    assert steady.theory.replay is None
    assert "fitted tail" in warnings(steady)


def test_a_recording_that_cannot_be_replayed_says_why(z):
    untimed = allocate(replace(markov(z), channel=Recording(z)), "fixed", POWERS)
    hasty = allocate(replace(markov(z), round_interval_s=1e-4), "fixed", POWERS)
    assert untimed.theory.replay is hasty.theory.replay is None
    assert "sample_rate" in warnings(untimed)
    assert "shorter than" in warnings(hasty)


def test_a_policy_is_replayed_with_the_powers_that_it_chooses(z):
    def cautious(past):
        return 0.35 if past and past[0].snr < 80 else 0.2

    first = z[: -2 * STEP] ** 2 * 10**3.4 * 0.2**2
    later = np.where(first < 80, 0.35, 0.2)
    replay = allocate(markov(z), policy=cautious).theory.replay
    assert replay.outage == pytest.approx(counted(z, (0.2, later, later)))


def test_searches_and_a_held_out_half_have_their_own_replay(z):
    scenario = replace(markov(z), coherence_time_s=None)
    found = least_snr(scenario, 0.01, "fixed", POWERS)
    assert found.theory.replay.outage == pytest.approx(counted(z, snr_db=found.scenario.snr_db))
    held = allocate_held_out(scenario, "fixed", POWERS)
    assert held.theory.replay.outage == pytest.approx(counted(z[30_000:]))


def test_a_coarse_step_matters_only_where_a_threshold_decides():
    coarse = np.round(fades(2), 1)
    level = 0.6 / coarse.mean()  # A step lies just at the last round's steady threshold.
    snr_db = 10 * math.log10(NEEDED / level**2 / np.square(POWERS).sum())
    moving = replace(markov(coarse, snr_db), coherence_time_s=None)
    steady = replace(moving, round_interval_s=None)
    assert "coarse steps" in warnings(allocate(steady, "fixed", POWERS))
    assert "coarse steps" not in warnings(allocate(moving, "fixed", POWERS))


def test_the_interval_from_half_of_a_drifting_recording_holds_the_outage_of_the_whole():
    steady = np.exp(0.25 * gaussian_series(0.8, 60_000))
    falling = steady * 10 ** np.linspace(0, -0.254, steady.size)  # 1.27 dB between the halves

    def planned(z):
        scenario = Scenario(Recording.in_time(z, 1e-3, 1000), 34, round_interval_s=2e-3)
        return allocate(scenario, "fixed", [0.2] * 4)

    half, whole = planned(falling[:30_000]), planned(falling).theory.replay.outage[-1]
    replay = half.theory.replay
    assert replay.low[-1] < 1.5 * replay.outage[-1] < whole < replay.high[-1]
    assert any(each.warning and "drifts" in each.text for each in advise(half))
    assert not any("drifts" in each.text for each in advise(planned(steady)))
