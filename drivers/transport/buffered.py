"""Lines and counted bytes, out of whatever pieces a medium delivers."""

import re
import socket
import sys
import time
from abc import abstractmethod

from ..options import ENDINGS, link_option
from ..roles import Connection
from .stream import SHORT_WAIT_S, Transport

_LONGEST_LINE = 1 << 22
# RFC 854: an offer or a demand with its option, a subnegotiation, or a command by itself.
_TELNET = re.compile(rb"(?:\0*\xff(?:[\xfb-\xfe].|\xfa.*?\xff\xf0|[\xf1-\xf9]))+", re.DOTALL)


def acknowledge_at_once(tcp: socket.socket) -> None:
    """Call this before each read, since Linux goes back to delaying by itself.

    A server that writes a reply in pieces, with Nagle's algorithm on, holds the second back until
    the first is acknowledged, and a delayed acknowledgement takes 40 ms.
    """
    if sys.platform == "linux":
        tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)


class BufferedLink(Transport):
    framed = False
    """Whether the medium marks where a reply ends, and drops it when the next message is sent."""

    def __init__(self, connection: Connection, ending: str) -> None:
        super().__init__(connection, ending)
        self.terminator = ENDINGS[link_option(connection, "reply_ending")][-1].encode()
        self._unread = bytearray()
        self._ended = False  # `_unread` holds all that is left of a framed reply
        self._replied = False
        self._padding = 0

    def reset(self, clear: bool = False) -> None:
        self._forget()
        super().reset(clear)

    def _forget(self) -> None:
        self._unread.clear()
        self._ended = self._replied = False

    def _send(self, data: bytes) -> None:
        if self.framed:
            self._forget()
        elif self._padding or self._unread:
            self._drop_padding()
        self._replied = False
        self._transmit(data)

    def _drop_padding(self) -> None:
        """Some instruments send NULs after a reply's line feed.

        Noise can turn a reply's first digit into a NUL too, so none is ever stripped from a reply.
        They are dropped here, before the next query, when they cannot be part of its answer.
        """
        if self._replied and len(self._unread) < self._padding:
            try:
                with self.waiting(min(self.timeout_s, SHORT_WAIT_S)):
                    self._gather(self._padding)
            except Exception as error:
                if not self._timed_out(error):
                    raise
                self._padding = 0
        self._unread = self._unread.lstrip(b"\0")

    def _line(self) -> bytes:
        end = time.monotonic() + self.timeout_s
        if not (self._unread or self._ended):
            piece = self._receive(None)
            # Nearly every reply is one line in one piece, with no NUL or telnet command before it.
            if piece and 0 < piece[0] < 0xFF and piece.find(self.terminator) == len(piece) - 1:
                self._replied = True
                return piece
            self._unread += piece
        late = False
        while not self._unread or (at := self._line_end()) < 0:
            if self._ended and self._unread:
                return self._take(len(self._unread))
            # This bounds a stream of noise that never falls silent and never ends a line.
            if late or len(self._unread) > _LONGEST_LINE:
                raise TimeoutError
            late = time.monotonic() > end
            self._unread += self._receive(None)
        line = self._take(at + 1)
        if line[0] == 0:
            self._padding = len(line) - len(line.lstrip(b"\0"))
        return line

    def _line_end(self) -> int:
        """Telnet's commands are passed over before a line, but never within one, where noise
        that looked like them would take digits from a number."""
        if not self.framed and (commands := _TELNET.match(self._unread)):
            del self._unread[: commands.end()]
            self._telnet = True
        return self._unread.find(self.terminator)

    def _bytes(self, count: int) -> bytes:
        self._gather(count)
        return self._take(count)

    def _gather(self, count: int) -> None:
        """The timeout is for a silence, since a long block may take longer than it."""
        while (missing := count - len(self._unread)) > 0:
            if self._ended:
                raise EOFError
            self._unread += self._receive(missing)

    def _take(self, count: int) -> bytes:
        data = bytes(self._unread[:count])
        del self._unread[:count]
        self._replied = True
        return data

    def _rest(self) -> bytes:
        # To ask a framed medium for more than there is would put an error in the queue.
        return self._take(len(self._unread)) if self._ended else super()._rest()

    def _silence(self) -> str:
        received = bytes(self._unread[:60]).decode("latin-1")
        if not received.strip("\0"):
            return super()._silence()
        lines = "\r" in received and received.isascii()
        hint = ' (if its lines end in CR, set reply_ending = "CR")' if lines else ""
        return f"sent {received!a} but no end to it within {self.timeout_s:g} s{hint}"

    @abstractmethod
    def _transmit(self, data: bytes) -> None: ...

    @abstractmethod
    def _receive(self, count: int | None) -> bytes:
        """Some bytes, towards `count` of them or else a line. Raises if none come in time."""
