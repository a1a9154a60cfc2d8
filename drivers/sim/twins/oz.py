"""An OZ Optics DD-100-MC. Its numbers include its own insertion loss, and it has no shutter."""

import random
import re
from functools import partial

from ..wire.faults import QUERY, READING, SETTING
from ..wire.twin import Parsed, Twin

_LEAST_DB, _MOST_DB = 0.8, 60.0
_STEPS_PER_DB = 100
_SET = re.compile(r"A(\d+\.?\d*)")


class OzTwin(Twin):
    on_serial_port = True
    suffix = "A"
    model = "DD100MC"
    ending = b"\r\n\r\n"
    echo = False
    talkative = False
    """Whether it reports its position on the way, and not only at the end of a move."""

    def apply_previous_settings(self, draw: random.Random) -> None:
        self.echo, self.talkative = draw.random() < 0.5, draw.random() < 0.5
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
        on_the_way = [f"Pos:{self._steps}"] * 4 if self.talkative else []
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
        self.path.setting.aim(steps / _STEPS_PER_DB)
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
