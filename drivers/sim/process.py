"""A simulated bench in a process of its own, which outlasts a controller that is killed."""

import dataclasses
import json
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from fsoharq.drivers.roles import Connection
from fsoharq.drivers.sim.bench import check_fading
from fsoharq.drivers.sim.config import Label, SimConfig
from fsoharq.errors import FsoharqError


class SpawnedBench:
    """All that a controller may know of a simulated bench, or do to it."""

    def __init__(self, config: SimConfig, child: "subprocess.Popen[str]") -> None:
        self._config = config
        self._child = child
        label = json.loads(self._ask(json.dumps(dataclasses.asdict(config))))
        connections = {role: Connection(**each) for role, each in label["connections"].items()}
        self.label = Label(**label | {"connections": connections})

    def set_fading(self, on: bool) -> None:
        check_fading(self._config, on)
        self._ask("fade" if on else "hold")

    def _ask(self, request: str) -> str:
        assert self._child.stdin is not None
        assert self._child.stdout is not None
        with suppress(OSError):
            print(request, file=self._child.stdin, flush=True)
            if answer := self._child.stdout.readline():
                return str(answer)
        raise FsoharqError("The simulated bench's process has ended unexpectedly.")


@contextmanager
def spawn(config: SimConfig | None = None) -> Iterator[SpawnedBench]:
    """Serve a bench from a child process, out of reach of Ctrl-C, until the block ends."""
    child = subprocess.Popen(
        [sys.executable, "-P", "-m", "fsoharq.drivers.sim"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,  # or whoever reads ours would wait while the child lingers
        text=True,
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )
    try:
        yield SpawnedBench(config or SimConfig(), child)
    finally:
        try:
            child.communicate("quit\n", timeout=5)
        except subprocess.TimeoutExpired:
            child.kill()
            child.communicate()
