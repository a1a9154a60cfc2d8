"""How fast the light follows the generator, and how long a capture of it takes."""

import time
from functools import partial

import numpy as np

from ....drivers.rig import Rig
from ....drivers.roles import Recorder
from ....errors import Refused
from ...stored.modulator import CaptureModel, ModulatorCurve
from .player import record

_RATES_HZ = (1e4, 1e5, 1e6, 1e7)
_SAMPLES_PER_EDGE, _EDGES = 200, 16
_RESOLVED = 0.04  # of the time between edges: a rise this long spans enough samples
_TIMED_SAMPLES, _TIMED_INTERVAL_S = (1000, 40_000), 1e-7


def measure_response(rig: Rig, curve: ModulatorCurve) -> CaptureModel | None:
    """With the laser lit. None where the detector takes no records."""
    assert rig.modulator is not None
    generator, scope = rig.modulator.generator, rig.detector
    if not isinstance(scope, Recorder):
        return None
    memory, limits = rig.laser.retry(generator, generator.waveform_limits), scope.capture_limits()
    square_v = curve.drive_v([0, 2] * memory.least_points)
    edges = min(_EDGES, limits.most_samples // _SAMPLES_PER_EDGE)
    for rate_hz in (each for each in _RATES_HZ if each <= memory.most_rate_hz):
        rig.laser.retry(generator, partial(generator.load, [square_v], rate_hz))
        interval_s = max(1 / (rate_hz * _SAMPLES_PER_EDGE), limits.least_interval_s)
        capture = record(rig, 0, edges / rate_hz, interval_s)
        low_v, high_v = np.quantile(capture.volts, [0.125, 0.875]).tolist()
        if high_v - low_v < 10 * capture.noise_v:
            raise Refused(
                f"A square wave of {rate_hz / 2e3:g} kHz on the modulator does not stand clear "
                "of the noise on the oscilloscope. Check the photodiode's speed and its load."
            )
        # The share of the time that the light spends between 10% and 90% needs no trigger.
        moving = float(
            np.mean(np.abs(capture.volts - (low_v + high_v) / 2) < 0.4 * (high_v - low_v))
        )
        rise_s = max(moving / rate_hz, capture.interval_s)
        if moving >= _RESOLVED:
            break

    few, many = (min(count, limits.most_samples) for count in _TIMED_SAMPLES)
    short_s, long_s = _overhead_s(rig, few), _overhead_s(rig, many)
    sample_s = max(long_s - short_s, 0.0) / max(many - few, 1)
    rig.laser.confirm()
    return CaptureModel(memory, limits, 0.35 / rise_s, short_s, sample_s)


def _overhead_s(rig: Rig, samples: int) -> float:
    """The least of three, since the first has to set the time base."""
    duration_s, times_s = samples * _TIMED_INTERVAL_S, []
    for _ in range(3):
        start = time.perf_counter()
        record(rig, 0, duration_s, _TIMED_INTERVAL_S)
        times_s.append(time.perf_counter() - start)
    return max(min(times_s) - duration_s, 0.0)
