"""A request to stop, which any thread or signal handler may make."""

import os
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress

from ...errors import LaserNotOff, Stopped

POLL_S = 0.01
SIGNALS = [
    getattr(signal, name)
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK")
    if hasattr(signal, name)
]
_POLLS_PER_CHECK = 10
_STUCK_S = 2.2  # from switching off, for the work to notice a stop
_wakeup_sockets: list[socket.socket] = []  # those that this process has given to `set_wakeup_fd`


def _forget_wakeup() -> None:
    """A signal to a forked child, as when a user's pool of workers ends, is not ours."""
    if _wakeup_sockets:
        signal.set_wakeup_fd(-1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_wakeup)


class Stop:
    """Once requested, the guard switches the laser off and the work ends at its next step.

    A polled flag and not an Event: a signal handler that took a lock could deadlock.
    """

    def __init__(self) -> None:
        self.cause: Stopped | None = None
        self.since_s = time.time()  # An `fsoharq off` after this stops work not yet under way.
        self._signal_handled = False
        self._signal_socket: socket.socket | None = None
        self._on_stuck: Callable[[Stopped], None] = lambda _: None

    def request(self, reason: str, signal_number: int | None = None) -> None:
        """Ask for a stop, from any thread. The first reason stands.

        Parameters
        ----------
        reason, signal_number
            As for `Stopped`.
        """
        if self.cause is None:
            self.cause = Stopped(reason, signal_number)

    def check(self) -> None:
        """Raise `Stopped` if a stop was requested."""
        if self.cause is not None:
            raise self.cause

    def sleep(self, seconds: float) -> None:
        """Sleep, but raise `Stopped` as soon as a stop is requested.

        Parameters
        ----------
        seconds
            For how long.
        """
        end = time.perf_counter() + seconds
        self.check()
        while (left := end - time.perf_counter()) > 0:
            time.sleep(min(left, POLL_S))
            self.check()

    @contextmanager
    def on_signals(self, interrupt: Callable[[], bool] = lambda: False) -> Iterator[None]:
        """Turn Ctrl-C, SIGTERM and SIGHUP into a request, so that none cuts an exchange short.

        Use it in a `with` block. Off the main thread Python allows no handlers, and this does
        nothing.

        Parameters
        ----------
        interrupt
            Says whether it is safe for the first signal to raise `Stopped` at once, too.
        """

        def handle(number: int, _frame: object) -> None:
            self._request_by_signal(number)
            assert self.cause is not None
            first = self.cause.signal_number is not None and not self._signal_handled
            self._signal_handled = True
            if first and interrupt():
                self.check()

        numbers = SIGNALS if threading.current_thread() is threading.main_thread() else []
        # nohup ignores SIGHUP so that a run outlives its terminal; that choice stands.
        numbers = [
            number
            for number in numbers
            if number.name != "SIGHUP" or signal.getsignal(number) is not signal.SIG_IGN
        ]
        before = {number: signal.signal(number, handle) for number in numbers}
        try:
            with self._signal_thread() if numbers and not self._signal_socket else nullcontext():
                yield
        finally:
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _request_by_signal(self, number: int) -> None:
        self.request(f"stopped by {signal.Signals(number).name}", number)

    @contextmanager
    def _signal_thread(self) -> Iterator[None]:
        """Receive signals on a thread, since no handler runs while the main one is in native code.

        The interpreter writes each signal's number to a socket as soon as it arrives.
        """
        reader, writer = socket.socketpair()
        reader.setblocking(True)  # whatever default timeout the program has set
        writer.setblocking(False)
        previous = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)

        def listen() -> None:
            with reader, suppress(OSError):
                # It stays unread until this thread can run, which the watchdog checks for.
                while reader.recv(1, socket.MSG_PEEK):
                    received = reader.recv(1)
                    if received[0] in SIGNALS:
                        self._request_by_signal(received[0])
                    elif previous >= 0:  # An event loop of the caller's is waiting for this one.
                        with suppress(OSError):
                            os.write(previous, received)

        try:
            self._signal_socket = reader
            _wakeup_sockets.append(writer)
            threading.Thread(target=listen, name="signals", daemon=True).start()
            yield
        finally:
            signal.set_wakeup_fd(previous)
            self._signal_socket = None
            _wakeup_sockets.remove(writer)
            with writer, suppress(OSError):
                writer.shutdown(socket.SHUT_WR)  # A forked child's copy would keep it open.


def signal_fd(stop: Stop) -> int | None:
    """Where this stop's signals wait until they are read, if a child process can inherit that."""
    return stop._signal_socket.fileno() if stop._signal_socket and os.name == "posix" else None


def when_stuck(stop: Stop, action: Callable[[Stopped], None]) -> None:
    """Have the guard's thread call `action` if the laser is off, yet the work ignores the stop."""
    stop._on_stuck = action


@contextmanager
def off_on_stop_thread(
    stop: Stop, check: Callable[[], None], off: Callable[[], None]
) -> Iterator[None]:
    """A second thread that calls `off` as soon as a stop is requested, without waiting for the
    working thread. `check`, called less often, may request one."""
    done = threading.Event()

    def watch() -> None:
        polls = 0
        while stop.cause is None and not done.wait(POLL_S):
            polls += 1
            if polls % _POLLS_PER_CHECK == 0:
                check()
        if stop.cause is not None:
            with suppress(LaserNotOff):  # The guard tries again as it closes, and raises.
                off()
                if not done.wait(_STUCK_S):
                    stop._on_stuck(stop.cause)

    thread = threading.Thread(target=watch, name="laser-guard", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
