"""Coded runs on a bench with noise and impairments of its own."""

import json
import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from benches import served_directly

from fsoharq.core import modem
from fsoharq.errors import InputError, Refused
from fsoharq.testbed import parse_experiment, replay, report, run
from fsoharq.testbed.planning import detection
from fsoharq.testbed.running import stretched


@pytest.fixture
def bench(tmp_path):
    options = {"generator": "keysight-33500b", "detector": "keysight-infiniivision"}
    with served_directly(tmp_path, **options) as (sim, path):
        yield sim, path


def measure(bench, snr_db=60, noise="bench", rate=2, impairments=None, **settings):
    sim, path = bench
    sim.path.impairments = replace(sim.path.impairments, **impairments or {})
    experiment = {
        "channel": {"snr_db": snr_db},
        "harq": {"receiver": "ldpc", "rate": rate},
        "code": {"noise": noise},
        "power": {"method": "fixed", "levels": ["200 mW"]},
        "run": {"packets": 40, "sampling": "adaptive", "seed": 7} | settings,
    }
    out = path.with_name(f"{len(list(path.parent.glob('*.sqlite')))}.sqlite")
    return run(experiment, path, out=out, arm=True)


def test_the_benchs_own_noise_gives_the_snr_and_shot_noise_adds_to_it(bench):
    dark = measure(bench)
    (point,) = dark.points
    assert not dark.receptions()["added_noise"].any()
    assert -0.3 < point.implementation_loss.db < 0.7
    # As much shot noise as dark noise, at the light on which half of the packets decode.
    dark_w = point.decoding.own_noise / bench[0].path.truth.volts_per_watt
    shot_j = dark_w**2 / (10 ** (17.1 / 20) * dark_w * 1e6)
    (noisier,) = measure(bench, impairments={"shot_noise_j": shot_j}).points
    # The signal must then grow by the golden ratio.
    assert noisier.implementation_loss.db == pytest.approx(20 * np.log10(1.618) + 0.2, abs=0.8)


def test_a_measured_snr_follows_the_detectors_noise(bench):
    truth, snrs_db, noises_v = bench[0].path.truth, [], []
    for noise_w in (2e-6, 2e-5):
        truth.noise_w = noise_w
        result = measure(bench, "measured", packets=1, sampling="plain")
        snrs_db.append(result.points[0].plan.scenario.snr_db)
        noises_v.append(result.receptions()["own_noise"][0])
    signal_v = result.calibration.gain * result.calibration.modulator.mean_transmission / 10
    assert snrs_db[0] - snrs_db[1] == pytest.approx(20, abs=1)
    assert snrs_db[1] == pytest.approx(20 * np.log10(signal_v / noises_v[1]), abs=1.2)


@pytest.mark.parametrize(
    ("snr_db", "rate", "edit", "words"),
    [
        (130, 2, "", r"too noisy.* only 11\d\.\d dB\. Raise power_scale"),
        (60, 0.5, "", r"attenuator is \d\.\d dB short.* Lower power_scale"),
        (60, 2, 'headroom = "20 dB"\n', r"fixed attenuator\.headroom.* SNR of 7\d\.\d dB"),
    ],
)
def test_a_bench_that_cannot_reach_the_snr_is_refused_with_the_cause(
    bench, snr_db, rate, edit, words
):
    sim, path = bench
    path.write_text(path.read_text().replace("[attenuator]\n", f"[attenuator]\n{edit}"))
    with pytest.raises(Refused, match=words):
        measure(bench, snr_db, rate=rate)
    assert sim.path.peak_launch_w == 0


@pytest.mark.parametrize(("attenuator", "offered"), [(None, ["measured"]), ("keysight-33500b", [])])
def test_a_lower_snr_is_not_offered_where_it_would_be_refused_too(tmp_path, attenuator, offered):
    options = {"generator": "keysight-33500b", "detector": "rigol-dho", "attenuator": attenuator}
    with (
        served_directly(tmp_path, **options) as bench,
        pytest.raises(Refused, match="too noisy") as refusal,
    ):
        measure(bench, 150, sampling="plain")
    assert [fix.keys["channel.snr_db"] for fix in refusal.value.fixes] == offered


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('channel.snr_db = "measured"', 'code.noise = "bench"'),
        ('code.noise = "bench"\nrun.timing = "real"', "code.noise: .*stretched"),
        ('code.noise = "real"', "code.noise: .*added"),
    ],
)
def test_settings_that_do_not_go_with_the_noise_are_named(text, words):
    with pytest.raises(InputError, match=words):
        parse_experiment(f'harq.receiver = "ldpc"\n{text}')


def test_too_little_noise_is_a_fault_and_never_agreement(bench, monkeypatch, cli):
    def too_little(form, samples, interval_s, wanted, generator):
        return modem.add_noise(form, samples, interval_s, wanted * 10 ** (-1.1 / 20), generator)

    monkeypatch.setattr(stretched, "add_noise", too_little)
    result = measure(bench, noise="added", packets=80)
    shown = json.loads(cli("show", result.path, "--json").out)
    (point,) = shown["points"]
    assert point["measured"]["implementation_loss_db"] == pytest.approx(-0.9, abs=0.3)
    assert (point["agreement"]["agrees"], point["agreement"]["fault"]) == (False, True)
    assert any("a fault in the measurement" in text for text in shown["warnings"])
    assert "agrees with" not in cli("show", result.path).out.lower()


@pytest.mark.usefixtures("unrendered")
def test_a_point_shows_the_causes_of_its_loss(bench, cli, tmp_path):
    truth = bench[0].path.truth
    optics = truth.modulator
    null_v = optics.null_v + 0.1 * optics.half_wave_v
    truth.modulator = replace(optics, null_v=null_v, bandwidth_hz=8e5)
    tone = {"hum_v": 2e-3, "hum_hz": 7e4, "echo": 0.1, "echo_s": 6e-6}
    result = measure(bench, noise="added", impairments=tone, packets=16)
    shown = json.loads(cli("show", result.path, "--json").out)["points"][0]["measured"]
    seen = shown["decoding"]["waveform"]
    # The levels that a sin² curve gives when its bias has moved, against the best straight line.
    sent = np.linspace(0, 1, 8)
    light = np.sin(np.arcsin(np.sqrt(sent)) - 0.1 * np.pi / 2) ** 2
    line = np.polyval(np.polyfit(sent, light, 1), sent)
    assert seen["level_distortion"] == pytest.approx((light - line).std() / line.std(), rel=0.25)
    assert seen["bandwidth_hz"] == pytest.approx(8e5, rel=0.15)
    assert seen["hum_v"] == pytest.approx(2e-3 / 2**0.5, rel=0.15)
    assert seen["echo"] == pytest.approx(0.1, rel=0.25)
    page = report(result, tmp_path / "a.html").read_text(encoding="utf-8")
    for text in (cli("show", result.path, "--verbose").out, page):
        assert all(words in text for words in ("a bandwidth of", "level distortion of", "hum of"))


def test_payloads_are_renewed_by_the_set_and_each_packet_is_held_against_its_own(
    bench, monkeypatch
):
    monkeypatch.setattr(detection, "SET_SIZE", 3)
    before = bench[0].generator.uploads
    result = measure(bench, 80, "added", packets=20, sampling="plain")
    assert bench[0].generator.uploads - before == 3 * 3  # Each set serves nine packets.
    got = result.receptions()
    assert got["crc"].all()
    assert not got["undetected"].any()


def test_hum_is_followed_but_not_in_a_replay_of_an_earlier_versions_captures(bench):
    hum = {"hum_v": 0.015, "hum_hz": 200.0}
    result = measure(bench, 60, "added", 2, hum, packets=16, keep_captures="9 MB")
    assert result.faults == []  # A trough of hum is not light that has gone missing.
    assert replay(result).differing == ()
    with closing(sqlite3.connect(result.path)) as db, db:
        db.execute("DELETE FROM impairments")
    assert replay(result).differing  # The earlier receiver could not follow such hum.
