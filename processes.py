"""The one way to start a child process: the watchdog, a simulator, a window's worker.

Run as a script, this file is the go-between of `start_detached`, so it imports little.
"""

import subprocess
import sys
from contextlib import suppress


def _command(module: str) -> list[str]:
    # -P keeps a lab's own modules in the working folder from standing in for ours.
    return [sys.executable, "-P", "-c", f"from {module} import main; main()"]


def _start(
    command: list[str], stdin: int, stdout: int, *, quiet: bool = False, break_away: bool = False
) -> "subprocess.Popen[bytes]":
    def start(flags: int) -> "subprocess.Popen[bytes]":
        return subprocess.Popen(
            command,
            stdin=stdin,
            stdout=stdout,
            stderr=subprocess.DEVNULL if quiet else None,
            start_new_session=True,
            creationflags=flags,
        )

    flags = 0
    if sys.platform == "win32":
        flags = subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW
        if break_away:
            with suppress(PermissionError):  # A job object may forbid leaving it.
                return start(flags | subprocess.CREATE_BREAKAWAY_FROM_JOB)
    return start(flags)


def start_child(module: str, *, quiet: bool = False) -> "subprocess.Popen[bytes]":
    """Run a module's `main` with pipes to its standard input and output, out of reach of Ctrl-C.

    A `quiet` child has no standard error, so whoever reads ours does not wait while it lingers.
    """
    return _start(_command(module), subprocess.PIPE, subprocess.PIPE, quiet=quiet)


def start_detached(module: str) -> "tuple[subprocess.Popen[bytes], int | None]":
    """As `start_child`, but outside our process tree, our group and, if allowed, our job object.

    A go-between starts the process and ends, which breaks the chain of parents that a tree kill
    follows. Returns the ended go-between, whose pipes now lead to the process, and the process's
    id, or None if it did not start. It must print nothing until it has been written to.
    """
    command = [sys.executable, "-P", "-S", __file__, *_command(module)]
    between = _start(command, subprocess.PIPE, subprocess.PIPE, break_away=True)
    assert between.stdout is not None
    return between, None if between.wait() else int(between.stdout.readline())


if __name__ == "__main__":
    detached = _start(sys.argv[1:], sys.stdin.fileno(), sys.stdout.fileno(), break_away=True)
    detached.returncode = 0  # or Python may warn that we leave it running
    print(detached.pid)
