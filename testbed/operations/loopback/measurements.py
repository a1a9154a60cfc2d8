"""A generator cabled straight to an oscilloscope: their levels, clocks and glitches, with no light.

Only the ratio of the two clocks can be measured, so the generator's is taken as the reference.
"""

import itertools
import math
import statistics
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from ....core.modem import Code, Receiver, Reception, bit_errors, transmit
from ....drivers.roles import Detector, Generator, LongRecorder, Record
from ....errors import Refused

MOST_V = 5.0  # An input at 50 Ω takes no more.
_LEAST_SWING_V = 0.04
_SETTLING_S = 0.02
_SAMPLES_PER_SYMBOL, _FRAMES = 10, 2.2
_PAYLOAD_BITS = (1024, 128)
_POINTS, _POINT_RATE_HZ = 16, 1e5  # of the square wave that times the clocks
_CLOCK_SAMPLES, _CLOCK_INTERVAL_S = 100_000, 1e-6
_FEWEST_EDGES = 8
_TIMED_TRACES, _TIMED_SAMPLES = 5, 1000
_STEPS_S, _STEPS_SAMPLES, _DWELL_S = 0.4, 80_000, 0.01
_STEP_SHARES = (0.2, 1.0, 0.5)  # of the swing: far enough apart to cross a generator's ranges
_GLITCH_SHARE = 0.1  # of the swing, beyond the levels that were set


class Oscilloscope(Detector, LongRecorder, Protocol):
    """What a loopback needs of the detector."""


@dataclass(frozen=True)
class Clocks:
    """The sample interval that was asked for, that the scope states, and that was measured."""

    asked_s: float
    stated_s: float
    measured_s: float
    error_ppm: float
    """The standard error of `offset_ppm`."""

    @property
    def offset_ppm(self) -> float:
        """How much faster the generator's clock runs than the scope's."""
        return (self.measured_s / self.stated_s - 1) * 1e6


@dataclass(frozen=True)
class FrameTrial:
    """What became of one frame. `bit_errors` are before decoding, and None if it was not found."""

    symbols: int
    symbol_rate_hz: float
    upload_s: float
    reception: Reception
    intact: bool
    bit_errors: int | None


@dataclass(frozen=True)
class Glitches:
    """Of so many `changes` of level in a record, how far and how long the output left its range."""

    changes: int
    count: int
    depth_v: float
    longest_s: float
    interval_s: float


class Loopback:
    """The measurements, each by itself. The generator's output must be off at first.

    `sign` is -1 for a generator whose span is negative, with a scope that is set to invert.
    """

    def __init__(
        self,
        generator: Generator,
        scope: Oscilloscope,
        sign: int,
        heartbeat: Callable[[], None],
    ) -> None:
        self._generator, self._scope, self._sign = generator, scope, sign
        self._heartbeat = heartbeat
        low_v, high_v = sorted(sign * each for each in generator.span_v)
        # The screen begins just under zero volts.
        self.low_v, self.high_v = max(0.0, low_v), min(high_v, MOST_V)
        if self.high_v - self.low_v < _LEAST_SWING_V:
            raise Refused(
                f"A loopback needs {_LEAST_SWING_V:g} V of swing within {MOST_V:g} V of 0."
            )
        self._seen_v = self.low_v, self.high_v

    def _volts(self, shares: NDArray[np.float64] | float) -> NDArray[np.float64]:
        volts = self.low_v + (self.high_v - self.low_v) * np.asarray(shares, float)
        return np.asarray(self._sign * volts.clip(self.low_v, self.high_v))

    def _record(self, duration_s: float, interval_s: float) -> Record:
        return self._scope.capture_on(
            1.2 * self._seen_v[1], duration_s, interval_s, self._heartbeat
        )

    def _play(self, shares: NDArray[np.float64], rate_hz: float) -> None:
        self._generator.load([self._volts(shares)], rate_hz)
        self._generator.play(0)
        time.sleep(_SETTLING_S)

    def gain(self) -> float:
        """The volts that arrive for each that is set. The other measurements come after this."""
        seen_v = []
        for share in (0.0, 1.0):
            self._generator.hold(float(self._volts(share)))
            time.sleep(_SETTLING_S)
            seen_v.append(self._scope.read())
        self._seen_v = seen_v[0], seen_v[1]
        return (seen_v[1] - seen_v[0]) / (self.high_v - self.low_v)

    def frame(self) -> FrameTrial | None:
        """None if the scope's memory holds no frame."""
        most = self._scope.capture_limits().most_samples
        forms = (Code(bits=bits).format(rate=1) for bits in _PAYLOAD_BITS)
        fitting = (
            each for each in forms if _FRAMES * each.frame_symbols * _SAMPLES_PER_SYMBOL <= most
        )
        if (form := next(fitting, None)) is None:
            return None
        payload = np.random.default_rng(0).integers(0, 2, form.payload_bits, np.uint8)
        began_s = time.perf_counter()
        self._play(transmit(form, payload) / 2, form.symbol_rate)
        upload_s = time.perf_counter() - began_s - _SETTLING_S
        symbol_s = 1 / form.symbol_rate
        capture = self._scope.capture(
            _FRAMES * form.frame_symbols * symbol_s, symbol_s / _SAMPLES_PER_SYMBOL
        )
        self._generator.confirm()
        got = Receiver(form).receive(capture.volts, capture.interval_s)
        intact = got.ack and np.array_equal(np.asarray(got.payload), payload)
        errors = bit_errors(form, payload, got)
        return FrameTrial(form.frame_symbols, form.symbol_rate, upload_s, got, intact, errors)

    def clocks(self) -> Clocks | None:
        """From the rising edges of a square wave. None if they are too few, or uneven."""
        self._play(np.repeat([0.0, 1.0], _POINTS // 2), _POINT_RATE_HZ)
        samples = min(_CLOCK_SAMPLES, self._scope.record_limits().most_samples)
        asked_s = max(_CLOCK_INTERVAL_S, 2 * _FEWEST_EDGES * _POINTS / _POINT_RATE_HZ / samples)
        record = self._record(samples * asked_s, asked_s)
        edges = self._crossings(record.volts, 0.5)[::2]
        if len(edges) < _FEWEST_EDGES:
            return None
        turns = np.arange(len(edges))
        period, start = np.polyfit(turns, edges, 1)
        if np.abs(edges - start - period * turns).max() > period / 8:
            return None
        # An edge is placed to a sample at worst, and that error need not average out.
        error_ppm = 1e6 / (edges[-1] - edges[0])
        measured_s = _POINTS / _POINT_RATE_HZ / period
        return Clocks(asked_s, record.interval_s, float(measured_s), float(error_ppm))

    def _crossings(self, volts: NDArray[np.float32], share: float) -> NDArray[np.intp]:
        """Where the signal passes that share of the swing, with hysteresis against noise."""
        low_v, high_v = self._seen_v
        level = (volts - low_v) / (high_v - low_v) - share
        clear = np.flatnonzero(np.abs(level) > _GLITCH_SHARE)
        return np.asarray(clear[1:][np.diff(level[clear] > 0)])

    def arming_s(self) -> float:
        """The median time to arm, trigger and fetch a trace that itself takes almost none."""
        times_s = []
        for _ in range(_TIMED_TRACES + 1):  # The first also changes the settings.
            began_s = time.perf_counter()
            self._record(_TIMED_SAMPLES * 1e-7, 1e-7)
            times_s.append(time.perf_counter() - began_s)
        return statistics.median(times_s[1:])

    def glitches(self) -> Glitches:
        """Record while the steady level changes, as it does between packets."""
        samples = min(_STEPS_SAMPLES, self._scope.record_limits().most_samples)
        self._generator.hold(float(self._volts(_STEP_SHARES[-1])))
        done = threading.Event()

        def change() -> None:
            for share in itertools.cycle(_STEP_SHARES):
                self._generator.hold(float(self._volts(share)))
                if done.wait(_DWELL_S):
                    return

        with ThreadPoolExecutor(1) as pool:
            changing = pool.submit(change)
            try:
                record = self._record(_STEPS_S, _STEPS_S / samples)
            finally:
                done.set()
            changing.result()
        low_v, high_v = self._seen_v
        swing_v = high_v - low_v
        least_v, most_v = (low_v + swing_v * end(_STEP_SHARES) for end in (min, max))
        beyond_v = np.maximum(least_v - record.volts, record.volts - most_v)
        noise_v = 0.0 if math.isnan(record.noise_v) else record.noise_v
        outside = beyond_v > max(_GLITCH_SHARE * swing_v, 6 * noise_v)
        ends = np.flatnonzero(np.diff(outside, prepend=False, append=False)).reshape(-1, 2)
        longest = int(np.diff(ends).max(initial=0))
        return Glitches(
            len(self._crossings(record.volts, 0.75)) * len(_STEP_SHARES) // 2,
            len(ends),
            max(float(beyond_v.max()), 0.0),
            longest * record.interval_s,
            record.interval_s,
        )
