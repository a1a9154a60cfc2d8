"""A photodiode on a Rigol oscilloscope: a DS1000Z or MSO1000Z, or a 12-bit DHO800 or DHO900."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np

from ..options import Option, choice
from ..roles import RecordLimits
from ..scpi import NUMBER, Settings, Value, form
from ..workarounds import Command, Commands
from .scope import COMMON_COMMANDS, Scope, channels, common_settings
from .scope_settings import CENTRE_DIVISIONS, Scaling, quickest_interval_s, round_to_step

_STATUS = form("TD|WAIT|RUN|AUTO|STOP")
_SINGLE = (":SING", ":TFOR", ":TRIG:STAT?")
_AUTO_TRIGGER_S = 0.2  # assumed: the guides do not say how long it waits for an edge


class Rigol(Scope):
    chains = False
    known_options: ClassVar[Mapping[str, Option]] = {
        **Scope.known_options,
        "impedance": choice(None, "1 Mohm"),
    }
    wishes: ClassVar[tuple[str, ...]] = (":BWL", ":ROLL")
    commands: ClassVar[Commands] = {
        **COMMON_COMMANDS,
        "TIM:ROLL": Command("automatic roll", panel="to off"),
        "TRIG:MODE": Command("the trigger", panel="to edge"),
        "TRIG:EDGE:SOUR": Command("the trigger's source", panel="to the photodiode's channel"),
        "TIM:SCAL": Command("the time base", instead=":TIM:MAIN:SCAL"),
        **{header[1:]: Command("taking a single trace") for header in _SINGLE},
        "ACQ:SRAT?": Command("the sample rate, which is then taken from a table"),
        # Each trace is checked for its length and its interval, so these make no number wrong.
        "RUN": Command("starting it, so that it takes a new depth"),
        "ACQ:MDEP": Command("the memory's depth"),
        "WAV:MODE": Command("the record that is sent"),
        "WAV:STAR": Command("the first point that is sent", "essential"),
        "WAV:STOP": Command("the last point that is sent", "essential"),
    }

    screen_points: ClassVar[int]
    chunk_points: ClassVar[int]
    """The most that are asked for in one reply."""

    def settings(self, channel: int) -> Settings:
        return common_settings(channel) | {f":CHAN{channel}:BWL": "OFF"}

    def window(self, division_s: float) -> Settings:
        return {":TIM:SCAL": division_s, ":WAV:MODE": "NORM"}

    def single_channel(self) -> Settings:
        """Each channel that is shown, or is the trigger's source, takes a share of the memory."""
        ours = self.options["channel"]
        others = (n for n in range(1, channels(self.identity) + 1) if n != ours)
        hidden: Settings = {f":CHAN{n}:DISP": 0 for n in others}
        return hidden | {":TRIG:MODE": "EDGE", ":TRIG:EDGE:SOUR": f"CHAN{ours}"}

    def put(self, header: str, value: Value) -> None:
        if header == ":ACQ:MDEP":
            self.send(":RUN")  # A stopped scope keeps the depth that it has.
        if header in (":ACQ:MDEP", ":WAV:MODE"):
            self.forget(":WAV:STAR", ":WAV:STOP")
        super().put(header, value)

    def vertical(self, channel: int, scale_v: float) -> Settings:
        # Rigol's offset moves the trace, where Keysight's moves the screen.
        return {
            f":CHAN{channel}:SCAL": scale_v,
            f":CHAN{channel}:OFFS": -CENTRE_DIVISIONS * scale_v,
        }

    def acquire(self, channel: int) -> Scaling:
        if any(map(self.workarounds.skips, _SINGLE)):
            self._run_and_stop()
        else:
            self.send(":SING")
            self.await_trace(self._busy)
        interval_s, step_v, origin, reference = self.preamble()
        return Scaling(step_v, -(origin + reference) * step_v, interval_s)  # its origin is in codes

    def _run_and_stop(self) -> None:
        """Slower than a single trace: it triggers by itself, and is stopped once it must have."""
        self.query(":TRIG:SWE AUTO;:RUN")
        end = time.monotonic() + _AUTO_TRIGGER_S + self._sweep_s
        while (left_s := end - time.monotonic()) > 0:
            self.heartbeat()
            time.sleep(min(left_s, 0.05))
        self.query(":STOP")

    def _busy(self) -> bool:
        (status,) = self.exchange(":TRIG:STAT?", _STATUS)
        if status == "WAIT":
            self.send(":TFOR")  # steady light has no edge to trigger on
        return status != "STOP"

    def fetch(self, count: int | None) -> bytes:
        wanted, pieces = count or self.screen_points, []
        for start in range(0, wanted, self.chunk_points):
            stop = min(start + self.chunk_points, wanted)
            # In the order that never puts the start beyond the stop.
            ends: Settings = {":WAV:STAR": start + 1, ":WAV:STOP": stop}
            self.apply(dict(reversed(ends.items())) if start else ends)
            pieces.append(self.block(":WAV:DATA?"))
            # A record's pieces must meet. A real DHO804's screen came one point short.
            if count and (sent := len(pieces[-1]) / self.code_type.itemsize) != stop - start:
                raise self.upset(f"sent {sent:.10g} points, and not {stop - start}")
            self.heartbeat()
        return b"".join(pieces)


_DHO_DIVISIONS = 10
# With one channel on.
_DHO_DEPTHS = (1000, 10_000, 100_000, 1_000_000, 5_000_000, 10_000_000, 25_000_000)
_READING_DEPTH = 10_000  # A deep memory would slow each reading.
_MOST_STEPS = 4
_RATES_HZ = (
    1e3, 2e3, 5e3, 10e3, 20e3, 50e3, 100e3, 125e3, 250e3, 500e3,
    1.25e6, 2.5e6, 6.25e6, 12.5e6, 31.25e6, 62.5e6, 156.25e6, 312.5e6, 625e6, 1.25e9,
)  # fmt: skip


class RigolDho(Rigol):
    description = "Photodiode on a 12-bit Rigol DHO800 or DHO900 oscilloscope"
    models = r"Rigol[^,]*,DHO[89]\d\d(?!\d)"
    commands: ClassVar[Commands] = {
        **Rigol.commands,
        "CHAN:SCAL": Command("the volts a division", "essential"),
        "WAV:FORM": Command("the format of a trace", "essential"),
    }
    bits, code_type = 12, np.dtype("<u2")
    screen_points, chunk_points = 1000, 1_000_000
    usb_read_bytes = 4000  # A real DHO804 cut its reply short at any longer read.

    def configure(self) -> None:
        super().configure()
        self._recordings: dict[tuple[float, float], Settings] = {}

    @property
    def most_points(self) -> int:
        return _DHO_DEPTHS[-1]

    def record_limits(self) -> RecordLimits:
        return replace(super().record_limits(), rates_hz=_RATES_HZ)

    def settings(self, channel: int) -> Settings:
        # From 50 ms a division it would roll by itself, and then takes no single trace.
        return {":TIM:ROLL": 0} | super().settings(channel) | {":WAV:FORM": "WORD"}

    def window(self, division_s: float) -> Settings:
        return {":ACQ:MDEP": _READING_DEPTH} | super().window(division_s)

    def put(self, header: str, value: Value) -> None:
        super().put(header, value)
        if header == ":ACQ:MDEP":  # Its count of points follows a new depth only on entering RAW.
            self.apply({":WAV:MODE": "NORM"})

    def recording(self, duration_s: float, interval_s: float) -> Settings:
        """The least depth that will do, since each trace lasts until the memory is full."""
        if (key := (duration_s, interval_s)) not in self._recordings:
            for depth in _DHO_DEPTHS:
                if depth * interval_s < duration_s * (1 - 1e-9) and depth != _DHO_DEPTHS[-1]:
                    continue
                settings: Settings = {
                    **self.single_channel(),
                    ":ACQ:MDEP": depth,
                    ":WAV:MODE": "RAW",
                }
                self.apply(settings)
                settings[":TIM:SCAL"], fine_enough = self._division_s(depth, *key)
                if fine_enough:
                    break
            self._recordings[key] = settings
        return self._recordings[key]

    def _division_s(self, depth: int, duration_s: float, interval_s: float) -> tuple[float, bool]:
        """The slowest time base that samples finely enough while the memory holds the record, or
        else the nearest to that; and which it is.

        The guide does not say which rate a depth and a time base give, so the scope is asked.
        """
        self.send(":RUN")
        aim_s = min(interval_s, quickest_interval_s(depth, duration_s))
        best_s = division_s = round_to_step(aim_s * depth / _DHO_DIVISIONS, up=True)
        for _ in range(_MOST_STEPS):
            self.apply({":TIM:SCAL": division_s})
            rate_hz = self._rate_hz(depth, division_s)
            if rate_hz * duration_s > depth * (1 + 1e-9):
                break
            if rate_hz * interval_s > 1 - 1e-6:
                return division_s, True
            best_s, division_s = division_s, round_to_step(0.9 * division_s, up=False)
        return best_s, False

    def _rate_hz(self, depth: int, division_s: float) -> float:
        if not self.workarounds.skips(":ACQ:SRAT?"):
            return self.number(self.query(":ACQ:SRAT?", NUMBER)[0])
        most_hz = depth / (_DHO_DIVISIONS * division_s) * (1 + 1e-9)  # Each trace says what it got.
        return max((each for each in _RATES_HZ if each <= most_hz), default=most_hz)

    def upset(self, problem: str) -> Exception:
        self._recordings.clear()
        return super().upset(problem)


_DS1000Z_DIVISIONS = 12
_DS1000Z_DEPTHS = (12_000, 120_000, 1_200_000, 12_000_000)  # with one channel on
_SPARE = 1.25  # It may sample that much faster than the depth and the time base suggest.


class RigolDs1000z(Rigol):
    description = "Photodiode on a Rigol DS1000Z or MSO1000Z oscilloscope"
    models = r"Rigol[^,]*,(DS|MSO)1\d{3}Z"
    screen_points, chunk_points = 1200, 250_000

    @property
    def most_points(self) -> int:
        return round(_DS1000Z_DEPTHS[-1] / _SPARE)

    def recording(self, duration_s: float, interval_s: float) -> Settings:
        interval_s = max(
            round_to_step(interval_s, up=False),
            round_to_step(duration_s / _DS1000Z_DEPTHS[-1], up=True),
        )
        needed = _SPARE * duration_s / interval_s
        depth = next((each for each in _DS1000Z_DEPTHS if each >= needed), _DS1000Z_DEPTHS[-1])
        interval_s = min(interval_s, round_to_step(quickest_interval_s(depth, duration_s), up=True))
        return self.single_channel() | {
            ":TIM:SCAL": float(f"{interval_s * depth / _DS1000Z_DIVISIONS:.3g}"),
            ":ACQ:MDEP": depth,
            ":WAV:MODE": "RAW",
        }
