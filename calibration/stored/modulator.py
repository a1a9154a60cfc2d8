"""What a calibration knows of a modulator, and of the way from its generator to a capture."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...drivers.roles import CaptureLimits, WaveformLimits
from ...errors import InputError
from .curves import require_knots, require_not_negative, require_positive


@dataclass(frozen=True)
class CaptureModel:
    """`bandwidth_hz` is 0.35 over the rise time of the whole chain. One capture takes its own
    duration, and `fixed_s`, and `sample_s` for each sample."""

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
        """At a level of 1."""
        return (self.transmissions[0] + self.transmissions[-1]) / 2

    def drive_v(self, levels: ArrayLike) -> NDArray[np.float64]:
        """The voltages that make the light linear in level: the least at 0, the most at 2."""
        least, most = self.transmissions[0], self.transmissions[-1]
        wanted = least + (most - least) * np.asarray(levels, dtype=float) / 2
        return np.asarray(np.interp(wanted, self.transmissions, self.volts))
