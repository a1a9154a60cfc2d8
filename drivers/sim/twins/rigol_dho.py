"""A 12-bit Rigol DHO804. Its steps and its noise are those of a real DHO824's record."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from ..wire.faults import SETTING
from ..wire.scpi import CONFLICT, OUT_OF_RANGE, Rejected, number, word
from .rigol import RigolTwin
from .scope import CHANNELS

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
