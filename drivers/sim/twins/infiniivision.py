"""A Keysight InfiniiVision DSO-X 3024T."""

from collections.abc import Mapping
from typing import Any

from ..wire.twin import SETTING
from .scope import CHANNELS, ScopeTwin, VerticalSettings, block

_FORMATS = {"BYTE": 0, "WORD": 1, "ASC": 4}
_MEASUREMENT_POINTS, _MOST_POINTS = 62_500, 2_000_000
_FASTEST_HZ = 2.5e9
_SEGMENTS = 1000
_DECIMATION = 1.024  # A real DSO-X 1102G saved 2 ms as 1,953 points, 1.024 µs apart.


class InfiniiVisionTwin(ScopeTwin):
    model = "DSO-X 3024T"
    number_format = "+.8E"

    def identity(self) -> str:
        return f"KEYSIGHT TECHNOLOGIES,{self.model},{self.serial},07.50.2021102830"

    def build(self) -> None:
        super().build()
        self.add_channels()
        for n in CHANNELS:
            self.choice(f"CHANnel{n}:IMPedance", f"impedance{n}", "ONEMeg", "FIFTy")
            self.switch(f"CHANnel{n}:BWLimit", f"limit{n}", False)
            self.add_range(f"CHANnel{n}:RANGe", f"scale{n}", 8)
        self.choice("ACQuire:MODE", "sampling", "RTIMe", "SEGMented")
        self.add("DIGitize", self._digitise, SETTING)
        self.add("SINGle", self.arm, SETTING)
        self.add("TRIGger:FORCe", self.force)
        self.add("OPERegister:CONDition?", self._condition)
        self.numeric("ACQuire:COUNt", "count", 8, 2, 65536, form="+.0f")
        self.choice("WAVeform:POINts:MODE", "points mode", "NORMal", "MAXimum", "RAW")
        self.numeric("WAVeform:POINts", "points", 1000, 100, 8e6)
        self.add("WAVeform:POINts?", lambda _: f"{self.points:+d}")
        self.switch("WAVeform:UNSigned", "unsigned", True)
        self.choice("WAVeform:BYTeorder", "order", "MSBFirst", "LSBFirst")
        self.add_preamble(self._preamble)
        self.add_range("TIMebase:RANGe", "division", self.divisions)
        self.add("WAVeform:DATA?", self._data)

    def previous_settings(self) -> Mapping[str, list[Any]]:
        return {
            **super().previous_settings(),
            "impedance1": ["ONEM", "FIFT"],
            "sampling": ["RTIM", "SEGM"],
            "limit1": [False, True],
            "points": [100, 1000, 50_000],
            "points mode": ["NORM", "MAX", "RAW"],
            "unsigned": [True, False],
            "order": ["MSBF", "LSBF"],
        }

    @property
    def _asked(self) -> int:
        """Only a stopped scope sends more than its measurement record."""
        whole = self.state["points mode"] != "NORM" and not self.running
        taken = max(100, self.window_s * _FASTEST_HZ)
        memory = _MOST_POINTS // (_SEGMENTS if self.state["sampling"] == "SEGM" else 1)
        most = memory if whole else min(memory, _MEASUREMENT_POINTS)
        return round(min(self.state["points"], most, taken))

    @property
    def _interval_factor(self) -> float:
        return _DECIMATION if "X 1" in self.model else 1.0

    @property
    def points(self) -> int:
        return int(self._asked / self._interval_factor)

    @property
    def _interval_s(self) -> float:
        return self._interval_factor * self.window_s / self._asked

    def _condition(self, _: str) -> str:
        return "+8" if self.running or self.waiting or self.acquiring_s else "+0"

    def vertical(self, state: Mapping[str, Any], channel: int) -> VerticalSettings:
        return VerticalSettings(state[f"scale{channel}"], state[f"offset{channel}"])

    def _digitise(self, _: str) -> None:
        self.arm()
        if self.state["sweep"] == "AUTO":
            self.force()
            self.busy_s += self.acquiring_s

    @property
    def _width(self) -> int:
        """Byte codes stand in the high byte of a word."""
        return 256 if self.state["format"] == "WORD" else 1

    def _preamble(self, _: str) -> str:
        vertical = self.captured(self.source)
        step_v = vertical.scale_v / self.codes_per_division / self._width
        reference = 128 * self._width if self.state["unsigned"] else 0
        return (
            f"{_FORMATS[self.state['format']]:+d},+0,{self.points:+d},+1,"
            f"{self._interval_s:+.8E},{-self.window_s / 2:+.8E},+0,"
            f"{step_v:+.8E},{vertical.centre_v:+.8E},{reference:+d}"
        )

    def _data(self, _: str) -> bytes:
        state, vertical = self.state, self.captured(self.source)
        levels = self.levels(self.source, range(self.points), self._interval_s)
        levels = levels.clip(-127, 127)  # code 0 would mean a hole
        if state["format"] == "ASC":
            volts = levels * vertical.scale_v / self.codes_per_division + vertical.centre_v
            return block(",".join(f"{each:.6e}" for each in volts).encode(), 8)
        order = ">" if state["order"] == "MSBF" else "<"
        kind = f"{order}{'u' if state['unsigned'] else 'i'}{1 if self._width == 1 else 2}"
        middle = 128 if state["unsigned"] else 0
        return block(((levels + middle) * self._width).astype(kind).tobytes(), 8)
