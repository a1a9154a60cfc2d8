"""`check --rehearse`, judged by what reached the twins."""

import json
import os
import re
import tomllib
from functools import partial

import pytest
from benches import experiment, served, without_sockets
from instruments import SCOPES

from fsoharq.drivers.rehearsal import causes
from fsoharq.drivers.sim import SimBench, SimConfig
from fsoharq.drivers.transport import retry
from fsoharq.errors import Stopped
from fsoharq.testbed import (
    Control,
    Packet,
    calibrate_bench,
    check,
    off,
    parse_bench,
    play,
    resume,
    run,
)
from fsoharq.testbed.operations.findings import all_fixes
from fsoharq.testbed.operations.one_instrument import rehearse_instrument
from fsoharq.testbed.operations.simulated import bench_text
from fsoharq.testbed.running.playing import PlayProgress

_GENERATOR, _SIGLENT = "keysight-33500b", "siglent-sdg"
_config = partial(SimConfig, serial=f"REHEARSE{os.getpid()}")  # A laser's lock follows its serial.
_NEED_LIGHT = {"OUTP 1", "LAS:OUT 1", "OUTP ON", "OUTP1 1", "C1:OUTP ON"}
_MOVING = {"model": "lognormal", "sigma": 0.25, "coherence_time": "4 ms"}
_CODED = {
    "channel": {"snr_db": 30} | _MOVING,
    "harq": {"receiver": "ldpc", "rate": 0.7, "round_interval": "3 ms"},
    "code": {"bits": 128},
    "power": {"method": "fixed", "levels": ["100 mW", "200 mW"]},
}


@pytest.fixture(autouse=True)
def _no_pauses(monkeypatch):
    monkeypatch.setattr(retry, "PAUSES_S", (0.0,))
    monkeypatch.setattr(causes, "_GAPS_S", (0.001, 0.05))


def commands(sim):
    """What each twin has received since the last call, with no number but a switch's 0 or 1."""
    found = set()
    for role in sim.label.connections:
        received = getattr(sim, role).received
        for message in set(received):
            for command in re.split("#|WAVEDATA", message)[0].split(";"):
                header, _, value = command.strip(" :").partition(" ")
                switch = re.fullmatch(r"(LAS:|C1:)?OUTP?\d?|.*:(STAT|AUTO|DISP)", header)
                word = value if switch or value.isalpha() else re.sub(",.*|[^A-Z].*", "", value)
                found.add((role, f"{re.sub(r'^A[0-9.]+$', 'A', header)} {word}".strip()))
        received.clear()
    return found


def assert_readings_follow_the_light(done):
    rounds = done.rounds()
    packets = done.packets()[rounds["packet"]]
    bright = (packets["clipped"] == 0) & (packets["fade"] > 0.1)
    seen = rounds["reading"] - done.calibration.detector.dark
    gains = seen[bright] / (rounds["power_w"] * packets["fade"])[bright]
    assert len(gains) > 5
    assert gains == pytest.approx(gains.mean(), rel=0.02)


def play_one_record(path):
    stop = Control()
    listen = lambda news: isinstance(news, PlayProgress) and stop.request("enough")  # noqa: E731
    play({"channel": _MOVING}, path, power_w=0.1, arm=True, duration_s=3, stop=stop, listen=listen)


@pytest.mark.parametrize(
    "parts",
    [
        {"laser": "arroyo", "attenuator": "oz-dd100"},
        {},
        {"laser": _GENERATOR, "attenuator": None, "still_path": True},
        {"laser": "keithley-2400"},
        {"laser": _SIGLENT, "attenuator": _SIGLENT},
        *({"detector": each, "attenuator": _GENERATOR, "generator": _GENERATOR} for each in SCOPES),
    ],
    ids=["serial", "meter", "fading by the laser", "source-meter", "siglent", *SCOPES],
)
def test_no_job_sends_a_command_that_the_rehearsal_left_out(tmp_path, parts):
    with SimBench(config := _config(**parts)) as sim:
        (path := tmp_path / "bench.toml").write_text(bench_text(sim.label, config), "utf-8")
        findings = check(path, rehearse=True)
        assert [each.subject for each in findings if each.level == "failed"] == ["calibration"]
        assert sim.path.peak_launch_w == 0
        assert not (sim.generator and sim.generator.on)
        rehearsed = commands(sim)
        assert not {("laser", each) for each in _NEED_LIGHT} & rehearsed

        with without_sockets(sim):
            calibrate_bench(path, arm=True)
        sim.detector.inject("garbled", after=200 if "detector" in parts else 20)
        # Some drivers make a whole run over a socket nowhere else.
        done = run(experiment(20, snr_db=40), path, out=tmp_path / "uncoded.sqlite", arm=True)
        assert_readings_follow_the_light(done)
        assert sim.detector.faults.struck
        if "generator" in parts:
            for timing in ("stretched", "real"):
                coded = _CODED | {"run": {"timing": timing, "packets": 2, "seed": 7}}
                run(coded, path, out=tmp_path / f"{timing}.sqlite", arm=True)
            play_one_record(path)
        off(path)
        left_out = commands(sim) - rehearsed
    assert len(left_out) == 1
    assert left_out < {("laser", each) for each in _NEED_LIGHT}


def test_a_transmitters_attenuator_is_rehearsed_only_with_consent_and_covers_a_campaign(tmp_path):
    with served(tmp_path, laser=None, attenuator=_GENERATOR) as (sim, path):
        assert any("--arm" in each.detail for each in check(path, rehearse=True))
        uploads = sim.attenuator.uploads
        assert not any("ARB:DAC" in each for each in sim.attenuator.received)
        check(path, rehearse=True, arm=True)
        assert sim.attenuator.uploads > uploads
        assert sim.path.voltage.value() == pytest.approx(5, abs=0.01)
        rehearsed = commands(sim)
        night = {"channel": _MOVING, "playback": {"received": "-22 dBm", "duration": "0.2 s"}}
        play(night, path, arm=True, out=tmp_path / "night.sqlite")
        off(path)
        assert commands(sim) <= rehearsed


def test_a_key_that_is_added_before_a_resume_is_recorded_too(bench):
    stop = Control()
    listen = lambda news: isinstance(news, Packet) and stop.request("enough")  # noqa: E731
    with pytest.raises(Stopped):
        run(experiment(100), bench.path, out=bench.out, arm=True, control=stop, listen=listen)
    text = bench.path.read_text("utf-8").replace("[detector]", '[detector]\nskip = ["SENS:AVER"]')
    bench.path.write_text(text, "utf-8")
    assert any("SENS:AVER" in each for each in resume(bench.out, arm=True).warnings)


def test_every_failure_is_found_and_the_printed_lines_make_the_run_work(cli, tmp_path):
    with served(tmp_path, timeout_s=0.5) as (sim, path):
        sim.laser.lack("OUTP:DEL")
        sim.detector.lack("SENS:AVER")
        sim.detector.lack("SENS:POW:REF:STAT")
        done = cli("check", "--bench", path, "--rehearse", "--json")
        failed = [each for each in json.loads(done.out)["checks"] if each["level"] == "failed"]
        assert done.status == 1
        assert [each["fix"] for each in failed] == [
            {"laser": {"skip": ["OUTP:DEL?"]}},
            {"detector": {"skip": ["SENS:AVER"]}},
            {"detector": {"skip": ["SENS:AVER", "SENS:POW:REF:STAT"]}},
        ]
        assert (failed[1]["command"], failed[1]["reply"][:4]) == ("SENS:AVER 1", "-113")
        assert all("front panel" in each["remedy"] for each in failed)

        text = path.read_text("utf-8")
        printed = cli("check", "--bench", path, "--rehearse").out
        for table, lines in re.findall(r"^#.*(\[\w+\]).*\n((?:\w.*\n)+)", printed, re.MULTILINE):
            text = text.replace(f"{table}\n", f"{table}\n{lines}")
        path.write_text(text.replace('"OUTP:DEL?"', ""), "utf-8")  # which would wait for 3 s
        assert tomllib.loads(text)["laser"]["skip"] == ["OUTP:DEL?"]
        sim.laser.numeric("OUTPut:DELay", "delay", 0, 0, 60)
        assert cli("check", "--bench", path, "--rehearse").status == 0
        done = run(experiment(20), path, out=tmp_path / "run.sqlite", arm=True)
    assert cli("report", done.path, "--out", "report.html").status == 0
    report = (tmp_path / "report.html").read_text("utf-8")
    assert "detector.skip has SENS:AVER" in report


def one(role, change, **parts):
    with SimBench(_config(**{"timeout_s": 0.25} | parts)) as sim:
        change(twin := getattr(sim, role))
        findings = rehearse_instrument(sim.label.connections[role])
        assert sim.path.peak_launch_w == 0
    return twin, [each for each in findings if each.level == "failed"], all_fixes(findings)


def test_a_laser_that_takes_no_chain_is_cured_in_the_dark():
    def first_command_only(twin):
        parse = twin.parse
        twin.parse = lambda message: parse(message.partition(";")[0])

    twin, _, fixes = one("laser", first_command_only)
    assert fixes["laser"]["chain"] is False
    assert twin.setpoint_a == 0


@pytest.mark.parametrize("header", ["SOUR:CURR:LIM", "STAT:MEAS:COND", "OUTP2"])
def test_a_laser_that_lacks_a_protection_gets_no_key(header):
    _, failed, fixes = one("laser", lambda twin: twin.lack(header))
    assert "skip" not in fixes.get("laser", {})
    assert header in failed[0].command
    assert "cannot be used yet" in failed[0].remedy


def test_a_setting_that_the_unit_shows_to_be_wrong_is_not_skipped_and_the_rest_is_tried():
    def narrow(twin):
        twin.numeric("SENSe:CORRection:WAVelength", "wavelength", 1064, 400, 1100)
        twin.lack("SENS:AVER")

    _, (wavelength, _), fixes = one("detector", narrow)
    assert "1.064" in wavelength.reply
    assert "laser.wavelength" in wavelength.remedy
    assert fixes["detector"]["skip"] == ["SENS:AVER"]


def test_passing_faults_are_counted_and_get_no_key():
    with SimBench(_config(detector="tektronix")) as sim:
        for after in (20, 60, 90):
            sim.detector.inject("garbled", after=after)
        findings = rehearse_instrument(sim.label.connections["detector"])
    (warning,) = (each for each in findings if each.level != "ok")
    assert (warning.level, warning.detail[:2], warning.fix) == ("warning", "3 ", {})


def test_coarse_rounding_gets_a_tolerance():
    def rounding(twin):
        twin.add("INPut:ATTenuation?", lambda text: f"{float(twin._attenuation(text)):.1f}")

    assert one("attenuator", rounding)[2]["attenuator"]["tolerance"] == {"INP:ATT": 0.06}


@pytest.mark.parametrize(
    ("identity", "model"),
    [
        ("Thorlabs,PM5020,SIM1,1.0", "PM5020"),
        ("Thorlabs,ITC4001,SIM1,1.0", None),
        ("Keithley,2400,SIM1,1.0", None),
    ],
)
def test_only_the_same_makers_unknown_model_is_sent_more_than_its_identity(identity, model):
    twin, _, fixes = one("detector", lambda twin: setattr(twin, "identity", lambda: identity))
    assert fixes.get("detector", {}).get("model") == model
    assert (set(twin.received) == {"*IDN?"}) == (model is None)


def test_a_slow_unit_gets_a_timeout_and_one_that_loses_messages_a_gap():
    _, _, fixes = one("detector", lambda _: None, latency_s=0.03, timeout_s=0.02)
    assert "timeout" in fixes["detector"]
    _, _, fixes = one("detector", lambda twin: setattr(twin, "deaf_s", 0.02), timeout_s=0.1)
    assert fixes["detector"]["gap"] == "50 ms"


def test_the_path_stays_shut_unless_the_laser_is_confirmed_off(tmp_path):
    with SimBench(config := _config()) as sim:
        sim.laser.inject("unplug")
        bench = parse_bench(bench_text(sim.label, config), tmp_path / "bench.toml")
        findings = check(bench, rehearse=True)
        assert set(re.findall(r"ATT ([\d.]+)", " ".join(sim.attenuator.received))) == {"60.000"}
    assert any("not rehearsed" in each.detail for each in findings if each.subject == "attenuator")


@pytest.mark.parametrize("attenuator", [_GENERATOR, "oz-dd100"])
def test_an_attenuator_that_opens_as_it_is_set_up_is_not_set_up_under_light(tmp_path, attenuator):
    with SimBench(config := _config(attenuator=attenuator)) as sim:
        bench = parse_bench(bench_text(sim.label, config), tmp_path / "bench.toml")
        check(bench)
        sim.laser.inject("unplug")
        sim.attenuator.received.clear()
        check(bench, rehearse=True)
        moves = [each for each in sim.attenuator.received if each == "H" or "OUTP1 0" in each]
    assert moves == []


def test_a_plain_check_finds_the_key_too(tmp_path):
    with SimBench(config := _config(timeout_s=0.5)) as sim:
        sim.detector.lack("SENS:AVER")
        findings = check(parse_bench(bench_text(sim.label, config), tmp_path / "bench.toml"))
    assert all_fixes(findings) == {"detector": {"skip": ["SENS:AVER"]}}
