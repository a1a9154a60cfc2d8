"""From no light to lasing: the part of the sweep in which readings cannot be trusted yet.

A diode gives at most one photon for each electron, so hν/e watts for each ampere. That bounds the
current here, whatever the detector says.
"""

import math
import time

import numpy as np

from ...drivers.rig import Rig
from ...drivers.safety.guard import PROBE_STEP
from ...errors import InputError, Refused
from ..stored.record import Point
from .meter import columns
from .probing import Probe, measure_settling
from .scale import PowerScale

HC_OVER_E = 1.239842e-6  # volt metres
LEAST_EFFICIENCY = 0.1  # of hν/e: a lower slope is taken for a path that loses more than stated
_DARK_LIMIT, _SPONTANEOUS_LIMIT = 0.15, 0.3  # of max_current: with no light, and with no lasing
_DETECTABLE = 20  # times the noise of one reading
_KNEE = 8  # the rise over a doubling of current that spontaneous emission does not make
_REVERSED = 10  # times the least that is seen: a drifting dark level stays within it
_OPENING_S = 1.0  # for an attenuator that may still be opening
_MOST_POINTS = 2000


def check_search(rig: Rig, scale: PowerScale, threshold_a: float | None) -> None:
    """Raise `InputError` for inputs that the search could not rely on."""
    if threshold_a is not None and not 0 <= threshold_a < rig.laser.limits.max_current_a:
        raise InputError(
            "`laser.threshold` must be from zero to below `laser.max_current`, "
            f"not {threshold_a * 1e3:.6g} mA."
        )
    slope = scale.table_slope_w_per_a
    if scale.stated is None and slope < LEAST_EFFICIENCY * HC_OVER_E / rig.wavelength_m:
        raise InputError(
            f"The slope of the `--li-table`, {slope:.3g} W/A, is too low to believe by itself. "
            "Check its units; if they are right, give `path_loss` too, and for an oscilloscope "
            "`detector.responsivity`."
        )


class Search:
    """`points` rise in current. `knee` is the index of the first that lases, once one does."""

    def __init__(self, probe: Probe, threshold_a: float | None) -> None:
        self.probe, self.scale = probe, probe.scale
        self.max_current_a = probe.rig.laser.limits.max_current_a
        self.longest_step_a = 0.9 * PROBE_STEP * self.max_current_a  # with room for rounding
        self.quantum_w_per_a = HC_OVER_E / probe.rig.wavelength_m
        self._stated_a = threshold_a or 0.0
        self._credible = min(
            LEAST_EFFICIENCY * self.quantum_w_per_a, self.scale.table_slope_w_per_a / 2
        )
        # The current that could just reach the limit, in a perfect diode.
        self._allowance_a = probe.limit_w / self.quantum_w_per_a
        self.points: list[Point] = []
        self.knee: int | None = None

    @property
    def lasing(self) -> list[Point]:
        return [] if self.knee is None else self.points[self.knee :]

    def safe_at_any_loss_a(self) -> float:
        """Up to this current the limit holds however much the path loses."""
        below_a = self.points[self.knee - 1].setting if self.knee else 0.0
        return max(below_a, self._stated_a) + 0.9 * self._allowance_a

    def _reach_a(self, share: float) -> float:
        """The highest current to try: safe at any loss, and no more than a likely threshold."""
        likely_a = max(share * self.max_current_a, 1.5 * self._stated_a)
        return min(self.safe_at_any_loss_a(), likely_a, self.max_current_a)

    def _next_a(self, current_a: float) -> float:
        """Small steps at first, so that even a low threshold has points below it."""
        if self.probe.resolution_a > 0.25 * self._allowance_a:
            raise Refused(
                f"The controller sets current in steps of {self.probe.resolution_a * 1e3:.2g} mA, "
                f"too coarse to approach a limit of {self.probe.limit_w * 1e3:.3g} mW. Raise "
                "the limit if the bench can take it, or use a controller with a smaller range."
            )
        step_a = min(0.2 * self._allowance_a, self.longest_step_a)
        step_a = min(step_a, max(0.2 * current_a, 1e-3 * self.max_current_a))
        return current_a + max(step_a, self.probe.resolution_a)

    def first_light(self) -> Point:
        """Find the least light that the detector can see, and time the laser on it."""
        probe, meter = self.probe, self.probe.meter
        reach_a, seen = self._reach_a(_DARK_LIMIT), _DETECTABLE * meter.spread(0)
        point = dark = Point(0.0, 0.0, meter.dark_error)
        current_a = 0.0
        for _ in range(_MOST_POINTS):
            if point.signal > seen or current_a >= reach_a:
                break
            current_a = min(self._next_a(current_a), reach_a)
            point = probe.point(current_a)
            if probe.rig.detector.unit == "V" and point.signal < -_REVERSED * seen:
                raise Refused(
                    "The detector's voltage moves the wrong way as the light rises. "
                    "`detector.responsivity` must be negative for an inverting photodiode, and "
                    "positive for any other."
                )
        for _ in range(10):
            if point.signal <= seen:
                probe.rig.laser.wait(_OPENING_S / 10)
                point = probe.point(point.setting)
        if point.signal <= seen:
            raise Refused(
                f"No light reached the detector at {point.setting * 1e3:.3g} mA, and the current "
                "is not raised in search of it. Check the path, its connectors and any shutter. "
                "If the laser's threshold is higher, give it as `laser.threshold`."
            )
        measure_settling(meter, "first light", time.perf_counter())
        probe.time_laser(dark, probe.point(point.setting), rough=True)
        return point

    def find_lasing(self) -> None:
        """Raise the current from first light until the slope is a laser's."""
        start_a = self.first_light().setting
        self.points = [Point(0.0, 0.0, self.probe.meter.dark_error)]
        current_a = self._next_a(0.0)
        for _ in range(_MOST_POINTS):
            if self.add(self.probe.point(current_a)) and self.knee is None and self._is_lasing():
                self.knee = len(self.points) - 1
            if self._slope_is_credible():
                return
            if self.knee is not None:
                knee_a = self.points[self.knee].setting
                reach_a = self._reach_a(knee_a / self.max_current_a + _DARK_LIMIT / 2)
            else:  # Spontaneous emission shows that the path is open, and that this is not lasing.
                reach_a = max(
                    _SPONTANEOUS_LIMIT * self.max_current_a, 1.5 * self._stated_a, start_a
                )
            reach_a = min(reach_a, self.max_current_a)
            if current_a >= reach_a:
                break
            current_a = min(self._next_a(current_a), reach_a)
        raise self._too_faint()

    def add(self, point: Point) -> bool:
        """False if the controller rounded the current back to the last one."""
        last = self.points[-1]
        if point.setting <= last.setting:
            return False
        self.points.append(point)
        if point.signal + 6 * math.hypot(point.error, last.error) < 0.8 * last.signal:
            raise Refused(
                f"The light fell as the current rose to {point.setting * 1e3:.4g} mA, so the sweep "
                "stopped. Check that nothing blocks the path, and the connectors."
            )
        probe, power_w = self.probe, self.probe.power_w(point)
        probe.meter.progress.report("laser", power_w / probe.limit_w, point.setting, power_w)
        return True

    def _is_lasing(self) -> bool:
        """Whether the newest point lases: by its slope, or by shape alone if the scale is off."""
        stated, last = self.scale.stated, self.points[-1]
        if stated is not None and least_slope_between(*self.points[-2:]) >= self._credible * stated:
            return True
        currents_a, signals, errors = columns(self.points)
        half = np.interp(last.setting / 2, currents_a, signals + 3 * errors)
        return bool(last.signal - 5 * last.error > _KNEE * max(half, last.error))

    def least_slope(self) -> float:
        """Signal per ampere. The step across the threshold does not count: it may hold a jump."""
        lasing = self.lasing
        return max((least_slope_between(low, lasing[-1]) for low in lasing[:-1]), default=0.0)

    def _slope_is_credible(self) -> bool:
        if self.scale.stated is not None:
            return self.least_slope() >= self._credible * self.scale.stated
        # With a table alone the scale comes from this slope, so it has to be precise.
        first, last = (self.lasing or self.points[-1:])[0], self.points[-1]
        return last.signal - first.signal > max(50 * last.error, first.signal / 2)

    def _too_faint(self) -> Refused:
        where = f"at {self.points[-1].setting * 1e3:.3g} mA"
        if self.scale.stated is None or self.least_slope() <= 0:
            return Refused(
                f"The light is still faint {where}, so the sweep stopped. Check the path and "
                "`path_loss`. If the laser's threshold is higher, give it as `laser.threshold`."
            )
        slope = self.least_slope() / self.scale.stated
        return Refused(
            f"The laser's slope seems to be {slope:.2g} W/A {where}, and under "
            f"{self._credible:.2g} W/A it is likelier that the path loses more than `path_loss` "
            "says, so the sweep stopped. Check the path. If the laser is that weak, confirm it "
            "with `--li-table`; if its threshold is higher, give it as `laser.threshold`."
        )


def least_slope_between(low: Point, high: Point) -> float:
    """Signal per ampere between two points, less what noise could have added."""
    rise = high.signal - low.signal - 4 * math.hypot(low.error, high.error)
    return rise / (high.setting - low.setting)
