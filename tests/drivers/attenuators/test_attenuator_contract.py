"""What every attenuator driver must do, judged by its twin."""

import pytest
from instruments import ATTENUATORS, WAVELENGTH_M, opened, shine, tell

from fsoharq.drivers.sim.twins.attenuators import Keysight8157xTwin
from fsoharq.errors import InstrumentError, WrongInstrument


@pytest.fixture(params=ATTENUATORS)
def prepared(request):
    with opened("attenuator", request.param) as (bench, twin, attenuator):
        yield bench.path, twin, attenuator, attenuator.prepare(WAVELENGTH_M)


def test_prepare_unblocks_at_the_most_attenuation(prepared):
    path, _, attenuator, (least_db, most_db) = prepared
    assert not path.blocked
    assert path.setting.target == pytest.approx(most_db - least_db)
    attenuator.set_attenuation(least_db)
    assert path.attenuation_db() == 0


def test_settings_arrive_to_the_instruments_resolution(prepared):
    path, twin, attenuator, (least_db, _) = prepared
    before = twin.exchanges
    attenuator.set_attenuation(12.34567)
    attenuator.confirm()
    assert path.setting.target == pytest.approx(12.34567 - least_db, abs=0.005)
    assert twin.exchanges - before == (3 if attenuator.connection.driver == "oz-dd100" else 2)


def test_a_small_step_that_is_ignored_is_noticed(prepared):
    _, twin, attenuator, _ = prepared
    attenuator.set_attenuation(10)
    twin.inject("ignored")
    with pytest.raises(InstrumentError, match="reads back as 10 dB"):
        attenuator.set_attenuation(10.05)


def test_a_setting_out_of_range_is_an_error(prepared):
    _, _, attenuator, (_, most_db) = prepared
    with pytest.raises(InstrumentError, match=r"(?i)error"):
        attenuator.set_attenuation(most_db + 1)


def test_confirm_notices_a_hand_on_the_knob(prepared):
    path, _, attenuator, _ = prepared
    attenuator.set_attenuation(10)
    path.setting.jump(11)
    with pytest.raises(InstrumentError, match="reads back"):
        attenuator.confirm()


@pytest.mark.parametrize(("driver", "before"), [("keysight-8157x", 5), ("scpi", 1)])
def test_the_shutter_opens_only_on_a_confirmed_setting_and_is_watched(driver, before):
    with opened("attenuator", driver) as (bench, twin, attenuator):
        twin.inject("ignored", after=before)
        with pytest.raises(InstrumentError, match="attenuation reads back"):
            attenuator.prepare(WAVELENGTH_M)
        assert bench.path.blocked
        attenuator.prepare(WAVELENGTH_M)
        tell(twin, "OUTP 0")
        with pytest.raises(InstrumentError, match="shutter"):
            attenuator.confirm()


def test_an_empty_slot_is_the_wrong_instrument():
    with (
        pytest.raises(WrongInstrument, match="nothing in SLOT2"),
        opened("attenuator", "keysight-8157x", {"slot": 2}),
    ):
        pass


@pytest.mark.parametrize("fitted", [("module", "81576A"), ("model", "N7764A")])
def test_power_control_and_a_slow_filter_do_not_outlast_prepare(monkeypatch, fitted):
    monkeypatch.setattr(Keysight8157xTwin, *fitted)
    with opened("attenuator", "keysight-8157x") as (bench, twin, attenuator):
        tell(twin, "OUTP:POW:CONTR 1;:INP:ATT:SPE 0.1;:INP:ATT 5")
        attenuator.prepare(WAVELENGTH_M)
        shine(bench)
        attenuator.set_attenuation(7)
        assert bench.path.setting.value() == 7


def test_an_even_slot_of_an_n776x_is_refused_since_it_is_the_one_before(monkeypatch):
    monkeypatch.setattr(Keysight8157xTwin, "model", "N7764A")
    with (
        pytest.raises(WrongInstrument, match="1, 3, 5 and 7"),
        opened("attenuator", "keysight-8157x", {"slot": 2}),
    ):
        pass


def test_oz_works_with_its_echo_on_and_more_lines_than_usual():
    with opened("attenuator", "oz-dd100") as (bench, twin, attenuator):
        tell(twin, "E1")
        twin.reports_progress = True
        attenuator.recover()
        least_db, _ = attenuator.prepare(WAVELENGTH_M)
        attenuator.set_attenuation(least_db + 7)
        assert bench.path.setting.target == pytest.approx(7)


def test_a_keysight_may_lack_a_speed_and_have_coarser_steps():
    with opened("attenuator", "keysight-8157x") as (bench, twin, attenuator):
        twin.lack("INP:ATT:SPE")
        ends = {"MIN": "0", "MAX": "59.9996"}
        twin.add("INPut:WAVelength?", lambda _: "1.55E-06")
        twin.add(
            "INPut:ATTenuation?", lambda end: ends.get(end, f"{bench.path.setting.target:.2f}")
        )
        assert attenuator.prepare(1550.4e-9) == (0, 59.999)
        attenuator.set_attenuation(12.344)
        twin.inject("ignored")
        with pytest.raises(InstrumentError, match="attenuation reads back"):
            attenuator.set_attenuation(12.36)
