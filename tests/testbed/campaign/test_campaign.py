"""A campaign, judged by the simulated light at the modem, and by what its run file gives back."""

import csv
import json
import re
import sqlite3
import time
from contextlib import closing

import numpy as np
import pytest
from benches import served, served_directly
from scipy import stats

from fsoharq.calibration.tables import read_trace
from fsoharq.errors import FsoharqError, InputError, Refused, Stopped
from fsoharq.testbed import Control, export, open_run, play, plot, report, resume
from fsoharq.testbed.reporting.comparison import chart_of
from fsoharq.testbed.running.emulation.emulator import PointPlayed

OWN_LIGHT = {"laser": None, "attenuator": "keysight-33500b"}
SENSITIVITY_W = 10**-2.8 / 1000


def night(received=("-20 dBm", "-25 dBm"), channel=None, **playback):
    playback = {"received": received, "duration": "0.1 s", "settle": "0 s"} | playback
    channel = channel or {"coherence_time": "1 ms"}
    return {"channel": channel, "playback": playback, "run": {"seed": 1}}


class LightCounter:
    """A modem with no time to lock, on the light that the simulator truly gives it."""

    def __init__(self, sim):
        self.sim, self.powers_w = sim, []

    def start(self):
        path = self.sim.path
        waveform = path.voltage.waveform
        times_s = time.monotonic() + np.arange(waveform.levels.size) / waveform.rate_hz
        self.powers_w.append(path.received_at(times_s))

    def stop(self):
        return self.powers_w[-1].size, np.sum(self.powers_w[-1] < SENSITIVITY_W)

    @property
    def means_dbm(self):
        return [10 * np.log10(each.mean()) + 30 for each in self.powers_w]


@pytest.fixture(scope="module")
def played(tmp_path_factory):
    folder = tmp_path_factory.mktemp("night")
    channel = {"model": "lognormal", "sigma": [0.2, 0.8, 1.5], "coherence_time": "1 ms"}
    experiment = night(channel=channel, sensitivity="-28 dBm")
    experiment["run"]["notes"] = "=1+1 <script>"
    with served_directly(folder, randomise=True, seed=3, **OWN_LIGHT) as (sim, path):
        counter, sim.attenuator.state["sync"] = LightCounter(sim), False
        done = play(experiment, path, arm=True, counter=counter, out=folder / "night.sqlite")
        assert sim.attenuator.state["sync"]
    return done, counter


def test_the_stated_power_is_the_true_mean_whatever_the_turbulence(played):
    done, counter = played
    table = done.to_dataframe()
    assert list(table.sigma) == [0.2, 0.2, 0.8, 0.8, 1.5, 1.5]
    assert list(table.received_dbm) == [-20, -25] * 3
    assert counter.means_dbm == pytest.approx(list(table.received_dbm), abs=0.05)
    assert list(table.measured_dbm) == pytest.approx(list(table.played_dbm), abs=0.05)
    assert any("were moved" in text for text in done.warnings)  # The strongest is much clipped.


def test_theory_is_the_share_of_time_under_the_sensitivity(played):
    """A count that a busy computer ends late holds a little more than the period."""
    table = played[0].to_dataframe()
    late = np.abs(1 - table.period_s / table.duration_s)
    assert (np.abs(table.loss - table.theory) <= 0.003 + late).all()
    assert ((table.low <= table.loss) & (table.loss <= table.high)).all()
    law = stats.lognorm(0.8, scale=np.exp(-(0.8**2) / 2))
    assert table.loss[3] == pytest.approx(law.cdf(10**-0.3), rel=0.02)


def test_it_shows_plots_exports_and_reports_the_same_numbers(played, cli, tmp_path):
    done = played[0]
    losses = list(done.to_dataframe().loss)
    shown = json.loads(cli("show", done.path, "--json").out)
    assert [point["loss"] for point in shown["points"]] == losses
    assert f"{losses[3]:.3g}" in cli("show", done.path).out
    for file in export(done.path, tmp_path / "night.csv"):
        rows = list(csv.DictReader(file.read_text("utf-8-sig").splitlines()))
        assert [float(row["loss"]) for row in rows] == losses
        assert {row["simulated"] for row in rows} == {"True"}
    assert f"{losses[3]:.3g}" in export(done, tmp_path / "night.tex")[0].read_text()
    assert str(losses[3]) in plot(done.path, tmp_path / "figure.png")[1].read_text("utf-8-sig")
    page = report(done.path, tmp_path / "night.html").read_text("utf-8")
    assert all(text in page for text in ("SIMULATED", f"{losses[3]:.3g}", "cannot switch off"))
    assert "<script>" not in page
    assert cli("replay", done.path).status == 2


def test_the_played_fades_are_exported_with_their_start(played, cli, tmp_path):
    done, counter = played
    assert cli("export", done.path, "--fades", 3, "--out", "fades.csv").status == 0
    trace = read_trace(tmp_path / "fades.csv")
    assert np.sort(trace.values) == pytest.approx(np.sort(counter.powers_w[3]), rel=0.02)
    start_s = float(re.search(r"Unix time ([\d.]+)", (tmp_path / "fades.csv").read_text())[1])
    assert done.points[2]["start_s"] < start_s <= done.points[3]["start_s"] + 1e-3
    assert "0 to 5" in cli("export", done.path, "--fades", 6, "--out", "other.csv").err


def test_a_file_that_has_lost_a_count_is_called_damaged(played, tmp_path):
    (copy := tmp_path / "copy.sqlite").write_bytes(played[0].path.read_bytes())
    with closing(sqlite3.connect(copy)) as db, db:
        db.execute("DELETE FROM results WHERE point = 2")
    with pytest.raises(InputError, match="damaged"):
        open_run(copy)


def test_a_night_needs_megabytes(tmp_path):
    """Eight hours, whose file is whole before its first point ends."""
    stop = Control()
    powers = [f"{-26 + step / 20} dBm" for step in range(160)]
    channel = {"alpha": [2.3, 4, 8], "coherence_time": "10 ms"}

    class Stopping:
        start, stop = (lambda _: stop.request("enough")), lambda _: (1, 0)

    experiment, out = night(powers, channel, duration="60 s"), tmp_path / "night.sqlite"
    with served_directly(tmp_path, **OWN_LIGHT) as (_, path), pytest.raises(Stopped):
        play(experiment, path, arm=True, counter=Stopping(), out=out, stop=stop)
    assert len(open_run(out).points) == 480
    assert out.stat().st_size < 3e6


def test_a_stopped_campaign_resumes_with_the_same_fades_and_only_what_is_left(tmp_path):
    out, stop = tmp_path / "night.sqlite", Control()

    def listen(news):
        if isinstance(news, PointPlayed):
            stop.request("enough")

    with served_directly(tmp_path, **OWN_LIGHT) as (sim, path):
        counter = LightCounter(sim)
        with pytest.raises(Stopped):
            play(night(), path, arm=True, counter=counter, out=out, stop=stop, listen=listen)
        before = open_run(out)
        assert (before.status, before.points[1]["sent"]) == ("stopped", None)
        with pytest.raises(Refused, match="LightCounter"):
            resume(out, arm=True)
        path.write_text(path.read_text("utf-8") + "chain = false\n", "utf-8")
        after = resume(out, arm=True, counter=counter)
    assert ["chain" in " ".join(each.warnings) for each in (before, after)] == [False, True]
    assert (after.status, after.points[0]) == ("complete", before.points[0])
    assert counter.means_dbm == pytest.approx([-20, -25], abs=0.05)
    assert np.sort(before.fades(1)[1]) == pytest.approx(np.sort(counter.powers_w[1]), rel=0.02)


@pytest.mark.parametrize(("fails", "counted"), [({0}, []), ({1}, [0, 2, 3]), ({1, 2}, [0])])
def test_one_failure_of_a_counter_that_has_worked_does_not_end_the_night(tmp_path, fails, counted):
    calls = []

    class Failing:
        def start(self):
            calls.append(len(calls))

        def stop(self):
            return (10, 1 // (calls[-1] not in fails))

    experiment, out = night([f"{-20 - step} dBm" for step in range(4)]), tmp_path / "night.sqlite"
    with served_directly(tmp_path, **OWN_LIGHT) as (sim, path):
        with pytest.raises(FsoharqError, match="ZeroDivisionError"):
            play(experiment, path, arm=True, counter=Failing(), out=out)
        assert sim.path.attenuation_db() > 23
    failed = open_run(out)
    assert failed.status == "failed"
    assert [at for at, point in enumerate(failed.points) if point["sent"]] == counted


def test_a_count_that_began_long_before_its_fades_is_dropped_and_made_again(tmp_path):
    class Steady:
        """The generator is slow to start the first fades, so that count loses nothing."""

        needs_steady_light, starts = True, 0

        def start(self):
            self.starts += 1

        def stop(self):
            return 100, 0 if self.starts == 1 else 7

    def deliver(volts, rate_hz):
        if counter.starts == 1 and volts.size > 1 and sim.path.voltage.waveform is None:
            time.sleep(0.5)
        sim.path.voltage.follow(volts, rate_hz)

    with served(tmp_path, **OWN_LIGHT) as (sim, path):
        counter, sim.attenuator.deliver = Steady(), deliver
        done = play(night("-20 dBm"), path, arm=True, counter=counter, out=tmp_path / "a.sqlite")
    assert done.points[0]["lost"] == 7
    assert "dropped" in done.faults[0].text


def test_a_range_attenuator_takes_a_transmitter_under_the_fast_ones_range(tmp_path):
    with served_directly(
        tmp_path, range_attenuator="keysight-8157x", noise_w=1e-11, **OWN_LIGHT
    ) as bench:
        counter = LightCounter(bench[0])
        play(night("-40 dBm"), bench[1], arm=True, counter=counter, out=tmp_path / "night.sqlite")
    assert counter.means_dbm == pytest.approx([-40], abs=0.1)


def test_a_laser_and_a_range_attenuator_reach_far_apart_powers(tmp_path):
    options = {"attenuator": "siglent-sdg", "range_attenuator": "keysight-8157x"}
    with served_directly(tmp_path, **options) as (sim, path):
        counter, experiment = LightCounter(sim), night(["5 dBm", "-35 dBm"])
        done = play(experiment, path, arm=True, counter=counter, out=tmp_path / "night.sqlite")
        assert not sim.laser.on
        assert sim.path.peak_launch_w == pytest.approx(done.points[0]["launch_w"], rel=0.02)
    assert counter.means_dbm == pytest.approx([5, -35], abs=0.2)
    assert "were moved" not in " ".join(done.warnings)
    assert "smooths them" in done.warnings[0]


def test_a_short_recording_has_the_stated_mean_over_the_time_that_is_counted(tmp_path):
    """One and a half periods, of which the first half is four times as bright."""
    np.save(tmp_path / "z.npy", np.repeat([4.0, 1.0], 1000))
    channel = {"trace": tmp_path / "z.npy", "sample_rate": "10 kHz"}
    with served_directly(tmp_path, **OWN_LIGHT) as (sim, path):
        counter, experiment = LightCounter(sim), night("-20 dBm", channel, duration="0.3 s")
        play(experiment, path, arm=True, counter=counter, out=tmp_path / "night.sqlite")
    assert counter.powers_w[0].max() == pytest.approx(1e-5 * 4 / 3, rel=0.02)


def test_cuts_of_a_recording_keep_their_start_times_and_make_one_curve(tmp_path):
    np.save(tmp_path / "z.npy", np.random.default_rng(0).uniform(0.5, 2, 4000))
    cuts = {"start": ["0 s", "0.2 s"], "length": ["0.1 s", "0.15 s"]}
    channel = {"trace": tmp_path / "z.npy", "sample_rate": "10 kHz"} | cuts
    experiment = night("-20 dBm", channel, sensitivity="28 dBm")  # with its minus sign forgotten
    experiment["run"]["together"] = ["channel.start", "channel.length"]
    with served_directly(tmp_path, **OWN_LIGHT) as (_, path):
        began_s = time.time()
        done = play(experiment, path, arm=True, out=tmp_path / "night.sqlite")
    table = done.to_dataframe()
    assert table["trace_start_s"].tolist() == [0, 0.2]
    assert (table["start_s"] > began_s).all()
    assert [each.x for each in chart_of(done, axis="start").traces if each.y] == [(0, 0.2)]
    assert "never reaches" in " ".join(done.warnings)


def test_light_that_is_off_the_stated_mean_is_warned_of(tmp_path):
    with served_directly(tmp_path, **OWN_LIGHT) as (sim, path):
        sim.path.extra_loss_db = 0.3
        done = play(night("-20 dBm"), path, arm=True, out=tmp_path / "night.sqlite")
    (point,) = done.points
    assert point["measured_dbm"] - point["played_dbm"] == pytest.approx(-0.3, abs=0.02)
    assert re.search(r"-0\.[23]\d dB from the calibration", " ".join(done.warnings))


def test_iperf3_shows_what_the_modem_loses_in_locking_again(tmp_path, cli, iperf3_port):
    lines = "run.seed = 1", "[playback]", 'received = "-21 dBm"', 'sensitivity = "-28 dBm"'
    (tmp_path / "night.toml").write_text(
        "\n".join([*lines, 'duration = "2 s"', 'settle = "0.1 s"'])
    )
    with served(tmp_path, modem_to=iperf3_port, relock_s=0.02, **OWN_LIGHT) as (sim, path):
        modem = f"127.0.0.1:{sim.modem.port}"
        done = cli("play", "night.toml", "--bench", path, "--arm", "--iperf3", modem, "--json")
        (point,) = json.loads(done.out)["points"]
        assert point["lost"] == pytest.approx(sim.modem.dropped, abs=25)
    assert point["sent"] == pytest.approx(2000, rel=0.1)
    assert point["loss"] > 2 * point["theory"] > 0.2
    assert point["relock_s"] == pytest.approx(0.02, rel=0.5)


@pytest.mark.parametrize(
    ("experiment", "arguments", "cause"),
    [
        (night("-10 dBm"), {}, r"-36\.7 dBm to -13\.2 dBm"),
        (night("-40 dBm"), {}, "fixed attenuator"),
        (night(duration="0.01 s", channel={"coherence_time": "1 s"}), {}, "playback.duration"),
        (night(), {"duration_s": 1}, "playback.duration"),
        (night(), {"power_w": 1e-3}, "--power"),
        (night(), {"counter": LightCounter}, "class"),
        (night(), {"counter": print}, r"no start\(\)"),
        (night(), {"iperf3": "-R"}, "HOST"),
        (night(), {"out": "night.csv"}, "run file"),
        ({"playback": {"duration": "1 s"}}, {}, "playback.received"),
        ({}, {"iperf3": "127.0.0.1:1"}, "playback.received"),
    ],
)
def test_what_cannot_be_played_is_refused_before_consent(tmp_path, experiment, arguments, cause):
    with served_directly(tmp_path, **OWN_LIGHT) as (sim, path):
        with pytest.raises(InputError, match=cause):
            play(experiment, path, **{"arm": pytest.fail, "out": tmp_path / "a.sqlite"} | arguments)
        assert not sim.attenuator.received
    assert not (tmp_path / "a.sqlite").exists()


def test_a_campaign_of_several_recordings_and_models_exports_each_points_own(tmp_path):
    for name in "ab":
        np.save(tmp_path / f"{name}.npy", np.repeat([2.0, 1.0], 500))
    channel = {"model": ["recording", "lognormal"], "sigma": [0.3], "sample_rate": "10 kHz"}
    channel["trace"] = [tmp_path / "a.npy", tmp_path / "b.npy"]
    with served_directly(tmp_path, **OWN_LIGHT) as (_, path):
        done = play(night("-20 dBm", channel), path, arm=True, out=tmp_path / "night.sqlite")
    assert done.settings()["channel"]["trace"] == list(map(str, channel["trace"]))
    with export(done, tmp_path / "night.csv")[1].open(encoding="utf-8-sig") as summary:
        assert [row["sigma"] for row in csv.DictReader(summary)] == ["", "", "0.3"]


def test_a_campaign_keeps_the_warning_of_a_limit_that_no_instrument_enforces(tmp_path):
    with served_directly(tmp_path, laser="siglent-sdg", attenuator="keysight-33500b") as (_, path):
        done = play(night("-5 dBm"), path, arm=True, out=tmp_path / "night.sqlite")
    assert "external_limit" in " ".join(done.warnings)
