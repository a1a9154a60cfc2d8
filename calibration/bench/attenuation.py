"""An attenuator's true loss against its setting, and its settling time, in steady light."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import accumulate

import numpy as np

from ...core.checks import Floats
from ...drivers.rig import Rig
from ...errors import Refused
from ..stored.curves import AttenuatorCurve, in_tenths
from ..stored.record import DB, Point
from .meter import CalibrationStage, Meter, columns, decibels, relative_error, require_same
from .probing import TRIALS, Transient, measure_settling, refine, rising_knots, wait_s

VERIFIED_DB = 0.015  # the standard error at which the range ends
TYPICAL_STEP_DB = 12.0  # between two fades of a run
_STEPS_DB = (1.0, 4.0, 15.0)
_REFINEMENTS = 60
_SURVEY_POINTS, _SURVEY_WAIT_S = 21, 0.02  # for a voltage-driven attenuator, not yet timed

_Vector = tuple[float, ...]


class AttenuatorProbe(ABC):
    """Moves a rig's attenuator before its curve is known. Settings are in its own `unit`."""

    unit: str
    grid: float  # from one setting of a sweep to the next

    def __init__(self, rig: Rig, meter: Meter) -> None:
        assert rig.setting_range is not None
        self.rig, self.meter = rig, meter
        self.least, self.most = rig.setting_range

    @property
    @abstractmethod
    def rough_curve(self) -> tuple[Floats, Floats]:
        """Roughly, the loss in dB beyond the least, and the settings. Needs steady light."""

    def curve(
        self, settings: _Vector, extras_db: _Vector, steps_db: _Vector, waits_s: _Vector
    ) -> AttenuatorCurve:
        return AttenuatorCurve(settings, extras_db, steps_db, waits_s)

    def stored(self, point: Point) -> Point:
        """As a calibration file keeps it."""
        return point

    @property
    def reach_db(self) -> float:
        """About the most that it can add."""
        return float(self.rough_curve[0][-1])

    def rough_setting(self, extra_db: float) -> float:
        return float(np.interp(extra_db, *self.rough_curve)) if extra_db else self.least

    def attenuate(self, extra_db: float, before: float, step_db: float) -> Transient:
        """Move by about `step_db` from a level of `before`, to about `extra_db` beyond the least,
        and watch until the light settles."""
        setting = self.rough_setting(extra_db)
        start = time.perf_counter()
        self.rig.set_attenuator(setting)
        # Half the step in dB, but no more than 3 dB: the other end may be lost in noise.
        threshold = before * 10 ** (-math.copysign(min(abs(step_db) / 2, 3.0), step_db) / 10)
        return measure_settling(
            self.meter,
            f"setting the attenuator to {setting:.4g} {self.unit}",
            start,
            lambda signal: signal < threshold if step_db > 0 else signal > threshold,
        )

    def time_step(self, step_db: float) -> float:
        """The wait after a step of this size, either way. It starts and ends at the least."""
        bright = self.meter.level(0.0).signal
        ins, outs = [], []
        for _ in range(TRIALS):
            ins.append(self.attenuate(step_db, bright, step_db))
            outs.append(self.attenuate(0.0, bright * 10 ** -min(step_db / 10, 0.6), -step_db))
        step = bright - ins[0].final
        seconds = max(wait_s(ins, step), wait_s(outs, step))
        self.meter.progress.report_wait(seconds)
        return seconds


class _SetInDecibels(AttenuatorProbe):
    unit, grid = "dB", 1.0

    @property
    def rough_curve(self) -> tuple[Floats, Floats]:
        return np.array([0.0, self.most - self.least]), np.array([self.least, self.most])


class _SetInVolts(AttenuatorProbe):
    unit, grid = "V", 0.1

    @cached_property
    def rough_curve(self) -> tuple[Floats, Floats]:
        settings = np.linspace(self.least, self.most, _SURVEY_POINTS)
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
        return losses_db, settings

    def curve(
        self, settings: _Vector, extras_db: _Vector, steps_db: _Vector, waits_s: _Vector
    ) -> AttenuatorCurve:
        """A step in volts may be any number of dB, so each waits the longest."""
        return AttenuatorCurve.of_voltages(settings, extras_db, self.most - self.least, waits_s[-1])

    def stored(self, point: Point) -> Point:
        return replace(point, setting=in_tenths(point.setting))


def attenuator_probe(rig: Rig, meter: Meter) -> AttenuatorProbe:
    return _SetInVolts(rig, meter) if rig.by_voltage else _SetInDecibels(rig, meter)


def measure_attenuator(
    attenuator: AttenuatorProbe,
    bright: Point,
    subtract_dark: Callable[[Point], Point] = lambda point: point,
    stage: CalibrationStage = "attenuator",
) -> tuple[AttenuatorCurve, tuple[Point, ...]]:
    """The curve and its raw points. The attenuator is at its least, before and after.

    `bright` is a long average of the light there. `subtract_dark` corrects a faint point, on a
    bench that can switch its light off.
    """
    rig, meter = attenuator.rig, attenuator.meter
    least, most, grid = attenuator.least, attenuator.most, attenuator.grid

    # The longest step that ends in enough light to be timed.
    longest_db = min(attenuator.reach_db, max(decibels(bright.signal / meter.spread(0) / 30), 1.0))
    steps_db = (*(step for step in _STEPS_DB if step < longest_db / 1.5), longest_db)
    waits_s = tuple(accumulate(map(attenuator.time_step, steps_db), max))
    reach = attenuator.rough_setting(longest_db) - least

    timing = attenuator.curve((least, most), (0.0, most - least), steps_db, waits_s)
    start = time.perf_counter()
    for setting in (min(least + TYPICAL_STEP_DB * grid, most), least):
        rig.set_attenuator(setting)
    move_s = (time.perf_counter() - start) / 2
    rig.source.wait(timing.settle_s(TYPICAL_STEP_DB * grid))
    raw = [Point(least, bright.signal, bright.error)]

    def open_path() -> None:
        rig.set_attenuator(least)
        rig.source.wait(timing.settle_s(raw[-1].setting - least))

    def measure_at(setting: float) -> Point:
        before = least if meter.check_launch(open_path) else raw[-1].setting
        rig.set_attenuator(setting)
        rig.source.wait(timing.settle_s(setting - before))
        point = meter.level(setting, 5e-4, 128)
        rig.source.confirm()  # A tripped laser must not pass for attenuation.
        raw.append(subtract_dark(point) if meter.is_faint(point) else point)
        return in_db(raw[-1])

    def in_db(point: Point) -> Point:
        extra_db = decibels(bright.signal / max(point.signal, point.error))
        return Point(point.setting, extra_db, DB * relative_error(point))

    def measure(setting: float) -> Point:
        # Every attenuator can be set to 0.01 dB, or to 1 mV.
        point = measure_at(round(round(setting / grid, 9), 2) * grid)
        share = 0.3 + 0.6 * (setting - least) / reach
        meter.progress.report(stage, min(share, 0.9), point.setting, point.signal)
        return point

    points = [in_db(raw[0])]
    meter.progress.report(stage, 0.3, least, 0.0)
    inner = np.arange(least + grid, most - grid / 2, grid).tolist()
    for setting in [*inner, math.floor(most / grid * 100 + 1e-9) / 100 * grid]:
        point = measure(setting)
        if point.error > max(VERIFIED_DB, 2 * points[0].error):
            break
        points.append(point)
    points = refine(points, measure, lambda y: np.full_like(y, 0.02), 0.1 * grid, _REFINEMENTS)
    measure_at(least)
    require_same(raw[0], raw[-1])
    settings, extras_db = rising_knots(*columns(points))
    if extras_db[-1] < 1:
        raise Refused(
            "The attenuator could not be verified over even 1 dB. Check that it is in the path, "
            "and that the light stands well above the detector's noise."
        )
    curve = attenuator.curve(settings, extras_db, steps_db, waits_s)
    return replace(curve, move_s=move_s), tuple(map(attenuator.stored, raw))


def worst_error_db(curve: AttenuatorCurve | None, points: Sequence[Point]) -> float:
    """The largest standard error among the raw points that lie within the curve."""
    if curve is None:
        return 0.0
    within = (point for point in points if point.setting <= curve.commands_db[-1])
    return DB * max(relative_error(point) for point in within)
