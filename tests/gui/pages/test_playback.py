"""The bench as a link emulator, judged by the simulated laser."""

import numpy as np
import pytest
from benches import served
from operating import plotted, wait

from fsoharq.gui.forms.drafts import Draft
from fsoharq.testbed.results.run import as_stored


def test_fades_play_on_steady_light_until_the_off_button(open_window, tmp_path):
    fast = {"attenuator": "keysight-33500b", "detector": "rigol-dho"}
    levels_db = (
        -8 + 6 * np.sin(np.arange(2000) * np.pi / 50) + np.sin(np.arange(2000) * np.pi / 1000)
    )
    np.save(tmp_path / "z.npy", 10 ** (levels_db / 10))
    with served(tmp_path, **fast) as (sim, path):
        person = open_window('[channel]\ntrace = "z.npy"\nsample_rate = "10 kHz"', bench=path)
        window, page = person.window, person.window.playback
        window.go("Playback")
        person.fill(page.form, {"power": "2,5 mW"})
        person.click("Play…")
        assert person.session.idle
        person.click("Use 2.5 mW")
        person.fill(page.form, {"duration": "6"})
        page.keep.click()
        person.click("Play…")
        person.choose_file(tmp_path / "arrived.csv")
        wait(lambda: "valid down to an outage" in window.banners.question.text.text())
        assert sim.path.peak_launch_w == 0
        person.click("Switch on, up to 2.5 mW")
        wait(lambda: page.error.value.text().endswith("dB"))
        assert sim.path.peak_launch_w == pytest.approx(2.5e-3, rel=0.05)
        wanted, arrived = (plotted(page.chart, name)[1] for name in ("wanted", "arrived"))
        assert 11.9 < np.ptp(wanted) < 14.1  # wherever in the recording it began
        assert arrived == pytest.approx(wanted, abs=0.5)
        window.safety.off.click()
        person.finish()
        assert not sim.laser.on
    assert page.table.topLevelItem(0).text(0) == "Scintillation index"
    assert person.buttons("Fit it")
    assert (tmp_path / "arrived.csv").stat().st_size > 10_000


def test_a_recording_that_is_too_long_is_cut_by_a_button_before_any_question(open_window, tmp_path):
    np.save(tmp_path / "z.npy", np.random.default_rng(1).lognormal(0, 0.3, 1_200_000))
    with served(tmp_path, attenuator="keysight-33500b", detector="rigol-dho") as (sim, path):
        person = open_window('[channel]\ntrace = "z.npy"\nsample_rate = "10 kHz"', bench=path)
        window = person.window
        window.go("Playback")
        person.click("Play…")
        assert "1,200,000 samples" in person.finish()
        assert person.buttons("Resample it")
        person.click("Play the first")
        length = window.experiment.form.draft.get("channel.length")
        assert f"“Length” is now {length}" in person.notice
        wait(lambda: f"{length} of fades" in window.banners.question.text.text())
        person.click("Cancel")
        person.finish()

        window.experiment.replace(
            Draft('[power]\nmethod = "constant"\npeak = "1 W"\naverage = "2 W"'), ""
        )
        person.click("Start")
        person.click("Use a peak of")
        peak = window.experiment.form.draft.get("power.peak")
        wait(lambda: person.buttons(f"Switch on, up to {peak}"))
        person.click("Cancel")
        person.finish()
        assert sim.path.peak_launch_w == 0


def test_a_campaign_on_a_transmitter_is_played_and_listed(open_window, tmp_path):
    night = '[playback]\nreceived = ["-20 dBm", "-25 dBm"]\nduration = "0.2 s"\nsettle = "0 s"\n'
    with served(tmp_path, laser=None, attenuator="keysight-33500b") as (sim, path):
        person = open_window(f'{night}sensitivity = "-28 dBm"', bench=path)
        window = person.window
        assert "Transmitter" in window.safety.laser.text()
        window.go("Align")
        assert not person.buttons("Light on")[0].isEnabled()
        person.click("Check", window.bench)
        person.finish()
        assert "cannot switch" in window.bench.overview.path.instruments["laser"].findings.text()
        person.click("Start")
        person.click("Play the campaign")
        wait(lambda: "cannot switch the transmitter" in window.banners.question.text.text())
        person.click("Let its light through")
        assert "complete" in person.finish()
        assert sim.path.attenuation_db() > 23
        window.safety.off.click()
        person.finish()
        assert "went off" not in window.live.log.toPlainText()
        assert window.bench.overview.path.instruments["laser"].light.text() != "No light"
    (theory,) = (name for name in window.playback.chart.items if name.endswith("theory"))
    assert plotted(window.playback.chart, theory)[0] == pytest.approx([-25, -20])
    window.go("Runs")
    wait(lambda: window.runs.table.topLevelItemCount() == 1)
    window.runs.table.setCurrentItem(window.runs.table.topLevelItem(0))
    wait(lambda: "-28.0 dBm" in window.runs.summary.toPlainText())


def test_a_stopped_campaign_is_resumed_from_the_runs_tab(open_window, tmp_path):
    night = '[playback]\nreceived = ["-20 dBm", "-25 dBm"]\nduration = "1 s"\nsettle = "0 s"\n'
    with served(tmp_path, laser=None, attenuator="keysight-33500b") as (_, path):
        person = open_window(night, bench=path)
        window = person.window
        person.fill(window.playback.form, {"duration": "5 s"})  # as a single playback left it
        person.click("Play…", window.playback)
        person.click("Let its light through")
        wait(lambda: window.playback.time.value.text() != "—")
        window.safety.stop.click()
        assert "points are stored" in person.finish()
        window.session.notify(None)
        window.go("Runs")
        person.click("Resume run")
        person.click("Let its light through")
        assert "complete" in person.finish()
    [stored] = (tmp_path / "runs").glob("*.sqlite")
    assert as_stored(stored).status == "complete"
