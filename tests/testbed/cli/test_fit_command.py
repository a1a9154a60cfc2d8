import json
import re
import tomllib

import numpy as np
import pytest
import typer
from traces import correlated_fades, gusty_fades
from typer.testing import CliRunner

from fsoharq.errors import InputError
from fsoharq.testbed import plan
from fsoharq.testbed.cli.fit import fit
from fsoharq.testbed.settings.experiment import load_experiment

WATTS = 1e-5 * correlated_fades(2.296, 1.822, 4, 20_000, 5, 0)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    app = typer.Typer()
    app.command()(fit)
    path = tmp_path_factory.mktemp("fit") / "trace.csv"
    columns = np.column_stack([WATTS, 10 * np.log10(WATTS * 1e3)])
    np.savetxt(path, columns, delimiter=",", header="A (W),B (dBm)", comments="")
    return lambda *options: CliRunner().invoke(app, [str(path), *options], catch_exceptions=False)


def test_json_is_alone_on_standard_output_and_dbm_gives_what_watts_give(run):
    result = run("--json", "--column", "A", "--sample-rate", "10 kHz")
    watts, dbm = json.loads(result.stdout), json.loads(run("--json", "--column", "B").stdout)
    assert (watts["samples"], watts["xi"], watts["xi_interval"][1]) == (20_000, None, None)
    assert watts["scintillation_index"] == pytest.approx(WATTS.var() / WATTS.mean() ** 2)
    assert 3e-4 < watts["coherence_time_s"] < 6e-4
    assert dbm["coherence_time_s"] is None
    assert [dbm[key] for key in ("alpha", "beta", "mean")] == pytest.approx(
        [watts[key] for key in ("alpha", "beta", "mean")], rel=1e-4
    )
    assert "Pointing error" in result.stderr


def test_the_report_ends_in_a_table_to_paste_and_the_plot_is_drawn(run, tmp_path):
    output = run("--column", "1", "--plot", str(tmp_path / "tail.svg")).stdout
    assert set(tomllib.loads(output[output.index("[channel]") :])["channel"]) == {
        "alpha",
        "beta",
        "xi",
    }
    assert "Recorded / " in (tmp_path / "tail.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ((), "--column"),
        (("--sample-rate", "fast"), "--sample-rate"),
        (("--plot", "tail.csv"), "must end in"),
        (("--plot", "no/such/folder/tail.png"), "existing folder"),
    ],
)
def test_bad_options_are_refused(run, options, message):
    with pytest.raises(InputError, match=message):
        run(*options)


def test_the_named_table_plans_from_any_folder_and_every_miss_is_marked(tmp_path, monkeypatch):
    lab, desk = tmp_path / "Jürgen's lab", tmp_path / "desk"
    lab.mkdir()
    desk.mkdir()
    fades = gusty_fades(300_000, 2, 0)
    np.save(lab / "roof.npy", np.column_stack([fades[::-1], 2 - 0.5 * fades]))
    app = typer.Typer()
    app.command()(fit)
    monkeypatch.chdir(lab)
    arguments = ["roof.npy", "--column", "2", "--dark", "2", "--invert", "--sample-rate", "10kHz"]
    text = CliRunner().invoke(app, arguments).stdout
    record = json.loads(CliRunner().invoke(app, [*arguments, "--json"]).stdout)
    best, tail = record["recommended"], record["tail"]
    assert best["model"] == "recording-tail"
    assert text.endswith(best["table"])

    rows = re.findall(r"dB +\S+ +(\S+) to (\S+) +(\S+) +(\*?) +\d", text)
    assert len(rows) == len(tail["level"])
    assert [bool(row[3]) for row in rows] == tail["outside"][::-1]
    assert any(tail["outside"])
    for *printed, mark in rows:
        low, high, fitted = map(float, printed)
        assert not low < fitted < high if mark else low <= fitted <= high

    monkeypatch.chdir(desk)
    (desk / "link.toml").write_text(best["table"], encoding="utf-8")
    (point,) = plan("link.toml")
    assert point.scenario.channel.cdf(tail["level"]) == pytest.approx(best["tail"])
    deepest = best["beyond"][-1]
    channel, _ = load_experiment("link.toml").tables.channel.load(desk, {})
    assert channel.cdf(deepest["level"]) == pytest.approx(deepest["share"])
