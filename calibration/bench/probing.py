"""Measuring a curve: the wait for each point, more points where it bends, and its knots."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ...core.checks import Floats
from ...errors import Refused
from ..stored.record import Point
from .meter import Meter, columns
from .scale import PowerScale

T = TypeVar("T")

TRIALS = 3  # of each step that is timed
_NEAR = 0.98  # of the limit: from here a noisy reading must not pass for too much light
TOLERANCE = 1e-3  # of the final level: 0.004 dB
LONGEST_S = 15.0
_READINGS = 12  # the fewest that can show a steady level
_MARGIN = 1.25


@dataclass(frozen=True)
class Transient:
    """The light was within `band` of its `final` level by `settled_s`.

    Times count from the start of the command, which returned at `returned_s`. `late` says whether
    any reading came before the light had settled.
    """

    final: float
    band: float
    returned_s: float
    settled_s: float
    late: bool


def measure_settling(
    meter: Meter, what: str, start: float, arrived: Callable[[float], bool] = lambda _: True
) -> Transient:
    """Read until the level has `arrived`, and has been steady for as long as it took to settle.

    The command began at `start`, on `time.perf_counter`. `arrived` tells an instrument that has
    settled from one that has not begun to move.
    """
    returned_s = time.perf_counter() - start
    signals: list[float] = []
    times_s: list[float] = []
    while len(signals) <= 2 * _READINGS or times_s[-1] < returned_s + LONGEST_S:
        for _ in range(max(_READINGS, len(signals) // 4)):
            signals.append(meter.read())
            times_s.append(time.perf_counter() - start)
        tail = np.array(signals[len(signals) // 2 :])
        final = float(tail.mean())
        # Successive differences measure the noise even while the level still moves.
        scatter = 1.05 * float(np.median(np.abs(np.diff(tail, 2)))) / math.sqrt(3)
        spread = max(meter.spread(final), scatter)
        band = max(TOLERANCE * abs(final), 6 * spread)
        early, later = np.array_split(np.array(signals[len(signals) // 3 :]), 2)
        drift = abs(later.mean() - early.mean())
        still = drift <= max(TOLERANCE * abs(final) / 4, 4 * spread / math.sqrt(len(later)))
        outside = np.abs(np.array(signals) - final) > band
        # One stray reading amid good ones is noise, not settling.
        outside[1:] &= outside[:-1]
        first_good = int(np.flatnonzero(outside)[-1]) + 1 if outside.any() else 0
        if arrived(final) and still and first_good <= len(signals) // 2:
            meter.update_noise(signals[len(signals) // 2 :])
            return Transient(final, band, returned_s, times_s[first_good], first_good > 0)
    raise Refused(
        f"The light was not steady within {LONGEST_S:g} s of {what}. Calibration needs a still "
        "path, a laser at a steady temperature, and instruments that follow their commands."
    )


def wait_s(trials: list[Transient], step: float) -> float:
    """The wait after a change of `step` in the signal, from repeats of that same change.

    Each trial bounds the time from above, so the least is the one that the computer delayed least.
    Noise hides the end of a transient: it is taken to be exponential, down to 1e-4 of the step.
    """
    if not any(trial.late for trial in trials):
        return 0.0
    best = min(trials, key=lambda trial: trial.settled_s)
    seen = math.log(max(abs(step) / best.band, math.e))
    after_s = best.settled_s - min(trial.returned_s for trial in trials)
    return after_s * max(_MARGIN, math.log(1e4) / seen)


class Probe:
    """Sets currents through the guard's `probe`, which checks the power measured at each."""

    def __init__(self, meter: Meter, scale: PowerScale) -> None:
        self.meter, self.scale, self.rig = meter, scale, meter.rig
        self.settle_s = self._timed_s = 0.0
        self.resolution_a = 0.0  # twice the furthest that the controller has rounded a current

    @property
    def limit_w(self) -> float:
        return self.rig.laser.limits.max_power_w

    def power_w(self, point: Point) -> float:
        return point.signal / self.scale.gain

    def _at(self, current_a: float, observe: Callable[[], T], signal: Callable[[T], float]) -> T:
        seen: list[T] = []

        def measure() -> float:
            seen.append(observe())
            return signal(seen[0]) / self.scale.gain

        self.rig.laser.probe(current_a, measure)
        return seen[0]

    def point(self, current_a: float, *, fine: bool = False) -> Point:
        """The settled signal at a current, as the controller rounds it."""
        laser = self.rig.laser

        def observe() -> Point:
            set_a = min(max(laser.status.setpoint_a, 0.0), laser.limits.max_current_a)
            self.resolution_a = max(self.resolution_a, 2 * abs(set_a - current_a))
            laser.wait(self.settle_s)
            if not fine:
                point = self.meter.level(set_a)
                if not _NEAR < self.power_w(point) / self.limit_w < 2 - _NEAR:
                    return point
            return self.meter.fine(set_a)

        return self._at(current_a, observe, lambda point: point.signal)

    def subtract_dark(self, point: Point, current_a: float) -> Point:
        """Set zero current for `Meter.subtract_dark`, and go back to `current_a`."""

        def observe() -> Point:
            self.rig.source.wait(self.settle_s)
            return self.meter.subtract_dark(point)

        corrected = self._at(0.0, observe, lambda _: 0.0)
        # The attenuator hides the power, which was measured when this current was first set.
        self._at(current_a, lambda: self.rig.source.wait(self.settle_s), lambda _: 0.0)
        return corrected

    def time_laser(self, low: Point, high: Point, *, rough: bool = False) -> None:
        """Step between two measured points, and lengthen the laser's wait to suit.

        A `rough` wait, from faint light, errs long, and is used only until there is a better one.
        """
        step = high.signal - low.signal
        trials: dict[Point, list[Transient]] = {low: [], high: []}

        def measure_at(target: Point) -> Transient:
            def arrived(signal: float) -> bool:
                return abs(signal - target.signal) < step / 2

            start = time.perf_counter()
            return self._at(
                target.setting,
                lambda: measure_settling(self.meter, "a change of current", start, arrived),
                lambda seen: seen.final,
            )

        for target in (low, high) * TRIALS:
            trials[target].append(measure_at(target))
        seconds = max(wait_s(seen, step) for seen in trials.values())
        if not rough:
            seconds = self._timed_s = max(self._timed_s, seconds)
        self.settle_s = seconds or self.settle_s
        self.meter.progress.report_wait(self.settle_s)


def refine(
    points: Sequence[Point],
    measure: Callable[[float], Point],
    tolerance: Callable[[Floats], Floats],
    finest: float,
    budget: int,
) -> list[Point]:
    """Halve the gaps beside each point that lies off the line through its neighbours.

    This closes in on a threshold, a kink or a jump. A point is off by more than `tolerance` of its
    signal plus its noise. No gap gets under `finest`, and at most `budget` points are added.
    """
    found = list(points)
    while budget > 0 and len(found) > 2:
        x, y, error = columns(found)
        line = y[:-2] + (y[2:] - y[:-2]) * (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
        bend = np.abs(y[1:-1] - line) / (tolerance(y[1:-1]) + 4 * error[1:-1])
        priority = np.maximum(np.append(bend, 0), np.append(0, bend)) * (np.diff(x) >= 2 * finest)
        gaps = sorted(gap for gap in np.argsort(-priority)[:budget] if priority[gap] > 1)
        if not gaps:
            break
        fresh = [measure(float(x[gap] + x[gap + 1]) / 2) for gap in gaps]
        found += [point for point in fresh if point.setting not in x]
        budget -= len(gaps)
    return sorted(found, key=lambda point: point.setting)


def rising_knots(
    x: Floats, y: Floats, error: Floats
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The first point, and each that stands clear of its noise above the last one kept.

    Isotonic regression would average a dip with the peak before it, and miss both. Here the curve
    is level from the peak to where the points rise past it again, so its inverse skips the dip.
    """
    xs, ys = [float(x[0])], [float(y[0])]
    for i in range(1, len(x)):
        last = i == len(x) - 1  # The last point is kept even within its noise.
        if x[i] > x[i - 1] and y[i] > ys[-1] + (0 if last and len(xs) > 1 else 3 * error[i]):
            if x[i - 1] > xs[-1] and y[i - 1] < y[i]:  # Points were passed over: start the rise.
                ys.append(max(float(y[i - 1]), ys[-1] + 1e-6 * float(y[i] - ys[-1])))
                xs.append(float(np.interp(ys[-1], y[i - 1 : i + 1], x[i - 1 : i + 1])))
            xs.append(float(x[i]))
            ys.append(float(y[i]))
    return tuple(xs), tuple(ys)
