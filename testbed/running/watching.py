"""Progress and a way to stop, for all the sums that come before light."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ...core.heartbeat import on_heartbeat
from ...drivers.safety.stopping import Stop
from ..records import Planning

_EVERY_S = 0.5

Progress = Callable[[int, int], None]
"""Is told how many points are done, and of how many."""


@contextmanager
def watched(stop: Stop, listen: Callable[[Planning], None]) -> Iterator[Progress]:
    """Give a function to call before each point. Long sums repeat it, and can be stopped."""
    last, told_at = Planning(0, 1), time.monotonic()

    def progress(done: int, total: int) -> None:
        nonlocal last, told_at
        stop.check()
        last, told_at = Planning(done, total), time.monotonic()
        listen(last)

    def again() -> None:
        if time.monotonic() > told_at + _EVERY_S:
            progress(last.done, last.total)

    with on_heartbeat(again):
        yield progress
