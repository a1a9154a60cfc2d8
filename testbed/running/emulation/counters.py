"""Counters of the frames that a modem under test sends and loses: a user's own, and iperf3."""

import math
import re
import shutil
import subprocess
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from numbers import Real
from queue import SimpleQueue
from threading import Event, Thread
from typing import Any, Protocol, TypeVar

from ....errors import FsoharqError, InputError

T = TypeVar("T")

_USUAL_PORT = 5201
_ADDRESS = re.compile(r"(?:(\w[\w.-]*)|\[([\w:.%]+)\])(?::(\d{1,5}))?", re.ASCII)
_BARE_IPV6 = re.compile(r"[0-9a-fA-F]*:[0-9a-fA-F]*:[\w:.%]*", re.ASCII)
_REPORT_S = 0.1  # iperf3's shortest interval between reports
_CONNECT_S, _TRIES, _RETRY_S = 5.0, 3, 1.0
_ENDING_S = 15.0
_IN_FLIGHT_S = 0.02
_LATE = 0.05  # of the duration
_POLL_S = 0.002
_PATIENCE_S = 60.0  # for a counter's calls
_CLOSING_S = 1.0
_FIRST_REPORT = re.compile(r"sec .*bits/sec +(\d+) *\r?\n")
_TOTAL = r"-\s*([\d.]+) +sec .* (-?\d+)/ *(\d+) \(.*\) +{}"


class Counter(Protocol):
    """Counts the frames that cross a modem under test, for `play`.

    Both methods are called once for each point, on a thread that is not the caller's, while the
    fades play. A counter that needs a working link to begin and to end sets the attribute
    `needs_steady_light = True`. The fades then play only between its two calls.
    """

    def start(self) -> None:
        """Begin counting from zero."""

    def stop(self) -> tuple[int, int]:
        """Stop counting.

        Returns
        -------
        tuple of int
            The frames sent since `start`, and how many of them were lost.
        """


class CounterFailed(FsoharqError):
    """A counter gave no count."""


def require_counter(counter: object) -> None:
    if isinstance(counter, type):
        raise InputError(f"counter is the class {counter.__name__}. Give an object of it.")
    for method in ("start", "stop"):
        if not callable(getattr(counter, method, None)):
            raise InputError(
                "counter needs the methods start() and stop(), of which the second returns the "
                f"frames sent and lost. A {type(counter).__name__} has no {method}()."
            )


def checked_counts(counts: Any) -> tuple[int, int]:
    """What a counter's `stop` returned, as the frames sent and lost."""
    with suppress(TypeError, ValueError, OverflowError):
        sent, lost = counts
        numbers = all(isinstance(each, Real) and each == math.floor(each) for each in (sent, lost))
        if numbers and sent == lost == 0:
            raise CounterFailed("The counter says that no frames were sent, so there is no loss.")
        if numbers and 0 <= lost <= sent < 2**63:
            return int(sent), int(lost)
    raise CounterFailed(
        f"The counter's stop() returned {counts!r:.100}. Expected two whole numbers: the frames "
        "sent, and how many of those were lost."
    )


def _host_and_port(address: str) -> tuple[str, int]:
    if _BARE_IPV6.fullmatch(address):
        return address, _USUAL_PORT
    found = _ADDRESS.fullmatch(address)
    if not found or not 0 < (port := int(found[3] or _USUAL_PORT)) < 65536:
        raise InputError(
            f"--iperf3: expected HOST or HOST:PORT, where `iperf3 -s` runs, not {address!r}."
        )
    return found[1] or found[2], port


class Iperf3:
    """Sends UDP datagrams to an iperf3 server for `duration_s`, and counts those that are lost.

    A test begins with one datagram that must arrive, and ends with an exchange over TCP, so both
    need steady light. Its text is read and not its JSON, which comes only at the end and so does
    not show when the datagrams begin.
    """

    needs_steady_light = True

    def __init__(
        self, address: str, duration_s: float, bitrate_bps: float, datagram_bytes: int
    ) -> None:
        self.address, self._seconds = address.strip(), duration_s + _REPORT_S
        host, port = _host_and_port(self.address)
        if (program := shutil.which("iperf3")) is None:
            raise InputError("--iperf3 needs the program iperf3, and there is none on the PATH.")
        self._rate_hz = bitrate_bps / (8 * datagram_bytes)
        if self._rate_hz * _REPORT_S < 1:
            raise InputError(
                f"playback.bitrate gives {self._rate_hz:.2g} datagrams a second, and at least "
                f"{1 / _REPORT_S:g} are needed. Raise it, or lower playback.datagram."
            )
        options = {
            "--client": host,
            "--port": port,
            "--bitrate": round(bitrate_bps),
            "--length": datagram_bytes,
            "--blockcount": round(self._rate_hz * self._seconds),
            "--interval": _REPORT_S,
            "--connect-timeout": round(1000 * _CONNECT_S / 2),
        }
        self._command = [program, "--udp", "--forceflush"]
        self._command += [f"{name}={value}" for name, value in options.items()]
        self._process: subprocess.Popen[bytes] | None = None
        self._lines: list[str] = []
        self._reader = Thread()
        self._before = 0  # datagrams that were sent before `start` returned
        self._cancelled = Event()

    def _launch(self) -> subprocess.Popen[bytes]:
        process = self._process = subprocess.Popen(
            self._command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            start_new_session=True,  # Ctrl-C is for fsoharq, which then ends it.
        )
        lines = self._lines = []

        def read() -> None:
            assert process.stdout is not None
            with process.stdout as output:
                for line in output:
                    lines.append(line.decode(errors="replace"))

        self._reader = Thread(target=read, name="iperf3", daemon=True)
        self._reader.start()
        return process

    def _end(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.wait()

    def _failure(self, what: str) -> CounterFailed:
        errors = [line.strip() for line in self._lines if line.startswith("iperf3:")]
        said = errors[-1].removeprefix("iperf3: ").removeprefix("error - ") if errors else ""
        return CounterFailed(
            f"iperf3 {what} {self.address}: {said.rstrip('.:') or 'there was no answer'}. Check "
            "that `iperf3 -s` runs there, and that the link works in steady light."
        )

    def _connected(self) -> bool:
        self._launch()
        end_s = time.monotonic() + _CONNECT_S
        while self._reader.is_alive() and time.monotonic() < end_s:
            if first := _FIRST_REPORT.search("".join(self._lines)):
                self._before = int(first[1])
                return True
            time.sleep(_POLL_S)
        self._end()
        return False

    def start(self) -> None:
        self._cancelled.clear()
        for attempt in range(_TRIES):
            # The server may still be busy, or the modem not yet locked.
            if self._cancelled.wait(attempt * _RETRY_S) or self._connected():
                return
        raise self._failure("could not begin a test with")

    def stop(self) -> tuple[int, int]:
        self._reader.join(_ENDING_S)
        self._end()
        totals = "".join(self._lines[-12:])
        sender, receiver = (re.search(_TOTAL.format(end), totals) for end in ("sender", "receiver"))
        if not (sender and receiver and self._process and self._process.returncode == 0):
            raise self._failure("did not finish its test with")
        if float(sender[1]) > (1 + _LATE) * self._seconds + _REPORT_S:
            raise CounterFailed(
                f"iperf3 took {sender[1]} s over datagrams meant for {self._seconds:g} s, so not "
                "all of them met the fades. Lower playback.bitrate."
            )
        sent, lost, last_seen = int(sender[3]), max(int(receiver[2]), 0), int(receiver[3])
        # The server counts only the gaps before the last datagram that it saw. Those after that
        # one were lost too, unless they are so few that they may still have been on their way.
        if sent - last_seen > _IN_FLIGHT_S * self._rate_hz + 1:
            lost += sent - last_seen
        else:
            sent = min(sent, last_seen)
        sent = max(sent - self._before, 0)
        return sent, min(lost, sent)

    def cancel(self) -> None:
        """End a test that is under way. Any thread may call this."""
        self._cancelled.set()
        self._end()


class Counting:
    """One point's count. Its steps run on a thread of their own, while the light is watched.

    `start_s` is the Unix time at which it began, and `frames` are those sent and lost. `since_s` is
    when the counter started, on `time.monotonic`.
    """

    def __init__(self, counter: Counter | None, settle_s: float, duration_s: float) -> None:
        self._counter, self._settle_s, self._duration_s = counter, settle_s, duration_s
        self._steps: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._cancelled, self._counting = Event(), False
        self.start_s = self.seconds = self.since_s = math.nan
        self.frames: tuple[int, int] | None = None
        self._thread = Thread(target=self._serve, name="counter", daemon=True)
        self._thread.start()

    def _serve(self) -> None:
        for step in iter(self._steps.get, None):
            step()
        # If the point was given up, its traffic must still end.
        if self._counting and self._counter is not None:
            with suppress(Exception):
                self._counter.stop()

    def begin(self, *steps: Callable[[], None]) -> Callable[[], bool]:
        """Returns a function that says whether the steps have ended, and raises their failure."""
        ended: Future[None] = Future()
        end_s = time.monotonic() + self._settle_s + self._duration_s + _PATIENCE_S

        def take_steps() -> None:
            try:
                for step in steps:
                    if not self._cancelled.is_set():
                        step()
                ended.set_result(None)
            except BaseException as error:
                ended.set_exception(error)

        def has_ended() -> bool:
            if ended.done():
                ended.result()
            elif time.monotonic() > end_s:
                raise FsoharqError(f"The counter did not answer within {_PATIENCE_S:g} s.")
            return ended.done() and ended.exception() is None

        self._steps.put(take_steps)
        return has_ended

    def start(self) -> None:
        if not self._cancelled.wait(self._settle_s) and self._counter is not None:
            _called("start", self._counter.start)
            self._counting, self.since_s = True, time.monotonic()

    def wait(self) -> None:
        self.start_s, began_s = time.time(), time.monotonic()
        self._cancelled.wait(self._duration_s)
        self.seconds = time.monotonic() - began_s

    def stop(self) -> None:
        if self._counter is not None:
            self._counting = False
            self.frames = checked_counts(_called("stop", self._counter.stop))

    def close(self) -> None:
        self._cancelled.set()
        self._steps.put(None)
        if isinstance(self._counter, Iperf3) and self.frames is None:
            self._counter.cancel()
        self._thread.join(_CLOSING_S)


def _called(name: str, method: Callable[[], T]) -> T:
    try:
        return method()
    except CounterFailed:
        raise
    except Exception as error:
        problem = f"The counter's {name}() raised {type(error).__name__}: {error}"
        raise CounterFailed(problem) from error
