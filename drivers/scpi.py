"""The base of drivers for SCPI instruments, the forms of their replies, and read-backs."""

import re
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, wait
from contextlib import suppress
from functools import cache
from itertools import islice, product
from typing import ClassVar

from ..errors import InstrumentError
from .base import Driver
from .roles import Connection, Identity
from .workarounds import Command, Commands, header_of

_NOT_FINITE = r"(?i:[+-]?(?:inf(?:inity)?|nan))"
NUMBER = rf"[+-]?(?:\d+\.?\d*|\.\d+)(?:[Ee][+-]?\d+)?|{_NOT_FINITE}"
SCIENTIFIC = rf"[+-]?\d+(?:\.\d+)?(?:[Ee][+-]?\d{{2,3}})?|{_NOT_FINITE}"
"""A number whose exponent has two digits or three, so one that has lost a digit is refused."""
INTEGER = r"[+-]?\d+"
FLAG = r"\+?[01]"
WORD = r"[A-Za-z]\w*"
ERROR = r'\+?0, ?"(?i:no errors?\.?)?"|[+-]?[1-9]\d*, ?"[ -~]*"'

_IDENTITY = re.compile(r'[A-Za-z][^",;]*(,[^",;]*){2}(,[^"]*)?|[A-Za-z]+( [\w.-]+){3,}')
_UNQUOTED = r'(?=(?:[^"]*"[^"]*")*[^"]*$)'
_BETWEEN_COMMANDS = re.compile(f";{_UNQUOTED}")
# A header with no colon before it goes on from the one before, even past common commands.
_BEFORE_A_ROOT = re.compile(rf";(?= *(?:\*[^;]*(?:; *|$))*(?::|$)){_UNQUOTED}")
_MOST_QUEUED = 32  # errors; a 33500B keeps 20
_UPLOAD_POLL_S = 0.05
_UPLOAD_BYTES_PER_S = 50_000  # slower than GPIB, and than a generator stores a waveform
_MOST_RESPELLINGS = 4096
_REPEATED_HEADER = re.compile(r"^(?:[*:]|[A-Za-z]\w*:)[\w:]+ +", re.ASCII)
_WHOLE = re.compile(r"[+-]?\d{1,9}(?:\.\d+)?E[+-]?\d\d?|[+-]?\d{1,9}\.0+", re.IGNORECASE | re.ASCII)
_NO_ERROR = re.compile(r'\+?0 *, *(?:"no errors?(?:;[ !#-~]*)?"|no error)', re.IGNORECASE)
_FLAGS = {"OFF": "0", "ON": "1"}

_COMMON: Commands = {
    "*IDN?": Command("the identity", "essential"),
    "*ESE?": Command("the query that marks the end of late replies", instead="*SRE?"),
    "*CLS": Command("the clearing of old errors"),
    "SYST:ERR?": Command("the error queue", instead="*ESR?"),
}
_ANY_SETTING: Commands = {"": Command("a setting", panel="as the driver would")}


@cache
def form(*fields: str) -> re.Pattern[str]:
    """The reply to a chain of queries, with one group a field."""
    return re.compile("; ?".join(f"({field})" for field in fields), re.ASCII)


def is_on(flag: str) -> bool:
    return flag[-1] == "1"


def messages(chain: str, room: int) -> Iterator[str]:
    """The chain in pieces of at most `room` characters, as far as cuts keep its meaning."""
    piece, *rest = _BEFORE_A_ROOT.split(chain)
    for part in rest:
        if len(piece) + 1 + len(part) > room:
            yield piece
            piece = part
        else:
            piece += ";" + part
    yield piece


def _spellings(reply: str) -> list[str]:
    """One query's reply as it came, and then in the forms that mean the same."""
    bare = _REPEATED_HEADER.sub("", reply.strip())
    found = [reply, bare, _FLAGS.get(bare.upper(), bare)]
    if re.fullmatch(rf'"{WORD}"', bare):
        found.append(bare[1:-1])
    elif _WHOLE.fullmatch(bare) and float(bare).is_integer():
        found.append(f"{float(bare):.0f}")
    elif _NO_ERROR.fullmatch(bare):
        found.append('0,"No error"')
    return list(dict.fromkeys([*found, *(each.upper() for each in found)]))


def _queries(chain: str) -> int:
    return sum("?" in each for each in re.sub('"[^"]*"', "", chain).split(";"))


def _chain(commands: Iterable[str]) -> str:
    return ";".join(filter(None, commands))


class ScpiDriver(Driver):
    models: str
    """A regular expression for the start of "maker,model", in any case."""
    error_query = ":SYST:ERR?"
    error_form = ERROR
    reply_form = staticmethod(form)
    chains = True
    """False for an instrument that takes one command a message."""
    relative_headers: ClassVar[bool] = True
    """Whether a header with no first colon goes on from the one before it in a chain."""
    clear_command = "*CLS"
    reports_errors: ClassVar[bool] = True
    """False for an instrument whose `error_query` only marks the end of a reply."""
    block_header: ClassVar[bool] = True
    """False for an instrument that takes an upload's bytes with no length before them."""

    @classmethod
    def commands_for(cls, connection: Connection) -> Commands:
        """A detector has no output, so one whose driver has no table may skip any setting."""
        unlisted = _ANY_SETTING if cls.role == "detector" and not cls.commands else {}
        return {**_COMMON, **unlisted, **cls.commands}

    def _replace_skipped_queries(self) -> None:
        super()._replace_skipped_queries()
        if self.workarounds.skips(self.error_query):
            self.error_query = self.workarounds.to_send(self.error_query)
            self.error_form = f"{self.error_form}|{INTEGER}"

    def commands_in(self, chain: str) -> list[str]:
        """Each command of a chain, with its whole header, so that it can be sent alone."""
        commands, branch = [], ""
        for command in filter(None, map(str.strip, _BETWEEN_COMMANDS.split(chain))):
            if self.chains and self.relative_headers and command[0] != "*":
                if branch and command[0] != ":":
                    command = f":{branch}:{command}"
                branch = header_of(command).rpartition(":")[0]
            commands.append(command)
        return commands

    def _respellings(self, reply: str) -> Iterable[str]:
        spellings = product(*map(_spellings, _BETWEEN_COMMANDS.split(reply[:1000])))
        return map(";".join, islice(spellings, _MOST_RESPELLINGS)) if len(reply) < 1000 else ()

    def query(self, message: str, *fields: str) -> tuple[str, ...]:
        """Send a chain, and return its replies, which must have the forms in `fields`.

        The error query goes last. That finds a rejected command in the same exchange, and gives
        the reply an end of known form, so that a cut reply cannot pass for a value. A chain
        that is too long for USB goes as several messages, cut before commands that start with ":".
        """
        replies = self.query_with_error(message, *fields)
        self.check_error(replies[-1], message)
        return replies[:-1]

    def query_with_error(self, message: str, *fields: str) -> tuple[str, ...]:
        """As `query`, but the last reply is the error query's, unchecked."""
        with self._shared.lock:
            if self.workarounds.in_use:
                replies = self._query_with_workarounds(message, fields)
            else:
                replies = self._query_with_error(message, fields)
        cleared = self._shared.errors.get(self)
        if cleared and not self._reports(replies[-1]):
            replies = (*replies[:-1], cleared[0])
            cleared.clear()
        return replies

    def _pass_on_errors(self) -> None:
        for _ in range(_MOST_QUEUED):
            (error,) = self.exchange(self.error_query, self.reply_form(self.error_form))
            if not self._reports(error):
                return
            self._pass_on(error)

    def _query_with_workarounds(self, message: str, fields: tuple[str, ...]) -> tuple[str, ...]:
        """Skipped commands are left out, and a skipped query is given the reply that was wanted."""
        keys, given = self.workarounds, self.commands_in(message)
        sent: list[str] = []
        queries: list[tuple[str, str, bool]] = []
        for command in given:
            sent.append(keys.to_send(command))
            if _queries(command):
                queries.append((command, keys.wanted(command), bool(sent[-1])))
        if len(queries) != len(fields) and sent == given:  # A plug-in's reply of several fields.
            return self._query_with_error(message, fields)
        forms = tuple(field for field, (*_, asked) in zip(fields, queries, strict=False) if asked)
        *answers, error = self._query_with_error(message if sent == given else _chain(sent), forms)
        replies = []
        for query, wanted, asked in queries:
            if not (asked or wanted):
                raise self.fault(f"{query} is skipped, but the driver needs its reply")
            replies.append(keys.accepted(query, wanted, answers.pop(0)) if asked else wanted)
        return (*replies, error)

    def _query_with_error(self, message: str, fields: tuple[str, ...]) -> tuple[str, ...]:
        chain = f"{message};{self.error_query}"
        if not (self.chains and self.options["chain"] and message):
            parts = [*self.commands_in(message), self.error_query]
            return self._in_turn(parts, (*fields, self.error_form))
        if self._shared.link.longest is None or self._fits(chain):
            return self.exchange(chain, self.reply_form(*fields, self.error_form))
        replies: list[str] = []
        errors = []
        for piece in messages(message, self._most_characters() - len(self.error_query) - 1):
            chain, forms = f"{piece};{self.error_query}", fields[len(replies) :][: _queries(piece)]
            parts = [chain] if self._fits(chain) else [piece, self.error_query]
            *answers, error = self._in_turn(parts, (*forms, self.error_form))
            replies += answers
            errors.append(error)
        return (*replies, next(filter(self._reports, errors), errors[0]))

    def refused(self) -> bool:
        """Whether the instrument reports an error for what was just sent, which is then cleared."""
        (error,) = self.exchange(self.error_query, self.reply_form(self.error_form))
        if refused := self._reports(error):
            self.clear_errors()
        return refused

    def _reports(self, error: str) -> bool:
        """By way of `check_error`, which a driver with its own form of error overrides."""
        try:
            self.check_error(error, "")
        except InstrumentError:
            self._in_step = True  # Whether it is a fault is for the caller to say.
            return True
        return False

    def _in_turn(self, parts: list[str], forms: tuple[str, ...]) -> tuple[str, ...]:
        replies: tuple[str, ...] = ()
        for part in parts:
            if count := _queries(part):
                replies += self.exchange(part, self.reply_form(*forms[len(replies) :][:count]))
            else:
                self._send(part)
        return replies

    def _most_characters(self) -> int:
        return (self.link.longest or 0) - len(self.link.ending)

    def _fits(self, message: str) -> bool:
        return self.link.longest is None or len(message) <= self._most_characters()

    def send(self, message: str) -> None:
        if self.workarounds.in_use:
            message = _chain(map(self.workarounds.to_send, self.commands_in(message)))
        for part in [message] if message and self.options["chain"] else self.commands_in(message):
            self._send(part)

    def _send(self, message: str) -> None:
        for piece in (
            [message] if self._fits(message) else messages(message, self._most_characters())
        ):
            super().send(piece)

    def upload(self, command: str, payload: bytes) -> None:
        """Send `command`, which ends in its comma or space, with a binary block; then check it."""
        with self._shared.lock:
            self._upload(command, payload)

    def _upload(self, command: str, payload: bytes) -> None:
        link = self._take_link()
        reply: Future[str] = Future()

        def transfer() -> None:
            try:
                with link.waiting(link.timeout_s + len(payload) / _UPLOAD_BYTES_PER_S):
                    link.write_block(command, payload, self.block_header)
                    link.write(self.error_query)
                    line = link.read_line() or link.read_line()
                reply.set_result(line)
            except BaseException as failure:
                reply.set_exception(failure)

        # No VISA library lets a write be interrupted, so a stalled one is left to its thread.
        threading.Thread(target=transfer, name="upload", daemon=True).start()
        try:
            while not wait([reply], _UPLOAD_POLL_S).done:
                self.heartbeat()
        except BaseException:
            self.link = self._make_link()  # The next exchange opens it.
            reply.add_done_callback(lambda _: link.close())
            raise
        error = reply.result()
        if not self.reply_form(self.error_form).fullmatch(error):
            raise self.fault(f"gave the unexpected reply {error[:120]!a} to {self.error_query}")
        self._in_step = True
        self.check_error(error, f"{command} and {len(payload)} bytes")

    def check_error(self, error: str, message: str) -> None:
        if int(error.partition(",")[0]):
            raise self.fault(f"reports the error {error} after {message}")

    def is_identity(self, reply: str) -> bool:
        return _IDENTITY.fullmatch(reply) is not None

    def parse_identity(self, introduction: str) -> Identity:
        maker, model, serial, firmware = (
            part.strip() for part in [*introduction.split(",", 3), "", "", ""][:4]
        )
        known = re.match(self.models, f"{maker},{model}", re.IGNORECASE)
        if not (known or self.is_named_model(introduction)):
            raise self.wrong_model(introduction)
        return Identity(maker, model, serial, firmware)

    def is_from_maker(self, introduction: str) -> bool:
        maker = re.split(r"\[\^,\]|,", self.models, maxsplit=1)[0]
        with suppress(re.error):  # A plug-in's pattern may have its comma inside brackets.
            return bool(maker and re.match(maker, introduction, re.IGNORECASE))
        return False

    def clear_errors(self) -> None:
        self.send(self.clear_command)
        if self.workarounds.skips("*CLS"):
            self._pass_on_errors()


Value = str | float
Settings = dict[str, Value]

_ROUNDING = 1e-12  # A zero may come back as what is left of a sum.


def put(driver: ScpiDriver, header: str, value: Value, tolerance: float = 0.03) -> None:
    """Raise unless the setting reads back, a number within this share of itself."""
    text = _text(value)
    (reply,) = driver.query(f"{header} {text};{header}?", f"{NUMBER}|{WORD}")
    if not same(value, reply, tolerance):
        raise driver.fault(f"{header} reads back as {reply}, not the {text} set")


def try_setting(driver: ScpiDriver, header: str, value: Value) -> bool:
    """Send a setting that some models or firmware lack, and say whether it was taken.

    The command goes alone, since an unknown query gets no reply, and an unknown command
    may take the rest of its message with it.
    """
    driver.send(f"{header} {_text(value)}")
    return not driver.refused()


def put_if_known(driver: ScpiDriver, header: str, value: Value) -> None:
    """As `put`, on a model that has the setting."""
    if try_setting(driver, header, value):
        put(driver, header, value)


def _text(value: Value) -> str:
    return value if isinstance(value, str) else f"{value:.8g}"


def same(value: Value, reply: str, tolerance: float = 0.03) -> bool:
    if isinstance(value, str):  # a short form may come back in its long form
        spelled = reply.upper().replace("CHANNEL", "CHAN")
        return spelled.startswith(value) or spelled.removeprefix("+") == _FLAGS.get(value)
    reply, most = _FLAGS.get(reply.upper(), reply), tolerance * abs(value) + _ROUNDING
    return bool(re.fullmatch(NUMBER, reply)) and abs(float(reply) - value) <= most
