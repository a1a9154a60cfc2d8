"""A point's estimates with their intervals, and whether they agree with theory.

With g times the optical gain that the scenario assumes, round j fails when g·z ≤ z_j. A measured
outage p_j therefore says g = z_j/F⁻¹(p_j), and its interval maps to an interval of g. A real
code, or correlated fading, has no such threshold: g is then the gain at which its theory gives p_j.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy.special import expit, logit

from ...errors import InputError
from ..channel.correlation import clopper_pearson
from ..channel.gamma_gamma import Fading
from ..checks import Floats, positive
from ..outage.lookup import Lookup
from ..outage.scenario import Scenario
from ..outage.theory import average_power, mean_power, throughput
from .estimators import packets_for
from .tally import Tally

# The names that were released from this module.
__all__ = ["Measured", "Tally", "disorder", "estimate", "outage_interval", "packets_for", "precise"]

_FLOOR_ABOVE_DB = 1.0
_FALSE_ALARMS = 0.01
_CERTAIN = 36.0  # the log odds at which a float reaches 1
_NO_TEST_DB = 10.0  # of link gain, between the ends of its interval


@dataclass(frozen=True)
class Measured:
    """A point's estimates, with 95% intervals.

    Attributes
    ----------
    packets
        How many they rest on.
    outage, low, high
        Each round's outage, and the ends of its interval.
    failures
        The packets that failed each round, unweighted. Where it is 0, `high` is an upper limit.
    average_power_w, average_power_interval_w
        The sum of a packet's powers, averaged over packets, in watts.
    throughput, throughput_interval
        In bits per channel use.
    floor
        For each round, an upper limit on the error floor: the share of packets that fail whatever
        the fade. It is empty with plain sampling, whose interval holds any floor, and with
        importance sampling of time-correlated fades, which does not test for one.
    floor_failures
        How many failed of the packets on strong fades, from which `floor` comes.
    needless
        The packets that were sent each round only because an ACK was lost, unweighted. It is empty
        where no ACK can be lost.
    """

    packets: int
    outage: tuple[float, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]
    failures: tuple[int, ...]
    average_power_w: float
    average_power_interval_w: tuple[float, float]
    throughput: float
    throughput_interval: tuple[float, float]
    floor: tuple[float, ...] = ()
    floor_failures: tuple[int, ...] = ()
    needless: tuple[int, ...] = ()


def estimate(
    tally: Tally, powers_w: Sequence[float], rate: float, ack_loss: float = 0.0
) -> Measured:
    """Estimate each round's outage p_j, and from them

        average power = P_1 + Σ_{j≥2} P_j·p_{j−1},  throughput = R·(1 − p_J)/(1 + Σ_{j<J} p_j).

    Both are monotone in every p_j, so their intervals put all rounds at the same end at once,
    which is safe whatever the rounds' correlation. Where powers follow feedback, `powers_w` are
    the most of each round, and the average power is that of the packets as they were sent.
    With an `ack_loss`, both count the needless rounds, by the shares of ACKs that were really lost.
    """
    if len(powers_w) != tally.rounds:
        raise InputError(f"Expected {tally.rounds} powers, one a round, not {len(powers_w)}.")
    outage, low, high = outage_interval(tally)
    powers = np.asarray(powers_w, float)
    each = np.array([outage, low, high])
    failures = tuple(tally.estimator.failures().tolist())
    needless = tuple(tally.needless.tolist()) if ack_loss else ()
    losses = ack_losses(tally.packets, failures, needless, ack_loss)
    power, least_power, most_power = average_power(powers, each, losses).tolist()
    if spent_w := tally.spent_w(float(powers.sum())):
        power, least_power, most_power = spent_w
    carried, most_carried, least_carried = throughput(rate, each, losses).tolist()
    strong = tally.estimator.strong_fades()
    return Measured(
        packets=tally.packets,
        outage=tuple(outage.tolist()),
        low=tuple(low.tolist()),
        high=tuple(high.tolist()),
        failures=failures,
        average_power_w=power,
        average_power_interval_w=(least_power, most_power),
        throughput=carried,
        throughput_interval=(least_carried, most_carried),
        floor=() if strong is None else tuple(strong.limit().tolist()),
        floor_failures=() if strong is None else tuple(map(int, strong.failures)),
        needless=needless,
    )


def ack_losses(
    packets: int, failures: Sequence[int], needless: Sequence[int], nominal: float
) -> Floats:
    """The share of ACKs lost after each round but the last, and the ends of its exact 95% interval.

    Whether an ACK is lost does not depend on the fade, so the packets need no weights.
    """
    found = np.full((3, len(failures) - 1), nominal)
    if 0 < nominal < 1:
        failed, again = np.array(failures[:-1]), np.array(needless)
        acks = np.append(packets, failed[:-1]) + again[:-1] - failed
        lost, acks = again[1:], np.maximum(acks, again[1:])
        found[0] = np.where(acks > 0, lost / np.maximum(acks, 1), nominal)
        found[1:] = clopper_pearson(lost, acks)
    return found


def mean_power_range(powers: Floats, outages: Floats, losses: Floats) -> list[float]:
    """The least and the greatest mean power, between the low and high rows of the other two.

    Sending a round more often raises the mean only if it, with the rounds that it leads to, is
    stronger than the mean. So each round's ends are chosen against the mean so far, from the last
    round back, until the mean stays the same. This is Dinkelbach's method.
    """
    extremes = []
    for sign in (-1, 1):
        ends, rounds = np.zeros(powers.size, int), np.arange(powers.size)  # 0 is low, and 1 high
        best = float(mean_power(powers, outages[0], losses[0]))
        while True:
            excess = powers[-1] - best
            for j in reversed(range(powers.size - 1)):
                ends[j] = sign * excess > 0
                excess = powers[j] - best + losses[ends[j], j] * excess
            mean = float(mean_power(powers, outages[ends, rounds], losses[ends[:-1], rounds[:-1]]))
            if not sign * mean > sign * best:
                break
            best = mean
        extremes.append(best)
    return extremes


def outage_interval(tally: Tally, miss: float = 0.05) -> tuple[Floats, Floats, Floats]:
    """Each round's outage, and the ends of an interval that misses it with probability `miss`."""
    if tally.packets == 0:
        raise InputError("Nothing can be estimated before the first packet.")
    return tally.estimator.interval(miss)


def precise(tally: Tally, relative: float) -> bool:
    """Whether a point may end: every round's 95% interval is within ±`relative` of its outage.

    It is tested only a few times for each doubling of the packets. A test after every packet would
    stop on intervals that are narrow by chance.
    """
    if not tally.estimator.at_checkpoint():
        return False
    positive("precision", relative)
    outage, low, high = outage_interval(tally)
    return bool((np.maximum(high - outage, outage - low) <= relative * outage).all())


def packets_at(tally: Tally, relative: float, cap: int) -> int:
    """How many in all should reach that precision, if the intervals narrow as the square root."""
    outage, low, high = outage_interval(tally)
    reach = float((np.maximum(high - outage, outage - low) / np.maximum(outage, 1e-99)).max())
    return math.ceil(min(tally.packets * max(reach / relative, 1) ** 2, cap))


def disorder(tally: Tally, channel: Fading) -> str | None:
    """A warning if packets failed on fades too strong for noise to explain it, else None."""
    strong = tally.estimator.strong_fades() if tally.packets else None
    if strong is None or not strong.failures.any():
        return None
    fades = np.maximum(channel.ppf(expit([strong.highest, strong.threshold])), 1e-30)
    above_db = 10 * np.log10(fades[0] / fades[1])
    # A recording plays one fade for a whole range of quantiles, among which there is no order.
    rounds = np.flatnonzero((strong.failures > 0) & (above_db > _FLOOR_ABOVE_DB))
    if not rounds.size:
        return None
    j = rounds[-1]
    return (
        f"ACKs are out of order in a way that noise does not explain: {strong.failures[j]:,.0f} of "
        f"{strong.packets[j]:,.0f} packets on strong fades failed round {j + 1}, at up to "
        f"{above_db[j]:.0f} dB above the fade at which it starts to fail. Such an error floor "
        f"could add up to {strong.limit()[j]:.2g} to its outage. Look for a laser that drops out, "
        "a loose connector, or a policy or receiver that fails on strong fades; "
        'sampling = "plain" measures the floor.'
    )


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
    wanted = logit(outages[:, transmitted])
    inside = np.isfinite(wanted)

    def odds_at(gain_db: float) -> Floats:
        """ln(p/(1 − p)) of each round is nearly straight in dB."""
        odds = logit(np.clip(lookup.outage(gain_db)[transmitted], 0, 1))
        return np.asarray(np.clip(odds, -100, _CERTAIN))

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
        offsets[within, j] = scipy.interpolate.PchipInterpolator(odds, gains_db)(wanted[within, j])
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
