"""What a result says was measured, in the terminal, the JSON, the report and the window."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest

from fsoharq.gui.charts.point import outcome_of
from fsoharq.testbed import parse_experiment, report, run
from fsoharq.testbed.results.table import last_row
from fsoharq.testbed.results.words import ratio_clause, result_lines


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


def test_agreement_comes_with_its_ratio_and_allowance(finished, cli, tmp_path):
    point = finished.points[0]
    ends = point.measured.outage, point.measured.low, point.measured.high
    ratio, low, high = (each[-1] / point.plan.theory.outage[-1] for each in ends)
    page = report(finished, tmp_path / "page.html").read_text(encoding="utf-8")
    for text in (cli("show", finished.path).out, page):
        assert f"{ratio:.2f} ({low:.2f} to {high:.2f})" in text
        allowed = float(re.search(r"allowing a factor of ([\d.]+)", text)[1])
        assert 1 < allowed == pytest.approx(point.agreement.allowance, abs=0.005)
    for times, words in ((4e4, "too few"), (2.5, "under 2.50")):
        high = tuple(times * each for each in point.plan.theory.outage)
        unseen = replace(point.measured, outage=(0.0,) * 3, low=(0.0,) * 3, high=high)
        assert words in ratio_clause(last_row(replace(point, measured=unseen)))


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
