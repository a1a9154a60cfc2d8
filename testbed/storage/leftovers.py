"""Detecting a run file that lacks the `-wal` file with its last packets.

A writer keeps a row in the file's table `writing`, and the row's deletion in the `-wal`. So a row
with neither writer nor `-wal` is a loss. Earlier releases deleted it only at a leg's end, so it is
also deleted here when a killed run is opened with its `-wal`.
"""

import sqlite3
from contextlib import closing, suppress
from pathlib import Path

from ...errors import InputError
from . import runfile


def parted_from_log(path: Path) -> str | None:
    """A warning if the last packets may be missing. Call it before opening, and only of a run that
    no process holds. Where the `-wal` is there, this checkpoints it."""
    log = Path(f"{path.resolve()}-wal")
    has_log = False
    with suppress(OSError):
        has_log = log.stat().st_size > 0
    with closing(runfile.connect(path)) as db, suppress(sqlite3.Error):  # Readers report damage.
        if (row := db.execute("SELECT path FROM writing").fetchone()) is None:
            return None
        if not has_log:
            return (
                f"This run was copied or moved without {row[0]}-wal, so its last "
                f"packets may be missing. Put that file at {log} and open the run again, or, if "
                "it is gone, let `fsoharq resume` measure them again."
            )
        with suppress(InputError), closing(runfile.connect(path, write=True)) as writable:
            writable.execute("DELETE FROM writing")
    return None
