import math
from dataclasses import replace

import numpy as np
import pytest
from moving_fades import MODERATE, timed_recording, undecoded, waiting

from fsoharq.core import Scenario
from fsoharq.core.allocation.lengths import best_lengths
from fsoharq.errors import InputError

TWO_ROUNDS = Scenario(MODERATE, rounds=2, scheme="ir")


def brute_force(scenario, limit, steps=36):
    """The most throughput on a grid of both powers and the first length, for two rounds.

    The second length is the one that puts the last threshold at each of a few outages.
    """
    powers = np.linspace(0.01, 0.35, steps)
    first, second, length, outage = np.meshgrid(
        powers,
        powers,
        np.geomspace(0.1, 3, 4 * steps),
        limit * np.geomspace(0.1, 1, 6),
        sparse=True,
    )
    gain, nats = 10 ** (scenario.snr_db / 10) / (2 * math.pi * math.e), scenario.rate * math.log(4)
    again = MODERATE.cdf(np.sqrt(np.expm1(nats / length) / gain) / first)
    snr = gain * MODERATE.ppf(outage) ** 2
    more = (nats - length * np.log1p(snr * first**2)) / np.log1p(snr * second**2)
    fits = (more > 0) & (more <= 8) & (length * first + again * more * second <= 0.2)
    return np.where(fits, scenario.rate * (1 - outage) / (length + again * more), 0).max()


@pytest.mark.parametrize(("snr_db", "limit"), [(60, 1e-2), (60, 0.1), (48, 0.2), (75, 1e-3)])
def test_two_rounds_match_a_brute_force_search(snr_db, limit):
    scenario = replace(TWO_ROUNDS, snr_db=snr_db)
    best = best_lengths(scenario, limit)
    assert best.outage[-1] <= limit
    assert best.average_power_w <= 0.2
    assert max(best.powers_w) <= 0.35
    assert 1 - 1e-9 <= best.throughput / brute_force(scenario, limit) < 1.02
    assert best.throughput > best.uniform_throughput


def replayed(best, z):
    """Outage, energy and throughput of packets sent through these fades."""
    failed = undecoded(best.scenario, best.powers_w, z, lengths=np.array(best.lengths)).mean(axis=0)
    slots = np.append(1, failed[:-1]) * best.lengths
    return [*failed, slots @ best.powers_w, best.scenario.rate * (1 - failed[-1]) / slots.sum()]


def test_the_schedule_does_what_it_says_on_one_fade_and_on_independent_ones():
    for scenario, fades in ((TWO_ROUNDS, 1), (waiting(50, rounds=2, scheme="ir"), 2)):
        best = best_lengths(scenario, 0.02)
        said = [*best.outage, best.average_power_w, best.throughput]
        assert said == pytest.approx(replayed(best, MODERATE.rvs((400_000, fades), 1)), rel=0.04)


@pytest.mark.parametrize("lag", [0, 10])
def test_the_schedule_keeps_its_limits_on_a_recording(lag):
    recording = timed_recording(20_000)
    best = best_lengths(replace(TWO_ROUNDS, channel=recording, round_interval_s=lag * 1e-4), 0.02)
    z = np.column_stack([recording.in_order[: 20_000 - lag], recording.in_order[lag:]])
    assert [*best.outage, best.average_power_w, best.throughput] == pytest.approx(replayed(best, z))
    assert 0.019 < best.outage[-1] <= 0.02
    assert best.average_power_w <= 0.2


def test_a_limit_out_of_reach_is_refused_with_one_that_can_be_met():
    with pytest.raises(InputError, match=r"No lengths.* 1e-09") as refusal:
        best_lengths(TWO_ROUNDS, 1e-9)
    least = float(str(refusal.value).split("found is ")[1].split(". ")[0])
    assert best_lengths(TWO_ROUNDS, 1.01 * least).outage[-1] <= 1.01 * least
    with pytest.raises(InputError, match="No lengths"):
        best_lengths(TWO_ROUNDS, 0.98 * least)


def test_chase_combining_and_bad_limits_are_refused():
    with pytest.raises(InputError, match='need scheme "ir"'):
        best_lengths(Scenario(MODERATE), 0.01)
    with pytest.raises(InputError, match="below 1"):
        best_lengths(TWO_ROUNDS, 1)
