"""A photodiode on an oscilloscope: one reading is the mean of one fresh trace.

Eight bits span about 20 dB, so the vertical range follows the signal. Zero volts sits one
division above the bottom of the screen, which leaves seven for the light.
"""

import re
import time
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Literal

from ..options import Option, whole
from ..scpi import INTEGER, NUMBER, WORD, ScpiDriver

SCALES_V = (0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0)
CENTRE_DIVISIONS = 3
PREAMBLE = ",".join([f"(?:{INTEGER})"] * 4 + [f"(?:{NUMBER})"] * 6)
"""Keysight's and Rigol's: format, type, points, count, then three numbers for x and three for y."""

_SCREEN = (-0.95, 6.95)  # divisions; a sample beyond these may have been clipped
_AIM = (-0.7, 5.5)
_GRAIN = 0.15  # divisions of spread that are the converter's own, and shrink with the range
_MOST_TRACES = 8
_LEAST_POINTS = 100
_WINDOWS_S = (1e-5, 1e-4, 1e-3, 1e-2, 1e-1)


@dataclass(frozen=True)
class Scaling:
    """volts = code × step_v + origin_v"""

    step_v: float
    origin_v: float

    def volts(self, code: float) -> float:
        return code * self.step_v + self.origin_v


@dataclass(frozen=True)
class _Trace:
    mean_v: float
    low_v: float
    high_v: float
    clipped: bool


class Scope(ScpiDriver):
    role = "detector"
    unit: Literal["W", "V"] = "V"
    known_options: ClassVar[dict[str, Option]] = {
        "channel": whole(1, 1, 4),
        "window_s": Option(
            "one of " + ", ".join(f"{each:g}" for each in _WINDOWS_S),
            lambda value: value in _WINDOWS_S,
            1e-3,
        ),
    }

    data_query = ":WAV:DATA?"

    def configure(self) -> None:
        self._settings: dict[str, str | float] = {}
        self._unconfirmed: dict[str, str | float] = {}
        self._scale_v = SCALES_V[-1]
        self._zeros_v = dict.fromkeys(SCALES_V, 0.0)
        self._dark: dict[float, _Trace] = {}
        self._last_codes = b""

    @abstractmethod
    def settings(self, channel: int, division_s: float) -> dict[str, str | float]:
        """Headers and values for a DC-coupled 1× channel, sent as unsigned bytes."""

    @abstractmethod
    def vertical(self, channel: int, scale_v: float) -> dict[str, str | float]:
        """Headers and values for a range, with `CENTRE_DIVISIONS` above zero at mid-screen."""

    @abstractmethod
    def acquire(self, channel: int) -> Scaling:
        """Take one trace, and wait for it."""

    def prepare(self, wavelength_m: float) -> None:
        """Measure each range's offset against the finest one's, so the light must be off.

        An offset of a tenth of a division would be a tenth of a reading that fills one division.
        """
        # This takes a hundred exchanges, so a retry carries on from where a fault stopped it.
        for scale_v in reversed(SCALES_V):
            if scale_v not in self._dark:
                self._dark[scale_v] = self._trace(scale_v)
        traces, self._dark = self._dark, {}
        whole_ones = {scale_v: trace for scale_v, trace in traces.items() if not trace.clipped}
        if not whole_ones:
            raise self.fault("the signal is off the screen on every range, even in the dark")
        level_v = whole_ones[min(whole_ones)].mean_v
        # A range whose offset alone takes the dark trace off the bottom is of no use.
        self._zeros_v = {
            scale_v: 0.0 if trace.clipped else trace.mean_v - level_v
            for scale_v, trace in traces.items()
            if not trace.clipped or trace.mean_v > 0
        }

    def resumed(self) -> None:
        """A restart may have brought back a 10× probe, which no trace would betray."""
        if self._settings:
            probe = {header: value for header, value in self._settings.items() if ":PRO" in header}
            self._unconfirmed |= probe
            self._choose(self._scale_v)

    def read(self) -> float:
        scales_v = sorted(self._zeros_v)
        scale_v = self._scale_v if self._scale_v in scales_v else scales_v[-1]
        for _ in range(_MOST_TRACES):
            trace = self._trace(scale_v)
            if trace.clipped:
                scales_v = [each for each in scales_v if each > scale_v]
                if not scales_v:
                    raise self.fault(
                        f"the trace is clipped even at {scale_v:g} V a division, so over range"
                    )
                scale_v = scales_v[-1]
                continue
            zero_v, grain_v = self._zeros_v[scale_v], _GRAIN * scale_v
            low_v = min(trace.mean_v, trace.low_v + grain_v) - zero_v
            high_v = max(trace.mean_v, trace.high_v - grain_v) - zero_v
            finer = [
                each
                for each in scales_v
                if each < scale_v and _AIM[0] * each <= low_v and high_v <= _AIM[1] * each
            ]
            # One range too coarse costs less than another trace, except for the faintest light,
            # where the error of that range's zero would show.
            if len(finer) < 2 and min(self._zeros_v) not in finer:
                return trace.mean_v - zero_v
            scale_v = finer[0]
        raise self.fault(f"the signal changes too fast to find a range in {_MOST_TRACES} traces")

    def _trace(self, scale_v: float) -> _Trace:
        if not self._in_step:
            self.recover()
        if not self._settings:
            self._settings = self.settings(self.options["channel"], self.options["window_s"] / 10)
            self._unconfirmed = dict(self._settings)
            self._choose(scale_v)
        elif scale_v != self._scale_v:
            self._choose(scale_v)
        self._apply()
        # Noise never repeats itself, so the same wiggles again mean that no new trace was taken.
        # To know that, the trace before must have been seen, which a fault may have prevented.
        before = self._last_codes or self._fetch(scale_v)[1]
        scaling, codes = self._fetch(scale_v)
        low, high = min(codes), max(codes)
        if codes == before and low != high:
            raise self.fault("sent the previous trace again")
        low_v, high_v = scaling.volts(low), scaling.volts(high)
        on_screen = _SCREEN[0] * scale_v < low_v and high_v < _SCREEN[1] * scale_v
        mean_v = scaling.volts(sum(codes) / len(codes))
        return _Trace(mean_v, low_v, high_v, not (on_screen and low > 1 and high < 255))

    def _fetch(self, scale_v: float) -> tuple[Scaling, bytes]:
        self._last_codes = b""
        scaling = self.acquire(self.options["channel"])
        # Every make has 25 to 32 codes a division, and the middle code at mid-screen.
        off_centre = abs(scaling.volts(127.5) / scale_v - CENTRE_DIVISIONS)
        if off_centre > 0.3 or not 20 * scaling.step_v < scale_v < 40 * scaling.step_v:
            self._settings = {}
            raise self.fault(f"the trace's scaling does not fit the {scale_v:g} V a division set")
        codes = self.block(self.data_query)
        if len(codes) < _LEAST_POINTS:
            raise self.fault(f"sent a trace of only {len(codes)} points")
        self._last_codes = codes
        return scaling, codes

    def _choose(self, scale_v: float) -> None:
        self._scale_v = scale_v
        for header, value in self.vertical(self.options["channel"], scale_v).items():
            self._unconfirmed.pop(header, None)  # to go last, as the probe's ratio rescales it
            self._unconfirmed[header] = value

    def _apply(self) -> None:
        for header, value in list(self._unconfirmed.items()):
            text = value if isinstance(value, str) else f"{value:.6g}"
            (reply,) = self.query(f"{header} {text};{header}?", f"{NUMBER}|{WORD}")
            if not _same(value, reply):
                raise self.fault(f"{header} reads back as {reply}, not the {text} set")
            del self._unconfirmed[header]

    def polls(self) -> Iterator[float]:
        """The seconds waited so far, again and again until the timeout, which raises."""
        start, pause_s = time.monotonic(), 0.0
        while (waited_s := time.monotonic() - start) < self.link.timeout_s:
            yield waited_s
            time.sleep(pause_s)
            pause_s = min(0.01, 2 * pause_s + 0.0005)
        raise self.fault(f"took no trace within {self.link.timeout_s:g} s")


def common_settings(channel: int, division_s: float) -> dict[str, str | float]:
    """The commands that Keysight and Rigol share."""
    return {
        f":CHAN{channel}:DISP": 1,
        f":CHAN{channel}:PROB": 1,
        f":CHAN{channel}:COUP": "DC",
        ":TIM:MODE": "MAIN",
        ":TIM:SCAL": division_s,
        ":ACQ:TYPE": "NORM",
        ":WAV:SOUR": f"CHAN{channel}",
        ":WAV:FORM": "BYTE",
    }


def _same(value: str | float, reply: str) -> bool:
    if isinstance(value, str):  # a short form may come back in its long form
        return reply.upper().replace("CHANNEL", "CHAN").startswith(value)
    return bool(re.fullmatch(NUMBER, reply)) and abs(float(reply) - value) <= 0.03 * abs(value)
