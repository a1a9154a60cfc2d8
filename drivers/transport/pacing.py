"""The least time between messages, for an instrument that loses quick ones."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from ..roles import Connection
from .addresses import canonical


class Pace:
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


_paces: dict[tuple[str, str], Pace] = {}


def pace_of(connection: Connection) -> Pace:
    key = canonical(connection.address).lower(), connection.options.get("adapter", "")
    return _paces.setdefault(key, Pace())
