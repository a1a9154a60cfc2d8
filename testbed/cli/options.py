"""Arguments and options that several commands share."""

import logging
import os
import re
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...core.output.files import check_output
from ...errors import InputError, Stopped

if TYPE_CHECKING:
    from ..operations.arming import Arm
    from ..running.supervisor import Control

_started_s = time.time()

ExperimentFile = Annotated[
    Path | None,
    typer.Argument(metavar="[EXPERIMENT]", help="A TOML file; without one, the paper's scenario."),
]
RunFile = Annotated[Path, typer.Argument(metavar="RUN", help="A run file.")]
BenchFile = Annotated[Path, typer.Option("--bench", metavar="FILE", help="The bench file.")]
OptionalBenchFile = Annotated[
    Path | None,
    typer.Option("--bench", metavar="FILE", help="The bench file; without one, a simulated bench."),
]
Duration = Annotated[
    str | None, typer.Option(metavar="TIME", help='Such as "30 s"; without it, until Ctrl-C.')
]
ArmFlag = Annotated[bool, typer.Option("--arm", help="Allow light without asking.")]
VerboseFlag = Annotated[
    bool, typer.Option("--verbose", "--full", help="Every round of every point, with diagnostics.")
]
ForceFlag = Annotated[bool, typer.Option("--force", help="Replace the output if it exists.")]
WireLogFile = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Append every message to and from the instruments."),
]


@contextmanager
def naming(option: str) -> Iterator[None]:
    """Put an option's name before the error of reading its value."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{option}: {error}.") from None


def amount(option: str, text: str | None, unit: str, low: float, high: float) -> float | None:
    from ..operations import monitoring

    with naming(option):
        return None if text is None else monitoring.amount(text, unit, low, high)


def at_terminal() -> bool:
    return bool(sys.stdin and sys.stdin.isatty())


def ask(question: str) -> bool:
    print(f"{question} [y/N] ", end="", file=sys.stderr, flush=True)
    return sys.stdin.readline().strip().lower() in ("y", "yes")


def consent(arm: bool) -> "Arm":
    """--arm, or a question. Only a person at a terminal can answer it."""
    from ..operations.arming import ConsentQuestion

    return ConsentQuestion(ask) if not arm and at_terminal() else arm


def note_start() -> None:
    """Mark when the command began, which is some time before it has loaded and planned."""
    global _started_s
    _started_s = time.time()


@contextmanager
def stoppable() -> Iterator["Control"]:
    """The first signal stops the work. Later ones are ignored, so that its results are printed."""
    from ..running.supervisor import Control

    control = Control()
    control.since_s = _started_s
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    # An open guard installs handlers of its own. Never interrupt the handling of an error.
    with control.on_signals(lambda: sys.exception() is None):
        yield control


def exit_when_stuck(cause: Stopped) -> None:
    """End a run that ignores a signal, as in a user's native code. Its packets are all stored."""
    if cause.signal_number is not None:
        with suppress(OSError):
            text = "The laser is off. The run did not respond, so it was ended; it can be resumed."
            print(f"\nfsoharq: {cause}. {text}", file=sys.stderr, flush=True)
        os._exit(128 + cause.signal_number)


@contextmanager
def logging_wire(path: Path | None) -> Iterator[None]:
    if path is None:
        yield
        return
    check_output(path, overwrite=True)
    try:
        if path.exists():
            with path.open("rb") as file:
                if not re.match(rb"$|\d{4}-\d\d-\d\d ", file.read(11)):
                    raise InputError(f"--wire-log: {path} exists, and is not a wire log.")
        path.parent.mkdir(parents=True, exist_ok=True)
        handler = logging.FileHandler(path, encoding="utf-8", errors="replace")
    except OSError as error:
        raise InputError(f"--wire-log: cannot write {path}: {error.strerror}.") from None
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
    logging.raiseExceptions = False  # A full disk is for the run file to report.
    logger = logging.getLogger("fsoharq.wire")
    logger.setLevel(logging.DEBUG)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(logging.NOTSET)
        handler.close()
