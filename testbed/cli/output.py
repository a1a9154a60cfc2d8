"""Where the command line's words go: results to standard output, all else to standard error."""

import codecs
import json
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Annotated

import typer

JsonFlag = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]

SPELL = "fsoharq-spell"  # a handler of encoding errors, which writes α as alpha


def _spell(error: UnicodeError) -> tuple[str, int]:
    from html.entities import codepoint2name

    from anyascii import anyascii

    assert isinstance(error, UnicodeEncodeError)
    sign = error.object[error.start]
    # A Greek letter is a symbol here, and goes by its name: anyascii would make μW into mW.
    name = codepoint2name.get(ord(sign)) if "Α" <= sign <= "ω" else None
    return name or anyascii(sign), error.start + 1


codecs.register_error(SPELL, _spell)


def _printable(text: str) -> str:
    """The text as standard output will write it, so that a table can take its true width."""
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, SPELL).decode(encoding)


def print_json(value: object) -> None:
    """Strict JSON: NaN and infinity become null."""
    say(json.dumps(json.loads(json.dumps(value), parse_constant=lambda _: None), indent=1))


def say(text: str) -> None:
    print(text, flush=True)


def say_result(fields: object, text: str, *, json: bool) -> None:
    if json:
        print_json(fields)
    else:
        say(text)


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
        table.add_column(
            _printable(title), justify="left" if index < left else "right", overflow="fold"
        )
    for row in rows:
        table.add_row(*(Text(_printable(cell)) for cell in row))
    Console(width=None if sys.stdout.isatty() else 260).print(table)
