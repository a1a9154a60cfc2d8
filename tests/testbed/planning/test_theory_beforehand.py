"""Theory comes before light and stays in the file; long sums can be stopped, and hours refused."""

import json
import sqlite3
from contextlib import closing

import pytest

from fsoharq.core import Code
from fsoharq.core.modem import error_curve
from fsoharq.core.outage import policy
from fsoharq.core.outage.fading import Markov
from fsoharq.errors import Refused, Stopped
from fsoharq.testbed import Control, Packet, open_run, plan, report, run
from fsoharq.testbed.records import Briefing, Planning
from fsoharq.testbed.results import point

MOVING = {
    "channel": {"coherence_time": "10 ms"},
    "harq": {"round_interval": "5 ms"},
    "power": {"method": "equal"},
    "run": {"packets": 64, "seed": 3},
}
LONG = MOVING | {
    "harq": {"round_interval": "5 ms", "receiver": "ldpc", "scheme": "ir", "rounds": 32},
    "power": {"method": "coded"},
}


@pytest.fixture
def bench(direct_bench):
    return direct_bench


def forbidden(*_, **__):
    raise AssertionError("This was worked out too late.")


@pytest.mark.usefixtures("unrendered")
def test_no_theory_follows_consent_even_for_a_point_that_is_cut_short(bench, monkeypatch):
    control = Control()

    def listen(record):
        if isinstance(record, Briefing):
            monkeypatch.setattr(policy.FixedPowers, "predict", forbidden)
            monkeypatch.setattr(Markov, "model", forbidden)
        if isinstance(record, Packet) and (record.point, record.number) == (1, 20):
            control.request("enough")

    sweep = MOVING | {"channel": {"coherence_time": "10 ms", "snr_db": [55, 60]}}
    sweep["run"] = {"packets": 256}
    with pytest.raises(Stopped):
        run(sweep, bench.path, out=bench.out, arm=True, control=control, listen=listen)
    stopped = open_run(bench.out)
    assert 0 in stopped.stored
    assert all(each.agreement.offset_low_db is not None for each in stopped.points)
    assert report(stopped, bench.out.with_suffix(".html")).exists()


def test_a_finished_points_result_is_read_and_not_estimated_again(finished, monkeypatch):
    with closing(sqlite3.connect(finished.path)) as db:
        stored = [json.loads(text) for (text,) in db.execute("SELECT result FROM results")]
    worked_out = [
        finished.result(n, c, finished.drifts_db(n)) for n, c in enumerate(finished.counts)
    ]
    monkeypatch.setattr(point, "estimate", forbidden)
    for read, row, then in zip(open_run(finished.path).points, stored, worked_out, strict=True):
        assert list(read.total_high) == row["total_high"]
        assert read == then


def test_a_long_plan_reports_within_a_point_and_can_be_stopped_there(tmp_path):
    control, heard = Control(), []

    def listen(record):
        heard.append(record)
        if len(heard) == 2:
            control.request("enough")

    with pytest.raises(Stopped):
        run(LONG, out=tmp_path / "run.sqlite", control=control, listen=listen)
    assert heard == [Planning(0, 1)] * 2


def test_hours_of_planning_are_refused_with_what_would_fit(monkeypatch):
    monkeypatch.setattr(error_curve, "decodes", forbidden)
    with pytest.raises(Refused, match=r"500 point.* \d+ of the points .* harq.rounds up to \d"):
        plan(
            LONG | {"channel": {"coherence_time": "10 ms", "snr_db": [x / 10 for x in range(500)]}}
        )


def test_an_error_curve_is_measured_once_and_again_if_its_file_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv("FSOHARQ_CACHE", str(tmp_path / "cache"))
    form, decodes = Code(48).format(0.5), error_curve.decodes

    def threshold():
        error_curve._measure.cache_clear()
        return error_curve.error_curve(form, 1).threshold

    first = threshold()
    monkeypatch.setattr(error_curve, "decodes", forbidden)
    assert threshold() == first
    monkeypatch.setattr(error_curve, "decodes", decodes)
    (path,) = error_curve.cache_folder().iterdir()
    path.write_text(path.read_text().replace(str(first), "9.5"))
    assert threshold() == first
    monkeypatch.setenv("FSOHARQ_CACHE", str(path))  # a file, so that nothing can be kept
    assert threshold() == first
