"""Serial servers in telnet mode, and instruments that are slow to wake or lose quick messages."""

import dataclasses
import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
from instruments import EXAMPLES, WAVELENGTH_M, tell

from fsoharq.drivers.registry import open_instrument
from fsoharq.drivers.safety.shutdown import switch_off
from fsoharq.drivers.sim import SimBench, SimConfig
from fsoharq.drivers.sim.wire.protocols import TcpServer
from fsoharq.errors import InstrumentError
from fsoharq.testbed.settings.bench import parse_bench

TELNET = [
    b"\xff\xfb\x03\xff\xfb\x01",
    b"\xff\xfd\x0a\xff\xfe\x0d\xff\xf1",  # options whose numbers are a line's ends
    b"\xff\xfa\x18\x01\xff\xf0\xff\xfd\x2cPort 1\r\n\xff\xfb\x00",
]


@pytest.fixture(autouse=True)
def on_serial_servers(monkeypatch):
    monkeypatch.setattr("fsoharq.drivers.sim.bench.serve", TcpServer)


def bench_of(**config):
    return SimBench(SimConfig(**{"serial": f"W{os.getpid()}", "timeout_s": 10} | config))


def reach(bench, role, **changes):
    return dataclasses.replace(bench.label.connections[role], **changes)


@pytest.mark.parametrize("greeting", TELNET)
def test_telnet_is_passed_over_and_off_works_through_it(greeting):
    with bench_of(laser="arroyo", attenuator="oz-dd100") as bench:
        bench.laser.greeting = bench.attenuator.greeting = bench.detector.greeting = greeting
        bench.laser.waking_s = bench.attenuator.waking_s = 0.02
        for role in ("attenuator", "detector"):
            with closing(open_instrument(reach(bench, role))) as instrument:
                instrument.prepare(WAVELENGTH_M)
        tell(bench.laser, "TEC:OUT 1;LAS:OUT 1")
        assert bench.laser.on
        assert switch_off(reach(bench, "laser")).maker == "Arroyo"
        assert not bench.laser.on


def test_what_looks_like_telnet_within_a_reply_takes_no_digit_from_it():
    with bench_of() as bench, closing(open_instrument(reach(bench, "detector"))) as meter:
        bench.detector.faults.garble = lambda body: body[:2] + b"\xff\xfb" + body[4:]
        bench.detector.inject("garbled")
        with pytest.raises(InstrumentError, match="unexpected reply"):
            meter.read()


def test_waveforms_are_refused_in_telnet_mode():
    with bench_of(detector="tektronix", generator="keysight-33500b") as bench:
        bench.detector.greeting = bench.generator.greeting = TELNET[0]
        for role, use in [
            ("detector", lambda scope: scope.read()),
            ("generator", lambda generator: generator.load([np.linspace(0.1, 0.9, 16)], 1e6)),
        ]:
            refusal = pytest.raises(InstrumentError, match="raw TCP mode")
            with closing(open_instrument(reach(bench, role))) as instrument, refusal:
                use(instrument)


def test_an_instrument_that_is_slow_to_wake_has_its_key_named():
    with bench_of() as bench:
        bench.detector.waking_s = 0.5
        with pytest.raises(InstrumentError, match=r"raise detector\.timeout"):
            open_instrument(reach(bench, "detector", timeout_s=0.02))
        open_instrument(reach(bench, "detector")).close()


def test_an_instrument_that_loses_quick_messages_has_its_key_named():
    with bench_of() as bench:
        bench.attenuator.deaf_s = 60
        with pytest.raises(InstrumentError, match=r"raise attenuator\.gap"):
            open_instrument(reach(bench, "attenuator", timeout_s=1))


def test_a_gap_holds_between_two_links_to_one_instrument(monkeypatch):
    sent_s = []
    with bench_of() as bench, ThreadPoolExecutor() as threads:
        connection = reach(bench, "attenuator", gap_s=0.01)
        with (
            closing(open_instrument(connection)) as one,
            closing(open_instrument(connection)) as two,
        ):
            for link in (one.link, two.link):

                def send(data, send=link._send):
                    sent_s.append(time.perf_counter())
                    send(data)

                monkeypatch.setattr(link, "_send", send)
            list(threads.map(lambda it: [it.query("*OPC?", "1") for _ in range(8)], (one, two)))
    assert len(sent_s) == 16
    assert np.diff(sent_s).min() >= 0.01


@pytest.mark.parametrize(
    ("driver", "on", "off"),
    [
        ("thorlabs-itc4000", "OUTP2 1;:OUTP 1", "OUTP 0"),
        ("arroyo", "TEC:OUT 1;LAS:OUT 1", "LAS:OUT 0"),
    ],
)
def test_off_gets_through_just_after_a_dead_controllers_last_message(driver, on, off):
    with bench_of(laser=driver) as bench:
        bench.laser.deaf_s = 0.02
        tell(bench.laser, on)
        assert bench.laser.on
        switch_off(reach(bench, "laser", gap_s=0.1, timeout_s=1))
        assert not bench.laser.on
        assert [each for each in bench.laser.received if each][1] == off


def test_any_table_takes_a_gap_and_the_watchdog_allows_for_it():
    text = (EXAMPLES / "scpi-bench.toml").read_text()
    plain = parse_bench(text)
    for role in plain.connections:
        paced = parse_bench(text.replace(f"[{role}]\n", f'[{role}]\ngap = "50 ms"\n'))
        assert paced.connections[role].gap_s == 0.05
        assert paced.limits().hang_timeout_s > plain.limits().hang_timeout_s
