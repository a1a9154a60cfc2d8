"""Files of each released format version open whole. Never regenerate those in tests/formats."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from fsoharq.core.estimation.sampling import draw
from fsoharq.core.estimation.tally import Tally
from fsoharq.testbed import load_bench, load_experiment, open_run, plan, replay, resume, run
from fsoharq.testbed.storage.runfile import add_note

VERSION_1 = Path(__file__).parents[2] / "formats" / "1"
VERSION_2 = VERSION_1.with_name("2")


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


@pytest.fixture
def version_2(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(VERSION_2, tmp_path / "2"))


@pytest.mark.parametrize("name", ["coded", "killed", "moving", "replayed"])
def test_a_run_of_version_2_shows_what_it_showed_then(version_2, name):
    then = json.loads(Path(f"{name}.json").read_text(encoding="utf-8"))
    assert_holds(json.loads(json.dumps(open_run(f"{name}.db").summary())), then)


@pytest.mark.parametrize("name", ["killed", "moving", "replayed"])
def test_an_experiment_of_version_2_plans_the_same_powers(version_2, name):
    then = json.loads(Path(f"{name}.json").read_text(encoding="utf-8"))
    for now, point in zip(plan(f"{name}.toml"), then["points"], strict=True):
        assert now.powers_w == pytest.approx(point["powers_w"], rel=1e-4)


@pytest.mark.parametrize(("name", "before", "after"), [("killed", 25, 60), ("coded", 12, 16)])
def test_an_unfinished_run_of_version_2_resumes_whole(version_2, name, before, after):
    kept = open_run(f"{name}.db").packets()
    whole = resume(f"{name}.db")
    assert (len(kept), len(whole.packets()), whole.status) == (before, after, "complete")
    assert np.array_equal(whole.packets()[:before], kept)


def test_the_captures_of_version_2_decode_as_they_did(version_2):
    """Its 304 bits lie where the choice of base graph depends on whether the CRC counts."""
    replayed = replay("coded.db")
    assert (replayed.packets, replayed.differing) == (2, ())


def test_a_bench_with_every_role_of_version_2():
    calibration = load_bench(VERSION_2 / "bench.toml").load_calibration()
    found = (
        calibration.laser.current_a(0.2),
        calibration.attenuator.command_db(10.0),
        calibration.modulator.open_v,
        calibration.range_attenuator.range_db,
    )
    assert found == pytest.approx((0.35622697, 36.88903357, 0.8599, 47.38252511))
    assert calibration.attenuator.setting(10.0) == pytest.approx(3.688903357)  # volts


@pytest.fixture
def version_3(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(VERSION_1.with_name("3"), tmp_path / "3"))


@pytest.mark.parametrize("name", ["stretched", "coded", "real", "feedback", "own", "killed"])
def test_a_run_of_version_3_shows_what_it_showed_then(version_3, name):
    then = json.loads(Path(f"{name}.json").read_text(encoding="utf-8"))
    assert_holds(json.loads(json.dumps(open_run(f"{name}.db").summary())), then)
    load_experiment(f"{name}.toml")


class Ramp:
    def power(self, past):
        return 0.05 * (1 + len(past))


class Threshold:
    def start(self): ...

    def accepts(self, observation):
        return observation.snr > 100


@pytest.mark.parametrize(
    ("name", "objects", "before", "after"),
    [("killed", {}, 25, 80), ("own", {"policy": Ramp(), "receiver": Threshold()}, 20, 60)],
)
def test_an_unfinished_run_of_version_3_resumes_whole(version_3, name, objects, before, after):
    stored = open_run(f"{name}.db")
    kept = stored.packets()
    whole = resume(f"{name}.db", **objects)
    assert (len(kept), len(whole.packets()), whole.status) == (before, after, "complete")
    assert np.array_equal(whole.packets()[:before], kept)
    assert whole.points[0].plan.theory.outage == pytest.approx(stored.points[0].plan.theory.outage)


def test_a_feedback_run_of_version_3_resumes_with_the_rule_that_it_began_with(version_3):
    stored = open_run("feedback.db").rounds()
    with closing(sqlite3.connect("feedback.db")) as db, db:
        db.executescript(
            "DELETE FROM packets WHERE packet >= 20; DELETE FROM rounds WHERE packet >= 20;"
            "DELETE FROM tallies; DELETE FROM results; UPDATE legs SET status = 'stopped'"
        )
    assert len(open_run("feedback.db").packets()) == 20
    again = resume("feedback.db").rounds()
    assert np.array_equal(again["ack"], stored["ack"])
    # Only the detector's noise differs.
    assert again["power_w"] == pytest.approx(stored["power_w"], rel=0.02)


def test_the_captures_of_version_3_decode_as_they_did(version_3):
    replayed = replay("coded.db")
    assert replayed.packets > 0
    assert replayed.differing == ()


def test_the_same_seed_gives_the_packets_that_version_3_stored(version_3):
    then, now = open_run("stretched.db"), run("stretched.toml")
    assert now.packets()["fade"] == pytest.approx(then.packets()["fade"], rel=1e-9)
    assert np.array_equal(now.rounds()["ack"], then.rounds()["ack"])


def test_a_bench_with_every_role_of_version_3(version_3):
    calibration = load_bench("bench.toml").load_calibration()
    found = (
        calibration.laser.current_a(0.2),
        calibration.attenuator.command_db(10.0),
        calibration.modulator.open_v,
        calibration.range_attenuator.range_db,
    )
    assert found == pytest.approx((0.35628835, 39.17197549, 0.8599, 48.45148898))


@pytest.mark.parametrize("added_to", [False, True])
def test_the_masks_that_version_3_kept_as_strata_still_mark_their_packets(version_3, added_to):
    with closing(sqlite3.connect("real.db")) as db, db:
        db.execute("UPDATE packets SET stratum = (packet = 3)")
        db.execute("UPDATE tallies SET tally = ?", (Tally.in_series(2, 3).to_json(),))
    if added_to:
        add_note("real.db", "This brings the file up to date.")
    stored = open_run("real.db")
    assert np.flatnonzero(stored.packets()["clipped"]).tolist() == [3]
    assert stored.counts[0].tally.estimator.clipped_rounds == 1
