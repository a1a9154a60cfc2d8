"""How a detached process is started on Windows, against a stand-in for CreateProcess."""

import io
from types import SimpleNamespace

import pytest

from fsoharq import processes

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
    monkeypatch.setattr(processes, "sys", SimpleNamespace(platform="win32", executable="python"))
    assert processes.start_detached("any")[1] == 4321
    assert started == [NEW_GROUP | NO_WINDOW | BREAKAWAY * may_leave]
