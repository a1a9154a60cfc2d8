"""The array type, and argument checks that make every refusal read the same way."""

import math
from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from .. import errors

Floats = NDArray[np.float64]


def number(name: str, value: object, low: float, high: float, unit: str = "") -> float:
    """Return `value` as a float, or refuse it unless it lies from `low` to `high`."""
    return float(errors.number(low, high, unit).require(name, value))


def positive(name: str, value: object, high: float = math.inf) -> float:
    """Return `value` as a float, or refuse it unless it is finite, above 0 and at most `high`."""
    return float(errors.positive(high).require(name, value))


def whole(name: str, value: object, low: int, high: int) -> int:
    """Return `value` as an int, or refuse it unless it is a whole number from `low` to `high`."""
    return int(errors.whole(low, high).require(name, value))


def one_of(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse `value` unless it is among `choices`."""
    errors.one_of(*choices).require(name, value)
