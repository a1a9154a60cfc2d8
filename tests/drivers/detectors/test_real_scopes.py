"""Oscilloscopes that answer as real ones were seen to, and not as their manuals suggest."""

import numpy as np
import pytest
from instruments import WAVELENGTH_M, greeting, opened, scripted, shine, tell

from fsoharq.drivers.detectors.rigol import RigolDho
from fsoharq.drivers.sim.twins import rigol
from fsoharq.drivers.sim.twins.infiniivision import InfiniiVisionTwin
from fsoharq.drivers.sim.twins.rigol import DhoTwin
from fsoharq.drivers.sim.twins.tektronix import TektronixTwin
from fsoharq.errors import InstrumentError


def assert_true_captures(bench, scope, *records):
    scope.prepare(WAVELENGTH_M)
    shine(bench, attenuation_db=10)
    true_v = bench.path.received_w() * bench.path.truth.volts_per_watt
    assert scope.read() == pytest.approx(true_v, rel=0.01)
    for duration_s, interval_s in records:
        capture = scope.capture(duration_s, interval_s)
        assert capture.volts.mean() == pytest.approx(true_v, rel=0.01)
        assert capture.interval_s < 1.03 * interval_s
        assert len(capture.volts) * capture.interval_s > duration_s * (1 - 1e-6)


@pytest.mark.parametrize(("codes", "middle"), [(25, 127), (24.2, 122), (23, 117), (20.3, 105)])
def test_a_ds1000z_has_other_codes_in_its_memory(monkeypatch, codes, middle):
    monkeypatch.setattr(rigol, "_MEMORY_CODES", codes)
    monkeypatch.setattr(rigol, "_MEMORY_REFERENCE", middle)
    with opened("detector", "rigol-ds1000z") as (bench, twin, scope):
        assert_true_captures(bench, scope, (1e-4, 1e-7), (1.6e-3, 5e-7))
        twin.state["scale1"] *= 1.25  # A turned knob is still told from the scope's own ways.
        with pytest.raises(InstrumentError, match="scaling"):
            scope.capture(1.6e-3, 5e-7)


def test_a_dpo2000_has_its_own_lengths_and_may_be_left_reduced(monkeypatch):
    monkeypatch.setattr(TektronixTwin, "model", "DPO2024B")
    with opened("detector", "tektronix") as (bench, twin, scope):
        assert twin.state["resolution"] == "REDU"
        assert_true_captures(bench, scope, (1.6e-3, 1e-7), (0.03, 1e-7))
        assert (twin.state["length"], twin.state["composition"]) == (1_250_000, "SINGULAR_YT")
        tell(twin, "DAT:RESO REDU")
        with pytest.raises(InstrumentError, match="RESOlution"):
            scope.capture(0.03, 1e-7)
        scope.capture(0.03, 1e-7)


def test_no_other_tektronix_is_sent_that_familys_commands():
    with opened("detector", "tektronix") as (bench, twin, scope):
        twin.lack("CH1:OFFS")  # The preamble tells the offset, so a model may do without.
        assert_true_captures(bench, scope, (1e-3, 1e-7))
        assert not any("RESO" in each or "COMP" in each for each in twin.received)


def test_an_infiniivisions_record_may_stop_short_of_the_screen(monkeypatch):
    monkeypatch.setattr(InfiniiVisionTwin, "model", "DSO-X 1102G")
    with opened("detector", "keysight-infiniivision") as (bench, twin, scope):
        twin.lack("ACQ:MODE")
        assert_true_captures(bench, scope, (1e-4, 1e-7), (4e-3, 1e-7), (2e-3, 1e-6))


def test_an_infiniivision_is_taken_out_of_segments_and_its_bandwidth_limit():
    with opened("detector", "keysight-infiniivision") as (bench, twin, scope):
        tell(twin, ":ACQ:MODE SEGM;:CHAN1:BWL 1")
        assert_true_captures(bench, scope, (4e-3, 1e-7))
        assert not twin.state["limit1"]


def test_a_dho_with_two_channels_is_not_asked_about_four(monkeypatch):
    monkeypatch.setattr(DhoTwin, "model", "DHO812")
    with opened("detector", "rigol-dho") as (bench, twin, scope):
        for header in ("CHAN3:DISP", "CHAN4:DISP"):
            twin.lack(header)
        assert_true_captures(bench, scope, (1e-3, 1e-7))


def test_a_real_dhos_words_and_a_screen_that_is_one_point_short():
    """The scaling and the two levels are a DHO824's, of a square wave from 0 to 0.3 V."""
    ok = (":SYST:ERR?", '0,"No error"')
    words = (10173).to_bytes(2, "little") + (55237).to_bytes(2, "little") * 998
    exchange = [
        *greeting("RIGOL TECHNOLOGIES,DHO824,DHO8A1,00.01.04"),
        *[(":SING", None), (":TRIG:STAT?", "RUN"), (":TRIG:STAT?", "STOP")],
        *[(":WAV:PRE?", "1,2,10000,1,4.0E-7,-2.0E-3,0.000000E-12,6.6667E-06,-22718,32768"), ok],
        *[(":WAV:STAR 1", None), (":WAV:STAR?", "1"), ok],
        *[(":WAV:STOP 1000", None), (":WAV:STOP?", "1000"), ok],
        (":WAV:DATA?", b"#9000001998" + words + b"\n"),
    ]
    with scripted(RigolDho, exchange) as scope:
        scaling, codes = scope.acquire(1), scope.fetch(None)
    low, high = np.frombuffer(codes, scope.code_type)[:2].tolist()
    assert (scaling.volts(low), scaling.volts(high)) == pytest.approx((0, 0.3), abs=0.002)


def test_a_dho_gives_a_deeper_record_straight_after_a_shallow_one():
    with opened("detector", "rigol-dho") as (bench, _, scope):
        assert_true_captures(bench, scope, (1e-4, 1e-7), (4e-3, 1e-7))


@pytest.mark.parametrize(("model", "node"), [("TBS2104", "A"), ("TDS 2024C", "MAI")])
def test_a_tektronix_is_kept_from_rolling(monkeypatch, model, node):
    monkeypatch.setattr(TektronixTwin, "model", model)
    with opened("detector", "tektronix") as (_, twin, scope):
        scope.apply(scope.settings(1))
        assert any(f":TRIG:{node}:MOD NORM" in each for each in twin.received)
        assert twin.state["trigger mode"] == "NORM"
