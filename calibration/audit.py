"""Proof, as the sweep climbs, that a reading still means what it meant lower down."""

import math
from dataclasses import dataclass

from fsoharq.calibration.meter import decibels, relative_error
from fsoharq.calibration.probing import Probe
from fsoharq.calibration.record import Point
from fsoharq.errors import Refused

DRIFT = 0.02
COMPRESSION = 0.005
_DIM_DB = 6.0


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

    def __init__(self, probe: Probe, first: Point) -> None:
        self._probe = probe
        self.passed = [Audited(probe.point(first.setting, fine=True))]

    def run(self, point: Point) -> bool:
        """Add the point to `passed`, unless the detector saturates at it."""
        probe = self._probe
        lower = [each for each in self.passed if each.point.signal <= 0.55 * point.signal]
        anchor = lower[-1] if lower else self.passed[0]
        low = probe.point(anchor.point.setting, fine=True)
        high = probe.point(point.setting, fine=True)
        fading = max(require_same(anchor.point, low), require_same(point, high))
        compression = 1.0
        if probe.rig.attenuation_range_db is not None:
            least_db, most_db = probe.rig.attenuation_range_db
            step_db = min(_DIM_DB, most_db - least_db)
            probe.attenuate(least_db + step_db, high.signal, step_db)
            dim_low = probe.point(low.setting, fine=True)
            dim_high = probe.point(high.setting, fine=True)
            probe.attenuate(least_db, dim_high.signal, -step_db)
            compression = _ratio([dim_high, low], [dim_low, high])
        audited = Audited(high, anchor.compression * compression, anchor.fading * fading)
        if audited.compression > 1 + COMPRESSION:
            return False
        self.passed.append(audited)
        return True


def require_same(before: Point, now: Point) -> float:
    """The factor by which the light has surely faded between two visits to one setting."""
    fading = _ratio([before], [now])
    if not 1 / (1 + DRIFT) <= fading <= 1 + DRIFT:
        change_db = decibels(now.signal / before.signal)
        raise Refused(
            f"The light {'fell' if change_db < 0 else 'rose'} by {min(abs(change_db), 99):.2g} dB "
            "at unchanged settings, so the calibration stopped. It needs a still path and a laser "
            "at a steady temperature: check the connectors, and let the bench warm up."
        )
    return fading


def _ratio(above: list[Point], below: list[Point]) -> float:
    """The ratio of two products, moved towards 1 by as much as noise could explain."""
    log = sum(math.log(max(point.signal, point.error)) for point in above)
    log -= sum(math.log(max(point.signal, point.error)) for point in below)
    noise = min(4 * relative_error(*above, *below), 0.5)
    return math.exp(math.copysign(max(abs(log) - noise, 0.0), log))
