"""Which fade each packet gets, as a quantile u = F(z), and the weight that undoes the choice.

The stratified design cuts (0, 1) into `BLOCK` strata whose density follows

    g(u) ∝ 1/(u + 1e-8) + 0.5/(1.01 − u),

so each decade of outage down to 1e-8 gets the same share of packets, and an outage near 1 is
resolved too. Each block of packets visits every stratum once, in a scrambled van der Corput order:
the packets are evenly spread wherever a run stops, and each alone is equally likely to be in any
stratum. The design depends on neither the channel nor the thresholds.

Run files rely on every number here. A different design needs a new name in `Sampling`.
"""

from collections.abc import Sequence
from functools import cache
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...errors import InputError
from ..checks import Floats, one_of

Sampling = Literal["stratified", "plain", "adaptive"]
Integers = NDArray[np.int64]

BLOCK = 1024
FIRST_CHECKPOINT = 128


class Draws(NamedTuple):
    """Some packets: the fade is `channel.ppf(u)`, with u strictly inside (0, 1)."""

    u: Floats
    weight: Floats
    stratum: Integers


@cache
def edges(sampling: Sampling) -> Floats:
    """The strata's edges in u, from 0 to 1. Plain sampling has one stratum."""
    one_of("sampling", sampling, ("stratified", "plain"))
    steps = [0.0]
    if sampling == "stratified":
        # Steps of 1/g in plain arithmetic, which unlike exp and log is the same on every machine.
        # The constant makes the last step end at 1.
        for _ in range(BLOCK - 1):
            u = steps[-1]
            steps.append(u + 0.020386 / (1 / (u + 1e-8) + 0.5 / (1.01 - u)))
    return _read_only(np.array([*steps, 1.0]))


@cache
def weights(sampling: Sampling) -> Floats:
    """The weight of a packet in each stratum: its probability over its share of the packets."""
    widths = np.diff(edges(sampling))
    return _read_only(widths * widths.size)


@cache
def _shares(sampling: Sampling) -> Floats:
    """The share of the packets below each edge."""
    return _read_only(np.linspace(0, 1, edges(sampling).size))


def _read_only(shared: Floats) -> Floats:
    shared.flags.writeable = False
    return shared


def proposal_cdf(sampling: Sampling, u: ArrayLike) -> Floats:
    """The share of the packets that the design puts below the quantile u."""
    return np.asarray(np.interp(np.asarray(u, float), edges(sampling), _shares(sampling)))


def quantile_at(sampling: Sampling, share: ArrayLike) -> Floats:
    """The inverse of `proposal_cdf`; 0 below a share of 0, and 1 above a share of 1."""
    return np.asarray(np.interp(np.asarray(share, float), _shares(sampling), edges(sampling)))


def weight_at(sampling: Sampling, u: ArrayLike) -> Floats:
    """The weight of a packet drawn at the quantile u."""
    stratum = np.searchsorted(edges(sampling)[1:-1], np.asarray(u, float), side="right")
    return np.asarray(weights(sampling)[stratum])


def is_checkpoint(packets: int) -> bool:
    """True at 128, 160, 192, 224, 256, 320, … packets: four times a doubling."""
    return packets >= FIRST_CHECKPOINT and not packets & ((1 << (packets.bit_length() - 3)) - 1)


def random_bits(seed: int, point: int, block: int) -> np.random.PCG64:
    """NumPy promises never to change a bit generator's raw stream; its distributions may change."""
    for name, value in (("seed", seed), ("point", point), ("block", block)):
        if not isinstance(value, int | np.integer) or value < 0:
            raise InputError(f"{name} must be a whole number of at least 0, not {value!r}.")
    return np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(point, block)))


def draw(sampling: Sampling, seed: int, point: int, block: int) -> Draws:
    """The draws of packets `block * BLOCK` onward: a pure function of its arguments."""
    at = edges(sampling)
    raw = random_bits(seed, point, block).random_raw(BLOCK)
    within = ((raw >> np.uint64(12)) + 0.5) / 2.0**52
    if sampling == "plain":
        return Draws(within, np.ones(BLOCK), np.zeros(BLOCK, np.int64))
    stratum = _scrambled_order((raw & np.uint64(1)).astype(np.int64))
    u = at[stratum] + within * (at[stratum + 1] - at[stratum])
    return Draws(np.minimum(u, np.nextafter(1.0, 0.0)), weights(sampling)[stratum], stratum)


def _scrambled_order(bits: Integers) -> Integers:
    """Owen's scrambling of the bit-reversed order, with one random bit for each node of the tree.

    Each pass halves every cell. A bit says which half holds the cell's packet, and a new packet
    takes the other half.
    """
    cells = np.zeros(1, np.int64)
    while (count := cells.size) < bits.size:
        kept = 2 * cells + bits[count : 2 * count]
        cells = np.concatenate([kept, kept ^ 1])
    return cells


def shares_sent(sampling: Sampling, outages: Sequence[float]) -> tuple[float, ...]:
    """The share of the bench's packets that come to each round, given each round's outage.

    Deep fades take more rounds, so stratified packets are slower than the link's own.
    """
    return 1.0, *proposal_cdf(sampling, outages[:-1]).tolist()
