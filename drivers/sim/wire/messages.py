"""Where a message ends, and IEEE 488.2's rules for a reply that waits to be read."""

import re
import time

from .twin import Twin

INTERRUPTED = (-410, "Query INTERRUPTED")
UNTERMINATED = (-420, "Query UNTERMINATED")

_LONGEST_MESSAGE = 1 << 27


def split(data: bytes | bytearray, separators: bytes) -> tuple[list[bytes], int]:
    """The pieces that end in a separator, and where the rest begins. A block is never cut."""
    marks = re.compile(b"[%s]|(?<=[ ,])#([1-9])" % separators)
    pieces, start, at = [], 0, 0
    while mark := marks.search(data, at):
        at = mark.end()
        if not mark[1]:
            pieces.append(bytes(data[start : at - 1]))
            start = at
        elif (count := data[at : at + int(mark[1])]).isdigit():
            at += int(mark[1]) + int(count)
    return pieces, start


class MessageBuffer:
    """Bytes from one client, cut into messages at CR, LF or both."""

    def __init__(self, needs_end_mark: bool = False) -> None:
        self._partial = bytearray()
        self._needs_end_mark = needs_end_mark

    def feed(self, data: bytes, end: bool = False) -> list[str]:
        """With `end`, the medium itself says that a message ends here."""
        self._partial += data
        lines, rest = ([], 0) if self._needs_end_mark else split(self._partial, b"\r\n")
        if end:
            last = bytes(self._partial[rest:])
            lines.append(last.removesuffix(b"\n") if self._needs_end_mark else last)
        del self._partial[: None if end or len(self._partial) > _LONGEST_MESSAGE else rest]
        return [line.decode("latin-1") for line in lines if line.strip()]


class Exchange:
    """One client of a twin on VXI-11, HiSLIP, USB or GPIB. A reply waits until it is read, and a
    new message discards it, with an error."""

    def __init__(self, twin: Twin) -> None:
        self._twin = twin
        self._buffer = MessageBuffer(twin.needs_end_mark)
        self._reply = bytearray()
        self._ready_at = 0.0

    @property
    def waiting(self) -> bool:
        return bool(self._reply)

    def write(self, data: bytes, end: bool) -> None:
        for message in self._buffer.feed(data, end):
            if self._reply:
                self.report(INTERRUPTED)
            reply, late, wait_s = self._twin.respond(message)
            self._reply = bytearray(reply)
            self._ready_at = float("inf") if late else time.monotonic() + wait_s

    def delay_s(self) -> float:
        """How long a read must wait: for ever, if there is no reply or it is too late."""
        return max(0.0, self._ready_at - time.monotonic()) if self._reply else float("inf")

    def read(self, count: int, timeout_s: float, stop_at: bytes = b"") -> bytes | None:
        """Up to `count` bytes, or None once the timeout has passed."""
        if not self._reply:
            self.report(UNTERMINATED)
        if delay_s := self.delay_s():
            time.sleep(min(delay_s, timeout_s))
            if delay_s > timeout_s:
                return None
        if stop_at and (at := self._reply.find(stop_at, 0, count)) >= 0:
            count = at + 1
        data = bytes(self._reply[:count])
        del self._reply[:count]
        return data

    def clear(self) -> None:
        """A device clear."""
        self._buffer, self._reply = MessageBuffer(self._twin.needs_end_mark), bytearray()
        with self._twin.path.lock:
            self._twin.clears += 1

    def report(self, error: tuple[int, str]) -> None:
        with self._twin.path.lock:
            self._twin.queue_error(*error)
