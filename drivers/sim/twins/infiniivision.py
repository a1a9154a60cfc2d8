"""A Keysight InfiniiVision DSO-X 3024T."""

import numpy as np

from ..wire.faults import READING, SETTING
from .scope import ScopeTwin, Vertical, block

_FORMATS = {"BYTE": 0, "WORD": 1, "ASC": 4}


class InfiniiVisionTwin(ScopeTwin):
    model = "DSO-X 3024T"
    number_format = "+.8E"

    def identity(self) -> str:
        return f"KEYSIGHT TECHNOLOGIES,{self.model},{self.serial},07.50.2021102830"

    def build(self) -> None:
        super().build()
        self.add_channels()
        self.add("DIGitize", self._digitise, SETTING)
        self.add("SINGle", self._single, SETTING)
        self.add("TRIGger:FORCe", self.force)
        self.add("OPERegister:CONDition?", lambda _: "+8" if self.running or self.waiting else "+0")
        self.numeric("ACQuire:COUNt", "count", 8, 2, 65536, form="+.0f")
        self.choice("WAVeform:POINts:MODE", "points mode", "NORMal", "MAXimum", "RAW")
        self.add("WAVeform:POINts", lambda _: None)
        self.add("WAVeform:POINts?", lambda _: f"{self.points:+d}")
        self.switch("WAVeform:UNSigned", "unsigned", True)
        self.choice("WAVeform:BYTeorder", "order", "MSBFirst", "LSBFirst")
        self.add("WAVeform:PREamble?", self._preamble, READING)
        self.add("WAVeform:DATA?", self._data)

    def vertical(self, channel: int) -> Vertical:
        return Vertical(self.state[f"scale{channel}"], self.state[f"offset{channel}"])

    def _digitise(self, _: str) -> None:
        self.arm()
        if self.state["sweep"] == "AUTO":
            self.force()

    def _single(self, _: str) -> None:
        self.arm()

    @property
    def _width(self) -> int:
        """Byte codes stand in the high byte of a word."""
        return 256 if self.state["format"] == "WORD" else 1

    def _preamble(self, _: str) -> str:
        vertical, window_s = self.captured(self.source), 10 * self.state["division"]
        step_v = vertical.scale_v / self.codes_per_division / self._width
        reference = 128 * self._width * self.state["unsigned"]
        return (
            f"{_FORMATS[self.state['format']]:+d},+0,{self.points:+d},+1,"
            f"{window_s / self.points:+.8E},{-window_s / 2:+.8E},+0,"
            f"{step_v:+.8E},{vertical.centre_v:+.8E},{reference:+d}"
        )

    def _data(self, _: str) -> bytes:
        state, vertical = self.state, self.captured(self.source)
        levels = np.clip(self.levels(self.source), -127, 127)  # code 0 would mean a hole
        if state["format"] == "ASC":
            volts = levels * vertical.scale_v / self.codes_per_division + vertical.centre_v
            return block(",".join(f"{each:.6e}" for each in volts).encode(), 8)
        order = ">" if state["order"] == "MSBF" else "<"
        kind = f"{order}{'u' if state['unsigned'] else 'i'}{1 if self._width == 1 else 2}"
        return block(((levels + 128 * state["unsigned"]) * self._width).astype(kind).tobytes(), 8)
