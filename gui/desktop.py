"""`fsoharq-gui`: the window with no console, where a failure has to be shown some other way."""

import os
import shutil
import subprocess
import sys
import tempfile
import traceback
from contextlib import redirect_stderr, suppress
from pathlib import Path

from ..testbed import cli

_SHOWN = 1500  # characters
_MAC = ("-e", "on run words", "-e", 'display alert "fsoharq" message (item 1 of words)')


def alert(text: str) -> None:
    """By the system's own means, as Qt may be what failed."""
    if sys.platform == "win32":
        import ctypes

        ctypes.windll.user32.MessageBoxW(None, text, "fsoharq", 0x10 | 0x40000)  # error, topmost
        return
    for program, *arguments in (
        ("osascript", *_MAC, "-e", "end run", "--", text),
        ("zenity", "--error", "--no-markup", "--title=fsoharq", f"--text={text}"),
        ("kdialog", "--title", "fsoharq", "--error", text),
        ("xmessage", "-center", f"fsoharq: {text}"),
        ("notify-send", "--urgency=critical", "--", "fsoharq", text),
    ):
        if found := shutil.which(program):
            with suppress(OSError):
                subprocess.run([found, *arguments], stderr=subprocess.DEVNULL)
                return


def _run() -> int:
    sys.argv[1:1] = ["gui"]
    try:
        cli.main()
    except SystemExit as ended:
        return ended.code if isinstance(ended.code, int) else int(ended.code is not None)
    return 0


def main() -> None:
    if sys.stderr and sys.stderr.isatty():
        sys.exit(_run())
    handle, name = tempfile.mkstemp(prefix="fsoharq-", suffix=".log")
    with os.fdopen(handle, "w", buffering=1, encoding="utf-8") as log, redirect_stderr(log):
        try:
            status = _run()
        except Exception:
            traceback.print_exc()
            status = 1
    said = Path(name).read_text(encoding="utf-8").replace("!" * 79, "").strip()
    if not said:
        Path(name).unlink()
    elif sys.stderr:
        with suppress(OSError):
            print(said, file=sys.stderr, flush=True)
    if status in (1, 2):
        alert(said[-_SHOWN:].removeprefix("error: ") or "The window ended, and gave no reason.")
    sys.exit(status)


if __name__ == "__main__":
    main()
