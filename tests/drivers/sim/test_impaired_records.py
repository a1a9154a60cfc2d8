"""What the simulated bench can add to a record, seen through the drivers."""

import time
from dataclasses import replace

import numpy as np
import pytest
from calibration_bench import open_bench

from fsoharq.calibration.bench.modulator import Player
from fsoharq.core.modem import Code, add_noise, transmit
from fsoharq.drivers.sim import SimConfig
from fsoharq.errors import InputError

FORM = Code().format(2)
FRAME = transmit(FORM, np.random.default_rng(0).integers(0, 2, FORM.payload_bits))


@pytest.fixture(scope="module")
def lit():
    drivers = {"generator": "keysight-33500b", "detector": "keysight-infiniivision"}
    with open_bench(attenuator=None, **drivers) as bench:  # for a shorter calibration
        found = bench.calibrate()
        player = Player(bench.rig, found, [FRAME], 1e6, 32)
        bench.rig.laser.on(found.laser)
        bench.rig.laser.set_power(0.35)
        yield bench.path, player
        bench.rig.laser.off()


@pytest.fixture
def seen(lit):
    """Gives a symbol's noise as a share of the signal, and the impairments, under some changes."""
    (path, player), clean = lit, lit[0].impairments

    def look(**changes):
        path.impairments = replace(clean, **changes)
        capture, rng = player.capture(0), np.random.default_rng(0)
        made = add_noise(FORM, capture.volts, capture.interval_s, 1.0, rng)
        return made.own / made.impairments.signal, made.impairments

    yield look
    path.impairments, path.fade = clean, None


def test_an_echo_and_a_tone(seen):
    quiet, _ = seen()
    noise, shown = seen(echo=0.2, echo_s=5e-6, hum_v=0.01, hum_hz=7e4)
    assert shown.echo == pytest.approx(0.2, abs=0.01)
    assert shown.hum == pytest.approx(0.01 / 2**0.5, rel=0.05)
    assert noise < 2 * quiet


def test_a_fade_moves_within_a_frame(lit, seen):
    lit[0].fade = lambda time_s: 10 ** (0.1 * np.sin(2 * np.pi * 300 * time_s))
    changes_db = [abs(seen()[1].fade_db) for _ in range(8)]
    assert 0.8 < max(changes_db) < 2.1  # The steepest is 1.96 dB in the 1.04 ms of a frame.


def test_noise_that_grows_with_the_light(lit, seen):
    light_w, symbol_s = lit[0].received_w(), 1e-6
    shot_j = 0.01 * light_w * symbol_s
    assert seen(shot_noise_j=shot_j)[0] == pytest.approx(0.1, rel=0.15)
    mean_square = np.mean(np.linspace(0, 2, 8) ** 2)
    assert seen(rin_db=-80)[0] == pytest.approx((1e-8 / 2e-6 * mean_square) ** 0.5, rel=0.15)


def test_a_drifting_bias_bends_the_levels(lit, seen):
    straight = seen()[1]
    bent = seen(bias_drift_per_s=0.1 / (time.monotonic() - lit[0]._began_s))[1]
    assert straight.distortion < 0.01 < 0.08 < bent.distortion


def test_a_power_meter_has_none_of_a_photodiodes_impairments():
    with pytest.raises(InputError, match="on an oscilloscope"):
        SimConfig(hum_v=0.1)
