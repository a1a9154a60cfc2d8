"""Finding a process's watchdog, which is not among its descendants; doing without; a tree kill."""

import time
from contextlib import suppress
from pathlib import Path
from unittest import mock

import psutil
import pytest
from stand_ins import Dog


def without_watchdog():
    """A block, or a decorator, in which a laser's guard starts no process.

    For tests in which the controller neither dies nor hangs, so that it has no part to play.
    """
    return mock.patch("fsoharq.drivers.safety.guard.Watchdog", Dog([], time).start)


def _pipes(pid):
    found = set()
    for link in Path(f"/proc/{pid}/fd").iterdir():
        with suppress(OSError):
            found.add(str(link.readlink()))
    return found


def watchdog_of(pid):
    """The watchdog whose standard input is a pipe of this process, so never someone else's."""
    if not psutil.LINUX:
        pytest.skip("only Linux tells which pipes a process holds")
    pipes = _pipes(pid)
    for process in psutil.process_iter(["cmdline"]):
        with suppress(OSError):
            watches = "safety.watching" in " ".join(process.info["cmdline"] or ())
            if watches and str(Path(f"/proc/{process.pid}/fd/0").readlink()) in pipes:
                return process
    raise AssertionError(f"process {pid} has no watchdog")


def kill_tree(pid):
    """As an editor's Stop button does. Descendants die first, so that none can react."""
    root = psutil.Process(pid)
    root.suspend()
    for process in [*root.children(recursive=True), root]:
        with suppress(psutil.NoSuchProcess):
            process.kill()
