"""A calibration's readings: dark-corrected, averaged, compared, and reported as its progress."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from statistics import fmean, median
from typing import Literal

import numpy as np

from ...core.checks import Floats
from ...drivers.rig import Rig
from ...errors import Refused
from ..stored.record import Point

CalibrationStage = Literal[
    "detector", "settling", "laser", "attenuator", "check", "modulator", "range attenuator"
]

_TOTAL = 1000  # steps of progress in a whole calibration
DRIFT = 0.02  # the most that the light may change between two visits to one setting

_FEWEST, _MOST = 16, 128  # readings in a long average
_LONGEST_AVERAGE_S = 1.0  # for one long average, if it has its fewest readings by then
_BRIGHT = 100  # times the dark noise: where noise that grows with the signal shows
_TYPICAL_RELATIVE = 3e-4  # relative noise, by which its estimates are weighted
_READING_MARGIN = 1.1  # for a single reading, which may catch an overshoot
_FAINT = 2000  # times the dark noise: below, a drifting dark level would be a visible error


@dataclass(frozen=True)
class Step:
    """One step of a calibration's progress.

    Attributes
    ----------
    stage
        What is being measured. "settling" comes between the other stages.
    done, total
        These cover the whole procedure, and `done` never falls.
    x, y
        The newest point; they do not come in order of x. Detector: the reading's number, and the
        dark reading. Settling: the trial's number, and seconds. Laser: amperes, and launch watts.
        Either attenuator: the setting, and the true dB beyond the least. Check: the point's number,
        and its residual in dB. Modulator: volts, and the share of the light that passes.
    """

    stage: CalibrationStage
    done: int
    total: int
    x: float
    y: float


class ProgressReporter:
    """Maps the share done of each part of the procedure onto the whole."""

    def __init__(self, listener: Callable[[Step], None]) -> None:
        self._listener = listener
        self._start = self._end = self._done = self._waits = 0

    def begin(self, until: float) -> None:
        """Start the part that ends at this share of the whole."""
        self._start, self._end = self._end, round(until * _TOTAL)

    def report(self, stage: CalibrationStage, share: float, x: float, y: float) -> None:
        done = self._start + int(min(share, 1.0) * (self._end - self._start))
        self._done = max(self._done, done)
        self._listener(Step(stage, self._done, _TOTAL, float(x), float(y)))

    def report_wait(self, seconds: float) -> None:
        self._waits += 1
        self.report("settling", 0.0, self._waits, seconds)


class Meter:
    """The detector, with the light off at first. Its noise is modelled as

    variance = noise² + (relative × signal)²,

    the second term pooled over every repeated reading so far. Shot noise follows neither term, so
    the model is scaled wherever the readings within an octave of a signal contradict it.
    """

    def __init__(self, rig: Rig, progress: ProgressReporter) -> None:
        self.rig, self.progress = rig, progress
        rig.read()  # The first reading may have to find its range.
        readings: list[float] = []
        durations_s: list[float] = []
        self._most = _MOST
        while len(readings) < self._most:
            start = time.perf_counter()
            readings.append(rig.read())
            durations_s.append(time.perf_counter() - start)
            # By the quickest reading, so that a busy computer does not change what is measured.
            self._most = min(
                _MOST, max(_FEWEST, int(_LONGEST_AVERAGE_S / max(min(durations_s), 1e-6)))
            )
            progress.report("detector", len(readings) / _MOST, len(readings), readings[-1])
        self.dark_readings = tuple(readings)
        self.dark, self.read_s = fmean(readings), median(durations_s)
        rig.monitor.cut_off = replace(rig.monitor.cut_off, dark=self.dark)
        self.noise = float(np.std(readings, ddof=1))
        self.dark_error = self.noise / math.sqrt(len(readings))
        self.dark_drift = 0.0  # the furthest that the dark level has surely moved since
        self._launch_w, self._open_signal = 0.0, math.inf
        self._excess, self._degrees = 0.0, 0.0
        # For each octave of signal: squared deviations, degrees of freedom, and degrees × signal².
        self._octaves: defaultdict[int, Floats] = defaultdict(lambda: np.zeros(3))

    def read(self) -> float:
        signal = self.rig.read() - self.dark
        if signal > _READING_MARGIN * self._open_signal:
            surely = (signal - 5 * self.spread(signal)) / _READING_MARGIN
            self.rig.monitor.check_gain(surely / self._open_signal, self._launch_w)
        return signal

    def expect(self, launch_w: float, open_signal: float) -> None:
        """From now on the monitor is told of readings above that of this launch on an open path."""
        self._launch_w, self._open_signal = launch_w, open_signal

    def check_launch(self, open_path: Callable[[], None] = lambda: None) -> bool:
        """An unmeasured loss hides the launch power, so the path is opened when the monitor asks.

        Returns whether it was. A reading opens a modulator by itself.
        """
        if math.isinf(self._open_signal) or not self.rig.monitor.reference_due:
            return False
        open_path()
        self.rig.monitor.note_reference(self.read(), self._open_signal)
        return True

    def spread(self, signal: float) -> float:
        """The standard deviation of one reading; never zero, even if the readings all agree."""
        relative = max(math.sqrt(max(self._excess, 0.0) / max(self._degrees, 1e-12)), 1e-6)
        modelled = math.hypot(self.noise, relative * signal, 1e-15)
        if signal <= modelled:
            return modelled
        nearby = [self._octaves[_octave(signal) + step] for step in (-1, 0, 1)]
        squares, degrees, weighted = np.sum(nearby, axis=0).tolist()
        if not degrees:
            return modelled
        ratio = squares / (degrees * self.noise**2 + weighted * relative**2)
        # The cube root of a chi-squared variable is nearly normal (Wilson and Hilferty).
        if abs(ratio ** (1 / 3) - 1) < 4 * math.sqrt(2 / (9 * degrees)):
            return modelled
        return max(modelled * math.sqrt(ratio), self.noise, 1e-6 * signal)

    def update_noise(self, signals: list[float]) -> None:
        """Update the noise model with readings of one steady level."""
        mean, degrees = fmean(signals), len(signals) - 1
        squares = sum((signal - mean) ** 2 for signal in signals)
        if mean > self.spread(0):
            self._octaves[_octave(mean)] += (squares, degrees, degrees * mean**2)
        if mean > _BRIGHT * self.spread(0):
            # By its precision: in faint light the dark noise's scatter would dominate the estimate.
            weight = (1 + (self.noise / mean / _TYPICAL_RELATIVE) ** 2) ** -2
            self._excess += weight * (squares - degrees * self.noise**2) / mean**2
            self._degrees += weight * degrees

    def level(self, setting: float, precision: float = 1e-3, most: int = _FEWEST) -> Point:
        """Average until the relative standard error is `precision`, or for `most` readings."""
        most = min(most, self._most)
        signals = [self.read(), self.read()]
        mean = fmean(signals)
        needed = (self.spread(mean) / (precision * max(abs(mean), 1e-30))) ** 2
        signals += [self.read() for _ in range(math.ceil(min(needed, most)) - 2)]
        self.update_noise(signals)
        mean = fmean(signals)
        error = math.hypot(self.spread(mean) / math.sqrt(len(signals)), self.dark_error)
        return Point(setting, mean, error)

    def fine(self, setting: float) -> Point:
        """A long average, for a point that others are measured against."""
        return self.level(setting, 3e-4, _MOST)

    def is_faint(self, point: Point) -> bool:
        return point.signal < _FAINT * self.noise

    def subtract_dark(self, point: Point) -> Point:
        """Call just after the light has gone off: the point less the present dark level.

        That level drifts, and on an oscilloscope it depends on the range that the signal left.
        """
        variance = max(point.error**2 - self.dark_error**2, self.spread(0) ** 2 / self._most)
        count = math.ceil(self.spread(0) ** 2 / variance)
        dark, error = fmean(self.read() for _ in range(count)), self.noise / math.sqrt(count)
        self.dark_drift = max(self.dark_drift, abs(dark) - 3 * math.hypot(error, self.dark_error))
        return Point(point.setting, point.signal - dark, math.sqrt(variance + error**2))


def _octave(signal: float) -> int:
    return math.floor(math.log2(signal))


def columns(points: Iterable[Point]) -> tuple[Floats, Floats, Floats]:
    """Settings, signals and errors, in order of setting."""
    rows = np.array(sorted((point.setting, point.signal, point.error) for point in points))
    return rows[:, 0], rows[:, 1], rows[:, 2]


def relative_error(*points: Point) -> float:
    """Of a product or quotient of these points' signals."""
    return math.hypot(*(point.error / max(point.signal, point.error) for point in points))


def decibels(ratio: float) -> float:
    return 10 * math.log10(max(ratio, 1e-30))


def require_same(before: Point, now: Point) -> float:
    """The factor by which the light has surely faded between two visits to one setting."""
    # Light that is now below the noise has still fallen.
    fading = ratio_beyond_noise([before], [now], 0.5)
    if not 1 / (1 + DRIFT) <= fading <= 1 + DRIFT:
        change_db = decibels(now.signal / before.signal)
        raise Refused(
            f"The light {'fell' if change_db < 0 else 'rose'} by {min(abs(change_db), 99):.2g} dB "
            "at unchanged settings, so the calibration stopped. It needs a still path and a laser "
            "at a steady temperature: check the connectors, and let the bench warm up."
        )
    return fading


def ratio_beyond_noise(above: list[Point], below: list[Point], most_nepers: float) -> float:
    """The ratio of two products, moved towards 1 by what noise could explain, up to a limit."""
    log = sum(math.log(max(point.signal, point.error)) for point in above)
    log -= sum(math.log(max(point.signal, point.error)) for point in below)
    noise = min(4 * relative_error(*above, *below), most_nepers)
    return math.exp(math.copysign(max(abs(log) - noise, 0.0), log))
