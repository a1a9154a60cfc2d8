"""A second process that puts the laser out when its controller is killed or hangs.

The controller writes one line of JSON to the watchdog's standard input, then single bytes:
armed, disarmed, or still working.
"""

import dataclasses
import json
import os
import queue
import signal
import sys
import threading
import time
from contextlib import ExitStack, suppress

import psutil

from ...errors import FsoharqError, LaserNotOff
from ...processes import start_child
from ..registry import check_connection
from ..roles import Connection
from .locks import Claim
from .shutdown import switch_off
from .stopping import SIGNALS

_ARM, _DISARM, _BEAT, _GONE = b"A", b"D", b".", b""
_BEAT_S = 0.1
_STOP_GRACE_S = 1.5  # for a controller to answer `fsoharq off` by itself
_PATIENCE_S = 8.0
# A new controller outwaits the old watchdog, which would otherwise put out the new run's light.
_HANDOVER_S = 3 * _PATIENCE_S


class Watchdog:
    """The controller's end. Starting returns at once; `arm` waits until the process is ready."""

    def __init__(self, connection: Connection, hang_timeout_s: float) -> None:
        self._process = start_child(__name__)
        self._ready = False
        self._armed = False
        self._next_beat = 0.0
        orders = {
            "connection": dataclasses.asdict(connection),
            "hang_timeout_s": hang_timeout_s,
            "pid": os.getpid(),
        }
        self._send(json.dumps(orders).encode() + b"\n")

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def _send(self, message: bytes) -> None:
        assert self._process.stdin
        with suppress(OSError, ValueError):  # The guard learns of a death through `alive`.
            os.write(self._process.stdin.fileno(), message)

    def wait_until_ready(self) -> None:
        assert self._process.stdout
        self._ready = self._ready or self._process.stdout.readline().strip() == b"ready"
        if not (self._ready and self.alive):
            raise FsoharqError("The laser's watchdog process did not start, so it stays off.")

    def arm(self) -> None:
        self.wait_until_ready()
        self._armed = True
        self._send(_ARM)

    def disarm(self) -> None:
        self._armed = False
        self._send(_DISARM)

    def beat(self) -> None:
        """Call from the thread that does the work: a timer would beat on through a hang."""
        if (now := time.monotonic()) >= self._next_beat:
            self._next_beat = now + _BEAT_S
            self._send(_BEAT)

    def close(self) -> None:
        """If still armed, the watchdog stays to make its own attempts at switching off."""
        assert self._process.stdin and self._process.stdout  # noqa: PT018
        with suppress(OSError):
            self._process.stdin.close()
        self._process.stdout.close()
        if not self._armed:
            self._process.kill()
            self._process.wait()


def _listen(messages: "queue.SimpleQueue[bytes]") -> None:
    while message := os.read(0, 1):
        messages.put(message)
    messages.put(_GONE)


def _running(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def _put_out(connection: Connection, controller: psutil.Process, why: str) -> None:
    def free_the_port() -> None:
        # A hung controller keeps a serial or USB port to itself. Its packets are all committed.
        if why == "hung":
            with suppress(psutil.Error):
                controller.kill()

    try:
        switch_off(connection, _PATIENCE_S, stop_holder=why == "hung", on_failure=free_the_port)
        message = f"the controller {why}; the laser is now off, confirmed."
    except LaserNotOff as error:
        message = str(error)
    with suppress(OSError):
        print(f"fsoharq watchdog: {message}", file=sys.stderr, flush=True)


def _watch(connection: Connection, controller: psutil.Process, hang_timeout_s: float) -> None:
    messages: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(messages,), daemon=True).start()
    claim = Claim.of_address(connection.address)
    armed = handled = False
    heard = time.monotonic()
    message: bytes | None
    while True:
        try:
            message = messages.get(timeout=0.1)
        except queue.Empty:
            # A forked child of the controller would keep the pipe open after a kill.
            message = None if _running(controller) else _GONE
        if message == _GONE:
            if armed:
                _put_out(connection, controller, "ended")
            return
        if message is not None:
            armed = message == _ARM or (armed and message != _DISARM)
            heard, handled = time.monotonic(), False
        elif armed and not handled:
            silent_s = time.monotonic() - heard
            if silent_s > hang_timeout_s or (silent_s > _STOP_GRACE_S and claim.asked_to_stop()):
                _put_out(connection, controller, "hung")
                handled = True


def main() -> None:
    # A signal to every process (a shutdown, pkill) must leave this one to finish its job.
    for number in SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    line = b""
    while not line.endswith(b"\n"):  # Unbuffered, so that no later byte is swallowed.
        if not (byte := os.read(0, 1)):
            return
        line += byte
    orders = json.loads(line)
    connection = Connection(**orders["connection"])
    check_connection(connection)  # Loads the driver now, not in the emergency.
    claim = Claim.of_address(connection.address)
    with ExitStack() as stack:
        try:
            controller = psutil.Process(orders["pid"])
            stack.enter_context(claim.held(connection.name, _HANDOVER_S, "watch"))
            os.write(1, b"ready\n")
        except (psutil.Error, OSError, FsoharqError):
            return  # The controller is gone already, or finds no "ready" and gives no light.
        _watch(connection, controller, orders["hang_timeout_s"])
