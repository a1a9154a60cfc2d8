"""The driver `scpi`: a simple instrument in any role, with its commands from the bench file."""

import math
import re
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, Literal

from ..errors import InputError
from .laser_base import EXTERNAL_LIMIT, LaserDriver
from .options import USB_MESSAGE_BYTES, Option, baud, bus_of, choice, flag, real
from .roles import Connection, Identity, LaserStatus
from .scpi import NUMBER, ScpiDriver, messages
from .workarounds import Command, Commands, entry_name, header_of

__all__ = ["GenericAttenuator", "GenericDetector", "GenericLaser"]


def text(expected: str, pattern: str, default: str | None = None, needed: bool = False) -> Option:
    def accepts(value: Any) -> bool:
        printable = isinstance(value, str) and value.isascii() and value.isprintable()
        return printable and re.fullmatch(pattern, value) is not None

    return Option(expected, accepts, default, needed)


def command(example: str, needed: bool = False) -> Option:
    return text(f'a command with no "?", such as "{example}"', r"[*:\w][^?{}]*", None, needed)


def setter(example: str, needed: bool = False) -> Option:
    expected = f'a command that holds {{value}} once, such as "{example} {{value}}"'
    return text(expected, r"[*:\w][^?{}]*\{value\}[^?{}]*", None, needed)


def query(example: str, needed: bool = False) -> Option:
    return text(f'one query, such as "{example}"', r"[*:\w][^?;{}]*\?[^?;{}]*", None, needed)


COMMON = {
    "model": text("some text that its reply to *IDN? holds", r".*\S.*", needed=True),
    "setup": command("SOUR:FUNC:MODE CURR"),
    "error_query": text(
        'a query whose reply starts with 0 when all is well, or "" if it has none',
        r"([*:\w][^?;]*\?)?",
        "SYST:ERR?",
    ),
    "baud": baud(9600),
}
WAVELENGTH = {
    "set_wavelength": setter("SENS:WAV"),
    "get_wavelength": query("SENS:WAV?"),
    "wavelength_unit": choice(None, "nm", "m"),
}
TOGETHER = (tuple(WAVELENGTH), ("unblock", "get_unblocked"), ("get_interlock", "interlock_ok"))


HEADER = r"[:*]?[A-Za-z][\w:]*[ =]"
PROMPTS = re.compile(r"^(?:[A-Za-z][\w-]*> ?|>+(?: |$))*(?:\*IDN )?", re.ASCII)
"""A bare ">" needs its space, since noise could otherwise make a prompt of a first digit."""

# Micro as a byte of Latin-1, and as the micro sign or the Greek letter in UTF-8.
_MICRO = "\xc2\xb5|\xce\xbc|\xb5"
_UNIT = rf"(?:{_MICRO})?[A-Za-z]{{1,4}}"
_PREFIXES = {"": 1.0, "M": 1e-3, "U": 1e-6, "N": 1e-9, "P": 1e-12}  # SCPI's M is milli too
_SCALES = {
    prefix + base: (base[0], scale)
    for prefix, scale in _PREFIXES.items()
    for base in ("W", "V", "VDC", "A", "M")
}
_MOST_DBM = 100


@dataclass(frozen=True)
class Reply:
    header: str
    value: str
    unit: str
    """As it came, with any space before it."""

    @property
    def affixes(self) -> tuple[str, bool, bool]:
        """The header and the unit, which a device keeps the same and line noise would change."""
        return self.header, bool(self.unit), self.unit.startswith(" ")


def reply_pattern(field: str) -> str:
    return f"(?:{HEADER})?(?:{field})" + (f"(?: ?{_UNIT})?" if field is NUMBER else "")


@cache
def _parts(field: str) -> re.Pattern[str]:
    return re.compile(f"({HEADER})?({field})( ?{_UNIT})?", re.ASCII)


def parse_reply(text: str, field: str) -> Reply:
    """`text` has matched `reply_pattern(field)`."""
    match = _parts(field).fullmatch(text)
    assert match is not None
    return Reply(*match.groups(""))


def converted(value: float, unit: str, wanted: str) -> float:
    """Raises `ValueError` for a unit of another kind, or a level that means over range."""
    unit, wanted = (re.sub(_MICRO, "u", each).strip().upper() for each in (unit, wanted))
    if unit == "DBM":
        if value > _MOST_DBM:
            raise ValueError("which means over range")
        unit, value = "MW", 10 ** (value / 10)
    (kind, scale), (wanted_kind, wanted_scale) = (
        _SCALES.get(each, (each, 1.0)) for each in (unit, wanted)
    )
    if kind != wanted_kind:
        raise ValueError("whose unit is of the wrong kind")
    return value if scale == wanted_scale else value * scale / wanted_scale


_SWITCH = r"\+?[01]|(?i:ON|OFF)"
_FIELDS = {
    "get_output": _SWITCH,
    "get_tec": _SWITCH,
    "get_unblocked": _SWITCH,
    "get_interlock": r"\+?\w+",
}
_COMMANDS = re.compile(r"setup|read|unblock|error_query|(set|get|output)_\w+")
_LASER_KEYS = (
    "setup", "set_current", "get_current", "set_limit", "get_limit", "output_on", "output_off",
    "get_output", "get_interlock", "get_tec",
)  # fmt: skip
_WAVELENGTH = Command("the wavelength", panel="to laser.wavelength")
_SHUTTER = Command("the shutter", panel="to open, with the laser off", assumed="1")
_ATTENUATION = Command("the attenuation", "protective", rounding=0.06)
_ENTRIES = {
    "setup": Command("what `setup` sets", panel="by hand"),
    "set_wavelength": _WAVELENGTH,
    "get_wavelength": _WAVELENGTH,
    "unblock": _SHUTTER,
    "get_unblocked": _SHUTTER,
    "read": Command("the reading", "essential"),
    "set_attenuation": _ATTENUATION,
    "get_attenuation": _ATTENUATION,
}
_LONGEST_VALUE = "1.23456789e-06"
_MOST_ERRORS = 64
_MOST_BLANKS = 4


def _rooted(command: str) -> str:
    return command if command[0] in "*:" else ":" + command


@dataclass(frozen=True)
class Answer:
    """The replies to a chain, by the keys of its queries, and the error that followed."""

    message: str
    replies: dict[str, Reply]
    error: str

    def is_on(self, key: str) -> bool:
        return self.replies[key].value.upper() in ("1", "+1", "ON")


class GenericDriver(ScpiDriver):
    """What is alike in every role: the keys that hold commands, their chains and the replies."""

    links = ("visa", "serial")
    error_form = rf'(?:{HEADER})?(?:\+?0(?:, ?(?:"[\w .]*"|[A-Za-z ]+))?|[+-]?[1-9]\d*(?:,[ -~]*)?)'

    @classmethod
    def check(cls, connection: Connection) -> None:
        super().check(connection)
        for keys in TOGETHER:
            missing = [key for key in keys if key not in connection.options]
            if 0 < len(missing) < len(keys):
                raise InputError(
                    f"{connection.role}.{missing[0]} is missing: {', '.join(keys)} go together."
                )
        if bus_of(connection.address) == "USB":
            _check_lengths(connection)

    @classmethod
    def commands_for(cls, connection: Connection) -> Commands:
        """From the bench file. A command that two keys share is as needed as either."""
        commands = {"SYST:ERR?": Command("the error queue", instead="*ESR?")}
        if cls.role == "laser":
            entries = {key: Command(f"laser.{key}", "protective") for key in _LASER_KEYS}
        else:
            entries = _ENTRIES
        for key, entry in entries.items():
            for each in filter(None, connection.options.get(key, "").split(";")):
                name = entry_name(each)
                commands[name.removesuffix("?") if name[:-1] in commands else name] = entry
        return commands

    def is_from_maker(self, introduction: str) -> bool:
        return False

    def configure(self) -> None:
        self.chains = self.options["chain"]
        self._last: dict[str, Reply] = {}
        # With no error query, *OPC? still gives each reply an end of known form.
        self.marker_query = self.options["error_query"] or "*OPC?"
        self.error_query = _rooted(self.marker_query) if self.chains else self.marker_query

    def read_reply(self) -> str:
        for _ in range(_MOST_BLANKS):
            if reply := PROMPTS.sub("", self.link.read_line()):
                break
        return reply

    def is_marker(self, reply: str) -> bool:
        return re.fullmatch(self.error_form, reply) is not None and not self._is_named(reply)

    def _is_named(self, reply: str) -> bool:
        """An identity such as "Model 2000" looks like an error's code after a header."""
        return self._is_ours(reply) and '"' not in reply and ":" not in reply

    def is_identity(self, reply: str) -> bool:
        return self._is_ours(reply) or super().is_identity(reply)

    def _is_ours(self, reply: str) -> bool:
        return self.options["model"].lower() in reply.lower() and reply[:1].isalpha()

    def parse_identity(self, introduction: str) -> Identity:
        if not self._is_ours(introduction):
            raise self.wrong_model(
                introduction, f"a model with {self.options['model']!r} in its name"
            )
        parts = [part.strip() for part in introduction.split(",", 3)]
        return Identity(*parts) if len(parts) > 2 else Identity("", introduction, "")

    def check_error(self, error: str, message: str) -> None:
        if self.options["error_query"]:
            super().check_error(re.sub(f"^{HEADER}", "", error), message)

    def clear_errors(self) -> None:
        """By reading them, since a simple device may not know *CLS."""
        for _ in range(_MOST_ERRORS if self.options["error_query"] else 0):
            (error,) = self.exchange(self.marker_query, self.reply_form(self.error_form))
            if not self._reports(error):
                return

    def ask(self, *keys: str, value: float = 0.0, checked: bool = True) -> Answer:
        """Send the user's commands of these names, leaving out those that were not given."""
        given = [key for key in keys if self.options[key]]
        first, *rest = (self.options[key] for key in given)
        message = ";".join([first, *(map(_rooted, rest) if self.chains else rest)])
        message = message.replace("{value}", f"{value:.9g}")
        queries = [key for key in given if "?" in self.options[key]]
        answer = self._answer(message, queries)
        if checked:
            self.check_error(answer.error, message)
        self._confirm_affixes(answer)
        return answer

    def _answer(self, message: str, queries: list[str]) -> Answer:
        fields = [_FIELDS.get(key, NUMBER) for key in queries]
        *texts, error = self.query_with_error(message, *map(reply_pattern, fields))
        replies = map(parse_reply, texts, fields)
        return Answer(message, dict(zip(queries, replies, strict=True)), error)

    def _confirm_affixes(self, answer: Answer) -> None:
        """Noise can make a header or a unit out of digits, and a cut can take a unit away. So one
        that is new must come twice, and a unit may never go missing."""
        for key, reply in answer.replies.items():
            last = self._last.get(key, Reply("", "", ""))
            if reply.affixes != last.affixes:
                query = self.options[key]
                lost = last.unit and not reply.unit
                if lost or self._answer(query, [key]).replies[key].affixes != reply.affixes:
                    text = reply.header + reply.value + reply.unit
                    raise self.fault(f"gave the garbled reply {text!a} to {query}")
                self._last[key] = reply

    def amount(self, answer: Answer, key: str, unit: str, usual: str = "") -> float:
        """A reply in `unit`. One that names no unit of its own is in the `usual` one, or `unit`."""
        reply = answer.replies[key]
        given = reply.unit.strip() or usual or unit
        try:
            return converted(self.number(reply.value), given, unit)
        except ValueError as error:
            text = f"{reply.value} {given}"
            raise self.fault(f"gave {text!a} for a value in {unit}, {error}") from None

    def read_back(
        self, answer: Answer, key: str, what: str, wanted: float, tolerance: float, unit: str
    ) -> None:
        self.expect(what, wanted, repr(self.amount(answer, key, unit)), tolerance, unit)

    def set_up(self, wavelength_m: float | None = None) -> None:
        if self.options["setup"]:
            self.ask("setup")
        if wavelength_m is not None and (unit := self.options["wavelength_unit"]):
            value = wavelength_m * (1e9 if unit == "nm" else 1)
            answer = self.ask("set_wavelength", "get_wavelength", value=value)
            self.read_back(answer, "get_wavelength", "the wavelength", value, 1e-3 * value, unit)


def _check_lengths(connection: Connection) -> None:
    """Now, and not when the command is first needed, which may be to switch a laser off."""
    room = USB_MESSAGE_BYTES - len(":\r\n")
    for key, commands in connection.options.items():
        if _COMMANDS.fullmatch(key):
            longest = max(messages(commands.replace("{value}", _LONGEST_VALUE), room), key=len)
            if len(longest) > room:
                raise InputError(
                    f"{connection.role}.{key} is too long for USB: {longest!r} has more than "
                    f"{room} characters. Use short forms, or start each command with a colon, "
                    "so that it can be sent by itself."
                )


class GenericAttenuator(GenericDriver):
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


class GenericDetector(GenericDriver):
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


class GenericLaser(LaserDriver, GenericDriver):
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
