"""The 33500B in both its roles, judged by the volts that truly reach its load."""

import os
import random
import re
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from instruments import WAVELENGTH_M, greeting, opened, scripted, tell
from watchdogs import without_watchdog

from fsoharq.drivers import Limits, Stop
from fsoharq.drivers.generators.keysight_33500b import Keysight33500b
from fsoharq.drivers.rig import open_rig
from fsoharq.drivers.sim import SimBench, SimConfig
from fsoharq.drivers.sim.optics.path import Truth
from fsoharq.drivers.sim.twins.keysight_33500b import Keysight33500bTwin
from fsoharq.drivers.transport.retry import Retry
from fsoharq.errors import InstrumentError, Refused, Stopped, WrongInstrument

DRIVER = "keysight-33500b"
# The first has a line feed, a carriage return and a semicolon among its bytes.
WAVEFORMS_V = [
    0.5 + 0.4 * np.array([-32767, 32767, 0x0A0D, 0x3B0A, 0, 10, 13, 59]) / 32767,
    np.linspace(0.7, 0.95, 300),
]


def voltage_driven(max_voltage=5, **config):
    return opened("attenuator", DRIVER, {"max_voltage": max_voltage}, **config)


@pytest.mark.parametrize("seed", range(12))
def test_waveforms_reach_the_modulator_whatever_state_it_was_left_in(seed):
    transport = ("socket", "vxi11", "hislip")[seed % 3]
    with opened("generator", DRIVER, seed=seed, left_over=True, transport=transport) as each:
        bench, twin, generator = each
        twin.peak_v = 0.0
        generator.prepare()
        assert not twin.on
        generator.load(WAVEFORMS_V, 2e6)
        for index in (0, 1, 0):
            generator.play(index)
            assert bench.path.modulator.volts == pytest.approx(WAVEFORMS_V[index], abs=1e-4)
        generator.hold(0.25)
        assert bench.path.modulator.volts == pytest.approx([0.25])
        assert (twin.uploads, twin.peak_v) == (2, pytest.approx(0.95, abs=1e-4))


def test_passing_faults_never_leave_the_wrong_waveform_playing():
    with opened("generator", DRIVER, direct=True) as (bench, twin, generator):
        retry, draw = Retry(lambda _: None, lambda _: None), random.Random(0)
        for turn in range(60):
            waveforms_v = [np.roll(each, turn) for each in WAVEFORMS_V]
            twin.inject(draw.choice(["ignored", "garbled", "cut", "drop"]), after=turn % 15)
            retry(generator, lambda given=waveforms_v: generator.load(given, 1e6))
            for index in (0, 1):
                retry(generator, lambda index=index: generator.play(index))
                assert bench.path.modulator.volts == pytest.approx(waveforms_v[index], abs=1e-4)
        assert retry.faults > 40


def test_a_reset_generator_is_noticed_and_given_its_waveforms_again():
    with opened("generator", DRIVER) as (bench, twin, generator):
        generator.load(WAVEFORMS_V, 1e6)
        generator.play(1)
        tell(twin, "*RST")
        with pytest.raises(InstrumentError, match="output is off"):
            generator.confirm()
        generator.play(1)
        assert bench.path.modulator.volts == pytest.approx(WAVEFORMS_V[1], abs=1e-4)


def test_a_voltage_outside_the_span_is_refused_before_it_is_sent():
    with opened("generator", DRIVER, {"min_voltage": 0.2, "max_voltage": 0.8}) as each:
        _, twin, generator = each
        twin.received.clear()
        for ask in (lambda: generator.hold(0.81), lambda: generator.load(WAVEFORMS_V, 1e6)):
            with pytest.raises(Refused, match=r"0\.202 to 0\.798 V"):
                ask()
        assert not twin.received


def test_switching_off_needs_no_set_up_and_touches_only_its_channel():
    exchange = [
        *greeting("Agilent Technologies,33522B,MY52800001,3.05-1.19-2.00-52-00"),
        (":OUTP2 0;:OUTP2?;:SYST:ERR?", '0;-113,"Undefined header"'),
    ]
    with scripted(Keysight33500b, exchange, channel=2) as generator:
        generator.switch_off()
    with pytest.raises(WrongInstrument, match="one output"):
        opened("generator", DRIVER, {"channel": 2}).__enter__()


def test_the_twin_has_the_traps_of_the_real_one():
    with opened("generator", DRIVER) as (bench, twin, _):
        tell(twin, "FUNC DC;:VOLT:OFFS 0.4;:OUTP 1")
        assert bench.path.modulator.volts == pytest.approx([0.8])  # set for 50 Ω
        upload = "DATA:ARB:DAC {},0,1,2,3,4,5,6,7;:SYST:ERR?"
        codes = [tell(twin, upload.format(name))[:4] for name in ("A", "A", "THIRTEENCHARS")]
        assert codes == ['+0,"', "+786", "-224"]
        assert tell(twin, "VOLT:LIM:STAT 1;:OUTP:LOAD INF;:SYST:ERR?").startswith("-221")


@pytest.mark.parametrize("seed", range(8))
def test_an_attenuators_voltage_limit_holds_whatever_the_load_setting(seed):
    with voltage_driven(4, seed=seed, left_over=True) as (bench, twin, attenuator):
        least, most = attenuator.prepare(WAVELENGTH_M)
        attenuator.hold(2.0)
        tell(twin, "VOLT:LIM:STAT 0;:OUTP:LOAD 50")  # by a hand on the panel
        attenuator.hold(most)
        assert bench.path.voltage.target == pytest.approx(4, abs=0.003)
        with pytest.raises(Refused):
            attenuator.hold(most + 0.01)
        attenuator.hold(least)
        assert bench.path.attenuation_db() == 0
        assert twin.peak_v <= 4


def test_the_generator_itself_is_given_the_limit():
    with voltage_driven(4) as (_, twin, attenuator):
        attenuator.prepare(WAVELENGTH_M)
        assert tell(twin, "VOLT:OFFS 4.1;:SYST:ERR?").startswith("-222")
        assert float(tell(twin, "VOLT:OFFS?")) == twin.peak_v == 4  # clipped, as the manual has it
        tell(twin, "VOLT:OFFS 3;:FUNC SQU;:VOLT 5")
        assert (float(tell(twin, "VOLT?")), twin.peak_v) == (2, 4)


def test_the_simulated_attenuator_follows_a_measured_v1550a():
    measured_db = {1: 0.03, 2: 0.55, 2.5: 1.44, 3: 3.18, 3.5: 6.24, 4: 10.87, 4.5: 16.88, 5: 23.54}
    assert {v: Truth().voltage_db(v) for v in measured_db} == pytest.approx(measured_db, abs=0.02)
    assert (np.diff([Truth.drawn(1).voltage_db(v) for v in np.linspace(0, 10, 500)]) > 0).all()


def test_a_trigger_advance_and_the_other_channels_feed_are_undone(monkeypatch):
    monkeypatch.setattr(Keysight33500bTwin, "model", "33522B")
    with opened("generator", DRIVER) as (bench, twin, generator):
        tell(twin, "FUNC:ARB:ADV TRIG;:COMB:FEED CH2")
        generator.load(WAVEFORMS_V, 1e6)
        generator.play(1)
        assert bench.path.modulator.volts == pytest.approx(WAVEFORMS_V[1], abs=1e-4)


def test_a_model_without_those_settings_still_works():
    with voltage_driven() as (bench, twin, attenuator):
        twin.lack("FUNC:ARB:ADV")
        attenuator.prepare(WAVELENGTH_M)
        attenuator.hold(3.0)
        assert bench.path.voltage.target == pytest.approx(3)


def test_a_reset_makes_the_attenuator_transparent_and_is_noticed():
    with voltage_driven() as (bench, twin, attenuator):
        attenuator.prepare(WAVELENGTH_M)
        assert bench.path.attenuation_db() > 23
        tell(twin, "*RST")
        assert bench.path.attenuation_db() == 0
        with pytest.raises(InstrumentError, match="output is off"):
            attenuator.confirm()
        attenuator.hold(3.0)
        assert bench.path.voltage.target == pytest.approx(3)


@pytest.mark.parametrize("seed", range(4))
def test_no_level_or_waveform_changes_the_range_of_an_output_that_is_on(seed):
    with voltage_driven(seed=seed, left_over=True) as (_, twin, attenuator):
        twin.interruptions = 0
        attenuator.prepare(WAVELENGTH_M)
        attenuator.load(WAVEFORMS_V, 1e4)
        for volts in (0.01, 4.9, 0.5):
            attenuator.hold(volts)
            attenuator.play(0)
        assert twin.interruptions == 0
        tell(twin, "VOLT:RANG:AUTO ON")
        assert twin.interruptions == 1


@pytest.fixture
def rig_of_twins():
    config = SimConfig(attenuator=DRIVER, serial=f"DRIVE{os.getpid()}")
    stop, limits = Stop(), Limits(0.5, 0.1)
    with (
        without_watchdog(),
        SimBench(config) as sim,
        open_rig(sim.label.connections, limits, WAVELENGTH_M, stop=stop) as rig,
    ):
        yield sim, rig, stop


def sent_while_lit(sim):
    """The messages that reached the attenuator's generator between the laser's on and off."""
    laser = zip(sim.laser.received_at, sim.laser.received, strict=True)
    drive = zip(sim.attenuator.received_at, sim.attenuator.received, strict=True)
    lit, found = False, []
    for _, message in sorted([*laser, *drive]):
        if message.startswith(("OUTP 1", "OUTP 0")):
            lit = message.startswith("OUTP 1")
        elif lit:
            found.append(message)
    return "\n".join(found)


@pytest.mark.parametrize("playing", [True, False])
@pytest.mark.parametrize("upset", ["NO:SUCH:COMMAND", "*RST", "OUTP 0"])
def test_an_attenuators_drive_is_set_up_again_only_in_the_dark(rig_of_twins, playing, upset):
    sim, rig, _ = rig_of_twins
    drive, guard = rig.attenuator, rig.laser

    def give():
        drive.play(0) if playing else drive.hold(3.0)
        drive.confirm()

    drive.load(WAVEFORMS_V[1:], 1e4)
    give()
    guard.on(SimpleNamespace(max_power_w=0.1, current_a=lambda power_w: 2 * power_w))
    guard.set_power(0.1)
    tell(sim.attenuator, upset)
    sim.attenuator.received.pop()
    sim.attenuator.received_at.pop()
    guard.retry(drive, give)
    assert not re.search("OUTP1 [01]|DAC|VOL:CLE|RANG:AUTO [01]", sent_while_lit(sim))
    assert (sim.laser.on, sim.attenuator.on) == (True, True)
    assert sim.laser.setpoint_a == pytest.approx(0.2, abs=1e-4)
    assert sim.attenuator.state["function"] == ("ARB" if playing else "DC")
    switched_on = sum(message.startswith("OUTP 1") for message in sim.laser.received)
    assert switched_on == (1 if upset == "NO:SUCH:COMMAND" else 2)  # An error alone needs nothing.
    with pytest.raises(Refused, match="laser is on"):
        drive.load(WAVEFORMS_V, 1e4)


def test_a_stop_ends_a_stalled_upload_and_the_generator_can_be_used_again(rig_of_twins):
    sim, rig, stop = rig_of_twins
    ended = threading.Event()

    def stall(*_):
        stop.request("enough")
        ended.wait(20)

    rig.attenuator.link.write_block = stall
    with pytest.raises(Stopped):
        rig.attenuator.load(WAVEFORMS_V, 1e4)
    assert "upload" in [thread.name for thread in threading.enumerate()]
    ended.set()
    rig.attenuator.hold(2.0)
    assert sim.path.voltage.target == pytest.approx(2.0)
