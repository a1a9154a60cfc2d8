"""`skip`, `chain`, `model` and `tolerance`, judged by what reaches the wire."""

import dataclasses
from contextlib import closing

import numpy as np
import pytest
from instruments import WAVELENGTH_M, example_options, greeting, opened, scripted, shine

from fsoharq.drivers.detectors import rigol
from fsoharq.drivers.detectors.thorlabs_pm100 import ThorlabsPm100
from fsoharq.drivers.lasers.thorlabs_itc4000 import ThorlabsItc4000
from fsoharq.drivers.registry import check_connection, open_instrument
from fsoharq.drivers.roles import Connection
from fsoharq.drivers.sim import SimBench, SimConfig
from fsoharq.errors import InputError, InstrumentError, WrongInstrument

_SOCKET = "TCPIP::127.0.0.1::5025::SOCKET"
_ITC = "Thorlabs,ITC4001,M00000000,1.8.0/1.5.0/2.3.0"
_STATUS = ":SOUR:CURR?;:OUTP?;:STAT:MEAS:COND?;:SYST:ERR?"


@pytest.mark.parametrize("spelling", ["SENS:AVER", ":sens:aver", "SENSe:AVERage"])
def test_a_skipped_command_and_its_query_never_reach_the_wire(spelling):
    with opened("detector", "thorlabs-pm100", {"skip": [spelling]}) as (bench, twin, meter):
        twin.lack("SENS:AVER")
        meter.prepare(WAVELENGTH_M)
        meter.recover()
        shine(bench)
        assert meter.read() == pytest.approx(bench.path.received_w(), rel=0.02)
        assert not any("AVER" in message for message in twin.received)
        assert twin.state["wavelength"] == 1550


def test_a_skipped_query_leaves_its_setting_to_be_sent():
    with opened("detector", "thorlabs-pm100", {"skip": ["SENS:CORR:WAV?"]}) as (_, twin, meter):
        meter.prepare(WAVELENGTH_M)
        assert twin.state["wavelength"] == 1550
        assert not any("WAV?" in message for message in twin.received)


def test_another_command_takes_the_place_of_one_that_is_needed():
    skip = ["READ?", "SYST:ERR?", "*ESE?", "*CLS"]
    with opened("detector", "thorlabs-pm100", {"skip": skip}) as (bench, twin, meter):
        meter.prepare(WAVELENGTH_M)
        shine(bench)
        assert meter.read() == pytest.approx(bench.path.received_w(), rel=0.02)
        assert not any(header in message for header in skip for message in twin.received)
        twin.queue_error(-222, "Data out of range")
        with pytest.raises(InstrumentError, match="reports the error"):
            meter.read()


@pytest.mark.parametrize("driver", ["thorlabs-itc4000", "arroyo"])
def test_a_laser_works_one_command_at_a_time_and_its_off_command_goes_first(driver):
    with opened("laser", driver, {"chain": False}) as (_, twin, laser):
        laser.prepare(0.5)
        laser.switch_on()
        assert laser.set_current(0.2).setpoint_a == pytest.approx(0.2, abs=1e-4)
        assert not any(";" in message for message in twin.received)
        twin.received.clear()
        laser.switch_off()
        assert twin.received[0] == laser.off_command
        assert not twin.on


@pytest.mark.parametrize(
    ("role", "driver", "headers"),
    [
        ("laser", "thorlabs-itc4000", "OUTP OUTP? OUTPut1 OUTP2? SOUR:CURR SOURce:CURRent:LIMit"),
        ("laser", "thorlabs-itc4000", "SOUR:CURR? SOUR:CURR:LIM? STAT:MEAS:COND? SOUR:FUNC:MODE"),
        ("laser", "arroyo", "LAS:OUT LAS:OUT? LAS:LDI LAS:SET:LDI? LAS:LIM:LDI LAS:COND?"),
        ("laser", "scpi", "OUTP OUTP? SOUR:CURR SOUR:CURR:LIM OUTP:PROT:INTL:TRIP?"),
        ("attenuator", "keysight-8157x", "INP:ATT INP2:ATT? OUTP:POW:CONTR"),
        ("attenuator", "oz-dd100", "A D"),
        ("attenuator", "keysight-33500b", "OUTP1 OUTP1? OUTP:LOAD OUTP:MODE SOUR2:TRAC SOUR:FUNC"),
        ("attenuator", "keysight-33500b", "SOUR:VOLT:OFFS SOUR:VOLT:LIM:HIGH SOUR:VOLT:RANG:AUTO?"),
    ],
)
def test_no_key_reaches_what_safety_depends_on(role, driver, headers):
    options = example_options(role) if driver == "scpi" else {}
    options |= {"max_voltage": 5.0} if driver == "keysight-33500b" else {}
    address = "COM3" if driver in ("arroyo", "oz-dd100") else _SOCKET
    for header in headers.split():
        for key in ({"skip": [header]}, {"tolerance": {header: 1e-6 if role == "laser" else 1}}):
            with pytest.raises(InputError, match="cannot be used yet"):
                check_connection(Connection(role, driver, address, options=options | key))


@pytest.mark.parametrize(
    ("key", "cause"),
    [
        ({"skip": "CHAN1:PROB"}, "a list"),
        ({"skip": ["CHAN1:PROB 1"]}, "no arguments"),
        ({"skip": ["CHAN1:PORB"]}, "CHAN:PROB"),
        ({"skip": ["WAV:DATA?"]}, "cannot do without"),
        ({"skip": ["CHAN1:SCAL"]}, "cannot do without"),
        ({"tolerance": {"CHAN1:PROB": 9}}, "cannot be widened"),
        ({"tolerance": {"CHAN1:PROB": float("nan")}}, "above 0"),
        ({"chain": "no"}, "true or false"),
        ({"model": " "}, "some text"),
    ],
)
def test_a_bad_key_is_refused_with_its_cause(key, cause):
    with pytest.raises(InputError, match=cause):
        check_connection(Connection("detector", "rigol-dho", _SOCKET, options=key))


def test_a_tolerance_passes_rounding_and_nothing_beyond_it():
    options = {"tolerance": {"INP:ATT": 0.06}}
    with opened("attenuator", "keysight-8157x", options) as (bench, twin, attenuator):
        attenuator.prepare(WAVELENGTH_M)
        twin.add("INPut:ATTenuation?", lambda _: f"{bench.path.setting.target:.1f}")
        attenuator.set_attenuation(12.345)
        attenuator.confirm_and_set(20.049)
        bench.path.setting.jump(19.9)
        with pytest.raises(InstrumentError, match=r"19\.9"):
            attenuator.confirm()


@pytest.mark.parametrize(
    ("role", "identity", "model", "opens"),
    [
        ("detector", "Thorlabs,PM5020,SIM1,1.0", "pm5020", True),
        ("detector", "Thorlabs,PM5020,SIM1,1.0", "PM160", False),
        ("laser", "Thorlabs,ITC5X,SIM1,1.0", "ITC5X", True),
        ("laser", "Newport,LDX-36000,SIM1,1.0", "LDX-36000", False),
    ],
)
def test_model_admits_the_identity_that_it_names_but_no_other_makers_laser(
    role, identity, model, opens
):
    with SimBench(SimConfig()) as bench:
        getattr(bench, role).identity = lambda: identity
        connection = dataclasses.replace(bench.label.connections[role], options={"model": model})
        if not opens:
            with pytest.raises(WrongInstrument):
                open_instrument(connection)
            return
        with closing(open_instrument(connection)) as instrument:
            instrument.prepare(WAVELENGTH_M if role == "detector" else 0.1)
            assert instrument.identity.model == identity.split(",")[1]


@pytest.mark.parametrize(
    "reply",
    [
        '0.25;ON;4;0,"No error"',
        '+2.5E-01 ; 1.000000E+00 ; 4.0 ; +0, "No Error;queue empty"',
        ':SOUR:CURR 0.25;:OUTP:STAT 1;:STAT:MEAS:COND 4;:SYST:ERR 0,"No error"',
    ],
)
def test_a_reply_in_another_legal_form_needs_no_key(reply):
    with scripted(ThorlabsItc4000, [*greeting(_ITC), (_STATUS, reply)]) as laser:
        status = laser.status()
    assert (status.on, status.setpoint_a, status.trips) == (True, 0.25, ("interlock open",))


@pytest.mark.parametrize("flags", ["0.5;4", "2;4", "1;4.5", "O;4", "1"])
def test_a_reply_that_means_something_else_is_still_refused(flags):
    pairs = [*greeting(_ITC), (_STATUS, f'0.25;{flags};0,"No error"')]
    with scripted(ThorlabsItc4000, pairs) as laser, pytest.raises(InstrumentError):
        laser.status()


def test_a_siglent_that_lacks_its_marker_query_still_uploads_and_recovers():
    options = {"skip": ["*OPC?"], "max_voltage": 1.0}
    with opened("generator", "siglent-sdg", options) as (bench, twin, generator):
        generator.load([ramp := np.linspace(0.1, 0.9, 16)], 1e5)
        generator.recover()
        generator.play(0)
        assert bench.path.modulator.volts == pytest.approx(ramp, abs=1e-3)
        assert "*OPC?" not in twin.received


def test_a_plug_ins_detector_may_skip_a_setting_but_not_one_that_has_to_change():
    class Meter(ThorlabsPm100):
        commands = {}  # noqa: RUF012

    pairs = [*greeting("Thorlabs,PM100D,P0,2.4"), (":SYST:ERR?", '0,"No error"')]
    with scripted(Meter, pairs, skip=["RANG"]) as meter:
        assert meter.query("RANG 3;RANG?", r"\d") == ("3",)
        with pytest.raises(InstrumentError, match="has to change"):
            meter.query("RANG 4")


@pytest.mark.parametrize(
    ("driver", "skip"),
    [
        ("keysight-infiniivision", ["CHAN1:SCAL", "TIM:SCAL", "WAV:PRE?", "DIG"]),
        ("rigol-ds1000z", ["CHAN1:SCAL", "TIM:SCAL", "WAV:PRE?", "TFOR"]),
        ("tektronix", ["CH1:SCA", "HOR:SCA", "WFMO:YMU?"]),
    ],
)
def test_a_scope_gives_true_volts_and_times_by_its_other_commands(driver, skip, monkeypatch):
    monkeypatch.setattr(rigol, "_AUTO_TRIGGER_S", 0.0)
    with opened("detector", driver, {"skip": skip}) as (bench, twin, scope):
        scope.prepare(WAVELENGTH_M)
        shine(bench, 0.1)
        true_v = bench.path.received_w() * bench.path.truth.volts_per_watt
        capture = scope.capture(2e-3, 1e-6)
        assert capture.volts.mean() == pytest.approx(true_v, rel=0.02)
        assert capture.interval_s * capture.volts.size == pytest.approx(2e-3, rel=0.01)
        assert not any(f":{header}" in message for header in skip for message in twin.received)
