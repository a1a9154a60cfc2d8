"""A second process that switches the laser off when its controller is killed or hangs.

This is the controller's end; `watching.py` is the process, and says what they tell each other.
"""

import dataclasses
import json
import os
import time
from contextlib import suppress

import psutil

from ...errors import FsoharqError
from ..processes import cause_of_exit, start_detached
from ..roles import Connection, Identity
from . import watching

_BEAT_S = 0.1
_EXIT_S = 2.0


class Watchdog:
    """The process is not our descendant, so it survives a kill of our whole tree.

    Starting does not wait for its imports; `arm` does.
    """

    def __init__(
        self,
        connection: Connection,
        hang_timeout_s: float,
        since_s: float,
        signal_fd: int | None = None,
    ) -> None:
        launcher, pid = start_detached(watching.__name__, () if signal_fd is None else (signal_fd,))
        assert launcher.stdin and launcher.stdout  # noqa: PT018
        self._commands, self._replies = launcher.stdin, launcher.stdout
        self._process: psutil.Process | None = None
        if pid is not None:
            with suppress(psutil.Error):
                self._process = psutil.Process(pid)
        self._ready = False
        self._armed = False
        self._next_beat = 0.0
        self._send_json(
            laser=dataclasses.asdict(connection),
            hang_timeout_s=hang_timeout_s,
            since_s=since_s,
            pid=os.getpid(),
            signal_fd=signal_fd,
        )

    @property
    def alive(self) -> bool:
        return self._process is not None and watching.running(self._process)

    def _send(self, line: str) -> None:
        with suppress(OSError, ValueError):  # The guard learns of a death through `alive`.
            os.write(self._commands.fileno(), f"{line}\n".encode())

    def _send_json(self, **fields: object) -> None:
        self._send(json.dumps(fields))

    def wait_until_ready(self) -> None:
        self._ready = self._ready or self._replies.readline().strip() == watching.READY
        if not (self._ready and self.alive):
            cause = cause_of_exit(watching.__name__)
            raise FsoharqError(
                f"The laser's watchdog process did not start ({cause}), so the laser stays off."
            )

    def identify(self, laser: Identity) -> None:
        self._send_json(simulated=laser.simulated)

    def follow(self, connection: Connection) -> None:
        self._send_json(follower=dataclasses.asdict(connection))

    def arm(self) -> None:
        self.wait_until_ready()
        self._armed = True
        self._send_json(armed=True)

    def disarm(self) -> None:
        self._armed = False
        self._send_json(armed=False)

    def beat(self) -> None:
        """Call from the thread that does the work: a timer would go on through a hang."""
        if (now := time.monotonic()) >= self._next_beat:
            self._next_beat = now + _BEAT_S
            self._send("")

    def close(self) -> None:
        """If still armed, the watchdog stays to make its own attempts at switching off."""
        if self._process is not None and not self._armed:
            with suppress(psutil.Error):
                self._process.kill()
            end = time.monotonic() + _EXIT_S
            while self.alive and time.monotonic() < end:
                time.sleep(0.001)
        with suppress(OSError):
            self._commands.close()
        self._replies.close()
