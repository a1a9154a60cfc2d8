"""What a run needs of any sampling: a tally, the next packets, their weights and their cost."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from ..channel.gamma_gamma import Fading
from ..checks import Floats, positive, whole
from ..outage.fading import PICKED_AT_ONCE, Correlated, Picker
from ..outage.parameters import checked_powers
from ..outage.scenario import Scenario
from ..outage.theory import sending_chances
from .adaptive import SEGMENT, AdaptiveEstimator, adaptive_weights
from .estimates import packets_at, precise
from .estimators import packets_for
from .sampling import BLOCK, Draws, Integers, Sampling, draw, shares_sent
from .tally import Tally

ANY_FADE = (0.0, np.inf)
_MOST_AHEAD = 8  # blocks

_STEPS = 32
_QUIET_DB = 0.02


class PacketBatch(NamedTuple):
    """Packets in the order to send them. `fades` is (packets, rounds)."""

    fades: Floats
    weight: Floats
    stratum: Integers


class Sampler:
    """Draws one point's packets, each with one fade: plainly, stratified or adaptively."""

    def __init__(self, sampling: Sampling, scenario: Scenario, powers_w: Sequence[float]) -> None:
        self.sampling: Sampling = sampling
        self.scenario, self.powers_w = scenario, powers_w

    def new_tally(self) -> Tally:
        return Tally(self.sampling, self.scenario.rounds)

    def prepare(self, seed: int, point: int, first: int, end: int, cap: int) -> None:
        """Do beforehand what is slow in drawing packets from `first` to about `end`, or `cap`."""

    def block(self, seed: int, point: int, number: int) -> PacketBatch:
        """Packets `number * BLOCK` onward, for any sampling that does not depend on ACKs."""
        return self._one_fade(draw(self.sampling, seed, point, number))

    def next_packets(
        self, tally: Tally, seed: int, point: int, playable: tuple[float, float] = ANY_FADE
    ) -> PacketBatch:
        """The packets from number `tally.packets` up to where the design next needs their ACKs.

        It is a pure function, and a tally that stops in mid-batch gets the rest of the same batch.
        `playable` is the least and greatest fade that the bench can play. Adaptive fades stay
        within it, dropouts aside, and their intervals allow for anything beyond.
        """
        if isinstance(tally.estimator, AdaptiveEstimator):
            within = _quantiles(self.scenario.channel, playable)
            return self._one_fade(tally.estimator.draw(seed, point, within))
        number, done = divmod(tally.packets, BLOCK)
        fades, weight, stratum = self.block(seed, point, number)
        return PacketBatch(fades[done:], weight[done:], stratum[done:])

    def _one_fade(self, draws: Draws) -> PacketBatch:
        fades = self.scenario.channel.ppf(draws.u)[:, None].repeat(self.scenario.rounds, axis=1)
        return PacketBatch(fades, draws.weight, draws.stratum)


class PathSampler(Sampler):
    """Draws a fade for each round. With no threshold to find, one design of importance sampling
    serves for both `stratified` and `adaptive`. It is worked out at the first draw, and kept."""

    @cached_property
    def _ahead(self) -> dict[tuple[int, int, int], PacketBatch]:
        return {}

    def prepare(self, seed: int, point: int, first: int, end: int, cap: int) -> None:
        numbers = range(first // BLOCK, (max(end, first + 1) - 1) // BLOCK + 1)[:_MOST_AHEAD]
        for number in numbers:
            self._ahead[seed, point, number] = self.first(cap + 1, seed, point, number)
        if numbers.stop * BLOCK >= cap:
            # A recording's design is as large as the recording, and a sweep has many points.
            vars(self).pop("_pick", None)

    def new_tally(self) -> Tally:
        return Tally("plain" if self.sampling == "plain" else "weighted", self.scenario.rounds)

    @cached_property
    def _pick(self) -> Picker:
        process, powers = self.scenario.process, checked_powers(self.scenario, self.powers_w)
        return cast(Correlated, process).picker(None if self.sampling == "plain" else powers)

    def block(self, seed: int, point: int, number: int) -> PacketBatch:
        if ready := self._ahead.get((seed, point, number)):
            return ready
        return self.first(BLOCK, seed, point, number)

    def first(self, count: int, seed: int, point: int, number: int) -> PacketBatch:
        """At least so many of a block's packets, or all. Each is slow to pick by its importance."""
        count = min(math.ceil(count / PICKED_AT_ONCE) * PICKED_AT_ONCE, BLOCK)
        if self.sampling == "plain":  # These are quick, and depend on how many are drawn.
            count = BLOCK
        named = {"seed": seed, "point": point, "block": number}
        key = tuple(whole(name, value, 0, 2**128) for name, value in named.items())
        fades, weight = self._pick(count, key)
        return PacketBatch(fades.T, weight, np.zeros(count, np.int64))


def sampler_for(sampling: Sampling, scenario: Scenario, powers_w: Sequence[float] = ()) -> Sampler:
    return (Sampler if scenario.process.closed_form else PathSampler)(sampling, scenario, powers_w)


def new_tally(sampling: Sampling, scenario: Scenario) -> Tally:
    return sampler_for(sampling, scenario).new_tally()


def _quantiles(channel: Fading, playable: tuple[float, float]) -> tuple[float, float]:
    if playable == ANY_FADE:
        return 0, 1
    least, above, most = channel.cdf(np.array([playable[0], 4 * playable[0], playable[1]]))
    # A recording's dropouts may lie below the range, with next to nothing between them and a
    # threshold. Then no fade in the range fails, so some of those are played, clipped.
    return least / 4 if above < 1.5 * least else least, most


def final_weights(tally: Tally, strata: ArrayLike, weights: ArrayLike) -> Floats:
    """The weights for which outage = mean of weight × failed, from all of a point's packets.

    They are those drawn, but for adaptive packets. These are drawn with a weight of 0, since each
    stands for the fades up to its neighbours, and later packets come between.
    """
    if tally.sampling == "adaptive":
        return adaptive_weights(np.asarray(strata, np.int64))
    return np.asarray(weights, float)


@dataclass(frozen=True)
class Effort:
    """`sent` is the share of the bench's packets that come to each round.

    `steps_db` are equally likely sizes of the attenuator's move from one fade to the next. Most
    are far below their mean, so average a settling time over them. It `moves` between a packet's
    rounds too, or only between packets.
    """

    packets: int
    sent: tuple[float, ...]
    steps_db: tuple[float, ...]
    moves: bool = False


def effort(
    sampler: Sampler,
    outages: Sequence[float],
    cap: int,
    precision: float | None,
    *,
    spread_db: float = 0.0,
    playable: tuple[float, float] = ANY_FADE,
) -> Effort:
    """The cost of a point with these `outages`, which ends at `precision` or after `cap` packets.

    `spread_db` is the standard deviation of a threshold, in dB of fade, from noise or a decoder's
    waterfall.
    """
    if precision is not None:
        positive("precision", precision)
    sampling, scenario = sampler.sampling, sampler.scenario
    if isinstance(sampler, PathSampler):
        work = _path_effort(sampler, np.array(outages), cap, precision)
    elif sampling == "adaptive":
        run_of = partial(_simulate_adaptive, sampler, outages, cap, precision, spread_db, playable)
        runs = [run_of(seed=0)]
        # Under noise a short run's length varies much by chance.
        while precision and spread_db > _QUIET_DB and len(runs) < min(10, 2000 / runs[0].packets):
            runs.append(run_of(seed=len(runs)))
        work = replace(runs[0], packets=round(sum(run.packets for run in runs) / len(runs)))
    else:
        packets, deviation = cap, _log_quantile_deviation(scenario, outages[-1], spread_db)
        if precision:
            packets = min(packets_for(sampling, outages[-1], precision, deviation), cap)
        steps_db = _steps_db([sampler.block(0, 0, 0).fades], playable)
        work = Effort(packets, shares_sent(sampling, outages), steps_db)
    failing = np.append(work.sent[1:], 0.0)  # The last round's plays no part.
    return replace(work, sent=tuple(sending_chances(failing, scenario.ack_loss).tolist()))


def _path_effort(sampler: PathSampler, outage: Floats, cap: int, precision: float | None) -> Effort:
    """From one block of packets. An outage of 0 is never precise."""
    powers, plain = np.array(sampler.powers_w), sampler.sampling == "plain"
    fades, weight, _ = sampler.first(BLOCK if precision else cap, 0, 0, 0)
    failed = sampler.scenario.receiver.failing(powers, fades.T).T > 0.5
    sent = np.insert(failed[:, :-1], 0, True, axis=1)
    played_db = 10 * np.log10(np.maximum(fades[sent & (powers > 0)], 1e-6))
    step_db = float(np.abs(np.diff(played_db)).mean()) if played_db.size > 1 else 0.0
    packets = cap
    if precision and outage[-1] > 1e-100 and (plain or failed[:, -1].any()):
        lost = weight[:, None] * failed
        typical = 1.0 if plain else (lost**2).sum(axis=0) / lost.sum(axis=0)
        variance = float(np.max(typical / outage)) - 1  # a packet's variance, over the outage²
        packets = math.ceil(min(max(variance * (2.2 / precision) ** 2, 128), cap))
    return Effort(packets, tuple(sent.mean(axis=0)), (step_db,), moves=True)


def _log_quantile_deviation(scenario: Scenario, outage: float, spread_db: float) -> float:
    """A standard deviation in dB of fade, as one in ln u about this outage."""
    if not (spread_db and 0 < outage < 1):
        return 0.0
    raised = float(scenario.channel.cdf(scenario.channel.ppf(outage) * 10 ** (spread_db / 10)))
    return math.log(max(raised / outage, 1))


def _simulate_adaptive(
    sampler: Sampler,
    outages: Sequence[float],
    cap: int,
    precision: float | None,
    spread_db: float,
    playable: tuple[float, float],
    seed: int,
) -> Effort:
    """Run the design against the theory's thresholds, for two segments at most."""
    scenario, rounds, noise = sampler.scenario, sampler.scenario.rounds, np.random.default_rng(seed)
    p = np.asarray(outages, float)
    limits = np.where(p >= 1, np.inf, np.where(p > 0, scenario.channel.ppf(np.clip(p, 0, 1)), -1))
    tally, played, sent = Tally("adaptive", rounds), [], np.zeros(rounds)
    while tally.packets < min(cap, 2 * SEGMENT) and not (precision and precise(tally, precision)):
        fades, _, strata = sampler.next_packets(tally, seed, 0, playable)
        fades = fades[: cap - tally.packets]
        gains = 10 ** (spread_db / 10 * noise.standard_normal(fades.shape))
        failed = (fades * gains <= limits).cumprod(axis=1).sum(axis=1)
        for stratum, count in zip(strata.tolist(), failed.tolist(), strict=False):
            tally.add(stratum, 0.0, min(count + 1, rounds), count < rounds)
            sent[: count + 1] += 1
        played.append(fades)
    packets = tally.packets if precision and precise(tally, precision) else cap
    if precision and packets > tally.packets:
        packets = packets_at(tally, precision, cap)
    return Effort(packets, tuple(sent / tally.packets), _steps_db(played, playable))


def _steps_db(batches: list[Floats], playable: tuple[float, float]) -> tuple[float, ...]:
    fades = np.clip(np.concatenate(batches)[:, 0], max(playable[0], 1e-12), playable[1])
    steps_db = np.sort(abs(np.diff(10 * np.log10(fades), prepend=0.0)))
    return tuple(float(part.mean()) for part in np.array_split(steps_db.repeat(_STEPS), _STEPS))
