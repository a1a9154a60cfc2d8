"""`check --address`, `--transcript` and `--replay`, and the transcripts that users have sent."""

import getpass
import json
import os
import re
import sys
import tomllib
from pathlib import Path

import pytest
from instruments import WAVELENGTH_M

from fsoharq.drivers import Connection, Limits, drivers
from fsoharq.drivers.rig import open_rig
from fsoharq.drivers.sim import SimBench, SimConfig
from fsoharq.drivers.transport.retry import Retry
from fsoharq.drivers.transport.stream import wire
from fsoharq.drivers.transport.transcript import read_transcript, transcribing
from fsoharq.errors import InstrumentError
from fsoharq.testbed import parse_bench
from fsoharq.testbed.operations.one_instrument import check_replay, driver_for
from fsoharq.testbed.operations.simulated import bench_text

ROOT = Path(__file__).parents[3]
TRANSCRIPTS = sorted((ROOT / "tests" / "transcripts").glob("*.txt"))
SERIAL = f"ONE{os.getpid()}"


def bench_of(**config):
    return SimBench(SimConfig(serial=SERIAL, **config))


@pytest.mark.parametrize("path", TRANSCRIPTS, ids=lambda path: path.stem)
def test_the_drivers_accept_every_kept_transcript(path):
    findings = check_replay(path)
    assert [each.detail for each in findings if each.level == "failed"] == []
    assert any("accepts" in each.detail for each in findings)


def has_met(paths):
    """For each driver, its cell of the manual's table."""
    parts = [part for path in paths for part in read_transcript(path)]
    cells = {}
    for name in {info.name for info in drivers()} - {"scpi"}:
        own = [part for part in parts if part.driver == name]
        identities = (next(filter(driver_for, part.lines), "") for part in own if part.on_hardware)
        real = sorted({each.replace("MASKED", "…") or "Another model" for each in identities})
        cells[name] = "; ".join(real) or ("No hardware; its twin" if own else "No hardware")
    return cells


def test_the_manuals_table_of_what_each_driver_has_met_is_that_of_the_transcripts():
    section = (ROOT / "docs" / "instruments.md").read_text("utf-8").partition("| Has met |")[2]
    assert dict(re.findall(r"^\| `([\w-]+)` \| (.*?) \|", section, re.M)) == has_met(TRANSCRIPTS)


def test_only_a_transcript_with_no_sign_of_a_twin_counts_as_hardware(tmp_path):
    text = (ROOT / "tests" / "transcripts" / "simulated-bench.txt").read_text("utf-8")
    edits = [("SIMULATED", "MASKED"), ('"loopback": true', '"loopback": false')]
    for chosen in ([edits[0]], [edits[1]], edits):
        edited = text
        for old, new in chosen:
            edited = edited.replace(old, new)
        (path := tmp_path / "edited.txt").write_text(edited, "utf-8")
        assert ("PM100D" in has_met([path])["thorlabs-pm100"]) == (chosen == edits)


@pytest.mark.parametrize(
    ("role", "driver"),
    [
        ("laser", "thorlabs-itc4000"),
        ("laser", "arroyo"),
        ("attenuator", "keysight-8157x"),
        ("attenuator", "oz-dd100"),
        ("detector", "thorlabs-pm100"),
        ("detector", "rigol-dho"),
        ("detector", "tektronix"),
        ("generator", "keysight-33500b"),
        ("generator", "siglent-sdg"),
    ],
)
def test_an_address_is_asked_only_its_identity_and_gets_its_table(cli, role, driver):
    with bench_of(**{role: driver}) as sim:
        address = sim.label.connections[role].address
        result = cli("check", "--address", address, "--json", "--transcript", "t.txt")
        assert getattr(sim, role).received == ["*IDN?", *(["CD"] if driver == "oz-dd100" else [])]
        whole = tomllib.loads(bench_text(sim.label, sim.config))
    table = tomllib.loads(json.loads(result.out)["table"])[role]
    assert (result.status, table["driver"], table["address"]) == (0, driver, address)
    blank = {key for key, value in table.items() if value == ""}
    assert blank == {key for key in whole[role] if key.startswith(("max_", "wave"))} - {
        "max_voltage"
    }
    assert SERIAL not in Path("t.txt").read_text("utf-8")
    assert driver in cli("check", "--replay", "t.txt").out


@pytest.mark.parametrize(("answer", "rehearsed"), [("y\n", True), ("\n", False)])
def test_a_yes_rehearses_a_laser_which_never_comes_on(cli, monkeypatch, answer, rehearsed):
    class Terminal:
        def isatty(self):
            return True

        def readline(self):
            return answer

    monkeypatch.setattr(sys, "stdin", Terminal())
    with bench_of() as sim:
        assert cli("check", "--address", sim.label.connections["laser"].address).status == 0
    assert (len(sim.laser.received) > 1, sim.path.peak_launch_w) == (rehearsed, 0)


def test_a_generator_is_rehearsed_too_faintly_to_light_a_laser_that_it_may_control(cli):
    with bench_of(laser="keysight-33500b") as sim:
        result = cli("check", "--address", sim.label.connections["laser"].address, "--rehearse")
    assert (result.status, sim.laser.on) == (0, False)
    assert 0 < sim.laser.peak_v <= 0.03


def test_an_attenuator_that_a_job_holds_is_sent_nothing(cli):
    with bench_of(attenuator="siglent-sdg") as sim:
        connections = sim.label.connections
        with open_rig(connections, Limits(0.5, 0.1), WAVELENGTH_M):
            sim.attenuator.received.clear()
            result = cli("check", "--address", connections["attenuator"].address, "--rehearse")
            assert (result.status, sim.attenuator.received) == (1, [])
    assert "in use" in result.out


def test_an_unknown_model_gets_scpi_tables_that_work_once_they_are_filled_in(cli):
    with bench_of(laser="keithley-2400") as sim:
        laser = sim.label.connections["laser"]
        result = cli("check", "--address", laser.address, "--rehearse", "--json")
        assert sim.laser.received == ["*IDN?"]
        text = bench_text(sim.label, sim.config)
    printed = tomllib.loads(json.loads(result.out)["table"])["laser"]
    filled = tomllib.loads(text)["laser"]
    assert printed.keys() - filled.keys() == {"set_limit", "get_limit"}  # It has no limit.
    assert all(filled[key] == value for key, value in printed.items() if value)
    assert parse_bench(text).connections["laser"].driver == "scpi"


def test_a_cure_is_in_the_table_and_the_replay_finds_it_again(cli):
    with bench_of() as sim:
        sim.detector.lack("SENS:AVER")
        address = sim.label.connections["detector"].address
        keys = ["--key", "timeout=0.2 s", "--key", "averages=4", "--wavelength", "1310 nm"]
        result = cli("check", "--address", address, "--rehearse", "--transcript", "t.txt", *keys)
        assert any("1310" in each for each in sim.detector.received)
    table = tomllib.loads(result.out[result.out.index("[detector]\n") :])["detector"]
    assert (table["skip"], table["averages"], table["timeout"]) == (["SENS:AVER"], 4, "0.2 s")
    checks = json.loads(cli("check", "--replay", "t.txt", "--json").out)["checks"]
    assert {"detector": {"skip": ["SENS:AVER"]}} in [each.get("fix") for each in checks]
    assert any("twin" in each["subject"] and "SENS:AVER" in each["detail"] for each in checks)


@pytest.mark.parametrize(
    "config",
    [
        {"laser": "keithley-2400", "attenuator": "siglent-sdg", "detector": "tektronix"},
        {"laser": "siglent-sdg", "attenuator": "oz-dd100", "generator": "keysight-33500b"},
    ],
)
def test_a_benchs_transcript_replays_with_no_failure_and_no_difference_from_the_twins(cli, config):
    with bench_of(**config) as sim:
        Path("bench.toml").write_text(bench_text(sim.label, sim.config))
        cli("check", "--bench", "bench.toml", "--transcript", "t.txt")
    result = cli("check", "--replay", "t.txt")
    assert result.status == 0, result.out
    assert not re.search("WARNING.*twin", result.out)
    assert "not hardware" in result.out


def test_a_reply_that_the_driver_refuses_and_one_that_the_twin_lacks_are_listed(cli):
    text = (ROOT / "tests" / "transcripts" / "simulated-bench.txt").read_text("utf-8")
    assert "laser < CURR;" in text
    Path("t.txt").write_text(text.replace("laser < CURR;", "laser < POW;"), "utf-8")
    result = cli("check", "--replay", "t.txt")
    assert result.status == 1
    assert re.search(r"FAILED +laser: .*mode POW", result.out)
    assert re.search(r"WARNING laser's twin: .*recorded: POW.*simulated: CURR", result.out)
    assert "Paste" not in result.out  # Only the twin could have answered a trial of a key.


def test_a_driver_that_now_sets_another_value_is_not_failed_by_the_old_read_back(cli):
    text = (ROOT / "tests" / "transcripts" / "simulated-bench.txt").read_text("utf-8")
    other, count = re.subn(r"22\.\d+|2\.2\d+(?=E\+01)", lambda found: f"1{found[0][1:]}", text)
    assert count >= 3  # the setting, its read-back and its confirmation
    Path("t.txt").write_text(other, "utf-8")
    result = cli("check", "--replay", "t.txt")
    assert (result.status, "not recorded" in result.out) == (0, True)


def test_a_transcript_that_ends_early_gets_a_few_lines(tmp_path):
    lines = (ROOT / "tests" / "transcripts" / "simulated-bench.txt").read_text("utf-8").splitlines()
    named = next(at for at, line in enumerate(lines) if "laser < Thorlabs" in line)
    (tmp_path / "t.txt").write_text("\n".join(lines[: named + 1]) + "\n", "utf-8")
    unrecorded = [
        each for each in check_replay(tmp_path / "t.txt") if "not recorded" in each.detail
    ]
    assert (len(unrecorded), "more" in unrecorded[-1].detail) == (4, True)


def test_a_lasting_difference_points_to_the_rehearsal():
    def refused():
        raise InstrumentError("detector", "gave the unexpected reply '-113' to SENS:AVER?")

    with pytest.raises(InstrumentError, match="check --rehearse"):
        Retry(lambda _: None, lambda _: None)(None, refused)


def test_what_is_private_is_masked_and_each_line_is_in_the_file_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr(getpass, "getuser", lambda: "alice")
    path = tmp_path / "t.txt"
    exchanges = [
        (">", "*IDN?"),
        ("!", "cannot reach scope7.lab.example at 10.1.2.3 (/home/alice/visa.log)"),
        (">", "*ESE?"),
        ("<", "Welcome, you are on 00:1A:2B:3C:4D:5E"),
        ("<", "RIGOL TECHNOLOGIES,DS1104Z,DS1ZA1234567,00.04.04.04"),
        (">", "*IDN?"),
        ("<", "Arroyo 6310 190712345 3.17 42"),
        (">", "CD"),
        ("<", "NO:88421-3"),
        (">", "FUNC:ARB?"),
        ("<", '"INT:\\\\alice\\\\DS1ZA1234567.arb";1.0E+04'),
    ]
    with transcribing(path, "a heading") as transcriber:
        address = "TCPIP::scope7.lab.example::5555::SOCKET"
        transcriber.describe(Connection("detector", "rigol-ds1000z", address), {})
        for count, (direction, text) in enumerate(exchanges, 4):
            wire.debug("%s %s %s", "detector", direction, text)
            assert len(path.read_text("utf-8").splitlines()) == count
    text = path.read_text("utf-8")
    for secret in ("scope7", "10.1.2.3", "alice", "3C:4D", "1234567", "190712345", "88421"):
        assert secret not in text
    for kept in ("DS1104Z,MASKED,00.04.04.04", "Arroyo 6310 MASKED 3.17", "1.0E+04"):
        assert kept in text


@pytest.mark.parametrize(
    ("replies", "serial"),
    [
        (["Welcome to the 33522B Waveform Generator", "Agilent,33522B,MY52801234,3.0"], "52801234"),
        (["Welcome, user, to port 5025 Agilent,33522B,MY52801234,3.0"], "52801234"),
        (["Keithley,2400,4711,C32"], "4711"),
    ],
)
def test_a_serial_number_is_masked_after_any_greeting_and_however_short(tmp_path, replies, serial):
    with transcribing(path := tmp_path / "t.txt", "a heading") as transcriber:
        transcriber.describe(Connection("generator", "keysight-33500b", "GPIB0::1::INSTR"), {})
        wire.debug("%s %s %s", "generator", ">", "*IDN?")
        for reply in replies:
            wire.debug("%s %s %s", "generator", "<", reply)
    last = path.read_text("utf-8").splitlines()[-1]
    assert serial not in last
    assert replies[-1].split(",")[-3] in last  # The model is kept.


def test_a_driver_that_is_named_for_another_model_is_not_said_to_serve_it(cli):
    with bench_of() as sim:
        address = sim.label.connections["detector"].address
        result = cli("check", "--address", address, "--key", "driver=tektronix", "--json")
    assert [each["level"] for each in json.loads(result.out)["checks"]] == ["warning"]


def test_a_long_block_is_cut_short_and_comes_back_at_its_length(tmp_path):
    block = os.urandom(100_000)
    with transcribing(path := tmp_path / "t.txt", "a heading") as transcriber:
        transcriber.describe(Connection("detector", "tektronix", "GPIB0::1::INSTR"), {})
        wire.debug("%s %s %s", "detector", ">", "CURV?")
        wire.debug("%s %s %s", "detector", "<", "block of 100000 bytes", extra={"block": block})
    (replayed,) = read_transcript(path)[0].exchanges[0].replies
    assert (len(replayed), replayed[:2500]) == (len(block), block[:2500])
    assert path.stat().st_size < 4000


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "one of --bench"),
        (["--address", "COM3", "--bench", "notes.txt"], "one of --bench"),
        (["--address", "192.168.1.20"], "address must be"),
        (["--address", "COM3", "--key", "baud"], "--key must be"),
        (["--address", "COM3", "--key", "baud=fast"], "baud must be"),
        (["--address", "COM3", "--key", "driver=scpi"], "driver must be one of"),
        (["--address", "COM3", "--wavelength", "1550 kg"], "--wavelength"),
        (["--address", "COM3", "--transcript", "notes.txt"], "not a transcript"),
        (["--replay", "notes.txt"], "not a transcript"),
        (["--replay", "missing.txt"], "Cannot read"),
        (["--replay", "damaged.txt"], "line 2, is damaged"),
        (["--replay", "damaged.txt", "--rehearse"], "no instrument"),
    ],
)
def test_bad_input_is_refused_by_its_cause(cli, monkeypatch, arguments, cause):
    monkeypatch.setattr("serial.serial_for_url", lambda *_, **__: pytest.fail("a port was opened"))
    Path("notes.txt").write_text("Keep me.")
    Path("damaged.txt").write_text("# fsoharq transcript, format 1\n 0.1 laser > *IDN?\n")
    result = cli("check", *arguments)
    assert (result.status, Path("notes.txt").read_text()) == (2, "Keep me.")
    assert cause in result.err
