"""What `check` and `instruments` say when an instrument is not found, and the report."""

import json
import os
import re
import socket
import sys
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest
from benches import served
from buses import UsbServer, plug_in_usb

import fsoharq
from fsoharq.drivers.registry import open_instrument
from fsoharq.drivers.roles import Connection
from fsoharq.drivers.safety.locks import Claim
from fsoharq.drivers.sim import SimBench, SimConfig
from fsoharq.drivers.transport import diagnosis, visa
from fsoharq.errors import InstrumentError
from fsoharq.testbed import check, parse_bench
from fsoharq.testbed.operations.simulated import bench_text

METER = "USB0::0x1313::0x8078::SIM0001D::INSTR"


@pytest.fixture(autouse=True)
def computer(tmp_path, monkeypatch):
    """Linux, with a stand-in USB bus, one serial port, and no GPIB or vendor's VISA."""
    from pyvisa_py.sessions import Session

    plug_in_usb(tmp_path, monkeypatch)
    system = SimpleNamespace(platform="linux")
    monkeypatch.setattr(diagnosis, "sys", system)
    port = SimpleNamespace(device="COM3", description="USB Serial Port")
    monkeypatch.setattr("serial.tools.list_ports.comports", lambda: [port])
    buses = [each for each in Session.iter_valid_session_classes() if each[0][0].name == "usb"]
    monkeypatch.setattr(Session, "iter_valid_session_classes", lambda: buses)
    return system


def without_libusb(monkeypatch):
    for name in ("libusb1", "libusb0", "openusb"):
        monkeypatch.setattr(f"usb.backend.{name}.get_backend", lambda **_: None)
    monkeypatch.setitem(sys.modules, "libusb_package", None)


def with_a_vendors_visa(monkeypatch):
    vendor = SimpleNamespace(visalib=None, list_resources=lambda _: [])
    monkeypatch.setattr(visa, "manager", lambda: vendor)


def causes(address, driver="thorlabs-pm100"):
    connection = Connection("detector", driver, address)
    with pytest.raises(InstrumentError) as caught:
        open_instrument(connection)
    return " ".join(diagnosis.likely_causes(connection, caught.value.problem))


def plugged_in(**how):
    return closing(UsbServer(SimBench().detector, product=0x8078, **how))


def hints(cli):
    return " ".join(json.loads(cli("instruments", "--json").out)["hints"])


def test_a_missing_udev_rule_is_named_by_check_and_instruments(cli, tmp_path):
    with served(tmp_path) as (sim, path):
        assert "udev" not in hints(cli)
        assert sim.detector.serial in cli("instruments").out
        device = tmp_path / "usb" / f"{sim.detector.serial}.json"
        device.write_text(device.read_text().replace("true", "false"))
        assert re.search("1313:804a.*may not open", cli("instruments").out)
        done = cli("check", "--bench", path, "--json")
    (failed,) = (each for each in json.loads(done.out)["checks"] if each["level"] == "failed")
    assert failed["subject"] == "detector"
    assert "fsoharq instruments --udev-rule" in failed["remedy"]


def test_the_udev_rule_covers_each_maker_that_has_a_driver(cli):
    rules = [line for line in cli("instruments", "--udev-rule").out.splitlines() if line[0] != "#"]
    assert all(line.startswith('SUBSYSTEM=="usb"') and "uaccess" in line for line in rules)
    assert all(f"{vendor:04x}" in rules[-1] for vendor in diagnosis.USB_MAKERS)


def test_each_reason_that_a_usb_instrument_does_not_open(monkeypatch):
    assert "No USB instrument" in causes(METER)
    with plugged_in():
        assert "another serial number: SIM0001D" in causes(METER.replace("0001", "0002"))
        with closing(open_instrument(Connection("detector", "thorlabs-pm100", METER, 10))):
            assert "Another program holds it" in causes(METER)
    without_libusb(monkeypatch)
    assert "apt install libusb" in causes(METER)


@pytest.mark.parametrize(
    ("system", "advice"), [("linux", "apt install"), ("darwin", "brew"), ("win32", "NI-VISA")]
)
def test_no_libusb(cli, monkeypatch, computer, system, advice):
    computer.platform = system
    assert advice not in hints(cli)
    without_libusb(monkeypatch)
    assert advice in hints(cli)


def test_thorlabs_own_driver_is_blamed_only_on_windows_and_for_a_missing_meter(
    cli, monkeypatch, computer
):
    assert "Driver Switcher" not in causes(METER) + hints(cli)
    computer.platform = "win32"
    with plugged_in():
        assert "Driver Switcher" not in hints(cli)
    with_a_vendors_visa(monkeypatch)
    assert "Driver Switcher" in hints(cli)
    assert "Driver Switcher" in causes(METER)
    assert not causes("USB0::0x1AB1::0x04CE::DS1::INSTR", "rigol-ds1000z")


def test_no_gpib_library(cli, monkeypatch):
    gpib = Connection("attenuator", "keysight-8157x", "GPIB0::20::INSTR")
    assert "No GPIB library" in diagnosis.likely_causes(gpib, "cannot be opened")[0]
    assert "No GPIB library" in hints(cli)
    with_a_vendors_visa(monkeypatch)
    assert not diagnosis.likely_causes(gpib, "cannot be opened")
    assert not hints(cli)


def test_a_visa_library_that_will_not_load(cli, monkeypatch):
    monkeypatch.setattr(visa, "manager", lambda: visa.pyvisa.ResourceManager("@absent"))
    assert "VISA library cannot be loaded" in hints(cli)
    assert "VISA library cannot be loaded" in causes(METER)


def test_ports_aliases_and_the_network(tmp_path, monkeypatch):
    def of(port, problem="cannot be opened"):
        return diagnosis.likely_causes(Connection("laser", "arroyo", port), problem)[0]

    assert re.search("no port COM9.*COM3", of("COM9"))
    assert "Another program" in of("com3")
    assert "baud" in of("COM3", "no reply within 3 s")
    assert "knows aliases" in causes("meter")
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        address = f"TCPIP::127.0.0.1::{unheard.getsockname()[1]}::SOCKET"
        assert "USB cable" in causes(address, "rigol-ds1000z")
    if os.name == "posix":
        (port := tmp_path / "tty").touch()
        monkeypatch.setattr(
            diagnosis, "os", SimpleNamespace(access=lambda *_: False, R_OK=4, W_OK=2)
        )
        assert "usermod -aG" in of(str(port))


def test_the_report_holds_what_a_bug_report_needs(cli, bench):
    bench.sim.detector.inject("garbled", after=3)
    done = cli("check", "--bench", bench.path, "--report", "report.txt", "--wire-log", "wire.log")
    report = Path("report.txt").read_text(encoding="utf-8")
    assert done.status == 1
    assert "FAILED  detector" in done.out
    parts = [done.out, bench.path.read_text(), f"fsoharq {fsoharq.__version__}", "pyvisa-py 0."]
    assert all(part.strip() in report for part in parts)
    assert Path("wire.log").read_text() in report
    assert "laser > *IDN?" in report
    assert "Not available" not in report


def test_a_report_is_written_for_a_bad_bench_file_but_over_no_other_file(cli):
    Path("bad.toml").write_text("[lazer]\n")
    for _ in range(2):
        assert cli("check", "--bench", "bad.toml", "--report", "report.txt").status == 2
    assert "[lazer]" in Path("report.txt").read_text(encoding="utf-8")
    assert "The check ended with" in Path("report.txt").read_text(encoding="utf-8")
    done = cli("check", "--bench", "bad.toml", "--report", "bad.toml")
    assert (done.status, Path("bad.toml").read_text()) == (2, "[lazer]\n")
    assert "is not a report" in done.err


def test_check_goes_through_every_instrument_on_usb(tmp_path):
    parts = {"attenuator": "keysight-33500b", "range_attenuator": "keysight-8157x"}
    config = SimConfig(serial=f"F{os.getpid()}", generator="keysight-33500b", timeout_s=10, **parts)
    with SimBench(config) as sim:
        text, path = bench_text(sim.label, config), tmp_path / "bench.toml"
        levels = {each.subject: each.level for each in check(parse_bench(text, path))}
        assert [levels[role] for role in sim.label.connections] == ["ok"] * 5
        assert max(sim.generator.usb_writes + sim.attenuator.usb_writes) <= 64
        with Claim.of_address(sim.label.connections["detector"].address).held("detector", 1):
            (finding,) = check(parse_bench(text, path))
        assert "in use" in finding.detail


def test_a_rigol_that_refuses_the_usual_port_is_told_its_own():
    usual = Connection("detector", "rigol-dho", "TCPIP::127.0.0.1::5025::SOCKET")
    assert "5555" in diagnosis.likely_causes(usual, "cannot be opened")[0]
