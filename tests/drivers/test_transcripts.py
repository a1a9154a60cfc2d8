"""Each driver against a written exchange, with replies as the instruments' documents show them."""

from contextlib import nullcontext

import pytest
from instruments import greeting, scripted

from fsoharq.drivers.attenuators.keysight_8157x import Keysight8157x
from fsoharq.drivers.attenuators.oz_dd100 import OzDd100
from fsoharq.drivers.detectors.infiniivision import KeysightInfiniiVision
from fsoharq.drivers.detectors.rigol import RigolDs1000z
from fsoharq.drivers.detectors.tektronix import Tektronix
from fsoharq.drivers.detectors.thorlabs_pm100 import ThorlabsPm100
from fsoharq.drivers.generic import GenericDetector
from fsoharq.drivers.lasers.arroyo import Arroyo
from fsoharq.drivers.lasers.thorlabs_itc4000 import ThorlabsItc4000
from fsoharq.drivers.roles import Identity, LaserStatus
from fsoharq.errors import InstrumentError, WrongInstrument

OK = '+0,"No error"'
STATUS = "CURR?;:OUTP?;:STAT:MEAS:COND?;:SYST:ERR?"
METER = greeting("Thorlabs,PM100D,P0001234,2.4.0")
KEYSIGHT = greeting("KEYSIGHT TECHNOLOGIES,DSOX1204G,CN1234,02.12")


def test_itc4000():
    exchange = [
        *greeting("THORLABS,ITC4005,M00123456,1.8.0/1.5.0/2.3.1"),
        (f"OUTP 0;:SOUR:CURR 0;{STATUS}", f"0.000000E+00;0;0;{OK}"),
        ("SOUR:FUNC:MODE CURR;:SOUR:FUNC:MODE?;:SYST:ERR?", f"CURR;{OK}"),
        ("SOUR:CURR:LIM 0.75;:SOUR:CURR:LIM?;:SYST:ERR?", f"7.510000E-01;{OK}"),
        ("SOUR:AM:STAT 0;:SOUR:AM:STAT?;:SYST:ERR?", f"0;{OK}"),
        ("SOUR:FUNC:SHAP DC;:SOUR:FUNC:SHAP?;:SYST:ERR?", f"DC;{OK}"),
        (f"SOUR:CURR 0;{STATUS}", f"0.000000E+00;0;0;{OK}"),
        ("OUTP:DEL?;:SYST:ERR?", f"2.000000E+00;{OK}"),
        (f"OUTP 1;:SOUR:{STATUS}", f"0.000000E+00;1;0;{OK}"),
        (f"SOUR:CURR 5e-07;{STATUS}", f"0.000000E+00;1;0;{OK}"),
        (f"SOUR:CURR 0.25;{STATUS}", f"2.500400E-01;0;16385;{OK}"),
    ]
    with scripted(ThorlabsItc4000, exchange) as laser:
        assert laser.identity == Identity("THORLABS", "ITC4005", "M00123456")
        laser.prepare(0.75)
        assert laser.switch_on() == 2
        laser.set_current(5e-7)
        trips = ("key switch locked", "controller overheated")
        assert laser.set_current(0.25) == LaserStatus(False, 0.25004, trips)


def test_a_laser_that_reads_off_is_off_even_if_it_refuses_the_zero():
    exchange = [
        *greeting("Thorlabs,ITC4001,M1,1.8.0"),
        (f"OUTP 0;:SOUR:CURR 0;{STATUS}", '2.0E-01;0;0;-221,"Settings conflict"'),
    ]
    with scripted(ThorlabsItc4000, exchange) as laser:
        laser.switch_off()


@pytest.mark.parametrize("model", ["CLD1015", "CLD101X"])
def test_an_ldc_has_no_tec_and_a_cld_no_delay_to_ask_for(model):
    with scripted(ThorlabsItc4000, greeting("Thorlabs,LDC4005,M1,1.8.0/1.5.0")) as laser:
        assert laser.tec_on() is None
    exchange = [*greeting(f"Thorlabs,{model},M1,2.3.0"), (f"OUTP 1;:SOUR:{STATUS}", f"0;1;0;{OK}")]
    with scripted(ThorlabsItc4000, exchange) as laser:
        assert laser.switch_on() == 3


@pytest.mark.parametrize("separator", ";,")
def test_arroyo(separator):
    status = "LAS:SET:LDI?;LAS:OUT?;LAS:COND?;ERRSTR?"
    exchange = [
        *greeting("Arroyo 4205 12345 3.17 42"),
        (f"LAS:LDI 250.000;{status}", separator.join(["250.02", "1", "1536", '0,"No Error"'])),
        (f"LAS:LDI 600.000;{status}", separator.join(["250.02", "1", "1024", '201,"Range"'])),
    ]
    with scripted(Arroyo, exchange) as laser:
        assert laser.tec_on() is None
        assert laser.set_current(0.25) == LaserStatus(True, pytest.approx(0.25002))
        with pytest.raises(InstrumentError, match="201"):
            laser.set_current(0.6)


@pytest.mark.parametrize(
    ("identity", "options", "slot"),
    [("HEWLETT-PACKARD,HP8156A,0,1.00", {}, ""), ("Keysight,N7764A,MY1,2.0", {"slot": 3}, "3")],
)
def test_keysight_attenuator(identity, options, slot):
    message = f"INP{slot}:ATT 12.346;:INP{slot}:ATT?;:OUTP{slot}?;:SYST:ERR?"
    exchange = [*greeting(identity), (message, f"+1.23460000E+001;+1;{OK}")]
    with scripted(Keysight8157x, exchange, **options) as attenuator:
        attenuator.set_attenuation(12.3456)


@pytest.mark.parametrize(
    ("states", "words"),
    [
        ("3;1;7;1", None),
        ("4;1;7;1", " 4 dB.* 3 dB"),
        ("3;0;7;1", "shutter"),
        ("3;1;3;1", " 3 dB.* 7 dB"),
    ],
)
def test_keysight_attenuator_confirms_the_old_setting_as_it_takes_the_new(states, words):
    exchange = [
        *greeting("HEWLETT-PACKARD,HP8156A,0,1.00"),
        ("INP:ATT 3.000;:INP:ATT?;:OUTP?;:SYST:ERR?", f"3;1;{OK}"),
        (":INP:ATT?;:OUTP?;:INP:ATT 7.000;:INP:ATT?;:OUTP?;:SYST:ERR?", f"{states};{OK}"),
    ]
    with scripted(Keysight8157x, exchange) as attenuator:
        attenuator.set_attenuation(3)
        with pytest.raises(InstrumentError, match=words) if words else nullcontext():
            attenuator.confirm_and_set(7)


def mainframe(module):
    return [
        *greeting("Agilent Technologies,8164B,DE1,V5.25"),
        ("SLOT1:EMPT?;:SYST:ERR?", f"0;{OK}"),
        *[("SLOT1:IDN?;:SYST:ERR?", f"{module},DE2,V4.8;{OK}")] * 2,
    ]


@pytest.mark.parametrize(
    "module", ["Agilent Technologies,81571A", "HEWLETT-PACKARD, HP 81560A", "Keysight, 81567A"]
)
def test_a_modules_name_is_taken_however_it_is_spaced(module):
    with scripted(Keysight8157x, mainframe(module)) as attenuator:
        assert attenuator.identity == Identity(*map(str.strip, module.split(",")), "DE2")


@pytest.mark.parametrize("model", ["81635A", "8163B"])
def test_a_mainframe_holding_another_module_is_wrong(model):
    exchange = mainframe(f"Agilent Technologies,{model}")
    with pytest.raises(WrongInstrument, match=model), scripted(Keysight8157x, exchange):
        pass


def test_an_8156a_is_asked_nothing_about_speed_or_power_control():
    exchange = [
        *greeting("HEWLETT-PACKARD, HP8156A,0,1.00"),
        (":INP:WAV 1550.000NM;:INP:WAV?;:SYST:ERR?", f"1.55E-06;{OK}"),
        (":INP:OFFS 0;:INP:OFFS?;:SYST:ERR?", f"0;{OK}"),
        (":INP:ATT? MIN;:INP:ATT? MAX;:SYST:ERR?", f"0;60;{OK}"),
        (":INP:ATT 60.000;:INP:ATT?;:SYST:ERR?", f"60;{OK}"),
        ("OUTP 1;:INP:ATT?;:OUTP?;:SYST:ERR?", f"60;1;{OK}"),
    ]
    with scripted(Keysight8157x, exchange) as attenuator:
        assert attenuator.prepare(1550e-9) == (0, 60)


def test_oz():
    display = b"DD100MC\r\nV6.2a\r\nNO:123456-01\r\nMAX ATTEN:55.00\r\nIL:0.70\r\nDone\r\n"
    exchange = [
        *[("CD", display)] * 2,
        ("D", b"DPos:0\r\nATTEN:0.70\r\nDone\r\n"),
        ("H", b"H\r\nDone\r\n\r\n"),
        ("A55.00", b"Pos:9000\r\nDone\r\n\r\n"),
        ("D", b"DPos:9000\r\nATTEN:54.98\r\nDone\r\n"),
        ("A3.14", b"Error-6\r\n"),
    ]
    with scripted(OzDd100, exchange) as attenuator:
        assert attenuator.identity == Identity("OZ Optics", "DD100MC", "123456-01")
        assert attenuator.prepare(1550e-9) == (0.7, 55)
        with pytest.raises(InstrumentError, match="Error-6"):
            attenuator.set_attenuation(3.141)


def test_no_part_of_a_meters_reply_passes_for_the_whole():
    reply = f"1.23456789E-05;{OK}"
    with scripted(ThorlabsPm100, [*METER, ("READ?;:SYST:ERR?", reply)]) as meter:
        assert meter.read() == 1.23456789e-5
    spoilt = [f"{value};{OK}" for value in ("1.23E-0", "9.9E37", "-INFINITY", "NAN", "1_0", "")]
    for bad in [*(reply[:end] for end in range(len(reply))), *spoilt, f"{reply};{OK}"]:
        with (
            scripted(ThorlabsPm100, [*METER, ("READ?;:SYST:ERR?", bad)]) as meter,
            pytest.raises(InstrumentError),
        ):
            meter.read()


def test_a_device_with_no_chains_and_no_error_queue():
    exchange = [*[("*IDN?", "Homemade meter")] * 2, ("*OPC?", "1"), ("V?", "0.5"), ("*OPC?", "1")]
    options = {"model": "homemade", "read": "V?", "unit": "V", "chain": False, "error_query": ""}
    with scripted(GenericDetector, exchange, **options) as meter:
        assert (meter.read(), meter.unit) == (0.5, "V")


def test_keysight_volts():
    preamble = "+0,+0,+1000,+1,+1.0E-06,-5.0E-04,+0,+4.0E-02,+3.0E+00,+128"
    exchange = [*KEYSIGHT, (":DIG CHAN2;:WAV:POIN 1000;:WAV:PRE?;:SYST:ERR?", f"{preamble};{OK}")]
    with scripted(KeysightInfiniiVision, exchange) as scope:
        assert scope.acquire(2).volts(153) == pytest.approx(4.0)  # (153 − 128)·0.04 + 3


def test_rigol_volts():
    exchange = [
        *greeting("RIGOL TECHNOLOGIES,DS1054Z,DS1ZA1,00.04.04"),
        (":SING", None),
        (":TRIG:STAT?", "WAIT"),
        (":TFOR", None),
        (":TRIG:STAT?", "TD"),
        (":TRIG:STAT?", "STOP"),
        (":WAV:PRE?", "0,0,1200,1,1.0e-06,-6.0e-04,0,4.000000e-02,-75,127"),
        (":SYST:ERR?", '0,"No error"'),
    ]
    with scripted(RigolDs1000z, exchange) as scope:
        assert scope.acquire(1).volts(152) == pytest.approx(4.0)  # (152 + 75 − 127)·0.04


@pytest.mark.parametrize(("model", "node"), [("TDS 2024C", ":WFMP"), ("MSO4104B", ":WFMO")])
def test_tektronix_volts(model, node):
    exchange = [
        *greeting(f"TEKTRONIX,{model},C01,CF:91.1CT FV:v24.26", "*CLS;:HEAD OFF"),
        (":ACQ:STATE ON;*ESR?", "0"),
        (":TRIG FORC;:ACQ:STATE?;*ESR?", "1;0"),
        (":TRIG FORC;:ACQ:STATE?;*ESR?", "0;0"),
        (f"{node}:YMU?;{node}:YOF?;{node}:YZE?;*ESR?", "40.0000E-3;53.0000;500.0E-3;0"),
    ]
    with scripted(Tektronix, exchange) as scope:
        assert scope.acquire(1).volts(153) == pytest.approx(4.5)  # (153 − 53)·0.04 + 0.5


@pytest.mark.parametrize("reply", [b"#15a\n\rb\n\n", b"#800000005a\n\rb\n"])
def test_a_block_is_read_by_count_with_or_without_its_line_feed(reply):
    with scripted(KeysightInfiniiVision, [*KEYSIGHT, ("DATA?", reply)]) as scope:
        assert scope.block("DATA?") == b"a\n\rb\n"


@pytest.mark.parametrize("reply", [b"#0abc\n", b"#15abc", b"#12abc\n", b"1,2\n", b"#9999999999a"])
def test_a_block_of_no_length_or_the_wrong_one_is_an_error(reply):
    with (
        scripted(KeysightInfiniiVision, [*KEYSIGHT, ("DATA?", reply)]) as scope,
        pytest.raises(InstrumentError),
    ):
        scope.block("DATA?")
