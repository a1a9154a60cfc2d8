"""What a run needs of any sampling: an empty tally, the next packets, and their final weights."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from ..channel.gamma_gamma import Fading
from ..checks import Floats, whole
from ..outage.fading import Correlated, Picker
from ..outage.parameters import checked_powers
from ..outage.scenario import Scenario
from .adaptive.estimator import AdaptiveEstimator, settled_weights
from .sampling import BLOCK, Counts, Sampling, draw
from .tally import Tally

ANY_FADE = (0.0, np.inf)
_MOST_AHEAD = 8  # blocks


class Batch(NamedTuple):
    """Packets in the order to send them. `fades` is (packets, rounds)."""

    fades: Floats
    weight: Floats
    stratum: Counts


class Sampler:
    """Draws one point's packets, each with one fade: plainly, stratified or adaptively."""

    def __init__(self, sampling: Sampling, scenario: Scenario, powers_w: Sequence[float]) -> None:
        self.sampling: Sampling = sampling
        self.scenario, self.powers_w = scenario, powers_w

    def new_tally(self) -> Tally:
        return Tally(self.sampling, self.scenario.rounds)

    def prepare(self, seed: int, point: int, first: int, end: int, cap: int) -> None:
        """Do beforehand what is slow in drawing packets from `first` to about `end`, or `cap`."""

    def block(self, seed: int, point: int, number: int) -> Batch:
        """Packets `number * BLOCK` onward, for any sampling that heeds no ACK."""
        return self._held(*draw(self.sampling, seed, point, number))

    def next_packets(
        self, tally: Tally, seed: int, point: int, playable: tuple[float, float] = ANY_FADE
    ) -> Batch:
        """The packets from number `tally.packets` up to where the design next needs their ACKs.

        It is a pure function, and a tally that stops in mid-batch gets the rest of the same batch.
        `playable` is the least and greatest fade that the bench can play. Adaptive fades stay
        within it, dropouts aside, and their intervals allow for anything beyond.
        """
        if isinstance(tally.estimator, AdaptiveEstimator):
            within = _quantiles(self.scenario.channel, playable)
            return self._held(*tally.estimator.draw(seed, point, within))
        number, done = divmod(tally.packets, BLOCK)
        fades, weight, stratum = self.block(seed, point, number)
        return Batch(fades[done:], weight[done:], stratum[done:])

    def _held(self, u: Floats, weight: Floats, stratum: Counts) -> Batch:
        fades = self.scenario.channel.ppf(u)[:, None].repeat(self.scenario.rounds, axis=1)
        return Batch(fades, weight, stratum)


class PathSampler(Sampler):
    """Draws a fade for each round. With no threshold to find, one design of importance sampling
    serves for both `stratified` and `adaptive`. It is worked out at the first draw, and kept."""

    @cached_property
    def _ahead(self) -> dict[tuple[int, int, int], Batch]:
        return {}

    def prepare(self, seed: int, point: int, first: int, end: int, cap: int) -> None:
        numbers = range(first // BLOCK, (max(end, first + 1) - 1) // BLOCK + 1)[:_MOST_AHEAD]
        for number in numbers:
            self._ahead[seed, point, number] = self.block(seed, point, number)
        if numbers.stop * BLOCK >= cap:
            # A recording's design is as large as the recording, and a sweep has many points.
            vars(self).pop("_pick", None)

    def new_tally(self) -> Tally:
        return Tally("plain" if self.sampling == "plain" else "weighted", self.scenario.rounds)

    @cached_property
    def _pick(self) -> Picker:
        process, powers = self.scenario.process, checked_powers(self.scenario, self.powers_w)
        return cast(Correlated, process).picker(None if self.sampling == "plain" else powers)

    def block(self, seed: int, point: int, number: int) -> Batch:
        if ready := self._ahead.get((seed, point, number)):
            return ready
        named = {"seed": seed, "point": point, "block": number}
        fades, weight = self._pick(BLOCK, tuple(whole(*each, 0, 2**128) for each in named.items()))
        return Batch(fades.T, weight, np.zeros(BLOCK, np.int64))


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
        return settled_weights(np.asarray(strata, np.int64))
    return np.asarray(weights, float)
