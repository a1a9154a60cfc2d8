"""The frames in a long record, cut out and given their noise.

The work is done on many packets at once, and only on the rounds that the protocol asks for.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...checks import Floats
from ..code import GUARD
from ..inspection import Noisy, inspect, of_the_path
from ..ldpc.block import Indices
from .slots import Samples, Slots

_SYMBOLS_AT_ONCE = 1 << 18  # of one round, over a batch's packets
_FAINT_NOISE, _FAINT_SWING = 0.1, 0.03  # A tone under either share is not worth fitting.


class Frame(NamedTuple):
    """One round as the record shows it, in the samples' unit."""

    symbols: (
        Samples  # the matched filter's output, with its polarity corrected, with the added noise
    )
    mean: float
    clipped: bool
    noisy: Noisy


@dataclass(frozen=True, eq=False)
class StreamRecord:
    """A record's slots, with a flag for each sample that the scope clipped.

    `versions` are those of a packet's rounds, None for one of zero power. `noise` is the deviation
    that a symbol is brought up to, with values from `random`. `dark` is a sample with no light.
    """

    slots: Slots
    clipped: NDArray[np.bool_]
    versions: Sequence[int | None]
    noise: float
    random: np.random.Generator
    dark: float = 0.0

    def batches(self) -> Iterator["RecordBatch"]:
        """Every packet that the record holds whole, in the order of time."""
        firsts, symbols = self.slots.packets(), self.slots.schedule.form.frame_symbols
        count = math.ceil(len(firsts) * symbols / _SYMBOLS_AT_ONCE)
        return (
            RecordBatch(self, part) for part in np.array_split(firsts, max(count, 1)) if len(part)
        )


class RecordBatch:
    """Some packets of a record, numbered from 0."""

    def __init__(self, record: StreamRecord, firsts: Indices) -> None:
        self._record, self._firsts = record, firsts
        self.clock_ppm = record.slots.clock_ppm
        self.times_s: Floats = record.slots.time_s(firsts)
        self.places = record.slots.schedule.packet_of(record.slots.first + firsts)
        """Which of the stream's packets each one is."""

    def __len__(self) -> int:
        return len(self._firsts)

    def frames(self, packets: Indices, j: int, scales: ArrayLike = 1.0) -> list[Frame]:
        """Round `j`, from 0, of these packets, as if sent at `scales` times its power.

        Scaling a frame down scales its own noise too, and the added noise makes up for that.
        """
        record, slots = self._record, self._record.slots
        places = self._firsts[packets] + j * slots.schedule.lanes
        filtered, version = slots.filtered(places), record.versions[j] or 0
        dark = slots.polarity * record.dark
        filtered = dark + (filtered - dark) * np.reshape(scales, (-1, 1))
        # White noise at the scope's input loses this much to the samples that two symbols share.
        kept = 1 - 1 / (3 * slots.per_symbol)
        faint = np.maximum(_FAINT_NOISE * record.noise, _FAINT_SWING * filtered[:, ::8].std(axis=1))
        seen = inspect(slots.schedule.form, filtered, np.full(len(packets), version), kept, faint)
        own, shown = seen.noise, (of_the_path(row, slots.per_symbol) for row in seen.impairments)
        added = np.sqrt(np.maximum(record.noise**2 - own**2, 0))
        # In the precision that is stored, so that a replay decodes the very same numbers.
        symbols = record.random.standard_normal(filtered.shape, np.float32)
        symbols *= (added * math.sqrt(kept))[:, None]
        symbols += filtered
        # The guard symbols may still hold the end of a marker, and carry nothing.
        clipped = [bool(record.clipped[span].any()) for span in slots.spans(places, GUARD // 2)]
        means = slots.polarity * filtered.mean(axis=1)
        noises = map(Noisy, symbols, own.tolist(), added.tolist(), shown)
        return list(map(Frame, symbols, means.tolist(), clipped, noises))
