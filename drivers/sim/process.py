"""A simulated bench in a process of its own, which outlasts a controller that is killed."""

import dataclasses
import json
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from ...errors import FsoharqError
from ..processes import cause_of_exit, start_child
from ..roles import Connection
from .bench import SimBench, check_fading
from .config import Label, SimConfig

_LINGER_S = 3.0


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
        cause = cause_of_exit(__name__, self._child)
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
    child = start_child(__name__, quiet=True)
    try:
        yield SpawnedBench(config or SimConfig(), child)
    finally:
        try:
            child.communicate(b"quit\n", timeout=5)
        except subprocess.TimeoutExpired:
            child.kill()
            child.communicate()


def main() -> None:
    """The child. It answers each line of its standard input with one line."""
    with SimBench(SimConfig(**json.loads(input())), recording=False) as bench:
        with suppress(OSError):
            print(json.dumps(dataclasses.asdict(bench.label)), flush=True)
            for line in sys.stdin:
                if line == "quit\n":
                    return
                bench.set_fading(line == "fade\n")
                print("done", flush=True)
        # The parent has died. Its watchdog needs the laser to be there a little longer.
        time.sleep(_LINGER_S)
