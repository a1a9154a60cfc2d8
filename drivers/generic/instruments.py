"""A `scpi` attenuator, power meter or voltmeter, and laser controller."""

import math
import re
from typing import ClassVar, Literal

from ...errors import InputError
from ..laser_base import EXTERNAL_LIMIT, LaserDriver
from ..options import Option, choice, flag, real
from ..roles import Connection, LaserStatus
from ..workarounds import header_of
from .device import COMMON, WAVELENGTH, Answer, Device, command, query, setter, text


class GenericAttenuator(Device):
    role = "attenuator"
    description = "Any SCPI attenuator, by commands given in the bench file"
    known_options: ClassVar[dict[str, Option]] = (COMMON | WAVELENGTH) | {
        "set_attenuation": setter("INP:ATT", True),
        "get_attenuation": query("INP:ATT?", True),
        "min_db": real(0.0, 0, 200),
        "max_db": real(None, 1, 200, required=True),
        "unblock": command("OUTP 1"),
        "get_unblocked": query("OUTP?"),
        "resolution_db": real(0.01, 0.0001, 1),
    }

    _setting_db: float | None = None

    @classmethod
    def check(cls, connection: Connection) -> None:
        super().check(connection)
        if connection.options.get("min_db", 0) >= connection.options["max_db"]:
            role = connection.role
            raise InputError(f"{role}.max_db must be more than {role}.min_db.")

    def prepare(self, wavelength_m: float) -> tuple[float, float]:
        self.set_up(wavelength_m)
        most_db = self._setting_db = float(self.options["max_db"])
        # Light passes only once the most attenuation has been confirmed.
        self._check(self.ask("set_attenuation", "get_attenuation", value=most_db))
        self._confirm_after("unblock")
        return float(self.options["min_db"]), most_db

    def set_attenuation(self, attenuation_db: float) -> None:
        self._setting_db = attenuation_db
        self._confirm_after("set_attenuation")

    def confirm(self) -> None:
        self._confirm_after()

    def _confirm_after(self, *keys: str) -> None:
        answer = self.ask(*keys, "get_attenuation", "get_unblocked", value=self._setting_db or 0)
        self._check(answer)
        if self.options["get_unblocked"] and not answer.is_on("get_unblocked"):
            raise self.fault("its shutter is closed, so no light passes")

    def _check(self, answer: Answer) -> None:
        if (wanted := self._setting_db) is not None:
            tolerance = 0.6 * self.options["resolution_db"]
            self.read_back(answer, "get_attenuation", "the attenuation", wanted, tolerance, "dB")


class GenericDetector(Device):
    role = "detector"
    description = "Any SCPI power meter or voltmeter, by commands given in the bench file"
    known_options: ClassVar[dict[str, Option]] = (COMMON | WAVELENGTH) | {
        "read": query("READ?", True),
        "unit": choice(None, "W", "mW", "dBm", "V", required=True),
        "inverted": flag(False),
    }

    @classmethod
    def unit_for(cls, connection: Connection) -> Literal["W", "V"]:
        return "V" if connection.options["unit"] == "V" else "W"

    @property
    def unit(self) -> Literal["W", "V"]:
        return self.unit_for(self.connection)

    def prepare(self, wavelength_m: float) -> None:
        self.set_up(wavelength_m)

    def read(self) -> float:
        reading = self.amount(self.ask("read"), "read", self.unit, usual=self.options["unit"])
        return -reading if self.options["inverted"] else reading


def _target(command: str) -> list[str]:
    """What a command sets, alike in each of its spellings: OUTP and :OUTPut1:STATe, say."""
    nodes = re.findall(r"([A-Z]{1,3})[A-Z]*(\d*)", header_of(command))
    return [name + ("" if number == "1" else number) for name, number in nodes if name != "STA"]


class GenericLaser(LaserDriver, Device):
    description = "Any SCPI laser controller, by commands given in the bench file"
    known_options: ClassVar[dict[str, Option]] = COMMON | {
        "current_unit": choice(None, "A", "mA", required=True),
        "set_current": setter("SOUR:CURR", True),
        "get_current": query("SOUR:CURR?", True),
        "set_limit": setter("SOUR:CURR:LIM"),
        "get_limit": query("SOUR:CURR:LIM?"),
        "external_limit": EXTERNAL_LIMIT,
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
    def check(cls, connection: Connection) -> None:
        super().check(connection)
        options = connection.options
        output = _target(options["output_on"].strip("; ").rpartition(";")[2])
        for each in map(str.strip, options.get("setup", "").split(";")):
            switches_off = each.upper().endswith((" 0", " OFF")) or each == options["output_off"]
            if each and _target(each) == output and not switches_off:
                raise InputError(
                    f"laser.setup holds {each}, which would switch the laser on before anyone has "
                    "consented. Remove it: output_on is sent when light is wanted."
                )

    @classmethod
    def unmonitored(cls, connection: Connection, model: str | None) -> tuple[str, ...]:
        queries = {"interlock": "get_interlock", "TEC": "get_tec"}
        return tuple(part for part, key in queries.items() if not connection.options.get(key))

    @classmethod
    def most_current_a(cls, connection: Connection) -> float:
        options = connection.options
        missing = [key for key in ("set_limit", "get_limit") if key not in options]
        if "external_limit" in options and len(missing) < 2:
            raise InputError(
                "laser.external_limit is for a source with no limit to program. Remove it, or "
                "else set_limit and get_limit."
            )
        if "external_limit" not in options and missing:
            raise InputError(
                f"laser.{missing[0]} is missing. Give set_limit and get_limit or, for a source "
                "with no limit to program, its hardware's own as external_limit."
            )
        return float(options.get("external_limit", math.inf))

    def configure(self) -> None:
        super().configure()
        self.off_command = self.options["output_off"]
        self._unit: str = self.options["current_unit"]
        self._per_ampere = 1e3 if self._unit == "mA" else 1.0

    def tolerance_a(self) -> float:
        return float(0.6e-3 * self.options["resolution_ma"])

    def set_mode_and_limit(self, limit_a: float) -> None:
        self.most_current_a(self.connection)
        self.set_up()
        if self.options["external_limit"]:
            return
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
