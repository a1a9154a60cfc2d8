"""A worker process: it does the window's jobs one at a time, and stops when the window is gone.

The window sends ("job", number, pickled function and arguments), ("stop", reason), ("pause",
bool), ("answer", bool), ("order", one for the monitor) and ("wire",). The worker sends (number,
"news" | "done" | "failed", value) and (0, "wire", lines). A thread listens, so that a stop is heard
whatever the job is doing.
"""

import os
import pickle
import queue
import sys
import threading
import traceback
from collections import deque
from contextlib import suppress
from typing import Any

from ...errors import FsoharqError, LaserNotOff
from ...testbed.running.supervisor import Control
from .line import Line
from .wire_log import WireLog, as_lines

_BACKLOG = 20


class Port:
    """A job's first argument: its way to the window."""

    def __init__(self, line: Line, number: int, wire_log: WireLog) -> None:
        self._line, self.number, self.wire_log = line, number, wire_log
        self.control = Control()
        self.answer: bool | None = None
        self.orders: deque[Any] = deque()

    def tell(self, news: object) -> None:
        self._line.send(self.number, "news", news)

    @property
    def behind(self) -> bool:
        """Whether the window has stopped reading, so that news it can do without should wait."""
        return self._line.backlog > _BACKLOG


class _Worker:
    def __init__(self, line: Line) -> None:
        self._line = line
        self._jobs: queue.SimpleQueue[tuple[Port, bytes] | None] = queue.SimpleQueue()
        self._ports: dict[int, Port] = {}
        self._wire_log = WireLog()
        self._orphaned = False

    def listen(self) -> None:
        try:
            for kind, *values in self._line:
                if kind == "job":
                    port = self._ports[values[0]] = Port(self._line, values[0], self._wire_log)
                    self._jobs.put((port, values[1]))
                elif kind == "wire":
                    self._line.send(0, "wire", as_lines(self._wire_log.messages.copy()))
                else:
                    self._order(kind, values[0])
        finally:
            self._orphaned = True
            self._order("stop", "stopped because the window ended")
            self._jobs.put(None)

    def _order(self, kind: str, value: object) -> None:
        for port in self._ports.copy().values():
            if kind == "stop":
                port.control.request(str(value))
            elif kind == "pause":
                port.control.paused = value is True
            elif kind == "order":
                port.orders.append(value)
            else:
                port.answer = value is True

    def work(self) -> None:
        while job := self._jobs.get():
            port, call = job
            try:
                function, arguments = pickle.loads(call)
                self._line.send(port.number, "done", function(port, *arguments))
            except Exception as error:
                if isinstance(error, LaserNotOff) and self._orphaned:
                    with suppress(OSError):
                        print(f"fsoharq: {error}", file=sys.stderr, flush=True)
                self._line.send(port.number, "failed", explained(error))
            del self._ports[port.number]


def explained(error: BaseException) -> FsoharqError:
    """Any failure as a sentence. One that is nobody's intention also leaves its traceback."""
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
    # The pipes move out of the way of a library that prints, and of this process's children.
    line = Line(os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb"))
    nowhere = os.open(os.devnull, os.O_RDWR)
    for standard in (0, 1):
        os.dup2(nowhere, standard)
    worker = _Worker(line)
    threading.Thread(target=worker.listen, name="listener", daemon=True).start()
    worker.work()
    line.close(1.0)
