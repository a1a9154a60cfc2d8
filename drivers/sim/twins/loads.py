"""What a simulated generator of any make may be cabled to. Each has a high impedance."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ..optics.path import Path

_AMPERES_PER_VOLT, _LIMIT_A = 0.2, 0.95


class OnModulator:
    path: Path
    suffix: ClassVar[str] = "G"
    label_options: ClassVar[dict[str, Any]] = {"min_voltage": 0.0, "max_voltage": 1.0}

    def deliver(self, volts: NDArray[np.float64], rate_hz: float) -> None:
        assert self.path.modulator is not None
        self.path.modulator.drive(volts, rate_hz)


class OnAttenuator:
    path: Path
    suffix: ClassVar[str] = "V"
    label_options: ClassVar[dict[str, Any]] = {"max_voltage": 5.0}

    def deliver(self, volts: NDArray[np.float64], rate_hz: float) -> None:
        self.path.voltage.follow(volts, rate_hz)


class OnLaser:
    """The control input of a current source, whose limit is set by hand."""

    path: Path
    suffix: ClassVar[str] = "L"
    label_options: ClassVar[dict[str, Any]] = {
        "amperes_per_volt": _AMPERES_PER_VOLT,
        "external_limit": _LIMIT_A,
    }
    setpoint_a = 0.0

    def deliver(self, volts: NDArray[np.float64], rate_hz: float) -> None:
        """Of a signal that moves, the laser is taken to give the peak."""
        self.setpoint_a = max(float(volts.max()), 0.0) * _AMPERES_PER_VOLT
        if not self.setpoint_a:
            self.path.current.jump(0.0)
        elif (current_a := min(self.setpoint_a, _LIMIT_A)) != self.path.current.target:
            self.path.drive(current_a, 0.0)
