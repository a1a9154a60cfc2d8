"""Outage, average power and throughput from weighted packets, with their intervals."""

import base64
import json
import math
import zlib
from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import betainccinv, betaincinv, ndtri

from ...errors import InputError
from ..checks import Floats, number, positive
from ..outage.theory import average_power, throughput
from .sampling import BLOCK, Sampling, quantile_at, share_below, weight_at, weights

_FORMAT = 1
_FIRST_CHECKPOINT = 128


class Tally:
    """One point's packets, counted by stratum and by how many of their rounds failed.

    Add the packets in the order drawn and leave none out: the intervals rely on their even spread.
    """

    def __init__(self, sampling: Sampling, rounds: int) -> None:
        if rounds < 1:
            raise InputError(f"A packet needs at least 1 round, not {rounds}.")
        self.sampling: Sampling = sampling
        self.rounds = rounds
        self.packets = 0
        self._weights: dict[int, float] = dict(enumerate(weights(sampling).tolist()))
        self._counts = array("q", [0]) * (len(self._weights) * (rounds + 1))

    def add(self, stratum: int, weight: float, sent: int, acked: bool) -> None:
        """Count a packet that used `sent` rounds, the last of which was an ACK if `acked`."""
        rounds = self.rounds
        if self._weights.get(stratum) != weight:
            raise InputError(
                f"No {self.sampling} packet has stratum {stratum} and weight {weight}; "
                "pass both as they were drawn."
            )
        if not (0 < sent <= rounds if acked else sent == rounds):
            raise InputError(
                f"A packet ends at an ACK or after round {rounds}, "
                f"not at {'an ACK' if acked else 'a NACK'} in round {sent}."
            )
        self._counts[stratum * (rounds + 1) + (sent - 1 if acked else sent)] += 1
        self.packets += 1

    def counts(self) -> NDArray[np.int64]:
        """Shape (strata, rounds + 1): the packets of each stratum with 0, 1, … failed rounds."""
        return np.array(self._counts, np.int64).reshape(-1, self.rounds + 1)

    @classmethod
    def from_counts(cls, sampling: Sampling, counts: NDArray[np.int64]) -> Self:
        """The tally that has these `counts()`."""
        tally = cls(sampling, counts.shape[-1] - 1)
        if counts.size != len(tally._counts) or counts.min() < 0:
            raise InputError(f"These are not the counts of a {sampling} tally.")
        tally._counts = array("q", counts.astype(np.int64).tobytes())
        tally.packets = int(counts.sum())
        return tally

    def copy(self) -> Self:
        return self.from_counts(self.sampling, self.counts())

    def to_json(self) -> str:
        """An exact record, of about a kilobyte: the counts as deflated little-endian int64."""
        counts = base64.b64encode(zlib.compress(self.counts().astype("<i8").tobytes(), 3)).decode()
        return json.dumps(
            {"format": _FORMAT, "sampling": self.sampling, "rounds": self.rounds, "counts": counts}
        )

    @classmethod
    def from_json(cls, text: str) -> Self:
        try:
            saved = json.loads(text)
            if saved["format"] != _FORMAT:
                raise ValueError(f"its format is {saved['format']}, not {_FORMAT}")
            counts = np.frombuffer(zlib.decompress(base64.b64decode(saved["counts"])), "<i8")
            return cls.from_counts(saved["sampling"], counts.reshape(-1, saved["rounds"] + 1))
        except (ValueError, KeyError, TypeError, zlib.error) as error:
            raise InputError(f"The saved tally cannot be read: {error}") from error


@dataclass(frozen=True)
class Measured:
    """A point's estimates, with 95% intervals. The first four tuples hold one value a round.

    `failures` counts the packets that failed the round, unweighted. Where it is 0, `high` is an
    upper limit. Throughput is in the rate's unit.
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


def estimate(tally: Tally, powers_w: Sequence[float], rate: float) -> Measured:
    """Estimate each round's outage p_j, and from them

        average power = P_1 + Σ_{j≥2} P_j·p_{j−1},  throughput = R·(1 − p_J)/(1 + Σ_{j<J} p_j).

    Both are monotone in every p_j, so their intervals put all rounds at the same end at once,
    which is safe whatever the rounds' correlation.
    """
    if len(powers_w) != tally.rounds:
        raise InputError(f"Expected {tally.rounds} powers, one a round, not {len(powers_w)}.")
    outage, low, high = outage_interval(tally)
    powers = np.asarray(powers_w, float)
    each = np.array([outage, low, high])
    power, least_power, most_power = average_power(powers, each).tolist()
    carried, most_carried, least_carried = throughput(rate, each).tolist()
    return Measured(
        packets=tally.packets,
        outage=tuple(outage.tolist()),
        low=tuple(low.tolist()),
        high=tuple(high.tolist()),
        failures=tuple(_failed(tally.counts()).sum(axis=0).tolist()),
        average_power_w=power,
        average_power_interval_w=(least_power, most_power),
        throughput=carried,
        throughput_interval=(least_carried, most_carried),
    )


def outage_interval(tally: Tally, miss: float = 0.05) -> tuple[Floats, Floats, Floats]:
    """Each round's outage, and the ends of an interval that misses it with probability `miss`."""
    n = tally.packets
    if n == 0:
        raise InputError("Nothing can be estimated before the first packet.")
    counts = tally.counts()
    failed = _failed(counts)
    if tally.sampling == "plain":
        k = failed[0]  # Clopper and Pearson's interval
        low = np.where(k > 0, betaincinv(np.maximum(k, 1), n - k + 1, miss / 2), 0.0)
        high = np.where(k < n, betainccinv(k + 1, np.maximum(n - k, 1), miss / 2), 1.0)
        return k / n, low, high

    drawn = counts.sum(axis=1)
    seen = drawn > 0
    drawn, failed, weight = drawn[seen, None], failed[seen], weights("stratified")[seen, None]
    outage = _weighted_outage(drawn, failed, weight)
    # The interval is symmetric in packets, not in outage: one more failure moves the estimate by
    # the local weight over n, and with few packets that weight changes manyfold within it.
    scatter = _verdict_variance(drawn, failed, weight) / weight_at("stratified", outage) ** 2
    # A handful of failures, or of successes, is a Poisson count and too few to show its scatter.
    failures = failed.sum(axis=0)
    reach = _reach(scatter + 2 * (np.minimum(failures, n - failures) < 4), n, miss)
    share = share_below("stratified", outage)
    return (
        outage,
        quantile_at("stratified", share - reach),
        quantile_at("stratified", share + reach),
    )


def _failed(counts: NDArray[np.int64]) -> NDArray[np.int64]:
    """Shape (strata, rounds): the packets that failed each round."""
    return counts[:, :0:-1].cumsum(axis=1)[:, ::-1]


def _weighted_outage(drawn: NDArray[np.int64], failed: NDArray[np.int64], weight: Floats) -> Floats:
    """The mean of weight × failed, which is unbiased, corrected above one half to end at 1.

    Within a block the weights' mean strays a little from 1, which would swamp the successes of a
    round that nearly always fails. Under 16 packets, all may fail at a small outage too.
    """
    n = int(drawn.sum())
    lost = (weight * failed).sum(axis=0) / n
    if n >= 16:
        kept = (weight * (drawn - failed)).sum(axis=0) / n
        blend = np.maximum((lost - kept) / (lost + kept), 0)
        lost = (1 - blend) * lost + blend * (1 - kept)
    return np.asarray(np.minimum.accumulate(np.clip(lost, 0, 1)))


def _verdict_variance(
    drawn: NDArray[np.int64], failed: NDArray[np.int64], weight: Floats
) -> Floats:
    """The variance of Σ weight × failed, from how often packets of like fades differ in verdict.

    Two such packets differ with probability 2q(1 − q), twice the variance of either. A packet is
    compared with the rest of its stratum and, while those are few, the nearest stratum each side.
    """
    near, near_failed = drawn.copy(), failed.copy()
    if drawn.sum() < 4 * BLOCK:
        for pooled, own in ((near, drawn), (near_failed, failed)):
            pooled[1:] += own[:-1]
            pooled[:-1] += own[1:]
    differing = failed * (near - near_failed) + (drawn - failed) * near_failed
    variance = (weight**2 * differing / (2 * np.maximum(near - 1, 1))).sum(axis=0)
    # Under noise the rare failures at high weights count most, and a run that met none of them
    # would be both low and sure of itself. Allow for one more at the heaviest that was in doubt.
    return np.asarray(variance + (weight**2 * (differing > 0)).max(axis=0) / 2)


def _reach(scatter: Floats | float, packets: int, miss: float) -> Floats:
    """Half the interval as a share of all packets, given the verdicts' variance in packets².

    The packets so far are whole blocks and one evenly spread set for each binary digit of the
    rest. Each set has one packet that may fall either side of a threshold, with variance at most
    1/4, whether or not the verdicts show it. With many sets they do, and z² covers a count near
    zero. The other terms allow for the error of `scatter` itself and for a stop on precision; they
    were set by simulation, and benchmarks/coverage.py checks them.
    """
    z = -float(ndtri(miss / 2))
    sets = packets // BLOCK + (packets % BLOCK).bit_count()
    scatter = np.maximum(scatter, 1)
    variance = scatter + np.sqrt(scatter) / 2 + min(sets / 4, z**2)
    return np.asarray(1.07 * z * np.sqrt(variance) / packets)


def precise(tally: Tally, relative: float) -> bool:
    """Whether a point may end: every round's 95% interval is within ±`relative` of its outage.

    It looks only at 128, 160, 192, 224, 256, 320, … packets, four times a doubling. Looking after
    every packet would stop on intervals that are narrow by luck.
    """
    n = tally.packets
    if n < _FIRST_CHECKPOINT or n & ((1 << (n.bit_length() - 3)) - 1):
        return False
    positive("precision", relative)
    outage, low, high = outage_interval(tally)
    return bool((np.maximum(high - outage, outage - low) <= relative * outage).all())


def packets_for(sampling: Sampling, outage: float, relative: float) -> int:
    """Roughly how many packets `precise` needs for one round, if the detector is quiet.

    An outage of 0 is never precise, and gives about 10¹⁸.
    """
    positive("precision", relative)
    number("outage", outage, 0, 1)
    top = outage * (1 + relative)
    here, below, above = share_below(sampling, [outage, outage * (1 - relative), top]).tolist()
    room = min(here - below, above - here if top < 1 else math.inf)
    n = _FIRST_CHECKPOINT
    while n < 10**18:
        if sampling == "plain":
            reach = (1.96 * math.sqrt(n * outage * (1 - outage)) + 2) / n
        else:
            reach = float(_reach(0.5 + n * min(1 / (6 * BLOCK), here), n, 0.05))
        if reach <= room:
            break
        n += 1 << (n.bit_length() - 3)
    return n
