"""Tables in Excel workbooks. A sheet's cells are read as a text file's are."""

import datetime
import io
import warnings
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from typing import Any

from ....errors import InputError
from ..cells import kind_of
from ..headings import fold
from ..table import Table
from .body import table_of
from .dialect import Row


def read_workbook(
    data: bytes, source: str, sheet: str | None, decimal: str | None, skip_lines: int
) -> Table:
    """The named sheet, or else the only one with a table of numbers."""
    from openpyxl import load_workbook

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
        with closing(load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as book:
            page = _choose(book.worksheets, sheet, source)
            return table_of(_blocks(page, skip_lines, decimal), source, decimal)


def _choose(pages: list[Any], sheet: str | None, source: str) -> Any:
    if sheet is not None:
        found = [page for page in pages if fold(page.title) == fold(sheet)]
        problem = f'has no sheet "{sheet}"'
    else:
        found = [page for page in pages if _has_table(page)] or pages[:1]
        pages, problem = found, "has numbers on several sheets"
    if len(found) != 1:
        titles = ", ".join(f'"{page.title}"' for page in pages)
        raise InputError(f"{source} {problem}. Give --sheet one of {titles}.")
    return found[0]


def _has_table(page: Any) -> bool:
    rows = next(_blocks(page, 0, None, size=200), [])
    return sum("number" in map(kind_of, row) for row in rows) > 1


def _blocks(
    page: Any, skip_lines: int, decimal: str | None, size: int = 5000
) -> Iterator[list[Row]]:
    page.reset_dimensions()  # some programs state too small a size, which would lose rows
    rows = (
        [_text(value, decimal) for value in row] if number >= skip_lines else []
        for number, row in enumerate(page.iter_rows(values_only=True))
    )
    yield list(islice(rows, size + skip_lines))
    while block := list(islice(rows, size)):
        yield block


def _text(value: object, decimal: str | None) -> str:
    if isinstance(value, float):
        return f"{value:.17e}".replace(".", decimal or ".")
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds()} s".replace(".", decimal or ".")
    return "" if value is None else " ".join(str(value).split())
