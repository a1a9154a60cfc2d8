import json

import numpy as np
import pytest
from scipy import stats
from tallies import counted, packets, tally_of

from fsoharq.core.estimation.estimates import Tally, estimate, outage_interval, packets_for, precise
from fsoharq.core.estimation.sampling import BLOCK, edges
from fsoharq.errors import InputError

SEEDS = range(400)
LEVELS = np.geomspace(0.3, 1e-6, 12)
OUTAGES = [1.0, 0.3, 0.02, 1e-4]
POWERS = [0.0, 0.1, 0.2, 0.35]
CHECKPOINTS = [m << k for k in range(5, 10) for m in (4, 5, 6, 7)]
both = pytest.mark.parametrize("sampling", ["stratified", "plain"])


def feed(tally, rows, relative=None):
    """Add packets one by one, as the loop does, until the precision is reached."""
    for stratum, weight, failed in zip(*(row.tolist() for row in rows), strict=True):
        tally.add(stratum, weight, min(failed + 1, tally.rounds), failed < tally.rounds)
        if relative and precise(tally, relative):
            break
    return tally


def intervals(tallies):
    """Outage, low and high, each of shape (tallies, rounds)."""
    return np.array([outage_interval(tally) for tally in tallies]).transpose(1, 0, 2)


def coverage(low, high, truth):
    return ((low <= truth) & (truth <= high)).mean(axis=0).min()


def test_a_worked_example():
    tally = Tally("plain", 2)
    for sent, acked in [(1, True)] * 6 + [(2, True)] * 3 + [(2, False)]:
        tally.add(0, 1.0, sent, acked)
    measured = estimate(tally, [0.1, 0.3], 2)
    assert (measured.packets, measured.failures, measured.outage) == (10, (4, 1), (0.4, 0.1))
    assert measured.average_power_w == pytest.approx((10 * 0.1 + 4 * 0.3) / 10)
    assert measured.throughput == pytest.approx(2 * 9 / 14)


@pytest.mark.parametrize(("failures", "count"), [(0, 1), (0, 500), (1, 500), (77, 300), (9, 9)])
def test_plain_sampling_gets_the_exact_binomial_interval(failures, count):
    tally = Tally.from_counts("plain", np.array([[count - failures, failures]]))
    measured = estimate(tally, [0.1], 2)
    exact = stats.binomtest(failures, count).proportion_ci(method="exact")
    assert (*measured.low, *measured.high) == pytest.approx(tuple(exact), rel=1e-6)


def test_outage_is_the_mean_of_weight_times_failure():
    rows = packets("stratified", LEVELS, 777, seed=1, noise=0.2)
    _, weight, failed = rows
    outage, _, _ = outage_interval(feed(Tally("stratified", LEVELS.size), rows))
    assert outage == pytest.approx([(weight * (failed > j)).mean() for j in range(LEVELS.size)])


@pytest.mark.parametrize("noise", [0, 0.1, 0.4])
@pytest.mark.parametrize("count", [7, 50, 137, 2000, 4096])
def test_any_count_is_unbiased_and_covered(count, noise):
    outage, low, high = intervals(tally_of("stratified", LEVELS, count, s, noise) for s in SEEDS)
    truth = LEVELS * np.exp(noise**2 / 2)
    assert coverage(low, high, truth) >= 0.93
    assert (abs(outage.mean(axis=0) - truth) < 4 * stats.sem(outage)).all()
    if count == 2000 and noise <= 0.1:
        assert (np.maximum(high - outage, outage - low) < 0.1 * truth).all()


@pytest.mark.parametrize("count", [3, 50, 500, 3333])
def test_outages_near_one_and_below_the_design_are_covered(count):
    levels = np.array([1, 0.9999, 0.99, 0.9, 0.7, 0.5, 1e-8, 1e-9, 1e-10, 1e-12])
    _, low, high = intervals(tally_of("stratified", levels, count, seed) for seed in SEEDS)
    assert coverage(low, high, levels) >= 0.93


@pytest.mark.parametrize("stratum", [0, 1, 400, BLOCK - 1])
@pytest.mark.parametrize("blocks", [1, 3, 4, 7, 20, 100])
def test_exact_coverage_wherever_a_threshold_cuts_a_stratum(blocks, stratum):
    # After whole blocks, the only chance left is the binomial count in the threshold's stratum.
    def tally(failures):
        failed = np.clip(stratum - np.arange(BLOCK), 0, 1) * blocks
        failed[stratum] = failures
        return Tally.from_counts("stratified", np.column_stack([blocks - failed, failed]))

    _, low, high = intervals(map(tally, range(blocks + 1)))
    cut = np.linspace(0.001, 0.999, 300)
    truth = np.interp(stratum + cut, np.arange(BLOCK + 1), edges("stratified"))
    chance = stats.binom.pmf(np.arange(blocks + 1)[:, None], blocks, cut)
    assert (chance * ((low <= truth) & (truth <= high))).sum(axis=0).min() >= 0.95


@both
@pytest.mark.parametrize("count", [1, 2, 5, 15, 16, 17, 100, 1025, 5000])
def test_intervals_are_well_formed(sampling, count):
    for seed in range(20):
        outage, low, high = outage_interval(
            tally_of(sampling, [np.inf, 0.99, 0.6, 1e-3, 0], count, seed, noise=seed / 20)
        )
        assert ((low >= 0) & (low <= outage) & (outage <= high) & (high <= 1) & (low < high)).all()
        assert (np.diff(outage) <= 0).all()
        assert (outage[-1], low[-1], high[0]) == (0, 0, 1)
        assert outage[0] == 1 or count < 16


@both
def test_power_and_throughput_are_unbiased_and_covered(sampling):
    results = [estimate(tally_of(sampling, OUTAGES, 300, seed), POWERS, 2) for seed in SEEDS]
    for values, ends, truth in [
        (
            *zip(*((m.average_power_w, m.average_power_interval_w) for m in results), strict=True),
            0.167,
        ),
        (
            *zip(*((m.throughput, m.throughput_interval) for m in results), strict=True),
            1.9998 / 2.32,
        ),
    ]:
        assert coverage(*np.transpose(ends), truth) >= 0.93
        assert abs(np.mean(values) - truth) < 4 * stats.sem(values)


@pytest.mark.parametrize(
    ("sampling", "level", "noise", "relative"),
    [("stratified", 1e-5, 0, 0.1), ("stratified", 1e-3, 0.3, 0.2), ("plain", 0.2, 0, 0.2)],
)
def test_coverage_holds_when_precision_ends_the_point(sampling, level, noise, relative):
    def stopped(seed):
        stratum, _, failed = packets(sampling, [level], 4096, seed, noise)
        tallies = (counted(sampling, stratum[:n], failed[:n], 1) for n in CHECKPOINTS)
        return next(tally for tally in tallies if precise(tally, relative))

    outage, low, high = intervals(map(stopped, SEEDS))
    assert coverage(low, high, level * np.exp(noise**2 / 2)) >= 0.93
    assert (np.maximum(high - outage, outage - low) <= relative * outage).all()


def test_precision_is_judged_only_at_its_checkpoints():
    tallies = (Tally.from_counts("plain", np.array([[0, n]])) for n in range(4096))
    assert [tally.packets for tally in tallies if precise(tally, 0.5)] == CHECKPOINTS


def test_precision_waits_for_every_round():
    assert precise(tally_of("stratified", [1, 1e-3], 2048, 1), 0.05)
    assert not precise(tally_of("stratified", [1, 1e-3, 0], 2048, 1), 0.05)
    assert not precise(Tally("stratified", 2), 0.05)


@both
def test_a_restored_tally_goes_on_to_the_same_end(sampling):
    rows = packets(sampling, [0.5, 0.2], 5000, seed=4, noise=0.1)
    whole = feed(Tally(sampling, 2), rows, 0.1)
    begun = feed(Tally(sampling, 2), [row[:333] for row in rows])
    for restored in (begun.copy(), Tally.from_json(begun.to_json())):
        feed(restored, [row[333:] for row in rows], 0.1)
        assert estimate(restored, [0.1, 0.2], 2) == estimate(whole, [0.1, 0.2], 2)
    assert begun.packets == 333 < whole.packets < 5000


def test_a_stored_tally_stays_readable():
    tally = Tally.from_json(
        '{"format": 1, "sampling": "plain", "rounds": 2, "counts": "eF5jY4AAZijNCKUBAOAACw=="}'
    )
    assert (tally.sampling, estimate(tally, [1, 1], 2).outage) == ("plain", (0.4, 0.1))


@pytest.mark.parametrize(
    ("sampling", "outage", "relative"),
    [
        ("stratified", 1, 0.05),
        ("stratified", 0.3, 0.1),
        ("stratified", 1e-6, 0.01),
        ("stratified", 1e-9, 0.2),
        ("plain", 0.05, 0.1),
    ],
)
def test_the_forecast_is_near_the_packets_taken(sampling, outage, relative):
    taken = feed(Tally(sampling, 1), packets(sampling, [outage], 30_000, seed=2), relative).packets
    assert packets_for(sampling, outage, relative) == pytest.approx(taken, rel=0.35)


@both
def test_no_outage_is_forecast_as_endless(sampling):
    assert packets_for(sampling, 0, 0.1) >= 10**18


SAVED = json.loads(Tally("plain", 2).to_json())


@pytest.mark.parametrize(
    "change", [{"format": 2}, {"counts": "AAAA"}, {"rounds": 3}, {"sampling": "stratified"}]
)
def test_a_damaged_tally_is_refused(change):
    with pytest.raises(InputError, match="cannot be read"):
        Tally.from_json(json.dumps(SAVED | change))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Tally("plain", 0), "at least 1 round"),
        (lambda: Tally("plain", 2).add(1, 1.0, 1, True), "stratum 1"),
        (lambda: Tally("stratified", 2).add(5, 1.0, 1, True), "weight 1.0"),
        (lambda: Tally("plain", 2).add(0, 1.0, 3, True), "round 3"),
        (lambda: Tally("plain", 2).add(0, 1.0, 1, False), "NACK in round 1"),
        (lambda: Tally.from_json("[]"), "cannot be read"),
        (lambda: estimate(Tally("plain", 1), [0.1], 2), "first packet"),
        (lambda: estimate(Tally("plain", 2), [0.1], 2), "2 powers"),
        (lambda: precise(tally_of("plain", [0.5], 128, 1), 0), "precision"),
        (lambda: packets_for("plain", 1.5, 0.1), "outage"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
