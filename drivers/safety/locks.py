"""Machine-wide locks on a laser, and the file that asks a lock's holder to stop.

The operating system holds the locks, so one whose holder has died is free at once.
"""

import hashlib
import os
import re
import secrets
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from filelock import FileLock, Timeout

from ...errors import InUse, StorageError
from ..options import canonical
from ..roles import Connection, Identity

_BASE = Path(os.getenv("PROGRAMDATA", "C:/ProgramData") if sys.platform == "win32" else "/tmp")


def shared_folder(*names: str) -> Path:
    """Not the user's temporary folder: two accounts on one PC must see the same locks."""
    folder = _BASE
    for name in ("fsoharq-locks", *names):
        folder /= name
        with suppress(FileExistsError):
            folder.mkdir()
            folder.chmod(0o777)
    return folder


@cache
def _open_to_all_accounts() -> None:
    """On Windows `chmod` grants nothing, and a killed run's lock file would bar other accounts."""
    with suppress(OSError, subprocess.SubprocessError):
        if sys.platform == "win32" and not (done := shared_folder() / "shared").exists():
            users_may_modify = "*S-1-5-32-545:(OI)(CI)M"
            subprocess.run(
                ["icacls", done.parent, "/grant", users_may_modify],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                creationflags=subprocess.CREATE_NO_WINDOW,
                timeout=10,
                check=True,
            )
            done.touch()


@dataclass(frozen=True)
class Claim:
    """The lock and stop files of an instrument, by its address or, since it may have several
    addresses, by its identity."""

    key: str
    _ignored: set[tuple[Path, float]] = field(default_factory=set, compare=False, repr=False)

    @classmethod
    def of_address(cls, address: str) -> "Claim":
        name = canonical(address)
        name = os.path.realpath(name) if name.startswith("/") else name
        return cls(re.sub(r"^(tcpip|usb|gpib)0", r"\1", name.lower()))

    @classmethod
    def of_identity(cls, identity: Identity) -> "Claim":
        return cls(str(identity).lower())

    @property
    def stem(self) -> str:
        """What the names of its files begin with."""
        return hashlib.sha256(self.key.encode(errors="replace")).hexdigest()[:24]

    def _path(self, suffix: str) -> Path:
        return shared_folder() / f"{self.stem}.{suffix}"

    @contextmanager
    def held(self, name: str, wait_s: float, kind: str = "lock") -> Iterator[None]:
        """Hold the lock of this `kind`, or say that the thing called `name` is in use."""
        _open_to_all_accounts()
        try:
            lock = FileLock(self._path(kind), mode=0o666, thread_local=False)
            lock.acquire(timeout=wait_s, poll_interval=0.02)
        except Timeout:
            raise InUse(
                f"The {name} is in use by another fsoharq. Wait for that to end, or stop it where "
                "it runs. If it holds the laser, `fsoharq off --bench FILE` stops it too."
            ) from None
        except OSError as error:
            raise StorageError(f"Cannot lock the {name}: {error}") from None
        try:
            yield
        finally:
            lock.release()

    def taken(self, kind: str = "lock") -> bool:
        try:
            with self.held("", 0.0, kind):
                return False
        except StorageError:
            return False
        except InUse:
            return True

    def ask_to_stop(self) -> None:
        # Best effort: switching off must not depend on the disk.
        try:
            self._path("stop").unlink(missing_ok=True)
            self._path("stop").touch()
        except OSError:  # Another account's file may be read-only, so make a new one.
            with suppress(OSError):
                (shared_folder(f"{self.stem}.stops") / secrets.token_hex(8)).touch()

    def _stop_files(self) -> set[tuple[Path, float]]:
        paths, found = [], set()
        with suppress(OSError):
            paths.append(self._path("stop"))
            paths += self._path("stops").iterdir()
        for path in paths:
            with suppress(OSError):
                found.add((path, path.stat().st_mtime))
        return found

    def asked_to_stop(self) -> bool:
        return bool(self._stop_files() - self._ignored)

    def ignore_old_stops(self, before_s: float) -> None:
        """Ignore stop files from before this work began, or from a clock since set back.

        None is deleted: that may not be allowed, and work begun earlier must still find it.
        """
        now_s = time.time()
        self._ignored.update(n for n in self._stop_files() if not before_s <= n[1] <= now_s + 1)


def locked(connection: Connection) -> AbstractContextManager[None]:
    """Hold an instrument by its address, or raise `InUse` after a second."""
    return Claim.of_address(connection.address).held(connection.name, 1.0)
