"""A SCPI parser for the twins: long and short forms, optional nodes, chains and errors."""

import math
import random
import re
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

from ..config import SimConfig
from ..optics.path import Path
from .twin import QUERY, READING, SETTING, Parsed, Twin, split

Handler = Callable[[str], str | bytes | None]

UNDEFINED_HEADER = (-113, "Undefined header")
OUT_OF_RANGE = (-222, "Data out of range")
ILLEGAL_VALUE = (-224, "Illegal parameter value")
CONFLICT = (-221, "Settings conflict")
MISSING_PARAMETER = (-109, "Missing parameter")
DATA_TYPE = (-104, "Data type error")
INVALID_SUFFIX = (-131, "Invalid suffix")
INVALID_BLOCK = (-161, "Invalid block data")

_QUEUE_DEPTH = 10
_MOST_CACHED, _LONGEST_CACHED = 512, 200  # entries, and characters of a message
_EVENT_BITS = {1: 32, 4: 4}  # by the hundreds of an error's code: command and query errors
_QUANTITY = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:E[+-]?\d+)?)\s*([A-Z]*)")


class Rejected(Exception):
    """A command fails with this code and text, which go to the error queue."""


@dataclass(frozen=True)
class _Command:
    handler: Handler
    holds: int


@cache
def _regex(pattern: str) -> str:
    """From the manuals' notation, such as "SOURce[1]:CURRent[:LEVel]"."""
    pattern = re.escape(pattern).replace(r"\[", "(?:").replace(r"\]", ")?")
    return re.sub("[a-z]+", lambda tail: f"(?:{tail[0].upper()})?", pattern)


@cache
def _compiled(regex: str) -> re.Pattern[str]:
    """The twins have more headers than `re` keeps, and would push out every other pattern."""
    return re.compile(regex)


def long_form(pattern: str) -> str:
    return re.sub(r"\[.*?\]|\?", "", pattern).upper()


def _short(pattern: str) -> str:
    return re.sub("[a-z]", "", pattern)


def number(text: str, least: float, most: float, units: Mapping[str, float] | None = None) -> float:
    text = text.upper()
    if not text:
        raise Rejected(*MISSING_PARAMETER)
    if text in ("MIN", "MINIMUM", "DEF", "DEFAULT", "MAX", "MAXIMUM"):
        return most if text.startswith("MAX") else least
    if not (match := _QUANTITY.fullmatch(text)):
        raise Rejected(*DATA_TYPE)
    if match[2] and match[2] not in (units or {}):
        raise Rejected(*INVALID_SUFFIX)
    value = float(match[1]) * (units[match[2]] if units and match[2] else 1.0)
    if not least - 1e-12 * abs(least) <= value <= most + 1e-12 * abs(most):
        raise Rejected(*OUT_OF_RANGE)
    return value


def flag(text: str) -> bool:
    if text.upper() in ("ON", "OFF"):
        return text.upper() == "ON"
    return round(number(text, -1e9, 1e9)) != 0


def word(text: str, *choices: str) -> str:
    """The short form of the choice that `text` spells."""
    for choice in choices:
        if _compiled(_regex(choice)).fullmatch(text.upper()):
            return _short(choice)
    raise Rejected(*(ILLEGAL_VALUE if text else MISSING_PARAMETER))


def block(text: str) -> bytes:
    """The payload of the definite-length block that ends an argument."""
    if head := re.search(r"(?:^|[ ,])#([1-9])", text):
        start = head.end() + int(head[1])
        count = text[head.end() : start]
        if count.isascii() and count.isdigit():
            end = start + int(count)
            if end <= len(text) and not text[end:].strip():
                return text[start:end].encode("latin-1")
    raise Rejected(*INVALID_BLOCK)


def _units(message: str) -> list[str]:
    """The commands of a chain. A block's bytes may look like semicolons and spaces."""
    if "#" not in message:
        return [unit.strip() for unit in message.split(";")]
    data = message.encode("latin-1")
    units, rest = split(data, b";")
    return [
        (unit if b"#" in unit else unit.strip()).decode("latin-1") for unit in (*units, data[rest:])
    ]


class ScpiTwin(Twin):
    """Subclasses name their commands in `build`. Plain settings live in `self.state`."""

    number_format = ".6E"
    no_error = '+0,"No error"'
    longest_message = math.inf
    overrun = (-363, "Input buffer overrun")
    """The error for a message that is longer."""

    def __init__(self, config: SimConfig, path: Path) -> None:
        super().__init__(config, path)
        self.errors: list[tuple[int, str]] = []
        self.state: dict[str, Any] = {}
        self._defaults: dict[str, Any] = {}
        self._event_status = 0
        self._table: list[tuple[str, _Command]] = []
        self._resolved: dict[tuple[str, str], tuple[_Command | None, str]] = {}
        self._parsed: dict[str, Parsed] = {}
        self.add("*IDN?", lambda _: self.identity())
        self.add("*RST", lambda _: self.reset())
        self.add("*CLS", self._clear)
        self.add("*ESR?", self._read_event_status)
        self.add("*STB?", lambda _: "4" if self.errors else "0")
        self.add("*OPC?", lambda _: "1")
        self.add("*TST?", lambda _: "0")
        self.add("*OPC", lambda _: None)
        self.add("*WAI", lambda _: None)
        self.numeric("*ESE", "event mask", 0, 0, 255, form=".0f")
        self.numeric("*SRE", "service mask", 0, 0, 255, form=".0f")
        self.build()

    def build(self) -> None:
        self.add("SYSTem:ERRor[:NEXT]?", self.next_error)
        self.add("SYSTem:VERSion?", lambda _: "1999.0")

    @abstractmethod
    def identity(self) -> str: ...

    def reset(self) -> None:
        self.state.update(self._defaults)

    def apply_previous_settings(self, draw: random.Random) -> None:
        self.state["event mask"] = draw.choice([0, 1, 60, 255])
        for _ in range(draw.choice([0, 1, _QUEUE_DEPTH + 1])):
            self.queue_error(*UNDEFINED_HEADER)

    def add(self, pattern: str, handler: Handler, holds: int = 0) -> None:
        """The latest handler for a header wins."""
        holds |= QUERY if pattern.endswith("?") else 0
        self._table.insert(0, (self.spellings(pattern), _Command(handler, holds)))
        self._clear_caches()

    def lack(self, header: str) -> None:
        """Forget a command and its query, as a model or firmware without them would."""
        self._clear_caches()
        self._table = [
            (regex, command)
            for regex, command in self._table
            if not any(map(_compiled(regex).fullmatch, (header, f"{header}?")))
        ]

    def _clear_caches(self) -> None:
        self._resolved.clear()
        self._parsed.clear()

    def spellings(self, pattern: str) -> str:
        """A regular expression for the headers that a pattern stands for."""
        return _regex(pattern)

    def setting(
        self,
        pattern: str,
        key: str,
        default: Any,
        read: Callable[[str], Any],
        show: Callable[[Any], str] = str,
    ) -> None:
        """A command that stores `read(argument)` under `key`, and its query."""
        self.state[key] = self._defaults[key] = default
        self.add(pattern, lambda text: self.state.__setitem__(key, read(text)), SETTING)
        self.add(pattern + "?", lambda _: show(self.state[key]))

    def numeric(
        self,
        pattern: str,
        key: str,
        default: float,
        least: float,
        most: float,
        units: Mapping[str, float] | None = None,
        form: str = "",
    ) -> None:
        def show(text: str) -> str:
            value = number(text, least, most) if text else self.state[key]
            return format(value, form or self.number_format)

        self.setting(pattern, key, default, lambda text: number(text, least, most, units))
        self.add(pattern + "?", show)

    def switch(self, pattern: str, key: str, default: bool) -> None:
        self.setting(pattern, key, default, flag, lambda on: "1" if on else "0")

    def choice(self, pattern: str, key: str, *choices: str) -> None:
        """The first choice is the default."""
        self.setting(pattern, key, _short(choices[0]), lambda text: word(text, *choices))

    def measured(self, measure: Callable[[], float], _: str) -> str:
        return format(measure(), self.number_format)

    def queue_error(self, code: int, text: str) -> None:
        self._event_status |= _EVENT_BITS.get(-code // 100, 16) if code < 0 else 8
        if len(self.errors) < _QUEUE_DEPTH:
            self.errors.append((code, text))
        else:
            self.errors[-1] = (-350, "Queue overflow")

    def next_error(self, _: str) -> str:
        return '{:+d},"{}"'.format(*self.errors.pop(0)) if self.errors else self.no_error

    def _clear(self, _: str) -> None:
        self.errors.clear()
        self._event_status = 0

    def _read_event_status(self, _: str) -> str:
        status, self._event_status = self._event_status, 0
        return str(status)

    def parse(self, message: str) -> Parsed:
        """A controller repeats a few messages thousands of times, so each is parsed once."""
        if len(message) > _LONGEST_CACHED:
            return self._parse(message)
        if message not in self._parsed:
            if len(self._parsed) > _MOST_CACHED:
                self._parsed.clear()
            self._parsed[message] = self._parse(message)
        return self._parsed[message]

    def _parse(self, message: str) -> Parsed:
        if len(message) > self.longest_message:
            return Parsed(0, partial(self.queue_error, *self.overrun))
        steps: list[tuple[_Command | None, str]] = []
        holds, branch = 0, ""
        for unit in _units(message):
            if not (parts := unit.split(None, 1)):
                continue
            key = (branch, parts[0])
            if key not in self._resolved:
                if len(self._resolved) > _MOST_CACHED:
                    self._resolved.clear()
                self._resolved[key] = self._resolve(branch, parts[0].upper())
            command, branch = self._resolved[key]
            holds |= command.holds if command else 0
            steps.append((command, parts[1] if len(parts) > 1 else ""))
        return Parsed(holds, partial(self._run, steps))

    def _resolve(self, branch: str, header: str) -> tuple[_Command | None, str]:
        """The command, and the branch of the tree in which the next header of a chain starts."""
        for full in self.full_headers(branch, header):
            for regex, command in self._table:
                if _compiled(regex).fullmatch(full):
                    return command, branch if full[0] == "*" else full[: full.rfind(":") + 1]
        return None, branch

    def full_headers(self, branch: str, header: str) -> list[str]:
        return [header.removeprefix(":") if header[0] in ":*" else branch + header]

    def _run(self, steps: list[tuple[_Command | None, str]]) -> bytes | None:
        replies = []
        for command, argument in steps:
            try:
                if command is None:
                    raise Rejected(*UNDEFINED_HEADER)
                if command.holds & SETTING and self.ignoring:
                    continue
                reply = command.handler(argument)
            except Rejected as error:
                self.queue_error(*error.args)
                continue
            if isinstance(reply, str):
                replies.append((self.reading(reply) if command.holds & READING else reply).encode())
            elif reply is not None:
                replies.append(reply)
        return b";".join(replies) if replies else None
