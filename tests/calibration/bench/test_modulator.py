"""A bench with a modulator: its calibration, its safety, and frames played through it."""

import json
import math
import re
from dataclasses import replace

import numpy as np
import pytest
from calibration_bench import open_bench
from instruments import tell

from fsoharq.calibration import Calibration, plot_calibration
from fsoharq.calibration.bench.modulator import Player, check_frames
from fsoharq.core.modem import Code, Receiver, transmit
from fsoharq.drivers.sim.optics.path import Truth
from fsoharq.drivers.sim.optics.signals import ModulatorParameters
from fsoharq.errors import FsoharqError, InputError, Refused
from fsoharq.testbed.settings import units

GENERATOR = "keysight-33500b"
FORM = Code(modulation="pam16").format(3)
PAYLOADS = np.random.default_rng(0).integers(0, 2, (2, FORM.payload_bits))
FRAMES = [transmit(FORM, payload, 0) for payload in PAYLOADS]


@pytest.fixture(scope="module")
def metered():
    with open_bench(generator=GENERATOR) as bench:
        yield bench


@pytest.fixture
def bench(metered):
    metered.rig.modulator.open_v = None
    yield metered.renew()
    assert metered.path.peak_launch_w <= metered.limit_w


@pytest.fixture(scope="module")
def scoped():
    with open_bench(generator=GENERATOR, detector="keysight-infiniivision") as bench:
        yield bench, bench.calibrate()


@pytest.fixture
def lit(scoped):
    bench, found = scoped
    player = Player(bench.rig, found, FRAMES, 1e6)
    bench.rig.laser.on(found.laser)
    bench.rig.laser.set_power(0.2)
    bench.rig.set_attenuator(found.attenuator.setting(10.0))
    yield bench, found, player
    bench.rig.laser.off()


def received(capture):
    receiver = Receiver(FORM)
    receiver.start()
    return receiver.receive(capture.volts, capture.interval_s)


@pytest.mark.parametrize(
    "optics",
    [
        ModulatorParameters(null_v=0.9, half_wave_v=0.8),
        ModulatorParameters(null_v=0.49, half_wave_v=0.3, extinction_db=30),  # dark at the start
        ModulatorParameters(null_v=0.0, half_wave_v=1.0),  # both at the ends of the span
    ],
)
def test_the_peak_is_found_and_predistortion_makes_the_light_linear(bench, optics):
    bench.renew(modulator=optics)
    found = bench.calibrate()
    assert bench.power_error(found) < 0.01
    assert bench.fade_error_db(found) < 0.05
    assert optics.transmission(found.modulator.open_v) > 0.999
    assert found.modulator.extinction_db == pytest.approx(optics.extinction_db, abs=0.3)
    levels = np.linspace(0, 2, 200)
    floor = 10 ** (-optics.extinction_db / 10)
    passed = optics.transmission(found.modulator.drive_v(levels))
    assert passed == pytest.approx(floor + (1 - floor) * levels / 2, abs=0.002)
    assert not bench.sim.generator.on
    with pytest.raises(Refused, match="takes no waveforms"):
        check_frames(found, FRAMES, 1e6)


@pytest.mark.parametrize(
    ("optics", "message"),
    [
        (ModulatorParameters(null_v=0.0, half_wave_v=2.0), "no peak.*open_at_limit"),
        (ModulatorParameters(null_v=-50, half_wave_v=100), "changes by only.*cable"),
    ],
)
def test_a_modulator_that_cannot_be_opened_is_refused_in_low_light(bench, optics, message):
    bench.renew(modulator=optics)
    with pytest.raises(Refused, match=message):
        bench.calibrate()
    assert bench.path.peak_launch_w < 0.05


def test_a_modulator_with_no_peak_serves_once_its_loss_is_stated(bench):
    bench.renew(modulator=ModulatorParameters(null_v=0.0, half_wave_v=2.0, extinction_db=15))
    loss_db = bench.truth.insertion_loss_db - 10 * math.log10(bench.truth.modulator.transmission(1))
    found = bench.calibrate(path_loss_db=loss_db + 0.015, open_at_limit=True)
    assert bench.power_error(found) < 0.01
    assert any("extinction is only 12" in each for each in found.warnings)


def test_a_bias_that_drifts_during_the_sweep_is_refused(bench):
    def drift(step):
        if step.stage == "laser" and step.y > 0.1:
            bench.truth.modulator = ModulatorParameters(null_v=0.25)

    with pytest.raises(Refused, match="light fell"):
        bench.calibrate(progress=drift)


def test_no_reading_of_light_is_given_until_the_peak_is_known(bench):
    bench.rig.laser.on()
    try:
        with pytest.raises(FsoharqError, match="calibration"):
            bench.rig.read()
    finally:
        bench.rig.laser.off()


def test_a_scope_meets_the_targets_and_the_chains_speed_is_measured_and_stored(scoped):
    bench, found = scoped
    assert bench.power_error(found) < 0.01
    assert bench.fade_error_db(found) < 0.05
    assert bench.path.peak_launch_w <= found.laser.max_power_w == 0.35
    assert found.laser.settle_s == 0
    assert found.modulator.capture.bandwidth_hz == pytest.approx(
        Truth().modulator.bandwidth_hz, 0.2
    )
    assert Calibration.from_json(found.to_json()) == found
    assert "Modulator" in plot_calibration(found).axes[2].get_title()
    document = json.loads(found.to_json())
    document["modulator"]["transmissions"].reverse()
    with pytest.raises(InputError, match=r"modulator.*rise"):
        Calibration.from_json(json.dumps(document))


def test_each_frame_comes_back_whole_at_the_promised_level_from_one_upload(lit):
    bench, found, player = lit
    uploads = bench.sim.generator.uploads
    for index in (0, 1, 1, 0):
        capture = player.capture(index)
        got = received(capture)
        assert np.array_equal(got.payload, PAYLOADS[index])
        assert got.snr_db > 36  # so under 1 dB of a link at 30 dB, even if left uncounted
        level_v = 0.2 * 0.1 * player.per_watt
        assert capture.volts.mean() - player.dark == pytest.approx(
            level_v * FRAMES[index].mean(), rel=0.01
        )
        assert capture.noise_v <= found.modulator.capture.noise_v(level_v)
        # A steady reading between captures sees the open modulator.
        assert bench.rig.read() - player.dark == pytest.approx(0.2 * 0.1 * found.gain, rel=0.01)
    assert bench.sim.generator.uploads == uploads


@pytest.mark.parametrize("mishap", ["*RST", "OUTP 0", "FUNC:ARB FSO1", "FUNC:ARB:SRAT 2e6"])
def test_a_generator_that_stopped_playing_the_frame_costs_a_retry_and_not_a_packet(lit, mishap):
    bench, _, player = lit
    player.capture(0)
    tell(bench.sim.generator, mishap)
    faults = bench.rig.laser.retry.faults
    assert np.array_equal(received(player.capture(0)).payload, PAYLOADS[0])
    assert bench.rig.laser.retry.faults == faults + 1


def test_the_generator_is_on_only_while_the_laser_is(lit):
    bench, found, player = lit
    player.capture(0)
    assert bench.sim.generator.on
    bench.rig.laser.off()
    with pytest.raises(FsoharqError, match="laser is off"):
        player.capture(0)
    assert not bench.sim.generator.on
    bench.rig.laser.on(found.laser)
    bench.rig.laser.set_power(0.2)
    assert received(player.capture(0)).ack


@pytest.mark.parametrize(
    ("count", "symbols", "rate_hz", "cause"),
    [
        (1, 60_000, 1e6, "oscilloscope's memory"),
        (40, 30_000, 1e6, "generator's memory"),
        (1, 1000, 5e7, "bandwidth"),
        (1, 1000, 100, "capture last"),
    ],
)
def test_what_does_not_fit_is_refused_with_what_would(scoped, count, symbols, rate_hz, cause):
    _, found = scoped
    with pytest.raises(Refused, match=cause) as refusal:
        check_frames(found, [np.ones(symbols)] * count, rate_hz)
    if fits := re.search(r"up to (\d+) symbols", str(refusal.value)):
        check_frames(found, [np.ones(int(fits[1]))] * count, rate_hz)
        with pytest.raises(Refused):
            check_frames(found, [np.ones(int(fits[1]) + 1)] * count, rate_hz)
    else:
        for shown in re.search(r"From (.*) to (.*) would fit", str(refusal.value)).groups():
            check_frames(found, [np.ones(symbols)], units.parse(shown, "Hz"))


def test_levels_beyond_the_light_and_a_bench_with_no_generator_are_refused(scoped):
    _, found = scoped
    with pytest.raises(InputError, match="0 to 2"):
        check_frames(found, [np.full(100, 2.1)], 1e6)
    identities = {role: who for role, who in found.identities.items() if role != "generator"}
    with pytest.raises(Refused, match=r"no \[generator\]"):
        check_frames(replace(found, modulator=None, identities=identities), FRAMES, 1e6)
