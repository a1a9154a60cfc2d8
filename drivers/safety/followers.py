"""The open instruments whose outputs a guard switches off after its laser."""

import threading
from collections.abc import Callable
from contextlib import nullcontext, suppress

from ...errors import InstrumentError
from .shutdown import Follower

_TRIES = 2
_HURRIED_TIMEOUT_S = 0.5


class Followers:
    """A driver serves one thread, so each is switched off only by the thread that added it."""

    def __init__(self, on_fault: Callable[[InstrumentError], None]) -> None:
        self._on_fault = on_fault
        self._owned: list[tuple[Follower, int]] = []

    def add(self, follower: Follower) -> None:
        self._owned.append((follower, threading.get_ident()))

    def switch_off(self, *, hurry: bool) -> None:
        """A failure is recorded and not raised: the laser is off, and the results stand."""
        for follower, owner in self._owned:
            link = getattr(follower, "link", None) if hurry else None
            for _ in range(_TRIES if owner == threading.get_ident() else 0):
                try:
                    with link.waiting(_HURRIED_TIMEOUT_S) if link else nullcontext():
                        follower.switch_off()
                    break
                except InstrumentError as error:
                    with suppress(Exception):
                        self._on_fault(error)
