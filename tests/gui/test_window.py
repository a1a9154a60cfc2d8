"""A whole day, judged by what is plotted and what is stored."""

import os
import tomllib

import pytest
from benches import experiment_text
from operating import plotted, wait

from fsoharq.calibration import Calibration
from fsoharq.drivers.sim import SimBench, SimConfig
from fsoharq.drivers.transport.diagnosis import Attached
from fsoharq.testbed import open_run


def test_from_a_cold_bench_to_exported_results(open_window, tmp_path):
    person = open_window(experiment_text(64))
    window = person.window
    with SimBench(SimConfig(serial=f"COLD{os.getpid()}")) as sim:
        person.click("My instruments", window.bench)
        person.click("Start")
        assert "Save the bench" in person.notice
        person.click("Save", window.bench)
        form = window.bench.editor.form
        assert "Missing" in form.fields["laser.max_power"].problem
        for role, connection in sim.label.connections.items():
            where = {f"{role}.driver": connection.driver, f"{role}.address": connection.address}
            person.fill(form, where)
        window.bench.editor.offer(
            [Attached("COM7", "a port"), Attached(connection.address, "ours")]
        )
        person.fill(form, {"detector.address": ""})
        window.bench.editor.found["detector"].actions()[1].trigger()
        limits = {
            "laser.wavelength": "1550 nm",
            "laser.max_power": "380 mW",
            "laser.max_current": "950 mA",
            "attenuator.max_input": "2 W",
            "detector.max_input": "500 mW",
            "detector.averages": "0",
            "path_loss": f"{sim.label.path_loss_db} dB",
        }
        person.fill(form, limits)
        assert "whole number" in form.fields["detector.averages"].problem
        person.fill(form, {"detector.averages": "2"})
        person.click("Save", window.bench)
        person.choose_file(tmp_path / "lab")
        saved = tomllib.loads((tmp_path / "lab.toml").read_text())
        assert (saved["laser"]["max_power"], saved["detector"]["averages"]) == ("380 mW", 2)

        sim.laser.interlock_open = True
        person.click("Check", window.bench)
        assert "interlock" in person.finish()
        laser, *_, detector = window.bench.overview.path.instruments.values()
        assert (laser.state.text(), detector.state.text()) == ("✗ Failed", "✓ Ready")
        assert "To do: Close the interlock" in laser.findings.text()
        wait(lambda: "open" in window.safety.interlock.text())
        sim.laser.interlock_open = False
        person.click("Check", window.bench)
        person.finish()
        assert "align" in window.bench.overview.advice.text()  # though it has a path loss
        person.click("Start")
        assert "Calibration tab" in person.finish()
        person.click("Go to Calibration", within=window.status_bar)
        assert window.calibration.isVisible()
        window.go("Live")

        person.click("Calibrate", window.calibration)
        wait(lambda: "380 mW" in window.banners.question.text.text())
        assert sim.path.peak_launch_w == 0
        person.click("Switch on, up to 380 mW")
        assert "lab.calibration.json" in person.finish()
        assert window.safety.bench.text() == "SIMULATED: lab"
        calibration = Calibration.load(tmp_path / "lab.calibration.json")
        charts = window.calibration.charts
        assert plotted(charts["laser"], "curve")[1][-1] == pytest.approx(
            1e3 * calibration.laser.max_power_w
        )
        setting_db, found_db = plotted(charts["attenuator"], "points")
        true_db = [sim.path.truth.attenuation_db(each) - each for each in setting_db]
        assert found_db == pytest.approx(true_db, abs=0.05)

        # One confirmation covers the queue only as far as the power that it named.
        person.click("Add to queue", window.experiment)
        higher = {"power.peak": "370 mW", "power.levels": "100 mW, 200 mW, 370 mW"}
        person.fill(window.experiment.form, {"harq.scheme": "ir"})
        person.click("Add to queue", window.experiment)
        person.fill(window.experiment.form, higher)
        person.click("Add to queue", window.experiment)
        person.click("Run queue")
        person.click("Switch on for the 2 queued too")
        wait(lambda: "370 mW" in window.banners.question.text.text())
        person.click("Cancel")
        person.finish()
        assert len(window.runner.queue) == 1
        assert not sim.laser.on

    runs = {
        run.stages[0].plan.scenario.scheme: run
        for run in map(open_run, tmp_path.glob("runs/*.sqlite"))
    }
    assert {scheme: run.status for scheme, run in runs.items()} == dict.fromkeys(
        ("cc", "ir"), "complete"
    )
