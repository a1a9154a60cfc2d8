"""The attenuator's true loss against its setting, and its settling time, in steady light."""

import math
import time
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from ...errors import Refused
from ..stored.budget import DB
from ..stored.curves import AttenuatorCurve
from ..stored.record import Point
from .audit import require_same
from .knots import columns, refine, rising
from .meter import decibels, relative_error
from .probing import Probe
from .progress import Stage

VERIFIED_DB = 0.015  # the standard error at which the range ends
_GRID_DB = 1.0
_STEPS_DB = (1.0, 4.0, 15.0)
_REFINEMENTS = 60
TYPICAL_STEP_DB = 12.0  # between two fades of a run


def measure_attenuator(
    probe: Probe, current_a: float, stage: Stage = "attenuator"
) -> tuple[AttenuatorCurve, tuple[Point, ...]]:
    """The curve and its raw points. The attenuator is at its least, before and after."""
    rig, meter = probe.rig, probe.meter
    assert rig.attenuation_range_db is not None
    least_db, most_db = range_db = rig.attenuation_range_db
    bright = probe.point(current_a, fine=True)

    # The longest step that ends in enough light to be timed.
    longest_db = min(probe.reach_db(), max(decibels(bright.signal / meter.spread(0) / 30), 1.0))
    steps_db = (*(step for step in _STEPS_DB if step < longest_db / 1.5), longest_db)
    waits_s = tuple(accumulate(map(probe.time_attenuator, steps_db), max))
    if rig.by_voltage:  # A step of its setting may be any number of dB, so each gets the longest.
        longest_db = most_db - least_db
        steps_db, waits_s = (longest_db,), waits_s[-1:]
    timing = AttenuatorCurve(range_db, (0.0, most_db - least_db), steps_db, waits_s)
    start = time.perf_counter()
    for setting_db in (min(least_db + TYPICAL_STEP_DB, most_db), least_db):
        rig.set_attenuation(setting_db)
    move_s = (time.perf_counter() - start) / 2
    rig.laser.wait(timing.settle_s(TYPICAL_STEP_DB))
    raw = [Point(least_db, bright.signal, bright.error)]

    def visit(setting_db: float) -> Point:
        rig.set_attenuation(setting_db)
        rig.laser.wait(timing.settle_s(setting_db - raw[-1].setting))
        point = meter.level(setting_db, 5e-4, 128)
        rig.laser.confirm()  # A tripped laser must not pass for attenuation.
        raw.append(probe.less_dark(point, current_a) if meter.is_faint(point) else point)
        return in_db(raw[-1])

    def in_db(point: Point) -> Point:
        extra_db = decibels(bright.signal / max(point.signal, point.error))
        return Point(point.setting, extra_db, DB * relative_error(point))

    def measure(setting_db: float) -> Point:
        point = visit(round(setting_db, 2))  # Every attenuator can be set to hundredths.
        share = 0.3 + 0.6 * (setting_db - least_db) / longest_db
        meter.progress.report(stage, min(share, 0.9), point.setting, point.signal)
        return point

    points = [in_db(raw[0])]
    meter.progress.report(stage, 0.3, least_db, 0.0)
    inner_db = np.arange(least_db + _GRID_DB, most_db - _GRID_DB / 2, _GRID_DB).tolist()
    for setting_db in [*inner_db, math.floor(most_db * 100) / 100]:
        point = measure(setting_db)
        if point.error > max(VERIFIED_DB, 2 * points[0].error):
            break
        points.append(point)
    points = refine(points, measure, lambda y: np.full_like(y, 0.02), 0.1, _REFINEMENTS)
    visit(least_db)
    require_same(raw[0], raw[-1])
    commands_db, extras_db = rising(*columns(points))
    if extras_db[-1] < 1:
        raise Refused(
            "The attenuator could not be verified over even 1 dB. Check that it is in the path, "
            "and that the light stands well above the detector's noise."
        )
    curve = AttenuatorCurve(commands_db, extras_db, steps_db, waits_s, move_s, rig.by_voltage)
    return curve, tuple(raw)


def worst_error_db(curve: AttenuatorCurve | None, points: Sequence[Point]) -> float:
    """The largest standard error among the raw points that lie within the curve."""
    if curve is None:
        return 0.0
    within = (point for point in points if point.setting <= curve.commands_db[-1])
    return DB * max(relative_error(point) for point in within)
