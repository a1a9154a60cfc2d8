"""The one way to start a child process: the watchdog, a simulator, a window's worker.

Each child begins by running this file as a script, so it imports little, and nothing of ours.
"""

import gc
import importlib.util
import json
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

_TOKEN = os.urandom(8).hex()  # names the files in which our children leave their last error


def python_command(module: str) -> list[str]:
    """The command that runs a module's `main`, in a Python that finds modules where we do."""
    script = getattr(sys.modules.get("__main__"), "__file__", None)
    own_folders = {Path.cwd(), Path(script or "script").resolve().parent}
    paths = [Path(entry).resolve() for entry in sys.path]
    # A lab's own modules, beside its script or in the working folder, must not shadow a library.
    paths.sort(key=lambda path: path in own_folders)
    settings = {
        "paths": list(map(str, paths)),
        "package": sys.modules["fsoharq"].__file__,
        "token": _TOKEN,
    }
    return [sys.executable, "-P", __file__, "run", json.dumps(settings), module]


def _start(
    command: list[str],
    stdin: int,
    stdout: int,
    *,
    quiet: bool = False,
    break_away: bool = False,
    pass_fds: tuple[int, ...] = (),
) -> "subprocess.Popen[bytes]":
    def start(flags: int) -> "subprocess.Popen[bytes]":
        return subprocess.Popen(
            command,
            stdin=stdin,
            stdout=stdout,
            stderr=subprocess.DEVNULL if quiet else None,
            start_new_session=True,
            creationflags=flags,
            pass_fds=pass_fds,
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
    return _start(python_command(module), subprocess.PIPE, subprocess.PIPE, quiet=quiet)


def start_detached(
    module: str, pass_fds: tuple[int, ...] = ()
) -> "tuple[subprocess.Popen[bytes], int | None]":
    """As `start_child`, but outside our process tree, our group and, if allowed, our job object.

    A launcher starts the process and ends, which breaks the chain of parents that a tree kill
    follows. Returns the ended launcher, whose pipes now lead to the process, and the process's
    id, or None if it did not start. It must print nothing until it has been written to.
    """
    child = python_command(module)
    command = [sys.executable, "-P", "-S", __file__, "detach", json.dumps(pass_fds), *child]
    launcher = _start(command, subprocess.PIPE, subprocess.PIPE, break_away=True, pass_fds=pass_fds)
    assert launcher.stdout is not None
    return launcher, None if launcher.wait() else int(launcher.stdout.readline())


def _error_file(token: str, module: str) -> Path:
    """Named by the module and not the process id, which a Windows venv's redirector hides."""
    import tempfile

    return Path(tempfile.gettempdir(), f"fsoharq-{token}-{module}.txt")


def cause_of_exit(module: str, child: "subprocess.Popen[bytes] | None" = None) -> str:
    """Why the child that ran this module ended: its last error, or else its exit status."""
    status = None
    if child is not None:
        with suppress(subprocess.TimeoutExpired):
            status = child.wait(1.0)
    with suppress(OSError):
        file = _error_file(_TOKEN, module)
        error = file.read_text(encoding="utf-8")
        file.unlink()
        return error
    if status is None:
        return "it left no error"
    return f"killed by signal {-status}" if status < 0 else f"exit status {status}"


def _run(settings: str, module: str) -> None:
    """In the child: import the parent's copy of the package, and keep any error for the parent."""
    parent = json.loads(settings)
    sys.path[:] = parent["paths"]
    gc.disable()  # Imports make many lasting objects, which need never be searched for cycles.
    try:
        spec = importlib.util.spec_from_file_location("fsoharq", parent["package"])
        assert spec is not None
        assert spec.loader is not None
        package = sys.modules["fsoharq"] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(package)
        main = importlib.import_module(module).main
        gc.freeze()
        gc.enable()
        main()
    except BaseException as error:
        path = _error_file(parent["token"], module)
        with suppress(OSError), path.open("x", encoding="utf-8", errors="replace") as file:
            file.write(f"{type(error).__name__}: {error}".rstrip("."))
        raise


def _detach(pass_fds: str, *command: str) -> None:
    """In the launcher: start the command on our own pipes, and print its process id."""
    fds = tuple(json.loads(pass_fds))
    detached = _start(list(command), 0, 1, break_away=True, pass_fds=fds)
    detached.returncode = 0  # or Python may warn that we leave it running
    print(detached.pid)


if __name__ == "__main__":
    if sys.argv[1] == "run":
        _run(*sys.argv[2:])
    else:
        _detach(*sys.argv[2:])
