"""What the detector should see of fades that a generator plays on its own clock.

The time since the fades started says roughly which of them a record holds, and the record's shape
says which exactly. The monitor is given the least and the most light that these allow.
"""

import math
import time
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from ...calibration import Calibration
from ...core.checks import Floats
from ...drivers.rig import Rig
from ...drivers.roles import Generator, Record
from ...drivers.safety.monitor import InvalidReading
from ..planning.playback import Playback, keep_playing

_SHORT_RECORD_S = 0.048
_LATENCY_S, _CLOCK_ERROR = 0.02, 1e-4  # allowed between the generator's clock and the computer's
_ZERO_ERROR = 0.002  # of the oscilloscope's range
_BLOCKS, _FEWEST_BLOCKS = 32, 8  # into which a record is averaged, and the fewest with a shape
_STARTS_IN_BLOCK, _MOST_STARTS = 8, 200_000  # at which its shape is tried
# A misfit is the part of a record that the fades do not explain, as a share of its rms.
_SAME_SHAPE, _OTHER_SHAPE = 0.03, 0.15
_SHORT_RANGE = 8.0  # times the light that was seen: room for modulation, and for the fade to rise
_SAME_GAIN = 0.05


def short_record_s(period_s: float) -> float:
    """The length of a record that only the monitor needs, of light modulated with this period."""
    return max(_SHORT_RECORD_S, 1.05 * period_s)


class StreamEnvelope(NamedTuple):
    """The level repeats every `period_s`, and over `peak_s` reaches `crest` times its mean."""

    period_s: float
    peak_s: float
    crest: float


class MovingFades:
    """Keeps uploaded fades playing, and has the monitor compare the light with them.

    `unfaded` is the mean signal at z = 1. `take_reference` must hold the attenuator still, and
    raise if the light is lost or too bright.
    """

    def __init__(
        self,
        rig: Rig,
        calibration: Calibration,
        fades: Playback,
        take_reference: Callable[[], object],
        unfaded: float,
        modulation: StreamEnvelope | None = None,
    ) -> None:
        self._rig, self._fades, self._take_reference = rig, fades, take_reference
        self._unfaded, self._modulation = unfaded, modulation
        self._period_s = modulation.period_s if modulation else 0.0
        self._dark, self._error = calibration.detector.dark, 0.3 * calibration.detector.min_signal
        self._sums = np.r_[0.0, fades.played.cumsum()]
        self._extremes = float(fades.played.min()), float(fades.played.max())
        self._started_s = -math.inf, math.inf  # the earliest and the latest that they can have
        self._clock_holds, self._faults = True, 0
        self._misfit = 0.0

    def keep_playing(self) -> None:
        """Confirm that the fades play. Those that were held still start from their beginning."""
        held = cast(Generator, self._rig.attenuator).holding_v is not None
        before_s, retry = time.monotonic(), self._rig.source.retry
        keep_playing(self._rig)
        if held:
            self._started_s = before_s, time.monotonic()
        elif retry.faults != self._faults:  # They may have been started again.
            self._started_s = self._started_s[0], time.monotonic()
        self._faults = retry.faults

    def read(self) -> None:
        """Take one reading, for a detector that takes no records."""
        asked_s = time.monotonic()
        signal = self._rig.read() - self._dark
        least, most = self._extremes_within(*self._bracket_s(asked_s, time.monotonic()))
        self._compare(signal, least, most, self._error)

    def record(
        self,
        full_scale_v: float,
        duration_s: float,
        interval_s: float,
        heartbeat: Callable[[], None] = lambda: None,
    ) -> Record:
        """As `Rig.capture_on`. Raises `InvalidReading` if the light was missing for a moment."""
        record, judged = self._compared_record(full_scale_v, duration_s, interval_s, heartbeat)
        if not judged:  # A short one follows, on a range that suits the light just seen.
            seen_v = abs(float(record.volts[::7].mean(dtype=float)) - self._dark)
            range_v = _SHORT_RANGE * (seen_v + _ZERO_ERROR * record.full_scale_v) + abs(self._dark)
            short_s = min(short_record_s(self._period_s), duration_s)
            self._compared_record(range_v, short_s, interval_s, heartbeat)
        return record

    def _compared_record(
        self, full_scale_v: float, duration_s: float, interval_s: float, beat: Callable[[], None]
    ) -> tuple[Record, bool]:
        """Also says whether it could be judged: not clipped, nor faint, nor changed midway."""
        asked_s = time.monotonic()
        record = self._rig.capture_on(full_scale_v, duration_s, interval_s, beat)
        latest_s = time.monotonic() - duration_s
        # A simulated oscilloscope may hand a record over early, and move its fades on to suit.
        self._clock_holds &= latest_s >= asked_s
        self.keep_playing()

        length = self._block_samples(record)
        end = record.volts.size // length * length
        blocks = record.volts[:end].reshape(-1, length).mean(axis=1, dtype=float) - self._dark
        usable = np.count_nonzero(record.clipped[:end].reshape(-1, length), axis=1) < 0.01 * length
        clipped = usable.sum() < blocks.size / 2
        if clipped:
            usable[:] = True
        bracket_s = self._bracket_s(asked_s, latest_s)
        means, misfits = self._candidates(blocks, usable, length * record.interval_s, *bracket_s)
        misfit, usual = float(misfits.min()), self._misfit
        least, most = means.min(), means.max()
        if not clipped and usable.sum() >= _FEWEST_BLOCKS and misfit < _OTHER_SHAPE:
            fitting = means[misfits <= 2 * misfit + _SAME_SHAPE]
            least, most = fitting.min() * (1 - misfit / 2), fitting.max() * (1 + misfit / 2)
        signal = float(blocks[usable].mean())
        if clipped:  # The signal is then too low, by an unknown amount.
            least = min(least, max(signal, self._error) / self._unfaded)
        error = max(self._error, _ZERO_ERROR * abs(record.full_scale_v))
        if signal > error and (gain := self._least_gain(record, bracket_s, error)) > 0:
            most = min(most, signal / self._unfaded / gain)
            least = min(least, most)
        self._misfit = misfit
        self._compare(signal, float(least), float(most), error)
        faint = signal < 20 * error
        return record, not (clipped or faint or misfit > 0.1 + 2 * usual)

    def _least_gain(self, record: Record, bracket_s: tuple[float, float], error: float) -> float:
        """From the record's peak, which shows a rise where a long modulation hides the shape."""
        if self._modulation is None:
            return 0.0
        length = min(max(round(self._modulation.peak_s / record.interval_s), 1), record.volts.size)
        blocks = record.volts[: record.volts.size // length * length].reshape(-1, length)
        peak = float(np.einsum("ij->i", blocks).max()) / length - self._dark - error
        end_s = bracket_s[1] + record.volts.size * record.interval_s
        _, top = self._extremes_within(bracket_s[0], end_s)
        return peak / (top * self._unfaded * self._modulation.crest)

    def _block_samples(self, record: Record) -> int:
        """Whole periods of the modulation, so that only the fades are left in a block's mean."""
        unit_s = self._period_s or self._fades.interval_s
        units = math.ceil(record.volts.size * record.interval_s / _BLOCKS / unit_s)
        return min(max(round(units * unit_s / record.interval_s), 1), record.volts.size)

    def _compare(self, signal: float, least: float, most: float, error: float) -> None:
        """A doubt is settled by a reference, since the clocks' agreement is only assumed."""
        monitor, missing = self._rig.monitor, None
        try:
            monitor.compare(signal, least * self._unfaded, most * self._unfaded, error)
        except InvalidReading as invalid:
            missing = invalid
        if missing or monitor.suspect:
            before = monitor.gain
            self._take_reference()
            if not missing and abs(monitor.gain / before - 1) < _SAME_GAIN:
                self._clock_holds = False
            self.keep_playing()
        if missing:
            raise missing

    def _bracket_s(self, earliest_s: float, latest_s: float) -> tuple[float, float]:
        """Two times on the computer's clock, as times into the fades. At most a period apart."""
        first_s, last_s = earliest_s - self._started_s[1], latest_s - self._started_s[0]
        slack_s = _LATENCY_S + _CLOCK_ERROR * last_s
        if not self._clock_holds or last_s - first_s + 2 * slack_s >= self._fades.period_s:
            return 0.0, self._fades.period_s
        return first_s - slack_s, last_s + slack_s

    def _extremes_within(self, first_s: float, last_s: float) -> tuple[float, float]:
        if last_s - first_s >= self._fades.period_s:
            return self._extremes
        step_s = self._fades.interval_s
        samples = np.arange(math.floor(first_s / step_s), math.floor(last_s / step_s) + 1)
        within = self._fades.played[samples % self._fades.played.size]
        return float(within.min()), float(within.max())

    def _candidates(
        self,
        blocks: Floats,
        usable: NDArray[np.bool_],
        block_s: float,
        first_s: float,
        last_s: float,
    ) -> tuple[Floats, Floats]:
        """For each time when the record may begin: the mean fade, and the misfit at any gain."""
        span = max(last_s - first_s, block_s) / block_s
        per_block = min(max(int(_MOST_STARTS / span), 1), _STARTS_IN_BLOCK)
        step_s = max(block_s / per_block, self._fades.interval_s / 4)
        count, offsets = math.ceil(span * block_s / step_s) + 1, np.arange(blocks.size) * block_s
        starts_s = first_s + step_s * np.arange(count + math.ceil(offsets[-1] / step_s) + 1)
        steps = block_s / self._fades.interval_s
        played = (self._sum_until(starts_s + block_s) - self._sum_until(starts_s)) / steps
        sums, squares, products = np.zeros((3, count))
        for seen, offset_s in zip(blocks[usable], offsets[usable], strict=True):
            expected = played[round(offset_s / step_s) :][:count]
            sums += expected
            squares += expected**2
            products += seen * expected
        energy = max(float(blocks[usable] @ blocks[usable]), 1e-100)
        return sums / usable.sum(), np.sqrt(np.maximum(1 - products**2 / (squares * energy), 0))

    def _sum_until(self, times_s: Floats) -> Floats:
        """Of the fades' samples, which repeat without end."""
        played = self._fades.played
        whole, part = np.divmod(times_s / self._fades.interval_s, 1)
        periods, sample = np.divmod(whole.astype(int), played.size)
        return np.asarray(periods * self._sums[-1] + self._sums[sample] + part * played[sample])
