"""One instrument in several roles, over one link."""

import dataclasses
import os
import re
import threading
from contextlib import contextmanager

import numpy as np
import pytest
from benches import eventually, served
from instruments import WAVELENGTH_M, tell
from watchdogs import without_watchdog

from fsoharq.drivers import Limits, Stop
from fsoharq.drivers.rig import open_rig
from fsoharq.drivers.sim import SimBench, SimConfig
from fsoharq.errors import InstrumentError
from fsoharq.testbed import run

DRIVER, LIMITS = "keysight-33500b", Limits(0.5, 0.1)
SERIAL = f"SHARED{os.getpid()}"


@pytest.fixture(autouse=True)
def _no_watchdog():
    with without_watchdog():
        yield


@contextmanager
def two_channels(**more):
    config = SimConfig(
        attenuator=DRIVER, generator=DRIVER, two_channels=True, serial=SERIAL, **more
    )
    with SimBench(config) as sim, open_rig(sim.label.connections, LIMITS, WAVELENGTH_M) as rig:
        yield sim, rig.modulator.generator, rig.attenuator


@pytest.mark.parametrize("transport", ["socket", "vxi11"])
def test_each_channel_keeps_its_own_waveform_through_the_others_reload(transport):
    symbols_v, fades_v = np.linspace(0.1, 0.9, 64), np.linspace(1, 4, 200)
    with two_channels(transport=transport, left_over=True) as (sim, modulator, attenuator):
        assert modulator.link is attenuator.link
        attenuator.load([fades_v], 1e3)
        attenuator.play(0)
        modulator.load([symbols_v], 1e6)
        modulator.play(0)
        attenuator.confirm()
        assert sim.path.modulator.volts == pytest.approx(symbols_v, abs=1e-4)
        modulator.switch_off()
        assert (sim.generator.on, sim.attenuator.on) == (False, True)
        assert (sim.generator.uploads, sim.attenuator.uploads) == (1, 1)


def test_an_error_that_one_role_clears_is_reported_by_the_other():
    with two_channels() as (sim, modulator, attenuator):
        sim.generator.queue_error(-222, "Data out of range")
        modulator.recover()
        assert not sim.generator.errors
        with pytest.raises(InstrumentError, match=r"attenuator .*-222"):
            attenuator.confirm()
        attenuator.confirm()
        modulator.hold(0.5)


def test_a_late_reply_to_one_role_is_never_taken_for_the_others():
    with two_channels() as (sim, modulator, attenuator):
        sim.generator.inject("late")
        with modulator.link.waiting(0.1), pytest.raises(InstrumentError, match=r"^generator"):
            modulator.hold(0.5)
        attenuator.hold(3.0)
        assert sim.path.voltage.target == pytest.approx(3.0)
        assert tell(sim.generator, "OUTP2?") == "1"


def test_a_laser_goes_off_while_another_role_of_its_controller_waits_for_a_reply():
    stop, failures = Stop(), []
    with SimBench(SimConfig(serial=SERIAL, timeout_s=2)) as sim:
        laser = sim.label.connections["laser"]
        options = {"model": "ITC", "read": "SOUR:CURR?", "unit": "V"}
        meter = dataclasses.replace(laser, role="detector", driver="scpi", options=options)
        with open_rig({"laser": laser, "detector": meter}, LIMITS, WAVELENGTH_M, stop=stop) as rig:
            assert rig.detector.shares_link
            rig.laser.on()

            def read():
                try:
                    rig.detector.read()
                except InstrumentError as error:
                    failures.append(error)

            sim.laser.received.clear()
            sim.laser.inject("timeout")
            (reader := threading.Thread(target=read)).start()
            eventually(lambda: sim.laser.received)
            stop.request("enough")
            eventually(lambda: not sim.laser.on)
            assert sim.laser.received[1] == "OUTP 0"
            assert not failures
            reader.join()


def test_one_33522b_is_modulator_and_attenuator_in_real_timing_even_through_a_reset(tmp_path):
    times_s = np.arange(2500) * 2e-4
    np.save(tmp_path / "fades.npy", np.exp(1.2 * np.sin(2 * np.pi * 34 * times_s)))
    experiment = {
        "channel": {"snr_db": 32, "trace": tmp_path / "fades.npy", "sample_rate": "5 kHz"},
        "harq": {"receiver": "ldpc", "rate": 0.7, "round_interval": "8 ms"},
        "code": {"bits": 128},
        "power": {"method": "fixed", "levels": ["100 mW", "200 mW"]},
        "run": {"timing": "real", "packets": 300, "seed": 7},
    }
    options = {"attenuator": DRIVER, "generator": DRIVER, "detector": "rigol-dho"}
    with served(tmp_path, two_channels=True, **options) as (sim, path):
        generator, respond, lit = sim.generator, sim.generator.respond, []

        def reset_once_while_lit(message):
            if sim.laser.on:
                lit.append(message)
                if len(lit) == 6:
                    generator.reset()
            return respond(message)

        generator.respond = reset_once_while_lit
        done = run(experiment, path, out=tmp_path / "run.sqlite", arm=True)
    (point,) = done.points
    assert 0.1 < point.measured.outage[0] < 0.9
    assert point.measured.outage == pytest.approx(point.plan.theory.expected, abs=0.1)
    assert any("laser goes off" in text for text in done.texts("fault"))
    assert not re.search("OUTP2 [01]|SOUR2:(DATA|VOLT:RANG:AUTO [01])", "\n".join(lit))
