"""Real packets, from the generator's twin to the oscilloscope's."""

import csv
import json
import shutil
import sqlite3
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
from benches import served, served_directly

from fsoharq.core import Channel
from fsoharq.errors import InputError, Refused, Stopped
from fsoharq.testbed import Control, Packet, export, parse_experiment, replay, report, resume, run
from fsoharq.testbed.records import Progress

CODED = {"generator": "keysight-33500b", "detector": "keysight-infiniivision"}
CHANNEL = Channel(2.296, 1.822, 4)
HALF_DECODE_DB = 16.9  # for 1024 bits at R = 2 in one round, from an independent decoder


def coded(packets=100, snr_db=60, rounds=1, harq="", more="", sampling="adaptive"):
    return parse_experiment(
        f"""channel.snr_db = {snr_db}
        power = {{ method = "fixed", average = "2 W", levels = {["200 mW"] * rounds} }}
        [run]
        packets = {packets}
        sampling = "{sampling}"
        seed = 7
        {more}
        [harq]
        receiver = "ldpc"
        {harq}"""
    )


def snr_db_at(outage, snr_db):
    """The γ of a 200 mW round at the fade below which this share of all fades lie."""
    return snr_db + 20 * np.log10(0.2 * CHANNEL.ppf(outage))


@pytest.fixture
def bench(tmp_path):
    with served_directly(tmp_path, **CODED) as (sim, path):
        yield SimpleNamespace(sim=sim, path=path, out=tmp_path / "run.sqlite")


def test_halving_the_signal_moves_the_outage_as_6_db_would(bench, tmp_path):
    full = run(coded(60), bench.path, out=bench.out, arm=True)
    bench.sim.path.extra_loss_db = 10 * np.log10(2)
    halved = run(coded(60), bench.path, out=tmp_path / "halved.sqlite", arm=True)
    for result, snr_db in ((full, 60), (halved, 54)):
        (point,) = result.points
        needed_db = snr_db_at(point.measured.outage[0], snr_db)
        assert HALF_DECODE_DB - 0.3 < needed_db < HALF_DECODE_DB + 1
        assert point.implementation_loss.db == pytest.approx(needed_db - HALF_DECODE_DB, abs=0.3)
    assert [result.points[0].agreement.agrees for result in (full, halved)] == [True, False]


def test_a_stopped_run_resumes_and_its_evidence_is_kept_replayed_and_shown(bench, tmp_path, cli):
    control = Control()

    def listen(record):
        if isinstance(record, Packet) and record.number == 9:
            control.request("enough")

    asked = coded(30, rounds=2, harq='scheme = "ir"', more='keep_captures = "6 MB"')
    with pytest.raises(Stopped):
        run(asked, bench.path, out=bench.out, arm=True, control=control, listen=listen)
    uploads = sum("DATA:ARB" in message for message in bench.sim.generator.received)
    assert uploads == 32  # one set of 16 payloads, in 2 versions
    result = resume(bench.out, arm=True)
    assert not bench.sim.generator.on

    got, rounds = result.receptions(), result.rounds()
    assert np.array_equal(got["crc"], rounds["ack"])
    true_db = 60 + 20 * np.log10(0.2 * result.packets()["fade"][got["packet"]])
    near = (true_db > 5) & (true_db < 25)
    assert near.sum() > 20
    assert got["snr_db"][near] == pytest.approx(true_db[near], abs=1.5)
    assert np.array_equal(got["version"][near], 2 * (got["round"][near] - 1))
    assert np.corrcoef(true_db[near], got["bit_errors"][near])[0, 1] < -0.9

    measured = json.loads(cli("show", bench.out, "--json").out)["points"][0]["measured"]
    assert measured["decoding"]["undetected"] == 0
    assert 0.8 < measured["decoding"]["added_share"] <= 1
    assert "Noise added" in cli("show", bench.out, "--verbose").out
    assert "<th>paper&#39;s</th>" in report(result, tmp_path / "a.html").read_text(encoding="utf-8")
    with export(result, tmp_path / "a.csv")[0].open() as file:
        assert [int(row["iterations"]) for row in csv.DictReader(file)] == got[
            "iterations"
        ].tolist()

    again = replay(result)
    assert 10 < again.packets < 30
    assert again.differing == ()
    assert f" {len(result.packets()) - again.packets} did not fit" in again.words()
    with closing(sqlite3.connect(spoilt := shutil.copy(bench.out, "spoilt.sqlite"))) as db, db:
        assert 5e6 < db.execute("SELECT total(length(samples)) FROM captures").fetchone()[0] <= 6e6
        noise = np.random.default_rng(1).normal(size=100_000).astype("<f4").tobytes()
        db.execute("UPDATE captures SET samples = substr(?, 1, length(samples))", (noise,))
        acks = db.execute(
            "SELECT point, packet, round FROM captures JOIN rounds USING (point, packet, round) "
            "WHERE ack ORDER BY packet"
        ).fetchall()
    assert replay(spoilt).differing == tuple(acks) != ()  # Noise never gives an ACK.
    assert cli("replay", spoilt).status == 1


def test_a_cut_or_garbled_block_is_a_fault_and_never_a_nack(tmp_path):
    with served(tmp_path, timeout_s=0.5, **CODED) as (sim, path):
        handle, due = sim.detector.handle, ["cut", "garbled", "cut", "garbled"]

        def spoil_a_block(message):
            if (
                due
                and sim.generator.on
                and "DATA?" in message
                and len(sim.path.modulator.volts) > 1
            ):
                sim.detector.inject(due.pop())
            return handle(message)

        sim.detector.handle = spoil_a_block
        asked = coded(6, snr_db=80, sampling="plain")
        result = run(asked, path, out=tmp_path / "run.sqlite", arm=True)
    assert not due
    assert len(result.faults) >= 4
    assert result.packets()["acked"].all()


def test_a_fault_in_switching_the_generator_off_is_in_the_run_file(bench):
    def listen(record):
        if isinstance(record, Progress) and record.done == record.total:
            bench.sim.generator.inject("garbled")

    asked = coded(2, snr_db=80, sampling="plain")
    result = run(asked, bench.path, out=bench.out, arm=True, listen=listen)
    assert not bench.sim.generator.on
    assert [fault.text.split()[0] for fault in result.faults] == ["generator"]


@pytest.mark.parametrize(
    ("harq", "snr_db", "edit", "words"),
    [
        ('[code]\nsymbol_rate = "100 MHz"', 60, "", "MHz would fit"),
        ("", 100, 'headroom = "20 dB"\n', "too noisy"),
    ],
)
def test_what_the_bench_cannot_carry_is_refused_before_light(bench, harq, snr_db, edit, words):
    text = bench.path.read_text(encoding="utf-8")
    bench.path.write_text(text.replace("[attenuator]\n", f"[attenuator]\n{edit}"), encoding="utf-8")
    with pytest.raises(Refused, match=words):
        run(coded(snr_db=snr_db, harq=harq), bench.path, out=bench.out, arm=True)
    assert bench.sim.laser.received == []


def test_a_bench_with_no_generator_and_a_run_with_no_captures_say_so(tmp_path, finished):
    with served_directly(tmp_path) as (_, path), pytest.raises(Refused, match=r"no \[generator\]"):
        run(coded(), path, out=tmp_path / "run.sqlite", arm=True)
    with pytest.raises(InputError, match="keep_captures"):
        replay(finished)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('harq = { receiver = "ldpc", rate = 2 }\ncode.modulation = "ook"', "harq.rate: .*pam"),
        ("code.bits = 512", "code.bits: needs a code"),
        ('power.method = "coded"', "power.method: needs a code"),
    ],
)
def test_settings_that_no_modem_serves_are_named(text, words):
    with pytest.raises(InputError, match=words):
        parse_experiment(text)


def test_room_for_no_packets_captures_is_refused_and_the_size_advised_keeps_one(bench):
    with pytest.raises(Refused, match="too small for one packet") as refusal:
        run(coded(2, more='keep_captures = "100 kB"'), bench.path, out=bench.out, arm=True)
    assert not bench.sim.laser.received
    advised = str(refusal.value).split('"')[1]
    run(coded(2, more=f'keep_captures = "{advised}"'), bench.path, out=bench.out, arm=True)
    with closing(sqlite3.connect(bench.out)) as db:
        assert db.execute("SELECT count(*) FROM captures").fetchone()[0] >= 1
