"""Every output of every kind of run, held against the table of results."""

import csv
import dataclasses
import html
import json
import re
import shutil
import sqlite3
from contextlib import closing
from functools import reduce
from pathlib import Path

import pandas as pd
import pytest
from benches import served, without_sockets

from fsoharq.core import Measured, Theory
from fsoharq.gui.charts.point import outcome_of
from fsoharq.gui.jobs import browsing
from fsoharq.testbed import Campaign, export, open_run, play, report
from fsoharq.testbed import run as measure
from fsoharq.testbed.cli import tables
from fsoharq.testbed.reporting.comparison import chart_of
from fsoharq.testbed.results.campaign import PLAYBACK_COLUMNS
from fsoharq.testbed.results.point import Streamed
from fsoharq.testbed.results.table import COLUMNS, last_row, point_json, rows_of
from fsoharq.testbed.results.words import sweep_metrics
from fsoharq.testbed.settings import units

FORMATS = Path(__file__).parents[2] / "formats"
KINDS = ["stretched", "coded", "real", "feedback", "own", "killed"]
STORED = [f"3/{kind}" for kind in KINDS] + ["2/replayed", "2/moving", "1/run"]
FIXED = {"method": "fixed", "levels": ["100 mW", "200 mW"]}
pytestmark = pytest.mark.usefixtures("unrendered")  # `hold_charts` has the pictures' numbers.


def stored(name, folder):
    for path in FORMATS.glob(f"{name}.db*"):
        shutil.copy(path, folder)
    return open_run(folder / f"{Path(name).name}.db")


def slant_path(folder):
    wanted = {
        "link": {"altitude": "500 km", "elevation": [20, 30], "aperture": "5 cm"},
        "harq": {"frame_time": "1 ms", "frame_bits": 8192, "ack_loss": 0.1},
        "power": FIXED,
        "run": {"packets": 32, "seed": 1},
    }
    with served(folder) as (sim, path), without_sockets(sim):
        return measure(wanted, path, out=folder / "slant.sqlite", arm=True)


def campaign(folder):
    losses = [0, 40, 7000, 300]

    class Counter:
        def start(self):
            pass

        def stop(self):
            return 20_000, losses.pop(0)

    playback = {"received": ["-20 dBm", "-25 dBm"], "sensitivity": "-28 dBm"}
    wanted = {
        "channel": {"model": "lognormal", "sigma": [0.5, 0.8], "coherence_time": "1 ms"},
        "playback": playback | {"duration": "0.1 s", "settle": "0 s"},
        "run": {"seed": 1},
    }
    with served(folder, laser=None, attenuator="keysight-33500b") as (_, path):
        return play(wanted, path, arm=True, counter=Counter(), out=folder / "night.sqlite")


MADE = {"slant path": slant_path, "campaign": campaign}


def records_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def flat_columns(row):
    return [column for column in row.columns() if column.flat]


def hold_json(run):
    for result, fields in zip(run.points, run.summary()["points"], strict=True):
        for row in rows_of(result):
            for column in filter(lambda each: each.json, flat_columns(row)):
                found = reduce(dict.get, column.json.split("."), fields)
                if column.by_round:
                    found = found[row.index]
                elif isinstance(found, tuple):
                    found = found["_high" in column.name]
                assert found == row[column.name], column.name
        for name in ("agrees", "offset_db", "allowance", "ratio", "ratio_low", "ratio_high"):
            assert (fields["agreement"] or {}).get(name) == pytest.approx(row[name])


def hold_frame(run):
    rows = [row for result in run.points for row in rows_of(result)]
    for row, record in zip(rows, run.to_dataframe().to_dict("records"), strict=True):
        # The frame's `method` is the name of a user's policy, where the table's is "own".
        assert record["method"] == run.own.get("policy", row["method"])
        for name in {column.name for column in flat_columns(row)} - {"method"}:
            assert pd.isna(record[name]) if row[name] is None else record[name] == row[name], name


def hold_summary(run, records):
    for result, record in zip(run.points, records, strict=True):
        cells = {}
        for row in rows_of(result):
            for name in ("outage", "low", "high", "theory", "power_w"):
                cells[f"round {row.index + 1} {COLUMNS[name].title}"] = row[name]
        cells |= {each.csv or each.title: row[each.name] for each in flat_columns(row)}
        del cells["power (W)"]
        for title, value in cells.items():
            assert record[title] == ("" if value is None else str(value)), title


def printed_cells(row):
    """A row's outage, total interval and theory, as a table for people has them."""
    outage = f"{row['outage']:.4g}" if row["failures"] else f"< {row['total_high']:.3g}"
    theory = f"{row['theory']:.4g}" if row["theory"] else f"< {row['replay_high']:.2g}"
    return outage, f"{row['total_low']:.3g} to {row['total_high']:.3g}", theory


def plain(text):
    """A page's or a terminal's words, with one space between a table's cells."""
    return " ".join(html.unescape(re.sub(r"</?t[dhr][^>]*>", " ", text)).split())


def hold_text(text, rows, *, brief=False):
    text = plain(text)
    for row in filter(lambda row: row["packets"], rows):
        outage, total, theory = printed_cells(row)
        assert f"{outage} {total} {theory}" in text
        hold_metrics(text, row, brief=brief)
        if row["elevation_deg"] and not brief:
            assert f"range {row['range_m'] / 1e3:,.0f} km" in text
            assert f"Rytov variance {row['rytov_variance']:.3g}" in text


def latex_numbers(run, folder):
    """For each point, the numbers under each heading."""
    text = export(run, folder / "table.tex")[0].read_text(encoding="utf-8")
    text = re.sub(r"\\times10\^\{(-?\d+)\}", r"e\1", text).replace("$", "").replace(",", "")
    headings, *lines = (line.split(" & ") for line in text.splitlines() if " & " in line)
    numbers = re.compile(r"-?\d[\d.]*(?:e-?\d+)?").findall
    return [
        {title: list(map(float, numbers(cell))) for title, cell in zip(headings, line, strict=True)}
        for line in lines
    ]


def hold_latex(run, rows, folder):
    for row, found in zip(rows, latex_numbers(run, folder), strict=True):
        assert found["Packets"] == [row["packets"]]
        assert found["Theory"] == pytest.approx([row["theory"] or row["replay_high"]], rel=0.05)
        if row["failures"]:
            wanted = [row[name] for name in ("outage", "total_low", "total_high")]
            assert found["Outage"] + found[r"95\% interval"] == pytest.approx(wanted, rel=5e-3)
        elif row["packets"]:
            assert found["Outage"] == pytest.approx([row["total_high"]], rel=0.05)


def hold_answer(text, row):
    _, total, theory = printed_cells(row)
    if row["failures"]:
        assert f"Outage {row['outage']:.3g} (95% interval {total}); theory {theory}" in text
    else:
        assert f"under {row['total_high']:.3g} (95%); theory {theory}" in text


def hold_metrics(text, row, *, brief=False):
    for metric in sweep_metrics(row).values() if brief else row.metrics():
        value = row[metric.name]
        assert (f"{value:.4g}" if "use" in metric.unit else units.show(value, metric.unit)) in text


def hold_charts(run):
    rows = [last_row(result) for result in run.points if result.measured]
    names = {"outage": ("outage", "total_low", "total_high")}
    for metric in rows[0].metrics():
        names[metric.option] = metric.name, metric.part("total_low"), metric.part("total_high")
    for quantity, columns in names.items():
        chart = chart_of(run, quantity, axis="snr_db")
        scale = 1e3 if "(m" in chart.y_title else 1e-6 if "(M" in chart.y_title else 1
        bars = [
            bar
            for each in chart.traces
            if each.style == "measured"
            for bar in zip(each.y, each.low, each.high, strict=True)
        ]
        seen = [row for row in rows if row["failures"] or quantity != "outage"]
        assert sorted(bars) == sorted(tuple(scale * row[name] for name in columns) for row in seen)
    for each in chart_of(run, axis="round").traces:
        if each.style == "solid":
            assert list(each.y) == [row["theory"] for row in rows_of(run.points[each.colour])]


def hold_window(run):
    summary = browsing.overlay(None, [run.path]).summary
    for result in filter(lambda each: each.measured, run.points):
        row, outcome = last_row(result), outcome_of(result)
        assert outcome.value == (row["outage"] or row["total_high"])
        assert outcome.times == (row["ratio"] or 0)
        hold_answer(summary, row)
        hold_metrics(summary, row)


def hold_campaign(done, folder, capsys):
    points = done.points
    records = zip(done.summary()["points"], done.to_dataframe().to_dict("records"), strict=True)
    for point, (fields, record) in zip(points, records, strict=True):
        for name in PLAYBACK_COLUMNS:
            assert fields[name] == point[name], name
            assert pd.isna(record[name]) if point[name] is None else record[name] == point[name]
    names = {column.title: name for name, column in PLAYBACK_COLUMNS.items()}
    data, summary = map(records_of, export(done, folder / "one.csv"))
    joined = records_of(browsing.write_data(None, [done.path] * 2, folder / "two.csv")[0])
    assert data[0].keys() >= names.keys()
    assert summary[0].keys() >= {"received (dBm)", "loss", "low", "high", "theory"}
    for point, record in zip(points * 4, data + summary + joined, strict=True):
        for title in record.keys() & names.keys():
            value = point[names[title]]
            assert record[title] == ("" if value is None else str(value)), title

    tables.show_stored(done, json=False, live=False)
    page = report(done, folder / "page.html").read_text(encoding="utf-8")
    window = browsing.overlay(None, [done.path])
    cells = " ".join(" ".join(row) for row in window.points.rows)
    texts = list(map(plain, (capsys.readouterr().out, page, done._repr_html_(), cells)))
    for point, typeset in zip(points, latex_numbers(done, folder), strict=True):
        loss = f"< {point['high']:.2g}"
        if point["lost"]:
            loss = f"{point['loss']:.3g} {point['low']:.2g} to {point['high']:.2g}"
        line = f"{point['sent']:,} {point['lost']:,} {loss} {point['theory']:.3g}"
        assert all(line in text for text in texts)
        wanted = [point["received_dbm"], point["loss"] or point["high"], point["theory"]]
        found = typeset["Received (dBm)"] + typeset["Loss"] + typeset["Theory"]
        assert found == pytest.approx(wanted, rel=0.05)

    for chart in (chart_of(done), *window.charts.values()):
        drawn = {"solid": set(), "measured": set(), "limit": set()}
        for each in chart.traces:
            columns = filter(None, (each.x, each.y, each.low, each.high))
            drawn[each.style] |= set(zip(*columns, strict=True))
        assert drawn == {
            "solid": {(p["received_dbm"], p["theory"]) for p in points if p["theory"]},
            "measured": {(p["received_dbm"], p["loss"], p["low"], p["high"]) for p in points[1:]},
            "limit": {(points[0]["received_dbm"], points[0]["high"])},
        }


def hold_run(run, tmp_path, capsys):
    every_row = [row for result in run.points for row in rows_of(result)]
    last_rows = [last_row(result) for result in run.points]
    hold_json(run)
    hold_frame(run)
    hold_summary(run, records_of(export(run, tmp_path / "one.csv")[1]))
    _, joined = browsing.write_data(None, [run.path] * 2, tmp_path / "two.csv")
    hold_summary(run, records_of(joined)[len(run.points) :])
    tables.say_run(run, verbose=True)
    hold_text(capsys.readouterr().out, every_row)
    tables.say_run(run)
    brief = capsys.readouterr().out
    if len(last_rows) > 1:
        hold_text(brief, last_rows, brief=True)
    else:
        hold_answer(brief, last_rows[0])
        hold_metrics(brief, last_rows[0], brief=True)
        assert brief.count("\n") < 12
    hold_text(report(run, tmp_path / "page.html").read_text(encoding="utf-8"), every_row)
    hold_text(run._repr_html_(), last_rows, brief=True)
    hold_latex(run, last_rows, tmp_path)
    hold_charts(run)
    hold_window(run)


@pytest.mark.parametrize("name", [*STORED, *MADE])
def test_every_output_holds_the_tables_figures(name, tmp_path, capsys):
    run = MADE[name](tmp_path) if name in MADE else stored(name, tmp_path)
    hold = hold_campaign if isinstance(run, Campaign) else hold_run
    hold(run, tmp_path, capsys)


@pytest.mark.parametrize("kind", KINDS)
def test_the_table_holds_what_the_release_that_stored_the_run_printed(kind, tmp_path):
    then = json.loads((FORMATS / "3" / f"{kind}.json").read_text(encoding="utf-8"))["points"]
    for result, fields in zip(stored(f"3/{kind}", tmp_path).points, then, strict=True):
        rows, theory = rows_of(result), fields["theory"]
        assert [row["theory"] for row in rows] == theory.get("coded", theory["outage"])
        for name in ("outage", "total_low", "total_high"):
            assert [row[name] for row in rows] == pytest.approx(fields["measured"][name])
        assert rows[0]["delay_s"] == pytest.approx(fields["measured"].get("delay_s"))


def test_no_field_of_a_result_lacks_a_column(tmp_path):
    fields = point_json(stored("3/real", tmp_path).points[0])
    for kind in (Measured, Streamed):
        names = {each.name for each in dataclasses.fields(kind)} - {"needless"}
        assert names <= fields["measured"].keys()
    paths = {column.json for column in COLUMNS.values()}
    assert {f"theory.{each.name}" for each in dataclasses.fields(Theory)} <= paths


def test_clipped_rounds_show_in_every_export(tmp_path, capsys):
    before = stored("3/real", tmp_path)
    path, empty = before.path, before.counts[0].tally.emptied().to_json()
    with closing(sqlite3.connect(path)) as db, db:
        # In this format, bit j of `stratum` says that round j + 1 was clipped.
        db.execute("UPDATE packets SET stratum = 1 WHERE point = 0 AND packet IN (2, 5, 6)")
        db.execute("UPDATE tallies SET tally = ?", (empty,))
        db.execute("DELETE FROM results")
    run, clipped = open_run(path), [(2, 1), (5, 1), (6, 1)]
    rounds, summary = map(records_of, export(run, tmp_path / "out.csv"))
    assert [(int(r["packet"]), int(r["round"])) for r in rounds if r["clipped"] == "1"] == clipped
    frame = run.to_dataframe("rounds").query("clipped == 1")
    assert list(zip(frame["packet"], frame["round"], strict=True)) == clipped
    assert run.to_dataframe("packets").query("clipped == 1")["packet"].tolist() == [2, 5, 6]
    assert int(summary[0]["clipped rounds"]) == run.to_dataframe()["clipped_rounds"][0] == 3
    assert run.summary()["points"][0]["measured"]["clipped_rounds"] == 3
    tables.say_run(run)
    assert "clipped: 3" in capsys.readouterr().out
    assert re.search(r"clipped\D*3", run._repr_html_())
    assert "clipped: 3" in export(run, tmp_path / "table.tex")[0].read_text("utf-8")
