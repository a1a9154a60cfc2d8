"""A calibration's uncertainty, by the instrument that it comes from."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

DB = 10 / math.log(10)  # decibels for a small relative change
CHECK_POINTS = 12
_STUDENT_T = 2.18  # the 97.5% point, with CHECK_POINTS degrees of freedom


@dataclass(frozen=True)
class Residual:
    """At a fresh set-point: the received power over what was asked, with its standard error."""

    power_w: float
    extra_db: float
    residual_db: float
    error_db: float


@dataclass(frozen=True)
class Budget:
    """Independent 95% bounds on the link's gain as played, in dB of light."""

    laser_db: float
    attenuator_db: float
    detector_db: float

    @property
    def total_db(self) -> float:
        return math.hypot(self.laser_db, self.attenuator_db, self.detector_db)


def split(residuals: Sequence[Residual]) -> tuple[list[Residual], list[Residual]]:
    """Those of powers, and those of fades."""
    return [r for r in residuals if not r.extra_db], [r for r in residuals if r.extra_db]


def bound_db(values_db: Iterable[float]) -> float:
    """The 95% bound on one more value like these."""
    squares = [each**2 for each in values_db]
    return _STUDENT_T * math.sqrt(sum(squares) / max(len(squares), 1))


def uncertainty_db(*curves: tuple[Sequence[Residual], float]) -> float:
    """The 95% bound on received power as played.

    Each curve gives its residuals, and the standard error in dB of its least certain knot. The
    residuals are spread over the whole curve, so alone they would understate its faint end.
    """
    bounds_db = (
        max(bound_db(max(abs(r.residual_db), r.error_db) for r in residuals), 2 * worst_error_db)
        for residuals, worst_error_db in curves
    )
    return math.hypot(*bounds_db)


def curve_db(residuals: Sequence[Residual]) -> float:
    """A run uses only a few settings, the top power among them, so the worst must be within it."""
    sizes_db = [abs(each.residual_db) for each in residuals]
    return max([bound_db(sizes_db), *sizes_db])
