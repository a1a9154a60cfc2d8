"""A worker process: it does the window's jobs one at a time, and stops when the window is gone.

The window sends ("job", number, pickled function and arguments), ("stop", reason), ("pause",
bool), ("answer", bool), ("order", one for the monitor) and ("wire",). The worker sends (number,
"update" | "done" | "failed", value) and (0, "wire", lines). A thread listens, so that a stop
arrives whatever the job is doing.
"""

import logging
import os
import pickle
import queue
import sys
import threading
import time
import traceback
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from typing import IO, Any

from ...drivers.transport.stream import wire
from ...errors import FsoharqError, LaserNotOff
from ...testbed.running.supervisor import Control


class MessagePipe:
    """Python objects over a pair of pipes. `send` never waits, so neither end blocks the other."""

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


LINES = 2000
_WIDTH = 300
Message = tuple[float, str, tuple[object, ...]]  # Unix time, a format and its values


class WireLogBuffer(logging.Handler):
    """The newest messages to and from the instruments, in bounded memory."""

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


_BACKLOG = 20


class JobContext:
    """A job's first argument: its messages to and from the window."""

    def __init__(self, pipe: MessagePipe, number: int, wire_log: WireLogBuffer) -> None:
        self._pipe, self.number, self.wire_log = pipe, number, wire_log
        self.control = Control()
        self.answer: bool | None = None
        self.orders: deque[Any] = deque()

    def send(self, update: object) -> None:
        self._pipe.send(self.number, "update", update)

    @property
    def backlogged(self) -> bool:
        """Whether the window has stopped reading, so that optional updates should be skipped."""
        return self._pipe.backlog > _BACKLOG


class _Worker:
    def __init__(self, pipe: MessagePipe) -> None:
        self._pipe = pipe
        self._jobs: queue.SimpleQueue[tuple[JobContext, bytes] | None] = queue.SimpleQueue()
        self._contexts: dict[int, JobContext] = {}
        self._wire_log = WireLogBuffer()
        self._window_gone = False

    def listen(self) -> None:
        try:
            for kind, *values in self._pipe:
                if kind == "job":
                    context = self._contexts[values[0]] = JobContext(
                        self._pipe, values[0], self._wire_log
                    )
                    self._jobs.put((context, values[1]))
                elif kind == "wire":
                    self._pipe.send(0, "wire", as_lines(self._wire_log.messages.copy()))
                else:
                    self._order(kind, values[0])
        finally:
            self._window_gone = True
            self._order("stop", "stopped because the window ended")
            self._jobs.put(None)

    def _order(self, kind: str, value: object) -> None:
        for context in self._contexts.copy().values():
            if kind == "stop":
                context.control.request(str(value))
            elif kind == "pause":
                context.control.paused = value is True
            elif kind == "order":
                context.orders.append(value)
            else:
                context.answer = value is True

    def work(self) -> None:
        while job := self._jobs.get():
            context, call = job
            try:
                function, arguments = pickle.loads(call)
                self._pipe.send(context.number, "done", function(context, *arguments))
            except Exception as error:
                if isinstance(error, LaserNotOff) and self._window_gone:
                    with suppress(OSError):
                        print(f"fsoharq: {error}", file=sys.stderr, flush=True)
                self._pipe.send(context.number, "failed", as_fsoharq_error(error))
            del self._contexts[context.number]


def as_fsoharq_error(error: BaseException) -> FsoharqError:
    """Any failure as a sentence for the user. An unexpected one also prints its traceback."""
    if isinstance(error, FsoharqError):
        return error
    if isinstance(error, OSError):
        return FsoharqError(str(error))
    with suppress(OSError, AttributeError):
        traceback.print_exception(error)
    return FsoharqError(
        f"There was an error in fsoharq itself ({type(error).__name__}: {error}). Please "
        "report it, with the details that it printed at the terminal or in its log."
    )


def main() -> None:
    # Use copies of stdin and stdout, so that no library or child can write into the pipes.
    pipe = MessagePipe(os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb"))
    nowhere = os.open(os.devnull, os.O_RDWR)
    for standard in (0, 1):
        os.dup2(nowhere, standard)
    worker = _Worker(pipe)
    threading.Thread(target=worker.listen, name="listener", daemon=True).start()
    worker.work()
    pipe.close(1.0)
