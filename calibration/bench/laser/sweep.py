"""From lasing up to the limit, without passing it."""

import math

from ...stored.record import Point
from ..audit import LINEAR, Audits
from .threshold import Search, least_slope_between

# Shares of the limit. A sweep that gets this near has a range up to the limit itself.
_REACHED, _COARSE = 0.005, 0.02
_TARGET, _TARGET_BY_TABLE = 0.9975, 0.9955  # The scale is less sure between the rows of a table.
_FLAT = 0.2  # of the steepest slope: less is a kink, or if it lasts, the end of the useful range
_FLAT_SPAN = 0.06  # of max_current
_FULL_CURRENT = "the current reached `laser.max_current`"
_SATURATED = "the detector saturates (lower `detector.max_input`, or add loss before it)"
_LEVEL = "the light stopped rising with the current"
_MOST_POINTS = 1000


class Sweep:
    """Each step keeps within what hν/e allows above the last point that passed an audit."""

    def __init__(self, search: Search) -> None:
        self._search, self._probe, self._scale = search, search.probe, search.scale
        self._limit_w = self._probe.limit_w
        self.warnings: list[str] = []
        self.reached = False
        self._scale.fit(search.lasing)
        self._probe.time_laser(search.points[0], search.points[-1])
        # The last point that the light rose well to, and the last that it rose well from.
        self._unclipped, self._last_rising = search.points[-2:]
        last = search.points[-1]
        self._slope = self._steepest = search.least_slope()  # signal per ampere
        dim_a = max(last.setting - 0.8 * last.signal / self._slope, last.setting / 5)
        self._audits = Audits(self._probe, last.setting, dim_a)

    def run(self) -> None:
        """Raise the current until the limit, or something else that `warnings` then names."""
        search, reason = self._search, self._raise_current()
        last = search.points[-1]
        if reason != _SATURATED and not self._audit(last):
            reason = _SATURATED
        top = self._audits.passed[-1].point
        # A level stretch is no part of the curve: its currents may give more than was read.
        unseen = self._steepest * (last.setting - self._last_rising.setting) > 0.005 * last.signal
        level = reason == _LEVEL or (unseen and reason == _FULL_CURRENT)
        if level and self._unclipped.setting < top.setting:
            top = self._unclipped
        search.points = [point for point in search.points if point.setting < top.setting] + [top]
        self.warnings += self._scale.compare(search.lasing)
        top_w = max(map(self._probe.power_w, search.points))
        # The controller's own last step may be all that is left.
        step_w = min(self._probe.resolution_a * self._steepest_possible(), _COARSE * self._limit_w)
        short_w = self._limit_w - top_w * min(self._audits.passed[-1].understated, 1 + _COARSE)
        self.reached = short_w <= max(_REACHED * self._limit_w, step_w)
        bent = max(abs(each.compression - 1) for each in self._audits.passed)
        if bent > LINEAR:
            self.warnings.append(
                f"The detector departs from linear by {bent:.1%}, and the curves carry that error."
            )
        if not self.reached:
            self.warnings.append(
                f"The calibrated range ends at {top_w * 1e3:.4g} mW, short of the limit of "
                f"{self._limit_w * 1e3:.4g} mW: {reason}."
            )

    def _raise_current(self) -> str:
        """Step the current up, and return why it went no further."""
        search = self._search
        for _ in range(_MOST_POINTS):
            last = search.points[-1]
            next_a = min(last.setting + self._step_a(last), search.max_current_a)
            if reason := self._reason_to_end(last, next_a):
                return reason
            doubled = last.signal > 2 * self._audits.passed[-1].point.signal
            if (doubled or next_a > self._safe_a()) and not self._audit(last):
                return _SATURATED
            unclipped_a = self._unclipped_a()
            next_a = min(next_a, self._safe_a(), unclipped_a)
            near = self._probe.power_w(last) > 0.85 * self._limit_w
            if next_a <= last.setting or not search.add(self._probe.point(next_a, fine=near)):
                if last is not self._last_rising and next_a == unclipped_a:
                    return _LEVEL
                return "the controller's steps or the readings' noise allow no nearer approach"
            self._update_slope(search.points[-1])
        return "the sweep took too many steps"

    def _audit(self, point: Point) -> bool:
        return point.setting == self._audits.passed[-1].point.setting or self._audits.run(point)

    def _unclipped_a(self) -> float:
        """With no attenuator to audit it, only a further rise shows that a reading did not clip."""
        if self._probe.rig.attenuator is not None:
            return math.inf
        margin_a = self._headroom_w(self._unclipped) * self._scale.gain / (1.05 * self._slope)
        return self._unclipped.setting + margin_a - 0.55 * self._probe.resolution_a

    def _steepest_possible(self) -> float:
        """In W/A. A measured slope above hν/e is used in its place."""
        return max(self._search.quantum_w_per_a, 1.5 * self._steepest / self._scale.gain)

    def _headroom_w(self, point: Point) -> float:
        understated = self._audits.passed[-1].understated
        return self._limit_w - (point.signal + 3 * point.error) * understated / self._scale.gain

    def _safe_a(self) -> float:
        """The limit holds up to here, even if the path or detector failed after the last audit."""
        audited = self._audits.passed[-1].point
        margin_a = self._headroom_w(audited) / self._steepest_possible()
        return audited.setting + margin_a - 0.55 * self._probe.resolution_a

    def _step_a(self, last: Point) -> float:
        # Steps in proportion to the power keep the curve's relative error even.
        rise = max(0.1 * last.signal, 0.004 * self._limit_w * self._scale.gain)
        step_a = min(rise / self._slope, 0.7 * self._headroom_w(last) / self._steepest_possible())
        return min(max(step_a, self._probe.resolution_a), self._search.longest_step_a)

    def _reason_to_end(self, last: Point, next_a: float) -> str | None:
        search, gain = self._search, self._scale.gain
        if last.setting + self._probe.resolution_a >= search.max_current_a:
            return _FULL_CURRENT
        target_w = (_TARGET_BY_TABLE if self._scale.rows else _TARGET) * self._limit_w
        if self._probe.power_w(last) >= target_w or self._headroom_w(last) < 2e-4 * self._limit_w:
            return "the readings are too noisy or unsteady to go nearer the limit"
        if last.setting - self._last_rising.setting > _FLAT_SPAN * search.max_current_a:
            return _LEVEL
        # The limits describe the laser too: it should get at least half way to max_power.
        span_a = search.max_current_a - search.lasing[0].setting
        weak = self._steepest / gain * span_a < self._limit_w / 2
        confirmed = self._scale.rows and self._scale.stated is not None
        if weak and not confirmed and next_a > search.safe_at_any_loss_a():
            return (
                f"at {self._steepest / gain:.2g} W/A the laser could not give half of that, so "
                "the path may lose more than stated (check it; if it is right, lower "
                "`laser.max_power` to what the laser can give)"
            )
        return None

    def _update_slope(self, point: Point) -> None:
        search = self._search
        if least_slope_between(self._last_rising, point) > _FLAT * self._steepest:
            self._unclipped, self._last_rising = self._last_rising, point
            # Over a long base, so that neither noise nor a jump passes for the slope, and short of
            # the newest point, which may have clipped.
            end = self._unclipped
            lower = [each for each in search.lasing if each.signal <= 0.8 * end.signal]
            base = lower[-1] if lower else search.lasing[0]
            self._slope = max((end.signal - base.signal) / (end.setting - base.setting), 1e-30)
            self._steepest = max(self._steepest, self._slope)
        self._scale.fit(search.lasing)
        self._scale.compare(search.lasing)
