"""Machine-wide claims on a laser, and the note that asks a claim's holder to stop.

The operating system holds the locks, so one whose holder has died is free at once.
"""

import hashlib
import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from ...errors import InUse, StorageError
from ..roles import Identity
from ..transport.addresses import canonical


def _folder() -> Path:
    # Not the user's temporary folder: two accounts on one PC must see the same locks.
    base = os.environ.get("PROGRAMDATA", "C:/ProgramData") if os.name == "nt" else "/tmp"
    folder = Path(base) / "fsoharq-locks"
    with suppress(FileExistsError):
        folder.mkdir()
        folder.chmod(0o777)
    return folder


@dataclass(frozen=True)
class Claim:
    """One name for a laser. It has two, since one instrument may have several addresses."""

    key: str

    @classmethod
    def of_address(cls, address: str) -> "Claim":
        name = canonical(address)
        name = os.path.realpath(name) if name.startswith("/") else name
        return cls(re.sub(r"^(tcpip|usb|gpib)0", r"\1", name.lower()))

    @classmethod
    def of_identity(cls, identity: Identity) -> "Claim":
        return cls(str(identity).lower())

    def _path(self, suffix: str) -> Path:
        return (
            _folder()
            / f"{hashlib.sha256(self.key.encode(errors='replace')).hexdigest()[:24]}.{suffix}"
        )

    @contextmanager
    def held(self, name: str, wait_s: float, kind: str = "lock") -> Iterator[None]:
        """Hold the lock of this `kind`, or say that the thing called `name` is in use."""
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

    def taken(self) -> bool:
        try:
            with self.held("", 0.0):
                return False
        except StorageError:
            return False
        except InUse:
            return True

    def ask_to_stop(self) -> None:
        # Best effort: switching off must not depend on the disk.
        with suppress(OSError):
            self._path("stop").unlink(missing_ok=True)  # Another account's could not be touched.
            self._path("stop").touch()

    def asked_to_stop(self) -> bool:
        try:
            return self._path("stop").exists()
        except OSError:
            return False

    def forget_stop(self, before_s: float) -> None:
        """Drop a note from before this work began, or from a clock that has since been set back."""
        with suppress(OSError):
            if not before_s <= self._path("stop").stat().st_mtime <= time.time() + 1:
                self._path("stop").unlink()
