"""How much light an operator may set by hand, and how it is held to that.

A misaligned beam misses the detector, so a faint reading proves nothing and no bound here rests on
one. A calibrated laser is set by power. Any other is set by current, up to a low ceiling.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from ...calibration import Calibration
from ...calibration.bench.laser.threshold import HC_OVER_E
from ...drivers.roles import Identity
from ...drivers.safety.limits import Curve
from ...errors import InputError, Refused
from ..settings import units
from ..settings.bench import Bench, stored_calibration

USUAL_W = 0.01  # from a calibrated laser, unless the operator names more
_ABOVE_THRESHOLD_W = 0.02  # that a perfect diode would give at the ceiling
_SHARE_OF_MAX_CURRENT = 0.1  # the ceiling where no threshold is stated
_MOST_BLIND_W = 0.1
_MARGIN = 0.9


class Level(NamedTuple):
    """A launch power or a drive current."""

    value: float
    unit: Literal["W", "A"]

    @classmethod
    def parse(cls, text: str, unit: Literal["W", "A"] = "W") -> "Level":
        """`unit` is the one to ask for, if the text has none."""
        if text.strip().endswith(("A", "W", "dBm")):
            unit = "A" if text.strip().endswith("A") else "W"
        return cls(units.parse(text, unit), unit)

    def __str__(self) -> str:
        return units.show(self.value, self.unit)


@dataclass(frozen=True)
class _Blind:
    """Stands in for an L-I curve, so that the guard and the controller hold a current's ceiling."""

    max_power_w: float
    ceiling_a: float

    def current_a(self, power_w: float) -> float:
        return self.ceiling_a * power_w / self.max_power_w


@dataclass(frozen=True)
class Allowance:
    """The `top` level, and the most light that it can be, which is what the operator confirms."""

    top: Level
    launch_w: float
    curve: Curve
    calibration: Calibration | None = None

    def guarded_w(self, level: Level) -> float:
        """What to ask of the guard for a level."""
        if level.value and (level.unit != self.top.unit or not 0 < level.value <= self.top.value):
            raise Refused(f"The laser can be set from 0 to the {self.top} confirmed, not {level}.")
        return min(self.launch_w, self.curve.max_power_w) * (level.value / self.top.value)

    def require_laser(self, identity: Identity) -> None:
        if self.calibration and (known := self.calibration.identities["laser"]) != identity:
            raise Refused(
                f"The calibration is for the laser {known}, and this is {identity}. Give a "
                "current in place of a power."
            )


def quantum_w_per_a(bench: Bench) -> float:
    """A diode gives at most one photon for each electron."""
    return HC_OVER_E / bench.tables.laser.wavelength_m


def _by_current(bench: Bench, wanted_a: float | None) -> Allowance:
    laser, slope = bench.tables.laser, quantum_w_per_a(bench)
    # Aligning lowers the loss, so none of the stated one may protect the detector.
    limit_w = min(bench.limits().max_power_w, bench.tables.detector.max_input_w)
    if laser.threshold_a:
        ceiling_a = laser.threshold_a + min(_ABOVE_THRESHOLD_W, _MARGIN * limit_w) / slope
        # A threshold that is mistyped must not open the way to full power.
        plausible_a = max(2 * _SHARE_OF_MAX_CURRENT * laser.max_current_a, _MOST_BLIND_W / slope)
        ceiling_a = min(ceiling_a, plausible_a, laser.max_current_a)
    else:
        ceiling_a = min(_SHARE_OF_MAX_CURRENT * laser.max_current_a, _MARGIN * limit_w / slope)
    # Rounded down to what is shown, so that the figure on show can be typed.
    shown_a = units.parse(units.show(ceiling_a, "A", 3), "A")
    if shown_a > ceiling_a * (1 + 1e-9):
        shown_a = units.parse(units.show(0.99 * ceiling_a, "A", 3), "A")
    if wanted_a is not None and wanted_a > shown_a:
        hint = "" if laser.threshold_a else " If it lases only above that, give `laser.threshold`."
        raise Refused(
            f"Set by current, this laser goes no higher than {Level(shown_a, 'A')}, whatever the "
            f"detector reads.{hint}"
        )
    top_a = wanted_a or shown_a
    launch_w = slope * top_a  # What the operator is told does not trust the threshold.
    return Allowance(Level(top_a, "A"), launch_w, _Blind(min(launch_w, limit_w), top_a))


def allowance(bench: Bench, top: Level | None = None) -> Allowance:
    """Refuses a `top` that is too high. With none, a low one: in watts if there is a curve."""
    if top is not None and not top.value > 0:
        raise InputError(f"The laser's highest level must be above zero, not {top}.")
    calibration = stored_calibration(bench)
    if top.unit == "A" if top else calibration is None:
        return _by_current(bench, top.value if top else None)
    if calibration is None:
        raise Refused(
            "With no calibration in force the laser is set by current, not power: give up to "
            f"{_by_current(bench, None).top}."
        )
    limit_w = min(bench.limits(calibration).max_power_w, calibration.laser.max_power_w)
    top = top or Level(min(USUAL_W, limit_w), "W")
    if top.value > limit_w:
        raise Refused(f"{top} is over this bench's limit of {Level(limit_w, 'W')}.")
    return Allowance(top, top.value, calibration.laser, calibration)
