"""The light received during a playback, compared with the fades that were wanted."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft

from ...core.channel.correlation import CDF_LEVELS, TimeStatistics, time_statistics
from ...core.checks import Floats
from ..planning.playback import Playback
from ..settings import units

_MOST_KEPT = 2_000_000  # samples, for the time statistics; the error counts them all
_SHIFTS = np.linspace(-1, 1, 17)  # samples, about the best whole one
_STEPS_A_COHERENCE_TIME = 40
_RANGE_MARGIN = 1.25  # times the deepest fade played: the least level whose crossings are counted
_FAINTEST = 0.1  # of the deepest fade played: noise can take a sample below zero, which has no dB


@dataclass(frozen=True)
class Fidelity:
    """How well `seconds` of recorded light followed the fades.

    The errors are of the arrived fade over the wanted one, in optical dB, with a steady delay
    taken out and the oscilloscope's noise left in. `rms_error_db` and `mean_error_db` are over the
    time within the attenuator's range; `rms_error_with_clipping_db` is over all of it. `wanted`
    and `arrived` describe the same stretches of time, at the levels that the attenuator reaches.
    """

    seconds: float
    rms_error_db: float
    mean_error_db: float
    rms_error_with_clipping_db: float
    wanted: TimeStatistics
    arrived: TimeStatistics

    def summary(self) -> dict[str, Any]:
        """Every figure, ready for JSON."""
        return dataclasses.asdict(self)

    def __str__(self) -> str:
        text = (
            f"Over {units.show(self.seconds, 's', 3)} of records, the light was within "
            f"{self.rms_error_db:.2g} dB rms of the wanted fades "
            f"(mean {self.mean_error_db:+.2f} dB)."
        )
        if self.rms_error_with_clipping_db > 1.05 * self.rms_error_db:
            text += f" With the clipped fades, that is {self.rms_error_with_clipping_db:.2g} dB."
        return text

    def rows(self) -> list[tuple[str, str, str]]:
        """Each statistic's name, with its wanted and its arrived value, for people."""

        def span(seconds: float | None) -> str:
            return units.show(seconds, "s", 3) if seconds else "unknown"

        def values(found: TimeStatistics) -> dict[str, str]:
            named = {
                "Scintillation index": f"{found.scintillation_index:.3g}",
                "Coherence time": span(found.coherence_time_s),
            }
            for each in found.crossings:
                level = f"below the {100 * each.cdf:g}% level"
                named[f"Fades a second {level}"] = f"{each.rate_hz:.3g} ({each.count:,} seen)"
                named[f"Mean fade duration {level}"] = span(each.mean_duration_s)
            return named

        arrived = values(self.arrived)
        return [(name, value, arrived[name]) for name, value in values(self.wanted).items()]


class Arrival:
    """Finds each record's place in the repeating fades, and gathers their differences."""

    def __init__(self, playback: Playback) -> None:
        self._playback = playback
        self._floor = _FAINTEST * float(playback.played.min())
        self._played_db = self._db(playback.played)
        self._spectrum = fft.rfft(self._played_db)
        self._squares = fft.rfft(self._played_db**2)
        self._kept: list[tuple[Floats, Floats]] = []
        self._samples = self._within = 0
        self._sum_db = self._sum_squares = self._sum_all_squares = 0.0

    def add(self, fades: Floats, interval_s: float) -> tuple[Floats, Floats]:
        """Take in a record. Returns the wanted fades, and the record's mean over each of them."""
        playback, running = self._playback, np.r_[0.0, np.cumsum(fades)]
        per_sample = playback.interval_s / interval_s
        edges = np.arange(1, int(fades.size / per_sample))

        def averaged(shift: float) -> Floats:
            ends = np.interp((edges + shift) * per_sample, np.arange(running.size), running)
            return np.diff(ends) / per_sample

        at = (self._start(self._db(averaged(0))) + np.arange(edges.size - 1)) % playback.played.size
        played_db = self._played_db[at]
        arrived = min(map(averaged, _SHIFTS), key=lambda z: np.var(self._db(z) - played_db))
        wanted = playback.wanted[at]
        error_db = self._db(arrived) - 10 * np.log10(np.maximum(wanted, 1e-9))
        within_db = error_db[np.isclose(wanted, playback.played[at], rtol=1e-6, atol=0)]
        if self._samples < _MOST_KEPT:
            self._kept.append((wanted, arrived))
        self._samples, self._within = self._samples + at.size, self._within + within_db.size
        self._sum_db += float(within_db.sum())
        self._sum_squares += float(within_db @ within_db)
        self._sum_all_squares += float(error_db @ error_db)
        return wanted, arrived

    @property
    def rms_error_db(self) -> float:
        return math.sqrt(self._sum_squares / self._within) if self._within else math.nan

    def fidelity(self) -> Fidelity | None:
        if not self._within:
            return None
        interval_s = self._playback.interval_s
        kept = np.concatenate(self._kept, axis=1)
        # Noise would count as fades where samples come far faster than the light moves, and at a
        # level where the light is clipped at the end of the attenuator's range.
        coherence_s = time_statistics(kept[0], interval_s, (), ()).coherence_time_s or 0.0
        run = max(int(coherence_s / _STEPS_A_COHERENCE_TIME / interval_s), 1)
        whole = kept[:, : kept.shape[1] // run * run]
        wanted_z, arrived_z = whole.reshape(2, -1, run).mean(axis=2)
        least = _RANGE_MARGIN * self._playback.played.min() if self._playback.clipped_low else 0.0
        levels = [each for each in CDF_LEVELS if np.quantile(wanted_z, each) > least]
        wanted = time_statistics(wanted_z, run * interval_s, cdf_levels=levels)
        return Fidelity(
            seconds=self._samples * interval_s,
            rms_error_db=self.rms_error_db,
            mean_error_db=self._sum_db / self._within,
            rms_error_with_clipping_db=math.sqrt(self._sum_all_squares / self._samples),
            wanted=wanted,
            arrived=time_statistics(arrived_z, run * interval_s, wanted.lags_s, levels),
        )

    def _db(self, z: Floats) -> Floats:
        return 10 * np.log10(np.maximum(z, self._floor))

    def _start(self, record_db: Floats) -> int:
        """Where in the period the record fits with the least squared error, at any gain."""
        size = self._played_db.size
        record_db = record_db[:size]
        window = fft.rfft(np.ones(record_db.size), size).conj()
        centred = fft.rfft(record_db - record_db.mean(), size).conj()
        sums = fft.irfft(self._spectrum * window, size)
        spread = fft.irfft(self._squares * window - 2 * self._spectrum * centred, size)
        return int(np.argmin(spread - sums**2 / record_db.size))
