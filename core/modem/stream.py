"""Real timing's stream of frames: its schedule, and its slots as found in a long record.

A slot holds a marker at full power, and then one frame at its round's power. With m slots from one
round to the next, m packets interleave, as the processes of stop-and-wait HARQ do. Each of these
processes, here called lanes, runs one round behind the last, so that packets start evenly in time.

Both clocks are steady, so the slots lie on one straight line in time. It is found where the light
is brightest and then fitted to every marker, so a frame too faint to find keeps its place. In a
record with no signal the line is arbitrary, and its frames are noise.

The work is done on many packets at once, and only on the rounds that the protocol asks for.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray
from scipy.fft import irfft, next_fast_len, rfft

from ...errors import InputError, Refused
from ..checks import Floats
from .code import GUARD, Format
from .frame import fixed_bytes, transmit, versions
from .inspection import Noisy, inspect, of_the_path
from .ldpc import Bits, Indices
from .timing import LEAST_SAMPLES_PER_SYMBOL, MOST_CLOCK_ERROR

Samples = NDArray[np.float32]

_PHASES = 4  # starts tried in each symbol by the coarse search
_SEARCHED_SLOTS, _SEARCHED_SYMBOLS = 12, 40_000  # at most, of either
# A marker of 64 symbols stands 8 deviations out of frames as bright as itself, and chance about 4.
_FIRST_SEARCH_SLOTS, _CLEAR = 3, 10.0
_CLEAR_MARKERS = 24  # enough for a step of the fit, or to number the slots, where they are clear
_GROWTH = 3  # of the slots that are fitted, from one step to the next
_LABELLED_SLOTS = 64
_SAMPLES_AT_ONCE = 1 << 17  # few enough to stay in the processor's cache
_SYMBOLS_AT_ONCE = 1 << 18  # of one round, over a batch's packets
_FAINT_NOISE, _FAINT_SWING = 0.1, 0.03  # A tone under either share is not worth fitting.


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
        rounds, packets = self.round_of(every), self.packet_of(every)
        for slot, j, packet in zip(stream, rounds, packets, strict=True):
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


def samples_per_symbol(form: Format, interval_s: float) -> float:
    """Of a record with this time between its samples. Refuses one that is too coarse."""
    samples = 1 / (interval_s * form.symbol_rate)
    if samples < LEAST_SAMPLES_PER_SYMBOL * (1 - 1e-6):
        raise Refused(
            f"The oscilloscope's record has {samples:.3g} samples a symbol, and the receiver needs "
            f"{LEAST_SAMPLES_PER_SYMBOL}. Lower symbol_rate, or shorten round_interval."
        )
    return samples


class Slots:
    """The whole slots of a record, numbered from 0. Samples may be in any linear unit.

    `first` is slot 0's place in the stream, and `clock_ppm` how much faster than nominal the
    symbols came. `polarity` is −1 if the samples fall as the light rises.
    """

    def __init__(self, schedule: SlotSchedule, samples: Samples, interval_s: float) -> None:
        self.schedule, self._samples, self._interval_s = schedule, samples, interval_s
        # In samples: a symbol's length, and the start of slot 0.
        self.per_symbol = nominal = samples_per_symbol(schedule.form, interval_s)
        if len(samples) < 3 * nominal * schedule.slot_symbols:
            raise InputError("A record must last for three slots or more.")
        stretches = len(samples) // math.ceil(self._slot)
        rows = samples[: stretches * math.ceil(self._slot)].reshape(stretches, -1)
        variances = rows[:, :: max(rows.shape[1] // 128, 1)].var(axis=1)
        searched = min(_FIRST_SEARCH_SLOTS, stretches - 1)
        if not (clear := self._search(variances, searched) > _CLEAR):
            self.per_symbol = nominal
            searched = min(_SEARCHED_SLOTS, max(_SEARCHED_SYMBOLS // schedule.slot_symbols, 2))
            self._search(variances, searched := min(searched, stretches - 1))
        self._fit(searched // 2 + 1, clear)
        whole = self._whole()
        self._start += whole.start * self._slot
        self.count = len(whole)
        nearest = np.argsort(np.abs(whole))  # to where the search found them
        self.first = self._place_in_stream(nearest[:_CLEAR_MARKERS] if clear else nearest)
        self.clock_ppm = (nominal / self.per_symbol - 1) * 1e6

    def packets(self) -> Indices:
        """The slot of the first round of each packet that the record holds whole, in order."""
        schedule = self.schedule
        slots = np.arange(self.count - (schedule.rounds - 1) * schedule.lanes)
        return np.flatnonzero(schedule.round_of(self.first + slots) == 0)

    def time_s(self, slots: Indices) -> Floats:
        """When these slots began, from the start of the record."""
        return np.asarray((self._start + slots * self._slot) * self._interval_s)

    def spans(self, slots: Indices, inset: int = 0) -> list[slice]:
        """The samples of these slots' frames, less `inset` symbols at each end."""
        schedule = self.schedule
        offset = (schedule.marker_symbols + inset) * self.per_symbol
        starts = self._start + slots * self._slot + offset
        length = math.ceil((schedule.form.frame_symbols - 2 * inset) * self.per_symbol)
        return [slice(start, start + length) for start in starts.astype(int).tolist()]

    def filtered(self, slots: Indices) -> Floats:
        """The matched filter's output (slots, symbols) for these slots, its polarity corrected."""
        schedule = self.schedule
        edges = schedule.marker_symbols + np.arange(schedule.form.frame_symbols + 1.0)
        return self.polarity * np.diff(self._integrals(slots, edges)) / self.per_symbol

    @property
    def _slot(self) -> float:
        return self.per_symbol * self.schedule.slot_symbols

    def _whole(self) -> range:
        return range(
            math.ceil(-self._start / self._slot),
            math.floor((len(self._samples) - self._start) / self._slot),
        )

    def _integrals(self, slots: Indices, times: Floats) -> Floats:
        return _integrals(self._samples, self._start + slots * self._slot, times * self.per_symbol)

    def _search(self, variances: Floats, count: int) -> float:
        """Set the start, the polarity and a rough clock from so many of the brightest slots.

        Returns how many deviations their markers stand out by.
        """
        schedule, nominal = self.schedule, self._slot
        word, length = schedule.sync[1:-1], schedule.slot_symbols * _PHASES
        begins = int(np.convolve(variances, np.ones(count + 1), "valid").argmax()) * nominal

        times = np.arange((count + 1) * length) * self.per_symbol / _PHASES
        (integral,) = _integrals(self._samples, np.array([begins]), times)
        filtered = integral[_PHASES:] - integral[:-_PHASES]
        spread = np.zeros(len(word) * _PHASES, np.float32)
        spread[::_PHASES] = word
        size = next_fast_len(len(times), real=True)
        centred = (filtered - filtered.mean()).astype(np.float32)
        match = irfft(rfft(centred, size) * rfft(spread, size).conj(), size)[: len(filtered)]
        # Markers add up only along the true clock. Try each that moves the last by half a symbol.
        slack = math.ceil(MOST_CLOCK_ERROR * length * (count - 1) / 2)
        drifts = 2 * np.arange(-slack, slack + 1) / max(count - 1, 1)
        firsts = np.rint(np.outer(length + drifts, np.arange(count))).astype(np.intp)
        windows = sliding_window_view(match, length)
        totals = np.array([windows[each].sum(axis=0) for each in firsts])
        best, at = np.unravel_index(np.abs(totals).argmax(), totals.shape)
        middle = at + firsts[best, count // 2] - _PHASES  # The word begins a symbol into its slot.
        self._start = float(begins + middle * self.per_symbol / _PHASES)
        self.per_symbol *= 1 + float(drifts[best]) / length
        self.polarity = -1.0 if totals[best, at] < 0 else 1.0
        return abs(float(totals[best, at])) / (float(totals[best].std()) + 1e-30)

    def _fit(self, reach: int, clear: bool) -> None:
        """Fit the start and clock to ever more markers: least squares on an early-late gate."""
        word, whole = self.schedule.sync[1:-1], self._whole()
        nominal = 1 / (self._interval_s * self.schedule.form.symbol_rate)
        reaches = [reach, reach]
        while reaches[-1] < max(-whole.start, whole.stop):
            reaches.append(reaches[-1] * _GROWTH)
        for step, reach in enumerate([*reaches, reaches[-1]]):
            slots = np.arange(max(whole.start, -reach), min(whole.stop, reach + 1))
            if clear and step < len(reaches):
                slots = slots[:: len(slots) // _CLEAR_MARKERS + 1]
            edges = np.arange(0.5, len(word) + 2, dtype=np.float64)
            across_edges = self.polarity * np.diff(self._integrals(slots, edges))
            # Each marker on its own scale, so that the brightest few do not decide alone.
            across_edges -= across_edges.mean(axis=1, keepdims=True)
            across_edges /= across_edges.std(axis=1, keepdims=True) + 1e-30
            early, late = across_edges[:, :-1] @ word, across_edges[:, 1:] @ word
            slope = 2 * np.maximum(early + late, 0)[:, None] * np.vander(slots / reach, 2)
            # Regularised, since a single bright marker cannot give both the start and the clock.
            gram = slope.T @ slope + 4 * len(word) * np.eye(2)
            clock_step, shift = np.clip(np.linalg.solve(gram, (late - early) @ slope), -1, 1)
            self._start += shift * self.per_symbol
            self.per_symbol *= 1 + clock_step / reach / self.schedule.slot_symbols
            allowed = 2 * MOST_CLOCK_ERROR * nominal
            self.per_symbol = float(np.clip(self.per_symbol, nominal - allowed, nominal + allowed))

    def _place_in_stream(self, slots: Indices) -> int:
        """The place in the stream whose labels best match those of the clearest markers."""
        schedule = self.schedule
        edges = np.arange(1.0, schedule.marker_symbols + 1)
        markers = self.polarity * np.diff(self._integrals(slots, edges))
        word, size = schedule.sync[1:-1], schedule.labels.shape[1]
        markers -= markers[:, : len(word)].mean(axis=1, keepdims=True)
        markers /= markers.std(axis=1, keepdims=True) + 1e-30
        correlation = markers[:, : len(word)] @ word
        best = np.argsort(correlation)[-_LABELLED_SLOTS:]
        match = correlation[best, None] * markers[best, -size:] @ schedule.labels.T
        places = (np.arange(schedule.slots) + slots[best, None]) % schedule.slots
        return int(np.take_along_axis(match, places, axis=1).sum(axis=0).argmax())


def _integrals(samples: Samples, starts: Floats, times: Floats) -> Floats:
    """The sum of the samples up to each of the rising `times` after each start, but for a constant
    in each row. A sample fills its interval. Only the samples that are needed are touched."""
    width = min(math.ceil(times[-1] - times[0]) + 3, len(samples))
    windows, step = sliding_window_view(samples, width), max(_SAMPLES_AT_ONCE // width, 1)
    result = np.empty((len(starts), len(times)))
    for row in range(0, len(starts), step):
        some = starts[row : row + step]
        firsts = np.clip((some + times[0]).astype(np.intp), 0, len(windows) - 1)
        rows = windows[firsts]
        means = rows[:, :: max(width // 256, 1)].mean(axis=1, keepdims=True)
        rows -= means  # which keeps single precision enough
        at = np.clip((some - firsts)[:, None] + times, 0, width - 1e-6)
        whole = at.astype(np.intp)
        rest = 1 - (at - whole)
        whole += width * np.arange(len(rows))[:, None]
        totals = rows.cumsum(axis=1).take(whole)
        result[row : row + step] = totals - rest * rows.take(whole) + at * means
    return result


class Frame(NamedTuple):
    """One round as the record shows it, in the samples' unit."""

    symbols: Samples  # the matched filter's output, with its polarity corrected and noise added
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
        parts = np.array_split(firsts, max(count, 1))
        return (RecordBatch(self, part) for part in parts if len(part))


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
        sent = np.full(len(packets), version)
        own, rows = inspect(slots.schedule.form, filtered, sent, kept, faint)
        shown = (of_the_path(row, slots.per_symbol) for row in rows)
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
