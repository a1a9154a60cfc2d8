"""A point's result: what was measured, with its uncertainty, beside the theory."""

import dataclasses
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...calibration.stored.record import Budget
from ...core import Plan
from ...core.checks import Floats
from ...core.estimation.estimates import Agreement, Measured, compare, estimate
from ...core.estimation.estimators import SeriesEstimator
from ..planning.points import label
from ..planning.staging import Stream
from ..records import Counts
from ..settings import units
from .decoding import Decoding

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
    # A probability cannot fall by more than itself, so a wide error is given as a factor.
    parts = {
        name: f"±{share:.1%}" if share < 0.5 else f"a factor of {1 + share:.2g}"
        for name, share in shares.items()
    }
    if not referenced:
        parts["drift"] = "not measured"
    return ", ".join(f"{name} {text}" for name, text in parts.items())


_CURVE_ERROR_DB = 0.15  # of SNR: how far the ideal receiver's fitted curve may be off


@dataclass(frozen=True)
class ImplementationLoss:
    """The SNR that the receiver needed beyond an ideal one's, with its 95% limits."""

    db: float
    low_db: float
    high_db: float


@dataclass(frozen=True)
class Streamed:
    """How a point was sent in real timing.

    Attributes
    ----------
    round_interval_s, slot_s
        The interval that was used, and the time from one frame to the next.
    interleaved
        How many packets were under way at once.
    clipped_rounds
        The rounds, up to each ACK, in which the oscilloscope clipped. Their packets are left out
        of the outage from that round on, and its interval takes them both ways.
    time_above_range, time_below_range
        The shares of time for which the attenuator clipped played fades. Theory allows for it.
    """

    round_interval_s: float
    slot_s: float
    interleaved: int
    clipped_rounds: int
    time_above_range: float | None = None
    time_below_range: float | None = None


@dataclass(frozen=True)
class PointResult:
    """What one point measured, beside its theory.

    Attributes
    ----------
    plan
        Its scenario, powers and theory.
    measured, agreement
        None until the point has a packet. `measured.low` and `measured.high` are statistical alone.
    calibration_low, calibration_high
        Each round's measured outage, moved by the calibration's uncertainty alone.
    total_low, total_high
        The interval to publish: sampling, calibration and drift together.
    budget
        What each of those adds.
    clipped_high, clipped_low
        The packets whose fades lay beyond each end of the attenuator's range.
    overran
        On a path that fades by itself, the packets that outlasted the coherence time.
    implementation_loss, decoding
        For coded points: the SNR needed beyond an ideal receiver's, in dB, and the decoder's
        metrics.
    weighted
        Whether its fades came from importance sampling.
    referenced
        Whether reference readings watched the path's gain, which they cannot on a path that fades
        by itself.
    streamed
        For real timing: how the stream was sent and received.
    """

    plan: Plan
    measured: Measured | None
    agreement: Agreement | None
    calibration_low: tuple[float, ...] = ()
    calibration_high: tuple[float, ...] = ()
    clipped_high: int = 0
    clipped_low: int = 0
    overran: int = 0
    total_low: tuple[float, ...] = ()
    total_high: tuple[float, ...] = ()
    budget: ErrorBudget | None = None
    implementation_loss: ImplementationLoss | None = None
    decoding: Decoding | None = None
    weighted: bool = False
    referenced: bool = True
    streamed: Streamed | None = None


def point_result(
    plan: Plan,
    counts: Counts,
    uncertainty_db: float,
    points: int,
    calibration: Budget,
    drifts_db: Sequence[float],
    decoding: Decoding | None,
    stream: Stream | None = None,
) -> PointResult:
    """The result of one of a run's `points`. `calibration` splits the uncertainty."""
    if not counts.tally.packets:
        return PointResult(plan, None, None)
    measured = estimate(counts.tally, plan.powers_w, plan.scenario.rate, plan.scenario.ack_loss)
    allowed_db = plan.scenario.receiver.allowed_loss_db / 2
    agreement = compare(
        plan.scenario,
        plan.powers_w,
        measured,
        counts.tally,
        points=points,
        tolerance_db=uncertainty_db + allowed_db,
        lookup=plan.lookup,
    )
    if allowed_db and _better_than_ideal(agreement, uncertainty_db, drifts_db):
        agreement = dataclasses.replace(agreement, agrees=False, fault=True)
    low, high = (
        tuple(
            min(outage * factor, 1.0)
            for outage, factor in zip(measured.outage, outage_factors(plan, gain_db), strict=True)
        )
        for gain_db in (uncertainty_db, -uncertainty_db)
    )
    total_low, total_high, budget = total(plan, measured, calibration, drifts_db)
    return PointResult(
        plan,
        measured,
        agreement,
        low,
        high,
        counts.clipped_high,
        counts.clipped_low,
        counts.overran,
        total_low,
        total_high,
        budget,
        _loss(agreement, drifts_db) if allowed_db else None,
        decoding,
        weighted=counts.tally.sampling not in ("plain", "series"),
        referenced=bool(drifts_db),
        streamed=stream and _streamed(stream, counts),
    )


def _streamed(stream: Stream, counts: Counts) -> Streamed:
    sent, estimator = stream.schedule, counts.tally.estimator
    assert isinstance(estimator, SeriesEstimator)
    return Streamed(
        sent.interval_s,
        sent.slot_s,
        sent.lanes,
        estimator.clipped_rounds,
        stream.above,
        stream.below,
    )


def _loss(agreement: Agreement, drifts_db: Sequence[float]) -> ImplementationLoss | None:
    """The offset from the ideal receiver's curve that the path's drift does not explain."""
    offset, low, high = agreement.offset_db, agreement.offset_low_db, agreement.offset_high_db
    if offset is None or low is None or high is None:
        return None
    drift_db = statistics.fmean(drifts_db or [0.0])
    return ImplementationLoss(*(2 * (drift_db - each) for each in (offset, high, low)))


def _better_than_ideal(
    agreement: Agreement, uncertainty_db: float, drifts_db: Sequence[float]
) -> bool:
    """Whether even the most loss that the packets allow is too negative for any known error."""
    if agreement.offset_low_db is None:
        return False
    most_loss_db = 2 * (max(drifts_db, default=0.0) - agreement.offset_low_db)
    return most_loss_db < -2 * uncertainty_db - _CURVE_ERROR_DB


def measurement_fault(result: PointResult) -> str | None:
    """A warning if the implementation loss is significantly negative."""
    if not (result.agreement and result.agreement.fault):
        return None
    loss = result.implementation_loss
    size = f"{loss.db:.2f} dB ({loss.low_db:.2f} to {loss.high_db:.2f})" if loss else "negative"
    causes = "the attenuator's calibration has changed, or the noise is less than was estimated"
    if not result.referenced:
        causes = "the path is brighter than when calibrated, or fades less than the channel model"
    return (
        f"{label(result.plan)}: a fault in the measurement. The implementation loss is {size}, "
        "but no receiver beats the ideal one, so the true SNR was above the stated one. Do not "
        f"publish this point. Perhaps {causes}."
    )


def overspent(plan: Plan, counts: Counts) -> str | None:
    """A warning if powers that follow feedback have passed P0. Fixed ones are known beforehand."""
    if (spent_w := counts.tally.spent_w(sum(plan.powers_w))) is None:
        return None
    mean_w, low_w, high_w = spent_w
    budget_w = plan.scenario.average_w * (1 + 1e-9)
    # A plan that just keeps its budget passes it by chance in every other run.
    if (mean_w if plan.theory.average_power_w > budget_w else low_w) <= budget_w:
        return None
    mean, low, high, budget = (units.show(w, "W") for w in (mean_w, low_w, high_w, budget_w))
    return (
        f"{label(plan)}: summed over a packet's rounds, the power sent was {mean} "
        f"({low} to {high}), over the budget P0 = {budget}."
    )
