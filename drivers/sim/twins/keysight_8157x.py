"""A Keysight 81570A attenuator in slot 1 of an 8163B mainframe."""

from ..wire.faults import READING, SETTING
from ..wire.scpi import ScpiTwin, flag, number

_INPUT = "INPut[1][:CHANnel[1]]"
_OUTPUT = "OUTPut[1][:CHANnel[1]]"
_DECIBELS = {"DB": 1.0, "MDB": 1e-3}
_METRES = {"M": 1.0, "MM": 1e-3, "UM": 1e-6, "NM": 1e-9, "PM": 1e-12}
_RANGE_DB = 60.0


class Keysight8157xTwin(ScpiTwin):
    suffix = "A"
    model = "8163B"
    number_format = "+.8E"

    def identity(self) -> str:
        return f"Agilent Technologies,{self.model},{self.serial}F,V5.25(72637)"

    def build(self) -> None:
        super().build()
        self.add("*OPT?", lambda _: "81570A,  ")
        self.add("*OPC?", self._settled)
        self.add("SLOT[1]:IDN?", lambda _: f"Agilent Technologies,81570A,{self.serial},V4.80")
        self.add("SLOT[1]:EMPTy?", lambda _: "0")
        self.add("SLOT2:EMPTy?", lambda _: "1")
        self.add(f"{_INPUT}:ATTenuation", self._set_attenuation, SETTING)
        self.add(f"{_INPUT}:ATTenuation?", self._attenuation, READING)
        self.numeric(f"{_INPUT}:OFFSet", "offset", 0, -200, 200, _DECIBELS)
        self.numeric(f"{_INPUT}:WAVelength", "wavelength", 1310e-9, 1200e-9, 1700e-9, _METRES)
        self.numeric(f"{_INPUT}:ATTenuation:SPEed", "speed", 1000, 0.1, 1000)
        self.add(f"{_OUTPUT}[:STATe]", self._set_shutter, SETTING)
        self.add(f"{_OUTPUT}[:STATe]?", lambda _: "0" if self.path.blocked else "1")
        self.switch(f"{_OUTPUT}:APMode", "power mode", False)
        self.reset()

    def reset(self) -> None:
        super().reset()
        self.path.blocked = True
        self.path.setting.jump(0.0)

    def _settled(self, _: str) -> str:
        self.busy_s = self.path.setting.settling_s(0.001)
        return "1"

    def _shown(self, text: str) -> float:
        """The numbers on the wire include the offset."""
        offset = self.state["offset"]
        return number(text, offset, offset + _RANGE_DB, _DECIBELS)

    def _set_attenuation(self, text: str) -> None:
        self.path.setting.aim(round(self._shown(text) - self.state["offset"], 3))

    def _attenuation(self, text: str) -> str:
        shown = self._shown(text) if text else self.path.setting.target + self.state["offset"]
        return format(shown, self.number_format)

    def _set_shutter(self, text: str) -> None:
        self.path.blocked = not flag(text)
