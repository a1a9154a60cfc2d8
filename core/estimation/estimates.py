"""Outage, average power and throughput from a point's packets, with their intervals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ...errors import InputError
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


def estimate(tally: Tally, powers_w: Sequence[float], rate: float) -> Measured:
    """Estimate each round's outage p_j, and from them

        average power = P_1 + Σ_{j≥2} P_j·p_{j−1},  throughput = R·(1 − p_J)/(1 + Σ_{j<J} p_j).

    Both are monotone in every p_j, so their intervals put all rounds at the same end at once,
    which is safe whatever the rounds' correlation. Where powers follow feedback, `powers_w` are
    the most of each round, and the average power is that of the packets as they were sent.
    """
    if len(powers_w) != tally.rounds:
        raise InputError(f"Expected {tally.rounds} powers, one a round, not {len(powers_w)}.")
    outage, low, high = outage_interval(tally)
    powers = np.asarray(powers_w, float)
    each = np.array([outage, low, high])
    power, least_power, most_power = average_power(powers, each).tolist()
    if spent_w := tally.spent_w(float(powers.sum())):
        power, least_power, most_power = spent_w
    carried, most_carried, least_carried = throughput(rate, each).tolist()
    strong = tally.estimator.strong_fades()
    return Measured(
        packets=tally.packets,
        outage=tuple(outage.tolist()),
        low=tuple(low.tolist()),
        high=tuple(high.tolist()),
        failures=tuple(tally.estimator.failures().tolist()),
        average_power_w=power,
        average_power_interval_w=(least_power, most_power),
        throughput=carried,
        throughput_interval=(least_carried, most_carried),
        floor=() if strong is None else tuple(strong.limit().tolist()),
        floor_failures=() if strong is None else tuple(map(int, strong.failures)),
    )


def mean_power_range(powers: Floats, low: Floats, high: Floats, ack_loss: float) -> list[float]:
    """The least and the greatest mean power while each round's outage stays in its interval.

    More failures raise the mean where the next round is strong, and lower it where that is weak.
    It is a ratio of two linear functions, so moving every outage to its better end, until none
    has one, reaches the extreme (Dinkelbach's method).
    """
    extremes, each_alone = [], np.eye(low.size, dtype=bool)
    for sign in (-1, 1):
        at_high = np.zeros(low.size, bool)
        for _ in range(low.size + 1):
            tries = np.where(np.vstack([at_high, at_high ^ each_alone]), high, low)
            now, *moved = sign * mean_power(powers, tries, ack_loss)
            if not (better := np.array(moved) > now + 1e-12 * abs(now)).any():
                break
            at_high ^= better
        extremes.append(float(sign * now))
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
