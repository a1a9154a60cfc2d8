"""Addresses as people write them, and a Prologix adapter."""

import dataclasses
import random
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from types import SimpleNamespace

import pytest
from buses import Prologix, keep_waveforms, plug_in_usb, prologix, terminal
from instruments import WAVELENGTH_M, opened, shine
from pyvisa import constants

from fsoharq.drivers.options import adapter_place
from fsoharq.drivers.registry import check_connection, open_instrument
from fsoharq.drivers.roles import Connection
from fsoharq.drivers.sim import SimBench, SimConfig
from fsoharq.drivers.sim.wire.protocols import ClientStream
from fsoharq.drivers.transport import visa
from fsoharq.errors import InputError, InstrumentError

needs_a_terminal = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no ptys")
ADAPTERS = ["TCPIP", pytest.param("ASRL", marks=needs_a_terminal)]


@pytest.mark.parametrize("transport", ["socket", "vxi11", "hislip"])
def test_an_address_in_lower_case(transport):
    with SimBench(SimConfig(transport=transport, timeout_s=10)) as bench:
        connection = bench.label.connections["detector"]
        lower = dataclasses.replace(connection, address=connection.address.lower())
        with closing(open_instrument(lower)) as meter:
            assert meter.identity.serial == bench.detector.serial


@pytest.mark.parametrize(
    ("system", "address", "port"),
    [
        ("win32", "ASRL3::INSTR", "COM3"),
        ("win32", "asrlCOM12::instr", "COM12"),
        ("linux", "ASRL3::INSTR", "/dev/ttyS2"),
        ("linux", "ASRL/dev/ttyUSB0::INSTR", "/dev/ttyUSB0"),
    ],
)
def test_a_serial_driver_takes_a_visa_address_and_its_settings(monkeypatch, system, address, port):
    asked = []

    def refuse(url, **settings):
        asked.append((url, settings))
        raise OSError("a test opens no real port")

    monkeypatch.setattr("serial.serial_for_url", refuse)
    monkeypatch.setattr("fsoharq.drivers.options.sys", SimpleNamespace(platform=system))
    options = {"data_bits": 7, "parity": "even", "flow_control": "rts-cts"}
    with pytest.raises(InstrumentError):
        open_instrument(Connection("laser", "arroyo", address, options=options))
    ((url, settings),) = asked
    wanted = {"baudrate": 38400, "bytesize": 7, "parity": "E", "rtscts": True, "xonxoff": False}
    assert url == port
    assert settings.items() >= wanted.items()


def with_aliases(monkeypatch, **aliases):
    """A vendor's VISA, as far as aliases go."""
    real = visa.manager("@py")
    vendor = SimpleNamespace(
        visalib=None, open_resource=lambda name, **how: real.open_resource(aliases[name], **how)
    )
    monkeypatch.setattr(visa, "manager", lambda: vendor)


def test_an_alias_of_a_usb_instrument_keeps_its_limit(tmp_path, monkeypatch):
    plug_in_usb(tmp_path, monkeypatch)
    alias = Connection("detector", "thorlabs-pm100", "Power_meter-1", 10)
    with SimBench() as bench:
        with pytest.raises(InstrumentError, match=r"not an address.*aliases"):
            open_instrument(alias)
        with_aliases(monkeypatch, **{alias.address: bench.label.connections["detector"].address})
        with closing(open_instrument(alias)) as meter:
            meter.send(";".join([":SENS:AVER 2"] * 9))
            assert max(bench.detector.usb_writes) <= 64


@needs_a_terminal
def test_an_alias_of_a_serial_port_gets_its_settings(monkeypatch):
    twin = SimBench(SimConfig(laser="arroyo")).laser
    with terminal(ClientStream(twin).answer) as port:
        with_aliases(monkeypatch, laser=f"ASRL{port}::INSTR")
        options = {"stop_bits": 2, "flow_control": "xon-xoff", "parity": "none"}
        with closing(open_instrument(Connection("laser", "arroyo", "laser", 10, options))) as laser:
            assert not laser.status().on
            resource = laser.link._resource
            assert (resource.baud_rate, resource.stop_bits) == (38400, constants.StopBits.two)
            assert resource.flow_control == constants.ControlFlow.xon_xoff


@pytest.mark.parametrize(
    ("address", "options", "message"),
    [
        ("192.168.1.20", {}, "address must be"),
        ("USB0", {}, "address must be"),
        ("my meter", {}, "address must be"),
        ("ASRL3::INSTR", {"parity": "N"}, 'parity .*"none"'),
        ("ASRL3::INSTR", {"stopbits": 2}, 'Did you mean "stop_bits"'),
        ("GPIB0::3::INSTR", {"parity": "odd"}, "parity .*serial port"),
        ("GPIB0::3::INSTR", {"adapter": "COM4"}, "adapter must be a Prologix"),
        ("GPIB0::31::INSTR", {"adapter": "PRLGX-ASRL::COM4::INTFC"}, "needs a GPIB address"),
        ("TCPIP::meter::INSTR", {"adapter": "PRLGX-ASRL::COM4::INTFC"}, "needs a GPIB address"),
    ],
)
def test_bad_wiring_is_refused_by_its_key(address, options, message):
    with pytest.raises(InputError, match=f"detector.*{message}"):
        check_connection(Connection("detector", "thorlabs-pm100", address, options=options))


def test_an_adapter_on_windows_is_on_a_com_port(monkeypatch):
    windows = SimpleNamespace(platform="win32")
    monkeypatch.setattr("fsoharq.drivers.options.sys", windows)
    for device in ("COM4", "4"):
        assert adapter_place(f"prlgx-asrl0::{device}::intfc") == "COM4"


@contextmanager
def behind_an_adapter(kind, **config):
    bench = SimBench(SimConfig(**config))
    twins = {"20": bench.attenuator, "7 98": bench.detector}
    with prologix(twins, kind) as adapter, ExitStack() as stack:
        connections = [
            Connection(role, getattr(bench.config, role), address, 10, {"adapter": adapter})
            for role, address in [("attenuator", "GPIB0::20::INSTR"), ("detector", "gpib::7::2")]
        ]
        yield bench, *(stack.enter_context(closing(open_instrument(each))) for each in connections)


@pytest.mark.parametrize("kind", ADAPTERS)
def test_two_threads_share_an_adapter(kind):
    with behind_an_adapter(kind) as (bench, attenuator, meter), ThreadPoolExecutor() as threads:
        attenuator.prepare(WAVELENGTH_M)
        meter.prepare(WAVELENGTH_M)
        attenuator.set_attenuation(10)
        shine(bench, attenuation_db=10)
        confirming = threads.submit(lambda: [attenuator.confirm() for _ in range(100)])
        readings = [meter.read() for _ in range(100)]
        confirming.result()
        assert readings == pytest.approx([bench.path.received_w()] * 100, rel=0.03)
        meter.close()
        attenuator.confirm()


@pytest.mark.parametrize("kind", ADAPTERS)
def test_blocks_and_faults_through_an_adapter(kind):
    with behind_an_adapter(kind, detector="keysight-infiniivision") as (bench, attenuator, scope):
        keep_waveforms(bench.detector)
        payload = random.Random(1).randbytes(3000) + b"++clr\n\x1b\r"
        scope.upload("DATA ", payload)
        assert scope.block("DATA?") == payload
        attenuator.prepare(WAVELENGTH_M)
        for fault in ("timeout", "late", "garbled", "cut"):
            bench.attenuator.inject(fault)
            with pytest.raises(InstrumentError), attenuator.link.waiting(0.02):
                attenuator.set_attenuation(5)
            assert scope.query("*OPC?", "1") == ("1",)
            attenuator.set_attenuation(7)
        assert (bench.attenuator.clears, bench.detector.clears) == (4, 0)


@pytest.mark.parametrize("kind", ADAPTERS)
def test_an_adapters_eeprom_is_never_written(kind, monkeypatch):
    said, obey = [], Prologix._obey
    monkeypatch.setattr(Prologix, "_obey", lambda it, line: said.append(line) or obey(it, line))
    with behind_an_adapter(kind) as (_, attenuator, meter):
        attenuator.query("*OPC?", "1")
        assert said[0] == b"++savecfg 0"
        said.clear()
        for _ in range(20):
            meter.read()
    settings = [line for line in said if line.startswith(b"++") and line != b"++read eoi"]
    assert settings == [b"++addr 7 98"]


def test_a_simulated_vxi11_address_opens_beside_a_vendors_visa(monkeypatch):
    real = visa.manager
    monkeypatch.setattr(visa, "manager", lambda name="": real(name) if name else None)
    with opened("detector", "thorlabs-pm100", transport="vxi11") as (_, _, meter):
        assert meter.identity.model == "PM100D"


def test_an_instrument_may_take_longer_than_the_adapter_waits(monkeypatch):
    monkeypatch.setattr("fsoharq.drivers.transport.prologix._LONGEST_WAIT_S", 0.1)
    with behind_an_adapter("TCPIP") as (bench, _, meter):
        bench.detector.config = dataclasses.replace(bench.config, latency_s=0.35)
        assert meter.query("*OPC?", "1") == ("1",)


@needs_a_terminal
def test_an_adapter_on_a_port_has_one_holder():
    import serial

    with behind_an_adapter("ASRL") as (_, attenuator, _):
        port = adapter_place(attenuator.connection.options["adapter"])
        with pytest.raises(serial.SerialException, match="lock"):
            serial.Serial(port, exclusive=True)
