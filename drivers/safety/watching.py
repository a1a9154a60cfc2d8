"""The watchdog's process. It ends when its controller has, and the laser is dealt with.

The controller writes lines to its standard input. The first, in JSON, names the laser. Each later
one shows that the controller still works, and is empty, or is news in JSON: `armed`, `simulated`
or a `follower`.
"""

import json
import os
import queue
import signal
import sys
import threading
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from typing import IO

import psutil

from ...errors import FsoharqError, LaserNotOff
from ..registry import check_connection
from ..roles import Connection
from ..transport.addresses import bus_of
from .locks import Claim
from .shutdown import switch_off, switch_off_follower
from .stopping import SIGNALS

READY = b"ready"

_GONE = b""
_STOP_GRACE_S = 1.5  # for a controller to answer `fsoharq off` by itself
_PATIENCE_S = 8.0
_LOAD_AFTER_S = 1.0  # within a laser's switch-on delay, but brief work is spared the cost
# A new controller outwaits the old watchdog, which would otherwise put out the new run's light.
_HANDOVER_S = 3 * _PATIENCE_S


class _SimulatorEnded(Exception):
    """A run's own simulator dies with the run's process tree, and leaves nothing to switch off."""


def running(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def _say(message: str) -> None:
    with suppress(OSError):
        print(f"fsoharq watchdog: {message}", file=sys.stderr, flush=True)


def _nothing_listens(error: BaseException | None) -> bool:
    while error is not None and not isinstance(error, ConnectionRefusedError):
        error = error.__cause__ or error.__context__
    return error is not None


@dataclass
class _Watch:
    laser: Connection
    controller: psutil.Process
    hang_timeout_s: float
    armed: bool = False
    simulated: bool = False
    followers: list[Connection] = field(default_factory=list)

    def keep(self, lines: "queue.SimpleQueue[bytes]") -> None:
        claim = Claim.of_address(self.laser.address)
        heard, handled = time.monotonic(), False
        line: bytes | None
        while True:
            try:
                line = lines.get(timeout=0.1)
            except queue.Empty:
                # A forked child of the controller would keep the pipe open after a kill.
                line = None if running(self.controller) else _GONE
            if line == _GONE:
                return self._put_out("ended")
            if line is not None:
                self._hear(line)
                heard, handled = time.monotonic(), False
            elif self.armed and not handled:
                patience_s = self.hang_timeout_s
                if claim.asked_to_stop():
                    patience_s = min(patience_s, _STOP_GRACE_S)
                if time.monotonic() - heard > patience_s:
                    self._put_out("hung")
                    handled = True

    def _hear(self, line: bytes) -> None:
        with suppress(ValueError):  # an empty line, or one that the controller's death cut short
            news = json.loads(line)
            self.armed = news.get("armed", self.armed)
            self.simulated = news.get("simulated", self.simulated)
            if "follower" in news:
                self.followers.append(Connection(**news["follower"]))

    def _put_out(self, why: str) -> None:
        def failed(error: Exception) -> None:
            if self.simulated and _nothing_listens(error):
                raise _SimulatorEnded
            # A hung controller keeps a serial or USB port to itself. Its packets are all committed.
            if why == "hung":
                with suppress(psutil.Error):
                    self.controller.kill()

        try:
            if self.armed:
                switch_off(self.laser, _PATIENCE_S, stop_holder=why == "hung", on_failure=failed)
                _say(f"the controller {why}; the laser is now off, confirmed.")
        except _SimulatorEnded:
            return
        except LaserNotOff as error:
            _say(str(error))
        for follower in self.followers:
            switch_off_follower(follower, _say)


def _load_visa() -> None:
    """Finding the library takes far longer than switching off does."""
    with suppress(Exception):
        from ..transport.visa import manager

        manager()


def _listen(pipe: IO[bytes], lines: "queue.SimpleQueue[bytes]") -> None:
    with suppress(OSError):
        for line in pipe:
            lines.put(line)
    lines.put(_GONE)


def main() -> None:
    # A signal to every process (a shutdown, pkill) must leave this one to finish its job.
    for number in SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    # Unbuffered: a thread that waits in a buffered read holds a lock that Python needs at its exit.
    pipe = os.fdopen(0, "rb", buffering=0, closefd=False)
    if not (line := pipe.readline()).endswith(b"\n"):
        return
    orders = json.loads(line)
    laser = Connection(**orders["laser"])
    check_connection(laser)  # Loads the driver now, not in the emergency.
    with ExitStack() as stack:
        try:
            controller = psutil.Process(orders["pid"])
            stack.enter_context(
                Claim.of_address(laser.address).held(laser.name, _HANDOVER_S, "watch")
            )
            os.write(1, READY + b"\n")
        except (psutil.Error, OSError, FsoharqError):
            return  # The controller is gone already, or finds no "ready" and gives no light.
        if bus_of(laser.address) != "serial":
            loading = threading.Timer(_LOAD_AFTER_S, _load_visa)
            loading.start()
            stack.callback(loading.cancel)
        lines: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        threading.Thread(target=_listen, args=(pipe, lines), daemon=True).start()
        _Watch(laser, controller, orders["hang_timeout_s"]).keep(lines)
