"""Whole records from each oscilloscope, and oscilloscopes as they are found."""

from contextlib import contextmanager

import numpy as np
import pytest
from instruments import SCOPES, WAVELENGTH_M, greeting, opened, scripted, shine, tell

from fsoharq.drivers.detectors.infiniivision import KeysightInfiniiVision
from fsoharq.drivers.detectors.tektronix import Tektronix
from fsoharq.drivers.sim.optics.signals import ModulatedLight, ModulatorParameters
from fsoharq.errors import InstrumentError, WrongInstrument

SQUARE_HZ = 1e5


@contextmanager
def modulated(driver, options=None, direct=True, **config):
    """A prepared scope, with a square wave from null to peak on the light."""
    config["generator"] = "keysight-33500b"
    with opened("detector", driver, options, direct=direct, **config) as each:
        bench, _, scope = each
        scope.prepare(WAVELENGTH_M)
        bench.path.modulator.drive(np.array([0.12, 0.86]), 2 * SQUARE_HZ)
        shine(bench, 0.8)
        yield each


def mean_v(bench):
    return bench.path.received_w() * bench.path.truth.volts_per_watt


def fundamental(capture):
    """The frequency and the amplitude of the strongest tone."""
    volts = (capture.volts - capture.volts.mean()) * np.hanning(len(capture.volts))
    spectrum = np.abs(np.fft.rfft(volts, 8 * len(volts)))
    return spectrum.argmax() / (8 * len(volts) * capture.interval_s), 4 * spectrum.max() / len(
        volts
    )


@pytest.mark.parametrize("driver", SCOPES)
def test_captures_follow_the_light_over_50_db_in_any_order(driver):
    with modulated(driver) as (bench, _, scope):
        for attenuation_db in (0, 50, 5, 30, 40, 15, 0):
            shine(bench, 0.8, attenuation_db)
            capture = scope.capture(1e-3, 1e-7)
            assert capture.interval_s <= 1e-7
            assert len(capture.volts) * capture.interval_s == pytest.approx(1e-3)
            frequency_hz, amplitude_v = fundamental(capture)
            assert frequency_hz == pytest.approx(SQUARE_HZ, rel=2e-3)
            slack_v = 0.06 * capture.noise_v
            assert amplitude_v == pytest.approx(4 / np.pi * mean_v(bench), rel=0.02, abs=slack_v)
            assert capture.noise_v < max(0.05 * mean_v(bench), 1e-4)


@pytest.mark.parametrize("driver", SCOPES)
def test_darkness_is_an_ordinary_capture_and_too_much_light_is_not(driver):
    with modulated(driver) as (bench, _, scope):
        bench.path.blocked = True
        capture = scope.capture(1e-3, 1e-7)
        assert capture.volts.std() == pytest.approx(capture.noise_v, rel=0.1)
        assert capture.volts.mean() == pytest.approx(scope.read(), abs=2e-5)
        bench.path.blocked, bench.path.extra_loss_db = False, -10
        with pytest.raises(InstrumentError, match="over range"):
            scope.capture(1e-3, 1e-7)


@pytest.mark.parametrize("driver", SCOPES)
def test_a_short_cut_or_garbled_block_is_a_fault(driver):
    with modulated(driver, direct=False) as (bench, twin, scope):
        scope.capture(1e-3, 1e-7)
        handle = twin.handle
        for spoil in (
            lambda block: b"#3999" + block[-1000:],
            lambda block: b"#?" + block[2:],
            lambda block: block[:-1] + b"junk\n",
            lambda block: block[:5000] + b"\n",
        ):

            def spoilt(message, spoil=spoil):
                reply, late = handle(message)
                return spoil(reply) if reply.startswith(b"#") else reply, late

            twin.handle = spoilt
            with pytest.raises(InstrumentError), scope.link.waiting(0.5):
                scope.capture(1e-3, 1e-7)
            twin.handle = handle
            _, amplitude_v = fundamental(scope.capture(1e-3, 1e-7))
            assert amplitude_v == pytest.approx(4 / np.pi * mean_v(bench), rel=0.02)


@pytest.mark.parametrize("driver", SCOPES)
def test_the_longest_capture_that_is_promised_can_be_had(driver):
    with modulated(driver) as (_, _, scope):
        scope.read()
        count, interval_s = scope.capture_limits().most_samples, 0.99e-7
        capture = scope.capture(count * interval_s, interval_s)
        assert len(capture.volts) >= count
        # A seam between two pieces of the record would break the period.
        period = round(1 / SQUARE_HZ / capture.interval_s)
        jumps = np.abs(capture.volts[period:] - capture.volts[:-period]) > capture.volts.mean()
        assert not (jumps[1:] & jumps[:-1]).any()


@pytest.mark.parametrize("driver", SCOPES)
def test_the_trace_of_a_reading_never_passes_for_a_capture(driver):
    with modulated(driver) as (bench, twin, scope):
        scope.capture(8e-4, 1e-7)
        scope.read()
        bench.path.extra_loss_db = 1
        arm = twin.arm

        def miss_once(*_):
            twin.arm = arm

        twin.arm = miss_once
        _, amplitude_v = fundamental(scope.capture(8e-4, 1e-7))
        assert amplitude_v == pytest.approx(4 / np.pi * mean_v(bench), rel=0.02)


@pytest.mark.parametrize("driver", SCOPES)
def test_a_turned_time_base_is_noticed(driver):
    with modulated(driver) as (_, twin, scope):
        first = scope.capture(1e-3, 1e-7)
        twin.state["division"] *= 10
        with pytest.raises(InstrumentError, match="a sample every"):
            scope.capture(1e-3, 1e-7)
        assert scope.capture(1e-3, 1e-7).interval_s == first.interval_s


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("driver", SCOPES)
def test_a_scope_is_right_whatever_state_it_was_left_in(driver, seed):
    with modulated(driver, {"impedance": "1 Mohm"}, seed=seed, left_over=True) as each:
        bench, _, scope = each
        assert scope.read() == pytest.approx(mean_v(bench), rel=0.02)
        frequency_hz, amplitude_v = fundamental(scope.capture(2e-4, 1e-7))
        assert frequency_hz == pytest.approx(SQUARE_HZ, rel=0.01)
        assert amplitude_v == pytest.approx(4 / np.pi * mean_v(bench), rel=0.02)


@pytest.mark.parametrize(
    ("driver", "command"),
    [("keysight-infiniivision", ":CHAN1:IMP FIFT"), ("tektronix", ":CH1:TER FIF")],
)
@pytest.mark.parametrize("asked", [False, True])
def test_an_input_at_50_ohms_does_without_its_coarse_ranges(driver, command, asked):
    with opened("detector", driver, {"impedance": "50 ohm"} if asked else {}) as each:
        bench, twin, scope = each
        if not asked:
            tell(twin, command)
        scope.prepare(WAVELENGTH_M)
        shine(bench)
        assert scope.read() == pytest.approx(mean_v(bench) / 2, rel=0.01)
        bench.path.extra_loss_db = -3
        with pytest.raises(InstrumentError, match="clipped even at 1 V"):
            scope.read()


def test_a_channel_or_an_input_that_the_model_lacks_is_named():
    exchange = greeting("KEYSIGHT TECHNOLOGIES,DSO-X 2012A,MY1,02.50")
    with pytest.raises(WrongInstrument, match="two channels"):
        scripted(KeysightInfiniiVision, exchange, channel=3).__enter__()
    exchange = greeting("TEKTRONIX,TDS 2024C,C01,CF:91.1CT FV:v24.26", "*CLS;:HEAD OFF")
    refusal = pytest.raises(WrongInstrument, match="no 50 ohm input")
    with scripted(Tektronix, exchange, impedance="50 ohm") as scope, refusal:
        scope.prepare(WAVELENGTH_M)


def test_the_twins_waveform_is_that_of_one_pole_on_another_clock():
    optics = ModulatorParameters(bandwidth_hz=2e5, delay_s=3.3e-6, clock_ppm=100)
    volts = np.random.default_rng(0).uniform(0.12, 0.86, 16)
    # The differential equation, stepped through many turns of the loop.
    step_s, level, expected = 2e-9, 0.0, []
    times_s = np.arange(60_000) * step_s + 0.01
    points = ((times_s - optics.delay_s) * 1e6 * (1 + 1e-4)).astype(int) % 16
    for passed in optics.transmission(volts)[points].tolist():
        expected.append(level)
        level += (passed - level) * 2 * np.pi * optics.bandwidth_hz * step_s
    shape = ModulatedLight(optics, volts, 1e6)
    sampled = shape.mean * shape.sample(times_s[30_000], step_s, 30_000)
    assert sampled == pytest.approx(expected[30_000:], abs=0.004)
