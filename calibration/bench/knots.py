"""From measured points to a curve: more points where it bends, and then knots that only rise."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from ..stored.record import Point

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
        priority = np.maximum(np.append(bend, 0), np.append(0, bend)) * (np.diff(x) >= 2 * finest)
        gaps = sorted(gap for gap in np.argsort(-priority)[:budget] if priority[gap] > 1)
        if not gaps:
            break
        fresh = [measure(float(x[gap] + x[gap + 1]) / 2) for gap in gaps]
        found += [point for point in fresh if point.setting not in x]
        budget -= len(gaps)
    return sorted(found, key=lambda point: point.setting)


def rising_knots(x: Array, y: Array, error: Array) -> tuple[tuple[float, ...], tuple[float, ...]]:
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
