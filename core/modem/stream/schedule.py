"""Which round of which packet each slot of a stream carries, and the stream's levels.

A slot holds a marker at full power, and then one frame at its round's power. With m slots from one
round to the next, m packets interleave, as the processes of stop-and-wait HARQ do. Each of these
processes, here called lanes, runs one round behind the last, so that packets start evenly in time.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....errors import Refused
from ...checks import Floats
from ..code import Format
from ..frame import fixed_bytes, transmit, versions
from ..ldpc.block import Bits, Indices


@dataclass(frozen=True)
class SlotSchedule:
    """A stream that repeats after `cycles` packets in each of its `lanes`."""

    form: Format
    rounds: int
    lanes: int
    slot_symbols: int
    cycles: int = 1

    @property
    def slots(self) -> int:
        return self.lanes * self.rounds * self.cycles

    @property
    def slot_s(self) -> float:
        return self.slot_symbols / self.form.symbol_rate

    @property
    def interval_s(self) -> float:
        """From one round of a packet to the next."""
        return self.lanes * self.slot_s

    @property
    def packet_s(self) -> float:
        """From the start of a packet's first slot to the end of its last."""
        return (self.rounds - 1) * self.interval_s + self.slot_s

    def round_of(self, slots: Indices) -> Indices:
        """The round that each slot carries, from 0."""
        return np.asarray((slots // self.lanes + slots % self.lanes) % self.rounds)

    def packet_of(self, slots: Indices) -> Indices:
        """Which of the stream's `lanes`·`cycles` packets each slot belongs to."""
        row, lane = np.divmod(slots, self.lanes)
        return np.asarray((row + lane) // self.rounds % self.cycles * self.lanes + lane)

    @cached_property
    def sync(self) -> Floats:
        """The ±1 that begin each marker. Its ends repeat each other's neighbours, so that its
        inner part correlates alike a symbol early and a symbol late."""
        keys = fixed_bytes("sync", 4 * _sync_symbols(self.form)).view("<u4")
        word = 1.0 - 2 * (keys.argsort(kind="stable") % 2)
        return np.asarray(np.pad(word, 1, mode="wrap"))

    @cached_property
    def labels(self) -> Floats:
        """The ±1 (slots, symbols) that end each marker, and tell the slots apart."""
        size = _sync_symbols(self.form) // 2
        return 1.0 - 2 * (fixed_bytes("labels", self.slots * size) & 1).reshape(-1, size)

    @property
    def marker_symbols(self) -> int:
        return least_slot_symbols(self.form) - self.form.frame_symbols

    def levels(self, scheme: str, powers_w: Sequence[float], payloads: Bits) -> Floats:
        """The whole stream, from 0 to 2, with one row of `payloads` for each of its packets."""
        stream = np.empty((self.slots, self.slot_symbols))
        marker, sent, every = self.marker_symbols, versions(scheme, powers_w), np.arange(self.slots)
        stream[:, : len(self.sync)] = 1 + self.sync
        stream[:, len(self.sync) : marker] = 1 + self.labels
        stream[:, marker:] = 1
        for slot, j, packet in zip(
            stream, self.round_of(every), self.packet_of(every), strict=True
        ):
            if (version := sent[j]) is not None:
                frame = transmit(self.form, payloads[packet], version)
                slot[marker : marker + len(frame)] = frame
            slot[marker:] *= powers_w[j] / max(powers_w)
        return stream.ravel()


def _sync_symbols(form: Format) -> int:
    return form.preamble_symbols // 8


def least_slot_symbols(form: Format) -> int:
    """A frame with its marker."""
    return form.frame_symbols + 3 * _sync_symbols(form) // 2 + 2


def schedule(form: Format, rounds: int, interval_s: float | None) -> SlotSchedule:
    """As many lanes as fit in the interval, their slots padded to fill it to the nearest symbol."""
    least = least_slot_symbols(form)
    if rounds == 1 or interval_s is None:
        return SlotSchedule(form, rounds, 1, least)
    symbols = interval_s * form.symbol_rate
    if (lanes := math.floor(symbols / least + 1e-9)) < 1:
        least_ms = math.ceil(1e6 * least / form.symbol_rate) / 1e3
        remedy = f"A round_interval of {least_ms:g} ms or more would fit"
        if symbols:
            remedy += f", or a symbol_rate of {math.ceil(least / interval_s / 1e3) / 1e3:g} MHz"
        raise Refused(
            f"a round_interval of {1e3 * interval_s:g} ms is shorter than a frame, which takes "
            f"{least:,} symbols with its marker. {remedy}."
        )
    return SlotSchedule(form, rounds, lanes, round(symbols / lanes))
