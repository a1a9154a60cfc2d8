"""Switching off from outside the guard, judged by what reached the twins."""

import os

import pytest

from fsoharq.drivers.safety.shutdown import switch_off
from fsoharq.drivers.sim import SimBench, SimConfig
from fsoharq.errors import LaserNotOff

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
            switch_off(sim.label.connections["laser"], patience_s=0)
    assert not sim.laser.on
    assert sim.laser.received[0] in ("OUTP 0", "LAS:OUT 0")
