"""Outage, average power and throughput from a point's packets, with their intervals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ...errors import InputError
from ..channel.correlation import clopper_pearson
from ..channel.gamma_gamma import Fading
from ..checks import Floats, positive
from ..outage.theory import average_power, mean_power, throughput
from .estimators import packets_for
from .tally import Tally

__all__ = ["Measured", "Tally", "disorder", "estimate", "outage_interval", "packets_for", "precise"]

_FLOOR_ABOVE_DB = 1.0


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
