"""The window's end of a worker process. Instruments and solvers run there, and never here.

Processes and not threads: drawing would hold the GIL against the packet loop, and a solver would
hold it against the window.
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

from ...drivers.processes import cause_of_exit, start_child
from ...errors import FsoharqError
from ..jobs import worker
from ..jobs.worker import MessagePipe
from ..qt import Child, signal

T = TypeVar("T")
Failed = Callable[[FsoharqError], object]


class WorkerDied(FsoharqError):
    """The process ended during a job."""


def _ignore(_: object) -> None:
    pass


class _Listeners(NamedTuple):
    job: Callable[..., object]
    done: Callable[[Any], object] = _ignore
    failed: Failed = _ignore
    updates: Callable[[Any], object] = _ignore


class Worker(Child):
    """A worker process, started when first needed and again after it has died.

    `failed` is given the error of any job that has no listener of its own for it.
    """

    wire = signal(list)
    _received = signal(object)

    def __init__(self, parent: QObject, failed: Failed, *, low_priority: bool = False) -> None:
        super().__init__(parent)
        self._failed = failed
        self.process: subprocess.Popen[bytes] | None = None
        self._pipe: MessagePipe | None = None
        self._low_priority, self._closed = low_priority, False
        self._jobs: dict[int, _Listeners] = {}
        self._numbers = itertools.count(1)
        self._received.connect(self._dispatch)

    @property
    def busy(self) -> bool:
        return bool(self._jobs)

    def ensure_started(self) -> None:
        if self._pipe or self._closed:
            return
        # In a session of its own, Ctrl-C reaches the window alone, which then stops the job.
        self.process = process = start_child(worker.__name__)
        if self._low_priority:
            with suppress(psutil.Error):
                psutil.Process(process.pid).nice(getattr(psutil, "BELOW_NORMAL_PRIORITY_CLASS", 5))
        assert process.stdin is not None
        assert process.stdout is not None
        self._pipe = MessagePipe(process.stdout, process.stdin)
        threading.Thread(target=self._read, args=(process, self._pipe), daemon=True).start()

    def _read(self, process: "subprocess.Popen[bytes]", pipe: MessagePipe) -> None:
        try:
            for message in pipe:
                self._pass_on(message)
        finally:
            pipe.close()  # If it is still running, the worker now stops its job.
            self._pass_on((0, "ended", cause_of_exit(worker.__name__, process)))
            process.wait()

    def _pass_on(self, message: object) -> None:
        if not self._closed:
            with suppress(RuntimeError):  # The window has just been destroyed.
                self._received.emit(message)

    def submit(
        self,
        job: Callable[..., T],
        *arguments: object,
        done: Callable[[T], object],
        failed: Failed | None = None,
        updates: Callable[[Any], object] = _ignore,
    ) -> None:
        """Queue `job(context, *arguments)`. The listeners are called on the window's thread."""
        self.ensure_started()
        number, call = next(self._numbers), pickle.dumps((job, arguments))
        self._jobs[number] = _Listeners(job, done, failed or self._failed, updates)
        self.order("job", number, call)

    def discard(self, job: Callable[..., object]) -> None:
        """Ignore whatever still comes from the calls of this job that were submitted so far."""
        for number, listeners in self._jobs.items():
            if listeners.job is job:
                self._jobs[number] = _Listeners(job)

    def order(self, *message: object) -> None:
        if self._pipe:
            self._pipe.send(*message)

    def _dispatch(self, message: tuple[int, str, Any]) -> None:
        number, kind, value = message
        if self._closed:
            return
        if kind == "wire":
            self.wire.emit(value)
        elif kind == "ended":
            jobs, self._jobs, self._pipe = self._jobs, {}, None
            for listeners in jobs.values():
                text = f"The process that did the work ended unexpectedly ({value})."
                listeners.failed(WorkerDied(text))
        elif kind == "update":
            self._jobs[number].updates(value)
        else:
            listeners = self._jobs.pop(number)
            (listeners.done if kind == "done" else listeners.failed)(value)

    def close(self) -> None:
        """The process stops what can be stopped, finishes the rest, and ends by itself."""
        self._closed = True
        if self._pipe:
            self._pipe.close(0.5)
            self._pipe = None
