"""The keys that get round a difference between a unit and its driver, and what they may reach.

Each driver lists its commands in a table. A key reaches only what that table allows, so a command
that nobody has thought about cannot be left out.
"""

import re
from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from typing import Any, Literal

from ..errors import InputError, InstrumentError
from .options import suggestion
from .roles import Connection


@dataclass(frozen=True)
class Command:
    """What one header, with its query, is for, and whether a unit can do without it.

    Attributes
    ----------
    purpose
        What it sets or reads, such as "the averaging".
    need
        "optional" may be skipped. Of an "essential" setting only the read-back may. "protective"
        keeps a laser, an attenuator or a voltage within its limits, and is never skipped.
    panel
        Completes "On the front panel, set <purpose> ...", if skipping it could change a number.
    assumed
        The reply that stands for a skipped query, with options in braces. By default, the value
        that would have been set.
    instead, factor
        A header that is sent in its place when it is skipped, with "#" for the channel's number,
        and how many times greater that one's value is.
    rounding
        The most that `tolerance` may allow its read-back, in the reply's unit.
    """

    purpose: str
    need: Literal["optional", "essential", "protective"] = "optional"
    panel: str = ""
    assumed: str = ""
    instead: str = ""
    factor: float = 1.0
    rounding: float = 0.0


Commands = Mapping[str, Command]
"""By header, in short form, with no first colon and no number of a channel. A query that has no
setting keeps its "?". The key "" stands for every header that is not listed."""

_SUFFIXES = {"NM": 1e-9}
_VALUE = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:E[+-]?\d+)?)(NM)?", re.IGNORECASE | re.ASCII)


def header_of(command: str) -> str:
    """Without its argument and its first colon, in capitals."""
    return command.strip().partition(" ")[0].lstrip(":").upper()


def value_of(text: str) -> float | None:
    """An argument or a reply as a number, in the unit of replies; None if it is no number."""
    if not (match := _VALUE.fullmatch(text.strip())):
        return None
    return float(match[1]) * _SUFFIXES.get((match[2] or "").upper(), 1.0)


def entry_name(command: str) -> str:
    """Its header as a table has it."""
    return re.sub(r"[\d.]", "", header_of(command))


@lru_cache(1024)
def _stem(command: str) -> str:
    return entry_name(command).removesuffix("?")


def _short_stem(commands: Commands, typed: str) -> str:
    """The stem that a user meant, who may have copied a manual's long form."""
    stem, known = _stem(typed), [_stem(header) for header in commands if header]
    spelled = (each for each in known if re.fullmatch(_long_forms(each), stem))
    return stem if stem in known else next(spelled, stem)


def _long_forms(stem: str) -> str:
    return ":".join(f"{re.escape(node)}[A-Z]*" for node in stem.split(":"))


def describe(commands: Commands, command: str) -> Command | None:
    """The table's entry for a command or its query."""
    stem = _short_stem(commands, command)
    return commands.get(stem) or commands.get(f"{stem}?") or commands.get("")


def may_skip(commands: Commands, command: str) -> bool:
    if (entry := describe(commands, command)) is None:
        return False
    reads_back = header_of(command).endswith("?") and _short_stem(commands, command) in commands
    return entry.need == "optional" or (entry.need == "essential" and reads_back)


def most_tolerance(commands: Commands, connection: Connection, command: str) -> float:
    entry = describe(commands, command)
    return entry.rounding if entry and connection.role != "laser" else 0.0


def check_keys(connection: Connection, commands: Commands) -> None:
    """Raise `InputError` for a `skip` or a `tolerance` that the table does not allow."""
    role, options = connection.role, connection.options
    for key in ("skip", "tolerance"):
        for header in options.get(key, ()):
            if (entry := describe(commands, header)) is None:
                raise InputError(
                    f"{role}.{key}: {header!r} is no command that the driver {connection.driver} "
                    f"can work round.{suggestion(header, commands)}"
                )
            if key == "skip" and not may_skip(commands, header):
                raise InputError(f"{role}.skip cannot take {header}. {why_needed(entry)}")
            most = most_tolerance(commands, connection, header)
            if key == "tolerance" and options[key][header] > most:
                limit = f"may be at most {most:g}" if most else "cannot be widened"
                reason = f" {why_needed(entry)}" if entry.need == "protective" else ""
                raise InputError(f"{role}.tolerance of {header} {limit}.{reason}")


def why_needed(entry: Command) -> str:
    if entry.need == "protective":
        return f"Safety depends on {entry.purpose}, so a unit that differs here cannot be used yet."
    return f"The driver cannot do without {entry.purpose}."


def front_panel(commands: Commands, skipped: str) -> str:
    """What the user must see to, where skipping this could change a number; or else nothing."""
    entry = describe(commands, skipped)
    if entry is None or not entry.panel:
        return ""
    if entry is commands.get(""):
        return f"On the front panel, set what {skipped} would set."
    return f"On the front panel, set {entry.purpose} {entry.panel}."


def _other_header(entry: Command, header: str) -> str:
    other = entry.instead.replace("#", "".join(re.findall(r"\d+", header)[:1])).removesuffix("?")
    return f"{other}?" if "?" in header + entry.instead else other


def notices(connection: Connection, commands: Commands, own: Container[str]) -> Iterator[str]:
    """A sentence or two on each of these keys that is given, and is not the driver's `own`."""
    role, options = connection.role, connection.options
    if "model" in options and "model" not in own:
        yield f"{role}.model admits {options['model']!r}, for which the driver was not written."
    if options.get("chain") is False:
        yield f"{role}.chain is false, so each command goes alone."
    for header in options.get("skip", ()):
        entry = describe(commands, header)
        assert entry is not None
        other = _other_header(entry, header).lstrip(":")
        effect = f"{other} is sent in its place" if entry.instead else "it is not sent"
        yield f"{role}.skip has {header}, so {effect}. {front_panel(commands, header)}".strip()
    for header, tolerance in options.get("tolerance", {}).items():
        yield f"{role}.tolerance lets {header} read back up to {tolerance:g} from what was set."


class Workarounds:
    """One open driver's `skip` and `tolerance`, applied a command at a time."""

    def __init__(
        self, connection: Connection, commands: Commands, options: Mapping[str, Any]
    ) -> None:
        check_keys(connection, commands)  # A driver can be built with no bench file.
        self._name, self._options = connection.name, options
        self._entry = cache(partial(describe, commands))
        skip, tolerance = options["skip"] or (), options["tolerance"] or {}
        self._queries = {_short_stem(commands, each) for each in skip}
        self._settings = {_short_stem(commands, each) for each in skip if not each.endswith("?")}
        self._tolerances = {_short_stem(commands, key): most for key, most in tolerance.items()}
        self._values: dict[str, str] = {}
        self.in_use = bool(skip or tolerance)

    def skips(self, command: str) -> bool:
        if not self.in_use:
            return False
        is_query = header_of(command).endswith("?")
        return _stem(command) in (self._queries if is_query else self._settings)

    def tolerance(self, command: str) -> float:
        return float(self._tolerances.get(_stem(command), 0.0))

    def to_send(self, command: str) -> str:
        """The command itself, another in its place, or nothing. A setting's value is noted."""
        header, value = header_of(command), command.strip().partition(" ")[2]
        entry = self._entry(header) if self.skips(command) else None
        if not header.endswith("?"):
            if entry and entry.panel and self._values.get(header, value) != value:
                raise InstrumentError(
                    self._name, f"{header} is skipped, but has to change, to {value}"
                )
            self._values[header] = value
        if not (entry and entry.instead):
            return "" if entry else command
        other = _other_header(entry, header)
        return f"{other} {float(value) * entry.factor:.8g}" if value else other

    def wanted(self, query: str) -> str:
        """The reply that the last setting would give, or the one that the table assumes."""
        entry = self._entry(header_of(query))
        if entry and entry.assumed:
            return entry.assumed.format_map(self._options)
        text = self._values.get(header_of(query).removesuffix("?"), "")
        return f"{value_of(text):.12g}" if text.upper().endswith("NM") else text

    def accepted(self, query: str, wanted: str, reply: str) -> str:
        """The value that was set, if the reply is within the query's tolerance of it."""
        set_to, read = value_of(wanted), value_of(reply)
        if set_to is None or read is None or " " in query.strip():  # as in "INP:ATT? MAX"
            return reply
        if self.skips(query) and (entry := self._entry(header_of(query))):
            reply = repr(read := read / entry.factor)
        return wanted if abs(read - set_to) <= self.tolerance(query) else reply
