"""What every simulated instrument shares: its record of messages, and its faults."""

import random
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from ..config import SimConfig
from ..optics.path import Path
from .faults import BAD_NUMBERS, Fault, Faults

_LONGEST_RECORD = 200  # of a message that holds a block


class HangUp(Exception):
    """The twin drops this connection."""


@dataclass(frozen=True)
class Parsed:
    """A message that is ready to run. `holds` has the bits QUERY, READING and SETTING."""

    holds: int
    run: Callable[[], bytes | None]


class Twin(ABC):
    on_serial_port: ClassVar[bool] = False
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
        self._hears_at_s = 0.0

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
                if (now_s := time.monotonic()) < self._hears_at_s:
                    return b"", False, 0.0
                self._hears_at_s = now_s + self.deaf_s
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
        return BAD_NUMBERS.get(self._fault, text) if self._fault else text

    @abstractmethod
    def parse(self, message: str) -> Parsed: ...
