"""Finding out why Qt cannot start before it aborts, as its own message blames the wrong library."""

import importlib.util
import os
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from ..drivers.processes import python_command
from ..errors import FsoharqError

_MISSING = re.compile(r"(lib[\w.+-]+\.so[\d.]*)(?: => not found|: cannot open shared object)")
_IRREGULAR = {"libglib-2.0": "libglib2.0-0", "libgthread-2.0": "libglib2.0-0"}
_WITHOUT = "Every other fsoharq command works without the window."


def debian_package(library: str) -> str:
    """By Debian's rule for names: libxcb-icccm.so.4 is in libxcb-icccm4."""
    name, _, version = library.lower().partition(".so")
    joint = "-" if name[-1].isdigit() else ""
    return _IRREGULAR.get(name, name + joint + version.lstrip("."))


def _linked_to_qt() -> str:
    """What the dynamic linker says of Qt's libraries and of its plug-in for X."""
    spec = importlib.util.find_spec("PyQt6")
    qt = Path(spec.origin).parent / "Qt6" if spec and spec.origin else Path()
    parts = [qt / "lib/libQt6Widgets.so.6", qt / "plugins/platforms/libqxcb.so"]
    with suppress(OSError):
        return subprocess.run(["ldd", *parts], capture_output=True, text=True).stdout
    return ""


def diagnosis(complaint: str, linked: str) -> str:
    """What to do, from Qt's `complaint` and the output of ldd."""
    libraries = sorted({*_MISSING.findall(linked), *_MISSING.findall(complaint)})
    if libraries:
        packages = " ".join(sorted(set(map(debian_package, libraries))))
        return (
            f"The window needs system libraries that are missing: {', '.join(libraries)}. On "
            f"Debian or Ubuntu, run `sudo apt install {packages}`; elsewhere, install the "
            f"packages that hold those files. {_WITHOUT}"
        )
    if "could not connect to display" in complaint:
        return (
            f"The display {os.environ.get('DISPLAY', '')} does not answer. Run this on a desktop, "
            f"or log in with `ssh -X`. {_WITHOUT}"
        )
    first = next(iter(complaint.strip().splitlines()), "it gave no reason")
    return f"Qt cannot start ({first}). Try `pip install --force-reinstall PyQt6`. {_WITHOUT}"


def require_qt() -> None:
    """Raise `FsoharqError`, saying what to install, unless a window can open."""
    for name in ("PyQt6", "pyqtgraph"):
        if importlib.util.find_spec(name) is None:
            raise FsoharqError(f"The window needs {name}: run `pip install {name}`. {_WITHOUT}")
    if sys.platform == "linux":
        if not any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"))):
            raise FsoharqError(
                "There is no display: neither DISPLAY nor WAYLAND_DISPLAY is set. Run this on a "
                "desktop, log in with `ssh -X`, or install a virtual display (`sudo apt install "
                f"xvfb`, then `xvfb-run fsoharq gui`). {_WITHOUT}"
            )
        probe = subprocess.run(
            python_command(__name__), capture_output=True, text=True, errors="replace"
        )
        if probe.returncode:
            raise FsoharqError(diagnosis(probe.stderr, _linked_to_qt()))
    try:
        importlib.import_module("PyQt6.QtWidgets")
    except ImportError as error:
        raise FsoharqError(diagnosis(str(error), "")) from None


def main() -> None:
    """The probe, in a process of its own, since Qt aborts where it cannot open a display."""
    try:
        importlib.import_module("PyQt6.QtWidgets").QApplication([])
    except ImportError as error:
        print(error, file=sys.stderr, flush=True)
        os._exit(1)
