"""A run's records, boiled down for the window."""

import csv
import pickle
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from benches import experiment, served
from reference_values import MODERATE

from fsoharq.errors import Stopped
from fsoharq.gui.charts.live import Live, Snapshot
from fsoharq.gui.jobs.bench import known_simulated
from fsoharq.gui.jobs.browsing import overlay
from fsoharq.testbed import (
    Control,
    Packet,
    export,
    load_bench,
    open_run,
    parse_bench,
    parse_experiment,
    resume,
    run,
)
from fsoharq.testbed.records import Started
from fsoharq.testbed.results.curves import curves_of, results_chart


def test_snapshots_stay_small_and_show_the_detectors_fades(tmp_path):
    records = []
    with served(tmp_path) as (_, path):
        run(experiment(256), path, out=tmp_path / "r.sqlite", arm=True, listen=records.append)
        bench = load_bench(path)
    assert known_simulated(bench)
    assert not known_simulated(parse_bench(bench.text.replace("127.0.0.1", "192.0.2.1"), path))

    def last_snapshot(repeats, change=lambda packet: packet):
        told = []
        with Live(told.append, lambda: True) as live:
            for record in records:
                for _ in range(repeats if isinstance(record, Packet) else 1):
                    live(change(record) if isinstance(record, Packet) else record)
        [snapshot] = [each for each in told if isinstance(each, Snapshot)]
        return snapshot

    few, many = last_snapshot(1), last_snapshot(100)
    assert many.result.measured.packets > 25_000
    assert len(pickle.dumps(many)) < 2 * len(pickle.dumps(few))
    assert b"Scenario" not in pickle.dumps(few)  # which may hold a long recording

    def dimmed(packet):
        rounds = tuple(each._replace(reading=each.reading / 10) for each in packet.rounds)
        return packet._replace(rounds=rounds)

    dim, at = last_snapshot(1, dimmed).fades, few.fades.level_db.index
    assert dim.measured[at(-20)] == pytest.approx(few.fades.measured[at(-10)], rel=0.05)


WAITS = """
[channel]
coherence_time = "4 ms"
[harq]
round_interval = ["0 ms", "8 ms"]
[power]
method = "fixed"
levels = ["0 W", "100 mW", "350 mW"]
[run]
sampling = "adaptive"
packets = 256
seed = 7
"""


def test_adaptive_and_moving_points_with_a_silent_round(tmp_path):
    told, out, plain = [], tmp_path / "r.sqlite", tmp_path / "plain.sqlite"
    with served(tmp_path) as (sim, path):
        run(experiment(8), path, out=plain, arm=True)
        sim.path.extra_loss_db = 3
        with Live(told.append, lambda: True) as live:
            done = run(parse_experiment(WAITS), path, out=out, arm=True, listen=live)
    still, moving = (each for each in told if isinstance(each, Snapshot))
    assert (still.result, moving.result) == done.points
    with export(done, tmp_path / "r.csv")[0].open(encoding="utf-8-sig") as file:
        verdicts = {(row["round"], row["verdict"]) for row in csv.DictReader(file)}
    assert {verdict for number, verdict in verdicts if number == "1"} == {"not sent"}
    assert {verdict for number, verdict in verdicts if number != "1"} == {"ACK", "NACK"}
    assert still.result.total_low[-1] < 0.6 * still.result.measured.low[-1]  # It saw the drift.

    recalled, plans = [], (still.result.plan, moving.result.plan)
    Live(recalled.append, lambda: True)(Started(out, plans, done.counts, done.calibration, True))
    assert [(each.result, each.fades.placed) for each in recalled[1:]] == [
        (each.result, each.fades.placed) for each in (still, moving)
    ]

    # Both show the 3 dB that went missing.
    seen_db, share = np.array(still.fades.placed).T
    assert np.median(seen_db - 10 * np.log10(MODERATE.ppf(share))) == pytest.approx(-3, abs=0.05)
    at = moving.fades.level_db.index(-10)
    assert moving.fades.measured[at] == pytest.approx(MODERATE.cdf(0.2), rel=0.3)

    delays = overlay(None, [out]).charts["Mean delay from retransmissions"].traces[1]
    sent = done.packets(1)[done.packets(1)["acked"]]
    assert delays.x == (0, 8)
    assert delays.y[1] == pytest.approx(
        8 * np.average(sent["sent"] - 1, weights=sent["weight"]), 0.05
    )
    assert delays.low[1] < delays.y[1] < delays.high[1]
    assert overlay(None, [out, plain]).charts["Outage"].x_title == "Round"
    unwaiting = open_run(plain).points[0]
    curves = curves_of([unwaiting.plan], None)
    assert results_chart(curves, {0: unwaiting}, None, "delay").traces[1].y == ()


def test_a_resumed_run_is_charted_as_if_it_had_never_stopped(tmp_path):
    def last_snapshots(work, *arguments, stop_at=None, **options):
        told, control = [], Control()

        def listen(record):
            live(record)
            if isinstance(record, Packet) and record[:2] == stop_at:
                control.request("enough")

        with suppress(Stopped), Live(told.append, lambda: False) as live:
            work(*arguments, arm=True, control=control, listen=listen, **options)
        return {each.point: each for each in told if isinstance(each, Snapshot)}

    out = tmp_path / "r.sqlite"
    with served(tmp_path) as (_, path):
        before = last_snapshots(
            run, experiment(128, snr_db=[50, 60]), path, out=out, stop_at=(1, 90)
        )
        after = last_snapshots(resume, out)
    assert after[0] == replace(before[0], recent=())
    assert after[1].history[:3] == before[1].history[:3]
    assert after[1].fades.packets == after[1].history[-1].packets == 128
    assert after[1].result == open_run(out).points[1]


def test_real_timing_shows_the_stored_interval_and_its_symbols(tmp_path):
    told = []
    asked = {
        "channel": {"snr_db": 40, "coherence_time": "12 ms"},
        "harq": {"receiver": "ldpc", "rate": 0.7, "round_interval": "3 ms"},
        "code": {"bits": 128},
        "power": {"method": "fixed", "levels": ["100 mW", "200 mW"]},
        "run": {"timing": "real", "packets": 200},
    }
    bench = {"generator": "keysight-33500b", "detector": "rigol-dho", "attenuator": None}
    with (
        served(tmp_path, **bench, coherence_s=0.012) as (sim, path),
        Live(told.append, bool) as live,
    ):
        sim.set_fading(True)
        done = run(asked, path, out=tmp_path / "r", arm=True, listen=live)
    *_, last = (each for each in told if isinstance(each, Snapshot))
    assert last.result.measured == done.points[0].measured  # whose packets share their fades
    levels, frame, _ = last.signal
    assert levels.title.startswith("Levels")
    assert np.nanmean(frame.traces[0].y) == pytest.approx(
        1e3 * done.rounds()["reading"][-1], rel=0.3
    )
