"""Frames of symbols onto the light, and back as an oscilloscope's samples.

The generator repeats a frame without end, and a capture lasts for two. So it holds one whole,
wherever it begins, and needs neither a trigger cable nor enough light to trigger on.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ....drivers.rig import Rig
from ....drivers.roles import Capture
from ....errors import FsoharqError, InputError, InstrumentError, Refused
from ...stored.modulator import CaptureModel
from ...stored.record import Calibration

_LEAST_SAMPLES = 4  # to a symbol
# Fewer would blur an edge's place by enough to matter, at the SNRs that more levels need.
_TWO_LEVEL_SAMPLES, _MANY_LEVEL_SAMPLES = 10, 20
_SPARE_SYMBOLS, _SPARE_SHARE = 16, 0.001  # for the filter's edges, and for the clocks
_LONGEST_S = 0.5  # so that a capture fits within an instrument's timeout
_FRAMES_PER_UPLOAD = 16  # frames to an upload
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
        assert calibration.modulator is not None
        assert rig.modulator is not None
        curve, generator = calibration.modulator, rig.modulator.generator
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
    assert rig.modulator is not None
    guard, generator = rig.laser, rig.modulator.generator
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


def capture_model(calibration: Calibration) -> CaptureModel:
    """What the bench can play and capture. Refuses one that cannot carry frames."""
    if calibration.modulator is None:
        raise Refused("Coded packets need a modulator: this bench has no [generator].")
    if calibration.modulator.capture is None:
        raise Refused(
            "Coded packets need a photodiode on an oscilloscope, and this bench's detector "
            f"({calibration.identities['detector'].model}) takes no waveforms."
        )
    return calibration.modulator.capture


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
