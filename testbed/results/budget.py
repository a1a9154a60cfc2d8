"""One error bar to publish: sampling, the calibration and drift together."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...calibration.stored.budget import Budget
from ...core import Measured, Plan
from ...core.checks import Floats

_STEP_DB = 0.25  # over which the outage's slope is taken: many of a recording's steps


@dataclass(frozen=True)
class ErrorBudget:
    """What each cause adds to the 95% interval, as a share of the outage: one value a round.

    `sampling` is None for a round with no failures.
    """

    sampling: tuple[float | None, ...]
    laser: tuple[float, ...]
    attenuator: tuple[float, ...]
    detector: tuple[float, ...]
    drift: tuple[float, ...]


def gains_asked_db(uncertainty_db: float, calibration: Budget) -> tuple[float, ...]:
    """The link gains, either way, at which a result asks for the outage."""
    return _STEP_DB, uncertainty_db, calibration.total_db


def outage_factors(plan: Plan, gain_db: float) -> tuple[float, ...]:
    """By what factor each round's outage changes if the link gains this much light."""
    pairs = zip(plan.lookup.outage(gain_db).tolist(), plan.theory.expected, strict=True)
    return tuple(new / old if old else 1.0 for new, old in pairs)


def total(
    plan: Plan, measured: Measured, calibration: Budget, drifts_db: Sequence[float]
) -> tuple[tuple[float, ...], tuple[float, ...], ErrorBudget]:
    """The ends of the total interval, and its parts. `drifts_db` are the reference readings.

    Sampling and the instruments are independent, and add as squares in ln(outage). Drift was seen
    and has a sign, so it is added in full, on the side where the undrifted outage lies.
    """

    def log_factor(gain_db: float) -> Floats:
        return np.asarray(np.log(np.clip(outage_factors(plan, gain_db), 1e-12, 1e12)))

    per_db = np.abs(log_factor(-_STEP_DB) - log_factor(_STEP_DB)) / (2 * _STEP_DB)
    if error_db := calibration.total_db:  # A coarse recording can step within this.
        per_db = np.max(
            [per_db, *(abs(log_factor(s * error_db)) / error_db for s in (-1, 1))], axis=0
        )

    def drift_effect(drift_db: float) -> Floats:
        return np.abs(log_factor(drift_db) if abs(drift_db) > _STEP_DB else per_db * drift_db)

    down, up = drift_effect(min((0.0, *drifts_db))), drift_effect(max((0.0, *drifts_db)))
    instruments = per_db * calibration.total_db
    outage, low, high = np.array([measured.outage, measured.low, measured.high])
    centre = np.maximum(np.where(outage > 0, outage, high), 1e-300)
    below, above = np.log(centre / np.maximum(low, 1e-300)), np.log(np.maximum(high / centre, 1))
    total_low = np.minimum(centre * np.exp(-np.hypot(below, instruments) - down), low)
    total_high = np.clip(centre * np.exp(np.hypot(above, instruments) + up), high, 1)
    sampling = (
        max(top - value, value - bottom) / value if value else None
        for value, bottom, top in zip(measured.outage, measured.low, measured.high, strict=True)
    )
    parts = (*(per_db * each for each in dataclasses.astuple(calibration)), np.maximum(down, up))
    budget = ErrorBudget(tuple(sampling), *(tuple(map(math.expm1, each)) for each in parts))
    return tuple(total_low.tolist()), tuple(total_high.tolist()), budget


def budget_text(budget: ErrorBudget, referenced: bool = True) -> str:
    """The last round's parts, as "sampling ±9.1%, laser ±0.4%, ..."."""
    shares = {name: each[-1] for name, each in vars(budget).items() if each[-1] is not None}
    parts = {name: f"±{share:.1%}" for name, share in shares.items()}
    if not referenced:
        parts["drift"] = "not measured"
    return ", ".join(f"{name} {text}" for name, text in parts.items())
