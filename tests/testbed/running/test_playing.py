"""The bench as a link emulator, judged by what reached the instruments and the light."""

import json
import math
import os
import re
import signal
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
from benches import eventually, running, served, served_directly
from watchdogs import kill_tree

from fsoharq.calibration.tables import read_trace
from fsoharq.core import Lognormal, Recording
from fsoharq.core.outage.process import smooth_fades
from fsoharq.drivers.sim.twins.keysight_33500b import VoltageDrivenTwin
from fsoharq.errors import InputError, Refused
from fsoharq.testbed import Control, off, parse_experiment, play
from fsoharq.testbed.planning.playback import Playback
from fsoharq.testbed.results.arrival import Arrival
from fsoharq.testbed.running.playing import PlayBriefing, PlayProgress

FAST = {"attenuator": "keysight-33500b", "detector": "rigol-dho"}
WEAK = parse_experiment(
    "run.seed = 1\n[channel]\nmodel = 'lognormal'\nsigma = 0.25\ncoherence_time = '4 ms'"
)


def recorded(folder, fades, rate="10 kHz"):
    np.save(folder / "fades.npy", fades)
    return parse_experiment(f"[channel]\ntrace = 'fades.npy'\nsample_rate = '{rate}'", folder)


def sine_db(samples, depth_db, period=500):
    return 10 ** (depth_db / 10 * np.sin(math.tau * np.arange(samples) / period))


@pytest.fixture
def sent(monkeypatch):
    """Each waveform that the generator put out, in volts."""
    waveforms, deliver = [], VoltageDrivenTwin.deliver

    def noting(self, volts, rate_hz):
        waveforms.append(volts)
        deliver(self, volts, rate_hz)

    monkeypatch.setattr(VoltageDrivenTwin, "deliver", noting)
    return waveforms


def after_one_record():
    """A stop and its listener, so that a slow machine takes longer and records no less."""
    stop = Control()

    def listen(news):
        if isinstance(news, PlayProgress):
            stop.request("enough")

    return {"stop": stop, "listen": listen}


def test_a_recording_arrives_as_recorded_and_is_kept_for_fit(tmp_path):
    fades, out = sine_db(20_000, 5), tmp_path / "arrived.csv"
    with served_directly(tmp_path, **FAST) as (sim, path):
        ending = after_one_record()
        played = play(recorded(tmp_path, fades), path, power_w=0.1, arm=True, out=out, **ending)
        assert not sim.laser.on
        assert sim.path.peak_launch_w == pytest.approx(0.1, rel=0.02)
    arrived = read_trace(out)
    assert arrived.interval_s == pytest.approx(1e-4)
    level_db = 10 * np.log10(arrived.values[:1500])
    spectrum = 2 * np.abs(np.fft.rfft(level_db - level_db.mean())) / level_db.size
    assert spectrum.argmax() == 1500 / 500
    assert spectrum.max() == pytest.approx(5, abs=0.1)
    assert played.fidelity.rms_error_db < 0.1
    asked, seen = played.fidelity.wanted, played.fidelity.arrived
    assert seen.scintillation_index == pytest.approx(asked.scintillation_index, rel=0.01)
    # The record holds only four fades, and noise at the level may split any of them.
    assert asked.crossings[0].count == pytest.approx(20 * played.fidelity.seconds, abs=1.5)
    assert 0 <= seen.crossings[0].count - asked.crossings[0].count <= 4
    assert (played.playback.clipped_high, played.playback.clipped_low) == (0, 0)
    assert "SIMULATED" in out.read_text()


def test_the_mean_received_power_is_told_and_too_little_light_is_warned_of(tmp_path):
    experiment = recorded(tmp_path, sine_db(2000, 8))
    with served_directly(tmp_path, **FAST) as (sim, path):
        played = play(experiment, path, power_w=0.01, arm=True, **after_one_record())
        volts = sim.path.voltage.waveform.levels.tolist()
        losses_db = np.array(list(map(sim.path.truth.voltage_db, volts))) + sim.label.path_loss_db
        faint = play(experiment, path, power_w=1e-5, arm=True, **after_one_record())
    assert played.summary()["received_w"] == pytest.approx(
        0.01 * np.mean(10 ** (-losses_db / 10)), rel=0.01
    )
    assert played.summary()["range_db"] == played.playback.range_db == pytest.approx(23.5, abs=0.1)
    assert not played.warnings
    assert "not set truly" in faint.warnings[0]
    assert "dB rms off" in faint.warnings[-1]


def test_the_scopes_noise_is_not_counted_as_fades():
    """At 100 kHz, with 0.13 dB of noise, and with the range's end just under the 1% level."""
    slow = smooth_fades(Lognormal(0.6), 0.006, 30_000, seed=1).in_order
    wanted = np.interp(np.arange(300_000) / 10, np.arange(slow.size), slow)
    played = np.maximum(wanted, np.quantile(wanted, 0.009))
    arrival = Arrival(Playback(wanted, played, played, 1e-5, 11, 0, 21, 0, 0.009))
    arrival.add(played * np.random.default_rng(1).normal(1, 0.03, played.size), 1e-5)
    found = arrival.fidelity()
    assert found.arrived.crossings
    for asked, seen in zip(found.wanted.crossings, found.arrived.crossings, strict=True):
        assert seen.rate_hz == pytest.approx(asked.rate_hz, rel=0.2)


def test_the_clipping_is_told_before_consent_and_no_sample_passes_the_voltage_limit(tmp_path, sent):
    heard = []

    def consent(power_w):
        assert isinstance(heard[-1], PlayBriefing)
        assert not sim.laser.on
        return True

    fades = sine_db(25_000, 20)
    with served_directly(tmp_path, **FAST | {"detector": "thorlabs-pm100"}) as (sim, path):
        experiment = recorded(tmp_path, fades)
        played = play(
            experiment, path, power_w=0.01, arm=consent, duration_s=0.2, listen=heard.append
        )
    assert sent[-1].size == fades.size
    assert 0 <= min(map(np.min, sent)) < max(map(np.max, sent)) <= 5
    # A sine spends arccos(x)/π of its time below −x.
    below = math.acos((played.playback.span_db - 20) / 20) / math.pi
    assert played.playback.true_down_to == pytest.approx(below, abs=0.01)
    assert re.search(f"valid down.* {below:.2g}", str(played.playback))
    assert played.fidelity is None
    assert played.stopped is None
    # With no clipping, 25 independent fades set the limit, as they do in `fit`.
    white = Recording(np.random.default_rng(0).gamma(4, size=10_000), interval_s=1e-3)
    assert 25e-4 <= replace(played.playback, clipped_low=0, recording=white).true_down_to < 50e-4


def test_a_standard_vector_fits_and_a_longer_one_is_refused_with_what_would(tmp_path, sent):
    with served_directly(tmp_path, **FAST) as (sim, path):
        longer = recorded(tmp_path, sine_db(1_200_000, 3))
        with pytest.raises(Refused, match=r"holds 1,048,\d+.* 104\.8 s") as refusal:
            play(longer, path, power_w=0.01, arm=True, duration_s=0.05)
        for fix, samples in zip(refusal.value.fixes, (1_040_000, 1_047_600), strict=True):
            ((key, value),) = fix.keys.items()
            assert f'{key} = "{value}"' in str(refusal.value)
            fixed = parse_experiment(
                f"{longer.text}\n{key.partition('.')[2]} = '{value}'", tmp_path
            )
            assert fixed.tables.channel.read(tmp_path).values.size == samples
        assert sim.path.peak_launch_w == 0
        standard = recorded(tmp_path, sine_db(1_000_000, 3))
        assert play(standard, path, power_w=0.01, arm=True, duration_s=0.05).seconds >= 0.05
    assert sent[-1].size == 1_000_000


@pytest.mark.parametrize(
    ("options", "arguments", "error", "words"),
    [
        (FAST, {"arm": False}, Refused, "arm"),
        (FAST, {"power_w": 0.5}, Refused, "400 mW"),
        (FAST, {"power_w": math.nan}, InputError, "power_w"),
        (FAST, {"duration_s": math.nan}, InputError, "duration_s"),
        (FAST, {"out": "arrived.npy"}, InputError, "CSV"),
        (FAST | {"detector": "thorlabs-pm100"}, {"out": "arrived.csv"}, Refused, "oscilloscope"),
        ({}, {}, Refused, "voltage-driven"),
    ],
)
def test_what_cannot_be_played_is_refused_in_the_dark(
    tmp_path, monkeypatch, options, arguments, error, words
):
    monkeypatch.chdir(tmp_path)
    experiment = recorded(tmp_path, sine_db(2000, 3))
    with served_directly(tmp_path, **options) as (sim, path):
        with pytest.raises(error, match=words):
            play(experiment, path, **{"power_w": 0.01, "arm": True, "duration_s": 1} | arguments)
        assert sim.path.peak_launch_w == 0
    assert not (tmp_path / "arrived.csv").exists()


def test_the_command_plays_a_model(tmp_path, cli, sent):
    (tmp_path / "weak.toml").write_text(WEAK.text)
    with served_directly(tmp_path, **FAST) as (_, path):
        arguments = ("--bench", path, "--arm", "--power", "50mW", "--duration", "1.5 s", "--json")
        done = cli("play", "weak.toml", *arguments)
    found = json.loads(done.out)
    assert (done.status, found["status"], found["seed"]) == (0, "complete", 1)
    assert found["simulated"]
    assert "valid down" in done.err
    assert sent[-1].size == found["samples"] == 1_000_000


def test_a_filter_taken_out_ends_the_playback(tmp_path):
    def limited(text):
        return text.replace('max_input = "500 mW"', 'max_input = "20 mW"')

    with served(tmp_path, limited, **FAST) as (sim, path):
        sim.path.extra_loss_db = -10
        with pytest.raises(Refused, match=r"detector\.max_input"):
            play(recorded(tmp_path, sine_db(2000, 3)), path, power_w=0.01, arm=True, duration_s=9)
        assert not sim.laser.on


@contextmanager
def mid_playback(folder):
    (folder / "short.toml").write_text(recorded(folder, sine_db(2000, 3)).text)
    with served(folder, **FAST) as (sim, path):
        arguments = (folder / "short.toml", "--bench", path, "--arm", "--power", "10mW", "--json")
        with running("play", *arguments, start_new_session=True) as process:
            eventually(lambda: sim.path.peak_launch_w > 0.009 or process.poll() is not None)
            assert sim.laser.on, process.communicate()
            yield sim, process, path


@pytest.mark.skipif(os.name == "nt", reason="POSIX signals")
@pytest.mark.parametrize("how", ["kill", "signal", "off", "interlock"])
def test_however_a_playback_ends_the_laser_is_off(tmp_path, how):
    with mid_playback(tmp_path) as (sim, process, path):
        {
            "kill": lambda: kill_tree(process.pid),
            "signal": lambda: process.send_signal(signal.SIGINT),
            "off": lambda: off(path),
            "interlock": lambda: setattr(sim.laser, "interlock_open", True),
        }[how]()
        printed, said = process.communicate()  # The watchdog shares the pipe, so it has ended too.
        assert not sim.laser.on
    assert process.returncode != 0
    assert "Traceback" not in said
    if how in ("signal", "off"):
        assert json.loads(printed)["status"] == "stopped"
