"""One link for all the roles that an instrument serves."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace

from ..roles import Connection
from .addresses import canonical
from .stream import Transport


@dataclass
class SharedLink:
    """A link, and what every driver that uses it must agree on. Most links have one driver."""

    link: Transport
    in_step: bool = False
    """Whether the next reply will be to the next query."""
    marker_first: bool = False
    """Whether the next synchronisation begins with the marker query, and not the identity."""
    resets: int = 0
    lock: threading.RLock = field(default_factory=threading.RLock)
    """Held for an exchange, since the guard's thread may switch a laser off at any time."""
    errors: dict[object, list[str]] = field(default_factory=dict)
    """For each open driver, the errors that another has cleared from the instrument's one queue."""

    def join(self, driver: object, connection: Connection) -> None:
        """Add a driver. The link keeps its first wiring, with the longest timeout and gap."""
        link = self.link
        if self.errors:
            link.timeout_s = max(link.timeout_s, connection.timeout_s)
            link.set_gap(max(link.connection.gap_s, connection.gap_s))
        self.errors[driver] = []

    def name_after(self, connection: Connection) -> None:
        """Have errors and the wire log name the role whose exchange it is."""
        link = self.link
        if link.connection.role != connection.role:
            link.connection = replace(
                link.connection, role=connection.role, driver=connection.driver
            )


_opened: ContextVar[dict[tuple[str, str], SharedLink] | None] = ContextVar("links", default=None)


def instrument_at(connection: Connection) -> tuple[str, str]:
    """What two connections to one instrument have in common."""
    return canonical(connection.address), connection.options.get("adapter", "")


def open_links() -> dict[tuple[str, str], SharedLink]:
    """The links of the present `sharing_links` block, by `instrument_at`; outside one, none."""
    links = _opened.get()
    return {} if links is None else links


@contextmanager
def sharing_links() -> Iterator[Callable[[], object]]:
    """Drivers opened in this block share a link wherever they have the same address.

    It gives a function that ends this early, so that drivers opened later have their own links.
    """
    _opened.set({})
    try:
        yield lambda: _opened.set(None)
    finally:
        _opened.set(None)
