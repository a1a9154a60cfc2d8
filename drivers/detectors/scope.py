"""A photodiode on an oscilloscope. A reading is the mean of one fresh trace, a capture all of one.

Neither waits for the light to trigger it, since there may be none.
"""

import math
import re
import time
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from statistics import fmean, stdev
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError, OverRange, WrongInstrument
from ..options import Option, choice, flag, whole
from ..roles import Capture, CaptureLimits, Identity, Record, RecordLimits
from ..scpi import NUMBER, Settings, same
from ..transport.stream import idle
from ..workarounds import Command, Commands
from .scope_settings import (
    LEAST_MEAN,
    MOST_TERMINATED_V,
    SCALES_V,
    SCREEN,
    Scaling,
    ScopeSettings,
    ScopeTrace,
)

PREAMBLE = ", ?".join([f"(?:{NUMBER})"] * 10)
"""Keysight's and Rigol's: format, type, points, count, then three numbers for x and three for y."""

_MOST_TRACES = 8
_LEAST_POINTS = 100
_WINDOWS_S = (1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
_LEAST_INTERVAL_S = 2e-9
_COARSEST = 2.01  # times the interval asked for: a scope decimates its record by whole numbers
_RANGES_AFTER_CLIPPING = 3  # in a capture: a tenfold step, which is about one between fades
_SPARE = 2.5  # The time base's steps may make a record that much longer than it was asked to be.
_MOST_RANGED = 800_000  # samples in a capture, which may take several traces to find its range
_MOST_DIVISIONS = 25  # that a scope's memory spans
_ARMING_S = 0.3
_SCATTER_TRACES, _MOST_DARK_TRACES = 8, 16  # to find the scatter of readings, and to average
_ZERO_ERROR = 0.001  # divisions: the standard error to which a range's offset is averaged
_MOST_SCATTER = 0.012  # divisions: a finer range adds nothing to a reading but its offset's error


class Scope(ScopeSettings):
    """The base of a driver for an oscilloscope: it ranges, zeroes and checks each trace.

    A subclass names its commands in `settings`, `window`, `recording` and `vertical`, takes a
    trace in `acquire`, reads it in `fetch`, and gives `most_points`. With the option `inverted`,
    for a photodiode whose voltage falls as the light rises, every trace is turned upright here.

    Attributes
    ----------
    bits
        Of the converter.
    code_type
        An unsigned code as `fetch` returns it. The converter's bits are its highest.
    time_base
        The header of the seconds a division, from which the wait for a record follows.
    """

    bits: ClassVar[int] = 8
    code_type: ClassVar[np.dtype[Any]] = np.dtype("u1")
    time_base: ClassVar[str] = ":TIM:SCAL"
    role = "detector"
    unit: Literal["W", "V"] = "V"
    known_options: ClassVar[Mapping[str, Option]] = {
        "channel": whole(1, 1, 4),
        "window_s": Option(
            "one of " + ", ".join(f"{each:g}" for each in _WINDOWS_S),
            lambda value: value in _WINDOWS_S,
            1e-3,
        ),
        "impedance": choice(None, "1 Mohm", "50 ohm"),
        "inverted": flag(False),
    }

    def configure(self) -> None:
        super().configure()
        self.record: tuple[float, float] | None = None
        """The duration and the interval of the current capture; None during a reading."""
        self._sweep_s = 0.0
        self._seen_armed = False
        self._unusual: dict[tuple[float, bool], Scaling] = {}
        self._scales_v: list[float] = []
        self._scale_v = SCALES_V[-1]
        self._zeros_v = dict.fromkeys(SCALES_V, 0.0)
        self._dark_v = 0.0
        self._noises_v = dict.fromkeys(SCALES_V, math.nan)
        self._dark: dict[float, list[ScopeTrace]] = {}
        self._finest_reading_v = 0.0
        self._last_codes = b""

    @abstractmethod
    def settings(self, channel: int) -> Settings:
        """Headers and values for a DC-coupled 1× channel, sent as `code_type`."""

    @abstractmethod
    def window(self, division_s: float) -> Settings:
        """Headers and values for a trace of about a thousand points."""

    @abstractmethod
    def recording(self, duration_s: float, interval_s: float) -> Settings:
        """Headers and values for a record at least this long and this fine."""

    @abstractmethod
    def vertical(self, channel: int, scale_v: float) -> Settings:
        """Headers and values for a range: the scale, and an offset to put zero one division up."""

    @abstractmethod
    def acquire(self, channel: int) -> Scaling:
        """Take one trace, and wait for it."""

    @abstractmethod
    def fetch(self, count: int | None) -> bytes:
        """At least the record's first `count` codes; for a reading, the usual number."""

    @property
    @abstractmethod
    def most_points(self) -> int:
        """The longest record."""

    def identify(self, introduction: str) -> Identity:
        identity = self.parse_identity(introduction)
        if self.options["channel"] > channels(identity):
            raise WrongInstrument(
                self.connection.name,
                f"the {identity.model} has two channels, so channel cannot be "
                f"{self.options['channel']}",
            )
        return identity

    def prepare(self, wavelength_m: float) -> None:
        """Measure each range's offset against the finest one's, so the light must be off.

        An offset of a tenth of a division would be a tenth of a reading that fills one division.
        Ranges too fine to hold the detector's noise are not used.
        """
        self._select_record(None)
        scales_v = self._set_up()
        first = {scale_v: self._dark_traces(scale_v, 1)[0] for scale_v in reversed(scales_v)}
        usable_v = [each for each in scales_v if first[each].has_room_for_noise]
        # The reference need not hold the noise. If it had to, it could change between a
        # calibration and a run, and the dark level would change by that range's offset.
        reference_v = next(filter(self._shows_dark_level, scales_v), None)
        if reference_v is None or not usable_v:
            self._dark = {}
            raise self.fault("the signal is off the screen on every range, even in the dark")
        scatter_v = stdev(trace.level_v for trace in self._dark[reference_v])
        reading_v = (each for each in usable_v if scatter_v <= _MOST_SCATTER * each)
        self._finest_reading_v = next(reading_v, usable_v[-1])
        for scale_v in [reference_v, *usable_v[usable_v.index(self._finest_reading_v) :]]:
            count = math.ceil((scatter_v / (_ZERO_ERROR * scale_v)) ** 2)
            self._dark_traces(scale_v, min(count, _MOST_DARK_TRACES))

        traces, self._dark = self._dark, {}
        self._dark_v = fmean(trace.level_v for trace in traces[reference_v])
        self._zeros_v, self._noises_v = {}, {}
        for scale_v in usable_v:
            level_v = fmean(trace.level_v for trace in traces[scale_v])
            self._zeros_v[scale_v] = level_v - self._dark_v
            self._noises_v[scale_v] = fmean(trace.spread_v for trace in traces[scale_v])

    def _dark_traces(self, scale_v: float, count: int) -> list[ScopeTrace]:
        """At least `count`. They are kept, so that a retry carries on from where a fault came."""
        traces = self._dark.setdefault(scale_v, [])
        while len(traces) < count:
            traces.append(self._trace(scale_v))
        return traces

    def _shows_dark_level(self, scale_v: float) -> bool:
        """Whether the middle of the dark trace stays on the screen, trace after trace."""
        counts = range(1, _SCATTER_TRACES + 1)
        return all(self._dark_traces(scale_v, count)[count - 1].shows_level for count in counts)

    def resumed(self) -> None:
        """A restart may have brought back a 10× probe, which no trace would reveal."""
        rescaled = self._range_settings(self._scale_v)
        self.forget(*rescaled, *(header for header in self._held if ":PRO" in header))

    def read(self) -> float:
        self._select_record(None)
        trace = self._ranged()
        return trace.mean_v - self._zeros_v[trace.scale_v]

    def capture_limits(self) -> CaptureLimits:
        finest_v, coarsest_v = min(self._noises_v), max(self._noises_v)
        return CaptureLimits(
            min(int(self.most_points / _SPARE), _MOST_RANGED),
            _LEAST_INTERVAL_S,
            self._noises_v[finest_v],
            self._noises_v[coarsest_v] / coarsest_v / LEAST_MEAN,
        )

    def capture(self, duration_s: float, interval_s: float) -> Capture:
        self._select_record((duration_s, interval_s))
        trace = self._ranged()
        return Capture(self._volts(trace), trace.scaling.interval_s, self._noises_v[trace.scale_v])

    def record_limits(self) -> RecordLimits:
        scales_v = sorted(self._zeros_v)
        return RecordLimits(
            self.most_points,
            int(self.most_points / _SPARE),
            _LEAST_INTERVAL_S,
            self.bits,
            tuple(map(self._top_v, scales_v)),
            tuple(self._noises_v[each] for each in scales_v),
        )

    def capture_on(
        self,
        full_scale_v: float,
        duration_s: float,
        interval_s: float,
        pulse: Callable[[], None] = idle,
    ) -> Record:
        if not (interval_s > 0 and 0 < duration_s <= self.most_points * interval_s * (1 + 1e-9)):
            raise InputError(
                f"The {self.identity.model} cannot record {duration_s:g} s with a sample every "
                f"{interval_s:g} s: it holds {self.most_points:,} samples."
            )
        self._select_record((duration_s, interval_s))
        scales_v = self._usable()
        reaching = (each for each in scales_v if self._top_v(each) >= full_scale_v)
        scale_v = next(reaching, scales_v[-1])
        usual, self.heartbeat = self.heartbeat, pulse
        try:
            trace = self._trace(scale_v)
        finally:
            self.heartbeat = usual
        return Record(
            self._volts(trace),
            trace.scaling.interval_s,
            self._noises_v[scale_v],
            (trace.codes <= trace.floor) | (trace.codes >= trace.ceiling),
            self._top_v(scale_v),
            trace.scaling.step_v * 2 ** (8 * self.code_type.itemsize - self.bits),
        )

    def _top_v(self, scale_v: float) -> float:
        return SCREEN[1] * scale_v - self._zeros_v[scale_v]

    def _volts(self, trace: ScopeTrace) -> NDArray[np.float32]:
        volts = trace.codes.astype(np.float32)
        volts *= np.float32(trace.scaling.step_v)
        volts += np.float32(trace.scaling.origin_v - self._zeros_v[trace.scale_v])
        return volts

    def _usable(self) -> list[float]:
        return [each for each in self._set_up() if each in self._zeros_v]

    def _select_record(self, record: tuple[float, float] | None) -> None:
        if record != self.record:  # A stale trace would not look like the last, at another length.
            self.record, self._last_codes = record, b""

    def _ranged(self) -> ScopeTrace:
        """An unclipped trace on a range that suits it."""
        least_v = 0.0 if self.record else self._finest_reading_v
        scales_v = [each for each in self._usable() if each >= least_v]
        finest_v = scales_v[0]
        scale_v = self._scale_v if self._scale_v in scales_v else scales_v[-1]
        for _ in range(_MOST_TRACES):
            trace = self._trace(scale_v)
            if trace.clipped:
                scales_v = [each for each in scales_v if each > scale_v]
                if not scales_v:
                    raise self.fault(
                        f"the trace is clipped even at {scale_v:g} V a division, so over range",
                        OverRange,
                    )
                scale_v = (scales_v[:_RANGES_AFTER_CLIPPING] if self.record else scales_v)[-1]
                continue
            finer = trace.finer(scales_v, self._zeros_v[scale_v], 2.0 if self.record else 1.0)
            # One range too coarse costs less than another trace, except for the faintest light,
            # where that range's zero would show in a reading, and its noise in a capture.
            light_v = trace.mean_v - self._zeros_v[scale_v] - self._dark_v
            resolved = light_v > LEAST_MEAN * scale_v if self.record else finest_v not in finer
            if len(finer) < 1 + resolved:
                return trace
            scale_v = finer[0]
        raise self.fault(f"the signal changes too fast to find a range in {_MOST_TRACES} traces")

    def _set_up(self) -> list[float]:
        """Apply the settings that never change, and return the ranges that the input has."""
        if not self._in_step:
            self.recover()
        self.apply(self.settings(self.options["channel"]))
        if not self._scales_v:
            coarse = [each for each in SCALES_V if each > MOST_TERMINATED_V]
            # Asked twice, so that a lost command does not cost a range.
            while coarse and not (
                self._accepts_range(coarse[-1]) or self._accepts_range(coarse[-1])
            ):
                coarse.pop()
            self._scales_v = [each for each in SCALES_V if each <= MOST_TERMINATED_V] + coarse
        return self._scales_v

    def _accepts_range(self, scale_v: float) -> bool:
        """Some makes refuse a range with an error, and others silently take the nearest."""
        header = next(iter(self._range_settings(scale_v)))
        self.forget(header)
        reply, _ = self.query_with_error(f"{header} {scale_v:g};{header}?", NUMBER)
        return same(scale_v, reply)

    def _range_settings(self, scale_v: float) -> Settings:
        """An inverted signal has its zero one division below the top of the screen."""
        range_settings = self.vertical(self.options["channel"], scale_v)
        if self.options["inverted"]:
            range_settings |= {
                header: -float(range_settings[header]) for header in list(range_settings)[1:]
            }
        return range_settings

    def _trace(self, scale_v: float) -> ScopeTrace:
        self._scale_v = scale_v
        span_s = self.record[0] if self.record else self.options["window_s"]
        horizontal = self.recording(*self.record) if self.record else self.window(span_s / 10)
        self._sweep_s = _MOST_DIVISIONS * float(horizontal.get(self.time_base, span_s))
        self.apply(horizontal)
        self.apply(self._range_settings(scale_v))
        # Noise never repeats itself, so identical samples mean that no new trace was taken.
        # That needs the trace before, unless the scope was seen to wait for this one.
        before = self._last_codes
        scaling, codes = self._take(scale_v)
        if not (before or self._seen_armed):
            before, (scaling, codes) = codes, self._take(scale_v)
        trace = ScopeTrace(np.frombuffer(codes, self.code_type), scaling, scale_v)
        if codes == before and trace.low_v != trace.high_v:
            raise self.fault("sent the previous trace again")
        return trace

    def _take(self, scale_v: float) -> tuple[Scaling, bytes]:
        self._last_codes, self._seen_armed = b"", False
        scaling, count = self.acquire(self.options["channel"]), None
        if self.options["inverted"]:
            scaling = scaling.mirrored(int(np.iinfo(self.code_type).max))
        if not self._is_on_range(scaling, scale_v):
            raise self.upset(f"the trace's scaling does not fit the {scale_v:g} V a division set")
        if self.record:
            duration_s, interval_s = self.record
            if not duration_s / self.most_points / 2 < scaling.interval_s < _COARSEST * interval_s:
                raise self.upset(
                    f"takes a sample every {scaling.interval_s:g} s, and {interval_s:g} s was set"
                )
            count = math.ceil(duration_s / scaling.interval_s - 1e-6)
        codes, width = self.fetch(count), self.code_type.itemsize
        if (sent := len(codes) // width) < (count or _LEAST_POINTS):
            raise self.upset(f"sent a trace of only {sent} points")
        if self.options["inverted"]:
            codes = np.invert(np.frombuffer(codes, np.uint8)).tobytes()
        self._last_codes = codes[: (count or sent) * width]
        return scaling, self._last_codes

    def _is_on_range(self, scaling: Scaling, scale_v: float) -> bool:
        """Volts follow the scope's own scaling. But a range's zero and ends are those of the range
        that was set, so a scaling that is new and unusual has the range read back."""
        top, key = int(np.iinfo(self.code_type).max), (scale_v, self.record is None)
        known = self._unusual.get(key)
        if scaling.is_near(known, scale_v) if known else scaling.is_usual(scale_v, top):
            return True
        if not (scaling.fits(scale_v, top) and self.holds(self._range_settings(scale_v))):
            return False
        self._unusual[key] = scaling
        return True

    def upset(self, problem: str) -> Exception:
        self._scales_v = []
        return super().upset(problem)

    def preamble(self, commands: str = "") -> list[float]:
        """After any commands, Keysight's and Rigol's x increment, y increment, y origin and y
        reference. Commands end in a semicolon."""
        if self.workarounds.skips(":WAV:PRE?"):
            parts = ":WAV:XINC?;:WAV:YINC?;:WAV:YOR?;:WAV:YREF?"
            return list(map(self.number, self.query(commands + parts, *[NUMBER] * 4)))
        fields = self.query(f"{commands}:WAV:PRE?", PREAMBLE)[0].split(",")
        return list(map(self.number, [fields[4], *fields[7:]]))

    def polls(self) -> Iterator[float]:
        """The seconds waited so far, again and again until the time is up, which raises."""
        start, pause_s, most_s = time.monotonic(), 0.0, self.link.timeout_s + self._sweep_s
        while (waited_s := time.monotonic() - start) < most_s:
            yield waited_s
            self.heartbeat()
            if pause_s:  # Even a sleep of zero gives up the processor.
                time.sleep(pause_s)
            pause_s = min(0.01, 2 * pause_s + 0.0005)
        raise self.fault(f"took no trace within {most_s:.3g} s")

    def await_trace(self, busy: Callable[[], bool], slow_to_arm: bool = True) -> None:
        """After arming a single trace, ask `busy` until it is over. `busy` forces the trigger.

        One that is `slow_to_arm` may still say at first that the trace before is over.
        """
        arming_s = min(_ARMING_S, self.link.timeout_s / 2) * slow_to_arm
        for waited_s in self.polls():
            if busy():
                self._seen_armed = True
            elif self._seen_armed or waited_s >= arming_s:
                return


def channels(identity: Identity) -> int:
    """All three makers end a model's number with its count of channels."""
    return 2 if re.search(r"\d\d[12](?!\d)", identity.model) else 4


BY_DEFAULT = "to its default, with the Default Setup key"
COMMON_COMMANDS: Commands = {
    "CHAN:DISP": Command("the display", panel="to show only the photodiode's channel"),
    "CHAN:PROB": Command("the probe's ratio", panel="to 1×"),
    "CHAN:COUP": Command("the coupling", panel="to DC"),
    "CHAN:INV": Command("the channel's inversion", panel="to off"),
    "CHAN:BWL": Command("the bandwidth limit"),
    "TIM:MODE": Command("the time base's mode", panel="to main, not XY or roll"),
    "ACQ:TYPE": Command("the acquisition", panel="to normal, with no averaging"),
    "CHAN:SCAL": Command("the volts a division", instead=":CHAN#:RANG", factor=8),
    "CHAN:OFFS": Command("the vertical offset", "essential"),
    "WAV:SOUR": Command("the channel that is sent", panel=BY_DEFAULT + ", and use channel 1"),
    "WAV:FORM": Command("the format of a trace", panel=BY_DEFAULT),
    "WAV:PRE?": Command("a trace's scaling, which can also be asked for in parts"),
    "WAV:DATA?": Command("the trace", "essential"),
}


def common_settings(channel: int) -> Settings:
    """The commands that Keysight and Rigol share."""
    return {
        f":CHAN{channel}:DISP": 1,
        f":CHAN{channel}:PROB": 1,
        f":CHAN{channel}:COUP": "DC",
        f":CHAN{channel}:INV": 0,
        ":TIM:MODE": "MAIN",
        ":ACQ:TYPE": "NORM",
        ":WAV:SOUR": f"CHAN{channel}",
        ":WAV:FORM": "BYTE",
    }
