"""The watchdog's process. It ends when its controller has, and the laser is dealt with.

The controller writes lines to its standard input. The first, in JSON, names the laser. Each later
one shows that the controller still works, and is empty, or is an update in JSON: `armed`,
`simulated` or a `follower`.
"""

import json
import os
import queue
import signal
import socket
import sys
import threading
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from typing import IO

import psutil

from ...errors import FsoharqError, LaserNotOff
from ..options import link_kind
from ..registry import check_connection, find_driver
from ..roles import Connection
from . import alarms
from .locks import Claim
from .shutdown import switch_off, switch_off_follower
from .stopping import SIGNALS
from .windows import on_session_end, show_alarm

READY = b"ready"

_PIPE_CLOSED = b""
_ENDED, _HUNG, _SIGNED_OUT = "the controller ended", "the controller hung", "the session ended"
_STOP_GRACE_S = 1.5  # for a controller to answer `fsoharq off` by itself
_SIGNAL_GRACE_S = 0.03  # for a controller to read a signal by itself
_RETRY_FOR_S = 8.0
# A new controller waits for the old watchdog to end, or that would switch the new run's laser off.
_HANDOVER_S = 3 * _RETRY_FOR_S


class _SimulatorEnded(Exception):
    """A run's own simulator dies with the run's process tree, and leaves nothing to switch off."""


def running(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def _print(message: str) -> None:
    """On a thread, which outlives the loop, since a terminal may hold its output for ever."""

    def write() -> None:
        with suppress(OSError):
            print(f"fsoharq watchdog: {message}", file=sys.stderr, flush=True)

    threading.Thread(target=write, daemon=False).start()


def _nothing_listens(error: BaseException | None) -> bool:
    while error is not None and not isinstance(error, ConnectionRefusedError):
        error = error.__cause__ or error.__context__
    return error is not None


@dataclass
class _WatchdogLoop:
    laser: Connection
    claim: Claim
    controller: psutil.Process
    hang_timeout_s: float
    armed: bool = False
    simulated: bool = False
    followers: list[Connection] = field(default_factory=list)
    _switching_off: threading.Lock = field(default_factory=threading.Lock)

    def run(self, lines: "queue.SimpleQueue[bytes]") -> None:
        received_s, handled = time.monotonic(), False
        line: bytes | None
        while True:
            try:
                line = lines.get(timeout=0.1)
            except queue.Empty:
                # A forked child of the controller would keep the pipe open after a kill.
                line = None if running(self.controller) else _PIPE_CLOSED
            if line == _PIPE_CLOSED:
                return self._switch_off(_ENDED)
            if line is not None:
                self._update(line)
                received_s, handled = time.monotonic(), False
            elif self.armed and not handled:
                timeout_s = self.hang_timeout_s
                if self.claim.asked_to_stop():
                    timeout_s = min(timeout_s, _STOP_GRACE_S)
                if time.monotonic() - received_s > timeout_s:
                    self._switch_off(_HUNG)
                    handled = True

    def _update(self, line: bytes) -> None:
        with suppress(ValueError):  # an empty line, or one that the controller's death cut short
            fields = json.loads(line)
            self.armed = fields.get("armed", self.armed)
            self.simulated = fields.get("simulated", self.simulated)
            if "follower" in fields:
                self.followers.append(Connection(**fields["follower"]))

    def watch_signals(self, signals: socket.socket) -> None:
        """Act on a signal that the controller leaves unread.

        None of its threads can run while native code holds Python's interpreter lock.
        """
        with suppress(OSError):
            while signals.recv(1, socket.MSG_PEEK):
                time.sleep(_SIGNAL_GRACE_S)
                with suppress(BlockingIOError):
                    unread = signals.recv(64, socket.MSG_PEEK | socket.MSG_DONTWAIT)
                    if self.armed and set(unread) & set(SIGNALS):
                        # One try. If the controller keeps the port, `run` takes this for a hang.
                        with suppress(LaserNotOff):
                            switch_off(self.laser, 0.0)
                        return

    def session_ends(self) -> None:
        """Windows ends this process once this returns, or sooner if it is slow."""
        self.claim.ask_to_stop()
        self._switch_off(_SIGNED_OUT)

    def _switch_off(self, why: str) -> None:
        alive = why != _ENDED

        def failed(error: Exception) -> None:
            if self.simulated and _nothing_listens(error):
                alarms.clear(self.laser)
                raise _SimulatorEnded
            # A live controller keeps a serial or USB port to itself. Its packets are all committed.
            if alive:
                with suppress(psutil.Error):
                    self.controller.kill()

        with self._switching_off:
            try:
                if self.armed:
                    switch_off(self.laser, _RETRY_FOR_S, stop_holder=alive, on_failure=failed)
                    alarms.clear(self.laser)
                    own_light = self.laser.role == "attenuator"
                    state = "attenuator is now at its darkest" if own_light else "laser is now off"
                    _print(f"{why}; the {state}, confirmed.")
            except _SimulatorEnded:
                return
            except LaserNotOff as error:
                alarms.record(self.laser, error, simulated=self.simulated)
                _print(str(error))
                threading.Thread(target=show_alarm, args=(str(error),), daemon=False).start()
            for follower in self.followers:
                switch_off_follower(follower, _print)


def _load(laser: Connection) -> None:
    """Load the driver and its link before any light: that takes far longer than switching off."""
    links = find_driver(laser).links  # first, since a plug-in may import NumPy
    # pyvisa imports NumPy if it can, which would take a third of this process's start-up.
    sys.modules.setdefault("numpy", None)  # type: ignore[arg-type]
    with suppress(Exception):
        if link_kind(laser, links) == "visa":
            from ..transport.visa import manager_for

            manager_for(laser.address)
        else:
            from ..transport import serial_port  # noqa: F401
    if sys.modules["numpy"] is None:  # A plug-in may yet need it.
        del sys.modules["numpy"]
    check_connection(laser)


def _read_lines(pipe: IO[bytes], lines: "queue.SimpleQueue[bytes]") -> None:
    with suppress(OSError):
        for line in pipe:
            lines.put(line)
    lines.put(_PIPE_CLOSED)


def main() -> None:
    # A signal to every process (a shutdown, pkill) must leave this one to finish its job.
    for number in SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    # Unbuffered: a thread that waits in a buffered read holds a lock that Python needs at its exit.
    pipe = os.fdopen(0, "rb", buffering=0, closefd=False)
    if not (line := pipe.readline()).endswith(b"\n"):
        return
    settings = json.loads(line)
    laser = Connection(**settings["laser"])
    _load(laser)
    claim = Claim.of_address(laser.address)
    claim.ignore_old_stops(before_s=settings["since_s"])
    with ExitStack() as stack:
        try:
            watch = _WatchdogLoop(
                laser, claim, psutil.Process(settings["pid"]), settings["hang_timeout_s"]
            )
            stack.enter_context(claim.held(laser.name, _HANDOVER_S, "watch"))
            on_session_end(watch.session_ends)
            os.write(1, READY + b"\n")
        except (psutil.Error, OSError):
            return  # The controller is gone already.
        except FsoharqError as error:
            sys.exit(str(error))  # The controller finds no "ready", and gives no light.
        if settings.get("signal_fd") is not None:
            signals = socket.socket(fileno=settings["signal_fd"])
            threading.Thread(target=watch.watch_signals, args=(signals,), daemon=True).start()
        lines: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        threading.Thread(target=_read_lines, args=(pipe, lines), daemon=True).start()
        watch.run(lines)
