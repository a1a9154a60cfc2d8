"""Counters of the frames that a modem under test sends and loses: a user's own, and iperf3."""

import math
import re
import shutil
import subprocess
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from numbers import Real
from queue import SimpleQueue
from threading import Thread
from typing import Any, Protocol, TypeVar

from ...errors import FsoharqError, InputError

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
_PATIENCE_S = 60.0  # for one call of a counter
_FIRST_REPORT = re.compile(r"sec .*bits/sec +(\d+) *\r?\n")
_TOTAL = r"-\s*([\d.]+) +sec .* (-?\d+)/ *(\d+) \(.*\) +{}"


class Counter(Protocol):
    """Counts the frames that cross a modem under test, for `play`.

    Both methods are called once for each point, on one thread that is not the caller's, while the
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
        if numbers and 0 <= lost <= sent < 2**63:
            return int(sent), int(lost)
    raise CounterFailed(
        f"The counter's stop() returned {counts!r:.100}. Expected two whole numbers: the frames "
        "sent, and how many of those were lost."
    )


class CounterThread:
    """Makes a counter's calls, so that the light is watched and a stop heeded while one lasts."""

    def __init__(self) -> None:
        self._calls: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        Thread(target=self._serve, name="counter", daemon=True).start()

    def _serve(self) -> None:
        for call in iter(self._calls.get, None):
            call()

    def submit(self, method: Callable[[], T]) -> Future[T]:
        result: Future[T] = Future()

        def call() -> None:
            try:
                result.set_result(method())
            except BaseException as error:
                result.set_exception(error)

        self._calls.put(call)
        return result

    def call(self, name: str, method: Callable[[], T], watch: Callable[[], None]) -> T:
        """The method's result. Meanwhile `watch` is called often."""
        result, end_s = self.submit(method), time.monotonic() + _PATIENCE_S
        while not wait([result], 0.02).done:
            watch()
            if time.monotonic() > end_s:
                raise CounterFailed(f"The counter's {name}() took over {_PATIENCE_S:g} s.")
        error = result.exception()
        if error is None or isinstance(error, CounterFailed):
            return result.result()
        problem = f"The counter's {name}() raised {type(error).__name__}: {error}"
        raise CounterFailed(problem) from error

    def close(self) -> None:
        self._calls.put(None)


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
        self._closed = False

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
        for attempt in range(_TRIES):
            time.sleep(attempt * _RETRY_S)  # The server may be busy, or the modem not yet locked.
            if self._closed or self._connected():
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

    def close(self) -> None:
        """End a test that is under way. Any thread may call this."""
        self._closed = True
        self._end()
