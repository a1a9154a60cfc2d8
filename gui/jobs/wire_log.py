"""The newest messages to and from the instruments, in bounded memory."""

import logging
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime

from ...drivers.transport.stream import wire

LINES = 2000
_WIDTH = 300
Message = tuple[float, str, tuple[object, ...]]  # Unix time, a format and its values


class WireLogBuffer(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.messages: deque[Message] = deque(maxlen=LINES)

    def emit(self, record: logging.LogRecord) -> None:
        self._keep("%s", record.getMessage())

    def _keep(self, form: str, *values: object, **_: object) -> None:
        self.messages.append((time.time(), form, values))

    @contextmanager
    def listening(self, *, alone: bool = False) -> Iterator[None]:
        """With `alone`, other handlers get nothing: making their records would slow a run."""
        level = wire.level
        wire.setLevel(logging.DEBUG)
        wire.addHandler(self)
        if alone:
            vars(wire)["debug"] = self._keep
        try:
            yield
        finally:
            vars(wire).pop("debug", None)
            wire.removeHandler(self)
            wire.setLevel(level)


def as_lines(messages: Iterable[Message]) -> list[str]:
    """Each message as text, which sorts by time."""
    return [
        f"{datetime.fromtimestamp(time_s).isoformat(' ', 'microseconds')}  {form % values}"[:_WIDTH]
        for time_s, form, values in messages
    ]
