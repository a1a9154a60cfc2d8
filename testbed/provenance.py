"""Which commit this code is. The build runs this file too, so it imports nothing of ours."""

import subprocess
from contextlib import suppress
from functools import cache
from pathlib import Path

STAMP = "COMMIT"  # the file in which a wheel keeps it


@cache
def commit(folder: Path = Path(__file__).parents[1]) -> str | None:
    """The commit's hash, with ".dirty" after it if a tracked file differs. None if unknown."""
    with suppress(OSError, subprocess.SubprocessError):
        # Without the .git of its own, git would answer for a lab's repository around the package.
        if not (folder / ".git").exists():
            return (folder / STAMP).read_text(encoding="ascii").strip()
        lines = subprocess.run(
            ["git", "--no-optional-locks", "status", "--porcelain=v2", "--branch", "-uno"],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            check=True,
            timeout=5,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        ).stdout.splitlines()
        if (head := lines[0].split()[-1]).isalnum():
            modified = any(not line.startswith(b"#") for line in lines)
            return f"{head.decode()}.dirty" if modified else head.decode()
    return None


def stamped(version: str) -> str:
    """A version with the commit as its local part, as in 0.3.0+g1a2b3c4…."""
    return f"{version}+g{found}" if (found := commit()) else version
