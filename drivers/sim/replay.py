"""One instrument's part of a transcript, played back to its driver and put to its twin."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any
from unittest import mock

from ..base import Driver
from ..options import USB_MESSAGE_BYTES
from ..roles import Connection
from ..scpi import NUMBER
from ..transport.stream import Transport
from ..transport.transcript import RecordedExchange, TranscriptPart
from .bench import SimBench
from .config import TWINS, SimConfig
from .wire.twin import Twin

_SAME_NUMBER = 1e-3
_SERIAL = re.compile(r"MASKED|SIM")


def _twin_of(part: TranscriptPart) -> Twin | None:
    role: Any = part.role.removeprefix("range_")
    if part.driver not in TWINS.get(role, ()):
        return None
    if part.driver == "keysight-33500b":  # One with two channels takes what any model does.
        both = SimConfig(generator=part.driver, attenuator=part.driver, two_channels=True)
        return SimBench(both, recording=False).generator
    chosen: dict[str, Any] = {role: part.driver}
    twin: Twin = getattr(SimBench(replace(SimConfig(), **chosen), recording=False), role)
    return twin


class RecordedInstrument:
    """Answers a message as the instrument did, at the place that best fits what went before."""

    def __init__(self, part: TranscriptPart) -> None:
        self.part = part
        self.answered = 0
        self.links = 0
        """How often the instrument was opened. All but the first time follow a failure."""
        self.unknown: dict[str, int] = {}
        """Each message that is not recorded, with the link that first sent it. A twin answers."""
        self._places: dict[str, list[int]] = defaultdict(list)
        for place, exchange in enumerate(part.exchanges):
            self._places[exchange.message].append(place)
        self._runs: dict[int, int] = {}  # how many messages in a row match, up to each place
        self._last = -1
        self._diverged = False  # Recorded replies do not fit what follows an unrecorded message.
        self.twin = _twin_of(part)
        self._held_back: list[str] = []  # The twin gets them only once it is needed.

    def answer(self, message: str, payload: bytes) -> bytes:
        self._held_back.append(message + payload.decode("latin-1"))
        if message not in self._places:
            self.unknown.setdefault(message, self.links)
            self._diverged = True
        elif _sets(message):
            self._diverged = False
        if self._diverged and not ("IDN?" in message and message in self._places):
            held_back, self._held_back = self._held_back, []
            return [self.twin.respond(each)[0] for each in held_back][-1] if self.twin else b""
        self._runs = {at: self._runs.get(at - 1, 0) + 1 for at in self._places[message]}
        self._last = max(self._runs, key=lambda at: (self._runs[at], at > self._last, -at))
        self.answered += 1
        return b"".join(map(_as_sent, self.part.exchanges[self._last].replies))


def _sets(message: str) -> bool:
    return any("?" not in each for each in message.split(";"))


def _as_sent(reply: str | bytes) -> bytes:
    if isinstance(reply, bytes):
        return b"#9%09d%b\n" % (len(reply), reply)
    # A serial number of its own keeps a replay from taking another's lock on the laser.
    reply = re.sub("MASKED|SIMULATED", rf"\g<0>{os.getpid()}", reply)
    return f"{reply}\n".encode("latin-1", "replace")


class _RecordedLink(Transport):
    def __init__(self, connection: Connection, recording: RecordedInstrument) -> None:
        super().__init__(connection, "\n")
        self.longest = USB_MESSAGE_BYTES if recording.part.bus == "USB" else None
        self._recording = recording
        self._unread = bytearray()

    def _write(self, text: str, payload: bytes) -> None:
        super()._write(text, payload)
        self._unread += self._recording.answer(text, payload)

    def _line(self) -> bytes:
        return self._bytes(self._unread.find(b"\n") + 1)

    def _bytes(self, count: int) -> bytes:
        if not 0 < count <= len(self._unread):
            raise TimeoutError
        data = bytes(self._unread[:count])
        del self._unread[:count]
        return data

    def _reset(self) -> None:
        self._unread.clear()

    def _send(self, data: bytes) -> None:
        """`_write` has the message."""

    def _apply_timeout(self) -> None:
        """A reply is there at once, or never."""

    def close(self) -> None:
        """It holds no port."""


@contextmanager
def replaying(part: TranscriptPart) -> Iterator[RecordedInstrument]:
    """In this block every driver that is opened talks to the transcript, and to no instrument."""
    recording = RecordedInstrument(part)

    def make_link(driver: Driver) -> Transport:
        recording.links += 1
        return _RecordedLink(driver.connection, recording)

    with mock.patch.object(Driver, "_make_link", make_link):
        yield recording


@dataclass(frozen=True)
class TwinDifference:
    message: str
    recorded: str
    simulated: str


def twin_differences(part: TranscriptPart) -> list[TwinDifference] | None:
    """Each message that the twin answers otherwise, once. None if the driver has no twin.

    Words must agree, and so must numbers that read a setting back. Other numbers are readings.
    """
    if (twin := _twin_of(part)) is None:
        return None
    found: dict[str, TwinDifference] = {}
    after_a_setting = False
    for exchange in part.exchanges:
        if any(isinstance(each, bytes) for each in exchange.replies):
            continue  # Its samples are noise, and its length is in a reply before it.
        upload = bytes(exchange.upload_bytes).decode()  # A transcript keeps only its length.
        reply = twin.respond(exchange.message + upload)[0].decode("latin-1")
        lines = [line.strip() for line in reply.split("\n")]
        recorded, simulated = (_joined(each, exchange) for each in (exchange.replies, lines))
        sets = _sets(exchange.message)
        is_identity = _SERIAL.search(recorded) and _SERIAL.search(simulated)
        if not (is_identity or _agree(recorded, simulated, sets or after_a_setting)):
            difference = TwinDifference(exchange.message, recorded, simulated)
            found.setdefault(exchange.message, difference)
        after_a_setting = sets and not recorded
    return list(found.values())


def _joined(replies: list[str | bytes] | list[str], exchange: RecordedExchange) -> str:
    """Without blank lines, or an echo of the message."""
    return ";".join(str(each) for each in replies if each not in ("", exchange.message))


def _agree(recorded: str, simulated: str, read_back: bool) -> bool:
    ours, theirs = (
        re.split(f"({NUMBER})", each.upper().replace(" ", "")) for each in (simulated, recorded)
    )
    if ours[::2] != theirs[::2]:
        return False
    numbers = zip(map(float, ours[1::2]), map(float, theirs[1::2]), strict=True)
    return not read_back or all(
        abs(one - other) <= _SAME_NUMBER * abs(other) + 1e-12 for one, other in numbers
    )
