"""A target outage in the experiment, and experiments in charts."""

import csv
import json

import numpy as np
import pytest
from scipy.signal import lfilter

from fsoharq.core import Channel
from fsoharq.errors import InputError
from fsoharq.testbed import export, load_experiment, plan, report, run
from fsoharq.testbed.planning.points import advice_for
from fsoharq.testbed.reporting.comparison import chart_of
from fsoharq.testbed.reporting.page import methods_text

CHANNEL = Channel(2.296, 1.822, 4)


@pytest.fixture
def bench(direct_bench):
    return direct_bench


def one_round_w(outage, snr_db):
    """The power at which a single round has this outage."""
    return np.sqrt(15 * 2 * np.pi * np.e / 10 ** (snr_db / 10)) / CHANNEL.ppf(outage)


def test_each_point_gets_the_least_budget_for_its_target():
    power = {"target_outage": [0.1, 0.05]}
    found = plan({"channel": {"snr_db": [60, 66]}, "harq": {"rounds": 1}, "power": power})
    expected = [one_round_w(outage, snr_db) for outage in (0.1, 0.05) for snr_db in (60, 66)]
    assert [each.scenario.average_w for each in found] == pytest.approx(expected, rel=1e-4)
    assert {each.method for each in found} == {"exact"}


def test_the_key_and_the_flag_give_one_answer(cli, tmp_path):
    (tmp_path / "design.toml").write_text("power.target_outage = 0.02")
    by_key, by_flag = (
        json.loads(cli("plan", *words, "--json").out)["points"][0]
        for words in (["design.toml"], ["--target-outage", 0.02])
    )
    assert by_key["powers_w"] == by_flag["powers_w"]
    assert by_key["target_outage"] == 0.02
    assert "Least power" in cli("plan", "design.toml").out
    assert cli("plan", "design.toml", "--best-rate").status == 2


@pytest.mark.usefixtures("unrendered")
def test_a_design_is_run_and_drawn_beside_another_experiment(bench, tmp_path):
    design = {"channel": {"snr_db": [58, 62]}, "power": {"target_outage": 0.05}}
    design["harq"] = {"rounds": 2}
    settings = {"packets": 512, "seed": 1}
    result = run(design | {"run": settings}, bench.path, out=bench.out, arm=True)
    for point in result.points:
        assert point.measured.low[-1] <= 0.05 <= point.measured.high[-1]
    assert not result.warnings
    assert [each.powers_w for each in plan(result.settings())] == [
        point.plan.powers_w for point in result.points
    ]
    page = report(result, tmp_path / "page.html").read_text("utf-8")
    assert "outage of 0.05" in page
    assert "<td>Pmax = 350 mW</td>" in page  # Each point has a budget of its own.
    export(result, tmp_path / "table.tex")
    assert "summed" in (tmp_path / "table.tex").read_text("utf-8")
    chart = chart_of([result, design | {"harq": {"rounds": 2, "scheme": "ir"}}], "power")
    styles = [each.style for each in chart.traces if each.y]
    assert sorted(styles) == ["measured", "solid", "solid"]


def test_least_power_against_the_round_interval_is_one_command(cli, tmp_path):
    (tmp_path / "design.toml").write_text(
        """channel.coherence_time = "10 ms"
        harq = { rounds = 2, round_interval = ["1 ms", "40 ms"] }
        power.target_outage = 0.02"""
    )
    assert cli("plot", "design.toml", "--out", "least.svg").status == 0
    with (tmp_path / "least.csv").open(encoding="utf-8-sig") as file:
        numbers = {cell for row in csv.reader(file) for cell in row}
    close, apart = (1e3 * each.theory.average_power_w for each in plan(tmp_path / "design.toml"))
    assert apart < close
    assert {repr(close), repr(apart)} <= numbers


def test_a_design_that_is_held_out_is_judged_on_fades_that_it_has_not_seen(bench, tmp_path):
    g = lfilter([0.6], [1, -0.8], np.random.default_rng(0).standard_normal(20_000))
    fades = np.exp(g * np.repeat([0.4, 0.6], 10_000))  # The second half is the rougher.
    np.savetxt(tmp_path / "roof.csv", fades)
    channel = {"trace": tmp_path / "roof.csv", "unit": "W", "sample_rate": "1 kHz", "snr_db": 50}
    power = {"target_outage": 0.02, "holdout": True}
    (point,) = plan({"channel": channel, "harq": {"rounds": 1}, "power": power})
    threshold = np.sqrt(15 * 2 * np.pi * np.e / 1e5) / point.powers_w[0]
    first, second = (np.mean(half < threshold * fades.mean()) for half in fades.reshape(2, -1))
    assert first == pytest.approx(0.02, abs=3e-4)
    assert point.theory.outage[-1] == pytest.approx(second, rel=0.01)
    assert any(one.warning and "judged on" in one.text for _, one in advice_for([point]))
    wanted = {"channel": channel, "harq": {"rounds": 1}, "power": power, "run": {"packets": 8}}
    assert "first half" in methods_text(run(wanted, bench.path, out=bench.out, arm=True))


@pytest.mark.parametrize(
    ("power", "cause"),
    [
        ({"target_outage": 1}, "power.target_outage"),
        ({"target_outage": 0.1, "average": "1 W"}, "power.average"),
        ({"target_outage": 0.1, "method": "fixed", "levels": ["0.1 W"]}, "fixed"),
    ],
)
def test_a_target_that_makes_no_sense_is_refused(power, cause):
    with pytest.raises(InputError, match=cause):
        load_experiment({"power": power})


def test_a_target_out_of_reach_is_refused_before_there_is_light(bench):
    with pytest.raises(InputError, match="peak in every round"):
        run({"power": {"target_outage": 1e-6}}, bench.path, out=bench.out, arm=True)
    assert not bench.sim.path.peak_launch_w
