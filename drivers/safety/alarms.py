"""The alarm that a laser may still be on, kept in a file until it is next confirmed off.

The file is written before there is light, since whatever ends the controller may end the watchdog
too. It counts once no watchdog is running for that laser, and the next start reports it. All of
this is best effort: switching off must not depend on the disk.
"""

import logging
import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from ..roles import Connection
from .locks import Claim, shared_folder

_log = logging.getLogger("fsoharq")
_reported: set[Path] = set()


def _files(laser: Connection | None) -> list[Path]:
    pattern = f"{Claim.of_address(laser.address).stem}.*.txt" if laser else "*.real.txt"
    with suppress(OSError):
        found = sorted(shared_folder("alarms").glob(pattern))
        return [path for path in found if not path.with_suffix(".cleared").exists()]
    return []


def _remove(paths: list[Path]) -> None:
    for path in paths:
        try:
            path.unlink(missing_ok=True)
        except OSError:  # It is another account's.
            with suppress(OSError):
                path.with_suffix(".cleared").touch()


def record(laser: Connection, alarm: object, *, simulated: bool) -> None:
    """Keep this alarm, in place of the laser's earlier ones."""
    kind = "simulated" if simulated else "real"
    name = f"{Claim.of_address(laser.address).stem}.{secrets.token_hex(4)}.{kind}.txt"
    text = f"Alarm of {time.strftime('%Y-%m-%d %H:%M:%S')}, from a {kind} bench: {alarm}"
    earlier = _files(laser)
    with suppress(OSError):
        (shared_folder("alarms") / name).write_text(f"{laser.address}\n{text}", encoding="utf-8")
        _remove(earlier)


def clear(laser: Connection) -> None:
    """Call once the laser has read back as off."""
    _remove(_files(laser))


def standing(laser: Connection | None = None) -> dict[Path, str]:
    """The text of this laser's alarms, or of those of every real laser, by their file."""
    found = {}
    for path in _files(laser):
        with suppress(OSError):
            address, _, text = path.read_text(encoding="utf-8", errors="replace").partition("\n")
            # Looked for again, since its watchdog may have cleared it and ended meanwhile.
            if text and not Claim.of_address(address).taken("watch") and path.exists():
                found[path] = (
                    f"{text}\nThis alarm stands until fsoharq reads that laser as off, as "
                    f"`fsoharq off` does, or until you delete {path}."
                )
    return found


def report(laser: Connection | None = None, tell: Callable[[str], None] = _log.warning) -> None:
    """Report each `standing` alarm that this process has not reported yet."""
    for path, text in standing(laser).items():
        if path not in _reported:
            _reported.add(path)
            tell(text)
