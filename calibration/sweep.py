"""From lasing up to the limit, without passing it, and the L-I curve that results."""

from dataclasses import replace

import numpy as np

from fsoharq.calibration.audit import LINEAR, Audits
from fsoharq.calibration.curves import LaserCurve
from fsoharq.calibration.knots import columns, refine, rising
from fsoharq.calibration.record import Point
from fsoharq.calibration.scale import lasing_line
from fsoharq.calibration.threshold import Search
from fsoharq.errors import Refused

# Shares of the limit. A sweep that gets this near has a range up to the limit itself.
_REACHED, _COARSE = 0.005, 0.02
_AIM, _AIM_BY_TABLE = 0.9975, 0.9955  # The scale is less sure between the rows of a table.
_FLAT = 0.2  # of the steepest slope: less is a kink, or if it lasts, the end of the useful range
_FLAT_SPAN = 0.06  # of max_current
_MOST_POINTS, _REFINEMENTS = 1000, 150


class Sweep:
    """Each step keeps within what hν/e allows above the last point that passed an audit."""

    def __init__(self, search: Search) -> None:
        self._search, self._probe, self._scale = search, search.probe, search.scale
        self._limit_w = self._probe.limit_w
        self.warnings: list[str] = []
        self._reached = False
        self._scale.fit(search.lasing)
        self._probe.time_laser(search.points[0], search.points[-1])
        self._healthy = last = search.points[-1]  # the last point that the light rose well to
        self._slope = self._steepest = search.least_slope()  # signal per ampere
        dim_a = max(last.setting - 0.8 * last.signal / self._slope, last.setting / 5)
        self._audits = Audits(self._probe, last.setting, dim_a)

    def climb(self) -> None:
        """Raise the current until the limit, or something else that `warnings` then names."""
        search, reason = self._search, "the sweep took too many steps"
        for _ in range(_MOST_POINTS):
            last = search.points[-1]
            next_a = min(last.setting + self._step_a(last), search.max_current_a)
            if found := self._reason_to_end(last, next_a):
                reason = found
                break
            audited = self._audits.passed[-1].point
            due = next_a > self._safe_a() or last.signal > 2 * audited.signal
            if due and last.setting > audited.setting and not self._audits.run(last):
                break
            next_a = min(next_a, self._safe_a())
            if next_a <= last.setting or not search.add(self._probe.point(next_a)):
                reason = "the controller's steps or the readings' noise allow no nearer approach"
                break
            self._learn(search.points[-1])
        last = search.points[-1]
        if last.setting > self._audits.passed[-1].point.setting and not self._audits.run(last):
            reason = "the detector saturates (lower `detector.max_input`, or add loss before it)"
        top = self._audits.passed[-1].point
        search.points = [point for point in search.points if point.setting < top.setting] + [top]
        self.warnings += self._scale.compare(search.lasing)
        top_w = max(map(self._probe.power_w, search.points))
        # The controller's own last step may be all that is left.
        step_w = min(self._probe.resolution_a * self._steepest_possible(), _COARSE * self._limit_w)
        short_w = self._limit_w - top_w * min(self._audits.passed[-1].understated, 1 + _COARSE)
        self._reached = short_w <= max(_REACHED * self._limit_w, step_w)
        bent = max(abs(each.compression - 1) for each in self._audits.passed)
        if bent > LINEAR:
            self.warnings.append(
                f"The detector departs from linear by {bent:.1%}, and the curves carry that error."
            )
        if not self._reached:
            self.warnings.append(
                f"The calibrated range ends at {top_w * 1e3:.4g} mW, short of the limit of "
                f"{self._limit_w * 1e3:.4g} mW: {reason}."
            )

    def _steepest_possible(self) -> float:
        """In W/A. A laser that seems to beat hν/e is taken at its word."""
        return max(self._search.quantum_w_per_a, 1.5 * self._steepest / self._scale.gain)

    def _headroom_w(self, point: Point) -> float:
        understated = self._audits.passed[-1].understated
        return self._limit_w - (point.signal + 3 * point.error) * understated / self._scale.gain

    def _safe_a(self) -> float:
        """The limit holds up to here, even if the path or detector failed after the last audit."""
        audited = self._audits.passed[-1].point
        room_a = self._headroom_w(audited) / self._steepest_possible()
        return audited.setting + room_a - 0.55 * self._probe.resolution_a

    def _step_a(self, last: Point) -> float:
        # Steps in proportion to the power keep the curve's relative error even.
        rise = max(0.1 * last.signal, 0.004 * self._limit_w * self._scale.gain)
        step_a = min(rise / self._slope, 0.7 * self._headroom_w(last) / self._steepest_possible())
        return min(max(step_a, self._probe.resolution_a), self._search.longest_step_a)

    def _reason_to_end(self, last: Point, next_a: float) -> str | None:
        search, gain = self._search, self._scale.gain
        if last.setting + self._probe.resolution_a >= search.max_current_a:
            return "the current reached `laser.max_current`"
        aim_w = (_AIM_BY_TABLE if self._scale.rows else _AIM) * self._limit_w
        if self._probe.power_w(last) >= aim_w or self._headroom_w(last) < 2e-4 * self._limit_w:
            return "the readings are too noisy or unsteady to go nearer the limit"
        # While the light does not rise, a saturated detector may be hiding that it does.
        flat_a = last.setting - self._healthy.setting
        hidden_w = self._steepest / gain * (next_a - self._healthy.setting)
        unproven = self._probe.rig.attenuator is None and hidden_w > self._headroom_w(self._healthy)
        if flat_a > _FLAT_SPAN * search.max_current_a or (flat_a > 0 and unproven):
            return "the light stopped rising with the current"
        # The limits describe the laser too: it should get at least half way to max_power.
        span_a = search.max_current_a - search.lasing[0].setting
        weak = self._steepest / gain * span_a < self._limit_w / 2
        confirmed = self._scale.rows and self._scale.stated is not None
        if weak and not confirmed and next_a > search.proven_a():
            return (
                f"at {self._steepest / gain:.2g} W/A the laser could not give half of that, so "
                "the path may lose more than stated (check it; if it is right, lower "
                "`laser.max_power` to what the laser can give)"
            )
        return None

    def _learn(self, point: Point) -> None:
        search = self._search
        if _slope(self._healthy, point) > _FLAT * self._steepest:
            self._healthy = point
        # Over a long base, so that neither noise nor a jump passes for the slope.
        base = [each for each in search.lasing if each.signal <= 0.7 * point.signal]
        self._slope = max(_slope((base or search.lasing)[-1 if base else 0], point), 1e-30)
        self._steepest = max(self._steepest, self._slope)
        self._scale.fit(search.lasing)
        self._scale.compare(search.lasing)

    def curve(self) -> tuple[LaserCurve, tuple[Point, ...]]:
        """Fill in the bends, time the largest step, and return the curve with its raw points."""
        search, probe, gain = self._search, self._probe, self._scale.gain
        top = max(search.points, key=lambda point: point.signal)

        def measure(current_a: float) -> Point:
            point = probe.point(current_a)
            probe.meter.progress.report("laser", 0.5, current_a, probe.power_w(point))
            return point

        points = refine(
            search.points,
            measure,
            lambda signal: 2e-3 * np.abs(signal) + 2e-6 * top.signal,
            finest=max(5e-6 * search.max_current_a, 0.75 * probe.resolution_a),
            budget=_REFINEMENTS,
        )
        near = [point for point in points if point.signal <= 0.95 * top.signal]
        probe.time_laser(points[0], probe.point(near[-1].setting))
        currents_a, signals, errors = columns(points)
        knots_a, knots_w = rising(currents_a, signals / gain, errors / gain)
        if len(knots_a) < 3:
            raise Refused("The light is too faint against the detector's noise to give a curve.")
        if self._reached or knots_w[-1] > self._limit_w:
            # The top current stands for the limit: so a plan at the limit runs, and is not over it.
            count = min(len(knots_w) - 1, int(np.searchsorted(knots_w, self._limit_w)))
            knots_a, knots_w = knots_a[: count + 1], (*knots_w[:count], self._limit_w)
        threshold_a, slope, _ = lasing_line(np.array(knots_a), np.array(knots_w))
        curve = LaserCurve(knots_a, knots_w, threshold_a, slope, probe.settle_s, probe.resolution_a)
        self.warnings += _oddities(curve, search.quantum_w_per_a)
        return _below_jumps(curve), tuple(points)


def _slope(low: Point, high: Point) -> float:
    return (high.signal - low.signal) / (high.setting - low.setting)


def _oddities(curve: LaserCurve, quantum_w_per_a: float) -> list[str]:
    warnings = []
    if curve.slope_w_per_a > 1.05 * quantum_w_per_a:
        warnings.append(
            f"The laser's slope of {curve.slope_w_per_a:.3g} W/A is more than a single diode can "
            f"give ({quantum_w_per_a:.3g} W/A). Is the path's loss overstated, or the table?"
        )
    return warnings + [
        f"The light jumps from {low_w * 1e3:.3g} to {high_w * 1e3:.3g} mW at "
        f"{curve.current_a(low_w) * 1e3:.4g} mA. A power between them will come out as the lower."
        for low_w, high_w in curve.jumps_w
    ]


def _below_jumps(curve: LaserCurve) -> LaserCurve:
    """Give each power inside a jump the current before it, lest it come out higher than asked."""
    knots, threshold_a = dict(zip(curve.powers_w, curve.currents_a, strict=True)), curve.threshold_a
    for low_w, high_w in curve.jumps_w:
        knots[high_w - 1e-6 * (high_w - low_w)] = 0.999 * knots[low_w] + 0.001 * knots[high_w]
        if low_w < 0.2 * high_w:
            threshold_a = knots[low_w]
    powers_w, currents_a = zip(*sorted(knots.items()), strict=True)
    return replace(curve, currents_a=currents_a, powers_w=powers_w, threshold_a=threshold_a)
