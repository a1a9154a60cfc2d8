"""A byte stream to one instrument: framing, pacing, the wire log, and one kind of error."""

import logging
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import replace

from ...errors import InstrumentError
from ..options import instrument_at
from ..roles import Connection

wire = logging.getLogger("fsoharq.wire")

MOST_BYTES = 1 << 26
"""No driver asks for a longer block, so an instrument that keeps sending cannot fill memory."""
SHORT_WAIT_S = 0.1
"""The wait for a byte that some instruments send and others do not."""
_MOST_ECHOES, _LONGEST_HEADER = 256, 32
_PIECE_S, _LEAST_PIECE = 0.05, 1024  # of a block, between two calls of its `heartbeat`


class _Pace:
    """One for each instrument, whichever link or thread sends to it."""

    def __init__(self) -> None:
        self._turn = threading.Lock()
        self._last_s = 0.0

    def mark(self) -> None:
        """The instrument has just been busy."""
        self._last_s = time.perf_counter()

    @contextmanager
    def after(self, gap_s: float) -> Iterator[None]:
        """Send one message, no sooner than this after the last message or reply."""
        with self._turn:
            while (left_s := self._last_s + gap_s - time.perf_counter()) > 0:
                time.sleep(left_s)
            try:
                yield
            finally:
                self.mark()


_paces: dict[tuple[str, str], _Pace] = {}


@contextmanager
def logging_to(handler: logging.Handler) -> Iterator[None]:
    """Give this handler the wire log during the block."""
    level = wire.level
    wire.addHandler(handler)
    wire.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        wire.removeHandler(handler)
        wire.setLevel(level)


def idle() -> None:
    """The `heartbeat` of a caller that has nothing to do meanwhile."""


class Transport(ABC):
    """Closed until `reset`. Whatever the library underneath raises becomes `InstrumentError`."""

    longest: int | None = None
    """The most bytes in a message, its ending included, once the link is open."""

    def __init__(self, connection: Connection, ending: str) -> None:
        self.connection = connection
        self.ending, self._ending = ending, ending.encode("ascii")
        self.timeout_s = connection.timeout_s
        self.has_replied = False
        """Whether a line has come since the last `reset`."""
        self._echoes = self._telnet = False
        self._unechoed = ""
        self.set_gap(connection.gap_s)

    def set_gap(self, gap_s: float) -> None:
        self.connection = replace(self.connection, gap_s=gap_s)
        self._pace = _paces.setdefault(instrument_at(self.connection), _Pace()) if gap_s else None

    def _paced(self) -> AbstractContextManager[None]:
        return self._pace.after(self.connection.gap_s) if self._pace else nullcontext()

    def reset(self, clear: bool = False) -> None:
        """Open or reopen the link, and discard what is on its way, as far as the medium allows.

        With `clear`, also send a device clear where the medium has one.
        """
        self._echoes, self._unechoed, self.has_replied = False, "", False
        try:
            # It counts as a message: a process that has just died may have sent one.
            with self._paced():
                self._reset()
                if clear:
                    self._clear()
        except Exception as error:
            self.close()
            raise InstrumentError(
                self.connection.name,
                f"cannot be opened ({_cause(error)}). Check its power, cable and address, "
                "and that no other program holds it",
            ) from error

    def write(self, message: str) -> None:
        if self.longest is not None and len(message) + len(self.ending) > self.longest:
            raise InstrumentError(
                self.connection.name,
                f"the message {message[:80]!a} was not sent: with its ending it is longer than "
                f"the {self.longest} bytes that are safe on USB",
            )
        self._write(message, b"")

    def write_block(self, command: str, payload: bytes, header: bool = True) -> None:
        """`command`, then a block of any length, by default with its IEEE 488.2 header."""
        self._require_raw()
        count = str(len(payload))
        self._write(f"{command}#{len(count)}{count}" if header else command, payload)

    def _write(self, text: str, payload: bytes) -> None:
        if wire.isEnabledFor(logging.DEBUG):
            self._log(">", f"{text} and {len(payload)} bytes" if payload else text)
        self._unechoed = text if "?" in text else ""
        try:
            data = text.encode("ascii") + payload + self._ending
            if self._pace is None:  # the loop's usual path, which a context would slow
                return self._send(data)
            with self._paced():
                self._send(data)
        except Exception as error:
            raise self._failure(error) from error

    def read_line(self) -> str:
        """The next line, without its ending. An echo of the last query is passed over."""
        for _ in range(_MOST_ECHOES):
            line = self._text()
            if not self._unechoed:
                return line
            # A prompt, and the echoes of commands, come before it. The reply may follow a bare CR.
            if self._unechoed in line and f"{self._unechoed}\r" in f"{line}\r":
                reply = line.rpartition(self._unechoed)[2].strip()
                self._echoes, self._unechoed = True, ""
                return reply or self._text()
            if not self._echoes:
                return line
        raise InstrumentError(self.connection.name, "keeps sending")

    def _text(self) -> str:
        try:
            line = self._line().decode("latin-1").strip("\r\n ")
        except Exception as error:
            raise self._failure(error) from error
        if self._pace or not self.has_replied:
            self._note_reply()
        if wire.isEnabledFor(logging.DEBUG):
            self._log("<", ascii(line)[1:-1])
        return line

    def _note_reply(self) -> None:
        self.has_replied = True
        if self._pace:
            self._pace.mark()

    def _require_raw(self) -> None:
        if self._telnet:
            raise InstrumentError(
                self.connection.name,
                "is reached in telnet mode, which changes a waveform's bytes. Put the server in "
                "raw TCP mode, or use the instrument's plain socket (often port 5025, not 5024)",
            )

    def read_block(self, heartbeat: Callable[[], None] = idle) -> bytes:
        """The payload of an IEEE 488.2 definite-length block, which may hold line feeds.

        While a long one comes, `heartbeat` is called again and again, and may raise.
        """
        if self._echoes:
            raise InstrumentError(
                self.connection.name,
                "echoes what it is sent, as a terminal does, which corrupts a waveform. "
                "Switch its echo off, or use its plain socket (often port 5025, not 5024)",
            )
        self._require_raw()
        with self._in_a_block():
            left = self._block_length()
        pieces, size = [], 4 * _LEAST_PIECE
        while left:
            began = time.monotonic()
            with self._in_a_block():
                pieces.append(self._bytes(min(size, left)))
            if left := left - len(pieces[-1]):
                slow = time.monotonic() - began > _PIECE_S
                size = max(size // 2, _LEAST_PIECE) if slow else 2 * size
                heartbeat()
        with self._in_a_block():
            if self._rest().strip(b"\r\n\0 "):
                raise EOFError
        payload = b"".join(pieces)
        self._note_reply()
        if wire.isEnabledFor(logging.DEBUG):
            self._log("<", f"block of {len(payload)} bytes", payload)
        return payload

    @contextmanager
    def _in_a_block(self) -> Iterator[None]:
        try:
            yield
        except EOFError:
            problem = "sent a waveform that is not of a stated length"
            raise InstrumentError(self.connection.name, problem) from None
        except Exception as error:
            raise self._failure(error) from error

    def _block_length(self) -> int:
        head = self._bytes(2)
        if head[:1] == b":":  # It repeats the query's header, as a Tektronix does by default.
            spaces = (self._bytes(1) == b" " for _ in range(_LONGEST_HEADER))
            head = self._bytes(2) if any(spaces) else b""
        if head[:1] != b"#" or not head[1:].isdigit() or head == b"#0":
            raise EOFError
        length = self._bytes(int(head[1:]))
        if not length.isdigit() or int(length) > MOST_BYTES:
            raise EOFError
        return int(length)

    def _rest(self) -> bytes:
        """What follows a block. Some instruments omit the line feed, so the wait is short."""
        with self.waiting(min(self.timeout_s, SHORT_WAIT_S)):
            try:
                return self._line()
            except Exception as error:
                if not self._timed_out(error):
                    raise
        return b""

    @contextmanager
    def waiting(self, seconds: float) -> Iterator[None]:
        """Give each read in this block another timeout."""
        before = self.timeout_s
        self._set_timeout(seconds)
        try:
            yield
        finally:
            self._set_timeout(before)

    def _set_timeout(self, seconds: float) -> None:
        self.timeout_s = seconds
        with suppress(Exception):  # a broken link shows at the next exchange
            self._apply_timeout()

    def _log(self, direction: str, text: str, block: bytes | None = None) -> None:
        role = self.connection.role
        extra = {"role": role, "direction": direction, "block": block}
        wire.debug("%s %s %s", role, direction, text, extra=extra)

    def _failure(self, error: Exception) -> InstrumentError:
        if self._timed_out(error):
            problem = self._silence()
        else:
            self.close()
            problem = f"the connection was lost ({_cause(error)})"
        if wire.isEnabledFor(logging.DEBUG):
            self._log("!", problem)
        return InstrumentError(self.connection.name, problem)

    def _silence(self) -> str:
        return f"no reply within {self.timeout_s:g} s"

    def _clear(self) -> None:  # noqa: B027
        """A device clear, on a medium that has one."""

    def _timed_out(self, error: Exception) -> bool:
        return isinstance(error, TimeoutError)

    @abstractmethod
    def _apply_timeout(self) -> None: ...

    @abstractmethod
    def close(self) -> None:
        """Release the port. Never raises."""

    @abstractmethod
    def _reset(self) -> None: ...

    @abstractmethod
    def _send(self, data: bytes) -> None: ...

    @abstractmethod
    def _line(self) -> bytes: ...

    @abstractmethod
    def _bytes(self, count: int) -> bytes: ...


def _cause(error: Exception) -> str:
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return " ".join(text.split()).rstrip(".")
