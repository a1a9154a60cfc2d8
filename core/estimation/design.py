"""What a run needs of any sampling: an empty tally, the next packets, and their final weights."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..channel.gamma_gamma import Fading
from ..checks import Floats
from ..outage.scenario import Scenario
from .adaptive.book import AdaptiveBook, settled_weights
from .moving import draw_moving
from .sampling import BLOCK, Counts, Sampling, draw
from .tally import Tally

ANY_FADE = (0.0, np.inf)


class Batch(NamedTuple):
    """Packets in the order to send them. `fades` is (packets, rounds)."""

    fades: Floats
    weight: Floats
    stratum: Counts


def new_tally(sampling: Sampling, scenario: Scenario) -> Tally:
    """Fades that move have no threshold to find, so one weighted design serves for both others."""
    weighted = scenario.moving and sampling != "plain"
    return Tally("weighted" if weighted else sampling, scenario.rounds)


def next_packets(
    tally: Tally,
    scenario: Scenario,
    powers_w: Sequence[float],
    seed: int,
    point: int,
    playable: tuple[float, float] = ANY_FADE,
) -> Batch:
    """The packets from number `tally.packets` up to where the design next needs their verdicts.

    It is a pure function, and a tally that stops in mid-batch gets the rest of the same batch.
    `playable` is the least and greatest fade that the bench can play. Adaptive fades stay within
    it, dropouts aside, and their intervals allow for anything beyond.
    """
    channel, kind = scenario.channel, tally.sampling
    if isinstance(tally.book, AdaptiveBook):
        u, weight, stratum = tally.book.draw(seed, point, _quantiles(channel, playable))
        return Batch(_held(channel.ppf(u), scenario), weight, stratum)
    block, done = divmod(tally.packets, BLOCK)
    sampling: Sampling = "plain" if kind == "plain" else "stratified"
    if scenario.moving:
        fades, weight, stratum = draw_moving(scenario, powers_w, sampling, seed, point, block)
    else:
        u, weight, stratum = draw(sampling, seed, point, block)
        fades = _held(channel.ppf(u), scenario)
    return Batch(fades[done:], weight[done:], stratum[done:])


def _quantiles(channel: Fading, playable: tuple[float, float]) -> tuple[float, float]:
    if playable == ANY_FADE:
        return 0, 1
    least, above, most = channel.cdf(np.array([playable[0], 4 * playable[0], playable[1]]))
    # A recording's dropouts may lie below the range, with next to nothing between them and a
    # threshold. Then no fade in the range fails, so some of those are played, clipped.
    return least / 4 if above < 1.5 * least else least, most


def _held(fades: Floats, scenario: Scenario) -> Floats:
    return fades[:, None].repeat(scenario.rounds, axis=1)


def final_weights(tally: Tally, strata: ArrayLike, weights: ArrayLike) -> Floats:
    """The weights for which outage = mean of weight × failed, from all of a point's packets.

    They are those drawn, but for adaptive packets. These are drawn with a weight of 0, since each
    stands for the fades up to its neighbours, and later packets come between.
    """
    if tally.sampling == "adaptive":
        return settled_weights(np.asarray(strata, np.int64))
    return np.asarray(weights, float)
