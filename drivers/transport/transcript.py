"""A file of all that passed between drivers and their instruments, fit to be made public.

Each instrument has a line `ROLE = {JSON}`, and then lines `SECONDS ROLE DIRECTION TEXT`, where the
direction is as in the wire log. A block is its length, then its start, deflated and in base64.
"""

import base64
import getpass
import json
import logging
import re
import socket
import time
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TextIO

from ...errors import InputError, StorageError
from ..options import bus_of
from ..roles import Connection
from .stream import MOST_BYTES, logging_to

TITLE = "# fsoharq transcript, format 1"
_KEPT_BYTES = 2500  # of a block: the whole of a scope's reading, on which its ranging depends
_MOST_FILE_BYTES = 1 << 26

_INSTRUMENT = re.compile(r"(\w+) = (\{.*\})")
_MESSAGE = re.compile(r" *\d+\.\d+ (\w+) ([<>!]) ?(.*)")
_BLOCK = re.compile(r"block of (\d+) bytes: ([\w+/=]*)")
_UPLOAD = re.compile(r"(.*) and (\d+) bytes")
_LABELLED_SERIAL = re.compile(r"(?:^NO|\bS/?N|\bSerial(?: N\w*\.?)?) ?[:=#] ?([\w-]+)", re.I)
_HOST = re.compile(r"\b\d{1,3}(?:\.\d{1,3}){3}\b|\b[\dA-F]{2}(?:[:-][\dA-F]{2}){5}\b", re.I)
_MODEL = re.compile(r"\d{5}[A-C]")  # as Keysight's greetings name one
_LOOPBACK = re.compile(r"\b(127\.0\.0\.1|localhost)\b")


def _serials_in(identity: str) -> list[str]:
    """The third field, and any long number: a greeting may come first, or there be no commas."""
    if len(fields := identity.split(",")) > 2:
        return [fields[2].strip(), *re.findall(r"(?<![\w.])\w*\d{6}\w*(?![\w.])", identity)]
    found = re.findall(r"\b(?:\w*\d{5}|SIM)\w*", identity)
    return [each for each in found if not _MODEL.fullmatch(each)]


def _private_names() -> list[str]:
    names = [socket.gethostname()]
    with suppress(OSError, KeyError, RuntimeError):  # an account with no name or no home
        names += [str(Path.home()), getpass.getuser()]
    return names


class Transcriber(logging.Handler):
    """Masks each message of the wire log, and appends it to the file at once."""

    def __init__(self, file: TextIO) -> None:
        super().__init__()
        self.failure: OSError | None = None
        self._file = file
        self._began_s = time.monotonic()
        self._masks = dict.fromkeys(_private_names(), "MASKED")
        self._identities_due: dict[str, int] = {}
        self._last_sent: dict[str, str] = {}

    def describe(self, connection: Connection, job: Mapping[str, Any]) -> None:
        """Start an instrument's part. `job` has what a replay needs to ask the same of it."""
        options = dict(connection.options)
        places = [connection.address, options.pop("adapter", "")]
        for place in places:
            # A USB address holds the serial number, and a network's the host.
            parts = [part for part in re.split("::|//|[:,]", place)[1:] if not part.isdigit()]
            self._masks |= dict.fromkeys([place, *parts], "MASKED")
        about = {
            "driver": connection.driver,
            "bus": bus_of(connection.address),
            "loopback": any(map(_LOOPBACK.search, places)),
            "options": options,
            "job": job,
        }
        self._append(f"{connection.role} = {json.dumps(about)}")

    def emit(self, record: logging.LogRecord) -> None:
        assert isinstance(record.args, tuple)
        role, direction, text = map(str, record.args)
        if direction == ">":
            self._identities_due[role] = self._identities_due.get(role, 0) + text.count("IDN?")
            self._last_sent[role] = text
        elif (block := getattr(record, "block", None)) is not None:
            text += ": " + base64.b64encode(zlib.compress(block[:_KEPT_BYTES], 9)).decode()
        else:
            text = self._masked(role, text)
        self._append(f"{time.monotonic() - self._began_s:8.3f} {role} {direction} {text}")

    def _masked(self, role: str, text: str) -> str:
        serials = _LABELLED_SERIAL.findall(text)
        identity = text.partition(";")[0]
        # An identity may come late, or after a greeting that looks like one.
        due = self._identities_due.get(role, 0)
        awaited = due or "IDN?" in self._last_sent.get(role, "")
        if (
            awaited
            and re.search("[A-Za-z]{3}.*[ ,]", identity)
            and (found := _serials_in(identity))
        ):
            self._identities_due[role] = max(due - 1, 0)
            serials += found
        else:  # A firmware's version may look like a host.
            text = _HOST.sub("MASKED", text)
        for serial in serials:
            self._masks[serial] = "SIMULATED" if serial.startswith("SIM") else "MASKED"
        # The serial number 0 tells nothing, and a short number would spoil other replies.
        for secret in sorted(self._masks, key=len, reverse=True):
            could_be_a_value = re.fullmatch(r"\d{3,4}", secret) and secret not in serials
            if len(secret) > 2 and secret in text and not could_be_a_value:
                whole = rf"(?<![\w.+-]){re.escape(secret)}(?![\w]|\.\d)"
                text = re.sub(whole, self._masks[secret], text)
        return text

    def _append(self, line: str) -> None:
        try:
            print(line, file=self._file, flush=True)
        except OSError as error:  # Raising here would cut an exchange short.
            self.failure = error


@contextmanager
def transcribing(path: Path, heading: str) -> Iterator[Transcriber]:
    """Append all exchanges of the block to a transcript, which is made if it does not exist."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        file = path.open("a+", encoding="utf-8", errors="replace", newline="\n")
    except OSError as error:
        raise InputError(f"Cannot write the transcript {path}: {error.strerror}.") from None
    transcriber = Transcriber(file)
    try:
        file.seek(0)
        if file.read(len(TITLE)) not in ("", TITLE):
            raise InputError(f"{path} exists, and is not a transcript. Choose another name.")
        transcriber._append(f"{TITLE}\n# {heading}")
        with logging_to(transcriber):
            yield transcriber
    finally:
        with suppress(OSError):
            file.close()
    if transcriber.failure:
        raise StorageError(f"The transcript {path} is incomplete: {transcriber.failure.strerror}.")


@dataclass
class RecordedExchange:
    """A message, and the lines and blocks that came before the next. Of an upload, the length."""

    message: str
    upload_bytes: int = 0
    replies: list[str | bytes] = field(default_factory=list)


@dataclass
class TranscriptPart:
    """One instrument's part of a transcript."""

    role: str
    driver: str
    bus: str
    loopback: bool
    options: dict[str, Any]
    job: dict[str, Any]
    exchanges: list[RecordedExchange] = field(default_factory=list)

    @property
    def lines(self) -> list[str]:
        replies = (reply for each in self.exchanges for reply in each.replies)
        return [reply for reply in replies if isinstance(reply, str)]

    @property
    def on_hardware(self) -> bool:
        """Whether a real instrument answered. A server on the same computer is none."""
        lines = self.lines
        return bool(lines) and not self.loopback and not any("SIMULATED" in each for each in lines)


def read_transcript(path: Path) -> list[TranscriptPart]:
    """The parts that hold any message. Raises `InputError` for a file that is no transcript."""
    try:
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            text = file.read(_MOST_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read the transcript {path}: {error.strerror}.") from None
    if not text.startswith(TITLE):
        raise InputError(f"{path} is not a transcript, such as `check --transcript` writes.")
    if len(text) > _MOST_FILE_BYTES:
        raise InputError(f"{path} is longer than a transcript may be, {_MOST_FILE_BYTES:,} bytes.")
    parts: list[TranscriptPart] = []
    for number, line in enumerate(text.split("\n"), 1):
        try:
            _take_line(line.rstrip(), parts)
        except (ValueError, TypeError, LookupError, zlib.error):
            raise InputError(f"{path}, line {number}, is damaged: {line[:60]!a}.") from None
    return [part for part in parts if part.exchanges]


def _take_line(line: str, parts: list[TranscriptPart]) -> None:
    if not line or line.startswith("#"):
        return
    if instrument := _INSTRUMENT.fullmatch(line):
        part = TranscriptPart(instrument[1], **json.loads(instrument[2]))
        kinds = [type(each) for each in (part.driver, part.options, part.job)]
        if kinds != [str, dict, dict] or part.exchanges:
            raise TypeError
        parts.append(part)
        return
    if not (message := _MESSAGE.fullmatch(line)):
        raise ValueError
    role, direction, text = message.groups()
    exchanges = [part for part in parts if part.role == role][-1].exchanges
    if direction == ">":
        text.encode("ascii")
        if upload := _UPLOAD.fullmatch(text):
            exchanges.append(RecordedExchange(upload[1], _length(upload[2])))
        else:
            exchanges.append(RecordedExchange(text))
    elif direction == "<":
        block = _BLOCK.fullmatch(text)
        reply = _whole_block(block) if block else text.encode("ascii").decode("unicode_escape")
        exchanges[-1].replies.append(reply)


def _length(text: str) -> int:
    if int(text) > MOST_BYTES:
        raise ValueError
    return int(text)


def _whole_block(block: re.Match[str]) -> bytes:
    """Its start, repeated up to its length."""
    length = _length(block[1])
    start = zlib.decompressobj().decompress(base64.b64decode(block[2]), _KEPT_BYTES)
    return (start * (length // max(len(start), 1) + 1))[:length]
