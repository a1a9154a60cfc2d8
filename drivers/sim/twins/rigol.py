"""A Rigol DS1104Z, and a 12-bit DHO804 with the steps and the noise of a real DHO824's record."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ..wire.scpi import CONFLICT, OUT_OF_RANGE, Rejected, number, word
from ..wire.twin import SETTING, Parsed
from .scope import CHANNELS, ScopeTwin, VerticalSettings, block

_FORMATS = {"BYTE": 0, "WORD": 1, "ASC": 2}
_MODES = {"NORM": 0, "MAX": 1, "RAW": 2}
_MEMORY_CODES, _MEMORY_REFERENCE = 22.6, 116  # a division, and mid-screen, in a real DS1054Z's file


class RigolTwin(ScopeTwin):
    model = "DS1104Z"
    divisions = 12
    number_format = ".6e"
    no_error = '0,"No error"'
    chains = False
    screen_points, most_sent = 1200, 250_000
    depths: tuple[int, ...] = (12_000, 120_000, 1_200_000, 12_000_000, 24_000_000)

    def identity(self) -> str:
        return f"RIGOL TECHNOLOGIES,{self.model},{self.serial},00.04.04.SP4"

    def build(self) -> None:
        super().build()
        self.add_channels()
        for n in CHANNELS:
            self.choice(f"CHANnel{n}:BWLimit", f"limit{n}", "OFF", "20M")
            if self.model.startswith(("DS", "MSO")):
                self.add_range(f"CHANnel{n}:RANGe", f"scale{n}", 8)
        self._slow_to_arm = False
        self.add("SINGle", self._single, SETTING)
        self.add("TFORce", self.force)
        self.switch("MATH:DISPlay", "math", False)
        self.add("TRIGger:STATus?", self._status)
        self.choice("TRIGger:MODE", "trigger", "EDGE", "PULSe", "SLOPe")
        self.choice("TRIGger:EDGe:SOURce", "trigger source", *(f"CHANnel{n}" for n in CHANNELS))
        self.setting("ACQuire:MDEPth", "memory", self.depths[0], self._memory, self._show_depth)
        self.add("ACQuire:SRATe?", lambda _: f"{self._rate_hz:.6e}")
        self.numeric("TIMebase[:MAIN]:OFFSet", "delay", 0, -500, 500)
        self.choice("WAVeform:MODE", "mode", "NORMal", "MAXimum", "RAW")
        self.numeric("WAVeform:STARt", "start", 1, 1, self.depths[-1], form=".0f")
        self.numeric("WAVeform:STOP", "stop", self.screen_points, 1, self.depths[-1], form=".0f")
        self.add_preamble(self._preamble)
        self.add("WAVeform:DATA?", self._data)

    def parse(self, message: str) -> Parsed:
        return super().parse(message if self.chains else message.partition(";")[0])

    def previous_settings(self) -> Mapping[str, list[Any]]:
        return {
            **super().previous_settings(),
            "mode": ["NORM", "MAX", "RAW"],
            "start": [1, 500],
            "stop": [600, 1200, 250_000],
            "memory": list(self.depths),
            "limit1": ["OFF", "20M"],
            "trigger": ["EDGE", "PULS"],
            "trigger source": [f"CHAN{n}" for n in CHANNELS],
        }

    @property
    def _active_channels(self) -> int:
        """The channels among which the memory is split."""
        used = {n for n in CHANNELS if self.state[f"shown{n}"]}
        used.add(int(self.state["trigger source"][-1]))
        return len(used) if len(used) < 3 else 4

    @property
    def _depth(self) -> int:
        return int(self.state["memory"] // self._active_channels)

    def _show_depth(self, _: int) -> str:
        return str(self._depth)

    def _memory(self, text: str) -> int:
        if not self.running:
            raise Rejected(*CONFLICT)
        if (memory := round(number(text, 1, 1e9)) * self._active_channels) not in self.depths:
            raise Rejected(*OUT_OF_RANGE)
        return memory

    @property
    def _rate_hz(self) -> float:
        return float(self._depth / self.divisions / self.state["division"])

    @property
    def _from_memory(self) -> bool:
        """Only a stopped scope sends its memory."""
        return self.state["mode"] != "NORM" and not self.running

    @property
    def points(self) -> int:
        return self._depth if self._from_memory else self.screen_points

    @property
    def _interval_s(self) -> float:
        screen_s = self.divisions * self.state["division"]
        return 1 / self._rate_hz if self._from_memory else float(screen_s / self.screen_points)

    @property
    def codes_per_division(self) -> float:
        return _MEMORY_CODES if self._from_memory else 25

    def _coding(self) -> tuple[float, int, int]:
        """What is sent for one step of the converter, for mid-screen, and at the most."""
        return 1, _MEMORY_REFERENCE if self._from_memory else 127, 255

    def vertical(self, state: Mapping[str, Any], channel: int) -> VerticalSettings:
        return VerticalSettings(state[f"scale{channel}"], -state[f"offset{channel}"])

    def _single(self, _: str) -> None:
        self.arm()
        self._slow_to_arm = self.config.realistic

    def _status(self, _: str) -> str:
        stale, self._slow_to_arm = self._slow_to_arm, False
        if self.acquiring_s and not (self.running or self.waiting):
            return "RUN"
        return "AUTO" if self.running else "WAIT" if self.waiting and not stale else "STOP"

    def _step_v(self) -> float:
        return self.captured(self.source).scale_v / self.codes_per_division / self._coding()[0]

    def _preamble(self, _: str) -> str:
        state, step_v = self.state, self._step_v()
        points, interval_s = self.points, self._interval_s
        origin = round(-self.captured(self.source).centre_v / step_v)
        return (
            f"{_FORMATS[state['format']]},{_MODES[state['mode']]},{points},1,"
            f"{interval_s:.6e},{state['delay'] - points * interval_s / 2:.6e},0,"
            f"{step_v:.6e},{origin},{self._coding()[1]}"
        )

    def _data(self, _: str) -> bytes:
        state, (per_step, reference, top) = self.state, self._coding()
        points = range(self.points)[round(state["start"]) - 1 : round(state["stop"])]
        if len(points) > self.most_sent:
            self.queue_error(*OUT_OF_RANGE)
            return block(b"", 9)
        codes = self.levels(self.source, points, self._interval_s) * np.float32(per_step)
        codes += reference + 0.5  # so that dropping the fraction rounds
        kind = "u1" if top < 256 and state["format"] != "WORD" else "<u2"
        sent = codes.clip(0, top, out=codes).astype(kind)
        if state["format"] == "ASC":
            volts = (sent - float(reference)) * self._step_v() + self.captured(self.source).centre_v
            return block(",".join(f"{each:.6e}" for each in volts).encode(), 9)
        return block(sent.tobytes(), 9)


_WORDS_PER_DIVISION, _WORDS_PER_STEP = 7500, 17.3
_MIDDLE_RATES_HZ = (100e3, 125e3, 250e3, 500e3, 1.25e6, 2.5e6, 6.25e6, 12.5e6, 31.25e6, 62.5e6)
_DEEPEST = {1: 25_000_000, 2: 10_000_000, 4: 5_000_000}  # by the channels that share the memory
_ROLLS_FROM_S = 0.05  # a division


class DhoTwin(RigolTwin):
    model = "DHO804"
    divisions = 10
    noise_divisions = 0.0075
    number_format = ".6E"
    chains = True
    usb_read_bytes = 4000
    depths = (10_000, 1000, 100_000, 1_000_000, 5_000_000, 10_000_000, 25_000_000)
    screen_points, most_sent = 1000, depths[-1]
    rates_hz = (
        *(step * 10.0**power for power in range(-1, 5) for step in (1, 2, 5)),
        *_MIDDLE_RATES_HZ,
        *(1.25e9 / 2**halved for halved in range(4)),
    )
    """The guide lists none. Those from 100 kS/s up are the ones that scopehal's driver offers."""

    def identity(self) -> str:
        return f"RIGOL TECHNOLOGIES,{self.model},{self.serial},00.01.03"

    def build(self) -> None:
        super().build()
        self.switch("TIMebase:ROLL", "rolls", True)
        self.choice("ACQuire:TYPE", "acquisition", "NORMal", "PEAK", "AVERages", "ULTRa")
        self._raw_points = self._depth
        self.add("WAVeform:MODE", self._set_mode, SETTING)
        self.add("WAVeform:STARt", partial(self._place, "start"), SETTING)
        self.add("WAVeform:STOP", partial(self._place, "stop"), SETTING)
        for n in CHANNELS:
            self.numeric(f"CHANnel{n}:SCALe", f"scale{n}", 0.05, 5e-4, 10)

    def previous_settings(self) -> Mapping[str, list[Any]]:
        return {
            **super().previous_settings(),
            "acquisition": ["NORM", "PEAK", "AVER", "ULTR"],
            "rolls": [True, False],
        }

    @property
    def _depth(self) -> int:
        return int(min(self.state["memory"], _DEEPEST[self._active_channels]))

    def _show_depth(self, _: int) -> str:
        digits, _e, power = f"{self._depth:.3E}".partition("E")
        return f"{digits}E{int(power):+d}"

    def _memory(self, text: str) -> int:
        if text.upper() == "AUTO":
            return self.depths[0]
        depth = round(number(text, 1, _DEEPEST[self._active_channels], {"K": 1e3, "M": 1e6}))
        if depth not in self.depths:
            raise Rejected(*OUT_OF_RANGE)
        return depth

    @property
    def _rate_hz(self) -> float:
        """The fastest at which the memory still spans the screen."""
        most_hz = min(super()._rate_hz, max(self.rates_hz) / self._active_channels) * (1 + 1e-9)
        return max((each for each in self.rates_hz if each <= most_hz), default=most_hz)

    @property
    def window_s(self) -> float:
        return self._depth / self._rate_hz

    @property
    def codes_per_division(self) -> float:
        return _WORDS_PER_DIVISION / _WORDS_PER_STEP

    def _coding(self) -> tuple[float, int, int]:
        if self.state["format"] == "BYTE":
            return _WORDS_PER_STEP / 256, 128, 255
        return _WORDS_PER_STEP, 32768, 65535

    def _set_mode(self, text: str) -> None:
        """The count of points follows a new depth only when the mode changes."""
        mode = word(text, "NORMal", "MAXimum", "RAW")
        if mode != self.state["mode"]:
            self._raw_points = self._depth
        self.state["mode"] = mode

    def _place(self, end: str, text: str) -> None:
        most = self.screen_points if self.state["mode"] == "NORM" else self._raw_points
        self.state[end] = round(number(text, 1, most))

    def _single(self, _: str) -> None:
        if self.state["rolls"] and self.state["division"] >= _ROLLS_FROM_S:
            raise Rejected(*CONFLICT)
        super()._single(_)
