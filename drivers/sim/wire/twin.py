"""What every simulated instrument shares: its messages, its waiting replies, and its faults."""

import random
import re
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Literal, get_args

from ....errors import InputError
from ..config import SimConfig
from ..optics.path import Path

Fault = Literal[
    "timeout", "late", "garbled", "cut", "drop", "unplug", "overrange", "inf", "nan", "ignored"
]

# What a message holds, as bits. A fault waits for a message that it can corrupt.
QUERY, READING, SETTING = 1, 2, 4
_BAD_NUMBERS = {"overrange": "9.9E37", "inf": "INF", "nan": "NAN"}
_NEEDS: dict[Fault, int] = {
    fault: READING if fault in _BAD_NUMBERS else SETTING if fault == "ignored" else QUERY
    for fault in get_args(Fault)
}
_NOISE = b"\x00\x7f\xb7\xfe\xff~?"
_LONGEST_RECORD = 200  # of a message that holds a block
_LONGEST_MESSAGE = 1 << 27

INTERRUPTED = (-410, "Query INTERRUPTED")
_UNTERMINATED = (-420, "Query UNTERMINATED")


@dataclass
class _Injected:
    fault: Fault
    count: int | None
    after: int


class Faults:
    def __init__(self, rate: float, seed: str) -> None:
        self.rate = rate
        self.struck: dict[Fault, int] = {}
        """How often each fault has hit."""
        self._injected: list[_Injected] = []
        self._random = random.Random(seed)

    def inject(self, fault: Fault, count: int | None, after: int) -> None:
        if fault not in _NEEDS:
            raise InputError(f"A fault must be one of {', '.join(_NEEDS)}, not {fault!r}.")
        if after < 0 or (count is not None and count < 1):
            raise InputError("A fault's count must be 1 or more, or None, and after 0 or more.")
        self._injected.append(_Injected(fault, 1 if fault == "unplug" else count, after))

    def clear(self) -> None:
        self._injected.clear()

    def next(self, holds: int) -> Fault | None:
        """The fault for a message that holds these things."""
        fault = self._next_injected(holds) if self._injected else None
        if fault is None and self.rate and holds and self._random.random() < self.rate:
            passing = [each for each, needs in _NEEDS.items() if needs & holds and each != "unplug"]
            fault = self._random.choice(passing)
        if fault is not None:
            self.struck[fault] = self.struck.get(fault, 0) + 1
        return fault

    def _next_injected(self, holds: int) -> Fault | None:
        due = next(
            (each for each in self._injected if not each.after and _NEEDS[each.fault] & holds), None
        )
        for each in self._injected:
            if each.after and holds & QUERY:
                each.after -= 1
        if due is None:
            return None
        if due.count is not None:
            due.count -= 1
            if not due.count:
                self._injected.remove(due)
        return due.fault

    def garble(self, body: bytes) -> bytes:
        """Line noise in place of one byte. In a binary block that is a byte of the header, since
        nothing can tell a corrupted sample from a true one."""
        at = self._random.randrange(2 if body.startswith(b"#") else max(1, len(body)))
        return body[:at] + bytes([self._random.choice(_NOISE)]) + body[at + 1 :]

    def cut(self, body: bytes) -> bytes:
        """The reply without its end."""
        return body[: self._random.randrange(max(1, len(body)))]


class HangUp(Exception):
    """The twin drops this connection."""


@dataclass(frozen=True)
class Parsed:
    """A message that is ready to run. `holds` has the bits QUERY, READING and SETTING."""

    holds: int
    run: Callable[[], bytes | None]


class Twin(ABC):
    on_serial_port: ClassVar[bool] = False
    needs_end_mark: ClassVar[bool] = False
    """Whether only the medium can say where a message ends, which a raw socket cannot."""
    suffix: ClassVar[str]
    ending = b"\n"

    def __init__(self, config: SimConfig, path: Path) -> None:
        self.config = config
        self.path = path
        self.serial = f"SIM{config.serial}{self.suffix}"
        self.recording = True
        self.received: list[str] = []
        self.received_at: list[float] = []
        """The `time.monotonic()` of each message in `received`."""
        self.exchanges = 0
        self.clears = 0
        """How many device clears have come."""
        self.faults = Faults(config.fault_rate, f"faults {config.seed} {self.suffix}")
        self.unplugged = False
        self.on_replug: Callable[[], None] = lambda: None
        self.busy_s = 0.0
        """How long the message in hand keeps its reply waiting, beyond the latency."""
        self.deaf_s = 0.0
        """It loses a message that comes sooner than this after the last that it took."""
        self.waking_s = 0.0
        """How long it ignores each new connection on a raw socket."""
        self.greeting = b""
        """What it, or a server in front of it, then says unasked."""
        self._fault: Fault | None = None
        self._ready_at_s = 0.0

    def inject(self, fault: Fault, count: int | None = 1, after: int = 0) -> None:
        """After `after` more exchanges, hit the next `count` that this fault can; None is all."""
        with self.path.lock:
            if fault == "unplug" and not after:
                self.unplugged = True
            else:
                self.faults.inject(fault, count, after)

    def replug(self) -> None:
        """Plug the cable back in, and call off every injected fault."""
        with self.path.lock:
            self.faults.clear()
            self.unplugged = False
        self.on_replug()

    def apply_previous_settings(self, draw: random.Random) -> None:  # noqa: B027
        """Take on settings that the last user might have left."""

    def queue_error(self, code: int, text: str) -> None:  # noqa: B027
        """Note an error, if the instrument keeps them."""

    def handle(self, message: str) -> tuple[bytes, bool]:
        """The bytes to send, and whether to hold them back until the next reply."""
        reply, late, wait_s = self.respond(message)
        if wait_s:
            time.sleep(wait_s)
        return reply, late

    def respond(self, message: str) -> tuple[bytes, bool, float]:
        """As `handle`, but at once, with the seconds that the reply should take."""
        with self.path.lock:
            if self.unplugged:
                raise HangUp
            if self.deaf_s:
                if (now_s := time.monotonic()) < self._ready_at_s:
                    return b"", False, 0.0
                self._ready_at_s = now_s + self.deaf_s
            parsed = self.parse(message)
            fault = self._fault = self.faults.next(parsed.holds)
            if fault in ("drop", "unplug"):
                self.unplugged = fault == "unplug"
                raise HangUp
            if self.recording:
                self.received_at.append(time.monotonic())
                self.received.append(message[:_LONGEST_RECORD] if "#" in message else message)
            self.busy_s = 0.0
            body = parsed.run()
            if body is None or fault == "timeout":
                return b"", False, 0.0
            if fault == "garbled":
                body = self.faults.garble(body)
            elif fault == "cut":
                body = self.faults.cut(body)
            self.exchanges += 1
            return body + self.ending, fault == "late", self.config.latency_s + self.busy_s

    @property
    def ignoring(self) -> bool:
        """Whether the settings in the message in hand are to be silently dropped."""
        return self._fault == "ignored"

    def reading(self, text: str) -> str:
        """A number for a reply, unless a fault corrupts it."""
        return _BAD_NUMBERS.get(self._fault, text) if self._fault else text

    @abstractmethod
    def parse(self, message: str) -> Parsed: ...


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
        whole_lines = data.endswith((b"\n", b"\r")) and b"#" not in data
        if whole_lines and not (self._partial or self._needs_end_mark):  # as nearly all data is
            return [line.decode("latin-1") for line in data.splitlines() if line.strip()]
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
            self.report(_UNTERMINATED)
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
