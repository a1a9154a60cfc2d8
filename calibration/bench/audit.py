"""Checks during the laser's sweep that the path has not changed and the detector is linear."""

import math
from dataclasses import dataclass

from ...errors import Refused
from ..stored.record import Point
from .meter import decibels, relative_error
from .probing import Probe

DRIFT = 0.02
LINEAR = 0.005  # A detector further from linear than this earns a warning.
_SATURATED = {"W": 0.01, "V": 0.025}  # An oscilloscope's ranges differ a little in gain.
_DIM_DB = 10.0


@dataclass(frozen=True)
class Audited:
    """A point, with the factors by which the detector and the path may understate it."""

    point: Point
    compression: float = 1.0
    fading: float = 1.0

    @property
    def understated(self) -> float:
        return max(self.compression, 1.0) * max(self.fading, 1.0)


class Audits:
    """Compares each point with a trusted one of about half its power, in two ways.

    The lower point must read as it did, or else the path has changed. And the two must keep their
    ratio when the attenuator dims both, or else the detector saturates. Roll-over passes both.
    """

    def __init__(self, probe: Probe, first_a: float, dim_a: float) -> None:
        """`dim_a` is a current whose light is too weak to saturate the detector."""
        self._probe = probe
        self._saturated = 1 + _SATURATED[probe.rig.detector.unit]
        dim, first = probe.point(dim_a, fine=True), probe.point(first_a, fine=True)
        self.passed = [Audited(first, self._compression(dim, first))]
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
        self.passed.append(Audited(high, compression, reference.fading * fading))
        return True

    def _compression(self, low: Point, high: Point) -> float:
        """The laser is at `high`, before and after. It is 1 without an attenuator."""
        probe = self._probe
        if probe.rig.setting_range is None:
            return 1.0
        step_db = min(_DIM_DB, probe.reach_db())
        probe.attenuate(step_db, high.signal, step_db)
        dim_low = probe.point(low.setting, fine=True)
        dim_high = probe.point(high.setting, fine=True)
        probe.attenuate(0.0, dim_high.signal, -step_db)
        return _ratio([dim_high, low], [dim_low, high], math.inf)


def require_same(before: Point, now: Point) -> float:
    """The factor by which the light has surely faded between two visits to one setting."""
    fading = _ratio([before], [now], 0.5)  # Light that is now below the noise has still fallen.
    if not 1 / (1 + DRIFT) <= fading <= 1 + DRIFT:
        change_db = decibels(now.signal / before.signal)
        raise Refused(
            f"The light {'fell' if change_db < 0 else 'rose'} by {min(abs(change_db), 99):.2g} dB "
            "at unchanged settings, so the calibration stopped. It needs a still path and a laser "
            "at a steady temperature: check the connectors, and let the bench warm up."
        )
    return fading


def _ratio(above: list[Point], below: list[Point], most_nepers: float) -> float:
    """The ratio of two products, moved towards 1 by what noise could explain, up to a limit."""
    log = sum(math.log(max(point.signal, point.error)) for point in above)
    log -= sum(math.log(max(point.signal, point.error)) for point in below)
    noise = min(4 * relative_error(*above, *below), most_nepers)
    return math.exp(math.copysign(max(abs(log) - noise, 0.0), log))
