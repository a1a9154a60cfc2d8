"""Intervals for packets that share their fades."""

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.special import ndtr

from fsoharq.core.channel.correlation import loss_rate
from fsoharq.core.estimation.estimates import outage_interval
from fsoharq.core.estimation.tally import Tally

LEVELS = np.array([0.8, -1.5])


def failed_rounds(seed, packets, memory=10):
    rho = np.exp(-1 / memory)
    kicks = np.random.default_rng(seed).standard_normal(packets + 100)
    fades = lfilter([np.sqrt(1 - rho**2)], [1, -rho], kicks)[100:]
    return (fades[:, None] < LEVELS).sum(axis=1)


def tallied(failed, clipped=None, tally=None):
    tally = tally or Tally.in_series(2, 10)
    for count, mask in zip(failed.tolist(), clipped or [0] * len(failed), strict=True):
        tally.add(0, 1.0, min(count + 1, 2), count < 2, clip_mask=mask)
    return tally


@pytest.mark.parametrize(("packets", "close"), [(1500, 1e-9), (20_001, 0.02)])
def test_bins_give_the_interval_of_the_whole_series(packets, close):
    failed = failed_rounds(0, packets)
    for j, ends in enumerate(np.transpose(outage_interval(tallied(failed)))):
        whole = loss_rate(failed > j, 10)
        assert ends == pytest.approx([whole.mean, whole.low, whole.high], rel=close)


def test_intervals_cover_where_binomial_ones_would_not():
    covered = binomial = 0
    for seed in range(100):
        failed = failed_rounds(seed, 1000)
        for kind, tally in enumerate([tallied(failed), tallied(failed, tally=Tally("plain", 2))]):
            _, low, high = outage_interval(tally)
            inside = ((low <= ndtr(LEVELS)) & (ndtr(LEVELS) <= high)).sum()
            covered, binomial = covered + inside * (1 - kind), binomial + inside * kind
    assert covered >= 186
    assert binomial < 140


def test_a_clipped_round_counts_both_ways_from_that_round_on():
    failed = failed_rounds(2, 2000)
    clipped = np.zeros(2000, int)
    for count, first_clipped, packets in ((0, 1, 10), (1, 2, 6), (2, 1, 2)):
        clipped[np.flatnonzero(failed == count)[:packets]] = first_clipped
    outage, wide_low, wide_high = outage_interval(tallied(failed, clipped.tolist()))
    as_acks, low, high = outage_interval(tallied(np.where(clipped == 1, 0, failed)))
    assert outage == pytest.approx(2000 * as_acks / [2000 - 12, 2000 - 18])
    assert wide_high - high == pytest.approx([12 / 2000, 18 / 2000])
    assert wide_low == pytest.approx(low)


@pytest.mark.parametrize("failed", [0, 2])
def test_packets_that_were_all_clipped_say_nothing(failed):
    tally = tallied(np.full(50, failed), [0b11 if failed else 0b01] * 50)
    assert np.array(outage_interval(tally)).tolist() == [[0.5, 0.5], [0, 0], [1, 1]]
    assert tally.copy().estimator.clipped_rounds == (100 if failed else 50)


def test_a_saved_tally_carries_on_as_if_never_stopped():
    failed = failed_rounds(1, 5000)
    resumed = tallied(failed[3001:], tally=Tally.from_json(tallied(failed[:3001]).to_json()))
    assert resumed.to_json() == tallied(failed).to_json()


def test_the_interval_of_average_power_allows_for_shared_fades():
    rng, held = np.random.default_rng(4), 0
    for _ in range(60):
        tally, g = Tally.in_series(1, 10), rng.normal()
        for step in rng.normal(size=600) * np.sqrt(1 - np.exp(-0.2)):
            g = np.exp(-0.1) * g + step
            tally.add(0, 1.0, 1, True, 0.2 + 0.02 * g)
        _, low_w, high_w = tally.spent_w(0.3)
        held += low_w < 0.2 < high_w
        assert high_w - low_w < 0.04
    assert held >= 55  # Taken as independent, a third of them would.
