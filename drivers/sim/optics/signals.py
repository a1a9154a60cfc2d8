"""The simulated signals in time: settling values, waveforms and modulated light."""

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]

_NEGLIGIBLE = 1e-9
_CABLE_RISE_S, _CABLE_LEVELS = 5e-9, 1000
_INTERRUPTION_S = 0.001  # assumed, for a relay that changes the range
_TABLE_POINTS = 257  # of an attenuator's curve


class PeriodicWaveform:
    """Levels that repeat at `rate_hz`, seen through one pole. Time starts at the first level."""

    def __init__(self, levels: Floats, rate_hz: float, time_constant_s: float) -> None:
        self.levels, self.rate_hz = levels.astype(np.float32), rate_hz
        # Time constants to a point. With no pole, the decay is immediate.
        self._decay = 1 / max(time_constant_s * rate_hz, _NEGLIGIBLE)
        # How far the pole's output is from each level as that begins: the sum of all earlier
        # steps, each as far as it has decayed. Each pass doubles the steps that are counted.
        self._lags, reach = np.roll(self.levels, 1) - self.levels, 1
        while (left := math.exp(-reach * self._decay)) > _NEGLIGIBLE:
            self._lags += left * np.roll(self._lags, reach)
            reach *= 2

    @property
    def period_s(self) -> float:
        return len(self.levels) / self.rate_hz

    def at(self, times_s: Floats) -> NDArray[np.float32]:
        """At rising times, from 0 on."""
        places = times_s * self.rate_hz
        points = places.astype(np.intp)
        left = (points - places).astype(np.float32)
        left *= self._decay
        np.exp(np.maximum(left, -50, out=left), out=left)
        points -= points[0] - points[0] % len(self.levels)
        if points[-1] >= len(self.levels):
            points %= len(self.levels)
        left *= self._lags.take(points)
        return np.asarray(left + self.levels.take(points))


class Cable:
    """From a generator straight to a scope."""

    def __init__(self, clock_ppm: float) -> None:
        self.clock_ppm = clock_ppm
        self._waveform: PeriodicWaveform | None = None
        self._levels = deque([(-math.inf, 0.0)], _CABLE_LEVELS)  # since when, and the volts

    def drive(self, volts: Floats, rate_hz: float, *, interrupted: bool) -> None:
        now_s, rate_hz = time.monotonic(), rate_hz * (1 + 1e-6 * self.clock_ppm)
        self._waveform = PeriodicWaveform(volts, rate_hz, _CABLE_RISE_S) if len(volts) > 1 else None
        if interrupted:
            self._levels.append((now_s, 0.0))
            now_s += _INTERRUPTION_S
        self._levels.append((max(now_s, self._levels[-1][0]), float(volts[0])))

    def record(self) -> Callable[[Floats], NDArray[np.float32]]:
        """The volts at times from now on, to be asked for once those have passed."""
        began_s = time.monotonic()
        if waveform := self._waveform:
            return lambda times_s: waveform.at(began_s % waveform.period_s + times_s)

        def at(times_s: Floats) -> NDArray[np.float32]:
            since_s, volts = np.array(self._levels).T
            return np.asarray(volts[since_s[1:].searchsorted(began_s + times_s)], np.float32)

        return at


class FirstOrderLag:
    """A value that follows a target or a waveform with a time constant, after any delay.

    A copy keeps the target or waveform that was set when it was made.
    """

    def __init__(self, time_constant_s: float, value: float = 0.0) -> None:
        self.time_constant_s = time_constant_s
        self.jump(value)

    def jump(self, value: float) -> None:
        self.target, self._start, self._since = value, value, 0.0
        self.waveform: PeriodicWaveform | None = None

    def set_target(self, target: float, not_before: float = 0.0) -> None:
        self._start, self.target, self.waveform = self.value(), target, None
        self._since = max(time.monotonic(), not_before)

    def follow(self, levels: Floats, rate_hz: float) -> None:
        """Repeat these from now on. What it follows already carries on undisturbed."""
        if len(levels) == 1:
            if self.waveform or levels[0] != self.target:
                self.set_target(float(levels[0]))
        elif not (
            self.waveform
            and self.waveform.rate_hz == rate_hz
            and np.array_equal(self.waveform.levels, levels.astype(np.float32))
        ):
            waveform = PeriodicWaveform(levels, rate_hz, self.time_constant_s)
            self.set_target(float(waveform.at(np.zeros(1))[0]))
            self.waveform = waveform

    def value(self, ahead_s: float = 0.0) -> float:
        """Now. A waveform runs `ahead_s` before the clock."""
        now_s = time.monotonic()
        if self.waveform:
            return float(self.at(np.array([now_s]), ahead_s)[0])
        if (elapsed_s := now_s - self._since) < 0:
            return self._start
        if not self.time_constant_s:
            return self.target
        left = math.exp(-elapsed_s / self.time_constant_s)
        return self.target + (self._start - self.target) * left

    def at(self, times_s: Floats, ahead_s: float = 0.0) -> Floats:
        """`value` at rising times of `time.monotonic`."""
        elapsed_s = np.maximum(times_s - self._since, 0)
        left = np.exp(-np.minimum(elapsed_s / max(self.time_constant_s, 1e-12), 50))
        followed = self.waveform.at(elapsed_s + ahead_s) if self.waveform else self.target
        return np.asarray(followed + (self._start - self.target) * left)

    def settling_s(self, tolerance: float) -> float:
        """The time until the value is this near its target."""
        gap = abs(self.value() - self.target)
        return self.time_constant_s * math.log(max(1.0, gap / tolerance))

    def peak(self) -> float:
        """The furthest from zero that it will be."""
        most = float(np.abs(self.waveform.levels).max()) if self.waveform else abs(self.target)
        return max(most, abs(self._start))

    def step_s(self) -> float:
        """A time over which it moves along a straight line, or nearly; inf once it is constant."""
        if self.waveform:
            point_s = 1 / self.waveform.rate_hz
            return min(point_s / 4, max(self.time_constant_s / 16, point_s / 64))
        return self.time_constant_s / 16 if self.settling_s(1e-5) else math.inf


class GainProcess(NamedTuple):
    """`log_gain` takes rising times from the record's start, and is straight over `step_s`."""

    log_gain: Callable[[Floats], Floats]
    step_s: float


class Envelope:
    """`start_w` is the light as the record begins. Of modulated light, it is the mean."""

    def __init__(self, steady_w: float, processes: Sequence[GainProcess]) -> None:
        self._processes = processes
        self._first = float(self._log_gain(np.zeros(1))[0])
        self.start_w = steady_w * math.exp(self._first)

    def _log_gain(self, times_s: Floats) -> Floats:
        return np.asarray(sum(process.log_gain(times_s) for process in self._processes))

    def sample(self, start_s: float, interval_s: float, count: int) -> NDArray[np.float32]:
        """The light as a share of `start_w`. It is worked out at knots, and joined by lines."""
        step_s = min(process.step_s for process in self._processes)
        stride = int(min(max(step_s / interval_s, 1), count))
        knots_s = start_s + stride * interval_s * np.arange(-(-count // stride) + 1)
        knots = np.exp(self._log_gain(knots_s) - self._first).astype(np.float32)
        shares = np.diff(knots)[:, None] * (np.arange(stride, dtype=np.float32) / stride)
        shares += knots[:-1, None]
        return np.asarray(shares.ravel()[:count])


def attenuator_gain(
    lag: FirstOrderLag, loss_db: Callable[[float], float], ahead_s: float
) -> GainProcess:
    """An attenuator from now on. `loss_db` is its curve, the same for a setting of either sign."""
    now_s, settings = time.monotonic(), np.linspace(0, lag.peak(), _TABLE_POINTS)
    logs = np.array([loss_db(each) for each in settings.tolist()]) * (-math.log(10) / 10)
    return GainProcess(
        lambda times_s: np.interp(np.abs(lag.at(now_s + times_s, ahead_s)), settings, logs),
        lag.step_s(),
    )


@dataclass(frozen=True)
class ModulatorParameters:
    """The modulator with its amplifier, and all that lies between it and a scope's samples."""

    null_v: float = 0.12
    half_wave_v: float = 0.74
    extinction_db: float = 26.0
    bandwidth_hz: float = 10e6
    """Of one pole."""
    delay_s: float = 180e-9
    clock_ppm: float = 60.0
    """How much faster the generator's clock runs than the scope's."""

    @classmethod
    def drawn(cls, between: Callable[[float, float], float]) -> "ModulatorParameters":
        """Each has a null and a peak between 0 and 1 V, in either order."""
        low_v, high_v = between(0.04, 0.25), between(0.7, 0.96)
        null_v = low_v if between(0, 1) < 0.7 else high_v
        return cls(
            null_v=null_v,
            half_wave_v=high_v - low_v,
            extinction_db=between(20.0, 30.0),
            bandwidth_hz=between(8e6, 14e6),
            delay_s=between(20e-9, 2e-6),
            clock_ppm=between(-100.0, 100.0),
        )

    def transmission(self, volts: ArrayLike) -> Floats:
        """As a share of the most."""
        floor = math.pow(10, -self.extinction_db / 10)
        phase = math.pi / 2 * (np.asarray(volts) - self.null_v) / self.half_wave_v
        return np.asarray(floor + (1 - floor) * np.sin(phase) ** 2)


class ModulatedLight:
    """Light that repeats, as a share of its mean. Each point lasts 1/`rate_hz`."""

    def __init__(self, optics: ModulatorParameters, volts: Floats, rate_hz: float) -> None:
        self.optics = optics
        passed = optics.transmission(volts)
        self.mean = float(passed.mean())
        rate_hz *= 1 + 1e-6 * optics.clock_ppm
        self._waveform = PeriodicWaveform(
            passed / self.mean, rate_hz, 1 / (math.tau * optics.bandwidth_hz)
        )
        self.period_s = self._waveform.period_s

    def sample(self, start_s: float, interval_s: float, count: int) -> NDArray[np.float32]:
        first_s = (start_s - self.optics.delay_s) % self.period_s
        return self._waveform.at(first_s + interval_s * np.arange(count, dtype=float))


class MachZehnder:
    """`optics` is asked each time, so that a test can change the truth under it."""

    def __init__(self, optics: Callable[[], ModulatorParameters]) -> None:
        self._optics = optics
        self.drive(np.zeros(1), 1.0)

    def drive(self, volts: Floats, rate_hz: float) -> None:
        self.volts, self._rate_hz = volts, rate_hz
        self._shape: ModulatedLight | None = None

    def _current(self) -> ModulatedLight:
        optics = self._optics()
        if self._shape is None or self._shape.optics != optics:
            self._shape = ModulatedLight(optics, self.volts, self._rate_hz)
        return self._shape

    def mean(self) -> float:
        return self._current().mean

    def shape(self) -> ModulatedLight | None:
        """None while the light is steady."""
        return self._current() if len(self.volts) > 1 else None
