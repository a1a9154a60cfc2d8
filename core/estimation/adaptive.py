"""Adaptive sampling: fades are chosen from the ACKs so far, to lie near each round's threshold.

A packet's place is x = ln(u/(1 − u)), with u = F(z). It stands for all the fades that are nearer
to it than to another packet, and the outage is the sum of those shares over the packets that
failed: Spearman and Kärber's estimate, which assumes no distribution for the threshold.

Placing sets a density over x, and cuts the gaps between earlier packets that hold the
most of it. While a round's decisions are in order and far apart, that is a bisection. Then the
packets spread about its threshold, with heavy tails in case the noise has them or the bench drifts.

The first `SEGMENT` packets come in batches, each placed among those before it. Every later segment
is placed at once, from the segment before. The outage is the mean of the segments' own estimates,
so a long run takes bounded memory, and weighs all of its time alike when the bench drifts.

A packet's stratum is its x = ln(u/(1 − u)), counted in steps of 2⁻¹⁶ from −28. Run files rely on
that, and on the segments' sizes.
"""

from array import array
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit, ndtri

from ...errors import InputError
from ..checks import Floats
from .estimators import Estimator, StrongFades, strong_fades
from .sampling import Draws, Integers, random_bits

_MOST_DEVIATION = 1.5
# Decisions in perfect order may be chance. The threshold's standard deviation allows for this many
# more out of place than were seen, which benchmarks/coverage.py checks.
_UNSEEN_MISPLACED = 1.5
_POOLING_WEIGHT = 10  # misplaced decisions: the weight of the other rounds' deviation

_BISECTED = 0.15  # A gap this narrow ends a bisection.
_BISECT_BELOW = 3.5  # An outage above u = 0.97 is known well enough without one.
_LEAST_DEVIATION = 0.05  # Narrower, and a drift would move a threshold away from the packets.
# The share of packets that fade as the link would, and so meet strong fades. A short run gets more.
_UNWEIGHTED, _UNWEIGHTED_IF_FLOOR = 0.03, 0.5
_STEP = 0.04
_SWEEP = 64

SEGMENT = 2048
_PER_UNIT, _LOWEST, _HIGHEST = 2**16, -28, 14
_LEAST_SEGMENT = 256
_FIRST_CHECKPOINT = 48
_DRIFT_ERROR = 0.1
_WIDER = 1.03  # for the skew of the error; benchmarks/coverage.py checks it


class _ThresholdFit(NamedTuple):
    """Packets sorted by `x`. `failed` is (rounds, packets), and the next four are by round.

    `centre` is the x of the outage, within the packets' own range. `misplaced` counts the failures
    above it and the successes below. `deviation` is the standard deviation, in x, of a threshold
    that would misplace a little more than that. `drift` is how far in x the thresholds clearly
    moved.
    """

    x: Floats
    share: Floats
    failed: NDArray[np.bool_]
    outage: Floats
    centre: Floats
    misplaced: Integers
    deviation: Floats
    drift: float


def _shares(x: Floats) -> Floats:
    """The probability of the fades that each of these sorted places stands for. They sum to 1."""
    bounds = np.concatenate([[0.0], expit((x[1:] + x[:-1]) / 2), [1.0]])
    return np.asarray(bounds[1:] - bounds[:-1])


def _fit_thresholds(x: Floats, failed_rounds: Integers, rounds: int) -> _ThresholdFit:
    order = x.argsort(kind="stable")
    x, failed = x[order], failed_rounds[order] > np.arange(rounds)[:, None]
    share = _shares(x)
    outage = np.where(failed.all(axis=1), 1.0, np.minimum((failed * share).sum(axis=1), 1))
    centre = np.minimum(np.maximum(logit(outage), x[0]), x[-1])
    apart = x - centre[:, None]
    high, low = failed & (apart > 0), ~failed & (apart < 0)
    misplaced = (high | low).sum(axis=1)
    # A ramp of half-width W misplaces a packet at distance d with chance (1 − d/W)/2. Summed over
    # the r nearest, that gives W = Σd/(r − 2·misplaced), and the right r gives the least W.
    # A Gaussian deviation of W/1.5 misplaces as many.
    spare = np.arange(1, x.size + 1) - 2 * (misplaced[:, None] + _UNSEEN_MISPLACED)
    ramps = np.sort(abs(apart)).cumsum(axis=1) / np.maximum(spare, 1e-9)
    deviation = np.where(spare > 0, ramps, np.inf).min(axis=1) / 1.5
    deviation = np.clip(deviation, 1e-6, _MOST_DEVIATION)
    # One detector's noise moves every threshold much alike, so the rounds' estimates are pooled.
    distinct = _distinct(failed)
    alike = np.sort(deviation[distinct])
    drift = _drift(order / x.size, high[distinct], low[distinct]) * alike.max(initial=0)
    if alike.size > 1:
        typical = (alike[alike.size // 2] + alike[(alike.size - 1) // 2]) / 2
        pooling = _POOLING_WEIGHT / (_POOLING_WEIGHT + misplaced + _UNSEEN_MISPLACED)
        deviation *= (typical / deviation) ** pooling
    return _ThresholdFit(x, share, failed, outage, centre, misplaced, deviation, drift)


def _distinct(failed: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The rounds that have both ACKs and NACKs, and not just those of the round before."""
    counts = np.concatenate([[failed.shape[1]], failed.sum(axis=1)])
    return np.asarray((counts[1:] > 0) & (counts[1:] < counts[:-1]))


def _variance(fit: _ThresholdFit, excess_weight: float) -> Floats:
    """Σ share²·q(1 − q), with q each packet's chance of failing.

    The decisions' differences from their neighbours' measure q(1 − q) for any distribution of
    noise, but a run that met few of them would underrate it. So it starts from that of Gaussian
    noise, and adds the share `excess_weight` of any excess that they show.
    """
    squares, failed = fit.share**2, fit.failed.astype(float)
    padded = np.concatenate([failed[:, :1], failed, failed[:, -1:]], axis=1)
    observed = ((failed - (padded[:, 2:] + padded[:, :-2]) / 2) ** 2 * squares).sum(axis=1) / 1.5
    median = fit.centre - fit.deviation**2 * (0.5 - fit.outage)
    t = (fit.x - median[:, None]) / fit.deviation[:, None]
    gaussian = (np.exp(-0.6 * np.minimum(t * t, 1e3)) * squares).sum(axis=1) / 4
    mixed = fit.failed.any(axis=1) & ~fit.failed.all(axis=1)
    # A point ends when its variance looks small. That is most often chance when it rests on few
    # misplaced decisions, and when there are few rounds.
    evidence = fit.misplaced[_distinct(fit.failed)]
    inflation = 1 + 2 * evidence.sum() ** 0.5 / (evidence.sum() + 3) / max(evidence.size, 1)
    excess = excess_weight * np.maximum(observed - gaussian, 0)
    return np.where(mixed, inflation * (gaussian + excess), 0.0)


def _drift(times: Floats, high: NDArray[np.bool_], low: NDArray[np.bool_]) -> float:
    """How far the thresholds moved meanwhile, in deviations, or 0 if chance may explain it.

    A drift puts the misplaced failures (`high`) early and the misplaced successes late, or the
    reverse. Over a drift of one deviation, their mean times differ by a fifth of the whole.
    """
    first, second = (times[side.nonzero()[1]] for side in (high, low))
    if not (first.size and second.size):
        return 0.0
    apart = abs(first.sum() / first.size - second.sum() / second.size)
    return float(5 * apart) if apart**2 > 16 * (1 / first.size + 1 / second.size) / 12 else 0.0


def _unobserved_range(fit: _ThresholdFit) -> tuple[Floats, Floats]:
    """How far below and above the estimate each outage could lie, where no packet was sent.

    That is beyond the outermost packets, unless the last few agree, and between the two
    that enclose the estimate.
    """
    n = fit.x.size
    u = np.concatenate([[0.0], expit(fit.x), [1.0]])
    below = np.where(fit.failed[:, -3:].any(axis=1), 1 - u[max(n - 1, 0)], 0.0)
    above = np.where(fit.failed[:, :3].all(axis=1), 0.0, u[min(2, n + 1)])
    rank = np.clip(np.searchsorted(u, fit.outage), 1, n + 1)
    # Noise may have misled the search by one packet.
    bisecting = u[rank] > 1.5 * u[rank - 1]
    least, most = u[np.maximum(rank - 1 - bisecting, 0)], u[np.minimum(rank + bisecting, n + 1)]
    return np.maximum(below, fit.outage - least), np.maximum(above, most - fit.outage)


def _place(
    fit: _ThresholdFit | None,
    taken: Floats,
    count: int,
    limits: tuple[float, float],
    floor_failures: bool,
    bits: np.random.PCG64,
) -> Floats:
    """`count` places within `limits`, in rising order, that fill in among the sorted `taken`."""
    low, high = limits
    bounds = np.concatenate([[low], np.clip(taken, low, high), [high]])
    known = () if fit is None else np.clip(fit.x, low, high)
    nodes = np.sort(np.concatenate([np.arange(low, high, _STEP), known, [high]]))
    middles, lengths = (nodes[1:] + nodes[:-1]) / 2, nodes[1:] - nodes[:-1]
    if fit is None:
        mass = lengths * np.where(middles < _BISECT_BELOW, 1, 1e-6)
    else:
        unweighted = _UNWEIGHTED_IF_FLOOR if floor_failures else _UNWEIGHTED + 8 / (fit.x.size + 16)
        mass = _mass(fit, middles, lengths, limits, unweighted)
    below = np.concatenate([[0.0], mass.cumsum()])
    cuts = _cuts(np.interp(bounds, nodes, below / below[-1]), count, bits)
    return np.asarray(np.interp(cuts * below[-1], below, nodes))


def _mass(
    fit: _ThresholdFit, x: Floats, lengths: Floats, limits: tuple[float, float], unweighted: float
) -> Floats:
    """The share of the packets that each short stretch about `x` should hold."""
    bounds = np.clip(np.concatenate([[-np.inf], fit.x, [np.inf]]), *limits)
    rank = fit.failed.sum(axis=1)
    start, end = bounds[rank], np.minimum(bounds[rank + 1], _BISECT_BELOW)
    bisecting = (fit.misplaced == 0) & (end - start > _BISECTED)
    mass = np.zeros_like(x)
    for a, b in zip(start[bisecting].tolist(), end[bisecting].tolist(), strict=True):
        mass += lengths * ((a < x) & (x < b)) / (b - a)
    if not bisecting.all():
        # A failure far above the rest weighs much until it has neighbours, so cover it too.
        farthest = np.where(fit.failed, fit.x, -np.inf).max(axis=1) - fit.centre
        # A drift moves every round, even one that has had too few packets of late to show it.
        least = max(_LEAST_DEVIATION, fit.drift / 2.5)
        deviation = np.maximum(fit.deviation, farthest / 2.5)[~bisecting]
        deviation = np.clip(deviation, least, _MOST_DEVIATION)
        centre = np.clip(fit.centre[~bisecting], *limits)
        u = expit(centre)
        # Errors count in u, so the likelier side of a wide threshold needs more of the packets.
        t = (x - (centre + deviation**2 * (1 - 2 * u))[:, None]) / deviation[:, None]
        # These heights give the rounds equal relative errors. Where they overlap, they share.
        height = deviation * np.maximum(1 - u, 0.03) ** 2
        near = lengths * (height[:, None] / (1 + 0.2 * t * t) ** 2).max(axis=0)
        anywhere = lengths / np.cosh(x / 2) ** 2
        mass += centre.size * (
            near * ((1 - unweighted) / near.sum()) + anywhere * (unweighted / anywhere.sum())
        )
    return mass


def _cuts(bounds: Floats, count: int, bits: np.random.PCG64) -> Floats:
    """`count` cuts among `bounds`, which run from 0 to 1, that leave the widest gap narrowest."""
    widths = bounds[1:] - bounds[:-1]
    gap, nth = _numbered((widths * (count + widths.size)).astype(np.int64))
    chosen = gap[(nth / widths[gap]).argsort(kind="stable")[:count]]
    each = np.bincount(chosen, minlength=widths.size)
    gap, nth = _numbered(each)
    # A random shift for each gap, of up to a whole spacing, so that no threshold is favoured.
    shift = (bits.random_raw(widths.size) / 2.0**64 - 0.5) * (1 - 1 / (each + 0.5))
    return np.asarray(bounds[gap] + widths[gap] * (nth + shift[gap]) / (each[gap] + 1))


def _numbered(counts: Integers) -> tuple[Integers, Integers]:
    """Each index as often as its count, and beside it 1, 2, … up to that count."""
    index = np.arange(counts.size).repeat(counts)
    return index, np.arange(1, index.size + 1) - (counts.cumsum() - counts)[index]


def _sweep_order(count: int, downward: bool) -> Integers:
    """An order for sorted places in which an attenuator travels little.

    It sweeps up and down in turn, so that a drift does not always meet the deep fades first. Each
    sweep spans all the places, and fills in evenly among those before it.
    """
    sweeps = max(count // _SWEEP, 1)
    firsts = sorted(range(sweeps), key=lambda first: f"{first:016b}"[::-1])
    ways = (-1, 1) if downward else (1, -1)
    return np.concatenate(
        [np.arange(first, count, sweeps)[:: ways[i % 2]] for i, first in enumerate(firsts)]
    )


def _x(strata: Integers) -> Floats:
    return strata / _PER_UNIT + _LOWEST


def _batch(packets: int) -> int:
    """The size of the first segment's batch that holds this packet: 16 batches to a doubling."""
    return 4 if packets < 32 else max(1 << (packets.bit_length() - 5), 8)


def _closed(packets: int) -> int:
    """How many packets are kept only as sums: all but the last whole segment and the next."""
    return max(packets // SEGMENT - 1, 0) * SEGMENT


def _segments(packets: int) -> list[tuple[int, int]]:
    """Each segment's start and end. One that has barely begun is read with the segment before."""
    starts = range(0, max(packets - _LEAST_SEGMENT, 0) + 1, SEGMENT)
    return list(zip(starts, [*starts[1:], packets], strict=True))


def adaptive_weights(strata: Integers) -> Floats:
    """The weights of a point's packets, from all their strata in the order sent."""
    result = np.empty(strata.size)
    for start, end in _segments(strata.size):
        order = start + strata[start:end].argsort(kind="stable")
        result[order] = _shares(_x(strata[order])) * order.size
    return result


def _strong_fades(fit: _ThresholdFit) -> StrongFades:
    return strong_fades(fit.x, np.ones(fit.x.size, np.int64), fit.failed.astype(np.int64))


class _Sums(NamedTuple):
    """Sums over segments, one value a round. The last four are the fields of `StrongFades`."""

    outage: Floats  # these four are weighted by the segments' packets, the variance by their square
    variance: Floats
    below: Floats
    above: Floats
    failures: Floats
    strong: Floats
    floor_failures: Floats
    threshold: Floats
    highest: Floats

    def plus(self, fit: _ThresholdFit) -> "_Sums":
        n, strong = fit.x.size, _strong_fades(fit)
        below, above = _unobserved_range(fit)
        # In under a segment, an excess of variance is as often one chance decision as a heavy tail.
        spread = _variance(fit, excess_weight=0.5 if n < SEGMENT else 1.0)
        if not self.outage.any():
            # The first segment's packets follow a drift, and so do not weigh all of its time alike.
            spread = spread + (_DRIFT_ERROR * fit.drift * fit.outage * (1 - fit.outage)) ** 2
        return _Sums(
            self.outage + n * fit.outage,
            self.variance + n * n * spread,
            self.below + n * below,
            self.above + n * above,
            self.failures + fit.failed.sum(axis=1),
            self.strong + strong.packets,
            self.floor_failures + strong.failures,
            np.maximum(self.threshold, strong.threshold),
            np.maximum(self.highest, strong.highest),
        )


class AdaptiveEstimator(Estimator):
    """The last one or two segments packet by packet, and the sums of those before."""

    def __init__(self, rounds: int) -> None:
        self._rounds = rounds
        self._strata, self._failed = array("q"), array("q")
        self._sums = _Sums(*np.zeros((7, rounds)), *np.full((2, rounds), float(_LOWEST)))
        self._last_read: tuple[tuple[int, int, int], _ThresholdFit] | None = None

    def add(self, stratum: int, weight: float, failed: int) -> None:
        if weight or not 0 <= stratum <= (_HIGHEST - _LOWEST) * _PER_UNIT:
            raise InputError(
                f"No adaptive packet has stratum {stratum} and weight {weight}; "
                "pass both as they were drawn."
            )
        self._strata.append(stratum)
        self._failed.append(failed)
        if len(self._strata) == 2 * SEGMENT:
            self._sums = self._sums.plus(self._read(0, SEGMENT))
            del self._strata[:SEGMENT], self._failed[:SEGMENT]
        self.packets += 1

    def _read(self, start: int, end: int) -> _ThresholdFit:
        """The thresholds from these open packets. A checkpoint and the next batch share them."""
        key = (_closed(self.packets), start, end)
        if self._last_read is None or self._last_read[0] != key:
            x, failed = _x(np.array(self._strata[start:end])), np.array(self._failed[start:end])
            self._last_read = key, _fit_thresholds(x, failed, self._rounds)
        return self._last_read[1]

    def _totals(self) -> _Sums:
        sums = self._sums
        for start, end in _segments(len(self._strata)):
            sums = sums.plus(self._read(start, end))
        return sums

    def failures(self) -> Integers:
        later = np.array(self._failed, np.int64)[:, None] > np.arange(self._rounds)
        return np.asarray(self._sums.failures.astype(np.int64) + later.sum(axis=0))

    def strong_fades(self) -> StrongFades:
        return StrongFades(*self._totals()[-4:])

    def interval(self, miss: float) -> tuple[Floats, Floats, Floats]:
        sums = self._totals()
        outage, spread, below, above = np.array(sums[:4]) / self.packets
        reach = -_WIDER * ndtri(miss / 2) * np.sqrt(spread / self.packets)
        # An error in x is nearer to Gaussian, but that of one large weight is in u: allow for both.
        x, reach_x = logit(outage), reach / np.maximum(outage * (1 - outage), 1e-300)
        reach = np.maximum(reach, abs(expit([x - reach_x, x + reach_x]) - outage).max(axis=0))
        low, high = outage - np.maximum(reach, below), outage + np.maximum(reach, above)
        if sums.floor_failures.any():
            # Such failures may be as common among the likely fades, where few packets went. They
            # are failures of every earlier round too, even one that has met none of them itself.
            floor = np.where(sums.floor_failures > 0, StrongFades(*sums[-4:]).limit(), 0)
            later = np.maximum.accumulate(floor[::-1])[::-1]
            high = np.maximum(high, np.where(sums.floor_failures > 0, floor, outage + later))
        return outage, np.maximum(low, 0), np.minimum(high, 1)

    def at_checkpoint(self) -> bool:
        return self.packets >= _FIRST_CHECKPOINT and self.packets % _batch(self.packets) == 0

    def draw(self, seed: int, point: int, playable: tuple[float, float] = (0, 1)) -> Draws:
        """The rest of the batch in hand, within the quantiles `playable`. The weights are 0."""
        n = self.packets
        size = _batch(n) if n < SEGMENT else SEGMENT
        start = n - n % size
        fit = self._read(0, min(start, SEGMENT)) if start else None
        low = min(max(float(logit(playable[0])), _LOWEST), _HIGHEST - 1)
        high = max(min(float(logit(playable[1])), _HIGHEST), low + 1e-3)
        floor_failures = self._sums.floor_failures.any() or (
            fit is not None and fit.misplaced.any() and _strong_fades(fit).failures.any()
        )
        taken = fit.x if fit is not None and n < SEGMENT else np.empty(0)
        bits = random_bits(seed, point, start)
        x = _place(fit, taken, size, (low, high), bool(floor_failures), bits)
        x = x[_sweep_order(size, start // size % 2 == 1)][n - start :]
        strata = np.rint((x - _LOWEST) * _PER_UNIT).astype(np.int64)
        return Draws(expit(_x(strata)), np.zeros(x.size), strata)

    def state(self) -> dict[str, Integers]:
        return {
            "strata": np.array(self._strata, np.int64),
            "failed": np.array(self._failed, np.int64),
            "sums": np.array(self._sums).view(np.int64),
            "packets": np.array([self.packets]),
        }

    def restore(self, state: dict[str, Integers]) -> None:
        n, strata, failed = int(state["packets"].item()), state["strata"], state["failed"]
        if not strata.size == failed.size == n - _closed(n):
            raise ValueError("it holds the wrong number of packets")
        self.packets = n
        self._strata, self._failed = array("q", strata.tobytes()), array("q", failed.tobytes())
        self._sums = _Sums(*state["sums"].view(float).reshape(len(self._sums), self._rounds))
