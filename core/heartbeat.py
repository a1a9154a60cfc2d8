"""A heartbeat from long computations, so that their caller can show progress or stop them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listener: ContextVar[Callable[[], None] | None] = ContextVar("heartbeat", default=None)


def heartbeat() -> None:
    """Long sums call this at least a few times a second. The listener may raise to end them."""
    if listener := _listener.get():
        listener()


@contextmanager
def on_heartbeat(listener: Callable[[], None]) -> Iterator[None]:
    """Hear each `heartbeat` on this thread."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
