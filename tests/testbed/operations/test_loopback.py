"""`check --loopback` over a simulated cable, against the truth that the controller cannot see."""

import json
import re
from contextlib import contextmanager

import pytest

from fsoharq.drivers.sim import SimBench, SimConfig
from fsoharq.errors import InputError
from fsoharq.testbed.operations import loopback
from fsoharq.testbed.operations.loopback import check_loopback
from fsoharq.testbed.operations.simulated import bench_text

_GENERATOR = "keysight-33500b"


@pytest.fixture(autouse=True)
def _short_record(monkeypatch):
    monkeypatch.setattr(loopback, "_STEPS_S", 0.15)


@contextmanager
def cabled(folder, cable=True, **parts):
    config = SimConfig(**{"detector": "keysight-infiniivision"} | parts)
    with SimBench(config) as sim:
        (path := folder / "bench.toml").write_text(bench_text(sim.label, config), "utf-8")
        if cable:
            sim.detector.connect_to(sim.generator or sim.attenuator)
            sim.detector.cable.clock_ppm = -140.0
        yield sim, path
        assert not sim.laser.on
        assert not getattr(sim.generator or sim.attenuator, "on", False)


def found(path):
    return {each.subject: each for each in check_loopback(path)}


@pytest.mark.parametrize(
    "parts",
    [{"generator": _GENERATOR}, {"attenuator": "siglent-sdg", "detector": "rigol-dho"}],
    ids=["modulator", "attenuator"],
)
def test_a_frame_decodes_and_the_clocks_offset_is_the_true_one(cli, tmp_path, parts):
    with cabled(tmp_path, **parts) as (_, path):
        done = cli("check", "--bench", path, "--loopback", "--json")
    checks = {each["subject"]: each for each in json.loads(done.out)["checks"]}
    assert done.status == 0
    assert [each["level"] for each in checks.values()] == ["ok"] * 7
    offset, error = map(int, re.findall(r"[+-]?\d+", checks["clocks"]["detail"]))
    assert abs(offset + 140) <= error <= 10


def test_a_generator_that_changes_range_shows_its_glitches(tmp_path):
    with cabled(tmp_path, attenuator=_GENERATOR) as (sim, path):
        twin = sim.attenuator
        twin.state["autorange"] = True
        twin.switch("[SOURce[1]:]VOLTage:RANGe:AUTO", "what it only says", True)
        glitches = found(path)["changes of level"]
    assert glitches.level == "warning"
    assert float(re.search(r"([\d.]+) ms long", glitches.detail)[1]) == pytest.approx(1, abs=0.1)


def test_a_generator_that_is_not_at_its_stated_rate_fails(tmp_path):
    with cabled(tmp_path, generator=_GENERATOR) as (sim, path):
        sim.detector.cable.clock_ppm = 250_000
        findings = found(path)
    assert findings["frame"].level == findings["sample rate"].level == "failed"
    assert findings["sample rate"].detail.startswith(("800 kHz", "799.99", "800.00"))


def test_a_missing_cable_is_named(tmp_path):
    with cabled(tmp_path, cable=False, generator=_GENERATOR) as (_, path):
        levels = {key: each.level for key, each in found(path).items()}
    assert levels == {"laser": "ok", "cable": "failed"}


def test_a_generator_that_is_still_on_its_attenuator_does_not_open_it_under_light(tmp_path):
    with cabled(tmp_path, cable=False, attenuator=_GENERATOR) as (sim, path):
        sim.laser.set_output(True)
        lit, deliver = [], sim.attenuator.deliver
        sim.attenuator.deliver = lambda *signal: (lit.append(sim.laser.on), deliver(*signal))
        found(path)
    assert set(lit) == {False}


def test_a_bench_whose_laser_is_not_connected_is_looped_back_with_a_warning(tmp_path):
    with cabled(tmp_path, cable=False, generator=_GENERATOR) as (sim, path):
        sim.laser.inject("unplug")
        levels = {key: each.level for key, each in found(path).items()}
    assert levels == {"laser": "warning", "cable": "failed"}


@pytest.mark.parametrize(
    ("parts", "cause"),
    [({}, "generator"), ({"generator": _GENERATOR, "detector": "thorlabs-pm100"}, "oscilloscope")],
)
def test_a_bench_without_both_ends_is_refused(tmp_path, parts, cause):
    with (
        cabled(tmp_path, cable=False, **parts) as (_, path),
        pytest.raises(InputError, match=cause),
    ):
        check_loopback(path)
