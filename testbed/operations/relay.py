"""Running work that gives light on another thread than its listener, which may be slow or stuck.

The listener stays on the caller's thread, where its plots and connections belong, and the work
gets a thread of its own. The work waits for a quick listener, which can so stop it at the very
record that it receives. A slow one falls behind, and still gets every record, in order.
"""

import contextvars
import logging
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Any, Generic, TypeVar

from ...drivers.roles import LaserStatus
from ...drivers.safety.stopping import POLL_S, Stop
from ...drivers.transport.stream import wire
from ...errors import LaserNotOff

T = TypeVar("T")
R = TypeVar("R")

_QUICK_S = 0.001  # A listener may take this long over every record.
_ALLOWANCE_S = 0.5  # What it takes beyond that comes out of this allowance,
_REFILL = 0.05  # which grows back by this share of the time that passes.
_MOST_BYTES, _RECORD_BYTES = 200e6, 1000
_MOST_MESSAGES = 200_000
_ENDED: Any = object()


def no_listener(_: object) -> None:
    """The listener of work that has none."""


def _size(record: object) -> int:
    return _RECORD_BYTES + sum(each.nbytes for each, _ in getattr(record, "captures", ()))


class Relay(Generic[R]):
    """What the work calls in place of the listener, whose errors it raises.

    A listener's `ignores`, if it has any, are the types of record that it is not given.
    """

    def __init__(self, listen: Callable[[R], None]) -> None:
        self._listen = listen
        self._ignored = object if listen is no_listener else getattr(listen, "ignores", ())
        self._records: SimpleQueue[tuple[R, threading.Lock | None]] = SimpleQueue()
        self._failure: BaseException | None = None
        self._sent_bytes = self._delivered_bytes = 0  # bytes; one thread writes each
        self._allowance_s, self._since_s = _ALLOWANCE_S, time.monotonic()

    @property
    def backlogged(self) -> bool:
        """Whether so much is undelivered that the work should wait, with the light off."""
        return self._sent_bytes - self._delivered_bytes > _MOST_BYTES

    def __call__(self, record: R) -> None:
        if isinstance(record, self._ignored):
            return
        if isinstance(record, LaserStatus):  # The guard sends these, and must not wait.
            self._records.put((record, None))
            return
        caught_up = self._sent_bytes == self._delivered_bytes and self._allowance_s > 0
        self._sent_bytes += _size(record)
        delivered = threading.Lock()
        delivered.acquire()
        allowance_s = max(self._allowance_s, 0.0)
        self._records.put((record, delivered))
        if caught_up:
            delivered.acquire(timeout=allowance_s + _QUICK_S)
        if self._failure is not None:
            raise self._failure

    def serve(self, work: "Callable[[Relay[R]], T]", stop: Stop) -> T:
        """Run the work on its thread, and the listener on this one."""
        with ThreadPoolExecutor(1, "bench") as pool:
            done = pool.submit(contextvars.copy_context().run, work, self)
            try:
                done.add_done_callback(lambda _: self._records.put((_ENDED, None)))
                self._deliver()
            except BaseException as error:  # such as from a signal handler of the caller's own
                stop.request(f"stopped by {type(error).__name__}")
                if isinstance(alarm := done.exception(), LaserNotOff):
                    raise alarm from error
                raise
        result = done.result()
        if self._failure is not None:
            raise self._failure
        return result

    def _deliver(self) -> None:
        """Pass records on until the work has ended."""
        while True:
            try:  # In short waits, since only a running main thread can handle a signal.
                record, delivered = self._records.get(timeout=POLL_S)
            except Empty:
                continue
            if record is _ENDED:
                return
            if delivered is None:
                with suppress(Exception):  # A display's failure is not the laser's.
                    self._listen(record)
                continue
            if self._failure is None:
                self._call_listener(record)
            self._delivered_bytes += _size(record)
            delivered.release()

    def _call_listener(self, record: R) -> None:
        start_s = time.monotonic()
        try:
            self._listen(record)
        except BaseException as error:
            self._failure = error
        end_s = time.monotonic()
        had_s = min(self._allowance_s + _REFILL * (start_s - self._since_s), _ALLOWANCE_S)
        self._allowance_s = max(had_s - max(end_s - start_s - _QUICK_S, 0.0), -_QUICK_S)
        self._since_s = end_s


@contextmanager
def _wire_log_on_thread() -> Iterator[None]:
    """A log's handlers get a thread too: a stuck one would hold back even the off command."""
    if not wire.isEnabledFor(logging.DEBUG):
        yield
        return
    waiting: SimpleQueue[logging.LogRecord] = SimpleQueue()
    lost = 0

    def divert(message: logging.LogRecord) -> bool:
        nonlocal lost
        if waiting.qsize() < _MOST_MESSAGES:
            waiting.put(message)
        else:
            lost += 1
        return False

    def write() -> None:
        for message in iter(waiting.get, _ENDED):
            wire.callHandlers(message)

    writer = threading.Thread(target=write, name="wire-log", daemon=True)
    writer.start()
    wire.addFilter(divert)
    try:
        yield
    finally:
        wire.removeFilter(divert)
        waiting.put(_ENDED)
        writer.join()
        if lost:
            wire.warning("%d messages are missing above, since this log fell behind.", lost)


def relayed(work: Callable[[Relay[R]], T], listen: Callable[[R], None], stop: Stop) -> T:
    """Do `work`, which sends its records to the relay that it is given, and obeys `stop`.

    Returns once the work has ended and the listener has had every record. Signals request the stop.
    """
    relay = Relay(listen)
    with stop.on_signals(), _wire_log_on_thread():
        return work(relay) if listen is no_listener else relay.serve(work, stop)
