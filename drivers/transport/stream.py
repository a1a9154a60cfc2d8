"""A byte stream to one instrument: framing, the wire log, and one kind of error."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from ...errors import InstrumentError
from ..roles import Connection

wire = logging.getLogger("fsoharq.wire")

MOST_BYTES = 1 << 22
"""No reply that a driver asks for is longer, so a babbling instrument cannot fill the memory."""
_LINE_FEED_S = 0.1


class Link(ABC):
    """Closed until `reset`. Whatever the library underneath raises becomes `InstrumentError`."""

    def __init__(self, connection: Connection, ending: str) -> None:
        self.connection = connection
        self.ending = ending
        self.timeout_s = connection.timeout_s

    def reset(self) -> None:
        """Open or reopen the link, and discard what is on its way, as far as the medium allows."""
        try:
            self._reset()
        except Exception as error:
            self.close()
            raise InstrumentError(
                self.connection.name,
                f"cannot be opened ({_cause(error)}). Check its power, cable and address, "
                "and that no other program holds it",
            ) from error

    def write(self, message: str) -> None:
        if wire.isEnabledFor(logging.DEBUG):
            self._log(">", message)
        try:
            self._send((message + self.ending).encode("ascii"))
        except Exception as error:
            raise self._failure(error) from error

    def read_line(self) -> str:
        """The next line, without its ending."""
        try:
            line = self._line().decode("latin-1").strip("\r\n ")
        except Exception as error:
            raise self._failure(error) from error
        if wire.isEnabledFor(logging.DEBUG):
            self._log("<", ascii(line)[1:-1])
        return line

    def read_block(self) -> bytes:
        """The payload of an IEEE 488.2 definite-length block, which may hold line feeds."""
        try:
            payload = self._block()
        except Exception as error:
            raise self._failure(error) from error
        if payload is None:
            raise InstrumentError(
                self.connection.name, "sent a waveform that is not of a stated length"
            )
        if wire.isEnabledFor(logging.DEBUG):
            self._log("<", f"block of {len(payload)} bytes")
        return payload

    def _block(self) -> bytes | None:
        head = self._bytes(2)
        if head[:1] != b"#" or not head[1:].isdigit() or head == b"#0":
            return None
        length = self._bytes(int(head[1:]))
        if not length.isdigit() or int(length) > MOST_BYTES:
            return None
        payload = self._bytes(int(length))
        # Some instruments omit the closing line feed, so it gets only a moment.
        with self.waiting(min(self.timeout_s, _LINE_FEED_S)):
            try:
                if self._line().strip():
                    return None
            except Exception as error:
                if not self._timed_out(error):
                    raise
        return payload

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

    def _log(self, direction: str, text: str) -> None:
        role = self.connection.role
        wire.debug("%s %s %s", role, direction, text, extra={"role": role, "direction": direction})

    def _failure(self, error: Exception) -> InstrumentError:
        if self._timed_out(error):
            problem = f"no reply within {self.timeout_s:g} s"
        else:
            self.close()
            problem = f"the connection was lost ({_cause(error)})"
        if wire.isEnabledFor(logging.DEBUG):
            self._log("!", problem)
        return InstrumentError(self.connection.name, problem)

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
