"""The driver `scpi`: a simple instrument in any role, with its commands from the bench file."""

import re
from typing import Any, ClassVar, Literal

from ..errors import InputError
from .laser_base import LaserDriver
from .options import Option, baud, choice, real
from .roles import Connection, Identity, LaserStatus
from .scpi import NUMBER, ScpiDriver

_SWITCH = r"\+?[01]|(?i:ON|OFF)"
_MOST_ERRORS = 64


def _text(expected: str, pattern: str, default: str | None = None, needed: bool = False) -> Option:
    def accepts(value: Any) -> bool:
        printable = isinstance(value, str) and value.isascii() and value.isprintable()
        return printable and re.fullmatch(pattern, value) is not None

    return Option(expected, accepts, default, needed)


def _command(example: str, needed: bool = False) -> Option:
    return _text(f'a command with no "?", such as "{example}"', r"[*:\w][^?{}]*", None, needed)


def _setter(example: str, needed: bool = False) -> Option:
    expected = f'a command that holds {{value}} once, such as "{example} {{value}}"'
    return _text(expected, r"[*:\w][^?{}]*\{value\}[^?{}]*", None, needed)


def _query(example: str, needed: bool = False) -> Option:
    return _text(f'one query, such as "{example}"', r"[*:\w][^?;{}]*\?[^?;{}]*", None, needed)


_COMMON = {
    "model": _text("some text that its reply to *IDN? holds", r".*\S.*", needed=True),
    "setup": _command("SOUR:FUNC:MODE CURR"),
    "error_query": _text(
        'a query whose reply starts with 0 when all is well, or "" if it has none',
        r"([*:\w][^?;]*\?)?",
        "SYST:ERR?",
    ),
    "chain": Option("true or false", lambda value: isinstance(value, bool), True),
    "baud": baud(9600),
}
_WAVELENGTH = {
    "set_wavelength": _setter("SENS:WAV"),
    "get_wavelength": _query("SENS:WAV?"),
    "wavelength_unit": choice(None, "nm", "m"),
}
_TOGETHER = (tuple(_WAVELENGTH), ("unblock", "get_unblocked"), ("get_interlock", "interlock_ok"))


def _is_on(reply: str) -> bool:
    return reply.upper() in ("1", "+1", "ON")


def _rooted(command: str) -> str:
    return command if command[0] in "*:" else ":" + command


class _Generic(ScpiDriver):
    links = ("visa", "serial")
    error_form = r'\+?0(?:, ?(?:"[\w .]*"|[A-Za-z ]+))?|[+-]?[1-9]\d*(?:,[ -~]*)?'

    @classmethod
    def check(cls, connection: Connection) -> None:
        super().check(connection)
        for keys in _TOGETHER:
            missing = [key for key in keys if key not in connection.options]
            if 0 < len(missing) < len(keys):
                raise InputError(
                    f"{connection.role}.{missing[0]} is missing: {', '.join(keys)} go together."
                )

    def configure(self) -> None:
        self.chains = self.options["chain"]
        # With no error query, *OPC? still gives each reply an end of known form.
        self.marker_query = self.options["error_query"] or "*OPC?"
        self.error_query = _rooted(self.marker_query) if self.chains else self.marker_query

    def is_marker(self, reply: str) -> bool:
        return re.fullmatch(self.error_form, reply) is not None

    def is_identity(self, reply: str) -> bool:
        return self._is_ours(reply) or super().is_identity(reply)

    def _is_ours(self, reply: str) -> bool:
        return self.options["model"].lower() in reply.lower() and reply[:1].isalpha()

    def parse_identity(self, introduction: str) -> Identity:
        if not self._is_ours(introduction):
            raise self.stranger(introduction, f"a model with {self.options['model']!r} in its name")
        parts = [part.strip() for part in introduction.split(",", 3)]
        return Identity(*parts) if len(parts) > 2 else Identity("", introduction, "")

    def check_error(self, error: str, message: str) -> None:
        if self.options["error_query"]:
            super().check_error(error, message)

    def clear_errors(self) -> None:
        """By reading them, since a simple device may not know *CLS."""
        for _ in range(_MOST_ERRORS if self.options["error_query"] else 0):
            (error,) = self.exchange(self.marker_query, self.reply_form(self.error_form))
            if not int(error.partition(",")[0]):
                return

    def chain(self, *keys: str, value: float = 0.0) -> str:
        """The user's commands of these names, leaving out those that were not given."""
        first, *rest = [self.options[key] for key in keys if self.options[key]]
        message = ";".join([first, *(map(_rooted, rest) if self.chains else rest)])
        return message.replace("{value}", f"{value:.9g}")

    def set_up(self, wavelength_m: float | None = None) -> None:
        if self.options["setup"]:
            self.query(self.chain("setup"))
        if wavelength_m is not None and (unit := self.options["wavelength_unit"]):
            value = wavelength_m * (1e9 if unit == "nm" else 1)
            (reply,) = self.query(
                self.chain("set_wavelength", "get_wavelength", value=value), NUMBER
            )
            self.expect("the wavelength", value, reply, 1e-3 * value, unit)


class GenericLaser(LaserDriver, _Generic):
    description = "Any SCPI laser controller, by commands given in the bench file"
    known_options: ClassVar[dict[str, Option]] = _COMMON | {
        "current_unit": choice(None, "A", "mA", required=True),
        "set_current": _setter("SOUR:CURR", True),
        "get_current": _query("SOUR:CURR?", True),
        "set_limit": _setter("SOUR:CURR:LIM", True),
        "get_limit": _query("SOUR:CURR:LIM?", True),
        "output_on": _command("OUTP 1", True),
        "output_off": _command("OUTP 0", True),
        "get_output": _query("OUTP?", True),
        "get_interlock": _query("OUTP:PROT:INTL:TRIP?"),
        "interlock_ok": _text('the reply while the interlock is closed, such as "0"', r"\w+"),
        "get_tec": _query("OUTP2?"),
        "switch_on_delay_s": real(3.0, 0, 120),
        "resolution_ma": real(0.1, 0.0001, 10),
    }

    def configure(self) -> None:
        super().configure()
        self.off_command = self.options["output_off"]
        self._per_ampere = 1e3 if self.options["current_unit"] == "mA" else 1.0

    def tolerance_a(self) -> float:
        return float(0.6e-3 * self.options["resolution_ma"])

    def set_mode_and_limit(self, limit_a: float) -> None:
        self.set_up()
        limit = limit_a * self._per_ampere
        (reply,) = self.query(self.chain("set_limit", "get_limit", value=limit), NUMBER)
        tolerance = 1e-2 * self.options["resolution_ma"] * self._per_ampere  # ten steps
        self.expect("the current limit", limit, reply, tolerance, self.options["current_unit"])

    def status(self) -> LaserStatus:
        return self._status_after()

    def tec_on(self) -> bool | None:
        if not self.options["get_tec"]:
            return None
        return _is_on(self.query(self.chain("get_tec"), _SWITCH)[0])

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
        message = self.chain(*keys, *queries, value=current_a * self._per_ampere)
        ok = self.options["interlock_ok"]
        setpoint, output, *interlock, error = self.query_with_error(
            message, NUMBER, _SWITCH, *([r"\+?\w+"] if ok else [])
        )
        is_open = bool(interlock) and interlock[0].lstrip("+").upper() != ok.upper()
        if checked and not is_open:
            self.check_error(error, message)
        trips = ("interlock open",) if is_open else ()
        return LaserStatus(_is_on(output), self.number(setpoint) / self._per_ampere, trips)


class GenericAttenuator(_Generic):
    role = "attenuator"
    description = "Any SCPI attenuator, by commands given in the bench file"
    known_options: ClassVar[dict[str, Option]] = (_COMMON | _WAVELENGTH) | {
        "set_attenuation": _setter("INP:ATT", True),
        "get_attenuation": _query("INP:ATT?", True),
        "min_db": real(0.0, 0, 200),
        "max_db": real(None, 1, 200, required=True),
        "unblock": _command("OUTP 1"),
        "get_unblocked": _query("OUTP?"),
        "resolution_db": real(0.01, 0.0001, 1),
    }

    _setting_db: float | None = None

    @classmethod
    def check(cls, connection: Connection) -> None:
        super().check(connection)
        if connection.options.get("min_db", 0) >= connection.options["max_db"]:
            raise InputError("attenuator.max_db must be more than attenuator.min_db.")

    def prepare(self, wavelength_m: float) -> tuple[float, float]:
        self.set_up(wavelength_m)
        most_db = self._setting_db = float(self.options["max_db"])
        # Light passes only once the most attenuation has been confirmed.
        message = self.chain("set_attenuation", "get_attenuation", value=most_db)
        self._check(self.query(message, NUMBER)[0])
        self._confirm_after("unblock")
        return float(self.options["min_db"]), most_db

    def set_attenuation(self, attenuation_db: float) -> None:
        self._setting_db = attenuation_db
        self._confirm_after("set_attenuation")

    def confirm(self) -> None:
        self._confirm_after()

    def _confirm_after(self, *keys: str) -> None:
        message = self.chain(*keys, "get_attenuation", "get_unblocked", value=self._setting_db or 0)
        shutter = [_SWITCH] if self.options["get_unblocked"] else []
        setting, *passing = self.query(message, NUMBER, *shutter)
        self._check(setting)
        if not all(map(_is_on, passing)):
            raise self.fault("its shutter is closed, so no light passes")

    def _check(self, setting: str) -> None:
        if self._setting_db is not None:
            tolerance_db = 0.6 * self.options["resolution_db"]
            self.expect("the attenuation", self._setting_db, setting, tolerance_db, "dB")


class GenericDetector(_Generic):
    role = "detector"
    description = "Any SCPI power meter or voltmeter, by commands given in the bench file"
    known_options: ClassVar[dict[str, Option]] = (_COMMON | _WAVELENGTH) | {
        "read": _query("READ?", True),
        "unit": choice(None, "W", "mW", "dBm", "V", required=True),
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
        (reply,) = self.query(self.options["read"], NUMBER)
        value, unit = self.number(reply), self.options["unit"]
        if unit == "dBm":
            if value > 100:
                raise self.fault(f"gave {reply} dBm, which means over range")
            return 1e-3 * 10 ** (value / 10)
        return 1e-3 * value if unit == "mW" else value
