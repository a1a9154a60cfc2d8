import re
import shutil
import subprocess
from pathlib import Path

import pytest

from fsoharq import __version__
from fsoharq.testbed.provenance import commit

found = commit.__wrapped__


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_the_commit_is_a_checkouts_own_and_never_that_of_a_repository_around_it(tmp_path):
    def git(*arguments):
        command = ["git", "-c", "user.name=test", "-c", "user.email=test@localhost", *arguments]
        return subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True)

    (tmp_path / "site").mkdir()
    (tmp_path / "code.py").write_text("one")
    git("init")
    assert found(tmp_path) is None
    git("add", ".")
    git("commit", "--no-gpg-sign", "-m", "first")
    head = git("rev-parse", "HEAD").stdout.strip()
    assert found(tmp_path) == head
    (tmp_path / "code.py").write_text("other")
    assert found(tmp_path) == f"{head}.dirty"
    assert found(tmp_path / "site") is None
    (tmp_path / "site" / "COMMIT").write_text("abc123")
    assert found(tmp_path / "site") == "abc123"


def test_the_citation_is_of_this_version():
    text = (Path(__file__).parents[1] / "CITATION.cff").read_text(encoding="utf-8")
    assert re.search(r"^version: (.*)", text, re.MULTILINE)[1] == __version__
