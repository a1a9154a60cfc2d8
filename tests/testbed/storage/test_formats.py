"""Files of each released format version open whole. Never regenerate those in tests/formats."""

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
