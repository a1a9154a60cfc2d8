"""Whole tasks, judged by what is plotted and what is stored."""

import csv
import os
import tomllib

import numpy as np
import pytest
from benches import experiment_text
from operating import pick, plotted, wait
from PyQt6.QtCore import QPoint, Qt
from PyQt6.QtGui import QImage
from PyQt6.QtTest import QTest
from reference_values import MODERATE, numbers, rows

from fsoharq.calibration import Calibration
from fsoharq.drivers.sim import SimBench, SimConfig
from fsoharq.drivers.transport.discovery import Attached
from fsoharq.testbed import load_experiment, open_run


def reference(scheme):
    """The row for 50 mW in each round, at 60 dB."""
    return next(row for row in rows("outage") if row["scheme"] == scheme)


def test_one_click_measures_against_theory(open_window, tmp_path):
    text = '[harq]\nscheme = "ir"\n[power]\nmethod = "equal"\n[run]\npackets = 512\nseed = 3'
    person = open_window(text, out=tmp_path / "first.sqlite")
    live = person.window.live
    assert person.window.safety.bench.text() == "SIMULATED bench"
    assert "off" not in person.laser
    person.click("Start")
    assert "complete" in person.finish()
    assert person.laser == "Laser is off"

    run = open_run(tmp_path / "first.sqlite")
    measured = run.points[0].measured
    x, y = plotted(live.outage, "ir, equal: measured")
    assert list(x) == [1, 2, 3, 4]
    assert y == pytest.approx(measured.outage)
    bars = plotted(live.outage, "ir, equal: measured", 1)[1]
    assert bars == pytest.approx(np.ravel([measured.low, measured.high], "F"))
    for name, scheme, column in [
        ("exact theory", "ir", "outage"),
        ("ir bound", "ir-bound", "outage"),
        ("asymptote", "ir-bound", "asymptote"),
    ]:
        expected = numbers(reference(scheme)[column])
        assert plotted(live.outage, f"ir, equal: {name}")[1] == pytest.approx(expected, rel=1e-6)

    [x] = [x for x, _, entry in live.outage.key._places() if entry.text == "exact theory"]
    QTest.mouseClick(live.outage.key, Qt.MouseButton.LeftButton, pos=QPoint(x + 5, 5))
    assert "ir, equal: exact theory" not in live.outage.items
    assert "ir, equal: asymptote" in live.outage.items

    packets, outages = plotted(live.convergence, "measured")
    assert len(packets) > 5
    assert (packets[-1], outages[-1]) == pytest.approx((512, measured.outage[-1]))
    assert plotted(live.throughput, "measured")[1][-1] == pytest.approx(measured.throughput)
    assert plotted(live.power, "measured")[1][-1] == pytest.approx(1e3 * measured.average_power_w)
    level_db, share = plotted(live.fades, "at the detector")
    sure = level_db >= -30
    assert sure.sum() > 10
    assert share[sure] == pytest.approx(MODERATE.cdf(10 ** (level_db[sure] / 10)), rel=0.15)
    shown = [tuple(each) for each, _ in live.strip.shown]
    assert len(shown) > 10
    assert shown == run.rounds()[["power_w", "reading", "ack"]][-len(shown) :].tolist()

    # Plain sampling sees no outage at 90 dB, which must show as a limit and never as zero.
    changes = {"channel.snr_db": "50 to 90 step 20", "run.sampling": "plain", "run.packets": "100"}
    person.fill(person.window.experiment.form, changes)
    person.click("Start")
    person.finish()
    points = open_run(live.run.path).points
    x, y = plotted(live.outage, "ir, equal: upper limit")
    assert (x[-1], y[-1]) == pytest.approx((90, points[2].measured.high[-1]))
    assert plotted(live.outage, "ir, equal: measured")[0][0] == 50
    assert 90 not in plotted(live.outage, "ir, equal: measured")[0]
    throughputs = [point.measured.throughput for point in points]
    assert plotted(live.throughput, "ir, equal: measured")[1] == pytest.approx(throughputs)
    pick(live.points, "ir, equal, J = 4, R = 2, 50 dB")
    assert plotted(live.convergence, "measured")[1][-1] == pytest.approx(
        points[0].measured.outage[-1]
    )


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
        assert window.safety.bench.text() == "SIMULATED bench"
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
        name = f"{run.path.stem}, simulated, {scheme}, fixed: measured"
        assert plotted(page.chart, name)[1] == pytest.approx(run.points[0].measured.outage)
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


def test_the_form_previews_marks_and_saves(open_window, tmp_path):
    person = open_window('# mine\n[power]\nmethod = "equal"  # the baseline\n')
    page = person.window.experiment
    person.window.tabs.setCurrentWidget(page)
    wait(lambda: page.steps.items and page.methods.items and page.powers.items)
    chosen = page.methods.items["chosen"][1][0].opts["y1"]
    assert 10 ** chosen[0] == pytest.approx(numbers(reference("cc")["outage"])[-1])
    assert [name.split()[0] for name in page.methods.chart.x_names][:2] == ["sca", "exact"]
    assert (np.diff(plotted(page.steps, "steps")[1]) < 1e-9).all()
    assert page.powers.items["Pmax"][1][0].value() == 350

    person.fill(page.form, {"power.average": "400"})
    assert "with its unit" in page.form.fields["power.average"].problem.text()
    person.click("Start")
    assert "Average P0" in person.notice
    assert person.session.idle
    person.fill(page.form, {"power.average": "400 mW", "harq.rate": "0.1 to 0.3 step 0.1, 2"})
    assert page.form.fields["power.average"].problem.isHidden()
    wait(lambda: page.points.count() == 4 and "P0" in page.powers.items)
    wait(lambda: page.powers.items["P0"][1][0].value() == 400)
    assert page.powers.chart.traces[0].y == (100,) * 4

    person.click("Save", page)
    assert "# the baseline" in (tmp_path / "experiment.toml").read_text()
    assert load_experiment(tmp_path / "experiment.toml").tables.harq.rate == (0.1, 0.2, 0.3, 2)
    person.fill(page.form, {"run.packets": "77"})
    pick(page.presets, "Strong turbulence")
    assert page.form.fields["channel.beta"].line.text() == "1.342"
    person.click("Undo")
    assert page.form.fields["run.packets"].line.text() == "77"

    (tmp_path / "typo.toml").write_text("[harq]\nrat = 2")
    person.click("Open", page)
    person.choose_file(tmp_path / "typo.toml")
    assert "did you mean rate" in person.notice
    assert page.form.fields["run.packets"].line.text() == "77"


def test_a_fitted_recording_becomes_the_channel(open_window, tmp_path):
    np.save(tmp_path / "fades.npy", MODERATE.rvs(20_000, np.random.default_rng(1)))
    person = open_window('[channel]\nxi = 1\n[power]\nmethod = "sca"')
    page, draft = person.window.recording, person.window.experiment.form.draft
    person.click("Browse", page)
    person.window.tabs.setCurrentWidget(page)
    person.choose_file(tmp_path / "fades.npy")
    person.click("Fit")
    wait(lambda: "20,000 samples" in page.result.toPlainText())
    recorded, fitted = (plotted(page.tail, name)[1] for name in ("recorded, 95%", "fitted"))
    assert recorded[-5:] == pytest.approx(fitted[-5:], rel=0.15)

    person.click("Use the fit")
    assert 1.5 < draft.get("channel.beta") < 2.2
    assert draft.get("channel.xi") > 1
    person.click("Use the recording", page)
    assert draft.get("channel") == {"trace": str(tmp_path / "fades.npy")}
    assert draft.get("power.method") == "exact"
    assert person.window.experiment.handed_over()


def test_it_remembers_but_opens_on_the_simulated_bench(on_bench, open_window):
    first, _ = on_bench
    first.fill(first.window.experiment.form, {"harq.rate": "3"})
    pick(first.window.theme, "Dark")
    [splitter] = first.window.live.findChildren(type(first.window.live.outage.parent()), "live")
    splitter.setSizes([300, 1000])
    share = splitter.sizes()[0] / sum(splitter.sizes())
    assert first.window.close()

    window = open_window().window
    assert window.experiment.name.text() == "experiment.toml (changed)"
    assert window.experiment.form.fields["harq.rate"].line.text() == "3"
    assert window.palette().window().color().lightness() < 100
    sizes = window.live.findChild(type(splitter), "live").sizes()
    assert sizes[0] / sum(sizes) == pytest.approx(share, abs=0.03)
    assert window.bench.draft.path.name == "bench.toml"
    assert window.session.built_in
    assert window.minimumSizeHint().width() <= 1366
    assert window.minimumSizeHint().height() <= 700
