"""The attenuator's true loss against its setting, and its settling time, in steady light."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate

import numpy as np

from ...errors import Refused
from ..stored.curves import AttenuatorCurve, in_tenths
from ..stored.record import DB, Point
from .knots import columns, refine, rising_knots
from .li_curve import require_same
from .meter import CalibrationStage, decibels, relative_error
from .probing import Probe

VERIFIED_DB = 0.015  # the standard error at which the range ends
_GRID_DB, _GRID_V = 1.0, 0.1
_STEPS_DB = (1.0, 4.0, 15.0)
_REFINEMENTS = 60
TYPICAL_STEP_DB = 12.0  # between two fades of a run


def measure_attenuator(
    probe: Probe, current_a: float, stage: CalibrationStage = "attenuator"
) -> tuple[AttenuatorCurve, tuple[Point, ...]]:
    """The curve and its raw points. The attenuator is at its least, before and after."""
    rig, meter = probe.rig, probe.meter
    assert rig.setting_range is not None
    least, most = rig.setting_range
    grid = _GRID_V if rig.by_voltage else _GRID_DB
    bright = probe.point(current_a, fine=True)

    # The longest step that ends in enough light to be timed.
    longest_db = min(probe.reach_db(), max(decibels(bright.signal / meter.spread(0) / 30), 1.0))
    steps_db = (*(step for step in _STEPS_DB if step < longest_db / 1.5), longest_db)
    waits_s = tuple(accumulate(map(probe.time_attenuator, steps_db), max))
    reach = most - least if rig.by_voltage else longest_db

    def curve_of(settings: tuple[float, ...], extras_db: tuple[float, ...]) -> AttenuatorCurve:
        if rig.by_voltage:  # A step in volts may be any number of dB, so each waits the longest.
            return AttenuatorCurve.of_voltages(settings, extras_db, most - least, waits_s[-1])
        return AttenuatorCurve(settings, extras_db, steps_db, waits_s)

    timing = curve_of((least, most), (0.0, most - least))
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
        raw.append(probe.subtract_dark(point, current_a) if meter.is_faint(point) else point)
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
    if rig.by_voltage:
        raw = [replace(point, setting=in_tenths(point.setting)) for point in raw]
    return replace(curve_of(settings, extras_db), move_s=move_s), tuple(raw)


def worst_error_db(curve: AttenuatorCurve | None, points: Sequence[Point]) -> float:
    """The largest standard error among the raw points that lie within the curve."""
    if curve is None:
        return 0.0
    within = (point for point in points if point.setting <= curve.commands_db[-1])
    return DB * max(relative_error(point) for point in within)
