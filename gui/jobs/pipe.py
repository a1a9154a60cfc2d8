"""Python objects over a pair of pipes, between the window and a worker process of its own."""

import pickle
import queue
import threading
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, Any


class MessagePipe:
    """`send` never waits for the other end, so neither end can stall the other."""

    def __init__(self, incoming: IO[bytes], outgoing: IO[bytes]) -> None:
        self._incoming, self._outgoing = incoming, outgoing
        self._outbox: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._writer = threading.Thread(target=self._write, name="pipe", daemon=True)
        self._writer.start()

    @property
    def backlog(self) -> int:
        return self._outbox.qsize()

    def send(self, *message: object) -> None:
        self._outbox.put(pickle.dumps(message))

    def _write(self) -> None:
        with suppress(OSError), self._outgoing:
            while (data := self._outbox.get()) is not None:
                self._outgoing.write(data)
                self._outgoing.flush()

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        """Each message, until the other end closes or dies."""
        with suppress(EOFError, OSError, pickle.UnpicklingError), self._incoming:
            while True:
                yield pickle.load(self._incoming)

    def close(self, wait_s: float = 0.0) -> None:
        """Close the outgoing pipe, once all that was sent has been written."""
        self._outbox.put(None)
        self._writer.join(wait_s)
