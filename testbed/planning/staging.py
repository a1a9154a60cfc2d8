"""Fitting a plan onto a bench before there is light, or refusing it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...calibration import Calibration
from ...core import Plan, thresholds
from ...errors import Refused
from ..settings import units
from ..settings.bench import Bench
from .points import label

HEADROOM_DB = 10.0
_MARGIN_DB, _LEAST_MARGIN_DB = 6.0, 0.5  # between a threshold and the end of the range
# The signal at a threshold, in deviations of the noise. Noise raises the outage by about
# 2.5/ratio², so under 1% at the first of these.
_CLEAR_OF_NOISE, _IN_NOISE = 20.0, 3.0
_COARSE = 0.01  # of a round's power
_NEVER = 1e-6  # The chance of a fade above which clipping it changes nothing.


@dataclass(frozen=True)
class Stage:
    """A plan on a bench. `headroom_db` is the attenuation, beyond the least, at which z = 1."""

    plan: Plan
    headroom_db: float
    warnings: tuple[str, ...] = ()


def reading_per_watt(bench: Bench, calibration: Calibration, headroom_db: float) -> float:
    """The reading above dark for one of the experiment's watts, at z = 1."""
    return float(calibration.gain * 10 ** (-headroom_db / 10) * bench.tables.power_scale)


def _fixed_headroom_db(bench: Bench) -> float | None:
    return bench.tables.attenuator.headroom_db if bench.tables.attenuator else 0.0


def measured_snr_db(bench: Bench, calibration: Calibration) -> float:
    """γ̄ of the receiver itself: (signal at 1 W and z = 1, over its noise)²."""
    if calibration.detector.noise <= 0:
        raise Refused('snr_db = "measured" needs noise, and the calibration found none.')
    fixed_db = _fixed_headroom_db(bench)
    signal = reading_per_watt(bench, calibration, HEADROOM_DB if fixed_db is None else fixed_db)
    return 20 * math.log10(signal / calibration.detector.noise)


def launch_w(plans: Sequence[Plan], bench: Bench) -> float:
    return max(max(plan.powers_w) for plan in plans) * bench.tables.power_scale


def check_power(plans: Sequence[Plan], bench: Bench, calibration: Calibration | None) -> None:
    """Refuse plans that need more light than some part of the bench allows."""
    limits_w = bench.launch_limits_w(calibration)
    if calibration is not None:
        curve, max_current_a = calibration.laser, bench.tables.laser.max_current_a
        limits_w["the calibrated range"] = curve.max_power_w
        if curve.current_a(curve.max_power_w) > max_current_a:
            limits_w["laser.max_current"] = curve.power_w(max_current_a)
    key = min(limits_w, key=lambda name: limits_w[name])
    needed_w = launch_w(plans, bench)
    if needed_w <= limits_w[key]:
        return
    message = (
        f"The plan launches {units.show(needed_w, 'W')}, but {key} allows "
        f"{units.show(limits_w[key], 'W')}."
    )
    if (fits := bench.tables.power_scale * limits_w[key] / needed_w) > 0:
        step = 10.0 ** (math.floor(math.log10(fits)) - 2)
        fits = math.floor(fits / step * (1 - 1e-9)) * step
        message += f" power_scale = {fits:.3g} in the bench file would fit, or a lower peak."
    raise Refused(message)


def stage(plan: Plan, bench: Bench, calibration: Calibration, *, pinned: bool = False) -> Stage:
    """Place z = 1 so that every round's threshold is inside the range and clear of the noise.

    `pinned` keeps the headroom that a measured SNR was reckoned at.
    """
    name = label(plan)
    for low_w, high_w in calibration.laser.jumps_w:
        if any(low_w < power_w * bench.tables.power_scale < high_w for power_w in plan.powers_w):
            raise Refused(
                f"{name}: the laser cannot give a round's power, as its light leaps from "
                f"{units.show(low_w, 'W')} to {units.show(high_w, 'W')}. Change power_scale."
            )
    z = thresholds(plan.scenario, plan.powers_w)
    lit = np.isfinite(z)
    if not lit.any():
        raise Refused(f"{name}: every round is silent, so there is nothing to measure.")
    above_db = 10 * math.log10(min(z[lit].max(), float(plan.scenario.channel.ppf(1 - _NEVER))))
    below_db = -10 * math.log10(z.min())
    signal_w = float((np.sqrt(np.cumsum(np.square(plan.powers_w)))[lit] * z[lit]).min())
    noise = max(calibration.detector.noise, 1e-300)
    clear_db = 10 * math.log10(signal_w * reading_per_watt(bench, calibration, 0) / noise)

    range_db = calibration.attenuator.range_db if calibration.attenuator else math.inf
    headroom_db = _fixed_headroom_db(bench)
    if headroom_db is None and pinned:
        headroom_db = HEADROOM_DB
    if headroom_db is None:
        most_db = min(range_db - below_db - _MARGIN_DB, clear_db - 10 * math.log10(_CLEAR_OF_NOISE))
        least_db = above_db + _MARGIN_DB
        headroom_db = min(max(HEADROOM_DB, least_db), most_db)
        if most_db < least_db:  # Not both margins can be had: share what there is.
            headroom_db = max((least_db + most_db) / 2, above_db + 2 * _LEAST_MARGIN_DB)
        headroom_db = max(headroom_db, 0.0)

    warnings = []
    step_w = calibration.laser.resolution_a * calibration.laser.slope_w_per_a
    faintest_w = min(filter(None, plan.powers_w)) * bench.tables.power_scale
    if step_w / 2 > _COARSE * faintest_w:
        warnings.append(
            f"{name}: the laser's power moves in steps of {units.show(step_w, 'W', 2)}, so the "
            f"round launched at {units.show(faintest_w, 'W', 3)} may be off by "
            f"{step_w / 2 / faintest_w:.0%}, beyond the calibration's stated uncertainty."
        )
    ratio = 10 ** min((clear_db - headroom_db) / 10, 300)
    if ratio < _IN_NOISE:
        raise Refused(
            f"{name}: a round's threshold lies in the detector's noise (the signal there is "
            f"{ratio:.2g} times the noise), so its verdicts would be wrong. Lower snr_db or the "
            "headroom, raise power_scale, or average more in the detector."
        )
    if ratio < _CLEAR_OF_NOISE:
        warnings.append(
            f"{name}: the signal at a threshold is only {ratio:.2g} times the detector's noise, "
            "which will move the outage from the theory's by some percent."
        )
    if calibration.attenuator:
        margin_db = min(headroom_db - above_db, range_db - headroom_db - below_db)
        where = (
            f"the thresholds run from {-below_db:.1f} to {above_db:.1f} dB, and the attenuator "
            f"plays {headroom_db - range_db:.1f} to {headroom_db:.1f} dB"
        )
        if margin_db < _LEAST_MARGIN_DB:
            raise Refused(
                f"{name}: a round's threshold lies outside the attenuator's calibrated range "
                f"({where}), so its verdicts would be wrong. Change snr_db or attenuator.headroom."
            )
        if margin_db < _MARGIN_DB - 1e-6:
            warnings.append(
                f"{name}: {where}. If the bench is over {margin_db:.1f} dB off, clipped fades "
                "will bias the result."
            )
    return Stage(plan, headroom_db, tuple(warnings))
