"""A Rigol DS1104Z. It runs only the first command of a chain."""

import numpy as np

from ..wire.faults import READING, SETTING
from ..wire.twin import Parsed
from .scope import ScopeTwin, Vertical, block

_FORMATS = {"BYTE": 0, "WORD": 1, "ASC": 2}
_MODES = {"NORM": 0, "MAX": 1, "RAW": 2}
_REFERENCE = 127


class RigolTwin(ScopeTwin):
    model = "DS1104Z"
    number_format = ".6e"
    no_error = '0,"No error"'
    points = 1200

    def identity(self) -> str:
        return f"RIGOL TECHNOLOGIES,{self.model},{self.serial},00.04.04.SP4"

    def build(self) -> None:
        super().build()
        self.add_channels()
        self._slow_to_arm = False
        self.add("SINGle", self._single, SETTING)
        self.add("TFORce", self.force)
        self.switch("MATH:DISPlay", "math", False)
        self.add("TRIGger:STATus?", self._status)
        self.add("ACQuire:MDEPth?", lambda _: str(self.points))
        self.add("ACQuire:SRATe?", lambda _: f"{100 / self.state['division']:.6e}")
        self.numeric("TIMebase[:MAIN]:OFFSet", "delay", 0, -500, 500)
        self.choice("WAVeform:MODE", "mode", "NORMal", "MAXimum", "RAW")
        self.numeric("WAVeform:STARt", "start", 1, 1, self.points, form=".0f")
        self.numeric("WAVeform:STOP", "stop", self.points, 1, self.points, form=".0f")
        self.add("WAVeform:PREamble?", self._preamble, READING)
        self.add("WAVeform:DATA?", self._data)

    def parse(self, message: str) -> Parsed:
        return super().parse(message.partition(";")[0])

    def vertical(self, channel: int) -> Vertical:
        return Vertical(self.state[f"scale{channel}"], -self.state[f"offset{channel}"])

    def _single(self, _: str) -> None:
        self.arm()
        self._slow_to_arm = self.config.realistic

    def _status(self, _: str) -> str:
        stale, self._slow_to_arm = self._slow_to_arm, False
        return "AUTO" if self.running else "WAIT" if self.waiting and not stale else "STOP"

    def _preamble(self, _: str) -> str:
        state, vertical = self.state, self.captured(self.source)
        step_v = vertical.scale_v / self.codes_per_division
        return (
            f"{_FORMATS[state['format']]},{_MODES[state['mode']]},{self.points},1,"
            f"{state['division'] / 100:.6e},{state['delay'] - 6 * state['division']:.6e},0,"
            f"{step_v:.6e},{round(-vertical.centre_v / step_v)},{_REFERENCE}"
        )

    def _data(self, _: str) -> bytes:
        state, vertical = self.state, self.captured(self.source)
        levels = self.levels(self.source)[round(state["start"]) - 1 : round(state["stop"])]
        codes = np.clip(levels + _REFERENCE, 0, 255)
        if state["format"] == "ASC":
            step_v = vertical.scale_v / self.codes_per_division
            volts = (codes - _REFERENCE) * step_v + vertical.centre_v
            return block(",".join(f"{each:.6e}" for each in volts).encode(), 9)
        return block(codes.astype("<u2" if state["format"] == "WORD" else "u1").tobytes(), 9)
