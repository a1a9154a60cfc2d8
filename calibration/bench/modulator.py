"""Calibrating a modulator: its transmission against voltage, and its response in time.

The generator repeats a frame without end, and a capture lasts for two. So it holds one whole,
wherever it begins, and needs neither a trigger cable nor enough light to trigger on.
"""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ...core.checks import Floats
from ...drivers.rig import Modulator, Rig
from ...drivers.roles import Capture, Generator, Recorder
from ...errors import FsoharqError, InputError, InstrumentError, Refused
from ..stored.curves import CaptureModel, ModulatorCurve
from ..stored.record import Calibration, Point
from .meter import DRIFT, Meter, columns, decibels, require_same
from .probing import Probe, rising_knots
from .threshold import Search

_LEAST_SAMPLES = 4  # to a symbol
# Fewer would blur an edge's place by enough to matter, at the SNRs that more levels need.
_TWO_LEVEL_SAMPLES, _MANY_LEVEL_SAMPLES = 10, 20
_SPARE_SYMBOLS, _SPARE_SHARE = 16, 0.001  # for the filter's edges, and for the clocks
_LONGEST_S = 0.5  # so that a capture fits within an instrument's timeout
_FRAMES_PER_UPLOAD = 16
_CAPTURES = 1.5  # to a round, with those that only find the range


@dataclass(frozen=True)
class CaptureLayout:
    """What a capture is asked for; a scope may sample up to 2.5 times as finely. `capture_s` is
    a forecast of the time that one takes."""

    samples_per_symbol: float
    samples: int
    duration_s: float
    capture_s: float


def check_frames(
    calibration: Calibration,
    frames: Sequence[ArrayLike],
    symbol_rate_hz: float,
    samples_per_symbol: float | None = None,
) -> CaptureLayout:
    """Refuse frames that this bench cannot play or capture, and say what would fit. No I/O.

    There are fewer than `samples_per_symbol` if the scope can take no more, but at least 4.
    """
    model, levels = capture_model(calibration), [np.asarray(each, float) for each in frames]
    if not levels or not all(f.ndim == 1 and ((f >= 0) & (f <= 2)).all() for f in levels):
        raise InputError("There must be one frame or more, each a row of levels from 0 to 2.")
    if not 0 < symbol_rate_hz < math.inf:
        raise InputError(f"The symbol rate must be positive, not {symbol_rate_hz} Hz.")
    lengths = [len(each) for each in levels]
    _check_memory(model, lengths)
    span = _span(max(lengths))
    _check_rate(model, symbol_rate_hz, span)
    if samples_per_symbol is None:
        two = all(len(np.unique(each[each != 1])) <= 2 for each in levels)
        samples_per_symbol = _TWO_LEVEL_SAMPLES if two else _MANY_LEVEL_SAMPLES
    each = min(
        max(samples_per_symbol, _LEAST_SAMPLES),
        model.scope.most_samples / span,
        1 / (symbol_rate_hz * model.scope.least_interval_s),
    )
    samples, duration_s = math.ceil(each * span), span / symbol_rate_hz
    capture_s = _CAPTURES * (duration_s + model.fixed_s + samples * model.sample_s)
    return CaptureLayout(each, samples, duration_s, capture_s)


class Player:
    """Holds frames in an open rig's generator. A frame is its symbols' levels, from 0 to 2.

    With the attenuator at its least, a level of 1 reads `per_watt` volts above `dark` for each
    watt that the laser launches.
    """

    def __init__(
        self,
        rig: Rig,
        calibration: Calibration,
        frames: Sequence[ArrayLike],
        symbol_rate_hz: float,
        samples_per_symbol: float | None = None,
    ) -> None:
        self.layout = check_frames(calibration, frames, symbol_rate_hz, samples_per_symbol)
        calibration.require(rig.identities, rig.wavelength_m)
        curve, generator = modulator_of(calibration), _generator_of(rig)
        self.per_watt = calibration.gain * curve.mean_transmission
        self.dark = calibration.detector.dark
        self._rig = rig
        self._interval_s = 1 / (symbol_rate_hz * self.layout.samples_per_symbol)
        waveforms_v = [curve.drive_v(each) for each in frames]
        # In parts, so that the watchdog gets heartbeats. A generator keeps earlier parts.
        for count in range(
            _FRAMES_PER_UPLOAD, len(frames) + _FRAMES_PER_UPLOAD, _FRAMES_PER_UPLOAD
        ):
            rig.laser.wait(0)
            load = partial(generator.load, waveforms_v[:count], symbol_rate_hz)
            rig.laser.retry(generator, load)

    def capture(self, index: int) -> Capture:
        """A fresh capture that holds the whole of this frame. Passing faults are retried."""
        return record(self._rig, index, self.layout.duration_s, self._interval_s)


def record(rig: Rig, index: int, duration_s: float, interval_s: float) -> Capture:
    """Capture a stored waveform, and confirm afterwards that it was playing."""
    guard, generator = rig.laser, _generator_of(rig)
    guard.wait(0)
    if not guard.lit:  # The generator is never on without the laser.
        raise FsoharqError("The laser is off: switch it on through the guard first.")

    def attempt() -> Capture:
        guard.retry(generator, partial(generator.play, index))
        capture = rig.capture(duration_s, interval_s)
        try:
            generator.confirm()
        except InstrumentError as error:
            raise _PlayingUnconfirmed(error.instrument, error.problem) from error
        return capture

    return guard.retry(None, attempt, only=_PlayingUnconfirmed)


class _PlayingUnconfirmed(InstrumentError):
    """The generator may not have been playing, so the capture is taken again."""


def _generator_of(rig: Rig) -> Generator:
    assert rig.modulator is not None  # since its calibration has a modulator's curve
    return rig.modulator.generator


def modulator_of(calibration: Calibration) -> ModulatorCurve:
    if calibration.modulator is None:
        raise Refused("Coded packets need a modulator: this bench has no [generator].")
    return calibration.modulator


def capture_model(calibration: Calibration) -> CaptureModel:
    """What the bench can play and capture. Refuses one that cannot carry frames."""
    if (capture := modulator_of(calibration).capture) is None:
        raise Refused(
            "Coded packets need a photodiode on an oscilloscope, and this bench's detector "
            f"({calibration.identities['detector'].model}) takes no waveforms."
        )
    return capture


def _span(symbols: int) -> float:
    """The symbols that a capture lasts for."""
    return 2 * symbols * (1 + _SPARE_SHARE) + _SPARE_SYMBOLS


def _check_memory(model: CaptureModel, lengths: list[int]) -> None:
    limits, count = model.generator, len(lengths)
    if min(lengths) < limits.least_points:
        raise Refused(f"The generator plays no frame of under {limits.least_points} symbols.")
    block = limits.block_points
    most = {
        "oscilloscope's": int(
            (model.scope.most_samples / _LEAST_SAMPLES - _SPARE_SYMBOLS) / (2 + 2 * _SPARE_SHARE)
        )
    }
    if sum(-(-length // block) for length in lengths) * block > limits.memory:
        most["generator's"] = limits.memory // block // count * block
    limiting = min(most, key=lambda name: most[name])
    if max(lengths) > most[limiting]:
        shared = f", which must hold {count}" if limiting == "generator's" else ""
        raise Refused(
            f"A frame of {max(lengths)} symbols is too long for the {limiting} memory{shared}. "
            f"Frames of up to {most[limiting]} symbols would fit: send fewer bits, or raise R."
        )


def _check_rate(model: CaptureModel, rate_hz: float, span: float) -> None:
    most_hz = {
        "the generator's sample rate": model.generator.most_rate_hz,
        "the oscilloscope's sample rate": 1 / (_LEAST_SAMPLES * model.scope.least_interval_s),
        "the bandwidth of the modulator and the photodiode": model.bandwidth_hz,
    }
    cause = min(most_hz, key=lambda name: most_hz[name])
    least_hz = span / _LONGEST_S
    if least_hz <= rate_hz <= most_hz[cause]:
        return
    problem = (
        f"is beyond {cause}"
        if rate_hz > most_hz[cause]
        else f"makes a capture last {span / rate_hz:.2g} s, and the most is {_LONGEST_S:g} s"
    )
    # Narrowed by more than the rounding, so that the figures as shown do fit.
    remedy = f"From {_hertz(1.006 * least_hz)} to {_hertz(0.994 * most_hz[cause])} would fit."
    if 1.02 * least_hz > most_hz[cause]:
        symbols = int((_LONGEST_S * most_hz[cause] - _SPARE_SYMBOLS) / 2.1)
        remedy = f"Frames of {symbols} symbols at {_hertz(0.994 * most_hz[cause])} would fit."
    raise Refused(f"A symbol rate of {_hertz(rate_hz)} {problem}. {remedy}")


def _hertz(rate_hz: float) -> str:
    return f"{rate_hz / 1e6:.3g} MHz" if rate_hz >= 999_500 else f"{rate_hz / 1e3:.3g} kHz"


_RATES_HZ = (1e4, 1e5, 1e6, 1e7)
_SAMPLES_PER_EDGE, _SAMPLES, _MOST_CAPTURES = 200, 20_000, 32
_WANTED_SWING, _LEAST_SWING = 40, 20  # in standard errors, so that noise is not taken for an edge
_RESOLVED = 0.04  # of the time between edges: a rise this long spans enough samples
_TIMED_SAMPLES, _TIMED_INTERVAL_S = (1000, 40_000), 1e-7


def measure_response(
    rig: Rig, curve: ModulatorCurve, check_launch: Callable[[], object] = lambda: None
) -> CaptureModel | None:
    """With the laser lit. None where the detector takes no records."""
    generator, scope = _generator_of(rig), rig.detector
    if not isinstance(scope, Recorder):
        return None
    memory, limits = rig.laser.retry(generator, generator.waveform_limits), scope.capture_limits()
    square_v = curve.drive_v([0, 2] * memory.least_points)
    for rate_hz in (each for each in _RATES_HZ if each <= memory.most_rate_hz):
        rig.laser.retry(generator, partial(generator.load, [square_v], rate_hz))
        interval_s = max(1 / (rate_hz * _SAMPLES_PER_EDGE), limits.least_interval_s)
        duration_s = min(_SAMPLES, limits.most_samples) * interval_s
        captures: list[Capture] = []
        phases: list[Floats] = []
        for _ in range(_MOST_CAPTURES):
            check_launch()
            captures.append(record(rig, 0, duration_s, interval_s))
            phases.append(_phases(captures[-1], rate_hz / 2))
            volts, error_v = _mean_period(captures, np.concatenate(phases), rate_hz / 2)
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


def _mean_period(
    captures: list[Capture], phases: Floats, frequency_hz: float
) -> tuple[Floats, float]:
    """One period averaged over all, and its standard error where the light is brightest.

    In single samples, shot noise would reach below 90% and be counted as time spent on an edge.
    """
    volts = np.concatenate([each.volts for each in captures])[np.argsort(phases)].astype(float)
    periods = round(len(volts) * captures[0].interval_s * frequency_hz)
    by_phase = volts[: len(volts) // periods * periods].reshape(-1, periods)
    means_v = by_phase.mean(axis=1)
    spread_v = np.median(by_phase[means_v >= np.median(means_v)].std(axis=1))
    return means_v, float(spread_v / np.sqrt(periods))


def _phases(capture: Capture, frequency_hz: float) -> Floats:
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


_SURVEY, _CLOSE, _KNOTS = 17, 7, 49  # points
_LEAST_CONTRAST = 2.0
_STILL_RISING = 0.03  # of the peak, over the survey's last step
_PAST_NULL = 0.05  # of the peak: a rise that shows the null to have been passed
_POOR_DB = 15.0


def open_modulator(
    probe: Probe, modulator: Modulator, threshold_a: float | None, *, open_at_limit: bool
) -> None:
    """Leave the modulator at its peak, as it must be before any reading stands for launch power.

    This uses only the search for lasing, whose currents are safe whatever the path loses.
    """
    meter, search = probe.meter, Search(probe, threshold_a)
    probe.point(search.first_light().setting)
    modulator.open_v = _turning_point(meter, modulator, _survey(meter, modulator), 1)
    search.find_lasing()

    survey = _survey(meter, modulator)
    signals = [point.signal for point in survey]
    low_v, high_v = modulator.generator.span_v
    span = f"from {low_v:.2f} to {high_v:.2f} V"
    if max(signals) < _LEAST_CONTRAST * min(signals):
        raise Refused(
            f"The light changes by only {decibels(max(signals) / min(signals)):.2g} dB as the "
            f"generator goes {span}. Check the cable to the modulator, its bias, and "
            "`generator.min_voltage` and `generator.max_voltage`."
        )
    for end, beside in (signals[:2], signals[:-3:-1]):
        if end == max(signals) and end - beside > _STILL_RISING * end and not open_at_limit:
            raise Refused(
                f"The modulator has no peak {span}: the light is still rising at the end. If it "
                "can pass more, the laser would give more than is assumed. Widen the voltages or "
                "move the bias. If `path_loss` was measured at that end, set "
                "`generator.open_at_limit = true`."
            )
    modulator.open_v = _turning_point(meter, modulator, survey, 1)


def measure_transfer(meter: Meter, modulator: Modulator) -> ModulatorCurve:
    """With the laser lit. The modulator is open, before and after."""
    assert modulator.open_v is not None
    peak = meter.fine(open_v := modulator.open_v)
    survey = _survey(meter, modulator)
    if max(point.signal - 4 * point.error for point in survey) > (1 + DRIFT) * peak.signal:
        raise Refused(
            "The modulator's peak moved during the calibration. Let its bias settle, or use a "
            "bias controller."
        )
    sides = (
        [point for point in survey if point.setting > open_v],
        [point for point in reversed(survey) if point.setting < open_v],
    )
    flanks = [_up_to_null(side, peak.signal) for side in sides if side]
    nearest = min(flanks, key=lambda flank: min(point.signal for point in flank))
    null_v = _turning_point(meter, modulator, nearest, -1)
    points = _measure_at(meter, modulator, np.linspace(null_v, open_v, _KNOTS), 3e-4, peak.signal)
    require_same(peak, meter.fine(open_v))
    meter.rig.laser.confirm()

    direction = np.sign(open_v - null_v)
    volts, signals, errors = columns(
        Point(direction * p.setting, p.signal, p.error) for p in points
    )
    signals[0] = max(signals[0], errors[0])
    knots_v, shares = rising_knots(volts, signals / peak.signal, errors / peak.signal)
    if len(knots_v) < 3:
        raise Refused("The light is too faint or unsteady to give the modulator's curve.")
    return ModulatorCurve(tuple(float(direction * each) for each in knots_v), shares, open_v)


def poor_extinction(curve: ModulatorCurve | None) -> list[str]:
    if curve is None or curve.extinction_db >= _POOR_DB:
        return []
    swing = 1 - curve.transmissions[0] / curve.mean_transmission
    return [
        f"The modulator's extinction is only {curve.extinction_db:.1f} dB, which costs a coded "
        f"run {-2 * decibels(swing):.1f} dB. Check its polarisation, its bias and the voltages."
    ]


def _measure_at(
    meter: Meter,
    modulator: Modulator,
    volts: Iterable[float],
    precision: float = 2e-3,
    peak: float | None = None,
) -> list[Point]:
    points, open_v = [], modulator.open_v
    try:
        for each in volts:
            modulator.open_v = open_v
            meter.check_launch()
            modulator.open_v = round(float(each), 4)
            points.append(meter.level(modulator.open_v, precision))
            if peak:
                share = len(points) / _KNOTS
                meter.progress.report("modulator", share, each, points[-1].signal / peak)
    finally:
        modulator.open_v = open_v
    return points


def _survey(meter: Meter, modulator: Modulator) -> list[Point]:
    return _measure_at(meter, modulator, np.linspace(*modulator.generator.span_v, _SURVEY))


def _up_to_null(outward: list[Point], peak: float) -> list[Point]:
    """The points as far as the first null."""
    for count in range(1, len(outward)):
        if outward[count].signal > min(p.signal for p in outward[:count]) + _PAST_NULL * peak:
            return outward[:count]
    return outward


def _turning_point(meter: Meter, modulator: Modulator, among: list[Point], sign: int) -> float:
    """The voltage of the most light (`sign` 1) or the least (−1), near the best of a survey."""
    low_v, high_v = modulator.generator.span_v
    best_v = max(among, key=lambda point: sign * point.signal).setting
    step_v = (high_v - low_v) / (_SURVEY - 1)
    close_v = np.linspace(max(best_v - step_v, low_v), min(best_v + step_v, high_v), _CLOSE)
    volts, signals, _ = columns(_measure_at(meter, modulator, close_v, 5e-4))
    # The top is flat, so noise would choose among the points themselves.
    fine_v = np.linspace(volts[0], volts[-1], 201)
    parabola = np.polynomial.Polynomial.fit(volts, sign * signals, 2)
    return round(float(fine_v[np.argmax(parabola(fine_v))]), 4)
