"""VXI-11, HiSLIP and USBTMC, through the real pyvisa-py."""

import dataclasses
import random
import time
from contextlib import closing
from functools import partial

import numpy as np
import pytest
from buses import TRANSPORTS, keep_waveforms, on, plug_in_usb
from instruments import SCOPES, WAVELENGTH_M, example_options, opened, shine

from fsoharq.drivers.registry import check_connection, open_instrument
from fsoharq.drivers.roles import Connection
from fsoharq.drivers.scpi import NUMBER, WORD, messages
from fsoharq.drivers.sim import SimBench, SimConfig
from fsoharq.drivers.sim.wire import protocols as hislip
from fsoharq.drivers.transport.visa import manager
from fsoharq.errors import InputError, InstrumentError


@pytest.fixture(params=TRANSPORTS)
def over(request, tmp_path, monkeypatch):
    return on(request.param, tmp_path, monkeypatch)


@pytest.fixture
def usb(tmp_path, monkeypatch):
    plug_in_usb(tmp_path, monkeypatch)


def plain_pyvisa(bench, role="detector"):
    address = bench.label.connections[role].address
    return closing(manager().open_resource(address, timeout=10_000, write_termination="\n"))


def test_a_new_query_discards_an_unread_reply_and_says_so(over):
    with SimBench(SimConfig(**over)) as bench, plain_pyvisa(bench) as meter:
        assert meter.query("SYST:ERR?").startswith("+0")
        meter.write("*IDN?")
        assert meter.query("*OPC?") == "1\n"
        assert meter.query("SYST:ERR?") == '-410,"Query INTERRUPTED"\n'
        assert meter.query("SYST:ERR?").startswith("+0")


@pytest.mark.parametrize("transport", ["vxi11", "usb"])  # A HiSLIP read sends nothing.
def test_reading_with_nothing_asked_is_an_error(transport, tmp_path, monkeypatch):
    config = SimConfig(**on(transport, tmp_path, monkeypatch))
    with SimBench(config) as bench, plain_pyvisa(bench) as meter:
        meter.timeout = 10
        with pytest.raises(Exception, match="VI_ERROR_TMO"):
            meter.read()
        meter.timeout = 10_000
        assert meter.query("SYST:ERR?").startswith("-420")


def test_each_fault_raises_and_then_passes(over):
    with opened("laser", "thorlabs-itc4000", **over) as (_, twin, laser):
        laser.prepare(0.9)
        for n, fault in enumerate(["timeout", "late", "garbled", "cut", "drop"], 1):
            twin.inject(fault)
            with pytest.raises(InstrumentError), laser.link.waiting(0.05):
                laser.set_current(0.05)
            twin.replug()
            assert laser.set_current(n / 10).setpoint_a == pytest.approx(n / 10, abs=1e-4)


def test_an_instrument_that_prefers_overlapped_hislip_prints_nothing(monkeypatch, capsys):
    send = hislip._send
    monkeypatch.setattr(
        hislip,
        "_send",
        lambda client, kind, control=0, *rest, **named: send(
            client, kind, control | (kind == hislip._INITIALIZED), *rest, **named
        ),
    )
    with opened("detector", "thorlabs-pm100", transport="hislip"):
        assert not capsys.readouterr().out


def test_a_hang_up_costs_no_timeout(over):
    """Left to itself, pyvisa-py would spin for all of the 100 s."""
    with opened("detector", "thorlabs-pm100", timeout_s=100, **over) as (_, twin, meter):
        twin.inject("drop")
        started = time.monotonic()
        with pytest.raises(InstrumentError, match="was lost"):
            meter.read()
        assert time.monotonic() - started < 50


@pytest.mark.parametrize("scope", SCOPES)
def test_a_scope_is_read_with_no_query_error(over, scope):
    with opened("detector", scope, **over) as (bench, twin, detector):
        detector.prepare(WAVELENGTH_M)
        shine(bench, attenuation_db=10)
        true_v = bench.path.received_w() * bench.label.volts_per_watt
        assert detector.read() == pytest.approx(true_v, rel=0.02)
        assert max(getattr(twin, "usb_writes", [0])) <= 64


def test_a_dho_that_cuts_long_usb_reads_gives_a_whole_capture(usb):
    with opened("detector", "rigol-dho") as (_, _, scope):
        scope.prepare(WAVELENGTH_M)
        capture = scope.capture(2e-3, 1e-7)
        assert capture.volts.size * capture.interval_s >= 2e-3 * (1 - 1e-6)


@pytest.mark.parametrize("transport", [*TRANSPORTS, "socket"])
@pytest.mark.parametrize("ending", [b"\n", b"", b"\n\0"])
def test_long_blocks_go_both_ways(transport, ending, tmp_path, monkeypatch):
    config = on(transport, tmp_path, monkeypatch)
    with opened("detector", "keysight-infiniivision", **config) as (_, twin, scope):
        kept = keep_waveforms(twin)
        # The second reply just fills a USB packet, and the third a read, but for its ending.
        for size in (1_000_000, 64 - 12 - 9 - len(ending), 20 * 1024 - 9 - (not ending)):
            payload = random.Random(size).randbytes(size - 4) + b"; \r\n"
            scope.upload("DATA wave,", payload)
            assert kept[-1] == payload
            twin.ending = ending
            assert scope.block("DATA?") == payload
            twin.ending = b"\n"
            assert scope.query("*OPC?", "1") == ("1",)
        with pytest.raises(InstrumentError, match=r"-113.* after DATO wave, and 3 bytes"):
            scope.upload("DATO wave,", b"abc")


def test_a_generator_takes_and_plays_a_long_waveform(over):
    with opened("generator", "keysight-33500b", **over) as (_, twin, generator):
        generator.prepare()
        generator.load([np.linspace(*generator.span_v, 100_000)], 1e6)
        generator.play(0)
        generator.confirm()
        assert generator.query(":DATA:ATTR:POIN? FSO0", NUMBER)[0].lstrip("+") == "100000"
        if not over:  # On USB the block is the one long message, and it goes as one transfer.
            assert sum(size > 64 for size in twin.usb_writes) == 1


def test_a_cut_block_is_refused(over):
    with opened("detector", "thorlabs-pm100", **over) as (_, twin, meter):
        twin.add("DATA?", lambda _: b"#3100short")
        with pytest.raises(InstrumentError, match="not of a stated length"):
            meter.block("DATA?")


@pytest.mark.parametrize("transport", ["vxi11", "hislip"])
@pytest.mark.parametrize(
    ("driver", "clears"),
    [("thorlabs-pm100", 0), ("rigol-ds1000z", 0), ("scpi", 0), ("keysight-infiniivision", 1)],
)
def test_a_device_clear_goes_only_where_it_is_safe_and_needed(transport, driver, clears):
    with opened("detector", driver, transport=transport) as (_, twin, detector):
        assert twin.clears == 0
        detector.recover()
        assert twin.clears == clears


def test_the_stand_in_stalls_at_pyvisa_pys_long_message(usb):
    import pyvisa_py

    if pyvisa_py.__version__ != "0.8.1":
        pytest.skip("a later pyvisa-py may have mended this")
    with SimBench() as bench, plain_pyvisa(bench) as meter:
        meter.write("*CLS".ljust(63))
        with pytest.raises(ValueError, match=r"(?i)pipe"):
            meter.write("*CLS".ljust(64))


def test_a_usb_instrument_has_one_holder_at_a_time(usb):
    with opened("laser", "thorlabs-itc4000") as (_, _, laser):
        with pytest.raises(InstrumentError, match="cannot be opened"):
            open_instrument(laser.connection)
        laser.close()
        with closing(open_instrument(laser.connection)) as second:
            assert second.identity == laser.identity


def test_a_long_chain_is_cut_for_usb_and_keeps_its_meaning(usb):
    chain = (
        "SENS:CORR:WAV 1310;:SENS:POW:UNIT DBM;*WAI;RANG:AUTO 0;:SENSE:AVERAGE:COUNT 7;"
        ":SENSE:CORRECTION:WAVELENGTH?;:SENS:POW:UNIT?;RANG:AUTO?;:SENSE:AVERAGE:COUNT?"
    )
    with opened("detector", "thorlabs-pm100") as (_, twin, meter):
        ask = partial(meter.query, chain, NUMBER, WORD, NUMBER, NUMBER)
        wavelength, unit, *rest = ask()
        assert (float(wavelength), unit, *map(float, rest)) == (1310, "DBM", 0, 7)
        # This one leaves no room for the error query, and the early error must not be lost.
        crowded = ":SENSE:CORRECTION:WAVELENGTH 1550".ljust(60, "0")
        with pytest.raises(InstrumentError, match="-222"):
            meter.query(f"{crowded};:SENSE:AVERAGE:COUNT 9;:SENS:AVER?", NUMBER)
        meter.send("SENSE:CORRECTION:WAVELENGTH 1480;:SENSE:AVERAGE:COUNT 11;:SENS:POW:UNIT W")
        assert meter.query("SENS:AVER?;POW:UNIT?", NUMBER, WORD) == ("11", "W")
        assert max(twin.usb_writes) <= 64


@pytest.mark.parametrize(
    ("chain", "pieces"),
    [
        ("A:B 1;C 2;:D", ["A:B 1;C 2", ":D"]),
        ("A:B 1;*WAI;C 2", ["A:B 1;*WAI;C 2"]),
        ("A:B 1;*WAI;:C 2;*OPC?", ["A:B 1", "*WAI", ":C 2", "*OPC?"]),
        ('A "x;:y"; :B', ['A "x;:y"', " :B"]),
    ],
)
def test_where_a_chain_may_be_cut(chain, pieces):
    assert list(messages(chain, 1)) == pieces


def test_what_cannot_be_cut_is_refused_on_usb_and_never_sent(usb):
    command = "SENS:CORR:WAV 1550." + "0" * 45
    with opened("detector", "thorlabs-pm100") as (_, twin, meter):
        meter.send(command[:-1])
        with pytest.raises(InstrumentError, match=r"not sent.* 64 bytes"):
            meter.send(command)
        assert max(twin.usb_writes) == 64
        options = example_options("laser") | {"output_off": "OUTP 0;" * 9 + "OUTP 0"}
        connection = Connection("laser", "scpi", meter.connection.address, options=options)
    with pytest.raises(InputError, match=r"laser\.output_off .*too long.*USB"):
        check_connection(connection)
    check_connection(dataclasses.replace(connection, address="GPIB0::3::INSTR"))


@pytest.mark.parametrize("role", ["laser", "attenuator", "detector"])
def test_a_scpi_device_works_on_usb(usb, role):
    with opened(role, "scpi") as (_, twin, device):
        device.prepare(0.123456789 if role == "laser" else WAVELENGTH_M)
        assert len(twin.received) > 5
        assert max(twin.usb_writes) <= 64
