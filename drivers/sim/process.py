"""A simulated bench in a process of its own, which outlasts a controller that is killed."""

import dataclasses
import json
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from ...errors import FsoharqError
from ..processes import cause_of_exit, start_child
from ..roles import Connection
from .bench import check_fading
from .config import Label, SimConfig

_MODULE = f"{__package__}.__main__"


class SpawnedBench:
    """All that a controller may know of a simulated bench, or do to it.

    Parameters
    ----------
    config, child
        As `spawn` gives them: the bench's settings, and the process that serves it.
    """

    def __init__(self, config: SimConfig, child: "subprocess.Popen[bytes]") -> None:
        self._config = config
        self._child = child
        label = json.loads(self._ask(json.dumps(dataclasses.asdict(config))))
        connections = {role: Connection(**each) for role, each in label["connections"].items()}
        self.label = Label(**label | {"connections": connections})

    def set_fading(self, on: bool) -> None:
        """Start or stop the path's own fading.

        Parameters
        ----------
        on
            While it is stopped, z = 1.
        """
        check_fading(self._config, on)
        self._ask("fade" if on else "hold")

    def _ask(self, request: str) -> str:
        assert self._child.stdin is not None
        assert self._child.stdout is not None
        with suppress(OSError):
            self._child.stdin.write(f"{request}\n".encode())
            self._child.stdin.flush()
            if answer := self._child.stdout.readline():
                return answer.decode()
        cause = cause_of_exit(_MODULE, self._child)
        raise FsoharqError(f"The simulated bench's process has ended unexpectedly ({cause}).")


@contextmanager
def spawn(config: SimConfig | None = None) -> Iterator[SpawnedBench]:
    """Serve a bench from a child process, out of reach of Ctrl-C, until the block ends.

    Parameters
    ----------
    config
        What it is made of.

    Yields
    ------
    SpawnedBench
        Its `label` says how to reach the instruments.
    """
    child = start_child(_MODULE, quiet=True)
    try:
        yield SpawnedBench(config or SimConfig(), child)
    finally:
        try:
            child.communicate(b"quit\n", timeout=5)
        except subprocess.TimeoutExpired:
            child.kill()
            child.communicate()
