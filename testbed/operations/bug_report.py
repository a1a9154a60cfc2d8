"""Files that say what a check saw, for someone who cannot see the bench."""

import io
import logging
import platform
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from datetime import datetime
from importlib import metadata
from pathlib import Path

from ... import __version__
from ...core.output.files import check_output, replacing
from ...drivers.transport.diagnosis import attached, obstacles
from ...drivers.transport.stream import logging_to
from ...drivers.transport.transcript import Transcriber, transcribing
from ...errors import InputError
from ..provenance import stamped
from ..settings.toml import read_settings

_TITLE = "fsoharq check report"
_PACKAGES = ("pyvisa", "pyvisa-py", "pyserial", "pyusb", "numpy", "scipy")


def _versions() -> str:
    from pyvisa.util import get_debug_info

    lines = [
        f"fsoharq {stamped(__version__)}",
        f"Python {platform.python_version()}",
        platform.platform(),
    ]
    lines += [f"{name} {metadata.version(name)}" for name in _PACKAGES]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about optional packages for buses that nobody has
        return "\n".join([*lines, "", str(get_debug_info(to_screen=False))])


def _attached() -> str:
    found = attached()
    lines = [f"{each.address}  {each.description}" for each in found] or ["Nothing."]
    return "\n".join([*lines, *obstacles(found)])


def _section(title: str, text: Callable[[], str]) -> str:
    try:
        body = text()
    except Exception as error:  # A report is wanted most where something is broken.
        body = f"Not available: {error}"
    return f"== {title} ==\n{body.rstrip()}\n"


def _refuse_other_file(path: Path) -> None:
    check_output(path, overwrite=True)
    try:
        with path.open("rb") as file:
            start = file.read(len(_TITLE))
    except FileNotFoundError:
        return
    except OSError as error:
        raise InputError(f"--report: cannot read {path}: {error.strerror}.") from None
    if start not in (b"", _TITLE.encode()):
        raise InputError(f"--report: {path} exists, and is not a report. Choose another name.")


@contextmanager
def reporting(path: Path, bench: Path) -> Iterator[list[str]]:
    """Yield a list for the check's lines. The file is written however the check ends."""
    _refuse_other_file(path)
    lines: list[str] = []
    log = io.StringIO()
    handler = logging.StreamHandler(log)
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
    try:
        with logging_to(handler):
            yield lines
    except Exception as error:
        lines.append(f"The check ended with {type(error).__name__}: {error}")
        raise
    finally:
        sections = [
            f"{_TITLE}, {datetime.now().astimezone():%Y-%m-%d %H:%M %z}\n",
            _section("Findings", lambda: "\n".join(lines)),
            _section(f"Settings: {bench.name}", lambda: read_settings(bench)),
            _section("Versions", _versions),
            _section("Attached", _attached),
            _section("Wire log", lambda: log.getvalue() or "Nothing was sent."),
        ]
        with replacing(path, overwrite=True) as draft:
            draft.write_text("\n".join(sections), encoding="utf-8", errors="replace")


def transcribing_check(path: Path) -> AbstractContextManager[Transcriber]:
    """Append a check's exchanges to a transcript, which unlike a report may be made public."""
    check_output(path, overwrite=True)
    heading = f"{datetime.now():%Y-%m-%d}, fsoharq {stamped(__version__)}, {platform.system()}"
    return transcribing(path, heading)
