"""Thorlabs ITC4000, LDC4000 and CLD101x laser diode controllers. They count in amperes."""

import re
from functools import cached_property
from typing import ClassVar

from ..laser_base import LaserDriver, trips_in
from ..roles import Connection, LaserStatus
from ..scpi import FLAG, INTEGER, NUMBER, WORD, ScpiDriver, is_on
from ..workarounds import Command, Commands

# Each message fits one 64-byte USB packet. For that, a current is read back as "CURR?", which SCPI
# seeks in the branch of the header before it.
_STATUS = ";:OUTP?;:STAT:MEAS:COND?"
_TRIPS = {
    1: "key switch locked",
    2: "compliance voltage reached",
    4: "interlock open",
    8: "current limit reached",
    16: "laser enable input inhibited",
    32: "power limit reached",
    256: "temperature protection active",
    16384: "controller overheated",
}
_TEC_FAULTS = {
    512: "temperature outside its window",
    1024: "temperature sensor failed",
    2048: "TEC compliance voltage reached",
    4096: "TEC cable not connected",
    8192: "laser mount failed",
}
_CLD_DELAY_S = 3.0  # a CLD's delay cannot be asked for


class ThorlabsItc4000(LaserDriver, ScpiDriver):
    description = "Thorlabs ITC4000, LDC4000 and CLD101x laser controllers"
    models = r"Thorlabs[^,]*,((ITC|LDC)40\d\d|CLD101[\dX])"
    off_command = "OUTP 0"
    commands: ClassVar[Commands] = {
        "OUTP": Command("the state of the output and of the TEC", "protective"),
        "SOUR:CURR": Command("the set-point", "protective"),
        "SOUR:CURR:LIM": Command("the current limit", "protective"),
        "SOUR:FUNC:MODE": Command("constant-current mode", "protective"),
        "STAT:MEAS:COND?": Command("the interlock's state", "protective"),
        "SOUR:AM:STAT": Command("modulation", panel="to off, and unplug its input"),
        "SOUR:FUNC:SHAP": Command("the output", panel="to continuous, not pulsed"),
        "OUTP:DEL?": Command("the switch-on delay", panel="to 3 s or less", assumed="3"),
    }

    @classmethod
    def unmonitored(cls, connection: Connection, model: str | None) -> tuple[str, ...]:
        return ("TEC",) if model and model.upper().startswith("LDC") else ()

    @cached_property
    def _family(self) -> str:
        return self.identity.model[:3].upper()

    @cached_property
    def _full_scale_a(self) -> float:
        """The model number ends in it: an ITC4005 gives 5 A."""
        known = re.match(r"(?:ITC|LDC)40(\d\d)", self.identity.model, re.IGNORECASE)
        return 1.5 if self._family == "CLD" else max(1.0, float(known[1]) if known else 0.0)

    def tolerance_a(self) -> float:
        return 6e-5 * self._full_scale_a

    def set_mode_and_limit(self, limit_a: float) -> None:
        (mode,) = self.query("SOUR:FUNC:MODE CURR;:SOUR:FUNC:MODE?", WORD)
        if not mode.upper().startswith("CURR"):
            raise self.fault(f"is in the mode {mode}, not in current mode")
        (limit,) = self.query(f"SOUR:CURR:LIM {limit_a:.7g};:SOUR:CURR:LIM?", NUMBER)
        self.expect("the current limit", limit_a, limit, 1e-3 * self._full_scale_a, "A")
        # Modulation can take the current to its limit while the set-point reads back right.
        if is_on(self.query("SOUR:AM:STAT 0;:SOUR:AM:STAT?", FLAG)[0]):
            raise self.fault("is still set to modulate the current")
        if self._family != "CLD":  # which cannot pulse
            (shape,) = self.query("SOUR:FUNC:SHAP DC;:SOUR:FUNC:SHAP?", WORD)
            if shape.upper() != "DC":
                raise self.fault("is still set to pulse the current")

    def status(self) -> LaserStatus:
        return self._status(":SOUR:CURR?")

    def tec_on(self) -> bool | None:
        return None if self._family == "LDC" else is_on(self.query("OUTP2?", FLAG)[0])

    def apply_current(self, current_a: float) -> LaserStatus:
        return self._status(f"SOUR:CURR {round(current_a, 9):.7g};CURR?")

    def switch_on_delay_s(self) -> float:
        if self._family == "CLD":
            return _CLD_DELAY_S
        return self.number(self.query("OUTP:DEL?", NUMBER)[0])

    def switch_on(self) -> float:
        delay_s = self.switch_on_delay_s()
        self.require_on(self._status("OUTP 1;:SOUR:CURR?"))
        return delay_s

    def off_and_zero(self) -> LaserStatus:
        return self._status(f"{self.off_command};:SOUR:CURR 0;CURR?", checked=False)

    def _status(self, up_to_setpoint: str, checked: bool = True) -> LaserStatus:
        message = up_to_setpoint + _STATUS
        setpoint, output, condition, error = self.query_with_error(message, NUMBER, FLAG, INTEGER)
        trips = trips_in(int(condition), _TRIPS)
        if checked and not trips:  # a trip queues an error too, and says more than it
            self.check_error(error, message)
        tec_faults = trips_in(int(condition), _TEC_FAULTS)
        return LaserStatus(is_on(output), self.number(setpoint), trips, tec_faults)
