"""A `scpi` laser controller."""

from typing import ClassVar

from ..laser_base import LaserDriver
from ..options import Option, choice, real
from ..roles import Connection, LaserStatus
from .device import Device
from .keys import COMMON, command, query, setter, text


class GenericLaser(LaserDriver, Device):
    description = "Any SCPI laser controller, by commands given in the bench file"
    known_options: ClassVar[dict[str, Option]] = COMMON | {
        "current_unit": choice(None, "A", "mA", required=True),
        "set_current": setter("SOUR:CURR", True),
        "get_current": query("SOUR:CURR?", True),
        "set_limit": setter("SOUR:CURR:LIM", True),
        "get_limit": query("SOUR:CURR:LIM?", True),
        "output_on": command("OUTP 1", True),
        "output_off": command("OUTP 0", True),
        "get_output": query("OUTP?", True),
        "get_interlock": query("OUTP:PROT:INTL:TRIP?"),
        "interlock_ok": text('the reply while the interlock is closed, such as "0"', r"\w+"),
        "get_tec": query("OUTP2?"),
        "switch_on_delay_s": real(3.0, 0, 120),
        "resolution_ma": real(0.1, 0.0001, 10),
    }

    @classmethod
    def unmonitored(cls, connection: Connection, model: str | None) -> tuple[str, ...]:
        queries = {"interlock": "get_interlock", "TEC": "get_tec"}
        return tuple(part for part, key in queries.items() if not connection.options.get(key))

    def configure(self) -> None:
        super().configure()
        self.off_command = self.options["output_off"]
        self._unit: str = self.options["current_unit"]
        self._per_ampere = 1e3 if self._unit == "mA" else 1.0

    def tolerance_a(self) -> float:
        return float(0.6e-3 * self.options["resolution_ma"])

    def set_mode_and_limit(self, limit_a: float) -> None:
        self.set_up()
        limit = limit_a * self._per_ampere
        answer = self.ask("set_limit", "get_limit", value=limit)
        tolerance = 1e-2 * self.options["resolution_ma"] * self._per_ampere  # ten steps
        self.read_back(answer, "get_limit", "the current limit", limit, tolerance, self._unit)

    def status(self) -> LaserStatus:
        return self._status_after()

    def tec_on(self) -> bool | None:
        return self.ask("get_tec").is_on("get_tec") if self.options["get_tec"] else None

    def apply_current(self, current_a: float) -> LaserStatus:
        return self._status_after("set_current", current_a=current_a)

    def switch_on(self) -> float:
        self.require_on(self._status_after("output_on"))
        return float(self.options["switch_on_delay_s"])

    def off_and_zero(self) -> LaserStatus:
        return self._status_after("output_off", "set_current", checked=False)

    def _status_after(
        self, *keys: str, current_a: float = 0.0, checked: bool = True
    ) -> LaserStatus:
        queries = ("get_current", "get_output", "get_interlock")
        answer = self.ask(*keys, *queries, value=current_a * self._per_ampere, checked=False)
        interlock, ok = answer.replies.get("get_interlock"), self.options["interlock_ok"]
        is_open = interlock is not None and interlock.value.lstrip("+").upper() != ok.upper()
        if checked and not is_open:
            self.check_error(answer.error, answer.message)
        setpoint_a = self.amount(answer, "get_current", self._unit) / self._per_ampere
        trips = ("interlock open",) if is_open else ()
        return LaserStatus(answer.is_on("get_output"), setpoint_a, trips)
