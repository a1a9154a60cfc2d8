"""From measured points to a curve: more points where it bends, and then knots that only rise."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from fsoharq.calibration.record import Point

Array = NDArray[np.float64]


def columns(points: Iterable[Point]) -> tuple[Array, Array, Array]:
    """Settings, signals and errors, in order of setting."""
    rows = np.array(sorted((point.setting, point.signal, point.error) for point in points))
    return rows[:, 0], rows[:, 1], rows[:, 2]


def refine(
    points: Sequence[Point],
    measure: Callable[[float], Point],
    tolerance: Callable[[Array], Array],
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
        urgency = np.maximum(np.append(bend, 0), np.append(0, bend)) * (np.diff(x) >= 2 * finest)
        gaps = sorted(gap for gap in np.argsort(-urgency)[:budget] if urgency[gap] > 1)
        if not gaps:
            break
        fresh = [measure(float(x[gap] + x[gap + 1]) / 2) for gap in gaps]
        found += [point for point in fresh if point.setting not in x]
        budget -= len(gaps)
    return sorted(found, key=lambda point: point.setting)


def rising(x: Array, y: Array, error: Array) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The first point, and each that stands clear of its noise above the last one kept.

    Unlike isotonic regression this invents no value: across a dip it keeps the lowest setting
    that reaches each level, so the inverse curve never asks for more than it must.
    """
    kept = [0]
    for i in range(1, len(x)):
        if x[i] > x[kept[-1]] and y[i] > y[kept[-1]] + 3 * error[i]:
            kept.append(i)
    if kept[-1] != 0 and y[-1] > y[kept[-1]]:
        kept[-1] = len(x) - 1  # The end of the range is not given up to noise.
    return tuple(x[kept].tolist()), tuple(y[kept].tolist())
