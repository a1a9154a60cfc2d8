"""What the guard holds a laser to."""

import math
from dataclasses import dataclass
from typing import Protocol

from ...errors import InputError


@dataclass(frozen=True)
class CutOff:
    """The most light that the detector may see, and the name of that limit.

    A reading is `dark`, and `per_watt` more for each watt.
    """

    most_w: float = math.inf
    name: str = ""
    per_watt: float = 1.0
    dark: float = 0.0


@dataclass(frozen=True)
class Limits:
    """What a guard holds its laser to.

    Parameters
    ----------
    max_current_a
        The most current that the diode may take.
    max_power_w
        The most launch power that every part of the bench can take.
    needs_tec
        Whether the controller's TEC must be on, and free of faults.
    hang_timeout_s
        The silence that the watchdog takes for a hang.
    cut_off
        The reading above which the monitor switches off.
    max_power_name
        The limit that `max_power_w` comes from, for messages.
    """

    max_current_a: float
    max_power_w: float
    needs_tec: bool = True
    hang_timeout_s: float = 20.0
    cut_off: CutOff = CutOff()
    max_power_name: str = "the bench's limit"

    def __post_init__(self) -> None:
        for name in ("max_current_a", "max_power_w", "hang_timeout_s"):
            if not 0 < getattr(self, name) < math.inf:
                raise InputError(f"{name} must be positive and finite, not {getattr(self, name)}")


class Curve(Protocol):
    """A calibrated, rising L-I curve."""

    @property
    def max_power_w(self) -> float: ...

    def current_a(self, power_w: float) -> float: ...
