"""Progress of a calibration, for a bar and for curves that are drawn as they come."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

CalibrationStage = Literal[
    "detector", "settling", "laser", "attenuator", "check", "modulator", "range attenuator"
]

TOTAL = 1000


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
        self._start = self._end = self._done = 0

    def begin(self, until: float) -> None:
        """Start the part that ends at this share of the whole."""
        self._start, self._end = self._end, round(until * TOTAL)

    def report(self, stage: CalibrationStage, share: float, x: float, y: float) -> None:
        done = self._start + int(min(share, 1.0) * (self._end - self._start))
        self._done = max(self._done, done)
        self._listener(Step(stage, self._done, TOTAL, float(x), float(y)))
