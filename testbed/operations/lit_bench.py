"""A bench whose light an operator sets by hand, and the limit on that light.

A misaligned beam misses the detector, so a faint reading says nothing, and no bound here depends on
one. A calibrated laser is set by power. Any other is set by current, up to a low ceiling.
"""

import time
from dataclasses import dataclass, replace
from statistics import fmean, pstdev
from typing import Literal, NamedTuple

import numpy as np

from ...calibration import Calibration
from ...calibration.bench.threshold import HC_OVER_E
from ...drivers.rig import Rig
from ...drivers.roles import Identity
from ...drivers.safety.monitor import Curve
from ...errors import InputError, Refused
from ..settings import units
from ..settings.bench import Bench, stored_calibration
from .sensor import Loss, ScaledDetector, loss_db, store_loss

USUAL_W = 0.01  # from a calibrated laser, unless the operator names more
_ABOVE_THRESHOLD_W = 0.02  # that a perfect diode would give at the ceiling
_SHARE_OF_MAX_CURRENT = 0.1  # the ceiling where no threshold is stated
_MOST_UNCALIBRATED_W = 0.1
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
class _LinearBound:
    """Used as the L-I curve, so that the guard and the controller enforce a current's ceiling."""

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
    return HC_OVER_E / bench.source.wavelength_m


def _by_current(bench: Bench, wanted_a: float | None) -> Allowance:
    laser, slope = bench.laser, quantum_w_per_a(bench)
    # Aligning lowers the loss, so none of the stated one may protect the detector.
    limit_w = min(bench.limits().max_power_w, bench.detector.max_input_w)
    if laser.threshold_a:
        ceiling_a = laser.threshold_a + min(_ABOVE_THRESHOLD_W, _MARGIN * limit_w) / slope
        # A threshold that is mistyped must not open the way to full power.
        plausible_a = max(
            2 * _SHARE_OF_MAX_CURRENT * laser.max_current_a, _MOST_UNCALIBRATED_W / slope
        )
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
    return Allowance(Level(top_a, "A"), launch_w, _LinearBound(min(launch_w, limit_w), top_a))


def allowance(bench: Bench, top: Level | None = None) -> Allowance:
    """Refuses a `top` that is too high. With none, a low one: in watts if there is a curve."""
    most_w = bench.laser.max_power_w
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
    limit_w = min(most_w, bench.limits(calibration).max_power_w, calibration.laser.max_power_w)
    top = top or Level(min(USUAL_W, limit_w), "W")
    if top.value > limit_w:
        raise Refused(f"{top} is over this bench's limit of {Level(limit_w, 'W')}.")
    return Allowance(top, top.value, calibration.laser, calibration)


_DARK_READINGS, _FEWEST = 16, 8
_AVERAGE_S = 1.0
DIMMING_S = 1.0  # for a motor, and a reading that spans the change, to catch up
_READING_MARGIN = 1.08
_SURVEY = 17  # voltages


class ManualLight:
    """A guarded laser that is on, at first at zero and with the attenuator at its least."""

    def __init__(self, bench: Bench, rig: Rig, allowed: Allowance) -> None:
        self._bench, self._rig, self.allowed = bench, rig, allowed
        self.level, self.attenuation_db = Level(0.0, allowed.top.unit), 0.0
        allowed.require_laser(rig.laser.identity)
        known = stored_calibration(bench)
        known = known if known and known.identities == rig.identities else None
        per_watt = known.detector.volts_per_watt if known else bench.detector.volts_per_watt
        self.sensor = sensor = ScaledDetector(rig.detector, self._read, per_watt)
        # Only a calibrated path that is still says what launch power a reading stands for.
        self._known = known if allowed.calibration and bench.fader.controlled else None
        self._dimmed_at_s = self._brightest_db = 0.0
        # A voltage-driven attenuator has no scale in dB until it is calibrated.
        self._curve = known.attenuator if known else None
        self._dimmer = rig.ranging if rig.range_attenuator and not self._curve else rig
        in_db = None if self._dimmer.by_voltage else self._dimmer.setting_range
        least_db, most_db = in_db or (0.0, 0.0)
        self._least_db, self.range_db = least_db, most_db - least_db
        if self._curve:
            self.range_db = self._curve.range_db
        if rig.modulator and known and known.modulator:
            rig.modulator.open_v = known.modulator.open_v
        self._peak_known = rig.modulator is None or rig.modulator.open_v is not None
        rig.open_path()
        dark = [sensor.read() for _ in range(_DARK_READINGS + 1)][1:]  # The first finds its range.
        sensor.dark, self._noise = fmean(dark), pstdev(dark)
        cut_off = replace(bench.cut_off(known), dark=sensor.dark * sensor.scale)
        if sensor.unit == "W" and allowed.top.unit == "A" and allowed.launch_w < cut_off.most_w:
            name = "the most that the laser should give"
            cut_off = replace(cut_off, most_w=allowed.launch_w, name=name)
        rig.monitor.cut_off = cut_off
        rig.laser.on(allowed.curve, allowed.guarded_w(allowed.top))

    def _read(self) -> float:
        reading, known = self._rig.read(), self._known
        if known and self.level.value:
            extra_db = self._least_attenuation_db
            signal = reading - self.sensor.dark * self.sensor.scale - known.detector.min_signal
            expected = known.gain * self.level.value * 10 ** (-extra_db / 10)
            doubt = _READING_MARGIN * 10 ** (known.uncertainty_db / 10)
            self._rig.monitor.check_gain(signal / expected / doubt, self.level.value)
        return reading

    @property
    def _least_attenuation_db(self) -> float:
        """That which may still be in the path, while the attenuator moves."""
        return self._brightest_db if time.monotonic() < self._dimmed_at_s else self.attenuation_db

    def set(self, level: Level) -> None:
        self._rig.laser.set_power(self.allowed.guarded_w(level))
        self.level = Level(level.value, self.level.unit)
        if level.value and not self._peak_known:
            self._open_modulator()

    def _open_modulator(self) -> None:
        """Leave it at the voltage that passes the most light, which `path_loss` is stated for."""
        if (modulator := self._rig.modulator) is None:
            return

        def passed(volts: float) -> float:
            modulator.open_v = volts
            return self.sensor.read()

        self._rig.laser.wait(_AVERAGE_S / 10)
        low_v, high_v = modulator.generator.span_v
        for _ in range(2):
            volts = np.linspace(low_v, high_v, _SURVEY).tolist()
            best = int(np.argmax(list(map(passed, volts))))
            low_v, high_v = volts[max(best - 1, 0)], volts[min(best + 1, _SURVEY - 1)]
        modulator.open_v = volts[best]

    def attenuate(self, extra_db: float) -> None:
        """`extra_db` is beyond the attenuator's least, by its own scale if uncalibrated."""
        if not 0 <= extra_db <= self.range_db:
            span = f"The attenuation can be from 0 to {self.range_db:.4g} dB, not {extra_db:g} dB."
            raise Refused(span if self.range_db else "No attenuator here can be set in dB.")
        if self._curve:
            self._dimmer.set_attenuator(self._curve.setting(extra_db))
        elif self.range_db:
            self._dimmer.set_attenuator(self._least_db + extra_db)
        self._brightest_db = min(self._least_attenuation_db, extra_db)
        settle_s = self._curve.settle_s(extra_db - self._brightest_db) if self._curve else 0.0
        self._dimmed_at_s = time.monotonic() + settle_s + DIMMING_S
        self.attenuation_db = extra_db

    def confirm(self) -> None:
        """Raise unless the light has been on, as set, all along."""
        self._rig.laser.confirm()

    @property
    def lit(self) -> bool:
        return self._rig.laser.lit

    @property
    def stopped_from_outside(self) -> bool:
        """`fsoharq off` goes to the laser itself, before the guard sees its request."""
        return self._rig.laser.asked_to_stop

    def take_loss(self, launch_w: float) -> Loss:
        if self.sensor.unit != "W":
            raise Refused("The detector reads volts. The loss needs `detector.responsivity`.")
        if self.attenuation_db:
            raise Refused("`path_loss` is with the attenuator at its least. Set it to 0 dB first.")
        self._rig.laser.wait(_AVERAGE_S / 2)  # for the last change to settle
        self._open_modulator()
        readings: list[float] = []
        end = time.monotonic() + _AVERAGE_S
        while len(readings) < _FEWEST or time.monotonic() < end:
            readings.append(self.sensor.read())
            self._rig.laser.wait(0.005)
        self.confirm()
        self._rig.laser.retry(None, self._rig.confirm)
        most_w = quantum_w_per_a(self._bench) * self._rig.laser.status.setpoint_a
        expected_w = self.level.value if self.level.unit == "W" else None
        found_db = loss_db(launch_w, readings, self._noise, most_w=most_w, expected_w=expected_w)
        return store_loss(self._bench, found_db)
