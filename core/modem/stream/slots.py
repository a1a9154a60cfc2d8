"""Finding a stream's slots in a long record, from the record alone.

Both clocks are steady, so the slots lie on one straight line in time. It is found where the light
is brightest and then fitted to every marker, so a frame too faint to find keeps its place. In a
record with no signal the line is arbitrary, and its frames are noise.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.fft import irfft, next_fast_len, rfft

from ....errors import InputError, Refused
from ...checks import Floats
from ..code import Format
from ..ldpc.block import Indices
from ..timing import LEAST_SAMPLES_PER_SYMBOL, MOST_CLOCK_ERROR
from .schedule import SlotSchedule

Samples = NDArray[np.float32]

_PHASES = 4  # starts tried in each symbol by the coarse search
_SEARCHED_SLOTS, _SEARCHED_SYMBOLS = 12, 40_000  # at most, of either
# A marker of 64 symbols stands 8 deviations out of frames as bright as itself, and chance about 4.
_FIRST_SEARCH_SLOTS, _CLEAR = 3, 10.0
_CLEAR_MARKERS = 24  # enough for a step of the fit, or to number the slots, where they are clear
_GROWTH = 3  # of the slots that are fitted, from one step to the next
_LABELLED_SLOTS = 64
_SAMPLES_AT_ONCE = 1 << 17  # few enough to stay in the processor's cache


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
        starts = (
            self._start + slots * self._slot + (schedule.marker_symbols + inset) * self.per_symbol
        )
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
