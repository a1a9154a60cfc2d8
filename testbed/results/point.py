"""A point's result: what was measured, beside the theory."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from ...core import Plan, predict
from ...core.estimation.agreement import Agreement, compare
from ...core.estimation.estimates import Measured, estimate
from ...core.outage.scenario import SNR_RANGE_DB
from ..planning.points import coordinates
from ..records import Counts


@dataclass(frozen=True)
class PointResult:
    """`measured` and `agreement` are None until the point has a packet.

    `calibration_low` and `calibration_high` are the measured outages moved by the calibration's
    uncertainty alone; `measured.low` and `measured.high` are statistical alone. The last three
    count packets: fades clipped at each end of the attenuator's range, and, on a path that fades
    by itself, those that outlasted the coherence time.
    """

    plan: Plan
    measured: Measured | None
    agreement: Agreement | None
    calibration_low: tuple[float, ...] = ()
    calibration_high: tuple[float, ...] = ()
    clipped_high: int = 0
    clipped_low: int = 0
    overran: int = 0


def outage_factors(plan: Plan, gain_db: float) -> list[float]:
    """By what factor each round's outage changes if the link gains this much light."""
    snr_db = min(max(plan.scenario.snr_db + 2 * gain_db, SNR_RANGE_DB[0]), SNR_RANGE_DB[1])
    moved = predict(dataclasses.replace(plan.scenario, snr_db=snr_db), plan.powers_w).outage
    return [new / old if old else 1.0 for new, old in zip(moved, plan.theory.outage, strict=True)]


def point_result(plan: Plan, counts: Counts, uncertainty_db: float, points: int) -> PointResult:
    """The result of one of a campaign's `points`."""
    if not counts.tally.packets:
        return PointResult(plan, None, None)
    measured = estimate(counts.tally, plan.powers_w, plan.scenario.rate)
    agreement = compare(
        plan.scenario,
        plan.powers_w,
        measured,
        counts.tally,
        points=points,
        tolerance_db=uncertainty_db,
    )
    low, high = (
        tuple(
            min(outage * factor, 1.0)
            for outage, factor in zip(measured.outage, outage_factors(plan, gain_db), strict=True)
        )
        for gain_db in (uncertainty_db, -uncertainty_db)
    )
    return PointResult(
        plan,
        measured,
        agreement,
        low,
        high,
        counts.clipped_high,
        counts.clipped_low,
        counts.overran,
    )


def agreement_text(agreement: Agreement) -> str:
    if agreement.agrees:
        return "agrees with theory"
    offset, low, high = agreement.offset_db, agreement.offset_low_db, agreement.offset_high_db
    if offset is not None:
        limits = f" ({low:+.2f} to {high:+.2f})" if low is not None and high is not None else ""
        return f"off theory by {offset:+.2f} dB of link gain{limits}"
    if low is not None:
        return f"off theory by {low:+.2f} dB of link gain or more"
    return "off theory" + ("" if high is None else f" by {high:+.2f} dB of link gain or less")


def outage_text(measured: Measured, index: int) -> tuple[str, str]:
    """One round's outage and its interval. With no failures there is only an upper limit."""
    interval = f"{measured.low[index]:.3g} to {measured.high[index]:.3g}"
    if not measured.failures[index]:
        return f"< {measured.high[index]:.3g}", interval
    return f"{measured.outage[index]:.4g}", interval


def plan_json(plan: Plan) -> dict[str, Any]:
    theory = dataclasses.asdict(plan.theory)
    theory["asymptote"] = theory["asymptote"] or [None] * plan.scenario.rounds
    if theory["bound"] is None:
        del theory["bound"]
    return coordinates(plan) | {
        "powers_w": plan.powers_w,
        "average_w": plan.scenario.average_w,
        "peak_w": plan.scenario.peak_w,
        "theory": theory,
    }


def result_json(result: PointResult) -> dict[str, Any]:
    # The same fields whether or not the run has reached the point.
    measured: dict[str, Any] = dict.fromkeys(field.name for field in dataclasses.fields(Measured))
    unknown = [None] * result.plan.scenario.rounds
    measured |= {"packets": 0} | dict.fromkeys(("outage", "low", "high", "failures"), unknown)
    if result.measured:
        measured = dataclasses.asdict(result.measured)
    measured |= {
        "calibration_low": result.calibration_low or unknown,
        "calibration_high": result.calibration_high or unknown,
        "clipped_high": result.clipped_high,
        "clipped_low": result.clipped_low,
        "overran": result.overran,
    }
    agreement = dataclasses.asdict(result.agreement) if result.agreement else None
    return plan_json(result.plan) | {"measured": measured, "agreement": agreement}
