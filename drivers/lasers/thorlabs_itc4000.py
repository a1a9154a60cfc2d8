"""Thorlabs ITC4000, LDC4000 and CLD101x laser diode controllers. They count in amperes."""

from functools import cached_property

from ..laser_base import LaserDriver, trips_in
from ..roles import LaserStatus
from ..scpi import FLAG, INTEGER, NUMBER, WORD, ScpiDriver, is_on

_STATUS = ":SOUR:CURR?;:OUTP?;:STAT:MEAS:COND?"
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
_CLD_DELAY_S = 3.0  # a CLD's delay cannot be asked for


class ThorlabsItc4000(LaserDriver, ScpiDriver):
    description = "Thorlabs ITC4000, LDC4000 and CLD101x laser controllers"
    models = r"Thorlabs[^,]*,((ITC|LDC)40\d\d|CLD101\d)"
    off_command = "OUTP 0"

    @cached_property
    def _family(self) -> str:
        return self.identity.model[:3].upper()

    @cached_property
    def _full_scale_a(self) -> float:
        """The model number ends in it: an ITC4005 gives 5 A."""
        return 1.5 if self._family == "CLD" else max(1.0, float(self.identity.model[5:7]))

    def tolerance_a(self) -> float:
        return 6e-5 * self._full_scale_a

    def set_mode_and_limit(self, limit_a: float) -> None:
        mode, limit = self.query(
            f"SOUR:FUNC:MODE CURR;:SOUR:CURR:LIM {limit_a:.9g};:SOUR:FUNC:MODE?;:SOUR:CURR:LIM?",
            WORD,
            NUMBER,
        )
        if not mode.upper().startswith("CURR"):
            raise self.fault(f"is in the mode {mode}, not in current mode")
        self.expect("the current limit", limit_a, limit, 1e-3 * self._full_scale_a, "A")
        if self._family != "CLD":
            shape, modulated = self.query(
                "SOUR:FUNC:SHAP DC;:SOUR:AM 0;:SOUR:FUNC:SHAP?;:SOUR:AM?", WORD, FLAG
            )
            if shape.upper() != "DC" or is_on(modulated):
                raise self.fault("is still set to pulse or modulate the current")

    def status(self) -> LaserStatus:
        return self._status_after("")

    def tec_on(self) -> bool | None:
        return None if self._family == "LDC" else is_on(self.query("OUTP2?", FLAG)[0])

    def apply_current(self, current_a: float) -> LaserStatus:
        return self._status_after(f"SOUR:CURR {current_a:.9g};")

    def switch_on(self) -> float:
        delay_s = _CLD_DELAY_S
        if self._family != "CLD":
            delay_s = self.number(self.query("OUTP:DEL?", NUMBER)[0])
        self.require_on(self._status_after("OUTP 1;"))
        return delay_s

    def off_and_zero(self) -> LaserStatus:
        return self._status_after(f"{self.off_command};:SOUR:CURR 0;", checked=False)

    def _status_after(self, commands: str, checked: bool = True) -> LaserStatus:
        message = commands + _STATUS
        setpoint, output, condition, error = self.query_with_error(message, NUMBER, FLAG, INTEGER)
        trips = trips_in(int(condition), _TRIPS)
        if checked and not trips:  # a trip queues an error too, and says more than it
            self.check_error(error, message)
        return LaserStatus(is_on(output), self.number(setpoint), trips)
