"""Progress of a calibration, for a bar and for curves that are drawn as they come."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

Stage = Literal[
    "detector", "settling", "laser", "attenuator", "check", "modulator", "range attenuator"
]

TOTAL = 1000


@dataclass(frozen=True)
class Step:
    """`done` of `total` covers the whole procedure and never falls. (x, y) is the newest point:

    detector: the reading's number, and the dark reading. settling: the trial's number, and
    seconds. laser: amperes, and launch watts. attenuator: the setting, and the true dB beyond the
    least. check: the point's number, and its residual in dB. modulator: volts, and the share of
    the light that passes. range attenuator: as for the attenuator.

    Points do not come in order of x, and "settling" comes between the other stages.
    """

    stage: Stage
    done: int
    total: int
    x: float
    y: float


class Progress:
    """Maps the share done of each part of the procedure onto the whole."""

    def __init__(self, listener: Callable[[Step], None]) -> None:
        self._listener = listener
        self._start = self._end = self._done = 0

    def begin(self, until: float) -> None:
        """Start the part that ends at this share of the whole."""
        self._start, self._end = self._end, round(until * TOTAL)

    def report(self, stage: Stage, share: float, x: float, y: float) -> None:
        done = self._start + int(min(share, 1.0) * (self._end - self._start))
        self._done = max(self._done, done)
        self._listener(Step(stage, self._done, TOTAL, float(x), float(y)))
