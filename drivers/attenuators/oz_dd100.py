"""The OZ Optics DD-100-MC, a motor-driven attenuator with a protocol of its own."""

import re
from typing import ClassVar

from ..base import Driver
from ..options import Option, baud
from ..roles import Identity
from ..scpi import NUMBER
from ..workarounds import Command, Commands

_TOLERANCE_DB = 0.03  # it reports where the motor stopped, which is a whole step
_MOVE_TIMEOUTS = 4
_HOME_TIMEOUTS = 14
_MOST_LINES = 64
_ECHO = re.compile(r"CD|D|H|A[\d.]+")
# Any lines may come before the end of a move or of homing; the read-back is what counts.
_MOVED = re.compile(r"(?:[ -~]*\n)*Pos: ?(-?\d+)", re.IGNORECASE)
_POSITION = re.compile(rf"DPos: ?-?\d+\nATTEN: ?({NUMBER})(?:\(dB\))?", re.IGNORECASE)
_HOMED = re.compile(r"(?!Error)[ -~\n]*")


class OzDd100(Driver):
    role = "attenuator"
    description = "OZ Optics DD-100-MC motor-driven attenuator"
    known_options: ClassVar[dict[str, Option]] = {"baud": baud(9600)}
    commands: ClassVar[Commands] = {
        "CD": Command("the identity", "essential"),
        "A": Command("the attenuation", "protective", rounding=0.1),
        "D": Command("the attenuation's read-back", "protective"),
        "H": Command("homing, which a power cycle does too"),
    }
    links = ("serial",)
    ending = "\r"
    identity_query = "CD"
    marker_query = "D"
    opens_when_set_up = True  # Homing passes through the least attenuation, and it has no shutter.

    _setting_db: float | None = None

    def read_reply(self) -> str:
        """The lines before "Done", or else the error, without any echo or blank line."""
        lines: list[str] = []
        for _ in range(_MOST_LINES):
            line = self.link.read_line()
            if line.startswith("Error"):
                return line
            if line == "Done":
                return "\n".join(lines)
            if line and not _ECHO.fullmatch(line):
                lines.append(line)
        raise self.fault("keeps sending")

    def is_identity(self, reply: str) -> bool:
        return reply.count("\n") > 3 and not _MOVED.fullmatch(reply)

    def is_marker(self, reply: str) -> bool:
        return reply.upper().startswith("DPOS:") and not self.is_identity(reply)

    def parse_identity(self, introduction: str) -> Identity:
        model, firmware = introduction.split("\n")[:2]
        known = re.match(r"DD-?100", model) or self.is_named_model(model)
        if not (known and self.is_from_maker(introduction)):
            raise self.wrong_model(model)
        return Identity("OZ Optics", model, self._fields(introduction)["NO"], firmware)

    def is_from_maker(self, introduction: str) -> bool:
        return {"NO", "IL", "MAX ATTEN"} <= self._fields(introduction).keys()

    def identify(self, introduction: str) -> Identity:
        self._configuration = self._fields(introduction)
        return self.parse_identity(introduction)

    @staticmethod
    def _fields(introduction: str) -> dict[str, str]:
        return dict(re.findall(r"^([A-Z ]+): ?(.*)$", introduction, re.MULTILINE))

    def clear_errors(self) -> None:
        """It keeps none: each command's own reply says whether it failed."""

    def prepare(self, wavelength_m: float) -> tuple[float, float]:
        """Its scale is for the wavelength it was built for; calibration measures any difference."""
        limits = self._configuration["IL"], self._configuration["MAX ATTEN"]
        if not all(re.fullmatch(NUMBER, text) for text in limits):
            raise self.fault(f"states its range as {limits[0]!a} to {limits[1]!a} dB")
        least_db, most_db = (self.number(text) for text in limits)
        self._setting_db = None
        if not self.workarounds.skips("H"):
            self._move("H", _HOMED, _HOME_TIMEOUTS)
        self.set_attenuation(most_db)
        return least_db, most_db

    def set_attenuation(self, attenuation_db: float) -> None:
        """Two exchanges: it has no chains, and a move is answered in steps, not in dB."""
        self._setting_db = attenuation_db
        self._move(f"A{attenuation_db:.2f}", _MOVED, _MOVE_TIMEOUTS)
        self.confirm()

    def confirm(self) -> None:
        (setting,) = self.exchange("D", _POSITION)
        if self._setting_db is not None:
            tolerance_db = max(_TOLERANCE_DB, self.workarounds.tolerance("A"))
            self.expect("the attenuation", self._setting_db, setting, tolerance_db, "dB")

    def _move(self, command: str, form: re.Pattern[str], timeouts: int) -> None:
        """The reply comes only once the motor has stopped."""
        self.begin(command)
        with self.link.waiting(timeouts * self.link.timeout_s):
            self.finish(command, form)
