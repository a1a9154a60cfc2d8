"""Finding drivers, checking a connection, plug-ins and discovery."""

import dataclasses
import socket
import tomllib
from contextlib import closing
from types import SimpleNamespace

import pytest
from instruments import EXAMPLES, WAVELENGTH_M, example_options, install

from fsoharq.drivers.registry import check_connection, detector_unit, drivers, open_instrument
from fsoharq.drivers.roles import Connection
from fsoharq.drivers.sim import SimBench, SimConfig
from fsoharq.drivers.sim.config import TWINS
from fsoharq.drivers.sim.optics.path import Path
from fsoharq.drivers.sim.wire.protocols import TcpServer
from fsoharq.drivers.sim.wire.scpi import ScpiTwin
from fsoharq.drivers.transport import visa as visa_link
from fsoharq.drivers.transport.diagnosis import Attached, attached
from fsoharq.errors import InputError, WrongInstrument

VISA = "TCPIP::127.0.0.1::5025::SOCKET"


def generic(role, **changes):
    options = {
        key: value for key, value in (example_options(role) | changes).items() if value != ...
    }
    return Connection(role, "scpi", VISA, options=options)


def test_every_driver_of_a_model_has_a_twin():
    listed = {(info.role, info.name) for info in drivers() if info.description}
    twins = {(role.removeprefix("range_"), name) for role, names in TWINS.items() for name in names}
    twins.remove(("laser", "keithley-2400"))  # Its driver is `scpi`.
    assert listed >= twins | {(role, "scpi") for role in ("laser", "attenuator", "detector")}


@pytest.mark.parametrize(
    ("connection", "message"),
    [
        (Connection("laser", "aroyo", "COM3"), 'laser.driver .* Did you mean "arroyo"'),
        (Connection("laser", "tektronix", VISA), "a driver for the detector"),
        (Connection("generator", "scpi", VISA), "laser or attenuator or detector.* plug-in"),
        (Connection("laser", "arroyo", VISA), "laser.address .*serial port"),
        (Connection("laser", "arroyo", "socket://127.0.0.1:99999"), "laser.address"),
        (Connection("laser", "thorlabs-itc4000", "COM3"), "laser.address must be a VISA"),
        (Connection("laser", "thorlabs-itc4000", ""), "laser.address"),
        (Connection("laser", "thorlabs-itc4000", "TCPIP::127.0.0.1::5025"), "laser.address"),
        (Connection("laser", "thorlabs-itc4000", "TCPIP::127.0.0.1::x::SOCKET"), "laser.address"),
        (Connection("laser", "arroyo", "COM3", 0), "laser.timeout"),
        (Connection("laser", "arroyo", "COM3", 1, {"buad": 1}), 'laser.buad .* mean "baud"'),
        (Connection("laser", "arroyo", "COM3", 1, {"baud": "fast"}), "baud must be a whole"),
        (Connection("detector", "tektronix", VISA, 1, {"channel": True}), "from 1 to 4"),
        (Connection("detector", "tektronix", VISA, 1, {"window_s": [1]}), "window_s must be"),
        (generic("laser", set_current="SOUR:CURR"), "set_current must be .* {value}"),
        (generic("laser", output_off="OUTP 0\nOUTP 1"), "output_off must be"),
        (generic("laser", interlock_ok=...), "interlock_ok is missing"),
        (generic("attenuator", min_db=70), "max_db must be more"),
        (generic("detector", read="READ"), "detector.read must be one query"),
        (generic("detector", unit="MW"), "detector.unit must be one of"),
        *(
            (generic("laser", **{key: ...}), f"laser.{key} is missing")
            for key in ("output_off", "get_output", "get_current")
        ),
    ],
)
def test_a_bad_connection_is_refused_by_its_key(connection, message):
    with pytest.raises(InputError, match=message):
        check_connection(connection)


def test_good_addresses_pass_with_no_io(monkeypatch):
    monkeypatch.setattr(socket, "socket", None)
    for address in ("USB0::0x1313::0x8078::P0001::INSTR", "GPIB0::20::INSTR", "TCPIP::scope", VISA):
        assert detector_unit(Connection("detector", "tektronix", address)) == "V"
    for address in ("COM12", "/dev/serial/by-id/usb-FTDI-port0", "socket://127.0.0.1:4001"):
        check_connection(Connection("laser", "arroyo", address))


@pytest.mark.parametrize(
    "wrong",
    [Connection("laser", "thorlabs-itc4000", ""), generic("laser"), generic("attenuator")],
)
def test_another_instrument_at_the_address_is_only_asked_its_name(wrong):
    with SimBench() as bench:
        address = bench.label.connections["detector"].address
        with pytest.raises(WrongInstrument, match="PM100D"):
            open_instrument(dataclasses.replace(wrong, address=address))
        assert set(bench.detector.received) == {"*IDN?"}


class N7744(ScpiTwin):
    suffix = "D"

    def identity(self):
        return "Keysight Technologies,N7744A,MY1,1.0"

    def build(self):
        super().build()
        self.numeric("SENSe2:POWer:WAVelength", "wavelength", 1.31e-6, 0, 2e-6, {"NM": 1e-9})
        self.switch("SENSe2:POWer:UNIT", "watts", False)
        self.switch("SENSe2:POWer:RANGe:AUTO", "ranging", False)
        self.add("READ2:POWer?", lambda _: "+2.5E-004" if self.state["watts"] else "-6.02")


def test_the_example_plugin(tmp_path, monkeypatch):
    project = tomllib.loads((EXAMPLES / "plugin" / "pyproject.toml").read_text())["project"]
    install(tmp_path, monkeypatch, project["entry-points"]["fsoharq.drivers"])
    monkeypatch.syspath_prepend(EXAMPLES / "plugin")
    assert ("keysight-n774x", "detector") in [(info.name, info.role) for info in drivers()]
    with closing(TcpServer(N7744(SimConfig(), Path(SimConfig())))) as server:
        connection = Connection("detector", "keysight-n774x", server.address, 10, {"channel": 2})
        assert detector_unit(connection) == "W"
        with closing(open_instrument(connection)) as meter:
            meter.prepare(WAVELENGTH_M)
            assert meter.read() == 2.5e-4


def test_a_broken_plugin_spoils_nothing_else(tmp_path, monkeypatch):
    install(tmp_path, monkeypatch, {"lost": "no_such:Driver", "odd": "os:sep", "arroyo": "os:sep"})
    with pytest.warns(UserWarning, match="The driver (lost|odd)"):
        assert [info.name for info in drivers()].count("arroyo") == 1
    for name, message in [("lost", "cannot be loaded"), ("odd", "subclass of Driver")]:
        with pytest.raises(InputError, match=message):
            check_connection(Connection("laser", name, VISA))


@pytest.fixture
def one_port(monkeypatch):
    port = SimpleNamespace(device="COM3", description="USB Serial Port")
    monkeypatch.setattr("serial.tools.list_ports.comports", lambda: [port])
    return Attached("COM3", "USB Serial Port")


def test_discovery_searches_the_network_only_when_asked(monkeypatch, one_port):
    from pyvisa.constants import InterfaceType
    from pyvisa_py.highlevel import PyVisaLibrary
    from pyvisa_py.sessions import Session

    usb, lan, searched = "USB0::4883::32842::M001::0::INSTR", "TCPIP::scope::INSTR", []
    buses = {
        (InterfaceType.usb, "INSTR"): lambda: [usb],
        (InterfaceType.gpib, "INSTR"): lambda: 1 / 0,
        (InterfaceType.tcpip, "INSTR"): lambda: searched.append("network") or [lan],
    }
    sessions = [(key, SimpleNamespace(list_resources=search)) for key, search in buses.items()]
    monkeypatch.setattr(Session, "iter_valid_session_classes", lambda: sessions)
    library = object.__new__(PyVisaLibrary)
    monkeypatch.setattr(visa_link, "manager", lambda: SimpleNamespace(visalib=library))
    assert attached() == [Attached(usb, "Thorlabs instrument, serial number M001"), one_port]
    assert not searched
    assert Attached(lan, "network instrument") in attached(network=True)


def test_discovery_asks_a_vendors_visa_bus_by_bus(monkeypatch, one_port):
    asked = []
    vendor = SimpleNamespace(visalib=None, list_resources=lambda query: asked.append(query) or [])
    monkeypatch.setattr(visa_link, "manager", lambda: vendor)
    assert attached() == [one_port]
    assert asked == ["USB?*::INSTR", "GPIB?*::INSTR"]
