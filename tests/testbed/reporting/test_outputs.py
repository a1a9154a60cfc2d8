"""What is made from a run file: arrays, CSV and the report."""

import csv
import dataclasses
import shutil
import sqlite3
from contextlib import closing
from html.parser import HTMLParser

import numpy as np
import pytest

from fsoharq import __version__
from fsoharq.errors import InputError
from fsoharq.testbed import add_note, export, open_run, report
from fsoharq.testbed.provenance import stamped
from fsoharq.testbed.reporting.plots import plot_run


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def altered(run, folder, statement):
    path = shutil.copy(run.path, folder / "copy.sqlite")
    with closing(sqlite3.connect(path)) as db, db:
        db.execute(statement)
    return path


def test_the_file_holds_what_it_takes_to_repeat_the_run(finished):
    assert (finished.seed, finished.header.software) == (7, stamped(__version__))
    assert "packets = 1100" in finished.header.experiment
    assert "thorlabs-pm100" in finished.header.bench
    assert finished.identities == finished.calibration.identities
    assert finished.simulated


def test_the_estimate_is_the_weighted_share_of_the_stored_packets(finished, tmp_path):
    packets = finished.packets(1)
    assert finished.points[1].measured.outage[-1] == pytest.approx(
        np.mean(packets["weight"] * ~packets["acked"])
    )
    assert finished.points[1].clipped_low == (packets["clipped"] < 0).sum() > 0
    without = open_run(altered(finished, tmp_path, "DELETE FROM tallies"))
    assert without.points == finished.points


def test_export_has_every_round_and_a_row_a_point(finished, tmp_path):
    rounds, summary = map(rows_of, export(finished, tmp_path / "out.csv"))
    assert [float(row["reading (W)"]) for row in rounds] == finished.rounds()["reading"].tolist()
    assert sum(row["verdict"] == "ACK" for row in rounds) == finished.packets()["acked"].sum()
    assert [float(row["outage"]) for row in summary] == [
        point.measured.outage[-1] for point in finished.points
    ]
    assert {row["simulated"] for row in rounds + summary} == {"True"}
    assert summary[0]["notes"] == f"'{finished.notes[0]}"


def test_nothing_is_overwritten_unasked_and_a_run_never(finished, tmp_path):
    (taken := tmp_path / "taken.csv").write_text("mine")
    with pytest.raises(InputError, match="--force"):
        export(finished, taken)
    assert taken.read_text() == "mine"
    for write in (export, report):
        with pytest.raises(InputError, match="never overwritten"):
            write(finished, finished.path, overwrite=True)
    assert export(finished, taken, overwrite=True)[0].read_text().startswith("point,")


def test_the_report_is_self_contained_and_keeps_notes_as_text(finished, tmp_path):
    tags, words = [], []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = words.append
    parser.feed(report(finished, tmp_path / "page.html").read_text(encoding="utf-8"))
    assert finished.notes[0] in words
    assert not {tag for tag, _ in tags} & {"script", "link", "a"}
    sources = [attributes["src"] for _, attributes in tags if "src" in attributes]
    assert [source[:14] for source in sources] == ["data:image/png"] * 3
    text = " ".join(words)
    for wanted in ("SIMULATED", "Clipped fades", "Drift", finished.identities["laser"].serial):
        assert wanted in text
    assert f"{finished.points[1].measured.outage[0]:.4g}" in words


def test_the_plot_shows_the_measured_points(finished, tmp_path):
    (bars,) = plot_run(finished).axes[0].containers
    assert bars.lines[0].get_xydata().tolist() == [
        [point.plan.scenario.snr_db, point.measured.outage[-1]] for point in finished.points
    ]
    single = dataclasses.replace(finished, stages=finished.stages[:1], counts=finished.counts[:1])
    (bars,) = plot_run(single).axes[0].containers
    assert tuple(bars.lines[0].get_ydata()) == single.points[0].measured.outage
    assert report(single, tmp_path / "plots.pdf").read_bytes().startswith(b"%PDF")


def test_a_point_that_was_never_reached_has_the_same_fields(finished, tmp_path):
    path = altered(finished, tmp_path, "DELETE FROM tallies")
    with closing(sqlite3.connect(path)) as db, db:
        db.execute("DELETE FROM packets WHERE point = 1")
        db.execute("DELETE FROM results WHERE point = 1")
    add_note(path, "cut short")
    partial = open_run(path)
    done, waiting = (point["measured"] for point in partial.summary()["points"])
    assert waiting.keys() == done.keys()
    assert (waiting["packets"], waiting["outage"]) == (0, [None] * 3)
    assert rows_of(export(partial, tmp_path / "out.csv")[1])[1]["outage"] == ""
    assert "cut short" in report(partial, tmp_path / "page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        ("PRAGMA user_version = 99", "newer fsoharq"),
        ("PRAGMA application_id = 1", "not a run file"),
        ("DROP TABLE points", "damaged"),
        ("DELETE FROM run", "damaged"),
        ("DELETE FROM points", "damaged"),
        ("UPDATE run SET identities = '[1]'", "damaged"),
        ("UPDATE run SET calibration = '{}'", "copy.sqlite is a damaged"),
        ("""UPDATE run SET simulator = '{"x": 1}'""", "damaged"),
    ],
)
def test_a_foreign_or_damaged_file_is_named_as_such(finished, tmp_path, statement, words):
    with pytest.raises(InputError, match=words):
        open_run(altered(finished, tmp_path, statement))
