"""Notifying a listener of the laser's state, in a way that cannot delay the guard."""

import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from ..roles import LaserStatus


class StatusNotifier:
    """Call `queue` under the guard's mutex, and `notify` after it."""

    def __init__(self, listen: Callable[[LaserStatus], None]) -> None:
        self._listen = listen
        self._last: tuple[bool, tuple[str, ...]] | None = None
        self._pending: deque[LaserStatus] = deque()
        self._notifying = threading.Lock()

    def queue(self, status: LaserStatus) -> None:
        if self._last != (status.on, status.trips):
            self._last = (status.on, status.trips)
            self._pending.append(status)

    def notify(self) -> None:
        """If another thread is in the listener, that thread delivers the rest, in order."""
        while self._pending and self._notifying.acquire(blocking=False):
            try:
                with suppress(Exception):  # A display's failure must not get in the way of `off`.
                    self._listen(self._pending.popleft())
            finally:
                self._notifying.release()
