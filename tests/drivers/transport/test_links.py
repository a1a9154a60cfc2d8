"""The transports: ports, sockets and the wire log."""

import logging
import os
import socket
import sys
from contextlib import closing

import pytest
from instruments import opened

from fsoharq.drivers.registry import open_instrument
from fsoharq.drivers.roles import Connection
from fsoharq.drivers.sim import SimBench, SimConfig
from fsoharq.drivers.sim.wire.protocols import TcpServer
from fsoharq.errors import InstrumentError

needs_a_terminal = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no ptys")


def test_nagle_is_off_on_a_visa_socket_and_after_reconnecting():
    with opened("detector", "thorlabs-pm100") as (_, _, meter):
        meter.recover()
        resource = meter.link._resource
        tcp = resource.visalib.sessions[resource.session].interface
        assert tcp.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux has TCP_QUICKACK")
@pytest.mark.parametrize(
    ("driver", "transport"),
    [("thorlabs-itc4000", "socket"), ("thorlabs-itc4000", "vxi11"), ("arroyo", "socket")],
)
def test_a_reply_is_acknowledged_at_once(driver, transport, monkeypatch):
    """After a few queries and replies, Linux by itself goes over to delaying."""
    monkeypatch.setattr("fsoharq.drivers.transport.visa.CHUNK_BYTES", 16)  # a reply in pieces
    if driver == "arroyo":
        monkeypatch.setattr("fsoharq.drivers.sim.bench.serve", TcpServer)
    with opened("laser", driver, transport=transport) as (_, _, laser):
        for _ in range(20):
            laser.status()
        assert laser.link._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK)


def test_nothing_listening_is_an_instrument_error():
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        port = unheard.getsockname()[1]
        for driver, address in [
            ("thorlabs-itc4000", f"TCPIP::127.0.0.1::{port}::SOCKET"),
            ("arroyo", f"socket://127.0.0.1:{port}"),
        ]:
            with pytest.raises(InstrumentError, match=r"laser .* cannot be opened"):
                open_instrument(Connection("laser", driver, address))


@needs_a_terminal
def test_a_serial_port_has_one_holder_at_a_time():
    with opened("laser", "arroyo") as (_, _, laser):
        with pytest.raises(InstrumentError, match="no other program holds it"):
            open_instrument(laser.connection)
        assert not laser.status().on
        laser.close()
        with closing(open_instrument(laser.connection)) as second:
            assert second.identity == laser.identity
        with pytest.raises(InstrumentError, match="closed"):
            laser.status()


@needs_a_terminal
def test_a_port_that_a_killed_client_left_in_mid_exchange_opens():
    with SimBench(SimConfig(laser="arroyo", timeout_s=10)) as bench:
        connection = bench.label.connections["laser"]
        bench.laser.inject("late")
        port = os.open(connection.address, os.O_RDWR | os.O_NOCTTY)
        os.write(port, b"LAS:LDI 100;LAS:OUT 1;LAS:SET:LDI?;LAS:OUT?;LAS:COND?;ERR?\r\nLAS:LD")
        while not bench.laser.exchanges:
            os.sched_yield()
        os.close(port)
        with closing(open_instrument(connection)) as laser:
            assert laser.set_current(0.2).on


def test_a_serial_driver_works_and_reconnects_over_a_socket_url(monkeypatch):
    monkeypatch.setattr("fsoharq.drivers.sim.bench.serve", TcpServer)
    with opened("laser", "arroyo") as (_, twin, laser):
        assert laser.connection.address.startswith("socket://")
        twin.inject("drop")
        with pytest.raises(InstrumentError, match="was lost"):
            laser.status()
        assert laser.set_current(0.1).setpoint_a == pytest.approx(0.1)


def test_a_second_client_works_beside_the_first():
    with opened("laser", "thorlabs-itc4000") as (_, _, laser):
        laser.switch_on()
        with closing(open_instrument(laser.connection)) as second:
            second.switch_off()
        assert not laser.status().on


def test_the_wire_log_has_one_record_a_message(caplog):
    with opened("detector", "thorlabs-pm100") as (_, twin, meter):
        meter.read()
        assert not caplog.records
        with caplog.at_level(logging.DEBUG, "fsoharq.wire"):
            reading = meter.read()
            twin.inject("drop")
            with pytest.raises(InstrumentError):
                meter.read()
    assert [record.direction for record in caplog.records] == [">", "<", ">", "!"]
    assert caplog.messages[:2] == [
        "detector > READ?;:SYST:ERR?",
        f'detector < {reading:.8E};+0,"No error"',
    ]
