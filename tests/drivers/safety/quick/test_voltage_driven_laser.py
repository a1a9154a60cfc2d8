"""A laser that follows a control voltage, on a built-in generator and a plug-in, in memory."""

import math
from dataclasses import replace

import pytest

from fsoharq.drivers import Connection, Identity, LaserStatus
from fsoharq.drivers.generators.base import GeneratorDriver, needs_dark
from fsoharq.drivers.lasers.voltage_driven import VoltageDrivenLaser
from fsoharq.errors import InputError, InstrumentError

KEYS = {"amperes_per_volt": 0.2, "external_limit": 0.5}
LASER = Connection("laser", "any", "TCPIP::127.0.0.1::1::SOCKET", options=KEYS)


class PlugIn:
    """`volts` is what its output gives, and None while that is off."""

    known_options, links, description = GeneratorDriver.known_options, ("visa",), "a generator"
    commands = {"VOLT": None, "*OPC?": None}  # noqa: RUF012
    identity = Identity("ACME", "G1", "7")
    fault = staticmethod(lambda problem: InstrumentError("laser", problem))

    def __init__(self, connection):
        self.span_v = (0.001, connection.options["max_voltage"] - 0.002)
        self.volts = self.wanted = None
        self.log = []

    def prepare(self):
        self.log.append("prepare")

    def hold(self, volts):
        self.volts = self.wanted = volts

    def confirm(self):
        if self.volts != self.wanted:
            raise self.fault("has changed")

    def switch_off(self):
        self.log.append("off")
        self.volts = None


class BuiltIn(PlugIn, GeneratorDriver):
    _switch_off = switch_off_on_any_link = PlugIn.switch_off
    switch_off = GeneratorDriver.switch_off
    must_stay_on = _levels = _store = None

    @classmethod
    def open_with_off(cls, connection):
        (generator := cls(connection)).log.append("off first")
        return generator

    def output_v(self):
        return self.volts

    def hold(self, volts):
        if self.volts != self.wanted and self.must_stay_on():
            raise needs_dark("laser")
        super().hold(volts)

    def confirm(self):
        pytest.fail("A built-in generator is asked for its voltage.")


def opened(kind, **keys):
    return VoltageDrivenLaser.on(kind)(replace(LASER, options=KEYS | keys))


@pytest.fixture(params=[BuiltIn, PlugIn])
def laser(request):
    return opened(request.param)


@pytest.fixture
def lit(laser):
    laser.switch_on()
    assert laser.set_current(0.1) == LaserStatus(True, pytest.approx(0.1))
    assert laser.driver.volts == pytest.approx(0.5)
    return laser


def test_the_generator_is_held_to_the_external_limit_and_to_ten_volts():
    most_v, most_a = VoltageDrivenLaser.most_v, VoltageDrivenLaser.most_current_a
    weak = replace(LASER, options=KEYS | {"amperes_per_volt": 0.01})
    assert (most_v(LASER), most_a(LASER)) == pytest.approx((2.503, 0.5))
    assert (most_v(weak), most_a(weak)) == pytest.approx((10.0, 0.09997))
    for key in KEYS:
        lacking = replace(LASER, options={each: KEYS[each] for each in KEYS if each != key})
        assert most_v(lacking) == 1.0
        with pytest.raises(InputError, match=key):
            VoltageDrivenLaser.on(PlugIn)(lacking).prepare(0.1)


def test_it_says_what_it_cannot_know_and_no_key_reaches_a_setting(laser):
    assert laser.unmonitored(LASER, None) == ("interlock", "TEC")
    assert laser.protective_headers() == ["VOLT"]
    assert laser.identity == Identity("ACME", "G1 at 0.2 A/V", "7")
    assert opened(PlugIn, switch_on_delay_s=2).switch_on() == 2
    assert laser.switch_on() == 0


def test_it_is_set_up_in_the_dark_and_comes_on_at_its_least(lit):
    lit.prepare(0.5)
    assert (lit.driver.log, lit.driver.volts) == (["off", "prepare"], None)
    assert lit.set_current(0.3) == LaserStatus(False, pytest.approx(0.0002))
    assert (lit.status(), lit.driver.volts) == (LaserStatus(False, 0.0), None)
    lit.switch_on()
    assert lit.driver.volts == 0.001
    with pytest.raises(InstrumentError, match="at most"):
        lit.prepare(0.501)


def test_no_current_is_set_before_it_is_switched_on_nor_one_that_is_no_number(laser):
    for bad_a in (-1e-9, math.nan, math.inf):
        with pytest.raises(InputError):
            laser.set_current(bad_a)
    laser.set_current(0.0)
    assert laser.driver.volts is None


@pytest.mark.parametrize("volts", [None, 0.502, 3.0, math.nan])
def test_a_change_at_the_panel_shows_and_is_never_undone(lit, volts):
    assert lit.status() == LaserStatus(True, pytest.approx(0.1))
    lit.driver.volts = volts
    for status in (lit.status(), lit.set_current(0.2)):
        assert status.trips or not status.on or status.setpoint_a == pytest.approx(0.2 * volts)
        assert status.on or (volts is None and isinstance(lit.driver, BuiltIn))
    assert status.trips or not status.on
    assert lit.driver.volts is volts


def test_a_read_back_may_be_rounded():
    (laser := opened(BuiltIn)).switch_on()
    laser.set_current(0.1)
    for laser.driver.volts in (0.499, 0.501):
        assert laser.status() == LaserStatus(True, 0.1)
    laser.driver.volts = 0.498
    assert laser.status().setpoint_a == pytest.approx(0.0996)


@pytest.mark.parametrize("volts", [1.0, math.nan])
def test_an_output_that_is_found_on_is_reported_or_else_switched_off(laser, volts):
    laser.driver.volts = volts
    status = laser.status()
    assert (status.on, status.trips) == (laser.driver.volts is not None, ())
    assert status.on == isinstance(laser.driver, BuiltIn)


def test_off_goes_first_where_the_generator_names_the_command(laser):
    log = type(laser).open_with_off(LASER).driver.log
    assert log == (["off first"] if isinstance(laser.driver, BuiltIn) else [])


def test_off_gets_through_on_a_built_in_generators_link_in_any_state():
    (laser := opened(BuiltIn)).switch_on()
    laser.driver.switch_off = None
    laser.switch_off()
    assert (laser.driver.volts, laser.driver.must_stay_on()) == (None, False)
