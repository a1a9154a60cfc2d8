"""The guard's second thread, which switches off without waiting for the one that works."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from fsoharq.drivers.stopping import POLL_S, Stop
from fsoharq.errors import LaserNotOff

_POLLS_A_LOOK = 10


@contextmanager
def sentinel(stop: Stop, look: Callable[[], None], off: Callable[[], None]) -> Iterator[None]:
    """Call `off` as soon as a stop is requested. `look`, called less often, may request one."""
    done = threading.Event()

    def watch() -> None:
        polls = 0
        while stop.cause is None and not done.wait(POLL_S):
            polls += 1
            if polls % _POLLS_A_LOOK == 0:
                look()
        if stop.cause is not None:
            with suppress(LaserNotOff):  # The guard tries again as it closes, and raises.
                off()

    thread = threading.Thread(target=watch, name="laser-guard", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
