from dataclasses import replace

import numpy as np
import pytest
from verdicts import MODERATE, Trial, aimed, recording

from fsoharq.core import Recording, Scenario, predict
from fsoharq.core.estimation.adaptive import SEGMENT
from fsoharq.core.estimation.design import effort, final_weights, new_tally, sampler_for
from fsoharq.core.estimation.estimates import Tally, compare, disorder, estimate, outage_interval
from fsoharq.errors import InputError

QUIET = aimed(1e-6)
DROPOUTS = Recording(np.append(np.zeros(31), np.linspace(0.8, 1.2, 10_000)))
ONE_ROUND = {"powers_w": (0.2,)}


def covered(tallies, truth):
    _, low, high = np.array([outage_interval(tally) for tally in tallies]).transpose(1, 0, 2)
    return ((low <= truth) & (truth <= high)).mean()


def upcoming(tally, trial=QUIET, seed=3, point=0):
    return sampler_for(tally.sampling, trial.scenario).next_packets(tally, seed, point)


@pytest.mark.parametrize(
    "trial",
    [
        QUIET,
        aimed(1e-6, "ir", gain_db=-10),
        aimed(1e-6, gain_db=10),
        aimed(1e-4, channel=recording(100_000)),
        aimed(1e-6, powers_w=(0, 0.1, 0, 0.35)),
        Trial(Scenario(DROPOUTS, 60, 2, 2), (0.2, 0.35), playable=(1e-5, 10)),
        aimed(0.999, powers_w=(0.1, 0.35)),
    ],
)
def test_a_quiet_bench_is_measured_in_a_hundred_packets(trial):
    for seed in range(4):
        tally = trial.run(seed, 1000, 0.1)
        measured = estimate(tally, trial.powers_w, 2)
        assert tally.packets <= 100
        assert measured.outage == pytest.approx(trial.truth(), rel=0.05)
        assert covered([tally], trial.truth()) == 1
        assert disorder(tally, trial.scenario.channel) is None


@pytest.mark.parametrize(("spread_db", "most", "repeats"), [(0.25, 250, 25), (1, 1500, 5)])
def test_noise_costs_packets_and_is_covered(spread_db, most, repeats):
    trial = replace(QUIET, spread_db=spread_db)
    tallies = [trial.run(seed, 5000, 0.1) for seed in range(repeats)]
    assert 100 < np.percentile([tally.packets for tally in tallies], 75) <= most
    assert covered(tallies, trial.truth()) >= 0.85
    assert not any(disorder(tally, MODERATE) for tally in tallies)


def test_thirty_two_rounds_share_their_packets():
    trial = aimed(1e-6, powers_w=(0.1,) * 32)
    tally = trial.run(0, 1000, 0.1)
    assert tally.packets < 150
    assert outage_interval(tally)[0] == pytest.approx(trial.truth(), rel=0.05)


@pytest.mark.parametrize("count", [1, 2, 3, 7, 20, 45])
def test_a_few_packets_claim_no_more_than_they_show(count):
    trial = replace(QUIET, spread_db=0.5)
    tallies = [trial.run(seed, count) for seed in range(15)]
    assert covered(tallies, trial.truth()) >= 0.95
    for outage, low, high in map(outage_interval, tallies):
        assert ((low >= 0) & (low <= outage) & (outage <= high) & (high <= 1)).all()
        assert (np.diff(outage) <= 0).all()


def test_a_long_run_narrows_in_bounded_memory():
    trial = aimed(1e-6, spread_db=0.7, shape="skewed")
    short, long = trial.run(1, 3 * SEGMENT), trial.run(1, 60 * SEGMENT)
    outage, low, high = outage_interval(long)
    assert outage == pytest.approx(trial.truth(), rel=0.015)
    assert (high - low < 0.03 * outage).all()
    assert len(long.to_json()) < 1.2 * len(short.to_json())


@pytest.mark.parametrize("count", [300, 2100, 7000])
def test_a_drifting_bench_gives_its_mean_outage(count):
    trial = replace(QUIET, drift_db=500 / count)  # the outage falls by a fifth
    outage, low, high = outage_interval(trial.run(2, count))
    truth = trial.truth(count)
    assert ((low < truth) & (truth < high) & (high - low < 0.2 * outage)).all()
    assert outage == pytest.approx(truth, rel=0.03)


@pytest.mark.parametrize(("outage", "gain_db"), [(1e-6, 10), (0.3, -10)])
@pytest.mark.parametrize("count", [100, 5000])
def test_a_threshold_beyond_the_attenuator_gives_a_true_limit(outage, gain_db, count):
    playable = tuple(MODERATE.ppf([1e-7, 0.6]))
    trial, log = aimed(outage, gain_db=gain_db, playable=playable, **ONE_ROUND), []
    tally = trial.run(0, count, 0.1, log=log)
    assert tally.packets == count
    assert covered([tally], trial.truth()) == 1
    assert all(0.999 * playable[0] < fade < 1.001 * playable[1] for fade, *_ in log)
    assert compare(trial.scenario, (0.2,), estimate(tally, (0.2,), 2), tally).offset_db is None


@pytest.mark.parametrize("sampling", ["adaptive", "stratified", "plain"])
@pytest.mark.parametrize("count", [5, 77, SEGMENT + 100, 3 * SEGMENT + 700])
def test_outage_is_the_mean_of_final_weight_times_failed(sampling, count):
    trial, log = aimed(1e-4, spread_db=0.25), []
    tally = trial.run(0, count, sampling=sampling, log=log)
    _, strata, weights, sent, acked = np.transpose(log)
    failed = (sent - acked)[:, None] > np.arange(4)
    expected = final_weights(tally, strata, weights) @ failed / count
    assert outage_interval(tally)[0] == pytest.approx(expected, rel=1e-9)
    assert estimate(tally, trial.powers_w, 2).failures == tuple(failed.sum(axis=0))


@pytest.mark.parametrize("sampling", ["adaptive", "stratified"])
def test_a_run_killed_anywhere_resumes_to_the_same_fades(sampling):
    trial, log = replace(QUIET, spread_db=0.25), []
    whole = trial.run(3, 2 * SEGMENT + 300, sampling=sampling, log=log)
    tally = new_tally(sampling, trial.scenario)
    for number, (_, *packet) in enumerate(log):
        if number in (
            0,
            1,
            4,
            37,
            1001,
            SEGMENT - 1,
            SEGMENT,
            SEGMENT + 9,
            2 * SEGMENT - 1,
            2 * SEGMENT + 9,
        ):
            tally = Tally.from_json(tally.copy().to_json())
            fades = upcoming(tally).fades[: len(log) - number, -1].tolist()
            assert fades == [row[0] for row in log[number : number + len(fades)]]
        tally.add(*packet)
    assert estimate(tally, trial.powers_w, 2) == estimate(whole, trial.powers_w, 2)


def test_fades_depend_on_the_seed_and_point_but_not_on_the_plan():
    tally = QUIET.run(3, 40)
    fades = upcoming(tally).fades
    assert (upcoming(tally, aimed(0.1)).fades == fades).all()
    assert (upcoming(tally, seed=4).fades != fades).all()
    assert (upcoming(tally, point=1).fades != fades).all()


def test_batches_sweep_up_and_down_in_turn():
    steps = [np.diff(upcoming(QUIET.run(3, count)).fades[:, 0]) for count in (48, 56, 64)]
    assert [set(np.sign(step)) for step in steps] == [{1}, {-1}, {1}]


@pytest.mark.parametrize("gain_db", [-10, 0, 2])
def test_the_offset_from_theory_is_found(gain_db):
    tally = replace(QUIET, gain_db=gain_db).run(0, 1000, 0.1)
    result = compare(QUIET.scenario, QUIET.powers_w, estimate(tally, QUIET.powers_w, 2), tally)
    assert result.agrees == (gain_db == 0)
    assert gain_db - 0.3 < result.offset_low_db < gain_db < result.offset_high_db < gain_db + 0.3


@pytest.mark.parametrize(
    ("sampling", "spread_db", "cap", "precision"),
    [
        ("adaptive", 0, 9999, 0.1),
        ("adaptive", 0.25, 9999, 0.1),
        ("adaptive", 0, 300, None),
        ("adaptive", 0, 99_999, 0.0005),
        ("stratified", 0.5, 9999, 0.1),
    ],
)
def test_the_forecast_is_within_a_quarter(sampling, spread_db, cap, precision):
    trial, log = replace(QUIET, spread_db=spread_db), []
    outages = predict(trial.scenario, trial.powers_w).outage
    for seed in range(20, 25):
        trial.run(seed, cap, precision, sampling, log)
    fades, _, _, sent, _ = np.transpose(log)
    told = effort(
        sampler_for(sampling, trial.scenario), outages, cap, precision, spread_db=spread_db
    )
    assert told.packets == pytest.approx(len(log) / 5, rel=0.25)
    assert sum(told.sent) == pytest.approx(sent.mean(), rel=0.1)
    assert np.mean(told.steps_db) == pytest.approx(abs(np.diff(10 * np.log10(fades))).mean(), 0.25)


@pytest.mark.parametrize(("stratum", "weight"), [(-1, 0.0), (2**30, 0.0), (5, 1.0)])
def test_a_packet_of_another_design_is_refused(stratum, weight):
    with pytest.raises(InputError, match="No adaptive packet"):
        Tally("adaptive", 1).add(stratum, weight, 1, True)


def test_a_tally_that_has_lost_packets_is_refused():
    text = QUIET.run(0, 9).to_json()
    other = QUIET.run(0, 8).to_json()
    with pytest.raises(InputError, match="cannot be read"):
        Tally.from_json(text[: text.index('"packets"')] + other[other.index('"packets"') :])
