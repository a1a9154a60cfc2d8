"""Switching off whatever the replies, and the generator after the laser, judged by the twins."""

import dataclasses
import os
import subprocess
import sys
from contextlib import closing, suppress

import pytest
from benches import eventually
from instruments import tell
from watchdogs import kill_tree, without_watchdog

from fsoharq.drivers import Guard, Limits
from fsoharq.drivers.registry import open_instrument
from fsoharq.drivers.safety.shutdown import switch_off
from fsoharq.drivers.sim import SimBench, SimConfig
from fsoharq.errors import LaserNotOff, Stopped
from fsoharq.testbed import off
from fsoharq.testbed.operations.simulated import bench_text

ODD_REPLIES = {
    "no marker": lambda twin: twin.add("*ESE?", lambda _: None),
    "a strange marker": lambda twin: twin.add("*ESE?", lambda _: "E-123"),
    "a strange identity": lambda twin: twin.add("*IDN?", lambda _: "ACME,LD-9,1,2.0"),
    "an identity of no known form": lambda twin: twin.add("*IDN?", lambda _: "?"),
    "silence": lambda twin: twin.inject("timeout", count=None),
    "noise": lambda twin: twin.inject("garbled", count=None),
}


@pytest.mark.parametrize("laser", ["thorlabs-itc4000", "arroyo"])
@pytest.mark.parametrize("odd", ODD_REPLIES)
def test_no_reply_keeps_a_laser_on_or_passes_for_a_confirmation(laser, odd):
    with SimBench(SimConfig(laser, serial=f"S{os.getpid()}", timeout_s=0.2)) as sim:
        sim.laser.set_output(True)
        ODD_REPLIES[odd](sim.laser)
        with pytest.raises(LaserNotOff, match="MAY STILL BE ON"):
            switch_off(sim.label.connections["laser"], retry_for_s=0)
    assert not sim.laser.on
    assert sim.laser.received[0] in ("OUTP 0", "LAS:OUT 0")


@pytest.fixture
def sim():
    """Both generators are on: the modulator's, and the one that drives the attenuator."""
    both = {"generator": "keysight-33500b", "attenuator": "keysight-33500b"}
    with without_watchdog(), SimBench(SimConfig(serial=f"F{os.getpid()}", **both)) as bench:
        tell(bench.generator, "OUTP 1")
        tell(bench.attenuator, "OUTP 1")
        bench.generator.received_at.clear()
        yield bench


def went_off_in_order(sim):
    def first_off(twin):
        pairs = list(zip(twin.received_at[::-1], twin.received[::-1], strict=False))
        return min(at for at, message in pairs if "OUTP 0" in message.replace("OUTP1", "OUTP"))

    lit = sim.laser.on or sim.generator.on
    return not lit and sim.attenuator.on and first_off(sim.laser) < first_off(sim.generator)


@pytest.mark.parametrize("ending", ["the block ends", "a pause", "a stop"])
def test_the_guard_switches_the_generator_off_after_the_laser(sim, ending):
    wires = sim.label.connections
    with (
        closing(open_instrument(wires["generator"])) as generator,
        suppress(Stopped),
        Guard(wires["laser"], Limits(0.5, 0.1)) as guard,
    ):
        guard.follow(generator)
        guard.on()
        sim.laser.received_at.clear()
        assert sim.generator.on
        if ending == "a pause":
            guard.off()
            assert not sim.generator.on
        elif ending == "a stop":
            guard.stop.request("the button")
            eventually(lambda: not sim.laser.on)
            guard.confirm()
    assert went_off_in_order(sim)


def test_a_generator_that_stays_on_is_a_recorded_fault_and_no_more(sim):
    wires, faults = sim.label.connections, []
    with (
        closing(open_instrument(wires["generator"])) as generator,
        Guard(wires["laser"], Limits(0.5, 0.1), on_fault=faults.append) as guard,
    ):
        guard.follow(generator)
        guard.on()
        sim.generator.inject("ignored", count=None)
    assert not sim.laser.on
    assert "still on" in str(faults[-1])


@pytest.mark.parametrize("lit", [True, False])
def test_the_watchdog_switches_the_generator_off_after_a_tree_kill(sim, lit):
    wires = {role: dataclasses.asdict(each) for role, each in sim.label.connections.items()}
    script = f"""
import time
from fsoharq.drivers import Connection, Guard, Limits
from fsoharq.drivers.registry import open_instrument
with Guard(Connection(**{wires["laser"]}), Limits(0.5, 0.1)) as guard:
    guard.on()
    {lit} or guard.off()
    guard.follow(open_instrument(Connection(**{wires["generator"]})))
    print(flush=True)
    time.sleep(100)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        assert process.stdout.readline()
        assert (sim.laser.on, sim.generator.on) == (lit, True)
        if lit:
            sim.laser.received_at.clear()
        kill_tree(process.pid)
        process.communicate()
    assert went_off_in_order(sim)


def test_off_reaches_the_generator_of_a_broken_file_and_warns_if_it_cannot(sim, tmp_path):
    path, warnings = tmp_path / "bench.toml", []
    path.write_text(bench_text(sim.label, sim.config) + "\n[oops", encoding="utf-8")
    sim.laser.set_output(True)
    off(path, warn=warnings.append)
    assert went_off_in_order(sim)
    assert not warnings
    sim.laser.set_output(True)
    sim.generator.inject("unplug")
    assert off(path, warn=warnings.append).simulated
    assert not sim.laser.on
    assert "generator" in warnings[0]
