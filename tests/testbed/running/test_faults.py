"""A fault is never a verdict: a faulted run stores what a clean one would."""

import sqlite3
import threading

import numpy as np
import pytest
from benches import eventually, experiment, served, served_directly

from fsoharq.drivers.sim import SimBench, SimConfig
from fsoharq.errors import (
    InputError,
    InstrumentError,
    LaserNotOff,
    LaserTripped,
    Refused,
    Stopped,
    StorageError,
)
from fsoharq.testbed import Control, Packet, calibrate_bench, open_run, resume, run
from fsoharq.testbed.operations.simulated import bench_text
from fsoharq.testbed.records import Progress
from fsoharq.testbed.storage import runfile

PACKETS = 120
ANY = ("timeout", "late", "garbled", "cut", "drop")


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    with served_directly(folder) as (_, path):
        return run(experiment(PACKETS), path, out=folder / "run.sqlite", arm=True)


def assert_like(result, clean, packets=PACKETS):
    columns = ["packet", "fade", "weight", "sent", "acked"]
    assert np.array_equal(result.packets()[columns], clean.packets()[columns][:packets])
    rounds = result.rounds()
    assert rounds["reading"] == pytest.approx(
        clean.rounds()["reading"][: len(rounds)], abs=1e-7, rel=0.01
    )


def at_packet(number, action):
    def listen(record):
        if isinstance(record, Packet) and record.number == number:
            action()

    return listen


@pytest.mark.parametrize(
    ("options", "thread_s"),
    [({}, -1), ({"laser": "arroyo", "attenuator": "oz-dd100"}, 99)],
    ids=["visa, side by side", "serial, in turn"],
)
def test_every_passing_fault_is_retried_and_recorded(
    tmp_path, clean, options, thread_s, monkeypatch
):
    monkeypatch.setattr("fsoharq.testbed.parts.attenuator._WORTH_A_THREAD_S", thread_s)
    with served(tmp_path, timeout_s=0.25, **options) as (sim, path):
        faults = [
            (twin, fault) for twin in (sim.laser, sim.attenuator) for fault in (*ANY, "ignored")
        ]
        if not options:
            faults += [(sim.detector, fault) for fault in (*ANY, "overrange", "inf", "nan")]
        due = dict(zip(range(0, PACKETS, 5), faults, strict=False))

        def listen(record):
            if isinstance(record, Packet) and record.number in due:
                twin, fault = due[record.number]
                twin.inject(fault)

        result = run(
            experiment(PACKETS), path, out=tmp_path / "run.sqlite", arm=True, listen=listen
        )
    assert all(twin.faults.struck[fault] == 1 for twin, fault in faults)
    assert_like(result, clean)
    # A serial reply that loses only its trailing part may still be whole enough to trust.
    assert len(result.faults) >= len(faults) - 2 * bool(options)
    assert {fault.text.split()[0] for fault in result.faults} >= {"laser", "attenuator"}


@pytest.mark.parametrize(
    ("spoil", "error", "words"),
    [
        (lambda sim: setattr(sim.laser, "interlock_open", True), LaserTripped, "laser.*interlock"),
        (lambda sim: sim.detector.inject("unplug"), InstrumentError, "^detector"),
        (lambda sim: sim.detector.inject("overrange", count=None), InstrumentError, "^detector"),
        (lambda sim: sim.attenuator.inject("ignored", count=None), InstrumentError, "^attenuator"),
    ],
    ids=["interlock", "unplugged", "over-range", "not applied"],
)
def test_a_lasting_fault_stops_the_run_and_resume_finishes_it(
    bench, clean, spoil, error, words, monkeypatch
):
    monkeypatch.setattr("fsoharq.drivers.transport.retry.PAUSES_S", (0, 0))
    monkeypatch.setattr("fsoharq.testbed.parts.attenuator._WORTH_A_THREAD_S", 99)
    sim, listen = bench.sim, at_packet(49, lambda: spoil(bench.sim))
    with pytest.raises(error, match=words):
        run(experiment(PACKETS), bench.path, out=bench.out, arm=True, listen=listen)
    assert not sim.laser.on
    failed = open_run(bench.out)
    assert failed.status == "failed"
    assert_like(failed, clean, 51 if "attenuator" in words else 50)  # It moves a packet ahead.
    sim.laser.interlock_open = False
    sim.detector.replug()
    sim.attenuator.replug()
    whole = resume(bench.out, arm=True)
    assert [leg.status for leg in whole.legs] == ["failed", "complete"]
    assert_like(whole, clean)
    assert whole.points[0].measured == clean.points[0].measured


def test_a_blocked_path_is_not_a_run_of_outages(bench, clean, monkeypatch):
    monkeypatch.setattr("fsoharq.drivers.transport.retry.PAUSES_S", (0, 0))
    listen = at_packet(49, lambda: setattr(bench.sim.path, "extra_loss_db", 100))
    with pytest.raises(InstrumentError, match="blocked"):
        run(experiment(PACKETS), bench.path, out=bench.out, arm=True, listen=listen)
    stored = open_run(bench.out).packets()
    assert len(stored) >= 50
    assert np.array_equal(stored["acked"], clean.packets()["acked"][: len(stored)])


def test_a_trip_during_the_last_reading_is_not_an_outage(bench, monkeypatch):
    """The laser goes off after its last read-back before the reading that would end a packet."""
    sim, readings, detect = bench.sim, [], bench.sim.path.detected_w

    def tripping(*arguments):
        readings.append(None)
        if len(readings) == 40:
            sim.laser.interlock_open = True
            sim.laser.interlock_open = False
        return detect(*arguments)

    monkeypatch.setattr(sim.path, "detected_w", tripping)
    text = experiment(snr_db=100).text.replace('["100 mW", "200 mW", "350 mW"]', '["350 mW"]')
    (path := bench.path.with_name("one.toml")).write_text(text + 'sampling = "plain"')
    with pytest.raises(LaserTripped, match="went off by itself"):
        run(path, bench.path, out=bench.out, arm=True)
    stored = open_run(bench.out).packets()
    assert len(stored) > 20
    assert stored["acked"].all()


def test_an_unplugged_laser_is_an_alarm(bench, monkeypatch):
    monkeypatch.setattr("fsoharq.drivers.transport.retry.PAUSES_S", (0,))
    listen = at_packet(9, lambda: bench.sim.laser.inject("unplug"))
    with pytest.raises(LaserNotOff):
        run(experiment(), bench.path, out=bench.out, arm=True, listen=listen)
    assert "MAY STILL BE ON" in open_run(bench.out).reason
    bench.sim.laser.replug()
    eventually(lambda: not bench.sim.laser.on)


def test_a_full_disk_stops_the_run_with_every_reported_packet_stored(bench, clean, monkeypatch):
    connect, heard = runfile.connect, []

    def nearly_full(path, write=False):
        db = connect(path, write=write)
        db.execute(f"PRAGMA max_page_count = {db.execute('PRAGMA page_count').fetchone()[0] + 6}")
        return db

    with monkeypatch.context() as patch:
        patch.setattr(runfile, "connect", nearly_full)
        with pytest.raises(StorageError, match="disk is full"):
            run(experiment(PACKETS), bench.path, out=bench.out, arm=True, listen=heard.append)
    assert not bench.sim.laser.on
    assert_like(open_run(bench.out), clean, sum(isinstance(record, Packet) for record in heard))
    assert_like(resume(bench.out, arm=True), clean)


def test_a_packet_is_committed_before_it_is_reported(bench):
    seen = []

    def look():
        with sqlite3.connect(bench.out) as other:
            seen.append(other.execute("SELECT max(packet) FROM rounds").fetchone()[0])
        other.close()
        seen.append(open_run(bench.out).status)

    run(experiment(20), bench.path, out=bench.out, arm=True, listen=at_packet(11, look))
    assert seen == [11, "running"]
    assert [path.name for path in bench.out.parent.glob("*sqlite*")] == ["run.sqlite"]


def test_a_pause_is_dark_and_changes_nothing(bench, clean):
    control, lit = Control(), []

    def listen(record):
        if isinstance(record, Packet) and record.number == 30:
            control.paused = True
        if isinstance(record, Progress) and record.paused:
            lit.append(bench.sim.laser.on)
            control.paused = False

    result = run(
        experiment(PACKETS), bench.path, out=bench.out, arm=True, control=control, listen=listen
    )
    assert lit == [False]
    assert_like(result, clean)


def test_a_stop_puts_the_light_out_during_a_stalled_read(bench):
    control, sim, order = Control(), bench.sim, []

    def press():
        eventually(lambda: sim.detector.faults.struck)
        control.request("the button")
        eventually(lambda: not sim.laser.on)
        order.append("dark")

    def stall():
        sim.detector.inject("timeout")
        threading.Thread(target=press).start()

    def listen(record):
        at_packet(5, stall)(record)
        if getattr(record, "kind", "") == "fault":
            order.append("timed out")

    with pytest.raises(Stopped):
        run(experiment(), bench.path, out=bench.out, arm=True, control=control, listen=listen)
    assert order == ["dark", "timed out"]
    assert open_run(bench.out).status == "stopped"


def test_resume_refuses_another_bench(bench, tmp_path):
    control = Control()
    listen = at_packet(5, lambda: control.request("enough"))
    with pytest.raises(Stopped):
        run(experiment(), bench.path, out=bench.out, arm=True, control=control, listen=listen)
    with pytest.raises(Refused, match="--arm"):
        resume(bench.out)
    text = bench.path.read_text(encoding="utf-8")
    with SimBench(config := SimConfig(serial=f"O{bench.sim.config.serial}")) as other:
        bench.path.write_text(bench_text(other.label, config), encoding="utf-8")
        with pytest.raises(Refused, match=config.serial):
            resume(bench.out, arm=True)
        assert not any("OUTP 1" in message for message in other.laser.received)
    bench.path.write_text(text.replace("power_scale = 1.0", "power_scale = 0.5"), encoding="utf-8")
    with pytest.raises(Refused, match="power_scale"):
        resume(bench.out, arm=True)
    bench.path.write_text(text, encoding="utf-8")
    calibrate_bench(bench.path, arm=True)
    with pytest.raises(Refused, match="not the one"):
        resume(bench.out, arm=True)
    bench.path.rename(tmp_path / "moved.toml")
    with pytest.raises(InputError, match="--bench"):
        resume(bench.out, arm=True)
    assert open_run(bench.out).points[0].measured.packets == 6


def test_a_run_on_its_own_simulated_bench_resumes(tmp_path, clean):
    control, out = Control(), tmp_path / "own.sqlite"
    with pytest.raises(Stopped):
        run(
            experiment(PACKETS),
            out=out,
            control=control,
            listen=at_packet(5, lambda: control.request("")),
        )
    whole = resume(out)
    assert whole.simulated
    assert np.array_equal(whole.packets()[["fade", "sent"]], clean.packets()[["fade", "sent"]])


def test_a_dip_between_references_is_recorded_and_changes_no_verdict(bench, clean):
    def listen(record):
        if isinstance(record, Packet):
            bench.sim.path.extra_loss_db = 15 if 30 <= record.number < 60 else 0

    result = run(experiment(PACKETS), bench.path, out=bench.out, arm=True, listen=listen)
    assert result.drift_db() == pytest.approx(-15, abs=0.1)
    assert any("drifted -15" in text or "drifted -14.9" in text for text in result.warnings)
    assert result.packets()["acked"].sum() < clean.packets()["acked"].sum()
    assert sum(event.kind == "reference" for event in clean.events) == 2


def test_a_tec_that_goes_off_stops_the_run(bench, monkeypatch):
    monkeypatch.setattr("fsoharq.drivers.safety.monitor._TEC_POLL_S", 0)
    listen = at_packet(5, lambda: setattr(bench.sim.laser, "tec_on", False))
    with pytest.raises(LaserTripped, match="TEC"):
        run(experiment(), bench.path, out=bench.out, arm=True, listen=listen)
    assert not bench.sim.laser.on


def test_a_new_run_never_takes_over_a_killed_runs_side_file(bench):
    bench.out.with_name("run.sqlite-wal").write_bytes(b"packets")
    with pytest.raises(InputError, match="earlier run"):
        run(experiment(), bench.path, out=bench.out, arm=True)
    assert bench.out.with_name("run.sqlite-wal").read_bytes() == b"packets"


def test_a_dark_level_that_has_moved_is_refused_before_light(bench):
    bench.sim.path.truth.dark_w += 2e-5
    with pytest.raises(Refused, match="in the dark"):
        run(experiment(), bench.path, out=bench.out, arm=True)
    assert bench.sim.path.peak_launch_w == 0
    assert not bench.out.exists()
