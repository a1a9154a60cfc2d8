"""A modem with its own light, judged by the voltage that its attenuator is left with."""

import json
import os
import signal
import threading
import time
from contextlib import contextmanager

import numpy as np
import pytest
from benches import eventually, running, served
from watchdogs import kill_tree

from fsoharq.errors import InputError, LaserNotOff, Refused, Stopped
from fsoharq.testbed import (
    Control,
    calibrate_bench,
    check,
    load_bench,
    off,
    open_run,
    parse_bench,
    play,
    report,
    resume,
    run,
)
from fsoharq.testbed.running.playing import PlayProgress

OWN_LIGHT = {"laser": None, "attenuator": "keysight-33500b"}
# One Thorlabs V1550A, as measured in pfjarschel/photonicamp_V1550A.
CURVE = [[0, 0], [1, 0.03], [1.5, 0.16], [2, 0.55], [2.5, 1.44], [3, 3.18], [3.5, 6.24]]
CURVE += [[4, 10.87], [4.5, 16.88], [5, 23.54]]
NIGHT = """
channel.coherence_time = "1 ms"
[playback]
received = ["-20 dBm", "-25 dBm"]
duration = "0.3 s"
settle = "0 s"
"""
BENCH = """
path_loss = "10 dB"
[transmitter]
wavelength = "1550 nm"
power = "1 mW"
[attenuator]
driver = "keysight-33500b"
address = "TCPIP::127.0.0.1::1::SOCKET"
max_voltage = "5 V"
max_input = "10 mW"
curve = [[0, 0], [5, 20]]
"""
SCOPE = """
[detector]
driver = "rigol-dho"
address = "TCPIP::127.0.0.1::2::SOCKET"
max_input = "1 W"
"""


def from_table(text):
    return text.partition("[detector]")[0].replace("[attenuator]", f"[attenuator]\ncurve = {CURVE}")


def darkest(sim):
    return sim.path.voltage.waveform is None and sim.path.voltage.target > 4.99


@pytest.mark.parametrize(
    ("edit", "options", "within_db"),
    [
        (str, {"randomise": True, "seed": 3}, 0.03),
        (str, {"attenuator": "siglent-sdg", "realistic": True}, 0.03),
        (from_table, {}, 0.1),
    ],
)
def test_the_curve_gives_the_true_light(tmp_path, edit, options, within_db):
    with served(tmp_path, edit, **OWN_LIGHT | options) as (sim, path):
        calibration, truth = load_bench(path).load_calibration(), sim.path.truth
    curve = calibration.attenuator
    assert curve.range_db > 20
    for extra_db in np.linspace(0, curve.range_db, 30):
        true_db = truth.insertion_loss_db + truth.voltage_db(curve.setting(extra_db))
        assert calibration.path_loss_db + extra_db == pytest.approx(true_db, abs=within_db)


def test_a_table_and_the_attenuator_are_all_that_play_needs(tmp_path, cli):
    (tmp_path / "night.toml").write_text(NIGHT)
    with served(tmp_path, from_table, **OWN_LIGHT) as (sim, path):
        path.with_suffix(".calibration.json").unlink()
        assert all(finding.level != "failed" for finding in check(path))
        done = cli("play", "night.toml", "--bench", path, "--arm", "--out", "a.sqlite", "--json")
        assert darkest(sim)
        assert not sim.detector.received
        with pytest.raises(Refused, match=r"attenuator\.curve"):
            calibrate_bench(path, arm=True)
    assert (done.status, json.loads(done.out)["simulated"]) == (0, True)
    assert "not known" in report("a.sqlite", "a.html").read_text("utf-8")


def test_nothing_moves_the_attenuator_before_the_operator_is_told_and_consents(tmp_path, caplog):
    with served(tmp_path, **OWN_LIGHT) as (sim, path):
        for work in (
            lambda: play({}, path, arm=lambda _: False),
            lambda: calibrate_bench(path, arm=lambda _: False),
        ):
            caplog.clear()
            with pytest.raises(Refused, match="not confirmed"):
                work()
            assert "transmitter's light off" in caplog.text
        with pytest.raises(Refused, match="fsoharq play"):
            run({}, path, arm=True, out=tmp_path / "run.sqlite")
        assert not sim.attenuator.received


def least_volts(sim):
    """A list that gets the least voltage of each change of the attenuator's drive."""
    least_v, deliver = [5.0], sim.attenuator.deliver
    sim.attenuator.deliver = lambda volts, rate: (least_v.append(volts.min()), deliver(volts, rate))
    return least_v


@pytest.mark.parametrize("make", ["keysight-33500b", "siglent-sdg"])
def test_check_and_off_do_not_open_an_attenuator_that_is_at_its_darkest(tmp_path, make):
    with served(tmp_path, laser=None, attenuator=make) as (sim, path):
        off(path)
        assert darkest(sim)
        least_v = least_volts(sim)
        check(path, rehearse=True)
        path.write_text(path.read_text("utf-8") + "\nnot = valid = toml", "utf-8")
        off(path)
    assert min(least_v) > 4.99


def test_a_check_that_meets_a_fault_does_not_open_the_attenuator_to_seek_a_cure(tmp_path):
    with served(tmp_path, **OWN_LIGHT, timeout_s=0.2) as (sim, path):
        off(path)
        least_v = least_volts(sim)
        sim.attenuator.lack("OUTP1:LOAD")
        (failed,) = [each for each in check(path) if each.level == "failed"]
    assert min(least_v) > 4.99
    assert "LIGHT MAY BE PASSING" in failed.detail


def test_a_rehearsal_that_is_stopped_while_it_sets_up_leaves_the_attenuator_darkest(tmp_path):
    stop = Control()
    with served(tmp_path, laser=None, attenuator="siglent-sdg") as (sim, path):
        off(path)
        respond = sim.attenuator.respond

        def stop_at_an_upload(message):
            if "WVDT" in message and not stop.cause:
                stop.request("enough")
                time.sleep(0.2)
            return respond(message)

        sim.attenuator.respond = stop_at_an_upload
        with pytest.raises(Stopped):
            check(path, rehearse=True, arm=True, stop=stop)
        assert darkest(sim)


def test_a_rehearsal_that_is_killed_leaves_the_attenuator_darkest(tmp_path):
    with served(tmp_path, **OWN_LIGHT) as (sim, path):
        off(path)
        respond, frozen = sim.attenuator.respond, threading.Event()

        def stall_at_an_upload(message):
            if "ARB:DAC" in message:
                frozen.set()
                return b"", False, 1.0
            return respond(message)

        sim.attenuator.respond = stall_at_an_upload
        with running("check", "--bench", path, "--rehearse", "--arm") as child:
            assert frozen.wait(60)
            kill_tree(child.pid)
            child.stderr.read()  # The watchdog shares the pipe, so it has ended too.
        assert darkest(sim)


def test_a_transmitter_that_brightens_past_a_limit_ends_the_playback(tmp_path):
    def limited(text):
        return text.replace('max_input = "2 W"', 'max_input = "1.1 mW"')

    def listen(news):
        if isinstance(news, PlayProgress):
            sim.path.extra_loss_db = -6

    with served(tmp_path, limited, **OWN_LIGHT) as (sim, path):
        weak = {"channel": {"model": "lognormal", "sigma": 0.1, "coherence_time": "1 s"}}
        with pytest.raises(Refused, match=r"attenuator\.max_input.*darkest"):
            play(weak, path, arm=True, duration_s=20, listen=listen)
        assert darkest(sim)


def test_an_attenuator_that_cannot_be_darkened_raises_the_alarm(tmp_path):
    def listen(news):
        if isinstance(news, PlayProgress):
            sim.attenuator.state["on"] = False
            sim.attenuator.deliver = lambda *_: sim.attenuator.state.update(on=False)

    with served(tmp_path, **OWN_LIGHT) as (sim, path):
        with pytest.raises(LaserNotOff, match="TRANSMITTER"):
            play({"channel": {"coherence_time": "1 s"}}, path, arm=True, listen=listen)
        del sim.attenuator.deliver
        eventually(lambda: darkest(sim))  # The watchdog goes on trying.


@contextmanager
def mid_campaign(folder, attenuator):
    (folder / "night.toml").write_text(NIGHT)
    out = folder / "night.sqlite"
    with served(folder, from_table, laser=None, attenuator=attenuator) as (sim, path):
        sim.path.voltage.jump(0.0)
        with running(
            "play", folder / "night.toml", "--bench", path, "--arm", "--out", out
        ) as child:
            assert any(line.startswith("Point 1") for line in child.stderr)
            eventually(lambda: sim.path.voltage.waveform is not None)
            yield sim, child, path, out


@pytest.mark.skipif(os.name == "nt", reason="POSIX signals")
@pytest.mark.parametrize(
    ("how", "attenuator"),
    [("kill", "keysight-33500b"), ("signal", "siglent-sdg"), ("off", "keysight-33500b")],
)
def test_however_it_ends_the_attenuator_is_darkest_and_the_night_resumes(tmp_path, how, attenuator):
    with mid_campaign(tmp_path, attenuator) as (sim, child, path, out):
        {
            "kill": lambda: kill_tree(child.pid),
            "signal": lambda: child.send_signal(signal.SIGINT),
            "off": lambda: off(path),
        }[how]()
        said = child.stderr.read()  # The watchdog shares the pipe, so it has ended too.
        assert darkest(sim)
        assert "Traceback" not in said
        first = open_run(out).points[0]
        finished = resume(out, arm=True)
        assert darkest(sim)
    assert (finished.status, finished.points[0]) == ("complete", first)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('power = "1 mW"', 'power = "20 mW"', "transmitter.power.*attenuator.max_input"),
        ("curve = [[0, 0], [5, 20]]", "", "attenuator.curve"),
        ("[5, 20]", "[3, 20], [5, 10]", "must rise"),
        ("[5, 20]", "[5, 0.5]", "under 1 dB"),
        ("[5, 20]", "[5]", "pairs"),
        ('path_loss = "10 dB"', "", "path_loss"),
        ('max_voltage = "5 V"', "", "voltage-driven"),
        ("[attenuator]", '[fading]\nby = "laser"\n[attenuator]', "fading"),
        ("[transmitter]", SCOPE + "[transmitter]", "power meter"),
        ("[transmitter]", "[transmitter]\ndriver = 'x'", "transmitter.driver"),
    ],
)
def test_a_bad_bench_file_is_refused_with_its_key(old, new, cause):
    parse_bench(BENCH)
    with pytest.raises(InputError, match=cause):
        parse_bench(BENCH.replace(old, new))
