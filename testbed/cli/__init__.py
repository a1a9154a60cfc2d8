"""The command line. Each command imports what it needs, so that `--help` answers at once."""

import atexit
import gc
import io
import os
import signal
import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer

from ... import __version__
from ...errors import FsoharqError, InputError, LaserNotOff, Stopped
from . import bench, fit, measure, monitor, options, results, simulate
from .output import SPELL, note, say, warn

__all__ = ["main"]

app = typer.Typer(
    name="fsoharq",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (
    results.plan,
    measure.run,
    measure.resume,
    results.show,
    results.export,
    results.report,
    results.plot,
    measure.gui,
    simulate.sim,
    bench.check,
    bench.calibrate,
    bench.off,
    bench.instruments,
    monitor.monitor,
    measure.play,
    results.replay,
    fit.fit,
    results.figures,
    measure.shortcut,
):
    app.command()(_command)


def _alarm(words: object) -> None:
    note(f"\n{'!' * 79}\n{words}\n{'!' * 79}")


def _version(asked: bool) -> None:
    if asked:
        say(f"fsoharq {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Measure power-optimal HARQ on a free-space optical bench, against theory.

    Start with `fsoharq run` or `fsoharq gui`: both work with no hardware.

    Exit status: 0 done, 2 bad input, 1 any other failure, 128 + its number after a signal.
    """
    # `off` reports alarms after switching off, since a paused terminal blocks any output.
    if context.invoked_subcommand != "off" and not {"-h", "--help"} & set(sys.argv):
        from ...drivers.safety import alarms

        alarms.report(tell=_alarm)


def _fail(error: FsoharqError) -> int:
    if isinstance(error, LaserNotOff):
        _alarm(error)
    elif isinstance(error, Stopped):
        note(f"fsoharq: {error}")
        return 128 + error.signal_number if error.signal_number else 1
    else:
        note(f"error: {error}")
    return 2 if isinstance(error, InputError) else 1


def _on_signal(number: int, _frame: object) -> None:
    # For commands that hold no laser; the others have `options.stoppable`.
    for each in (signal.SIGINT, signal.SIGTERM):
        signal.signal(each, signal.SIG_IGN)
    raise SystemExit(_fail(Stopped(f"stopped by {signal.Signals(number).name}", number)))


def main() -> None:
    # The small matrices here gain nothing from threads, whose busy waiting slows the instruments.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make many lasting objects. To search those for cycles costs a fifth of a short run.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    options.note_start()
    warnings.showwarning = lambda message, *_, **__: warn(str(message))  # one line, with no source
    for name in ("stdout", "stderr"):
        if (stream := getattr(sys, name)) is None:  # It was closed, or this is pythonw.
            stream = Path(os.devnull).open("w", encoding="utf-8")  # noqa: SIM115
            setattr(sys, name, stream)
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELL)  # A Windows code page has no ξ.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _on_signal)
    try:
        app(prog_name="fsoharq")
    except FsoharqError as error:
        sys.exit(_fail(error))
    except OSError as error:
        sys.exit(_fail(FsoharqError(str(error))))
