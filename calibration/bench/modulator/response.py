"""How fast the light follows the generator, and how long a capture of it takes."""

import time
from functools import partial

import numpy as np

from ....drivers.rig import Rig
from ....drivers.roles import Capture, Recorder
from ....errors import Refused
from ...stored.modulator import CaptureModel, ModulatorCurve
from ..knots import Array
from .player import record

_RATES_HZ = (1e4, 1e5, 1e6, 1e7)
_SAMPLES_PER_EDGE, _SAMPLES, _MOST_CAPTURES = 200, 20_000, 32
_WANTED_SWING, _LEAST_SWING = 40, 20  # in standard errors, so that noise is not taken for an edge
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
    for rate_hz in (each for each in _RATES_HZ if each <= memory.most_rate_hz):
        rig.laser.retry(generator, partial(generator.load, [square_v], rate_hz))
        interval_s = max(1 / (rate_hz * _SAMPLES_PER_EDGE), limits.least_interval_s)
        duration_s = min(_SAMPLES, limits.most_samples) * interval_s
        captures: list[Capture] = []
        for _ in range(_MOST_CAPTURES):
            captures.append(record(rig, 0, duration_s, interval_s))
            volts, error_v = _mean_period(captures, rate_hz / 2)
            low_v, high_v = np.quantile(volts, [0.125, 0.875]).tolist()
            if high_v - low_v > _WANTED_SWING * error_v:
                break
        if high_v - low_v < _LEAST_SWING * error_v:
            raise Refused(
                f"A square wave of {rate_hz / 2e3:g} kHz on the modulator does not stand clear "
                "of the noise on the oscilloscope. Check the photodiode's speed and its load."
            )
        # The share of the time that the light spends between 10% and 90% needs no trigger.
        moving = float(np.mean(np.abs(volts - (low_v + high_v) / 2) < 0.4 * (high_v - low_v)))
        rise_s = max(moving / rate_hz, captures[0].interval_s)
        # Faster sampling is noisier and could clip, so in noisy light a coarser edge will do.
        if moving >= (_RESOLVED if len(captures) == 1 else _RESOLVED / 2):
            break

    few, many = (min(count, limits.most_samples) for count in _TIMED_SAMPLES)
    short_s, long_s = _overhead_s(rig, few), _overhead_s(rig, many)
    sample_s = max(long_s - short_s, 0.0) / max(many - few, 1)
    rig.laser.confirm()
    return CaptureModel(memory, limits, 0.35 / rise_s, short_s, sample_s)


def _mean_period(captures: list[Capture], frequency_hz: float) -> tuple[Array, float]:
    """One period averaged over all, and its standard error where the light is brightest.

    In single samples, shot noise would reach below 90% and be counted as time spent on an edge.
    """
    phases = np.concatenate([_phases(each, frequency_hz) for each in captures])
    volts = np.concatenate([each.volts for each in captures])[np.argsort(phases)].astype(float)
    periods = round(len(volts) * captures[0].interval_s * frequency_hz)
    by_phase = volts[: len(volts) // periods * periods].reshape(-1, periods)
    means_v = by_phase.mean(axis=1)
    spread_v = np.median(by_phase[means_v >= np.median(means_v)].std(axis=1))
    return means_v, float(spread_v / np.sqrt(periods))


def _phases(capture: Capture, frequency_hz: float) -> Array:
    """Each sample's phase within the wave's fundamental, from 0 to 1."""
    cycles = np.arange(len(capture.volts)) * capture.interval_s * frequency_hz
    phasors = (capture.volts - capture.volts.mean()) * np.exp(-2j * np.pi * cycles)
    first, second = (half @ np.hanning(len(half)) for half in np.array_split(phasors, 2))
    # The generator's clock differs from the scope's, so the phase moves from half to half.
    drift = np.angle(second * first.conjugate())
    angles = np.angle(first) + drift * (2 * cycles / cycles[-1] - 0.5)
    return np.asarray((cycles + angles / (2 * np.pi)) % 1)


def _overhead_s(rig: Rig, samples: int) -> float:
    """The least of three, since the first has to set the time base."""
    duration_s, times_s = samples * _TIMED_INTERVAL_S, []
    for _ in range(3):
        start = time.perf_counter()
        record(rig, 0, duration_s, _TIMED_INTERVAL_S)
        times_s.append(time.perf_counter() - start)
    return max(min(times_s) - duration_s, 0.0)
