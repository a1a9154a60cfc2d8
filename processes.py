"""The one way to start a child process: the watchdog, a simulator, a window's worker."""

import subprocess
import sys


def start_child(module: str, *, quiet: bool = False) -> "subprocess.Popen[bytes]":
    """Run a module's `main` with pipes to its standard input and output, out of reach of Ctrl-C.

    A `quiet` child has no standard error, so whoever reads ours does not wait while it lingers.
    """
    flags = 0
    if sys.platform == "win32":
        flags = subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW
    return subprocess.Popen(
        # -P keeps a lab's own modules in the working folder from standing in for ours.
        [sys.executable, "-P", "-c", f"from {module} import main; main()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL if quiet else None,
        start_new_session=True,
        creationflags=flags,
    )
