"""From a failed exchange to the command at fault, and the keys that are worth trying."""

import logging
import re
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, TypeGuard

from ...errors import InstrumentError, WrongInstrument
from ..base import Driver
from ..registry import drivers, find_driver
from ..roles import Connection
from ..scpi import ScpiDriver, same
from ..transport.stream import Transport, logging_to, wire
from ..workarounds import (
    Command,
    Commands,
    describe,
    entry_name,
    header_of,
    may_skip,
    most_tolerance,
    value_of,
)

Keys = dict[str, Any]
"""Keys of an instrument's table, with `timeout` and `gap` in seconds."""

NO_REPLY = "no reply"
_GAPS_S = (0.02, 0.2)
_LONGER = 4  # times the timeout, for an instrument that may only be slow
_MOST_QUEUED = 32
_LONGEST_LOGGED = 200
_UPLOAD = re.compile(r" and \d+ bytes$")
_INTERRUPTED = "-410"


@dataclass
class Message:
    text: str
    replies: list[str] = field(default_factory=list)


class WireLog(logging.Handler):
    """Keeps one role's messages from the wire log, and times the replies."""

    def __init__(self, role: str) -> None:
        super().__init__()
        self.role = role
        self.messages: list[Message] = []
        self.waits_s: list[float] = []
        self.link: Transport | None = None
        self._sent_s: float | None = None

    def emit(self, record: logging.LogRecord) -> None:
        assert isinstance(record.args, tuple)
        role, direction, text = map(str, record.args)
        if role != self.role:
            return
        if direction == ">":
            self.messages.append(Message(text))
            self._sent_s = time.perf_counter()
        elif direction == "<" and self.messages:
            self.messages[-1].replies.append(text[:_LONGEST_LOGGED])
            # A block, an upload and a motor's move each have an allowance of their own.
            usual = self.link and self.link.timeout_s == self.link.connection.timeout_s
            if usual and self._sent_s is not None and not text.startswith("block of"):
                self.waits_s.append(time.perf_counter() - self._sent_s)
            self._sent_s = None

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Meanwhile, other handlers get no more than they would have had."""
        propagates = wire.propagate
        wire.propagate = propagates and wire.isEnabledFor(logging.DEBUG)
        try:
            with logging_to(self):
                yield
        finally:
            wire.propagate = propagates


@dataclass(frozen=True)
class Cause:
    """Why an exchange failed.

    Attributes
    ----------
    command, reply
        The command that fails alone, or else the last message; and what came back.
    headers
        Of the commands that may be at fault. Two causes that share one are taken for the same.
    cures
        To try in turn. An empty one tries again with no change.
    entry
        What the driver's table says of the command that is most likely at fault.
    lacking
        Whether the unit does not know the command, as against refusing a value.
    bypass
        Keys that would let the rehearsal go on, but could give a wrong number.
    """

    command: str
    reply: str
    headers: frozenset[str]
    cures: list[Keys]
    entry: Command | None = None
    lacking: bool = False
    bypass: Keys = field(default_factory=dict)


@dataclass(frozen=True)
class _Trial:
    """One command, sent alone. `reply` is None for a setting, and for silence."""

    command: str
    reply: str | None
    error: str

    @property
    def silent(self) -> bool:
        return header_of(self.command).endswith("?") and self.reply is None

    @property
    def failed(self) -> bool:
        return self.silent or bool(self.error)


def find_cause(connection: Connection, messages: list[Message], error: InstrumentError) -> Cause:
    """The instrument must be closed. Only commands that have just been sent are sent again."""
    if not messages:  # The link could not be opened.
        return Cause("", "", frozenset({""}), [])
    kind, last = find_driver(connection), messages[-1]
    commands, reply = kind.commands_for(connection), " ".join(last.replies) or NO_REPLY
    paced = replace(connection, gap_s=max(connection.gap_s, _GAPS_S[0]))
    slower = [
        {"timeout": min(_LONGER * connection.timeout_s, 120.0)},
        *({"gap": each} for each in _GAPS_S if each > connection.gap_s),
    ]
    with closing(kind.unopened(paced)) as driver:
        if isinstance(error, WrongInstrument):
            return Cause(last.text, reply, frozenset({"model"}), _model(driver, last))
        if last.text == driver.identity_query:
            return Cause(last.text, reply, frozenset({last.text}), [{}, *slower])
        sent, error_query = _unconfirmed(driver, messages), getattr(driver, "error_query", "")
        trials = _each_alone(driver, sent) if _has_error_queue(driver) else []
        passed_over = refused_settings(driver, messages)
    if failed := next((each for each in trials if each.failed), None):
        return _cause_in(failed, trials, commands, slower[0])

    cures: list[Keys] = [{}]
    suspects = sent
    if "reads back" in error.problem:
        widths = ((each, most_tolerance(commands, connection, each)) for each in sent)
        named = {_name(each).removesuffix("?"): most for each, most in widths if most}
        cures += [{"tolerance": {name: most}} for name, most in named.items()]
    if any(";" in each.text for each in messages[-len(sent) - 1 :]):
        cures.append({"chain": False})
    if "unexpected reply" in error.problem:
        suspects = [each for each in sent if "?" in each or not trials]
        asked = [*suspects, error_query]
        cures += [{"skip": [_name(each)]} for each in asked if may_skip(commands, each)]
    cures += slower if "no reply" in error.problem else slower[1:2]
    cures += [{"skip": [header_of(each)]} for each in passed_over if may_skip(commands, each)]
    if "no reply" in error.problem and not trials and may_skip(commands, last.text):
        cures.append({"skip": [_name(last.text).removesuffix("?")]})
    entries = list(filter(None, (describe(commands, each) for each in suspects)))
    entry = max(entries, key=lambda each: each.need == "protective", default=None)
    optional = [each for each in sent if (it := describe(commands, each)) and it.need == "optional"]
    bypass = {"skip": [_name(each) for each in optional]} if optional else {}
    headers = frozenset(entry_name(each).removesuffix("?") for each in sent or [last.text])
    shown = sent[-1] if sent and last.text == error_query else last.text
    return Cause(shown, reply, headers, cures, entry, bypass=bypass)


def refused_settings(driver: Driver, messages: list[Message]) -> dict[str, str]:
    """The commands that went alone and were refused, with their errors.

    A driver sends a setting so if some models lack it, and goes on without it.
    """
    if not _has_error_queue(driver):
        return {}
    return {
        setting.text: check.replies[0]
        for setting, check in pairwise(messages)
        if not re.search("[;?]", setting.text) and check.text == driver.error_query
        if check.replies and _is_error(driver, check.replies[0])
    }


def _cause_in(failed: _Trial, trials: list[_Trial], commands: Commands, longer: Keys) -> Cause:
    name, entry = _name(failed.command), describe(commands, failed.command)
    skip: Keys = {"skip": [name]} if may_skip(commands, name) else {}
    cures = [skip] if skip else []
    if failed.silent and (not failed.error or failed.error.startswith(_INTERRUPTED)):
        cures.insert(0, longer)
    value = failed.command.partition(" ")[2]
    read = next((each.reply for each in trials if header_of(each.command) == f"{name}?"), None)
    headers = frozenset({f"only {entry_name(name)}"})
    if read is None:
        return Cause(failed.command, failed.error or NO_REPLY, headers, cures, entry, True)
    # A unit that says it is set otherwise would give wrong numbers if the setting were skipped.
    right = same(value if (number := value_of(value)) is None else number, read, 1e-3)
    reply = f"{failed.error}, and {name}? gives {read}"
    return Cause(failed.command, reply, headers, cures if right else [], entry, bypass=skip)


def _name(command: str) -> str:
    """Its header as a bench file would have it. A DD-100 puts no space before an argument."""
    return entry_name(command) if "." in header_of(command) else header_of(command)


def _has_error_queue(driver: Driver) -> TypeGuard[ScpiDriver]:
    """Without one, nothing is learnt by sending commands again."""
    return isinstance(driver, ScpiDriver) and driver.reports_errors


def _unconfirmed(driver: Driver, messages: list[Message]) -> list[str]:
    """The commands since the instrument last reported no error, each once."""
    if not _has_error_queue(driver):
        return [each.text for each in messages[-2:] if each.text != driver.identity_query]
    checks = [at for at, each in enumerate(messages[:-1]) if each.text.endswith(driver.error_query)]
    texts = [each.text for each in messages[checks[-1] + 1 if checks else 0 :]]
    sent = dict.fromkeys(command for text in texts for command in driver.commands_in(text))
    return [each for each in sent if each not in (driver.error_query, driver.identity_query)]


def _each_alone(driver: ScpiDriver, commands: list[str]) -> list[_Trial]:
    """Send each command by itself, and ask for its error."""
    link = driver.link

    def ask(query: str) -> str | None:
        try:
            link.write(query)
            return driver.read_reply()
        except InstrumentError:
            link.reset()
            return None

    def errors() -> str | None:
        """The first in the queue, which is then empty. None if the queue cannot be read."""
        found = []
        for _ in range(_MOST_QUEUED):
            if (reply := ask(driver.error_query)) is None:
                return None
            if not _is_error(driver, reply):
                break
            found.append(reply)
        return found[0] if found else ""

    trials = []
    with suppress(InstrumentError):  # With the link lost, there is no more to learn.
        link.reset()
        if errors() is None:
            return [_Trial(driver.error_query, None, "")]
        for command in commands:
            if _UPLOAD.search(command):
                continue
            reply = None
            if not header_of(command).endswith("?"):
                link.write(command)
            elif (reply := ask(command)) and reply.startswith("#"):
                link.reset()  # The rest of a block is still to come.
            trials.append(_Trial(command, reply, errors() or ""))
    return trials


def _is_error(driver: ScpiDriver, reply: str) -> bool:
    try:
        driver.check_error(reply, "")
    except InstrumentError:
        return True
    except ValueError:  # It is in no form that the driver knows, which is another cause.
        pass
    return False


def _model(driver: Driver, message: Message) -> list[Keys]:
    """Only for the same maker's model that no driver knows: others get no command of ours."""
    lines = [each for each in message.replies if each not in ("", message.text)]
    introduction = "\n".join(lines).partition(";")[0]
    plain = re.sub(" *, *", ",", introduction)
    kinds = (find_driver(Connection(each.role, each.name, "")) for each in drivers())
    if any(re.match(getattr(kind, "models", "$^"), plain, re.IGNORECASE) for kind in kinds):
        return []
    if not (lines and driver.is_from_maker(introduction)):
        return []
    fields = plain.split(",") if "," in plain else lines[0].split()
    return [{"model": next((each for each in fields[1:] if re.search(r"\d", each)), fields[0])}]
