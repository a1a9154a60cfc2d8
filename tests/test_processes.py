"""Child processes: where they find the package, how they fail, and how Windows starts them."""

import io
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import fsoharq
from fsoharq.drivers import processes
from fsoharq.drivers.sim import process, spawn
from fsoharq.errors import FsoharqError

# From the documentation of CreateProcess.
NEW_GROUP, NO_WINDOW, BREAKAWAY = 0x200, 0x08000000, 0x01000000


@pytest.mark.parametrize("may_leave", [True, False])
def test_it_leaves_its_job_if_it_may_and_starts_all_the_same_if_not(monkeypatch, may_leave):
    started = []

    def create(_command, creationflags, **_):
        if creationflags & BREAKAWAY and not may_leave:
            raise PermissionError("Access is denied")
        started.append(creationflags)
        return SimpleNamespace(stdout=io.BytesIO(b"4321\r\n"), wait=lambda: 0)

    windows = SimpleNamespace(
        Popen=create,
        PIPE=-1,
        CREATE_NEW_PROCESS_GROUP=NEW_GROUP,
        CREATE_NO_WINDOW=NO_WINDOW,
        CREATE_BREAKAWAY_FROM_JOB=BREAKAWAY,
    )
    monkeypatch.setattr(processes, "subprocess", windows)
    monkeypatch.setattr(processes, "python_command", lambda module: [module])
    monkeypatch.setattr(processes, "sys", SimpleNamespace(platform="win32", executable="python"))
    assert processes.start_detached("any")[1] == 4321
    assert started == [NEW_GROUP | NO_WINDOW | BREAKAWAY * may_leave]


@pytest.mark.skipif(os.name == "nt", reason="a symbolic link needs a privilege")
def test_the_simulator_and_the_watchdog_find_the_package_where_their_parent_did(tmp_path):
    """The parent's Python has no packages but those that its script adds to the path."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "bare"], check=True)
    (tmp_path / "fsoharq").symlink_to(Path(fsoharq.__file__).parent)
    script = f"""
import sys
sys.path += {sys.path!r}
from fsoharq.drivers import Guard, Limits
from fsoharq.drivers.sim import SimConfig, spawn
open("pyvisa.py", "w").write("raise SystemExit")  # a lab's module, which must not shadow ours
sys.path.append(sys.path.pop(0))
import pyvisa
sys.path.insert(0, sys.path.pop())
with spawn(SimConfig(serial="P{os.getpid()}")) as sim:
    with Guard(sim.label.connections["laser"], Limits(0.5, 0.1)) as laser:
        laser.on()
        print(laser.status.on)
"""
    command = [tmp_path / "bare" / "bin" / "python", "-c", script]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout == "True\n", done.stderr


@pytest.mark.parametrize(
    ("code", "cause"),
    [("import no_such_library", "no_such_library"), ("import os; os._exit(7)", "exit status 7")],
)
def test_a_child_that_dies_is_quoted(monkeypatch, tmp_path, code, cause):
    (tmp_path / "broken_child.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(process, "__name__", "broken_child")
    with pytest.raises(FsoharqError, match=cause), spawn():
        pass
