"""A desktop shortcut that opens the window, on Linux, Windows or macOS."""

import os
import plistlib
import re
import shlex
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from ..core.output.files import check_output, replacing
from ..errors import FsoharqError, InputError

_COMMENT = "Measure HARQ on a free-space optical bench"
# Every value comes through the environment, so that none is read as PowerShell.
_LINK = (
    "$ErrorActionPreference = 'Stop'; "
    "$link = (New-Object -ComObject WScript.Shell).CreateShortcut($env:FSOHARQ_LINK); "
    "$link.TargetPath = $env:FSOHARQ_PROGRAM; $link.Arguments = $env:FSOHARQ_ARGUMENTS; "
    "$link.WorkingDirectory = $env:FSOHARQ_FOLDER; "
    f"$link.Description = '{_COMMENT}'; $link.Save()"
)
_DESKTOP = (
    "[Console]::OutputEncoding = [Text.Encoding]::UTF8; [Environment]::GetFolderPath('Desktop')"
)


def _output(*command: str, **environment: str) -> str:
    try:
        done = subprocess.run(
            command,
            env=os.environ | environment,
            capture_output=True,
            encoding="utf-8-sig",
            errors="replace",
            timeout=60,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise FsoharqError(f"The shortcut needs {command[0]}, which failed: {error}") from None
    if done.returncode:
        raise FsoharqError(f"{command[0]} could not make the shortcut: {done.stderr.strip()}")
    return done.stdout.strip()


def _powershell(script: str, **values: str) -> str:
    return _output("powershell", "-NoProfile", "-NonInteractive", "-Command", script, **values)


def _desktop(system: str) -> Path:
    found = Path.home() / "Desktop"
    if system == "win32":  # OneDrive may have moved it.
        found = Path(_powershell(_DESKTOP) or found)
    elif system != "darwin":  # It may have a name in another language.
        with suppress(FsoharqError):
            found = Path(_output("xdg-user-dir", "DESKTOP") or found)
    if not found.is_dir():
        raise InputError(f"There is no desktop at {found}. Name a folder with --to.")
    return found


def _escaped(value: str) -> str:
    return value.replace("\\", "\\\\").replace("\n", "\\n")


def _entry(path: Path, command: list[str], folder: Path) -> None:
    """By freedesktop.org's rules: an argument is quoted, and then escaped as any value is."""
    quoted = ('"{}"'.format(re.sub(r'["`$\\]', r"\\\g<0>", each)) for each in command)
    keys = {
        "Type": "Application",
        "Name": path.stem,
        "Comment": _COMMENT,
        "Exec": " ".join(quoted).replace("%", "%%"),
        "Path": str(folder),
        "Icon": "applications-science",
        "Terminal": "false",
        "Categories": "Science;",
    }
    text = "".join(f"{key}={_escaped(value)}\n" for key, value in keys.items())
    _write_program(path, f"[Desktop Entry]\n{text}")
    with suppress(FsoharqError):  # GNOME otherwise asks before the first launch.
        _output("gio", "set", str(path), "metadata::trusted", "true")


def _write_program(path: Path, text: str) -> None:
    with replacing(path, overwrite=True) as draft:
        draft.write_bytes(os.fsencode(text))
    path.chmod(0o755)


def _bundle(path: Path, command: list[str], folder: Path) -> None:
    script = f"#!/bin/sh\ncd {shlex.quote(str(folder))}\nexec {shlex.join(command)}\n"
    _write_program(path / "Contents/MacOS/fsoharq", script)
    facts = {"CFBundleName": path.stem, "CFBundleExecutable": "fsoharq"}
    with replacing(path / "Contents/Info.plist", overwrite=True) as draft:
        draft.write_bytes(plistlib.dumps(facts | {"CFBundlePackageType": "APPL"}))


def _link(path: Path, command: list[str], folder: Path) -> None:
    windowed = Path(command[0]).with_name("pythonw.exe")
    path.parent.mkdir(parents=True, exist_ok=True)
    _powershell(
        _LINK,
        FSOHARQ_LINK=str(path),
        FSOHARQ_PROGRAM=str(windowed) if windowed.exists() else command[0],
        FSOHARQ_ARGUMENTS=subprocess.list2cmdline(command[1:]),
        FSOHARQ_FOLDER=str(folder),
    )


def write_shortcut(
    experiment: Path | None,
    bench: Path | None,
    to: Path | None,
    *,
    overwrite: bool,
    system: str = sys.platform,
) -> Path:
    """It opens those files with this Python, in the present folder, where `runs` then goes."""
    # Not resolved: a virtual environment's Python is a link to one that lacks fsoharq.
    command = [sys.executable, "-P", "-m", "fsoharq.gui.desktop"]
    command += [str(experiment.absolute())] if experiment else []
    command += ["--bench", str(bench.absolute())] if bench else []
    write, ending, inner = {
        "win32": (_link, ".lnk", ""),
        "darwin": (_bundle, ".app", "Contents/Info.plist"),
    }.get(system, (_entry, ".desktop", ""))
    name = " ".join(["fsoharq", *(each.stem for each in (bench, experiment) if each)])
    path = (to or _desktop(system)).absolute() / f"{name}{ending}"
    check_output(path / inner, overwrite=overwrite)
    write(path, command, Path.cwd())
    return path
