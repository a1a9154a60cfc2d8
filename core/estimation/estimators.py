"""The estimators of outage: for stratified or plain, weighted and consecutive packets."""

import math
from abc import ABC, abstractmethod
from array import array
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv, gammaincinv, logit, ndtri

from ...errors import InputError
from ..channel.correlation import clopper_pearson, loss_rate_limits
from ..checks import Floats, number, positive
from .sampling import (
    BLOCK,
    FIRST_CHECKPOINT,
    Integers,
    Sampling,
    edges,
    is_checkpoint,
    proposal_cdf,
    quantile_at,
    weight_at,
    weights,
)

# A strong fade lies above a round's threshold by this much in x = ln(u/(1 − u)), plus six standard
# deviations of the threshold.
_MARGIN, _DEVIATIONS = 1.5, 6.0

_TINY = 1e-300

_BINS = 2048
_BURSTS, _SIZE, _SQUARES, _LAST = range(4)  # their number, the last's size, Σsize², its last packet


class StrongFades(NamedTuple):
    """For each round: the packets on strong fades, and the `failures` among them.

    Noise about a threshold cannot explain those: they are an error floor, as from dropouts.
    `threshold` is the x at which the round starts to fail, and `highest` that of its best fade
    that failed.
    """

    packets: Floats
    failures: Floats
    threshold: Floats
    highest: Floats

    def limit(self) -> Floats:
        """The upper end of the exact 95% interval for the share of strong fades that fail."""
        return clopper_pearson(self.failures, self.packets)[1]


def strong_fades(x: Floats, drawn: Integers, failed: Integers) -> StrongFades:
    """From `drawn` packets at each rising `x`, of which `failed` (rounds, places) failed.

    The threshold is the cut that sorts the most decisions right. Its standard deviation is read
    from the successes below it, since an error floor cannot add to those.
    """
    rows, start = np.arange(len(failed)), np.zeros((len(failed), 1), np.int64)
    total = np.concatenate([[0], drawn.cumsum()])
    lost = np.concatenate([start, failed.cumsum(axis=1)], axis=1)
    cut = (2 * lost - total).argmax(axis=1)
    threshold = x[np.minimum(cut, x.size - 1)]
    # A deviation σ leaves as many successes below the cut as there are packets within 0.4σ of it.
    span = 2.5 * (total[cut] - lost[rows, cut]) + 2
    ends = np.searchsorted(total[1:], [total[cut] - span, total[cut] + span])
    lower, upper = x[np.minimum(ends, x.size - 1)]
    # Packets that are far apart but in order show no deviation, only that few were sent there.
    deviation = np.minimum((upper - lower) / 2, span / 4)
    first = np.searchsorted(x, threshold + _MARGIN + _DEVIATIONS * deviation)
    highest = np.where(failed > 0, x, x[0]).max(axis=1)
    packets, failures = total[-1] - total[first], lost[:, -1] - lost[rows, first]
    return StrongFades(packets.astype(float), failures.astype(float), threshold, highest)


class Estimator(ABC):
    """One design's way of keeping packets, and of reading outages from them."""

    packets = 0

    @property
    def correlated_packets(self) -> int:
        """How many packets are worth one independent one."""
        return 1

    @abstractmethod
    def add(self, stratum: int, weight: float, failed: int) -> None:
        """Count a packet that failed this many rounds."""

    @abstractmethod
    def failures(self) -> Integers:
        """The packets that failed each round, unweighted."""

    def strong_fades(self) -> StrongFades | None:
        """None if the packets' fades have no order."""
        return None

    @abstractmethod
    def interval(self, miss: float) -> tuple[Floats, Floats, Floats]:
        """Each round's outage, low end and high end."""

    def at_checkpoint(self) -> bool:
        """Whether a point may end on precision at this many packets."""
        return is_checkpoint(self.packets)

    @abstractmethod
    def state(self) -> dict[str, Integers]:
        """An exact record, with floats viewed as integers."""

    @abstractmethod
    def restore(self, state: dict[str, Integers]) -> None:
        """Take over a `state`, whose arrays may be flat."""


class StratifiedEstimator(Estimator):
    """For stratified or plain sampling: the packets of each stratum with 0, 1, … failed rounds."""

    def __init__(self, sampling: Sampling, rounds: int) -> None:
        self._sampling: Sampling = sampling
        self._columns = rounds + 1
        self._weights = _weight_by_stratum(sampling)
        self._counts = array("q", [0]) * (len(self._weights) * self._columns)

    def add(self, stratum: int, weight: float, failed: int) -> None:
        if self._weights.get(stratum) != weight:
            raise InputError(
                f"No {self._sampling} packet has stratum {stratum} and weight {weight}; "
                "pass both as they were drawn."
            )
        self._counts[stratum * self._columns + failed] += 1
        self.packets += 1

    def _table(self) -> Integers:
        return np.array(self._counts, np.int64).reshape(-1, self._columns)

    def failures(self) -> Integers:
        return _failed(self._table().sum(axis=0))

    def strong_fades(self) -> StrongFades | None:
        if self._sampling == "plain":
            return None
        counts, at = self._table(), edges("stratified")
        drawn = counts.sum(axis=1)
        seen = drawn > 0
        x = logit((at[1:] + at[:-1]) / 2)
        return strong_fades(x[seen], drawn[seen], _failed(counts[seen]).T)

    def interval(self, miss: float) -> tuple[Floats, Floats, Floats]:
        if self._sampling != "plain":
            return _stratified_interval(self._table(), self.packets, miss)
        failures = self.failures()
        return failures / self.packets, *clopper_pearson(failures, self.packets, miss)

    def state(self) -> dict[str, Integers]:
        return {"counts": self._table()}

    def restore(self, state: dict[str, Integers]) -> None:
        counts = state["counts"]
        if counts.size != len(self._counts) or counts.min() < 0:
            raise InputError(f"These are not the counts of a {self._sampling} tally.")
        self._counts = array("q", counts.astype(np.int64).tobytes())
        self.packets = int(counts.sum())


@cache
def _weight_by_stratum(sampling: Sampling) -> dict[int, float]:
    return dict(enumerate(weights(sampling).tolist()))


def _stratified_interval(counts: Integers, n: int, miss: float) -> tuple[Floats, Floats, Floats]:
    seen = np.flatnonzero(counts.any(axis=1))
    counts, weight = counts[seen], weights("stratified")[seen, None]
    drawn, failed = counts.sum(axis=1, keepdims=True), _failed(counts)
    outage = _weighted_outage(drawn, failed, weight)
    # The interval is symmetric in packets, not in outage: one more failure moves the estimate by
    # the local weight over n, and with few packets that weight changes manyfold within it.
    scatter = _decision_variance(drawn, failed, weight) / weight_at("stratified", outage) ** 2
    # A handful of failures, or of successes, is a Poisson count and too few to show its scatter.
    failures = failed.sum(axis=0)
    reach = _half_width(scatter + 2 * (np.minimum(failures, n - failures) < 4), n, miss)
    share = proposal_cdf("stratified", outage)
    low, high = quantile_at("stratified", [share - reach, share + reach])
    return outage, low, high


def _failed(counts: Integers) -> Integers:
    """The packets that failed each round, from those with 0, 1, … failed rounds (last axis)."""
    return counts[..., :0:-1].cumsum(axis=-1)[..., ::-1]


def _weighted_outage(drawn: Integers, failed: Integers, weight: Floats) -> Floats:
    """The mean of weight × failed, which is unbiased, corrected above one half to end at 1.

    Within a block the weights' mean differs a little from 1, which would hide the successes of a
    round that nearly always fails. Under 16 packets, all may fail at a small outage too.
    """
    n = int(drawn.sum())
    lost = (weight * failed).sum(axis=0) / n
    if n >= 16:
        kept = (weight * (drawn - failed)).sum(axis=0) / n
        blend = np.maximum((lost - kept) / (lost + kept), 0)
        lost = (1 - blend) * lost + blend * (1 - kept)
    return np.asarray(np.minimum.accumulate(np.clip(lost, 0, 1)))


def _decision_variance(drawn: Integers, failed: Integers, weight: Floats) -> Floats:
    """The variance of Σ weight × failed, from how often packets of like fades differ in result.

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
    # would be both too low and too precise. Allow for one more at the greatest weight whose
    # decisions differ.
    return np.asarray(variance + (weight**2 * (differing > 0)).max(axis=0) / 2)


def _half_width(scatter: Floats | float, packets: int, miss: float) -> Floats:
    """Half the interval as a share of all packets, given the decisions' variance in packets².

    The packets so far are whole blocks and one evenly spread set for each binary digit of the
    rest. Each set has one packet that may fall either side of a threshold, with variance at most
    1/4, whether or not the decisions show it. With many sets they do, and z² covers a count near
    zero. The other terms allow for the error of `scatter` itself and for a stop on precision; they
    were set by simulation, and benchmarks/coverage.py checks them.
    """
    z = -float(ndtri(miss / 2))
    sets = packets // BLOCK + (packets % BLOCK).bit_count()
    scatter = np.maximum(scatter, 1)
    variance = scatter + np.sqrt(scatter) / 2 + min(sets / 4, z**2)
    return np.asarray(1.07 * z * np.sqrt(variance) / packets)


def packets_for(sampling: Sampling, outage: float, relative: float, blur: float = 0.0) -> int:
    """Roughly how many packets `precise` needs for one round.

    `blur` is the threshold's standard deviation in ln u. An outage of 0 is never precise, and
    gives about 10¹⁸.
    """
    positive("precision", relative)
    number("outage", outage, 0, 1)
    top = outage * (1 + relative)
    here, below, above = proposal_cdf(sampling, [outage, outage * (1 - relative), top]).tolist()
    allowed = min(here - below, above - here if top < 1 else math.inf)
    n = FIRST_CHECKPOINT
    while n < 10**18:
        if sampling == "plain":
            reach = (1.96 * math.sqrt(n * outage * (1 - outage)) + 2) / n
        else:
            reach = float(_half_width(0.5 + n * (min(1 / (6 * BLOCK), here) + blur / 30), n, 0.05))
        if reach <= allowed:
            break
        n += 1 << (n.bit_length() - 3)
    return n


class WeightedEstimator(Estimator):
    """For independent packets of any weight w, as under time-correlated fading.

    It keeps the count, Σw and Σw² of the packets with 0, 1, … failed rounds.
    """

    def __init__(self, rounds: int) -> None:
        self._sums = np.zeros((3, rounds + 1))

    def add(self, stratum: int, weight: float, failed: int) -> None:
        if not 0 <= weight < math.inf:
            raise InputError(f"A packet's weight must be finite and at least 0, not {weight}.")
        self._sums[:, failed] += (1, weight, weight * weight)
        self.packets += 1

    def failures(self) -> Integers:
        return _failed(self._sums[0].astype(np.int64))

    def interval(self, miss: float) -> tuple[Floats, Floats, Floats]:
        n = self.packets
        lost = self._sums[1:, :0:-1].cumsum(axis=1)[:, ::-1]
        kept = self._sums[1:, :-1].cumsum(axis=1)
        # With no failure to go by, the next might weigh as much as any packet so far.
        total, square = self._sums[1:].sum(axis=1)
        largest = max(square / max(total, _TINY), 1.0)
        failing, passing = _gamma(lost, largest, n, miss), _gamma(kept, largest, n, miss)
        # The weights' mean differs from 1, so a round that mostly fails is read from its ACKs.
        likely = (failing[0] > 0.5) & (lost[0] > kept[0])
        outage, low, high = np.clip(np.where(likely, 1 - passing[[0, 2, 1]], failing), 0, 1)
        outage = np.minimum.accumulate(outage)
        # Outage cannot rise from round to round, so a round with no failures has an earlier limit.
        high = np.where(lost[0] > 0, high, np.minimum.accumulate(high))
        return outage, np.minimum(low, outage), high

    def state(self) -> dict[str, Integers]:
        return {"sums": self._sums.view(np.int64)}

    def restore(self, state: dict[str, Integers]) -> None:
        self._sums = state["sums"].view(float).reshape(self._sums.shape).copy()
        self.packets = int(self._sums[0].sum())


def _gamma(sums: Floats, largest: float, n: int, miss: float) -> Floats:
    """The mean of weights whose Σw and Σw² are given, and the ends of a gamma interval about it.

    A sum of rare weights is skewed, so the upper end allows for one more of the size that counts.
    """
    total, square = sums
    weight = np.where(square > 0, square / np.maximum(total, _TINY), largest)
    variance = np.maximum(square - total**2 / n, weight**2)
    more, more_variance = total + weight, variance + weight**2 * (square > 0)
    low = gammaincinv(np.maximum(total**2 / variance, 1e-9), miss / 2) * variance
    high = gammainccinv(more**2 / more_variance, miss / 2) * more_variance / more
    return np.array([total / n, low / np.maximum(total, _TINY) / n, high / n])


class SeriesEstimator(Estimator):
    """For consecutive packets, of which those closer than `memory` see much the same fade.

    Failures are kept in the order of time, in a fixed number of bins that double in width as they
    fill. Their bursts are summed as they pass.

    What became of a packet is unknown from the first round that the scope clipped. The estimate
    leaves it out, and the interval takes it both as a failure and as an ACK.
    """

    def __init__(self, rounds: int, memory: int = 1) -> None:
        self._rounds, self.memory = rounds, max(memory, 1)
        self._width, self.clipped_rounds = 1, 0
        self._bins = np.zeros((_BINS, rounds + 1), np.int64)  # packets with 0, 1, … failed rounds
        self._bursts = [[[0] * 4 for _ in range(rounds)] for _ in ("failures", "successes")]
        self._unknown = np.zeros(rounds, np.int64)

    @property
    def correlated_packets(self) -> int:
        """A mean of fades that are correlated over m packets scatters as one of 1 in 2m would."""
        return 2 * self.memory

    def add(self, stratum: int, weight: float, failed: int, clip_mask: int = 0) -> None:
        """A series has no strata. Bit j of `clip_mask` is set if round j + 1 was clipped."""
        if weight != 1 or not 0 <= clip_mask < 1 << self._rounds:
            raise InputError(f"No packet of a series has weight {weight} and mask {clip_mask}.")
        if self.packets == _BINS * self._width:
            self._bins[: _BINS // 2] = self._bins[::2] + self._bins[1::2]
            self._bins[_BINS // 2 :], self._width = 0, 2 * self._width
        if clip_mask:  # The bins hold the failures that are certain.
            first = int(clip_mask & -clip_mask).bit_length() - 1
            failed = min(failed, first)
            self._unknown[first:] += 1
        self._bins[self.packets // self._width, failed] += 1
        for j in range(self._rounds):
            burst = self._bursts[j >= failed][j]
            if not burst[_BURSTS] or self.packets - burst[_LAST] > self.memory:
                burst[_BURSTS], burst[_SIZE] = burst[_BURSTS] + 1, 0
            burst[_SQUARES] += 2 * burst[_SIZE] + 1
            burst[_SIZE], burst[_LAST] = burst[_SIZE] + 1, self.packets
        self.packets += 1
        self.clipped_rounds += int(clip_mask).bit_count()

    def failures(self) -> Integers:
        return _failed(self._bins.sum(axis=0))

    def interval(self, miss: float) -> tuple[Floats, Floats, Floats]:
        n, width = self.packets, self._width
        outage, series = self.failures() / n, _failed(self._bins[: -(-n // width)]) / width
        series[-1] += -n % width / width * outage  # The last bin is filled up with the mean.
        low, high = np.empty((2, self._rounds))
        for j, share in enumerate(outage.tolist()):
            mostly = share > 0.5  # The successes are then the rare ones.
            rare, burst = np.abs(mostly - series[:, j]), self._bursts[mostly][j]
            typical = burst[_SQUARES] / max(n * abs(mostly - share), 1) / width
            ends = loss_rate_limits(rare, burst[_BURSTS], typical, self.memory / width, miss)
            low[j], high[j] = sorted(abs(mostly - end) for end in ends)
        low, high = np.minimum(low, outage), np.maximum(high, outage) + self._unknown / n
        known = n - self._unknown
        outage = np.where(known > 0, self.failures() / np.maximum(known, 1), 0.5)
        return outage, np.maximum(low, 0), np.minimum(high, 1)

    def state(self) -> dict[str, Integers]:
        return {
            "sizes": np.array([self.packets, self._width, self.memory, self.clipped_rounds]),
            "bins": self._bins,
            "bursts": np.array(self._bursts),
            "unknown": self._unknown,
        }

    def restore(self, state: dict[str, Integers]) -> None:
        self.packets, self._width, self.memory, self.clipped_rounds = state["sizes"].tolist()
        self._bins = state["bins"].reshape(self._bins.shape).copy()
        self._bursts = state["bursts"].reshape(2, self._rounds, 4).tolist()
        self._unknown = state["unknown"].copy()
