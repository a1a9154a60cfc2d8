"""The matched filter, and finding a frame and its clock in a capture."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray
from scipy.fft import irfft, next_fast_len, rfft

from ...errors import InputError
from ..checks import Floats, positive
from .code import Format
from .frame import preamble, preamble_places
from .ldpc import Indices

LEAST_SAMPLES_PER_SYMBOL = 4
MOST_CLOCK_ERROR = 150e-6

_PHASES = 4  # starts tried in each symbol by the coarse search
_BASELINE_SYMBOLS = 128  # over which a mean follows hum, and takes little of the signal
_BLOCK = 16  # symbols: half of a preamble is a whole number of these
_FINE_STEPS = (1 / 12, 1 / 48, 1 / 192)  # in symbols; each search tries four either way


class MatchedFilter:
    """A capture, which gives the matched filter's output at any time.

    Times are in nominal symbols from the capture's start.
    """

    def __init__(self, form: Format, samples: ArrayLike, interval_s: float) -> None:
        try:
            self.samples = np.asarray(samples, dtype=float)
        except (TypeError, ValueError):
            raise InputError("A capture's samples must be numbers.") from None
        if self.samples.ndim != 1 or not np.isfinite(self.samples).all():
            raise InputError("A capture must be one row of finite samples.")
        self.per_symbol = 1 / (positive("interval_s", interval_s) * form.symbol_rate)
        if self.per_symbol < LEAST_SAMPLES_PER_SYMBOL * (1 - 1e-6):
            raise InputError(
                f"The capture has {self.per_symbol:.3g} samples a symbol, and the receiver needs "
                f"{LEAST_SAMPLES_PER_SYMBOL}. Sample faster, or lower the symbol rate."
            )
        self.symbols = len(self.samples) / self.per_symbol
        if self.symbols < form.frame_symbols - 1:
            raise InputError(
                f"The capture spans {self.symbols:,.0f} symbols, too few for a frame of "
                f"{form.frame_symbols:,}."
            )
        change = self.samples - self.samples[0]  # exactly 0 for a flat trace, unlike the mean
        self._integral = np.append(0.0, np.cumsum(change - change.mean()))

    def means(self, edges: Floats) -> Floats:
        """The mean between neighbouring times of the last axis, less the capture's own mean."""
        return np.diff(self.integral(edges)) / self.per_symbol

    def kept(self, edges: Floats) -> Floats:
        """The share of white noise's variance that `means` keeps, for each row of edges.

        A sample that two symbols share gives each less than its share.
        """
        share = edges * self.per_symbol % 1
        return np.asarray(1 - 2 * np.mean(share * (1 - share), axis=-1) / self.per_symbol)

    def integral(self, times: Floats) -> Floats:
        """The sum of the samples up to each time, each sample filling its interval."""
        at = np.clip(times * self.per_symbol, 0, len(self.samples) - 1e-6)
        whole = at.astype(np.intp)
        before = self._integral[whole]
        return np.asarray(before + (at - whole) * (self._integral[whole + 1] - before))


@dataclass(frozen=True)
class Lock:
    """Where a frame lies: its start and the length of a symbol, in nominal symbols."""

    start: float
    period: float
    version: int

    def edges(self, form: Format) -> Floats:
        """The times between the frame's symbols, with both ends."""
        return self.start + self.period * np.arange(form.frame_symbols + 1.0)


def find(form: Format, trace: MatchedFilter, *, follow: bool = True) -> Lock | None:
    """The frame that stands out most, or None if noise alone could match the preamble as well.

    Each half of the preamble is timed by itself, and the distance between them gives the clock.
    Without `follow`, the baseline is taken to be steady.
    """
    coarse = _search(form, trace, follow)
    return None if coarse is None else _refine(form, trace, *coarse)


def read_versions(form: Format, filtered: Floats) -> tuple[Indices, NDArray[np.bool_]]:
    """For frames (frames, symbols) whose places are known: each one's version, and if it is there.

    Noise alone is taken for a frame about once in a thousand times.
    """
    halves = filtered[:, preamble_places(form)]
    blocks = halves.reshape(len(halves), 2, -1, _BLOCK)
    halves = (blocks - blocks.mean(axis=-1, keepdims=True)).reshape(halves.shape)
    known = preamble(form, 0) - 1
    match = (halves * known).sum(axis=-1) / np.linalg.norm(known)
    return (match < 0) @ np.array([1, 2]), np.abs(match).sum(axis=1) > 3.5 * halves.std(axis=(1, 2))


def _refine(form: Format, trace: MatchedFilter, middles: Floats, version: int) -> Lock:
    """From the times of the middle of each half, to within a third of a symbol."""
    known, places = preamble(form, version) - 1, preamble_places(form)
    centres = places.mean(axis=1) + 0.5
    around = np.arange(known.shape[1] + 1) - known.shape[1] / 2
    for step in _FINE_STEPS:
        period = (middles[1] - middles[0]) / (centres[1] - centres[0])
        tries = middles[:, None] + step * np.arange(-4, 5)
        match = trace.means(tries[..., None] + period * around) @ known[..., None]
        middles = tries[[0, 1], match[..., 0].argmax(axis=1)]
    period = (middles[1] - middles[0]) / (centres[1] - centres[0])
    return Lock(float(middles[0] - period * centres[0]), float(period), version)


def _search(form: Format, trace: MatchedFilter, follow: bool) -> tuple[Floats, int] | None:
    """The times of the middle of each half, to a quarter of a symbol, and the version."""
    integral = trace.integral(np.arange(int(trace.symbols * _PHASES) + 1) / _PHASES)
    filtered = integral[_PHASES:] - integral[:-_PHASES]
    if follow:  # Hum would otherwise count as noise, and hide a faint frame.
        filtered -= scipy.ndimage.uniform_filter1d(filtered, _PHASES * _BASELINE_SYMBOLS)
    if not filtered.std():
        return None
    filtered /= filtered.std()
    size = next_fast_len(len(filtered), real=True)
    match = irfft(rfft(filtered.astype(np.float32), size) * _templates(form, size), size)
    strength = np.abs(match)

    half = form.preamble_symbols // 2
    apart = _PHASES * (half + form.data_symbols)
    slack = math.ceil(apart * MOST_CLOCK_ERROR)
    count = len(filtered) - _PHASES * (half - 1) - apart  # starts with room for both halves
    padded = np.pad(strength[1], (0, slack))
    lags = range(apart - slack, apart + slack + 1)
    best, first, lag = 0.0, 0, apart
    for tried in lags:
        both = strength[0, :count] + padded[tried : tried + count]
        if both.max() > best:
            best, first, lag = float(both.max()), int(both.argmax()), tried
    # The largest of N normal values is above √(2·ln N) + ¾ about once in a thousand times.
    if best <= math.sqrt(2 * math.log(4 * count * len(lags))) + 0.75:
        return None
    version = int(match[0, first] < 0) + 2 * int(match[1, (first + lag) % size] < 0)
    return np.array([first, first + lag]) / _PHASES + half / 2, version


@lru_cache(maxsize=8)
def _templates(form: Format, size: int) -> NDArray[np.complex64]:
    """The conjugate spectra of the preamble's halves, scaled to unit energy together."""
    known = preamble(form, 0) - 1
    spread = np.zeros((2, _PHASES * known.shape[1]), np.float32)
    spread[:, ::_PHASES] = known / np.linalg.norm(known)
    return np.asarray(rfft(spread, size).conj())
