"""A whole day, judged by what is plotted and what is stored."""

import csv
import os
import tomllib

import pytest
from benches import experiment_text
from operating import pick, plotted, wait
from PyQt6.QtGui import QImage
from PyQt6.QtTest import QTest

from fsoharq.calibration import Calibration
from fsoharq.drivers.sim import SimBench, SimConfig
from fsoharq.drivers.transport.discovery import Attached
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
        assert "Missing" in form.fields["laser.max_power"].problem.text()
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
        assert "whole number" in form.fields["detector.averages"].problem.text()
        person.fill(form, {"detector.averages": "2"})
        person.click("Save", window.bench)
        person.choose_file(tmp_path / "lab")
        saved = tomllib.loads((tmp_path / "lab.toml").read_text())
        assert (saved["laser"]["max_power"], saved["detector"]["averages"]) == ("380 mW", 2)

        sim.laser.interlock_open = True
        person.click("Check", window.bench)
        assert "interlock" in person.finish()
        assert "To do: Close the interlock" in window.bench.findings.toPlainText()
        wait(lambda: "open" in window.safety.interlock.text())
        sim.laser.interlock_open = False
        person.click("Start")
        assert "Calibration tab" in person.finish()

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
        assert found_db == pytest.approx(setting_db, abs=3)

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
    (tmp_path / "runs/junk.sqlite").write_text("not a run")
    page = window.runs
    window.tabs.setCurrentWidget(page)
    wait(lambda: page.table.topLevelItemCount() == 3)
    assert page.table.topLevelItem(2).text(1) == "unreadable"
    for at in (0, 1):
        page.table.topLevelItem(at).setSelected(True)
    wait(lambda: page.summary.toPlainText().count("SIMULATED") == 2)
    for scheme, run in runs.items():
        name = f"{run.path.stem}, {scheme}, fixed: measured"
        assert plotted(page.chart, name)[1] == pytest.approx(run.points[0].measured.outage)
    assert "SIMULATED" in page.chart.chart.title
    pick(page.quantity, "Throughput")
    for scheme, run in runs.items():
        name = f"{run.path.stem}, {scheme}, fixed: measured"
        assert plotted(page.chart, name)[1] == pytest.approx([run.points[0].measured.throughput])
    person.click("Save picture")
    person.choose_file(tmp_path / "both.png")
    assert QImage(str(tmp_path / "both.png")).width() == 2 * page.chart.width()

    page.table.topLevelItem(0).setSelected(False)
    [run] = [run for run in runs.values() if run.path.stem == page.table.topLevelItem(1).text(0)]
    QTest.keyClicks(page.note.line, "<b>fibre</b> cleaned\r")
    wait(lambda: "Note: <b>fibre</b> cleaned" in page.summary.toPlainText())
    assert open_run(run.path).notes == ["<b>fibre</b> cleaned"]
    (tmp_path / "out.summary.csv").write_text("mine")
    person.click("Data")
    person.choose_file(tmp_path / "out.csv")
    assert person.notice == "Replace out.summary.csv?"
    assert (tmp_path / "out.summary.csv").read_text() == "mine"
    person.click("Replace")
    wait(lambda: "Wrote" in person.notice)
    with (tmp_path / "out.csv").open() as file:
        assert len(list(csv.DictReader(file))) == len(run.rounds())
    for button, name, start in (("Report", "out.html", b"<!"), ("Plots", "out.pdf", b"%PDF")):
        person.click(button)
        person.choose_file(tmp_path / name)
        wait(lambda: "Wrote" in person.notice)
        assert (tmp_path / name).read_bytes().startswith(start)
