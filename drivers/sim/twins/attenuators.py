"""Motor-driven attenuators: Keysight's, and an OZ Optics DD-100-MC."""

import math
import random
import re
from functools import partial

from ..wire.scpi import ScpiTwin, flag, number
from ..wire.twin import QUERY, READING, SETTING, Parsed, Twin

_DECIBELS = {"DB": 1.0, "MDB": 1e-3}
_METRES = {"M": 1.0, "MM": 1e-3, "UM": 1e-6, "NM": 1e-9, "PM": 1e-12}
_RANGE_DB = 60.0
_FULL_SPEED = 1000.0  # dB/s
_HELD_W = 1e-4  # what power control holds the output to


class Keysight8157xTwin(ScpiTwin):
    suffix = "A"
    model = "8163B"
    module = "81570A"
    number_format = "+.8E"

    def identity(self) -> str:
        return f"Agilent Technologies,{self.model},{self.serial}F,V5.25(72637)"

    def build(self) -> None:
        super().build()
        self._slowed_s = 0.0
        in_mainframe = self.model.startswith("816")
        # An N776x numbers its ports, so 1 and 2 are one attenuator's input and output.
        slot = "[1][:CHANnel[1]]" if in_mainframe else "[1][2][:CHANnel[1]]"
        inlet, outlet = f"INPut{slot}", f"OUTPut{slot}"
        self.add("*OPC?", self._settled)
        if in_mainframe:
            # The programming guide's example has this space.
            name = f"Agilent Technologies, {self.module},{self.serial},V4.80"
            self.add("*OPT?", lambda _: f"{self.module},  ")
            self.add("SLOT[1]:IDN?", lambda _: name)
            self.add("SLOT[1]:EMPTy?", lambda _: "0")
            self.add("SLOT2:EMPTy?", lambda _: "1")
        self.add(f"{inlet}:ATTenuation", self._set_attenuation, SETTING)
        self.add(f"{inlet}:ATTenuation?", self._attenuation, READING)
        self.numeric(f"{inlet}:OFFSet", "offset", 0, -200, 200, _DECIBELS)
        self.numeric(f"{inlet}:WAVelength", "wavelength", 1310e-9, 1200e-9, 1700e-9, _METRES)
        self.numeric(f"{inlet}:ATTenuation:SPEed", "speed", _FULL_SPEED, 0.1, _FULL_SPEED)
        self.add(f"{outlet}[:STATe]", self._set_shutter, SETTING)
        self.add(f"{outlet}[:STATe]?", lambda _: "0" if self.path.blocked else "1")
        self.switch(f"{outlet}:APMode", "power mode", False)
        if not in_mainframe or self.module in ("81566A", "81567A", "81576A", "81577A"):
            self.switch(f"{outlet}:POWer:CONTRol", "power control", False)
        self.reset()

    def apply_previous_settings(self, draw: random.Random) -> None:
        super().apply_previous_settings(draw)
        self.state.update(
            offset=draw.choice([0, round(draw.uniform(-30, 30), 3)]),
            wavelength=draw.uniform(1200e-9, 1700e-9),
            speed=draw.choice([0.1, 12, _FULL_SPEED]),
        )
        if "power control" in self.state:
            self.state["power control"] = draw.random() < 0.5
        self.path.blocked = draw.random() < 0.5
        self.path.setting.jump(round(draw.uniform(0, _RANGE_DB), 3))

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
        filter_db = round(self._shown(text) - self.state["offset"], 3)
        if self.state.get("power control"):
            excess_db = 10 * math.log10(max(self.path.launch_w(), _HELD_W) / _HELD_W)
            filter_db = min(excess_db, _RANGE_DB)
        # At a limited speed, the filter takes about as long as a move of 10 dB would.
        slowed_s = 10 / self.state["speed"] if self.state["speed"] < _FULL_SPEED else 0.0
        self.path.setting.time_constant_s += slowed_s - self._slowed_s
        self._slowed_s = slowed_s
        self.path.setting.set_target(filter_db)

    def _attenuation(self, text: str) -> str:
        shown = self._shown(text) if text else self.path.setting.target + self.state["offset"]
        return format(shown, self.number_format)

    def _set_shutter(self, text: str) -> None:
        self.path.blocked = not flag(text)


_LEAST_DB, _MOST_DB = 0.8, 60.0
_STEPS_PER_DB = 100
_SET = re.compile(r"A(\d+\.?\d*)")


class OzTwin(Twin):
    on_serial_port = True
    suffix = "A"
    model = "DD100MC"
    ending = b"\r\n\r\n"
    echo = False
    reports_progress = False
    """Whether it reports its position on the way, and not only at the end of a move."""

    def apply_previous_settings(self, draw: random.Random) -> None:
        self.echo, self.reports_progress = draw.random() < 0.5, draw.random() < 0.5
        self.path.setting.jump(round(draw.uniform(0, _MOST_DB - _LEAST_DB), 2))

    def parse(self, message: str) -> Parsed:
        command = message.strip().upper()
        holds = READING if command in ("D", "A?") else SETTING if _SET.fullmatch(command) else 0
        return Parsed(QUERY | holds, partial(self._run, message, command))

    def _run(self, message: str, command: str) -> bytes:
        lines = [message] if self.echo else []
        lines += self._answer(command)
        failed = bool(lines) and lines[-1].startswith("Error")
        return "\r\n".join(lines if failed else [*lines, "Done"]).encode("latin-1")

    def _answer(self, command: str) -> list[str]:
        on_the_way = [f"Pos:{self._steps}"] * 4 if self.reports_progress else []
        if match := _SET.fullmatch(command):
            if not _LEAST_DB <= float(match[1]) <= _MOST_DB:
                return ["Error!"]
            if not self.ignoring:
                self._move(round((float(match[1]) - _LEAST_DB) * _STEPS_PER_DB))
            return [*on_the_way, f"Pos:{self._steps}"]
        shown = self.reading(f"{_LEAST_DB + self.path.setting.target:.2f}")
        match command:
            case "D":
                return [f"DPos:{self._steps}", f"ATTEN:{shown}"]
            case "A?":
                return [f"Atten:{shown}(dB)"]
            case "S?":
                return [f"Pos:{self._steps}"]
            case "H" | "RST":
                self._move(0)
                return on_the_way
            case "E0" | "E1":
                self.echo = command == "E1"
                return []
            case "CD":
                return self._configuration()
        return ["Error!"]

    @property
    def _steps(self) -> int:
        return round(self.path.setting.target * _STEPS_PER_DB)

    def _move(self, steps: int) -> None:
        self.path.setting.set_target(steps / _STEPS_PER_DB)
        self.busy_s = self.path.setting.settling_s(0.001)

    def _configuration(self) -> list[str]:
        fields = {
            "NO": self.serial,
            "MAX ATTEN": f"{_MOST_DB:.2f}",
            "OVERSHOOT": "-30",
            "CALIB": "JAN-01-2026",
            "GEAR RATIO": "485:1",
            "MINTERVAL(MS)": "0.90",
            "MOTOR VOLT": "5",
            "IL": f"{_LEAST_DB:.2f}",
            "WAVELENGTH": "1550",
            "I2C ADDRESS": "64",
        }
        return [self.model, "V6.2a", *(f"{key}:{value}" for key, value in fields.items())]
