"""Whether a measured point agrees with theory, and by how much link gain it is off.

With g times the optical gain that the scenario assumes, round j fails when g·z ≤ z_j. A measured
outage p_j therefore says g = z_j/F⁻¹(p_j), and its interval maps to an interval of g. A real
code, or correlated fading, has no such threshold: g is then the gain at which its theory gives p_j.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import logit

from ...errors import InputError
from ..checks import Floats
from ..outage.lookup import Lookup
from ..outage.scenario import Scenario
from .estimates import Measured, Tally, outage_interval

_FALSE_ALARMS = 0.01
_CERTAIN = 36.0  # the log odds at which a float reaches 1
_NO_TEST_DB = 10.0  # of link gain, between the ends of its interval


@dataclass(frozen=True)
class Agreement:
    """Whether a point agrees with theory, by how much it differs, and how much was allowed.

    Attributes
    ----------
    agrees
        Whether every round fits a link gain within ±`tolerance_db`, as far as its packets can tell.
    offset_db, offset_low_db, offset_high_db
        The optical link gain that would explain the difference, with its 95% limits. 3 dB of extra
        path loss is an offset of −3, and costs 6 dB of SNR. The offset is None if no round had
        both failures and successes, and a limit is None if the packets set none.
    ratio, ratio_low, ratio_high
        The last round's measured outage over the predicted one, with its statistical 95% interval.
        None if the prediction is 0.
    tolerance_db
        The calibration's uncertainty, and for a decoder the implementation loss that is allowed.
    allowance
        The factor by which that tolerance moves the last round's outage, on its wider side.
    fault
        Whether a decoder did significantly better than an ideal one. It then does not agree.
    """

    agrees: bool
    offset_db: float | None
    offset_low_db: float | None
    offset_high_db: float | None
    ratio: float | None = None
    ratio_low: float | None = None
    ratio_high: float | None = None
    tolerance_db: float = 0.0
    allowance: float | None = None
    fault: bool = False

    @property
    def untested(self) -> bool:
        """Whether it agrees only because its packets would fit almost any link."""
        low, high = self.offset_low_db, self.offset_high_db
        return self.agrees and (low is None or high is None or high - low > _NO_TEST_DB)


def compare(
    scenario: Scenario,
    powers_w: Sequence[float],
    measured: Measured,
    tally: Tally,
    *,
    points: int = 1,
    tolerance_db: float = 0.0,
    lookup: Lookup | None = None,
) -> Agreement:
    """Compare one of a campaign's `points` with theory.

    It agrees if each round's outage fits some offset within ±`tolerance_db`, the calibration's
    uncertainty. A 1% chance of a false alarm is shared among all rounds of all points. A coded
    point is compared with its code with an ideal receiver, so its offset is minus the
    implementation loss, in dB of light. A plan with a policy gives its own `lookup`.
    """
    if points < 1:
        raise InputError(f"A campaign has at least 1 point, not {points}.")
    if not tolerance_db >= 0:
        raise InputError(f"The tolerance must be at least 0 dB, not {tolerance_db}.")
    if tally.rounds != scenario.rounds:
        raise InputError(f"The tally has {tally.rounds} rounds, the scenario {scenario.rounds}.")
    lookup = lookup or Lookup.of(scenario, powers_w)
    limits = lookup.deciding_fades
    _, wide_low, wide_high = outage_interval(tally, _FALSE_ALARMS / (points * tally.rounds))
    outages = np.array([measured.outage, measured.high, measured.low, wide_high, wide_low])
    # Until the first transmitted round, every packet must fail whatever the gain.
    transmitted = np.isfinite(limits)
    if lookup.closed_form:
        offsets = _offsets_db(scenario, limits[transmitted], outages[:, transmitted])
    else:
        offsets = _offsets_by_theory_db(lookup, outages, transmitted)
    offset, low, high, least, most = offsets
    agrees = (
        (least <= tolerance_db).all()
        and (most >= -tolerance_db).all()
        and (wide_high[~transmitted] == 1).all()
    )
    found = Agreement(bool(agrees), *_pool(offset, low, high), tolerance_db=tolerance_db)
    predicted, *ends = (float(lookup.outage(sign * tolerance_db)[-1]) for sign in (0, 1, -1))
    if not predicted:
        return found
    return replace(
        found,
        ratio=measured.outage[-1] / predicted,
        ratio_low=measured.low[-1] / predicted,
        ratio_high=measured.high[-1] / predicted,
        # Past a recording's deepest fade the outage is 0, which is no factor.
        allowance=max((max(e / predicted, predicted / e) for e in ends if e), default=None),
    )


def _offsets_db(scenario: Scenario, limits: Floats, outages: Floats) -> Floats:
    """The gain at which each threshold gives each outage: +∞ for an outage of 0, −∞ for 1."""
    inside = (outages > 0) & (outages < 1)
    fades = np.where(outages > 0, np.inf, 0.0)
    if inside.any():
        fades[inside] = scenario.channel.ppf(outages[inside])
    with np.errstate(divide="ignore"):
        return np.asarray(10 * (np.log10(limits) - np.log10(fades)))


def _offsets_by_theory_db(
    lookup: Lookup, outages: Floats, transmitted: NDArray[np.bool_]
) -> Floats:
    """The same where no threshold decides, from the theory at gains that enclose the outages."""
    from scipy.interpolate import PchipInterpolator  # slow to load

    wanted = logit(outages[:, transmitted])
    inside = np.isfinite(wanted)

    def odds_at(gain_db: float) -> Floats:
        """ln(p/(1 − p)) of each round is nearly straight in dB."""
        return np.asarray(
            np.clip(logit(np.clip(lookup.outage(gain_db)[transmitted], 0, 1)), -100, _CERTAIN)
        )

    curve = {0.0: odds_at(0.0)}
    for sign in (1, -1):
        for gain_db in lookup.gains_db:
            odds = curve[sign * gain_db] = odds_at(sign * gain_db)
            if (sign * (wanted - odds) >= 0)[inside].all():
                break
    gains_db = np.array(sorted(curve, reverse=True))
    offsets = np.empty_like(wanted)
    table = np.array([curve[gain_db] for gain_db in gains_db])
    for j, odds in enumerate(table.T):
        # A recording can give one outage over a range of gains. A tiny slope keeps both ends.
        odds = np.maximum.accumulate(odds) + 1e-9 * np.arange(odds.size)
        offsets[:, j] = np.where(wanted[:, j] > min(odds[-1], _CERTAIN - 1), -np.inf, np.inf)
        within = (odds[0] <= wanted[:, j]) & (wanted[:, j] <= odds[-1])
        offsets[within, j] = PchipInterpolator(odds, gains_db)(wanted[within, j])
    # An outage beyond the known gains still says that the offset is past the last of them,
    # unless the gain has ceased to matter there, as with a recording's dropouts.
    inside[1] &= table[1] > table[0]
    inside[2] &= table[-1] > table[-2]
    offsets[1] = np.where(inside[1], np.minimum(offsets[1], gains_db[0]), offsets[1])
    offsets[2] = np.where(inside[2], np.maximum(offsets[2], gains_db[-1]), offsets[2])
    return np.asarray(offsets)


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
    finite = offset[np.isfinite(offset)]
    centre = [float(finite.mean())] if finite.size else []
    ends = sorted([low.max(initial=-np.inf), high.min(initial=np.inf), *centre])
    return centre[0] if centre else None, _finite(ends[0]), _finite(ends[-1])


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
