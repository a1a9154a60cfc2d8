"""Turn rows of cells into columns of numbers, and account for every row that gives none."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ..units import Unit
from .exports import Segments, instek_layout, is_labview, starlab_layout
from .headings import fold, read_heading, unit_of, unknown_unit
from .layout import HEAD_ROWS, Layout, Row, cell_at, find_layout, find_notation, is_data, quoted
from .table import (
    MAX_COLUMNS,
    MINUTES,
    OVER,
    OVERFLOW,
    UNDER,
    Column,
    DataTable,
    Notation,
    check_size,
    clock_seconds,
    kind_of,
    split_unit,
)


@dataclass
class _PartialColumn:
    """A column while it is read. `unit` is set where the cells carry one, or the next do."""

    index: int
    clock: bool
    unit: Unit | None
    sparse: bool
    unit_beside: bool
    parts: list[NDArray[np.float64]] = field(default_factory=list)
    fault: tuple[int, int, Row] | None = None  # the first bad row: its count, line and cells
    over: list[int] = field(default_factory=list)
    over_line: int = 0
    under: list[int] = field(default_factory=list)
    under_line: int = 0
    beyond: list[int] = field(default_factory=list)  # bad rows that say "infinite" in other ways
    misspelt: list[int] = field(default_factory=list)  # bad rows with a number in another form


def table_of(
    blocks: Iterator[list[Row]], source: str, decimal: str | None, delimiter: str = ""
) -> DataTable:
    """The table in these blocks of rows. The first block must reach into the data."""
    head = _transposed_if_wide(next(blocks, []))
    segments = Segments(source) if is_labview(head) else None
    if segments:
        head, blocks = segments.data_of(head), map(segments.data_of, blocks)
        layout = segments.layout(head)
    else:
        layout = (
            starlab_layout(head, source) or instek_layout(head, source) or find_layout(head, source)
        )
    sample = [row for row in head[layout.start :] if row][:HEAD_ROWS]
    sample = [row for row in sample if is_data(row, layout.kinds)] or sample
    cells = (cell_at(row, index) for row in sample for index in layout.kinds)
    notation = find_notation(cells, source, decimal, delimiter)
    columns = [
        _start_column(index, layout, sample)
        for index, kind in layout.kinds.items()
        # A source meter's "Sense" is 2W or 4W, for two or four wires.
        if kind != "date" and fold(cell_at(layout.names, index)) != "sense"
    ]
    width = max(max(layout.kinds) + 1, len(layout.names))
    line, count, data_end = layout.start + 1, 0, 0
    footer: tuple[int, Row] | None = None
    comments: list[int] = []
    for block in chain([head[layout.start :]], blocks):
        rows, lines = _filled(block, line, comments)
        line += len(block)
        check_size(source, count + len(rows), (count + len(rows)) * len(columns))
        _extend(columns, rows, lines, count, width, notation)
        end = next((n for n in range(len(rows), 0, -1) if is_data(rows[n - 1], layout.kinds)), 0)
        if end:
            data_end, footer = count + end, None
        if end < len(rows) and footer is None:
            footer = lines[end], rows[end]
        count += len(rows)

    if count == 0:
        raise InputError(f"{source} has no rows of numbers outside its comments.")
    notes = [*layout.notes, *(segments.notes() if segments else ())]
    if comments:
        notes.append(f"{source}: passed over comments in the data, first on line {comments[0]}.")
    if footer and data_end:
        notes.append(
            f"{source}: the data end before line {footer[0]}, {quoted(footer[1])}; "
            f"{count - data_end:,} line(s) from there on are taken for a footer."
        )
    done = [_finish(c, layout, sample, data_end or count, width, notation) for c in columns]
    done = _with_fractional_seconds(done)
    done += _named_but_empty(layout, sample, data_end or count)
    return DataTable(source, sorted(done, key=lambda c: c.position), layout.settings, tuple(notes))


def _transposed_if_wide(rows: list[Row]) -> list[Row]:
    """A recording on one long line, as MATLAB writes a row vector, becomes a column."""
    filled = [row for row in rows if row]
    if len(filled) <= 4 and len(set(map(len, filled))) == 1 and len(filled[0]) > MAX_COLUMNS:
        return [list(cells) for cells in zip(*filled, strict=True)]
    return rows


def _start_column(index: int, layout: Layout, sample: Sequence[Row]) -> _PartialColumn:
    clock = layout.kinds[index] == "clock"
    if not clock and fold(cell_at(layout.names, index + 1)) in ("unit", "units"):
        unit = _cell_unit(_with_units_beside(sample, index))
        return _PartialColumn(index, clock, unit, layout.sparse, unit_beside=unit is not None)
    unit = _cell_unit([cell_at(row, index) for row in sample])
    return _PartialColumn(index, clock, unit, layout.sparse, unit_beside=False)


def _cell_unit(cells: Sequence[str]) -> Unit | None:
    found = [unit for _, unit in map(split_unit, cells) if unit]
    return found[0] if 2 * len(found) > len(cells) else None


def _with_units_beside(rows: Sequence[Row], index: int) -> list[str]:
    """A column's cells, each with the first word of the next, which may be "mW" or "Amp DC"."""
    return [" ".join([cell_at(row, index), *cell_at(row, index + 1).split()[:1]]) for row in rows]


def _filled(block: list[Row], line: int, comments: list[int]) -> tuple[list[Row], Sequence[int]]:
    """The rows that are neither blank nor comments, with their line numbers."""
    # Digits sort after spaces and "#", so one comparison clears a block of plain data.
    if block and (least := min(block)) and least[0][:1] > "%" and max(block)[0].isascii():
        return block, range(line, line + len(block))
    rows, lines = [], []
    for number, row in enumerate(block, line):
        if row and row[0].startswith(("#", "%")) and kind_of(row[0]) == "text":
            comments.append(number)
        elif "".join(row).strip():
            rows.append(row)
            lines.append(number)
    return rows, lines


def _extend(
    columns: Sequence[_PartialColumn],
    rows: list[Row],
    lines: Sequence[int],
    count: int,
    width: int,
    notation: Notation,
) -> None:
    if not rows:
        return
    lengths = set(map(len, rows))
    if min(lengths) < width:
        rows = [row + [""] * (width - len(row)) for row in rows]
    # A number past the last column means that the cells have shifted, as "1,200.5" makes them.
    shifted: set[int] = set()
    if max(lengths) > width:
        shifted = {n for n, row in enumerate(rows) if any(row[width:]) and _overflows(row, width)}
    for column in columns:
        cells = [row[column.index] for row in rows]
        readings = _with_units_beside(rows, column.index) if column.unit_beside else cells
        values = clock_seconds(cells) if column.clock else notation.numbers(readings, column.unit)
        values[list(shifted)] = math.nan
        bad = np.flatnonzero(~(np.abs(values) < OVERFLOW))
        values[bad] = math.nan
        for at in bad.tolist():
            cell = "shifted" if at in shifted else cells[at].strip()
            if OVER.fullmatch(cell):
                column.over.append(count + at)
                column.over_line = column.over_line or lines[at]
            elif UNDER.fullmatch(cell):
                column.under.append(count + at)
                column.under_line = column.under_line or lines[at]
            elif cell or not column.sparse:
                column.fault = column.fault or (count + at, lines[at], rows[at])
                if abs(notation.number(cell)) >= OVERFLOW:
                    column.beyond.append(count + at)
                elif at in shifted or re.search(r"(?<!/)\d", cell):
                    column.misspelt.append(count + at)
        column.parts.append(values)


def _overflows(row: Row, width: int) -> bool:
    return kind_of(cell_at(row, width)) == "number"


def _finish(
    column: _PartialColumn,
    layout: Layout,
    sample: Sequence[Row],
    rows: int,
    width: int,
    notation: Notation,
) -> Column:
    name = cell_at(layout.names, column.index).lstrip("#% ") or cell_at(layout.names, column.index)
    role, unit = read_heading(name)
    own = layout.own.get(column.index, {})
    below = own.get("unit") or cell_at(layout.units, column.index).lstrip("# ")
    unit = column.unit or unit_of(below, name) or unit
    values = np.concatenate(column.parts)[:rows]
    values *= layout.gains.get(column.index, 1.0)
    column.parts.clear()
    if column.clock:
        unit = unit_of("s")
        own = own | _unwrap(values, cell_at(sample[0], column.index), name)
    fault = None
    if column.fault and column.fault[0] < rows:
        _, line, row = column.fault
        fault = f"line {line} {_trouble(row, column.index, width, notation)}"
        if column.unit_beside and math.isfinite(notation.number(row[column.index])):
            fault = (
                f"line {line} has no known unit in {quoted(row[column.index : column.index + 2])}"
            )
        if kind_of(row[column.index]) == "text" and read_heading(row[column.index])[0]:
            fault += f" (if the table starts there, give --skip-lines {line - 1})"
    over, under, beyond, misspelt = (
        [at for at in marked if at < rows]
        for marked in (column.over, column.under, column.beyond, column.misspelt)
    )
    return Column(
        position=column.index + 1,
        name=name,
        role=(unit and unit.role) or role,
        unit=unit,
        values=values,
        fault=fault,
        over=over,
        over_line=column.over_line,
        under=under,
        under_line=column.under_line,
        sparse=column.sparse,
        settings=own,
        unknown_unit="" if unit else unknown_unit(name, below),
        # One typing error is chance. Many are a way of writing some values, such as (−1.4).
        biased=bool(beyond) or len(misspelt) > max(1, rows // 1000),
    )


def _with_fractional_seconds(columns: Sequence[Column]) -> list[Column]:
    """A Keithley writes whole seconds in one column, and their fractions in the next."""
    joined: list[Column] = []
    for column in columns:
        if fold(column.name) == "fractional seconds" and joined and joined[-1].role == "time":
            whole = joined.pop()
            column = replace(
                whole, values=whole.values + column.values, fault=whole.fault or column.fault
            )
        joined.append(column)
    return joined


def _unwrap(seconds: NDArray[np.float64], first: str, name: str) -> dict[str, str]:
    """Carry a clock on past midnight, or minutes past the hour. Returns a setting for any doubt."""
    known = np.flatnonzero(np.isfinite(seconds))
    period_s, doubt = 3600 if MINUTES.fullmatch(first) else 86400, {}
    if re.fullmatch(r"\d+:\d\d", first) and "hh:mm" not in name.lower():
        if "mm:ss" in name.lower() or seconds[known].max(initial=0) >= 86400:
            seconds /= 60
            period_s = 3600
        else:
            doubt = {"taken for": "hours and minutes"}
    for turn in known[1:][np.diff(seconds[known]) < -period_s / 2][:1000]:
        seconds[turn:] += period_s
    return doubt


def _trouble(row: Row, index: int, width: int, notation: Notation) -> str:
    cell = cell_at(row, index)
    if _overflows(row, width):
        return f"has more numbers than the table has columns: {quoted(row)}"
    if not cell:
        return f"has nothing in column {index + 1}, where a number is expected"
    found = f"has {quoted([cell])} in column {index + 1}"
    if math.isfinite(notation.number(cell)) and abs(notation.number(cell)) >= OVERFLOW:
        return f"{found}, an instrument's mark for a reading out of range"
    if kind_of(cell) == "number":
        return f"{found}, whose unit or decimal mark (--decimal) is not that of the other rows"
    return f"{found}, where a number is expected"


def _named_but_empty(layout: Layout, sample: Sequence[Row], rows: int) -> list[Column]:
    """A signal's column without numbers is kept, so that no other is taken in its place."""
    columns = []
    for index, name in enumerate(layout.names):
        role, unit = read_heading(name)
        if index not in layout.kinds and role in ("power", "current"):
            first = cell_at(sample[0], index)
            fault = f'column {index + 1} ("{name.strip()}") holds no numbers'
            fault += f", but {quoted([first])}" if first else ""
            values = np.broadcast_to(math.nan, rows)
            columns.append(Column(index + 1, name.strip(), role, unit, values, fault))
    return columns
