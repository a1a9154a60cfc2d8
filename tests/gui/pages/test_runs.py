"""Past runs, told apart and exported."""

import csv
import shutil
import sys

import pytest
from benches import experiment_text, served
from operating import pick, plotted, wait
from PyQt6.QtCore import Qt
from PyQt6.QtTest import QTest
from PyQt6.QtWidgets import QLineEdit
from watchdogs import without_watchdog

from fsoharq.gui.jobs import browsing
from fsoharq.gui.pages.runs import COLUMNS
from fsoharq.testbed import open_run, parse_experiment, run
from fsoharq.testbed.storage.runfile import claim


def rows_of(path):
    with path.open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def test_runs_are_told_apart_repeated_and_exported(open_window, tmp_path, monkeypatch):
    (folder := tmp_path / "runs").mkdir()
    runs = {}
    with served(tmp_path) as (_, bench), without_watchdog():
        for name, beta in (("Roof, calm", 3), ("Roof, windy", 1.2)):
            text = experiment_text(64, snr_db=f"60\nbeta = {beta}", run=f'name = "{name}"')
            runs[name] = run(parse_experiment(text), bench, out=folder / f"{beta}.sqlite", arm=True)
    calm, windy = runs.values()
    shutil.copyfile(__file__, folder / "junk.sqlite")
    person = open_window()
    page, table = person.window.runs, person.window.runs.table
    person.window.go("Runs")

    def cells(title):
        return [row.text(COLUMNS.index(title)) for row in table.rows if not row.isHidden()]

    wait(lambda: any(cells("Outage")))
    assert cells("Name") == ["Roof, windy", "Roof, calm", "junk"]
    assert cells("What differs")[:2] == ["β = 1.2", "β = 3"]
    assert cells("Status") == ["complete", "complete", "unreadable"]
    table.sortByColumn(COLUMNS.index("Outage"), Qt.SortOrder.AscendingOrder)
    outages = [each.points[0].measured.outage[-1] for each in (calm, windy)]
    assert list(map(float, cells("Outage")[:2])) == pytest.approx(outages, rel=0.01)

    table.selectAll()
    wait(lambda: page.summary.toPlainText().count("SIMULATED") == 2)
    page.chart.draw_now()
    marks = [name for name in page.chart.items if name.endswith("measured")]
    for name, each in zip(marks, (calm, windy), strict=True):
        assert plotted(page.chart, name)[1] == pytest.approx(each.points[0].measured.outage)
    listed = [page.points.topLevelItem(at) for at in range(2)]
    assert [float(each.text(1)) for each in listed] == pytest.approx(outages, rel=0.01)
    pick(page.quantity, "Throughput")
    assert plotted(page.chart, marks[0])[1] == pytest.approx([calm.points[0].measured.throughput])

    def export(button, name):
        person.click(button)
        person.choose_file(tmp_path / name)
        wait(lambda: f"Wrote {tmp_path / name}" in person.notice)
        return tmp_path / name

    assert export("Figure", "both.pdf").read_bytes().startswith(b"%PDF")
    names = [row["run"] for row in rows_of(export("Data", "all.csv"))]
    assert names == [name for name, each in runs.items() for _ in each.rounds()]
    summary = rows_of(tmp_path / "all.summary.csv")
    assert [float(row["outage"]) for row in summary] == outages

    QTest.keyClicks(page.filter, "WINDY roof")
    assert cells("Name") == ["Roof, windy"]
    QTest.keyClicks(page.note.line, "<b>fibre</b> cleaned\r")
    wait(lambda: "Note: <b>fibre</b> cleaned" in page.summary.toPlainText())
    assert cells("Notes") == ["<b>fibre</b> cleaned"]
    name, note = "max_power --force", "first\nraised `max_power` in the bench file"
    copy = shutil.copy(windy.path, tmp_path / "copy.db")
    browsing.rename(None, copy, name)
    browsing.note(None, copy, note)
    told = browsing.overlay(None, [copy]).summary
    assert told.startswith(name)
    assert note in told
    (tmp_path / "out.summary.csv").write_text("mine")
    person.click("Data")
    person.choose_file(tmp_path / "out.csv")
    person.click("Save as out-2.csv")
    wait(lambda: f"Wrote {tmp_path / 'out-2.csv'}" in person.notice)
    person.click("Data")
    person.choose_file(tmp_path / "out.csv")
    assert "out.summary.csv" in person.notice
    assert "out.csv" not in person.notice
    assert (tmp_path / "out.summary.csv").read_text() == "mine"
    person.click("Replace")
    wait(lambda: "Wrote" in person.notice)
    assert len(rows_of(tmp_path / "out.csv")) == len(windy.rounds())
    assert export("Report", "out.html").read_bytes().startswith(b"<!")

    person.click("Use these settings")
    form = person.window.experiment.form
    wait(lambda: form.fields["channel.beta"].line.text() == "1.2")
    assert person.window.experiment.validated().name == "Roof, windy"
    person.fill(form, {"harq.rate": "1,5"})
    assert person.window.experiment.validated() is None
    assert person.buttons("Use 1 and 5")
    person.click("Use 1.5")
    again = person.window.experiment.validated()
    assert again.name == "Roof, windy (changed)"
    assert parse_experiment(again.text).tables.harq.rate == (1.5,)

    person.window.go("Runs")
    wait(lambda: not person.session.files.busy)
    person.click("Rename")
    QTest.keyClicks(table.findChild(QLineEdit), "Roof, windy, 2 May\r")
    wait(lambda: open_run(windy.path).name == "Roof, windy, 2 May")

    wait(lambda: not person.session.files.busy)
    if sys.platform == "linux":  # where the test can have a bin of its own
        monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path))
        with claim(windy.path).held("the run", 1.0):
            person.click("Move to bin")
        assert "being measured" in person.notice
        person.click("Move to bin")
        assert not windy.path.exists()
        assert open_run(tmp_path / "Trash/files" / windy.path.name).notes

    person.window.close()
    monkeypatch.chdir(tmp_path.parent)
    assert open_window().window.runner.folder == folder
