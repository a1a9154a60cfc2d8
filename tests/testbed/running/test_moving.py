"""Fades that change between rounds, played on a bench."""

import json
import math

import numpy as np
import pytest
from benches import LEVELS_W, experiment_text, served

from fsoharq.core import Channel, Lognormal
from fsoharq.core.estimation.estimates import estimate
from fsoharq.core.estimation.tally import Tally
from fsoharq.errors import InputError, Refused
from fsoharq.testbed import export, open_run, parse_experiment, report, run

NEEDED = 15 * 2 * math.pi * math.e  # the ΣSNR at which R = 2 decodes


@pytest.fixture
def bench(direct_bench):
    return direct_bench


def waiting(waits, packets, channel='coherence_time = "4 ms"'):
    text = experiment_text(packets, snr_db=55).replace("[harq]", f"{channel}\n[harq]")
    return text.replace("[power]", f"round_interval = {waits}\n[power]")


@pytest.mark.usefixtures("unrendered")
def test_rounds_far_apart_meet_independent_fades_and_each_is_played(bench, tmp_path):
    asked = parse_experiment(waiting('["0 s", "1 s"]', 700))
    result = run(asked, bench.path, out=bench.out, arm=True)
    z = Channel(2.296, 1.822, 4).rvs((400_000, 3), 1)
    truth = (10**5.5 * np.cumsum((z * LEVELS_W) ** 2, axis=1) <= NEEDED).mean(axis=0)
    held, apart = result.points
    measured = apart.measured
    assert np.all(np.abs(measured.outage - truth) < 0.75 * np.subtract(measured.high, measured.low))
    assert measured.high[-1] < held.measured.low[-1] / 5
    assert apart.agreement.agrees

    rounds, fades = result.rounds(1), result.fades(1)
    per_watt = result.calibration.gain * 10 ** (-result.stages[1].headroom_db / 10)
    seen = (rounds["reading"] - result.calibration.detector.dark) / rounds["power_w"] / per_watt
    inside = (fades["fade"] > 0.01) & (fades["fade"] < 2)
    assert inside.sum() > 100
    assert seen[inside] == pytest.approx(fades["fade"][inside], rel=0.01)
    shown, packets = result.summary()["points"][1], result.packets(1)
    assert shown["round_interval_s"] == 1
    waits = np.average(packets["sent"] - 1, weights=packets["weight"] * packets["acked"])
    assert shown["measured"]["delay_s"] == pytest.approx(waits, rel=0.15)
    assert "round interval (s)" in export(result, tmp_path / "out.csv")[0].read_text()[:300]
    assert "Mean delay" in report(result, tmp_path / "out.html").read_text(encoding="utf-8")


def test_a_recording_is_replayed_in_time_on_the_half_that_was_held_out(bench, tmp_path):
    samples = np.exp(np.convolve(np.random.default_rng(1).normal(size=4019), [0.25] * 20, "valid"))
    np.save(tmp_path / "trace.npy", samples)
    text = waiting('"5 ms"', 150, 'trace = "trace.npy"\nsample_rate = "1 kHz"')
    asked = parse_experiment(text.replace("[run]", "holdout = true\n[run]"), tmp_path)
    result = run(asked, bench.path, out=bench.out, arm=True)
    fades, recorded = result.fades(), samples / samples.mean()
    at = np.abs(fades["fade"][:, None] - recorded).argmin(axis=1)
    assert at.min() >= 2000
    assert set(np.diff(at)[fades["round"][1:] > 1]) == {5}
    assert result.summary()["points"][0]["bursts"]["fades"]["count"] > 0


def test_a_round_with_no_failures_keeps_the_limit_of_the_round_before():
    tally = Tally("weighted", 2)
    for weight, sent in [(1.1, 1)] * 900 + [(1e-3, 2)] * 100:
        tally.add(0, weight, sent, True)
    high = estimate(tally, (0.1, 0.1), 2).high
    assert high[1] == high[0] < 2e-4


def test_round_lengths_on_a_replayed_recording_warn_that_it_is_short(cli, tmp_path):
    noise = np.random.default_rng(1).normal(size=3019)
    np.save(tmp_path / "trace.npy", np.exp(np.convolve(noise, [0.05] * 20, "valid")))
    (tmp_path / "e.toml").write_text(
        'channel = { trace = "trace.npy", sample_rate = "10 kHz", snr_db = 44 }\n'
        'harq = { scheme = "ir", rounds = 2, round_interval = "4 ms" }'
    )
    done = cli("plan", "e.toml", "--lengths", "--target-outage", "0.01", "--json")
    assert json.loads(done.out)["points"][0]["outage"][-1] <= 0.01
    assert "too short" in done.err


def test_another_model_is_stored_whole(bench):
    text = experiment_text(20).replace("[harq]", 'model = "lognormal"\nsigma = 0.8\nxi = 2\n[harq]')
    run(parse_experiment(text), bench.path, out=bench.out, arm=True)
    assert open_run(bench.out).points[0].plan.scenario.channel == Lognormal(0.8, 2)


def test_a_path_that_fades_by_itself_cannot_play_a_wait(tmp_path):
    with served(tmp_path, attenuator=None) as (_, path), pytest.raises(Refused, match="attenuator"):
        run(parse_experiment(waiting('"1 s"', 10)), path, out=tmp_path / "run.sqlite", arm=True)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('harq.round_interval = "1 ms"', "harq.round_interval: needs channel.coherence_time"),
        ('power.peak = ["1 mW", "2 mW"]', "takes no list"),
        ("power.holdout = true", "power.holdout: applies to a recording"),
    ],
)
def test_a_key_that_cannot_work_is_named(text, words):
    with pytest.raises(InputError, match=words):
        parse_experiment(text)
