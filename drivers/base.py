"""Every driver's base: opening or sharing a link, checking identity, keeping replies in step."""

import re
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

from ..errors import InstrumentError, OverRange, WrongInstrument
from .options import ENDINGS, LinkKind, Option, check_wiring, instrument_at, link_kind, read_options
from .roles import Connection, Identity, Role
from .transport.stream import Transport, idle
from .workarounds import Commands, Workarounds, check_keys

_OVER_RANGE = 1e20  # SCPI writes infinity as 9.9E37 and not-a-number as 9.91E37
# A DS1000Z stops answering on USB after a device clear, and some PM100s misbehave. This goes by
# the identity, so that it holds for a plug-in's or a `scpi` device's instrument too.
_NO_DEVICE_CLEAR = re.compile(r"Rigol|Thorlabs[^,]*, ?PM", re.IGNORECASE)
_MOST_GREETINGS = 8


@dataclass
class _SharedLink:
    """A link, and what every driver that uses it must agree on. Most links have one driver."""

    link: Transport
    in_step: bool = False
    """Whether the next reply will be to the next query."""
    marker_first: bool = False
    """Whether the next synchronisation begins with the marker query, and not the identity."""
    resets: int = 0
    lock: threading.RLock = field(default_factory=threading.RLock)
    """Held for an exchange, since the guard's thread may switch a laser off at any time."""
    errors: dict[object, list[str]] = field(default_factory=dict)
    """For each open driver, the errors that another has cleared from the instrument's one queue."""

    def join(self, driver: object, connection: Connection) -> None:
        """Add a driver. The link keeps its first wiring, with the longest timeout and gap."""
        link = self.link
        if self.errors:
            link.timeout_s = max(link.timeout_s, connection.timeout_s)
            link.set_gap(max(link.connection.gap_s, connection.gap_s))
        self.errors[driver] = []

    def name_after(self, connection: Connection) -> None:
        """Have errors and the wire log name the role whose exchange it is."""
        link = self.link
        if link.connection.role != connection.role:
            link.connection = replace(
                link.connection, role=connection.role, driver=connection.driver
            )


_opened: ContextVar[dict[tuple[str, str], _SharedLink]] = ContextVar("links")


@contextmanager
def sharing_links() -> Iterator[None]:
    """Drivers opened in this block share a link wherever they have the same address."""
    token = _opened.set({})
    try:
        yield
    finally:
        _opened.reset(token)


class Driver(ABC):
    """An open instrument. After any failure, the next exchange recovers first.

    The link is "in step" while the next reply will be to the next query. An `introduction` is the
    instrument's reply to `identity_query`.
    """

    role: ClassVar[Role]
    description: ClassVar[str]
    known_options: ClassVar[Mapping[str, Option]] = {}
    commands: ClassVar[Commands] = {}
    """What its commands are for, and which of them `skip` and `tolerance` may reach."""
    links: ClassVar[tuple[LinkKind, ...]] = ("visa",)
    ending = "\n"
    identity_query = "*IDN?"
    marker_query = "*ESE?"
    """A harmless query whose reply cannot be mistaken for the identity."""
    usb_read_bytes: ClassVar[int | None] = None
    """The most to ask for in one read over USB, for an instrument that has a limit."""

    identity: Identity
    _opens = True

    @classmethod
    def check(cls, connection: Connection) -> None:
        """Raise `InputError` unless the address and options suit this driver. No I/O."""
        link_kind(connection, cls.links)
        read_options(connection, cls.known_options)
        check_wiring(connection, cls.known_options)
        check_keys(connection, cls.commands_for(connection))

    @classmethod
    def commands_for(cls, connection: Connection) -> Commands:
        """`commands`, with those that the base sends and any that depend on the bench file."""
        return cls.commands

    @classmethod
    def unit_for(cls, connection: Connection) -> str | None:
        """A detector's unit, known before it is opened."""
        return getattr(cls, "unit", None)

    @classmethod
    def unopened(cls, connection: Connection) -> Self:
        """A driver that has sent nothing, with which to find why it cannot be opened."""
        driver = cls.__new__(cls)  # in two steps, since a plug-in's __init__ takes no such flag
        driver._opens = False
        cls.__init__(driver, connection)
        return driver

    def __init__(self, connection: Connection, link: Transport | None = None) -> None:
        self.connection = connection
        self.options = read_options(connection, self.known_options)
        self.heartbeat: Callable[[], None] = idle
        """To call during a long wait. It tells the caller that this is no hang, and may raise."""
        self.workarounds = Workarounds(connection, self.commands_for(connection), self.options)
        self.configure()
        self._replace_skipped_queries()
        links, instrument = _opened.get({}), instrument_at(connection)
        if link or instrument not in links or not links[instrument].errors:
            links[instrument] = _SharedLink(link or self._make_link())
        self._shared = links[instrument]
        self._shared.join(self, connection)
        self._resets_seen = 0
        self._closed = False
        self._identity_reply: str | None = None
        try:
            if self._opens:
                self.recover()
        except BaseException:
            self.close()
            raise

    @property
    def link(self) -> Transport:
        """The byte stream, which the instrument's other roles may use too."""
        return self._shared.link

    @link.setter
    def link(self, link: Transport) -> None:
        self._shared.link = link

    @property
    def pulse(self) -> Callable[[], None]:
        """The released name of `heartbeat`."""
        return self.heartbeat

    @pulse.setter
    def pulse(self, heartbeat: Callable[[], None]) -> None:
        self.heartbeat = heartbeat

    @property
    def shares_link(self) -> bool:
        """Whether the instrument is open in another role too."""
        return len(self._shared.errors) > 1

    @property
    def _in_step(self) -> bool:
        return self._shared.in_step and not self._closed

    @_in_step.setter
    def _in_step(self, in_step: bool) -> None:
        self._shared.in_step = in_step

    def configure(self) -> None:  # noqa: B027
        """Called once `options` are known, before anything is sent."""

    def _replace_skipped_queries(self) -> None:
        self.marker_query = self.workarounds.to_send(self.marker_query)

    def _make_link(self) -> Transport:
        ending = ENDINGS.get(self.options["send_ending"], self.ending)
        if self.options["adapter"]:
            from .transport.prologix import PrologixLink

            return PrologixLink(self.connection, ending)
        if link_kind(self.connection, self.links) == "visa":
            from .transport.visa import VisaLink

            return VisaLink(self.connection, ending, self.options["baud"], self.usb_read_bytes)
        from .transport.serial_port import SerialLink

        return SerialLink(self.connection, ending, self.options["baud"])

    def close(self) -> None:
        self._closed = True
        self._shared.errors.pop(self, None)
        if not self._shared.errors:
            self.link.close()

    def recover(self) -> None:
        with self._shared.lock:
            self._reset_link()
            self._synchronise()

    def _reset_link(self) -> None:
        if self._closed:
            raise self.fault("has been closed")
        self._in_step = False
        self._shared.name_after(self.connection)
        self._shared.resets += 1
        self._resets_seen = self._shared.resets
        known = self._identity_reply
        self.link.reset(clear=known is not None and not _NO_DEVICE_CLEAR.search(known))

    def _synchronise(self) -> None:
        """Read past every late reply, however late.

        Replies come in order, though some never come. Once a reply to one of two probes has been
        seen, only replies to that probe can be outstanding, so the reply to the other is the
        last. An attempt that fails leaves the next to begin with the probe that went unanswered.
        """
        introduction, shared = "", self._shared
        for first in (True, False):
            if shared.marker_first:
                self._probe(self.marker_query, self.is_marker)
            else:
                introduction = self._read_identity(first)
            shared.marker_first = not shared.marker_first
        shared.marker_first = False
        self._in_step = True
        try:
            if self.shares_link:
                self._pass_on_errors()
            self.clear_errors()
            self._confirm_identity(introduction)
            self.resumed()
        except BaseException:
            self._in_step = False
            raise

    def _pass_on_errors(self) -> None:  # noqa: B027
        """Read the error queue for the instrument's other roles, before it is cleared."""

    def _pass_on(self, error: str) -> None:
        for driver, errors in self._shared.errors.items():
            if driver is not self:
                errors.append(error)

    def _probe(self, query: str, answers: Callable[[str], bool], spare: bool = False) -> str:
        """With `spare`, a surplus reply does no harm, since another probe is to follow."""
        self.link.write(query)
        end = time.monotonic() + 2 * self.link.timeout_s
        skipped = ""
        try:
            while not answers(reply := self.read_reply().lstrip("\0")):
                skipped = reply or skipped
                # A greeting that ends no line has the reply on the same line.
                if spare and reply.count(",") > 1:
                    self.link.write(query)
                    spare = False
                if time.monotonic() > end:
                    raise self.fault("keeps sending")
        except InstrumentError as error:
            received = f"; all that came was {skipped[:60]!a}" if skipped else ""
            raise self.fault(
                f"{error.problem} after {query}{received or self._advice(error)}"
            ) from error
        return reply

    def _advice(self, error: InstrumentError) -> str:
        """The key that helps an instrument which is there, but has yet to be opened."""
        role = self.connection.role
        if self._identity_reply is not None or not error.problem.startswith("no reply"):
            return ""
        if self.link.has_replied:
            return f". If it loses a message that closely follows another, raise {role}.gap"
        return f". If it is slow to answer after connecting, raise {role}.timeout"

    def _read_identity(self, first: bool) -> str:
        """A new identity must be received twice running, since a greeting or a garbled reply
        may look like another instrument's."""
        received = None
        for _ in range(_MOST_GREETINGS + 2):
            reply = self._probe(self.identity_query, self.is_identity, first)
            if reply == self._identity_reply:
                return reply
            if reply == received:
                self.parse_identity(reply)
                return reply
            received = reply
        raise self.fault(f"gave a garbled identity, {reply[:80]!a}")

    def _confirm_identity(self, introduction: str) -> None:
        identity = self.identify(introduction)
        if self._identity_reply is not None and identity != self.identity:
            raise WrongInstrument(
                self.connection.name, f"was {self.identity}, but {identity} answers now"
            )
        self.identity, self._identity_reply = identity, introduction

    def send(self, message: str) -> None:
        """Write a command that has no reply."""
        with self._shared.lock:
            self.begin(message)
            self._in_step = True

    def begin(self, message: str) -> None:
        """Write a query. The link counts as out of step until `finish` accepts the reply."""
        self._take_link().write(message)

    def _take_link(self) -> Transport:
        """The link, brought into step, and then counted as out of step for the next message."""
        shared = self._shared
        if self._closed or not shared.in_step:
            self.recover()
        elif self._resets_seen != shared.resets:  # Another role has recovered the link.
            self._resets_seen = shared.resets
            self.resumed()
        if shared.link.connection is not self.connection:
            shared.name_after(self.connection)
        shared.in_step = False
        return shared.link

    def finish(self, message: str, form: re.Pattern[str]) -> tuple[str, ...]:
        """The groups of the reply to `message`, the whole of which must match `form`."""
        reply = self.read_reply()
        match = form.fullmatch(reply) or next(
            filter(None, map(form.fullmatch, self._respellings(reply))), None
        )
        if match is None:
            raise self.fault(f"gave the unexpected reply {reply[:120]!a} to {message}")
        self._shared.in_step = True
        return match.groups()

    def _respellings(self, reply: str) -> Iterable[str]:
        """The other forms that the protocol allows for the same reply."""
        return ()

    def exchange(self, message: str, form: re.Pattern[str]) -> tuple[str, ...]:
        with self._shared.lock:
            self.begin(message)
            return self.finish(message, form)

    def block(self, message: str) -> bytes:
        """The payload of the binary block that answers `message`."""
        with self._shared.lock:
            self.begin(message)
            payload = self.link.read_block(self.heartbeat)
            self._in_step = True
        return payload

    def fault(self, problem: str, kind: type[InstrumentError] = InstrumentError) -> InstrumentError:
        """An error to raise. Whatever went wrong, a stale reply may have been the cause."""
        self._in_step = False
        return kind(self.connection.name, problem)

    def wrong_model(self, introduction: str, expected: str = "") -> WrongInstrument:
        """The error for an identity reply that this driver does not serve."""
        return WrongInstrument(
            self.connection.name,
            f"{introduction[:80]!a} answers there. Expected: {expected or self.description}. "
            "Check the address and the driver",
        )

    stranger = wrong_model  # its released name

    def is_from_maker(self, introduction: str) -> bool:
        """Whether this identity names the maker of the models that the driver knows."""
        return False

    def is_named_model(self, introduction: str) -> bool:
        """Whether the key `model` names this identity, which the driver does not know."""
        model = self.options["model"]
        return bool(model) and model.strip().lower() in introduction.lower()

    def number(self, text: str) -> float:
        value = float(text)
        if not abs(value) < _OVER_RANGE:
            kind = OverRange if self.role == "detector" else InstrumentError
            raise self.fault(f"gave {text}, which means over range or no valid reading", kind)
        return value

    def expect(self, what: str, wanted: float, text: str, tolerance: float, unit: str) -> float:
        """The read-back `text` as a number, if it is within `tolerance` of what was set."""
        value = self.number(text)
        if not abs(value - wanted) <= tolerance:
            raise self.fault(
                f"{what} reads back as {value:g} {unit}, not the {wanted:g} {unit} set"
            )
        return value

    def read_reply(self) -> str:
        """One blank line is skipped: the end of a block may come later than was waited for."""
        link = self._shared.link
        return link.read_line() or link.read_line()

    def identify(self, introduction: str) -> Identity:
        """As `parse_identity`, but free to ask the instrument more."""
        return self.parse_identity(introduction)

    def resumed(self) -> None:  # noqa: B027
        """Called after each recovery, to check settings that a power cut would have lost."""

    def is_marker(self, reply: str) -> bool:
        return reply.removeprefix("+").isdigit()

    @abstractmethod
    def is_identity(self, reply: str) -> bool:
        """Whether this looks like any instrument's identity, and like no other reply."""

    @abstractmethod
    def parse_identity(self, introduction: str) -> Identity:
        """Raise `self.wrong_model(introduction)` for a model that this driver does not serve."""

    @abstractmethod
    def clear_errors(self) -> None: ...
