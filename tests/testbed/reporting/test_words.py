"""What a result says was measured, in the terminal, the JSON, the report and the window."""

import copy
import json
import re
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest

from fsoharq.gui.charts.point import outcome_of
from fsoharq.testbed import parse_experiment, report, run
from fsoharq.testbed.cli.tables import say_run
from fsoharq.testbed.results.point import ErrorBudget, budget_text
from fsoharq.testbed.results.table import last_row
from fsoharq.testbed.results.words import agreement_text, metric_lines, ratio_text, result_lines


def floor_line(result, **fields):
    result = replace(result, measured=replace(result.measured, **fields))
    return next(line for line in result_lines(result) if line.startswith("Error floor"))


def test_an_error_floor_has_a_number_only_where_it_says_something(finished):
    point = finished.points[0]
    assert not re.search(r"\d", floor_line(point, floor=(0.602,), floor_failures=(0,)))
    assert "rarer than 1 packet in 500" in floor_line(point, floor=(0.002,), floor_failures=(0,))
    assert "3 seen" in floor_line(point, floor=(0.02,), floor_failures=(3,))
    assert "not tested" in floor_line(point, floor=(), floor_failures=())
    assert not any("floor" in line for line in result_lines(replace(point, weighted=False)))


@pytest.mark.usefixtures("unrendered")
def test_the_ratio_to_theory_is_given_with_its_interval(finished, cli, tmp_path):
    point = finished.points[0]
    ends = point.measured.outage, point.measured.low, point.measured.high
    ratio, low, high = (each[-1] / point.plan.theory.outage[-1] for each in ends)
    page = report(finished, tmp_path / "page.html").read_text(encoding="utf-8")
    for text in (cli("show", finished.path, "--verbose").out, page):
        assert f"{ratio:.2f} ({low:.2f} to {high:.2f})" in text
    for times, words in ((4e4, ""), (2.5, "under 2.50")):
        high = tuple(times * each for each in point.plan.theory.outage)
        unseen = replace(point.measured, outage=(0.0,) * 3, low=(0.0,) * 3, high=high)
        assert ratio_text(last_row(replace(point, measured=unseen))) == words


@pytest.mark.parametrize(
    ("agrees", "allowance", "ratios", "said", "unsaid"),
    [
        (True, 1.003, (1.0, 0.96, 1.04), "1.00 is within", "factor"),
        (True, 1.25, (1.5, 1.2, 1.9), "factor of 1.25", "but"),
        (True, 1.25, (1.5, 1.3, 1.7), "narrowly", "within"),
        (False, 1.003, (2.0, 1.9, 2.1), "2.00 times", "agrees"),
        (False, 1.003, (1.0, 0.9, 1.1), "a round before the last", "1.00"),
    ],
)
def test_a_finding_never_seems_to_contradict_its_ratio(agrees, allowance, ratios, said, unsaid):
    row = defaultdict(lambda: None, agrees=agrees, allowance=allowance)
    row |= zip(("ratio", "ratio_low", "ratio_high"), ratios, strict=True)
    assert said in agreement_text(row)
    assert unsaid not in agreement_text(row)


def test_a_wide_sampling_error_is_a_factor_and_not_a_percentage():
    text = budget_text(ErrorBudget((1.629,), (0.004,), (0.0,), (0.0,), (0.0,)))
    assert text.startswith("sampling a factor of 2.6, laser ±0.4%")


def test_points_with_the_very_same_outage_are_explained(finished, capsys):
    twice = copy.copy(finished)
    vars(twice)["points"] = (finished.points[0],) * 2
    for each, explained in ((finished, False), (twice, True)):
        say_run(each)
        assert ("same fades" in capsys.readouterr().out) == explained


@pytest.mark.usefixtures("unrendered")
def test_the_replay_reaches_the_plan_the_stored_run_and_the_report(bench, cli, tmp_path):
    noise = np.random.default_rng(1).normal(size=20_019)
    np.save(tmp_path / "trace.npy", np.exp(np.convolve(noise, [0.12] * 20, "valid")))
    text = """
        channel = {trace="trace.npy", sample_rate="10 kHz", coherence_time="50 ms", snr_db=42}
        harq = {rounds=2, round_interval="4 ms"}
        power = {method="fixed", levels=["100 mW", "200 mW"], average="1 W"}
        run = {packets=40, seed=1}
    """
    (tmp_path / "e.toml").write_text(text)
    planned = cli("plan", "e.toml", "--json")
    replay = json.loads(planned.out)["points"][0]["theory"]["replay"]
    assert [len(replay[key]) for key in ("outage", "low", "high")] == [2, 2, 2]
    assert replay["bursts"] >= 20
    assert "too pessimistic" in planned.err

    done = run(parse_experiment(text, tmp_path), bench.path, out=bench.out, arm=True)
    shown = json.loads(cli("show", bench.out, "--json").out)
    assert shown["points"][0]["theory"]["replay"]["high"] == pytest.approx(replay["high"])
    assert any("Markov model lies outside" in each for each in shown["warnings"])
    cell = "{:.3g} ({:.3g} to {:.3g})".format(*(replay[k][-1] for k in ("outage", "low", "high")))
    page = report(done, tmp_path / "page.html").read_text(encoding="utf-8")
    assert all(
        cell in each for each in (cli("plan", "e.toml").out, cli("show", bench.out).out, page)
    )
    assert cell in outcome_of(done.points[0]).sentence


def test_the_throughputs_interval_is_the_total_one_as_the_outages_is(finished):
    point = finished.points[0]
    drifted = replace(point, total_high=tuple(min(2 * each, 1) for each in point.total_high))
    lows = [float(re.search(r"\((\S+) to", metric_lines(each)[0])[1]) for each in (drifted, point)]
    assert lows[0] < 0.99 * lows[1]
