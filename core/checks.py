"""The array type, and argument checks that make every refusal read the same way."""

import math
from collections.abc import Collection
from numbers import Integral, Real

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError

Floats = NDArray[np.float64]


def number(name: str, value: object, low: float, high: float, unit: str = "") -> float:
    """Return `value` as a float, or refuse it unless it lies from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise InputError(f"{name} must be a number from {low:g} to {high:g}{unit}, not {value!r}.")
    return float(value)


def positive(name: str, value: object, high: float = math.inf) -> float:
    """Return `value` as a float, or refuse it unless it is finite, above 0 and at most `high`."""
    real = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (0 < real <= high and math.isfinite(real)):
        limit = f" and at most {high:g}" if math.isfinite(high) else ""
        raise InputError(f"{name} must be a finite number above 0{limit}, not {value!r}.")
    return real


def whole(name: str, value: object, low: int, high: int) -> int:
    """Return `value` as an int, or refuse it unless it is a whole number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high}, not {value!r}.")
    return int(value)


def one_of(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse `value` unless it is among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
