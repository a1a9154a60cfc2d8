"""Where the command line's words go: results to standard output, all else to standard error."""

import json
import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Annotated

import typer

JsonFlag = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]


def _strict(value: object) -> object:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return value


def print_json(value: object) -> None:
    """Strict JSON: NaN and infinity become null."""
    say(json.dumps(_strict(value), allow_nan=False, indent=1))


def say(text: str) -> None:
    print(text, flush=True)


def note(text: str) -> None:
    # A terminal that has hung up must not get in the way of closing the run.
    with suppress(OSError):
        print(text, file=sys.stderr, flush=True)


def warn(text: str) -> None:
    note(f"warning: {text}")


def say_table(header: Sequence[str], rows: Iterable[Sequence[str]], *, left: int = 0) -> None:
    """The first `left` columns are text, and the rest are numbers."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, title in enumerate(header):
        table.add_column(title, justify="left" if index < left else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))
    Console(width=None if sys.stdout.isatty() else 200).print(table)
