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

_MISSING_LIBRARY = re.compile(
    r"(lib[\w.+-]+\.so[\d.]*)(?: => not found|: cannot open shared object)"
)
_IRREGULAR_PACKAGES = {"libglib-2.0": "libglib2.0-0", "libgthread-2.0": "libglib2.0-0"}
_CLI_WORKS = "Every other fsoharq command works without the window."


def debian_package(library: str) -> str:
    """By Debian's rule for names: libxcb-icccm.so.4 is in libxcb-icccm4."""
    name, _, version = library.lower().partition(".so")
    separator = "-" if name[-1].isdigit() else ""
    return _IRREGULAR_PACKAGES.get(name, name + separator + version.lstrip("."))


def _ldd_of_qt() -> str:
    """What the dynamic linker says of Qt's libraries and of its plug-in for X."""
    spec = importlib.util.find_spec("PyQt6")
    qt = Path(spec.origin).parent / "Qt6" if spec and spec.origin else Path()
    parts = [qt / "lib/libQt6Widgets.so.6", qt / "plugins/platforms/libqxcb.so"]
    with suppress(OSError):
        return subprocess.run(["ldd", *parts], capture_output=True, text=True).stdout
    return ""


def diagnosis(qt_error: str, ldd_output: str) -> str:
    """What to do, from Qt's error message and the output of ldd."""
    libraries = sorted({*_MISSING_LIBRARY.findall(ldd_output), *_MISSING_LIBRARY.findall(qt_error)})
    if libraries:
        packages = " ".join(sorted(set(map(debian_package, libraries))))
        return (
            f"The window needs system libraries that are missing: {', '.join(libraries)}. On "
            f"Debian or Ubuntu, run `sudo apt install {packages}`; elsewhere, install the "
            f"packages that hold those files. {_CLI_WORKS}"
        )
    if "could not connect to display" in qt_error:
        return (
            f"The display {os.environ.get('DISPLAY', '')} does not answer. Run this on a desktop, "
            f"or log in with `ssh -X`. {_CLI_WORKS}"
        )
    first = next(iter(qt_error.strip().splitlines()), "it gave no reason")
    return f"Qt cannot start ({first}). Try `pip install --force-reinstall PyQt6`. {_CLI_WORKS}"


def require_qt() -> None:
    """Raise `FsoharqError`, saying what to install, unless a window can open."""
    for name in ("PyQt6", "pyqtgraph"):
        if importlib.util.find_spec(name) is None:
            raise FsoharqError(f"The window needs {name}: run `pip install {name}`. {_CLI_WORKS}")
    if sys.platform == "linux":
        if not any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"))):
            raise FsoharqError(
                "There is no display: neither DISPLAY nor WAYLAND_DISPLAY is set. Run this on a "
                "desktop, log in with `ssh -X`, or install a virtual display (`sudo apt install "
                f"xvfb`, then `xvfb-run fsoharq gui`). {_CLI_WORKS}"
            )
        probe = subprocess.run(
            python_command(__name__), capture_output=True, text=True, errors="replace"
        )
        if probe.returncode:
            raise FsoharqError(diagnosis(probe.stderr, _ldd_of_qt()))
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
