"""Why a run file cannot be used: another program has it, the disk is full, or it is on a share."""

import errno
import re
import shutil
import sqlite3
from contextlib import suppress
from pathlib import Path, PurePath

from ...errors import InputError, StorageError

_FULL_DISK_BYTES = 1 << 16
_SHARE = re.compile(r"\\\\(\?\\UNC\\|(?![?.]\\))", re.IGNORECASE)


class Displaced(StorageError):
    """The run's file is no longer at its path, so whatever is there now is not the run."""


def _code(error: Exception) -> int:
    return int(getattr(error, "sqlite_errorcode", 0)) & 0xFF


def _is_full(path: Path, error: Exception) -> bool:
    if _code(error) in (sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN):
        # These are all that SQLite says when there is no space for its -wal or -shm file.
        with suppress(OSError):
            return shutil.disk_usage(path.resolve().parent).free < _FULL_DISK_BYTES
    no_space = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
    return no_space or _code(error) == sqlite3.SQLITE_FULL


def external_cause(path: Path, error: Exception) -> str | None:
    """Why an undamaged file cannot be used, and what to do about it."""
    if _code(error) in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
        return "another program has locked it, such as a database browser. Close that program"
    return "the disk is full. Make room" if _is_full(path, error) else None


def unwritable(path: Path, error: Exception) -> StorageError:
    cause = external_cause(path, error) or getattr(error, "strerror", None) or error
    return StorageError(f"Cannot write to {path}: {cause}. Every packet stored so far is intact.")


def unreadable(path: Path, error: Exception, otherwise: str) -> InputError:
    cause = external_cause(path, error)
    return InputError(f"Cannot open {path}: {cause}." if cause else f"{path} {otherwise}.")


def on_share(resolved: PurePath) -> bool:
    """Whether it is on a Windows share. A mapped drive resolves to one."""
    return _SHARE.match(resolved.drive) is not None


def refuse_share(path: Path) -> None:
    """SQLite's write-ahead log needs memory that its readers share, which a network cannot give."""
    if on_share(path.resolve()):
        raise InputError(
            f"{path} is on a network share, where a run can be read but not safely written. "
            "Work on a local disk, and copy the file to the share afterwards."
        )
