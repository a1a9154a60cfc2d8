"""Whether a measured point agrees with theory, and by how much link gain it is off.

With g times the optical gain that the scenario assumes, round j fails when g·z ≤ z_j. A measured
outage p_j therefore says g = z_j/F⁻¹(p_j), and its interval maps to an interval of g.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ..checks import Floats
from ..outage.scenario import Scenario
from ..outage.theory import thresholds
from .estimates import Measured, Tally, outage_interval

_FALSE_ALARMS = 0.01


@dataclass(frozen=True)
class Agreement:
    """The verdict, and the offset in dB of optical link gain with its 95% limits.

    3 dB of extra path loss is an offset of −3, and costs 6 dB of SNR. The offset is None if no
    round had both failures and successes, and a limit is None if the packets set none.
    """

    agrees: bool
    offset_db: float | None
    offset_low_db: float | None
    offset_high_db: float | None


def compare(
    scenario: Scenario,
    powers_w: Sequence[float],
    measured: Measured,
    tally: Tally,
    *,
    points: int = 1,
    tolerance_db: float = 0.0,
) -> Agreement:
    """Compare one of a campaign's `points` with theory.

    It agrees if each round's outage fits some offset within ±`tolerance_db`, the calibration's
    uncertainty. A 1% chance of a false alarm is shared among all rounds of all points.
    """
    if points < 1:
        raise InputError(f"A campaign has at least 1 point, not {points}.")
    if not tolerance_db >= 0:
        raise InputError(f"The tolerance must be at least 0 dB, not {tolerance_db}.")
    if tally.rounds != scenario.rounds:
        raise InputError(f"The tally has {tally.rounds} rounds, the scenario {scenario.rounds}.")
    limits = thresholds(scenario, powers_w)
    _, wide_low, wide_high = outage_interval(tally, _FALSE_ALARMS / (points * tally.rounds))
    outages = np.array([measured.outage, measured.high, measured.low, wide_high, wide_low])
    # Until the first round with light, every packet must fail whatever the gain.
    lit = np.isfinite(limits)
    offset, low, high, least, most = _offsets_db(scenario, limits[lit], outages[:, lit])
    agrees = (
        (least <= tolerance_db).all()
        and (most >= -tolerance_db).all()
        and (wide_high[~lit] == 1).all()
    )
    return Agreement(bool(agrees), *_pool(offset, low, high))


def _offsets_db(scenario: Scenario, limits: Floats, outages: Floats) -> Floats:
    """The gain at which each threshold gives each outage: +∞ for an outage of 0, −∞ for 1."""
    inside = (outages > 0) & (outages < 1)
    fades = np.where(outages > 0, np.inf, 0.0)
    if inside.any():
        fades[inside] = scenario.channel.ppf(outages[inside])
    with np.errstate(divide="ignore"):
        return np.asarray(10 * (np.log10(limits) - np.log10(fades)))


def _pool(
    offset: Floats, low: Floats, high: Floats
) -> tuple[float | None, float | None, float | None]:
    """One offset and its limits from those of the rounds."""
    bounded = np.isfinite(offset) & np.isfinite(low) & np.isfinite(high)
    if bounded.any():
        # The rounds share their packets, so the limits are averaged too, and do not narrow.
        # A recording's steps can give a round no width at all.
        weight = 1 / np.maximum(high[bounded] - low[bounded], 1e-6) ** 2
        mean, least, most = (
            (x[bounded] * weight).sum() / weight.sum() for x in (offset, low, high)
        )
        return float(mean), float(least), float(most)
    told = offset[np.isfinite(offset)]
    centre = [float(told.mean())] if told.size else []
    ends = sorted([low.max(initial=-np.inf), high.min(initial=np.inf), *centre])
    return centre[0] if centre else None, _finite(ends[0]), _finite(ends[-1])


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
