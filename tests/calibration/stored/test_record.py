"""The calibration as a value and as a file."""

import json
import math
import os
import pickle
import subprocess
import sys
from dataclasses import astuple, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fsoharq.calibration import AttenuatorCurve, Calibration, DetectorModel, LaserCurve
from fsoharq.calibration.stored.record import Point, Residual
from fsoharq.drivers.roles import Identity
from fsoharq.errors import InputError, Refused, StorageError

LASER = LaserCurve((0.0, 0.05, 0.3, 0.7), (0.0, 2e-5, 0.15, 0.35), 0.05, 0.6, 0.01)
FADES = AttenuatorCurve((0.8, 30.0, 60.0), (0.0, 30.0, 61.0), (1.0, 10.0), (0.1, 0.19))
WHO = {role: Identity("Maker", role, "1", "v1") for role in ("laser", "attenuator", "detector")}
SAMPLE = Calibration(
    created=datetime(2026, 3, 1, 12, 0, 0, 123456, UTC),
    wavelength_m=1550e-9,
    identities=WHO,
    path_loss_db=0.1 + 0.2,
    gain=1 / 3,
    uncertainty_db=0.01,
    laser=LASER,
    attenuator=FADES,
    detector=DetectorModel("V", -1e-4, 2e-6, 2e-5, 8.0, 50.0, 0.003),
    warnings=("µW",),
    dark_readings=(5e-324, -1e-4),
    laser_points=(Point(0.3, 0.05, 1e-5),),
    li_table=((0.1, 0.03),),
    residuals=(Residual(0.1, 0.0, -0.002, 0.001),),
)


@given(st.floats(0, 0.35), st.floats(0, 0.35))
def test_the_laser_curve_is_monotone_and_matches_numpy(a_w, b_w):
    low_w, high_w = sorted((a_w, b_w))
    assert LASER.current_a(low_w) <= LASER.current_a(high_w)
    assert LASER.current_a(a_w) == pytest.approx(np.interp(a_w, LASER.powers_w, LASER.currents_a))
    assert LASER.power_w(LASER.current_a(a_w)) == pytest.approx(a_w)


@pytest.mark.parametrize("value", [-1e-9, 61.001, math.nan, math.inf])
def test_nothing_outside_the_calibrated_range_is_given(value):
    for ask in (LASER.current_a, LASER.power_w, lambda db: FADES.command_db(np.array([1, db]))):
        with pytest.raises(Refused, match="outside the calibrated"):
            ask(value)


def test_attenuator_commands_and_waits():
    assert FADES.command_db(np.array([[0, 45.5, 61]])).tolist() == [[0.8, 45.0, 60.0]]
    assert type(FADES.command_db(30.0)) is float
    waits_s = [FADES.settle_s(step) for step in (0, 0.1, -5, 20)]
    assert waits_s == pytest.approx([0, 0.1, 0.14, 0.38])


def test_round_trips_are_exact():
    alone = replace(SAMPLE, attenuator=None, identities={k: WHO[k] for k in ("laser", "detector")})
    for calibration in (SAMPLE, alone):
        assert Calibration.from_json(calibration.to_json()) == calibration
        assert pickle.loads(pickle.dumps(calibration)) == calibration
    assert Calibration.from_json(SAMPLE.to_json()).identities["laser"].firmware == "v1"


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("format", "other", "not a calibration"),
        ("version", 3, "version 3.*Upgrade"),
        ("version", "1", "version"),
        ("gain", math.nan, "gain"),
        ("gain", "0.3", "gain"),
        ("gain", 10**400, "gain"),
        ("created", "2026-03-01T12:00:00", "time zone"),
        ("identities", {}, "identities"),
        ("dark_readings", [math.inf], "finite"),
        ("laser", None, "laser"),
        ("laser.powers_w", [0, 0.2, 0.15, 0.35], "rise"),
        ("laser.currents_a", [0, 0.05, 0.3], "pairs"),
        ("laser.currents_a", [0.01, 0.05, 0.3, 0.7], "zero"),
        ("laser.settle_s", -1, "settling"),
        ("attenuator.extras_db", [0, 30, math.inf], "finite"),
        ("attenuator.waits_s", [], "wait"),
        ("detector.unit", "dBm", "detector.unit"),
        ("detector.dark", math.nan, "dark"),
    ],
)
def test_a_damaged_field_is_named(path, value, message):
    document = table = json.loads(SAMPLE.to_json())
    *parents, key = path.split(".")
    for parent in parents:
        table = table[parent]
    table[key] = value
    with pytest.raises(InputError, match=message):
        Calibration.from_json(json.dumps(document))


@pytest.mark.parametrize(
    "data",
    [b"", b"[]", b"\xff\xfe\x00", b"[" * 100_000, SAMPLE.to_json().encode()[:-40]],
    ids=["empty", "foreign", "binary", "deep", "cut"],
)
def test_a_foreign_file_is_named(tmp_path, data):
    (tmp_path / "other.json").write_bytes(data)
    with pytest.raises(InputError, match=r"other\.json is (not a|a damaged) calibration"):
        Calibration.load(tmp_path / "other.json")


def test_a_missing_file_says_what_to_do(tmp_path):
    with pytest.raises(InputError, match="fsoharq calibrate"):
        Calibration.load(tmp_path / "none.json")
    with pytest.raises(InputError, match="cannot be read"):
        Calibration.load(tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_again_by_notepad_loads(tmp_path, encoding):
    (tmp_path / "c.json").write_text(SAMPLE.to_json(), encoding, newline="\r\n")
    assert Calibration.load(tmp_path / "c.json") == SAMPLE


def test_saving_keeps_the_one_before(tmp_path):
    newer = replace(SAMPLE, gain=0.5)
    for calibration in (SAMPLE, newer, newer):
        calibration.save(tmp_path / "c.json")
    found = {path.name: Calibration.load(path) for path in tmp_path.iterdir()}
    assert found == {"c.json": newer, "c.previous.json": SAMPLE}


def test_a_full_disk_leaves_the_old_file_whole(tmp_path, monkeypatch):
    SAMPLE.save(tmp_path / "c.json")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(StorageError, match="No space left"):
        replace(SAMPLE, gain=0.5).save(tmp_path / "c.json")
    assert [Calibration.load(path) for path in tmp_path.iterdir()] == [SAMPLE]


def test_another_bench_is_refused_by_name():
    SAMPLE.require(WHO | {"laser": Identity("Maker", "laser", "1", "v2")}, 1.55e-6)
    with pytest.raises(Refused, match=r"detector was Maker detector 1, .* is Maker detector 2"):
        SAMPLE.require(WHO | {"detector": Identity("Maker", "detector", "2")}, 1550e-9)
    with pytest.raises(Refused, match=r"attenuator .* is absent"):
        SAMPLE.require({k: WHO[k] for k in ("laser", "detector")}, 1550e-9)
    with pytest.raises(Refused, match=r"1550 nm, .* 1310 nm"):
        SAMPLE.require(WHO, 1310e-9)


def test_age():
    warnings = [SAMPLE.age_warning(SAMPLE.created + timedelta(days)) for days in (29, 45, -3)]
    assert warnings[0] is None
    assert "45 days old" in warnings[1]
    assert "future" in warnings[2]


def test_every_export_resolves_and_calibrating_loads_no_slow_library():
    code = """
import sys, fsoharq.calibration as package
import fsoharq.calibration.bench.procedure
package.plot_calibration, package.Calibration
assert not {"scipy", "matplotlib", "pydantic"} & set(sys.modules)
for name in package.__all__: getattr(package, name)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_version_1_opens_and_equals_itself_saved_anew():
    text = (Path(__file__).parents[2] / "formats/1/bench.calibration.json").read_text()
    old = Calibration.from_json(text)
    assert (json.loads(text)["version"], json.loads(old.to_json())["version"]) == (1, 2)
    assert Calibration.from_json(old.to_json()) == old
    assert 0.5 * old.uncertainty_db < old.budget().total_db < 2 * old.uncertainty_db


def test_the_budget_gives_each_instrument_its_own_errors():
    powers = [Residual(0.1, 0.0, sign * 0.03, 0.003) for sign in (1, -1) * 6]
    fades = [Residual(0.1, 5.0, 0.0, 0.004)] * 11 + [Residual(0.1, 9.0, -0.1, 0.004)]
    detector = replace(SAMPLE.detector, noise=4e-6, min_signal=4e-5)
    found = replace(SAMPLE, residuals=(*powers, *fades), detector=detector, dark_readings=(0,) * 16)
    t = 2.179  # Student's, for twelve points
    assert astuple(found.budget()) == pytest.approx((t * 0.03, 0.1, t * 0.005), rel=1e-3)
    # The dark level is known to 1 µV, so at 95% to 2% of this signal.
    dark_db = 10 * math.log10(1.02)
    assert found.budget(1e-4).detector_db == pytest.approx(math.hypot(t * 0.005, dark_db), 1e-3)
