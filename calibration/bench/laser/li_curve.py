"""The L-I curve, from the points of a finished sweep and more where it bends."""

from dataclasses import replace

import numpy as np

from ....errors import Refused
from ...stored.curves import LaserCurve
from ...stored.record import Point
from ..knots import columns, refine, rising_knots
from ..scale import lasing_line
from .threshold import Search

_REFINEMENTS = 150


def measure_curve(search: Search, reached: bool) -> tuple[LaserCurve, tuple[Point, ...]]:
    """The curve and its raw points. It ends at the limit itself if the sweep `reached` that."""
    probe, gain = search.probe, search.scale.gain
    top = max(search.points, key=lambda point: point.signal)

    def measure(current_a: float) -> Point:
        point = probe.point(current_a)
        probe.meter.progress.report("laser", 0.5, point.setting, probe.power_w(point))
        return point

    points = refine(
        search.points,
        measure,
        lambda signal: 2e-3 * np.abs(signal) + 2e-6 * top.signal,
        finest=max(5e-6 * search.max_current_a, 0.75 * probe.resolution_a),
        budget=_REFINEMENTS,
    )
    # Time the longest step too, which a controller that limits its slew takes longer over.
    near = [point for point in points if point.signal <= 0.95 * top.signal][-1]
    probe.time_laser(points[0], near if near.signal > top.signal / 2 else top)
    currents_a, signals, errors = columns(points)
    knots_a, knots_w = rising_knots(currents_a, signals / gain, errors / gain)
    if len(knots_a) < 3:
        raise Refused("The light is too faint against the detector's noise to give a curve.")
    threshold_a, slope, _ = lasing_line(np.array(knots_a), np.array(knots_w))
    if reached or knots_w[-1] > probe.limit_w:
        # The top current stands for the limit: so a plan at the limit runs, and is not over it.
        count = min(len(knots_w) - 1, int(np.searchsorted(knots_w, probe.limit_w)))
        knots_a, knots_w = knots_a[: count + 1], (*knots_w[:count], probe.limit_w)
    curve = LaserCurve(knots_a, knots_w, threshold_a, slope, probe.settle_s, probe.resolution_a)
    return _below_jumps(curve), tuple(points)


def _below_jumps(curve: LaserCurve) -> LaserCurve:
    """Give each power inside a jump the current before it, lest it come out higher than asked."""
    knots = dict(zip(curve.powers_w, curve.currents_a, strict=True))
    threshold_a = curve.threshold_a
    for low_w, high_w in curve.jumps_w:
        knots[high_w - 1e-6 * (high_w - low_w)] = 0.999 * knots[low_w] + 0.001 * knots[high_w]
        if low_w < 0.2 * high_w:
            threshold_a = knots[low_w]
    powers_w, currents_a = zip(*sorted(knots.items()), strict=True)
    return replace(curve, currents_a=currents_a, powers_w=powers_w, threshold_a=threshold_a)


def curve_warnings(curve: LaserCurve, quantum_w_per_a: float) -> list[str]:
    """Warnings about the curve's slope and jumps."""
    warnings = [
        f"The light jumps from {low_w * 1e3:.3g} to {high_w * 1e3:.3g} mW at "
        f"{curve.current_a(low_w) * 1e3:.4g} mA. A power between them will come out as the lower."
        for low_w, high_w in curve.jumps_w
    ]
    if curve.slope_w_per_a > 1.05 * quantum_w_per_a:
        warnings.append(
            f"The laser's slope of {curve.slope_w_per_a:.3g} W/A is more than a single diode can "
            f"give ({quantum_w_per_a:.3g} W/A). Is `path_loss` or the L-I table overstated?"
        )
    return warnings
