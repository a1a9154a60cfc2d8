"""The laser's L-I curve: a sweep from lasing up to the limit, and the checks made during it.

A point's `setting` is a current, and its `signal` a reading less the dark level. No diode gives
more than hν/e watts for each ampere, which bounds what a step can add whatever the detector reads.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...errors import Refused
from ..stored.curves import LaserCurve
from ..stored.record import Point
from .attenuation import AttenuatorProbe
from .meter import columns, ratio_beyond_noise, require_same
from .probing import Probe, refine, rising_knots
from .scale import lasing_line
from .threshold import Search, least_slope_between

LINEAR = 0.005  # A detector further from linear than this gets a warning.
_SATURATED = {"W": 0.01, "V": 0.025}  # An oscilloscope's ranges differ a little in gain.
_DIM_DB = 10.0  # by which the attenuator dims two points, to compare their ratio
_ROUNDING = 0.55  # of the controller's step: what its rounding may add to a current


@dataclass(frozen=True)
class VerifiedPoint:
    """A point, with the factors by which the detector and the path may understate it."""

    point: Point
    compression: float = 1.0
    fading: float = 1.0

    @property
    def understated(self) -> float:
        return max(self.compression, 1.0) * max(self.fading, 1.0)


class Verification:
    """Compares each point with a trusted one of about half its power, in two ways.

    The lower point must read as it did, or else the path has changed. And the two must keep their
    ratio when the attenuator dims both, or else the detector saturates. Roll-over passes both.
    """

    def __init__(
        self, probe: Probe, attenuator: AttenuatorProbe | None, first_a: float, dim_a: float
    ) -> None:
        """`dim_a` is a current whose light is too weak to saturate the detector."""
        self._probe, self._attenuator = probe, attenuator
        self._saturated = 1 + _SATURATED[probe.rig.detector.unit]
        dim, first = probe.point(dim_a, fine=True), probe.point(first_a, fine=True)
        self.passed = [VerifiedPoint(first, self._compression(dim, first))]
        if self.passed[0].compression > self._saturated:
            raise Refused(
                f"The detector saturates already at a launch power of "
                f"{probe.power_w(first) * 1e3:.3g} mW. Lower `detector.max_input`, or add loss "
                "before the detector."
            )

    def run(self, point: Point) -> bool:
        """Add the point to `passed`, unless the detector saturates at it."""
        probe = self._probe
        lower = [each for each in self.passed if each.point.signal <= 0.55 * point.signal]
        reference = lower[-1] if lower else self.passed[0]
        low = probe.point(reference.point.setting, fine=True)
        high = probe.point(point.setting, fine=True)
        fading = require_same(reference.point, low)
        require_same(point, high)
        compression = reference.compression * self._compression(low, high)
        if compression > self._saturated:
            return False
        self.passed.append(VerifiedPoint(high, compression, reference.fading * fading))
        return True

    def _compression(self, low: Point, high: Point) -> float:
        """The two points' ratio when dimmed, over that when not; 1 without an attenuator.

        The laser is at `high`, before and after.
        """
        probe, attenuator = self._probe, self._attenuator
        if attenuator is None:
            return 1.0
        step_db = min(_DIM_DB, attenuator.reach_db)
        attenuator.attenuate(step_db, high.signal, step_db)
        dim_low = probe.point(low.setting, fine=True)
        dim_high = probe.point(high.setting, fine=True)
        attenuator.attenuate(0.0, dim_high.signal, -step_db)
        return ratio_beyond_noise([dim_high, low], [dim_low, high], math.inf)


# Shares of the limit. A sweep that gets this near has a range up to the limit itself.
_REACHED, _COARSE = 0.005, 0.02
_TARGET, _TARGET_BY_TABLE = 0.9975, 0.9955  # The scale is less sure between the rows of a table.
_FLAT = 0.2  # of the steepest slope: less is a kink, or if it lasts, the end of the useful range
_FLAT_SPAN = 0.06  # of max_current
_FULL_CURRENT = "the current reached `laser.max_current`"
_SATURATION_MESSAGE = "the detector saturates (lower `detector.max_input`, or add loss before it)"
_PLATEAU = "the light stopped rising with the current"
_MOST_POINTS = 1000


class Sweep:
    """Each step keeps within what hν/e allows above the last verified point.

    It adds to the points of the `search` for lasing. `reached` says whether it got to the limit.
    """

    def __init__(self, search: Search, attenuator: AttenuatorProbe | None) -> None:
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
        self._verification = Verification(self._probe, attenuator, last.setting, dim_a)

    @property
    def _verified(self) -> VerifiedPoint:
        """The highest point that has been verified."""
        return self._verification.passed[-1]

    def run(self) -> None:
        """Raise the current until the limit, or something else that `warnings` then names."""
        search, reason = self._search, self._raise_current()
        last = search.points[-1]
        if reason != _SATURATION_MESSAGE and not self._verify(last):
            reason = _SATURATION_MESSAGE
        top = self._verified.point
        # A plateau is no part of the curve: its currents may give more than was read.
        unseen = self._steepest * (last.setting - self._last_rising.setting) > 0.005 * last.signal
        plateau = reason == _PLATEAU or (unseen and reason == _FULL_CURRENT)
        if plateau and self._unclipped.setting < top.setting:
            top = self._unclipped
        search.points = [point for point in search.points if point.setting < top.setting] + [top]
        self.warnings += self._scale.compare(search.lasing)
        top_w = max(map(self._probe.power_w, search.points))
        # The controller's own last step may be all that is left.
        step_w = min(self._probe.resolution_a * self._steepest_possible(), _COARSE * self._limit_w)
        short_w = self._limit_w - top_w * min(self._verified.understated, 1 + _COARSE)
        self.reached = short_w <= max(_REACHED * self._limit_w, step_w)
        nonlinearity = max(abs(each.compression - 1) for each in self._verification.passed)
        if nonlinearity > LINEAR:
            self.warnings.append(
                f"The detector departs from linear by {nonlinearity:.1%}, and the curves carry "
                "that error."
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
            doubled = last.signal > 2 * self._verified.point.signal
            if (doubled or next_a > self._safe_a()) and not self._verify(last):
                return _SATURATION_MESSAGE
            unclipped_a = self._unclipped_a()
            next_a = min(next_a, self._safe_a(), unclipped_a)
            near = self._probe.power_w(last) > 0.85 * self._limit_w
            if next_a <= last.setting or not search.add(self._probe.point(next_a, fine=near)):
                if last is not self._last_rising and next_a == unclipped_a:
                    return _PLATEAU
                return "the controller's steps or the readings' noise allow no nearer approach"
            self._update_slope(search.points[-1])
        return "the sweep took too many steps"

    def _verify(self, point: Point) -> bool:
        return point.setting == self._verified.point.setting or self._verification.run(point)

    def _unclipped_a(self) -> float:
        """The highest current to try. With no attenuator, only a further rise shows that the
        detector did not clip a reading."""
        if self._probe.rig.attenuator is not None:
            return math.inf
        margin_a = self._headroom_w(self._unclipped) * self._scale.gain / (1.05 * self._slope)
        return self._unclipped.setting + margin_a - _ROUNDING * self._probe.resolution_a

    def _steepest_possible(self) -> float:
        """In W/A. A measured slope above hν/e is used in its place."""
        return max(self._search.quantum_w_per_a, 1.5 * self._steepest / self._scale.gain)

    def _headroom_w(self, point: Point) -> float:
        """How far the launch power at a point surely lies below the limit."""
        understated = self._verified.understated
        return self._limit_w - (point.signal + 3 * point.error) * understated / self._scale.gain

    def _safe_a(self) -> float:
        """The limit holds up to here, even if the path or detector failed since verification."""
        verified = self._verified.point
        margin_a = self._headroom_w(verified) / self._steepest_possible()
        return verified.setting + margin_a - _ROUNDING * self._probe.resolution_a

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
            return _PLATEAU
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
    """Give each power inside a jump the current before it, so that none comes out too high."""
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
