"""Arroyo Instruments LaserSource and ComboSource controllers. They count in milliamperes."""

import re
from functools import cache
from typing import ClassVar

from ..laser_base import LaserDriver, trips_in
from ..options import Option, baud, real
from ..roles import Connection, Identity, LaserStatus
from ..scpi import FLAG, INTEGER, NUMBER, WORD, ScpiDriver, is_on
from ..workarounds import Command, Commands

_STATUS = "LAS:SET:LDI?;LAS:OUT?;LAS:COND?"
_TRIPS = {
    1: "current limit reached",
    2: "voltage limit reached",
    4: "photodiode current limit reached",
    8: "photodiode power limit reached",
    16: "interlock open",
    128: "laser open circuit",
    256: "laser short circuit",
    8192: "thermistor limit reached",
    16384: "temperature limit reached",
}
_SHUTDOWNS = {501: "interlock open", 508: "TEC off"}
_IDENTITY = re.compile(r"Arroyo(?: Instruments)?[ ,]+([^ ,]+)[ ,]+([^ ,]+)[ ,]+(.+)", re.IGNORECASE)


@cache
def _form(*fields: str) -> re.Pattern[str]:
    """Controllers of this family may separate a chain's replies with commas or semicolons."""
    return re.compile("[;,] ?".join(f"({field})" for field in fields), re.ASCII)


class Arroyo(LaserDriver, ScpiDriver):
    description = "Arroyo 4200 and 4300 LaserSource, and 6300 ComboSource, laser controllers"
    known_options: ClassVar[dict[str, Option]] = {
        "baud": baud(38400),
        "resolution_ma": real(0.1, 0.001, 10),
    }
    commands: ClassVar[Commands] = {
        "LAS:OUT": Command("the output's state", "protective"),
        "LAS:LDI": Command("the set-point", "protective"),
        "LAS:SET:LDI?": Command("the set-point", "protective"),
        "LAS:LIM:LDI": Command("the current limit", "protective"),
        "LAS:MODE?": Command("constant-current mode", "protective"),
        "LAS:COND?": Command("the interlock's state", "protective"),
        "TEC:OUT?": Command("the TEC's state", "protective"),
        "LAS:MODE:ILBW": Command("the mode", panel="to constant current, low bandwidth"),
        "ONDELAY?": Command("the switch-on delay", panel="to 3 s or less", assumed="3000"),
        "ERRSTR?": Command("the error queue", instead="ERR?"),
    }
    models = r"Arroyo[^,]*,[46]\d{3}"
    relative_headers = False
    links = ("serial",)
    ending = "\r\n"
    off_command = "LAS:OUT 0"
    error_query = "ERRSTR?"
    error_form = r"\d+(?:,[ -~]*)?"
    reply_form = staticmethod(_form)

    @classmethod
    def unmonitored(cls, connection: Connection, model: str | None) -> tuple[str, ...]:
        return ("TEC",) if model and not model.startswith("6") else ()

    def parse_identity(self, introduction: str) -> Identity:
        match = _IDENTITY.fullmatch(introduction)
        known = match and re.match(self.models, f"Arroyo,{match[1]}")
        if not (match and (known or self.is_named_model(introduction))):
            raise self.wrong_model(introduction)
        return Identity("Arroyo", *match.groups())

    def tolerance_a(self) -> float:
        return float(0.6e-3 * self.options["resolution_ma"])

    def set_mode_and_limit(self, limit_a: float) -> None:
        mode, limit = self.query(
            f"LAS:MODE:ILBW;LAS:LIM:LDI {limit_a * 1e3:.3f};LAS:MODE?;LAS:LIM:LDI?", WORD, NUMBER
        )
        if mode.upper() != "ILBW":
            raise self.fault(f"is in the mode {mode}, not in current mode")
        # The limit moves in coarser steps than the set-point.
        tolerance_ma = 10 * self.options["resolution_ma"]
        self.expect("the current limit", limit_a * 1e3, limit, tolerance_ma, "mA")

    def status(self) -> LaserStatus:
        return self._status_after("")

    def tec_on(self) -> bool | None:
        if not self.identity.model.startswith("6"):
            return None
        return is_on(self.query("TEC:OUT?", FLAG)[0])

    def apply_current(self, current_a: float) -> LaserStatus:
        return self._status_after(f"LAS:LDI {current_a * 1e3:.3f};")

    def switch_on_delay_s(self) -> float:
        return self.number(self.query("ONDELAY?", NUMBER)[0]) / 1e3

    def switch_on(self) -> float:
        delay_s = self.switch_on_delay_s()
        self.require_on(self._status_after("LAS:OUT 1;"))
        return delay_s

    def off_and_zero(self) -> LaserStatus:
        return self._status_after(f"{self.off_command};LAS:LDI 0;", checked=False)

    def _status_after(self, commands: str, checked: bool = True) -> LaserStatus:
        message = commands + _STATUS
        setpoint, output, condition, error = self.query_with_error(message, NUMBER, FLAG, INTEGER)
        trips = trips_in(int(condition), _TRIPS)
        code = int(error.partition(",")[0])
        if not trips and 500 < code < 600 and not is_on(output):
            trips = (_SHUTDOWNS.get(code, f"shut down with the error {error}"),)
        if checked and not trips:
            self.check_error(error, message)
        return LaserStatus(is_on(output), self.number(setpoint) / 1e3, trips)
