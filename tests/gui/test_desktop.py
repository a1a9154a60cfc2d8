"""Starting with no console."""

import os
import subprocess
import sys

import pytest


@pytest.mark.skipif(sys.platform == "win32", reason="a real message box would wait for a click")
def test_a_failure_is_shown_though_there_is_no_console(tmp_path):
    (box := tmp_path / "zenity").write_text('#!/bin/sh\nprintf "%s" "$*" > shown\n')
    box.chmod(0o755)
    code = (
        "import sys; sys.stdout = sys.stderr = None; from fsoharq.gui.desktop import main; main()"
    )
    ended = subprocess.run(
        [sys.executable, "-c", code, "--bench", "gone.toml"],
        cwd=tmp_path,
        env=os.environ | {"PATH": str(tmp_path), "TMPDIR": str(tmp_path)},
    )
    assert ended.returncode == 2
    assert "gone.toml" in (tmp_path / "shown").read_text()
