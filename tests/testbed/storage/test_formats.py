"""Files of each released format version open whole. Never regenerate those in tests/formats."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from fsoharq.core.estimation.sampling import draw
from fsoharq.testbed import load_bench, load_experiment, open_run, resume

VERSION_1 = Path(__file__).parents[2] / "formats" / "1"


def test_settings_and_calibration_of_version_1():
    assert load_experiment(VERSION_1 / "experiment.toml").tables.channel.snr_db == (55, 60)
    calibration = load_bench(VERSION_1 / "bench.toml").load_calibration()
    assert calibration.laser.current_a(0.2) == pytest.approx(0.35639268)


def test_a_run_of_version_1_opens_and_resumes_with_the_same_fades(tmp_path):
    path = shutil.copy(VERSION_1 / "run.db", tmp_path)
    stored = open_run(path)
    assert (stored.status, stored.notes) == ("stopped", ["Stopped in the second point."])
    assert [point.measured.packets for point in stored.points] == [40, 10]
    assert stored.points[0].measured.outage == pytest.approx([0.14318915, 0.14318915, 0.0911724])
    assert len(stored.rounds()) == 128
    kept = stored.packets()
    whole = resume(path)
    assert np.array_equal(whole.packets()[:50], kept)
    assert len(np.unique(whole.packets(1)["fade"])) == 40
    channel = stored.points[1].plan.scenario.channel
    assert kept["fade"][40:] == pytest.approx(channel.ppf(draw("stratified", 3, 1, 0).u[:10]))


def test_an_oscilloscopes_bench_of_version_1():
    calibration = load_bench(VERSION_1 / "scope.toml").load_calibration()
    found = calibration.laser.current_a(0.2), calibration.attenuator.command_db(30.0)
    assert found == pytest.approx((0.35617523077685576, 29.048989442523187))
    assert (calibration.detector.unit, calibration.detector.volts_per_watt) == ("V", 50.0)


def assert_holds(new, old):
    """New fields may come, but each old one keeps its value."""
    if isinstance(old, dict):
        for key in old:
            assert_holds(new[key], old[key])
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_holds(*pair)
    else:
        assert new == (pytest.approx(old) if isinstance(old, float) else old)


def test_a_recordings_run_of_version_1_shows_what_it_showed_then(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(VERSION_1 / "recording.db", tmp_path)
    then = json.loads((VERSION_1 / "recording.json").read_text(encoding="utf-8"))
    assert_holds(json.loads(json.dumps(open_run("recording.db").summary())), then)
