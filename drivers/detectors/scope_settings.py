"""An oscilloscope's settings: sent once and read back, and the choice of a vertical range.

Eight bits span about 20 dB and twelve not much over 25, so the range follows the signal.
Zero volts sits one division above the bottom of the screen, which leaves seven for the light.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ..scpi import NUMBER, ScpiDriver, Settings, Value, put, same, try_setting

_NEAREST_STEP = 0.6  # of the value asked for: a knob's next position lies within this


class ScopeSettings(ScpiDriver):
    """Sends each setting once. It must read back as sent, unless its header ends as listed here."""

    wishes: ClassVar[tuple[str, ...]] = ()
    """Settings that make no number wrong, and that a model may lack or overrule."""
    stepped: ClassVar[tuple[str, ...]] = (":TIM:SCAL", ":ACQ:MDEP", ":HOR:SCA", ":HOR:RECO")
    """Settings for which a model takes a value of its own nearby. Each trace says what it got."""

    def configure(self) -> None:
        self._held: Settings = {}

    def apply(self, settings: Settings) -> None:
        """Send each setting that the scope is not known to have."""
        for header, value in settings.items():
            if self._held.get(header) != value:
                self.forget(header)
                self.put(header, value)
                self._held[header] = value

    def put(self, header: str, value: Value) -> None:
        if header.endswith(self.wishes):
            try_setting(self, header, value)
        elif header.endswith(self.stepped):
            put(self, header, value, _NEAREST_STEP)
        elif isinstance(value, int):  # a flag, or a place in the record
            put(self, header, value, 0)
        else:
            put(self, header, value)

    def holds(self, settings: Settings) -> bool:
        """Whether these numbers still read back."""
        return all(same(settings[key], self.query(f"{key}?", NUMBER)[0]) for key in settings)

    def forget(self, *headers: str) -> None:
        for header in headers:
            self._held.pop(header, None)

    def upset(self, problem: str) -> Exception:
        """A fault that a turned knob would explain, so every setting is sent again."""
        self._held = {}
        return self.fault(problem)


SCALES_V = (0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0)
MOST_TERMINATED_V = 1.0  # a division, on an input at 50 Ω
CENTRE_DIVISIONS = 3

SCREEN = (-0.95, 6.95)  # divisions; a sample beyond these may have been clipped
_TARGET = (-0.7, 5.5)
LEAST_MEAN = _TARGET[1] / 5 / 2  # divisions, of modulated light on a range that is one too coarse
_QUANTISATION = 0.15  # divisions of spread that are the converter's own, and shrink with the range
_NOISE_ROOM = 4.5  # standard deviations, which one trace of 1,000 points in 300 passes
_POINTS_PER_S = 1e6  # about what a bench scope sends
_NEGLIGIBLE_S = 0.2


@dataclass(frozen=True)
class Scaling:
    """volts = code × step_v + origin_v, with `interval_s` from one code to the next."""

    step_v: float
    origin_v: float
    interval_s: float = math.nan

    def volts(self, code: float) -> float:
        return code * self.step_v + self.origin_v

    def mirrored(self, top: int) -> "Scaling":
        """The scaling that gives minus the volts, for codes counted down from `top`."""
        return Scaling(self.step_v, -self.volts(top), self.interval_s)

    def is_usual(self, scale_v: float, top: int) -> bool:
        """Whether the codes from 0 to `top` span a little more than the screen, and evenly."""
        off_centre = abs(self.volts(top / 2) / scale_v - CENTRE_DIVISIONS)
        return off_centre <= 0.3 and 7 < top * self.step_v / scale_v < 12

    def fits(self, scale_v: float, top: int = 255) -> bool:
        """Whether those codes reach over the part of the screen that the light is kept in."""
        low, high = self.volts(0) / scale_v, self.volts(top) / scale_v
        return -20 < low < 0 and _TARGET[1] < high < 20

    def is_near(self, other: "Scaling", scale_v: float) -> bool:
        return (
            math.isclose(self.step_v, other.step_v, rel_tol=0.02)
            and abs(self.origin_v - other.origin_v) < 0.1 * scale_v
        )


class ScopeTrace:
    def __init__(self, codes: NDArray[Any], scaling: Scaling, scale_v: float) -> None:
        self.codes, self.scaling, self.scale_v = codes, scaling, scale_v
        low, high = int(self.codes.min()), int(self.codes.max())
        self.low_v, self.high_v = scaling.volts(low), scaling.volts(high)
        self.mean_v = scaling.volts(int(self.codes.sum(dtype=np.int64)) / len(codes))
        # A code at or beyond these is off the screen, or at an end of the converter.
        bottom, top = ((each * scale_v - scaling.origin_v) / scaling.step_v for each in SCREEN)
        self.floor = max(math.floor(bottom), 1)
        self.ceiling = min(math.ceil(top), int(np.iinfo(codes.dtype).max))
        self.clipped = low <= self.floor or high >= self.ceiling

    @property
    def spread_v(self) -> float:
        return float(self.codes.std()) * self.scaling.step_v

    @property
    def has_room_for_noise(self) -> bool:
        """Whether further traces like this one would seldom be clipped."""
        lowest_v = self.mean_v - _NOISE_ROOM * self.spread_v
        return not self.clipped and lowest_v > SCREEN[0] * self.scale_v

    @property
    def shows_level(self) -> bool:
        """Whether the median is on the screen."""
        return 2 * self._most_clipped() < len(self.codes)

    @property
    def level_v(self) -> float:
        """The mean without the clipped samples and as many on the other side, which is unbiased."""
        if not self.clipped:
            return self.mean_v
        trimmed = min(self._most_clipped(), (len(self.codes) - 1) // 2)
        kept = np.sort(self.codes)[trimmed : len(self.codes) - trimmed]
        return self.scaling.volts(float(kept.mean()))

    def _most_clipped(self) -> int:
        """The count of samples beyond the edge of the screen that has more of them."""
        return int(max((self.codes <= self.floor).sum(), (self.codes >= self.ceiling).sum()))

    def finer(self, scales_v: Sequence[float], zero_v: float, crest: float) -> list[float]:
        """The finer ranges that would hold this signal, whose peak is about `crest` means."""
        quantisation_v = _QUANTISATION * self.scale_v
        low_v = min(self.mean_v, self.low_v + quantisation_v) - zero_v
        # A peak smaller than the quantisation noise shows only in the mean.
        peak_v = min(crest * (self.mean_v - zero_v), self.high_v - zero_v)
        high_v = max(self.mean_v - zero_v, peak_v, self.high_v - quantisation_v - zero_v)
        return [
            each
            for each in scales_v
            if each < self.scale_v and _TARGET[0] * each <= low_v and high_v <= _TARGET[1] * each
        ]


def quickest_interval_s(depth: int, duration_s: float) -> float:
    """The interval beyond which to fill a memory this deep wastes more time than its points cost.

    A trace lasts until the memory is full, however little of it is wanted.
    """
    balance_s = math.sqrt(duration_s / depth / _POINTS_PER_S)
    return max(balance_s, duration_s / depth, _NEGLIGIBLE_S / depth)


def round_to_step(value: float, steps: Sequence[float] = (1, 2, 5), *, up: bool) -> float:
    """The nearest of a knob's positions, `steps` in every decade, at or beyond `value`."""
    decade = math.floor(math.log10(value))
    positions = [float(f"{step}e{decade + shift}") for shift in (-1, 0, 1) for step in steps]
    if up:
        return min(each for each in positions if each >= value * (1 - 1e-9))
    return max(each for each in positions if each <= value * (1 + 1e-9))
