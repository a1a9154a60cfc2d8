"""The light path during a calibration: every change is followed by its measured wait."""

import copy
import math
import time
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ...drivers.rig import Rig
from ...errors import Refused
from ..stored.record import Point
from .knots import Array
from .meter import Meter, Transient, decibels, measure_settling, wait_s
from .scale import PowerScale

T = TypeVar("T")

_TRIALS = 3
_NEAR = 0.98  # of the limit: from here a noisy reading must not pass for too much light
_SURVEY_POINTS, _SURVEY_WAIT_S = 21, 0.02  # for a voltage-driven attenuator, not yet timed


class Probe:
    """Sets currents through the guard's `probe`, which checks the power measured at each."""

    def __init__(self, meter: Meter, scale: PowerScale) -> None:
        self.meter, self.scale, self.rig = meter, scale, meter.rig
        self.settle_s = self._timed_s = 0.0
        self.resolution_a = 0.0  # twice the furthest that the controller has rounded a current
        self._timings = 0
        self._survey: tuple[Array, Array] | None = None

    @property
    def limit_w(self) -> float:
        return self.rig.laser.limits.max_power_w

    def through(self, rig: Rig) -> "Probe":
        """The same, for another attenuator of the bench."""
        other = copy.copy(self)
        other.rig, other._survey = rig, None
        return other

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

        for target in (low, high) * _TRIALS:
            trials[target].append(measure_at(target))
        seconds = max(wait_s(seen, step) for seen in trials.values())
        if not rough:
            seconds = self._timed_s = max(self._timed_s, seconds)
        self.settle_s = seconds or self.settle_s
        self._report(self.settle_s)

    def _rough_curve(self) -> tuple[Array, Array]:
        """Roughly, the attenuator's loss beyond its least, and the settings. Needs steady light."""
        assert self.rig.setting_range is not None
        least, most = self.rig.setting_range
        if not self.rig.by_voltage:
            return np.array([0.0, most - least]), np.array([least, most])
        if self._survey is None:
            settings = np.linspace(least, most, _SURVEY_POINTS)
            signals: list[float] = []
            for setting in settings[::-1].tolist():  # to end at the least, where it began
                self.rig.set_attenuator(setting)
                self.rig.source.wait(_SURVEY_WAIT_S)
                point = self.meter.level(setting, 0.02)
                signals.insert(0, max(point.signal, 3 * point.error))
            losses_db = np.maximum.accumulate([decibels(signals[0] / each) for each in signals])
            if losses_db[-1] < 1:
                raise Refused(
                    "The attenuator's voltage does not dim the light by even 1 dB. Check its "
                    "cable, that it is in the path, and `attenuator.max_voltage`."
                )
            self._survey = losses_db, settings
        return self._survey

    def reach_db(self) -> float:
        """About the most that the attenuator can add."""
        return float(self._rough_curve()[0][-1])

    def attenuate(self, extra_db: float, before: float, step_db: float) -> Transient:
        """Move by about `step_db` from a level of `before`, to about `extra_db` beyond the least,
        and watch until the light settles."""
        losses_db, settings = self._rough_curve()
        setting = float(np.interp(extra_db, losses_db, settings) if extra_db else settings[0])
        start = time.perf_counter()
        self.rig.set_attenuator(setting)
        # Half the step in dB, but no more than 3 dB: the other end may be lost in noise.
        threshold = before * 10 ** (-math.copysign(min(abs(step_db) / 2, 3.0), step_db) / 10)
        return measure_settling(
            self.meter,
            f"setting the attenuator to {setting:.4g} {'V' if self.rig.by_voltage else 'dB'}",
            start,
            lambda signal: signal < threshold if step_db > 0 else signal > threshold,
        )

    def time_attenuator(self, step_db: float) -> float:
        """The wait after a step of this size, either way. It starts and ends at the least."""
        bright = self.meter.level(0.0).signal
        ins, outs = [], []
        for _ in range(_TRIALS):
            ins.append(self.attenuate(step_db, bright, step_db))
            outs.append(self.attenuate(0.0, bright * 10 ** -min(step_db / 10, 0.6), -step_db))
        step = bright - ins[0].final
        seconds = max(wait_s(ins, step), wait_s(outs, step))
        self._report(seconds)
        return seconds

    def _report(self, seconds: float) -> None:
        self._timings += 1
        self.meter.progress.report("settling", 0.0, self._timings, seconds)
