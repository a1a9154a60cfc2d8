"""What a calibration knows of each instrument. Curves are straight lines between knots."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, Self, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...drivers.roles import CaptureLimits, WaveformLimits
from ...errors import InputError, Refused

_THRESHOLD_DRIFT = 1e-3  # A threshold moves about 1.5% a kelvin, and a TEC holds 0.1 K or better.
_TENTHS = 10.0  # The released file format keeps an attenuator's voltages in tenths of a volt.


@dataclass(frozen=True)
class LaserCurve:
    """Launch power against drive current.

    Attributes
    ----------
    currents_a, powers_w
        In amperes and watts. Both rise strictly, from zero.
    threshold_a, slope_w_per_a
        The straight line that the curve follows once it lases.
    settle_s
        The seconds that the light takes to settle after a change.
    resolution_a
        The step to which the controller was seen to round a current.
    """

    currents_a: tuple[float, ...]
    powers_w: tuple[float, ...]
    threshold_a: float
    slope_w_per_a: float
    settle_s: float
    resolution_a: float = 0.0

    def __post_init__(self) -> None:
        require_knots("the laser's currents and powers", self.currents_a, self.powers_w)
        if self.currents_a[0] != 0 or self.powers_w[0] != 0:
            raise InputError("the laser's curve must start at zero current and power")
        require_positive("the laser's slope", self.slope_w_per_a)
        require_not_negative("the laser's threshold and settling", self.threshold_a, self.settle_s)
        require_not_negative("the laser's resolution", self.resolution_a)

    @property
    def max_power_w(self) -> float:
        """The highest calibrated power, in watts."""
        return self.powers_w[-1]

    @property
    def error_w(self) -> float:
        """The watts by which the current's steps, or the threshold's drift, put a power off."""
        error_a = max(self.resolution_a / 2, _THRESHOLD_DRIFT * self.threshold_a)
        return error_a * self.slope_w_per_a

    @property
    def least_power_w(self) -> float:
        """The power in watts above which every power can be set, to within 5%."""
        return max([20 * self.error_w, *(high_w for _, high_w in self.jumps_w)])

    @property
    def jumps_w(self) -> tuple[tuple[float, float], ...]:
        """The spans of power that the light jumps over. Asking for one gives its lower end."""
        # A jump is ten times as steep as the curve, and over 1% of the power.
        knots = pairwise(zip(self.currents_a, self.powers_w, strict=True))
        return tuple(
            (low_w, high_w)
            for (low_a, low_w), (high_a, high_w) in knots
            if high_w - low_w > max(10 * self.slope_w_per_a * (high_a - low_a), 0.01 * high_w)
        )

    def current_a(self, power_w: float) -> float:
        """Find the current that launches a power, or refuse one beyond the curve.

        Parameters
        ----------
        power_w
            In watts.

        Returns
        -------
        float
            Amperes.
        """
        if not 0 <= power_w <= self.powers_w[-1]:
            raise Refused(
                f"A launch power of {power_w * 1e3:.6g} mW is outside the calibrated "
                f"0 to {self.max_power_w * 1e3:.6g} mW."
            )
        return _interpolate(power_w, self.powers_w, self.currents_a)

    def power_w(self, current_a: float) -> float:
        """Find the power that a current launches, or refuse one beyond the curve.

        Parameters
        ----------
        current_a
            In amperes.

        Returns
        -------
        float
            Watts.
        """
        if not 0 <= current_a <= self.currents_a[-1]:
            raise Refused(
                f"A current of {current_a * 1e3:.6g} mA is outside the calibrated "
                f"0 to {self.currents_a[-1] * 1e3:.6g} mA."
            )
        return _interpolate(current_a, self.currents_a, self.powers_w)


@dataclass(frozen=True)
class AttenuatorCurve:
    """An attenuator's true attenuation against its setting, and its wait after a step.

    `settings` and `setting` are in the attenuator's own unit, dB or volts. The fields are as a
    calibration file has them.

    Attributes
    ----------
    commands_db, extras_db
        Settings, and the attenuation beyond the least that each gives, in dB.
    steps_db, waits_s
        Sizes of a step in dB, and the seconds that each takes to settle.
    move_s
        How long the command for a typical step takes to return.
    by_voltage
        Whether it is set in volts. `commands_db` and `steps_db` then count tenths of a volt, and
        every step takes the one wait.
    """

    commands_db: tuple[float, ...]
    extras_db: tuple[float, ...]
    steps_db: tuple[float, ...]
    waits_s: tuple[float, ...]
    move_s: float = 0.0
    by_voltage: bool = False

    def __post_init__(self) -> None:
        require_knots("the attenuator's settings and losses", self.commands_db, self.extras_db)
        if self.extras_db[0] != 0:
            raise InputError("the attenuator's true attenuation must start at 0 dB")
        if not (0 < len(self.steps_db) == len(self.waits_s) and _rising((0, *self.steps_db))):
            raise InputError("the attenuator's steps must rise, each with its wait")
        require_not_negative("the attenuator's waits", self.move_s, *self.waits_s)

    @classmethod
    def of_voltages(
        cls, volts: Sequence[float], extras_db: Sequence[float], span_v: float, wait_s: float
    ) -> Self:
        """Make a voltage-driven attenuator's curve.

        Parameters
        ----------
        volts, extras_db
            Voltages, and the attenuation beyond the least that each gives, in dB.
        span_v, wait_s
            The largest step, in volts, and the seconds that it takes to settle.

        Returns
        -------
        AttenuatorCurve
        """
        commands = tuple(in_tenths(each) for each in volts)
        return cls(commands, tuple(extras_db), (in_tenths(span_v),), (wait_s,), by_voltage=True)

    @property
    def settings(self) -> tuple[float, ...]:
        """The setting for each of `extras_db`, in volts if `by_voltage` and otherwise in dB."""
        return tuple(map(self.from_stored, self.commands_db))

    def setting(self, extra_db: float) -> float:
        """Find the setting for an attenuation.

        Parameters
        ----------
        extra_db
            In dB beyond the least.

        Returns
        -------
        float
            In volts if `by_voltage`, and otherwise in dB.
        """
        return self.from_stored(self.command_db(float(extra_db)))

    def from_stored(self, stored: float) -> float:
        """Convert a setting as the file has it, here or in `Calibration.attenuator_points`.

        Parameters
        ----------
        stored
            In dB, or in tenths of a volt.

        Returns
        -------
        float
            In dB, or in volts.
        """
        return stored / _TENTHS if self.by_voltage else stored

    @property
    def range_db(self) -> float:
        """The most attenuation beyond the least that the detector could verify."""
        return self.extras_db[-1]

    @overload
    def command_db(self, extra_db: float) -> float: ...

    @overload
    def command_db(self, extra_db: NDArray[np.float64]) -> NDArray[np.float64]: ...

    def command_db(self, extra_db: float | NDArray[np.float64]) -> float | NDArray[np.float64]:
        """As `setting`, but in the unit of `commands_db`.

        Parameters
        ----------
        extra_db
            In dB beyond the least; any shape.

        Returns
        -------
        float or ndarray
            The setting.
        """
        if not isinstance(extra_db, float):
            commands = np.vectorize(self.command_db, [float])(np.asarray(extra_db, dtype=float))
            return commands if commands.ndim else float(commands)
        if not 0 <= extra_db <= self.range_db:
            raise Refused(
                f"An attenuation of {extra_db:.6g} dB is outside the calibrated "
                f"0 to {self.range_db:.6g} dB."
            )
        return _interpolate(extra_db, self.extras_db, self.commands_db)

    def settle_s(self, step_db: float) -> float:
        """Find how long to wait after the attenuator has been set.

        Parameters
        ----------
        step_db
            The size of the step, either way.

        Returns
        -------
        float
            Seconds.
        """
        size_db = abs(step_db)
        if size_db <= self.steps_db[0]:
            return self.waits_s[0] if size_db else 0.0
        if size_db >= self.steps_db[-1]:  # A motor's time goes with the distance.
            return self.waits_s[-1] * size_db / self.steps_db[-1]
        return _interpolate(size_db, self.steps_db, self.waits_s)


def in_tenths(volts: float) -> float:
    """An attenuator's voltage as the calibration file keeps it."""
    return round(volts * _TENTHS, 12)


@dataclass(frozen=True)
class DetectorModel:
    """What a calibration found of the detector.

    Attributes
    ----------
    unit
        That of its readings, and of the levels here.
    dark, noise
        The mean and the standard deviation of one dark reading.
    min_signal, max_signal
        The usable range of dark-corrected readings: from ten times the noise and the dark level's
        drift, to the highest that the sweep verified.
    volts_per_watt
        Negative for an inverting photodiode, whose driver turns its readings upright.
    read_s
        The seconds that one reading takes.
    """

    unit: Literal["W", "V"]
    dark: float
    noise: float
    min_signal: float
    max_signal: float
    volts_per_watt: float | None
    read_s: float

    def __post_init__(self) -> None:
        if not math.isfinite(self.dark):
            raise InputError("the detector's dark level must be finite")
        require_not_negative("the detector's noise and timing", self.noise, self.read_s)
        require_not_negative("the detector's range", self.min_signal, self.max_signal)
        if self.volts_per_watt is not None:
            require_positive("the detector's volts per watt", abs(self.volts_per_watt))


def require_positive(what: str, value: float) -> None:
    if not 0 < value < math.inf:
        raise InputError(f"{what} must be positive and finite, not {value}")


def require_not_negative(what: str, *values: float) -> None:
    if not all(0 <= value < math.inf for value in values):
        raise InputError(f"{what} must be finite and not negative")


def _rising(values: Sequence[float]) -> bool:
    return all(-math.inf < low < high < math.inf for low, high in pairwise(values))


def require_knots(what: str, xs: Sequence[float], ys: Sequence[float]) -> None:
    if not (1 < len(xs) == len(ys) and _rising(xs) and _rising(ys)):
        raise InputError(f"{what} must be two or more finite pairs that rise strictly")


def _interpolate(x: float, xs: Sequence[float], ys: Sequence[float]) -> float:
    """`numpy.interp` for one float, which the loop needs every round, at a tenth of the cost."""
    i = bisect_left(xs, x, 1)
    share = (x - xs[i - 1]) / (xs[i] - xs[i - 1])
    return min(ys[i], ys[i - 1] + share * (ys[i] - ys[i - 1]))  # Rounding must not pass a knot.


@dataclass(frozen=True)
class CaptureModel:
    """What a generator, its modulator and an oscilloscope can play and capture together.

    `bandwidth_hz` is 0.35 over the rise time of the whole chain. One capture takes its own
    duration, and `fixed_s`, and `sample_s` for each sample.
    """

    generator: WaveformLimits
    scope: CaptureLimits
    bandwidth_hz: float
    fixed_s: float
    sample_s: float

    def __post_init__(self) -> None:
        require_positive("the bandwidth", self.bandwidth_hz)
        for key, value in vars(self.generator).items():
            require_positive(f"the generator's {key}", value)
        require_positive("the scope's most_samples", self.scope.most_samples)
        require_positive("the scope's least_interval_s", self.scope.least_interval_s)
        require_not_negative("a capture's noise", self.scope.noise_v, self.scope.relative_noise)
        require_not_negative("a capture's time", self.fixed_s, self.sample_s)

    def noise_v(self, mean_v: float) -> float:
        """The most that one sample's noise may be, in a signal that has this mean."""
        return math.hypot(self.scope.noise_v, self.scope.relative_noise * mean_v)


@dataclass(frozen=True)
class ModulatorCurve:
    """Transmission against the generator's voltage, from the null to the peak.

    It is a share of the light at `open_v`, where the rest of the calibration was made. `capture`
    is None unless the detector is an oscilloscope.
    """

    volts: tuple[float, ...]
    transmissions: tuple[float, ...]
    open_v: float
    capture: CaptureModel | None = None

    def __post_init__(self) -> None:
        falls = len(self.volts) > 1 and self.volts[0] > self.volts[-1]
        rising_v = [-each for each in self.volts] if falls else self.volts
        require_knots("the modulator's voltages and transmissions", rising_v, self.transmissions)
        require_positive("the modulator's least transmission", self.transmissions[0])
        if not math.isfinite(self.open_v):
            raise InputError("the modulator's open voltage must be finite")

    @property
    def extinction_db(self) -> float:
        return 10 * math.log10(self.transmissions[-1] / self.transmissions[0])

    @property
    def mean_transmission(self) -> float:
        """Half way from the null to the peak, which is a symbol's level of 1."""
        return (self.transmissions[0] + self.transmissions[-1]) / 2

    def drive_v(self, levels: ArrayLike) -> NDArray[np.float64]:
        """The voltages that make the light linear in level: the least at 0, the most at 2."""
        least, most = self.transmissions[0], self.transmissions[-1]
        wanted = least + (most - least) * np.asarray(levels, dtype=float) / 2
        return np.asarray(np.interp(wanted, self.transmissions, self.volts))
