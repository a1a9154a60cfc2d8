"""What the guard holds a laser to."""

import math
from dataclasses import dataclass
from typing import Protocol

from ...errors import InputError


@dataclass(frozen=True)
class Limits:
    """`max_power_w` is the most launch power that every part of the bench can take."""

    max_current_a: float
    max_power_w: float
    needs_tec: bool = True
    hang_timeout_s: float = 20.0

    def __post_init__(self) -> None:
        for name in ("max_current_a", "max_power_w", "hang_timeout_s"):
            if not 0 < getattr(self, name) < math.inf:
                raise InputError(f"{name} must be positive and finite, not {getattr(self, name)}")


class Curve(Protocol):
    """A calibrated, rising L-I curve."""

    @property
    def max_power_w(self) -> float: ...

    def current_a(self, power_w: float) -> float: ...
