"""`fsoharq monitor`, as a process."""

import json
import signal
import sys

import pytest
from benches import eventually, running, served
from typer.testing import CliRunner

from fsoharq.calibration import read_trace
from fsoharq.errors import InputError
from fsoharq.testbed.cli import app
from fsoharq.testbed.cli.monitor import typed_order
from fsoharq.testbed.operations.lit_bench import Level
from fsoharq.testbed.operations.monitoring import Attenuate, TakeLoss, amount


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("ending", ["SIGINT", "SIGKILL"])
def test_no_ending_loses_a_reading_or_leaves_light(tmp_path, ending):
    out = tmp_path / "fades.csv"
    with served(tmp_path) as (sim, path):
        options = "--arm", "--power", "5 mW", "--out", out, "--json"
        with running("monitor", "--bench", path, *options) as process:
            eventually(lambda: out.exists() and out.read_text().count("\n") > 200)
            process.send_signal(getattr(signal, ending))
            printed, _ = process.communicate()
        eventually(lambda: not sim.laser.on)
        read = sum("READ?" in each for each in sim.detector.received) - 17  # less the dark ones
    values = read_trace(out).values
    assert read - 1 <= values.size <= read
    assert values == pytest.approx(5e-3 * 10**-0.32, rel=0.02)
    if ending == "SIGINT":
        assert (process.returncode, json.loads(printed)["samples"]) == (130, values.size)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--power", "5 mW"], "needs --arm"),
        (["--duration", "soon"], "--duration"),
        (["--duration", "-1"], "--duration"),
        (["--fit"], "needs --out"),
        (["--out", "mine.csv"], "exists already"),
        (["--out", "fades.npy"], "CSV"),
    ],
)
def test_bad_options_are_refused_before_any_instrument(tmp_path, monkeypatch, options, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.csv").write_text("mine")
    with pytest.raises(InputError, match=cause):
        CliRunner().invoke(app, ["monitor", "--bench", "b.toml", *options], catch_exceptions=False)


def test_what_is_typed():
    typed = [typed_order(line) for line in ("60 mA", "0 dBm", "10 dB", "loss 8 mW", " ")]
    assert typed == [Level(0.06, "A"), Level(1e-3, "W"), Attenuate(10), TakeLoss(0.008), None]
    assert [amount(text, "s", 0, 1e4) for text in ("2", "2ms", "2 min", "2h")] == [
        2,
        2e-3,
        120,
        7200,
    ]
