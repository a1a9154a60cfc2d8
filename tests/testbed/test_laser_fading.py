"""A laser and a detector alone, judged by theory and by the light that the laser really gave."""

import re
from pathlib import Path

import numpy as np
import pytest
from benches import experiment, served_directly

from fsoharq.errors import InputError, Refused, Stopped
from fsoharq.testbed import Control, Packet, parse_bench, play, resume, run

STILL = {"attenuator": None, "still_path": True}
EXAMPLE = (Path(__file__).parents[2] / "examples/benches/laser-fading.toml").read_text("utf-8")


@pytest.fixture
def bench(tmp_path):
    with served_directly(tmp_path, **STILL) as (sim, path):
        yield sim, path, tmp_path / "run.sqlite"


def scale(path, power_scale):
    path.write_text(re.sub("power_scale = .*", f"power_scale = {power_scale}", path.read_text()))


def assert_agrees(point):
    for low, theory, high in zip(
        point.total_low, point.plan.theory.expected, point.total_high, strict=True
    ):
        assert low <= theory <= high


@pytest.mark.parametrize(
    "tables",
    [
        {"run": {"packets": 600}},
        {"channel": {"snr_db": 80}, "run": {"packets": 200, "sampling": "adaptive"}},
        {"channel": {"snr_db": 50}, "power": {"method": "feedback"}, "run": {"packets": 400}},
    ],
    ids=["the paper's, stratified", "adaptive", "feedback"],
)
def test_the_outage_is_the_theorys_and_consent_is_for_the_highest_light(bench, tables):
    (sim, path, out), asked = bench, []
    tables = tables | {"run": tables["run"] | {"seed": 1}}
    done = run(tables, path, out=out, arm=lambda launch_w: asked.append(launch_w) or True)
    (point,) = done.points
    assert_agrees(point)
    assert point.measured.outage[-1] == pytest.approx(point.plan.theory.expected[-1], rel=0.1)
    assert sim.path.peak_launch_w == pytest.approx(asked[0], rel=0.01)
    assert (done.faded_by, done.faults, done.warnings) == ("laser", [], [])


def test_the_light_is_the_power_times_the_fade_and_clipping_turns_no_ack(bench):
    """The first round is 12 dB under the last, so one top for the fades would waste that much."""
    _, path, out = bench
    power = {"method": "fixed", "levels": ["20 mW", "350 mW"]}
    tables = {"power": power, "run": {"packets": 300, "seed": 2}}
    done = run(tables, path, out=out, arm=True)
    packets, rounds = done.packets(), done.rounds()
    light = rounds["power_w"] * packets["fade"][rounds["packet"]]
    signal = rounds["reading"] - done.calibration.detector.dark
    clipped = signal > 0.99 * signal.max()
    ratios = (signal / light)[~clipped & (signal > 0.02 * signal.max())]
    assert ratios.size > 100
    assert np.ptp(ratios) < 0.02 * ratios.mean()
    assert clipped.sum() > 30
    assert rounds["ack"][clipped].all()
    assert_agrees(done.points[0])


def test_a_power_near_the_lasers_threshold_is_refused_with_one_that_fits(bench):
    sim, path, out = bench
    scale(path, 0.002)
    with pytest.raises(Refused, match="power_scale") as refusal:
        run(experiment(), path, out=out, arm=True)
    assert sim.path.peak_launch_w == 0
    fits = float(re.search(r"power_scale = ([\d.]+) would fit", str(refusal.value))[1])
    scale(path, fits / 4)
    assert "margin" in run(experiment(20), path, out=out, arm=True).warnings[0]
    scale(path, fits)
    done = run(experiment(300), path, out=out.with_name("fits.sqlite"), arm=True)
    assert not done.warnings
    assert_agrees(done.points[0])


def test_coded_packets_go_through_a_modulator_after_the_faded_laser(tmp_path):
    options = {"generator": "keysight-33500b", "detector": "keysight-infiniivision"}
    tables = {
        "channel": {"snr_db": 36},
        "harq": {"receiver": "ldpc", "rate": 0.7},
        "code": {"bits": 128},
        "power": {"method": "fixed", "levels": ["100 mW", "200 mW"]},
        "run": {"packets": 60, "seed": 1},
    }
    with served_directly(tmp_path, **STILL, **options) as (sim, path):
        with pytest.raises(Refused, match="voltage-driven"):
            run(tables | {"run": {"timing": "real"}}, path, out=tmp_path / "a.sqlite", arm=True)
        with pytest.raises(Refused, match="voltage-driven"):
            play({}, path, power_w=0.01, arm=True)
        assert sim.path.peak_launch_w == 0
        (point,) = run(tables, path, out=tmp_path / "run.sqlite", arm=True).points
    assert point.measured.outage == pytest.approx(point.plan.theory.expected, abs=0.1)


def test_it_resumes_only_by_the_laser_and_every_result_says_so(bench, cli):
    (_, path, out), control = bench, Control()

    def listen(record):
        if isinstance(record, Packet) and record.number == 5:
            control.request("enough")

    with pytest.raises(Stopped):
        run(experiment(40), path, out=out, arm=True, control=control, listen=listen)
    text = path.read_text()
    path.write_text(text.replace('by = "laser"', 'coherence_time = "10 ms"'))
    with pytest.raises(Refused, match="faded by"):
        resume(out, arm=True)
    path.write_text(text)
    assert resume(out, arm=True).summary()["faded_by"] == "laser"
    assert "no emulator" in cli("show", out).out
    assert cli("report", out, "--out", "report.html").status == 0
    report = Path("report.html").read_text("utf-8")
    assert "no emulator" in report
    cli("export", out, "--out", "table.tex")
    assert "no emulator" in Path("table.tex").read_text("utf-8")
    assert not re.search("optical attenuator|attenuator.s range|faded by itself", report)


@pytest.mark.parametrize(
    ("new", "key"),
    [
        ('by = "lazer"', "fading.by"),
        ('by = "path"', "fading.coherence_time"),
        ('by = "laser"\nidle = "1 s"', "fading.idle"),
        ('by = "laser"\ncoherence_time = "1 s"', "fading.coherence_time"),
    ],
)
def test_a_wrong_fading_table_names_its_key(new, key):
    assert parse_bench(EXAMPLE).fader.controlled
    with pytest.raises(InputError, match=key):
        parse_bench(EXAMPLE.replace('by = "laser"', new))
