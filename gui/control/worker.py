"""The window's end of a worker process. Instruments and solvers run there, and never here.

Processes and not threads: drawing would take the interpreter from the packet loop, and a solver
would take it from the window.
"""

import itertools
import pickle
import subprocess
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import psutil
from PyQt6.QtCore import QObject

from ...errors import FsoharqError
from ...processes import cause_of_exit, start_child
from ..jobs import worker
from ..jobs.line import Line
from ..qt import Child, signal

T = TypeVar("T")


class WorkerDied(FsoharqError):
    """The process ended with a job in hand."""


class _Listeners(NamedTuple):
    done: Callable[[Any], object]
    failed: Callable[[FsoharqError], object]
    news: Callable[[Any], object]


class Worker(Child):
    """Starts when first needed, and again after a death. A `humble` one yields the processor."""

    wire = signal(list)
    _heard = signal(object)

    def __init__(self, parent: QObject, *, humble: bool = False) -> None:
        super().__init__(parent)
        self.process: subprocess.Popen[bytes] | None = None
        self._line: Line | None = None
        self._humble, self._closed = humble, False
        self._jobs: dict[int, _Listeners] = {}
        self._numbers = itertools.count(1)
        self._heard.connect(self._dispatch)

    @property
    def busy(self) -> bool:
        return bool(self._jobs)

    def wake(self) -> None:
        if self._line or self._closed:
            return
        # In a session of its own, Ctrl-C reaches the window alone, which then stops the job.
        self.process = process = start_child(worker.__name__)
        if self._humble:
            with suppress(psutil.Error):
                psutil.Process(process.pid).nice(getattr(psutil, "BELOW_NORMAL_PRIORITY_CLASS", 5))
        assert process.stdin is not None
        assert process.stdout is not None
        self._line = Line(process.stdout, process.stdin)
        threading.Thread(target=self._read, args=(process, self._line), daemon=True).start()

    def _read(self, process: "subprocess.Popen[bytes]", line: Line) -> None:
        try:
            for message in line:
                self._pass_on(message)
        finally:
            line.close()  # If it lives on, the worker now stops its job.
            self._pass_on((0, "ended", cause_of_exit(worker.__name__, process)))
            process.wait()

    def _pass_on(self, message: object) -> None:
        if not self._closed:
            with suppress(RuntimeError):  # The window has just been destroyed.
                self._heard.emit(message)

    def submit(
        self,
        job: Callable[..., T],
        *arguments: object,
        done: Callable[[T], object],
        failed: Callable[[FsoharqError], object],
        news: Callable[[Any], object] = lambda _: None,
    ) -> None:
        """Queue `job(port, *arguments)`. The listeners are called on the window's thread."""
        self.wake()
        number, call = next(self._numbers), pickle.dumps((job, arguments))
        self._jobs[number] = _Listeners(done, failed, news)
        self.order("job", number, call)

    def order(self, *message: object) -> None:
        if self._line:
            self._line.send(*message)

    def _dispatch(self, message: tuple[int, str, Any]) -> None:
        number, kind, value = message
        if self._closed:
            return
        if kind == "wire":
            self.wire.emit(value)
        elif kind == "ended":
            jobs, self._jobs, self._line = self._jobs, {}, None
            for listeners in jobs.values():
                text = f"The process that did the work ended unexpectedly ({value})."
                listeners.failed(WorkerDied(text))
        elif kind == "news":
            self._jobs[number].news(value)
        else:
            listeners = self._jobs.pop(number)
            (listeners.done if kind == "done" else listeners.failed)(value)

    def close(self) -> None:
        """The process stops what can be stopped, finishes the rest, and ends by itself."""
        self._closed = True
        if self._line:
            self._line.close(0.5)
            self._line = None
