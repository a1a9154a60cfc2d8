"""Arguments and options that several commands share."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fsoharq.errors import InputError

if TYPE_CHECKING:
    from fsoharq.testbed.arming import Arm

ExperimentFile = Annotated[
    Path | None,
    typer.Argument(metavar="[EXPERIMENT]", help="A TOML file; without one, the paper's scenario."),
]
RunFile = Annotated[Path, typer.Argument(metavar="RUN", help="A run file.")]
BenchFile = Annotated[Path, typer.Option("--bench", metavar="FILE", help="The bench file.")]
ArmFlag = Annotated[bool, typer.Option("--arm", help="Allow light without asking.")]
ForceFlag = Annotated[bool, typer.Option("--force", help="Replace the output if it exists.")]
WireLog = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Append every message to and from the instruments."),
]


def consent(arm: bool) -> "Arm":
    """--arm, or a question. Only a person at a terminal can answer it."""

    def ask(launch_w: float) -> bool:
        from fsoharq.testbed import units

        if not (sys.stdin and sys.stdin.isatty()):
            return False
        question = f"The laser will give up to {units.show(launch_w, 'W')}. Switch it on? [y/N] "
        print(question, end="", file=sys.stderr, flush=True)
        return sys.stdin.readline().strip().lower() in ("y", "yes")

    return arm or ask


@contextmanager
def logging_wire(path: Path | None) -> Iterator[None]:
    if path is None:
        yield
        return
    from fsoharq.testbed.files import check_output

    check_output(path, overwrite=True)
    try:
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
