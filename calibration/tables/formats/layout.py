"""Where a table starts among a file's first rows, what its headings are, and its settings."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from ....errors import InputError
from ..cells import Kind, kind_of
from ..headings import fold, read_heading, unit_of, unknown_unit, without_conditions
from ..table import MAX_COLUMNS
from .dialect import HEAD_ROWS, Row

_VALUES = ("number", "clock", "date")
_SUMMARY = re.compile(r"\W*(total|sum|mean|average|avg|median|std|stdev|min|max)", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    """The index of the first row of data, and the kind of each column of values by its index.

    `names` and `units` are the rows of headings, and `settings` what stands above them, such as a
    sample rate. `own` holds the settings of single columns, and `gains` what their numbers are
    multiplied by. In a `sparse` table each channel has rows of its own, so an empty cell is no
    fault.
    """

    start: int
    kinds: dict[int, Kind]
    names: Row
    units: Row
    settings: dict[str, str]
    notes: tuple[str, ...]
    own: dict[int, dict[str, str]] = field(default_factory=dict)
    sparse: bool = False
    gains: dict[int, float] = field(default_factory=dict)


def cell_at(row: Row, index: int) -> str:
    return row[index].strip() if index < len(row) else ""


def quoted(row: Row) -> str:
    """A row as a message shows it."""
    text = " | ".join(cell.strip() for cell in row[:12] if cell.strip())
    return f'"{text[:57]}..."' if len(text) > 60 else f'"{text}"'


def is_data(row: Row, kinds: dict[int, Kind]) -> bool:
    """Whether a row belongs to the data, sound or not. A label in front makes it a footer."""
    key = min(kinds)
    if any(_SUMMARY.match(cell) for cell in row[:key]):
        return False
    found = [kind_of(cell_at(row, index)) for index in kinds]
    return found[0] in (kinds[key], "missing") or (found[0] == "empty" and "number" in found)


def find_layout(rows: Sequence[Row], source: str) -> Layout:
    """Find the table in the first rows of a file."""
    filled = {at: row for at, row in enumerate(rows) if any(map(str.strip, row))}
    head = dict(list(filled.items())[:HEAD_ROWS])
    if not head:
        raise InputError(f"{source} is empty.")
    # A Tektronix scope writes its settings beside the first rows of data.
    first = next(iter(head.values()))
    settings_columns = 3 if fold(first[0]) == "record length" and cell_at(first, 4) else 0
    shapes = {at: _value_kinds(row, settings_columns) for at, row in head.items()}
    kinds = _commonest_kinds(shapes, head, source)
    if not settings_columns and _only_settings([head[at] for at in head if shapes[at]], kinds):
        raise InputError(
            f"{source} has settings, but no rows of numbers below them. It ends with "
            f"{quoted(list(head.values())[-1])}."
        )
    start = next(at for at, shape in shapes.items() if kinds.items() <= shape.items())
    above = [at for at in head if at < start]
    while above and is_data(head[above[-1]], kinds) and not _ends_header(head[above[-1]]):
        start = above.pop()

    names_at, units_at = _headings(head, above[-4:], kinds, source)
    last = max(names_at, units_at)
    # What stands between the headings and the data, and has digits, is a damaged first row.
    damaged = [at for at in above if 0 <= last < at and _has_digits(head[at], kinds)]
    notes = []
    if damaged:
        start = damaged[0]
    elif above and _doubtful(head[above[-1]], kinds, is_header=above[-1] == last):
        shown = quoted(head[above[-1]])
        notes.append(f"{source}: the data start after line {above[-1] + 1}, {shown}.")

    names, units = head.get(names_at, []), head.get(units_at, [])
    preamble = [head[at] for at in above if at not in (names_at, units_at)]
    settings = _settings([row[:2] for row in head.values()] if settings_columns else preamble)
    for index in range(max(kinds) + 1, len(units)):  # Rigol's Start and Increment
        settings[fold(cell_at(names, index))] = units[index]
    for index, cell in enumerate(names):  # a Rigol DHO's "tInc = 1e-04"
        if "=" in cell and index not in kinds:
            settings |= _settings([[cell]])
    own = _vertical_units(preamble, names)
    return Layout(start, kinds, names, units, settings, tuple(notes), own)


def _only_settings(rows: Sequence[Row], kinds: dict[int, Kind]) -> bool:
    """Whether each row with a value has a name of its own in front, as "Record Length,40" has."""
    names = [fold(row[0]) for row in rows]
    if len(set(names)) < len(names) or not all(re.fullmatch(r"\D{4,}", name) for name in names):
        return False
    return len(kinds) == 1 or "sample interval" in names


def _vertical_units(preamble: Sequence[Row], names: Row) -> dict[int, dict[str, str]]:
    """A Tektronix scope lists its channels' units on one line, with gaps that vary by model."""
    line = next((row for row in preamble if fold(row[0]) == "vertical units"), [])
    units = [cell.strip() for cell in line if fold(cell) not in ("", "vertical units")]
    channels = [
        at for at, name in enumerate(names) if re.fullmatch(r"(ch|math|ref|d)\d*", fold(name))
    ]
    if len(units) != len(channels):
        return {}
    return {at: {"unit": unit} for at, unit in zip(channels, units, strict=True)}


def _value_kinds(row: Row, settings_columns: int) -> dict[int, Kind]:
    """A row's shape: the kind of each cell that holds a value, by its index."""
    kinds = enumerate(map(kind_of, row[settings_columns : MAX_COLUMNS + 1]), settings_columns)
    return {index: kind for index, kind in kinds if kind in _VALUES}


def _commonest_kinds(
    shapes: dict[int, dict[int, Kind]], head: dict[int, Row], source: str
) -> dict[int, Kind]:
    """The shape of the data: that which accounts for the most values among the first rows."""
    votes: dict[tuple[tuple[int, Kind], ...], float] = defaultdict(float)
    for at, shape in shapes.items():
        if "number" in shape.values() and not _numbers_columns(head[at]):
            labelled = kind_of(head[at][0]) == "text"  # as a preamble's "Wavelength, 1550" is
            votes[tuple(shape.items())] += len(shape) * (0.01 if labelled else 1)
    if not votes:
        first = " and ".join(map(quoted, list(head.values())[:2]))
        raise InputError(f"{source} has no rows of numbers. It starts with {first}.")
    kinds = dict(max(votes, key=lambda shape: votes[shape]))
    # A column with gaps is a column all the same, so long as its rows are otherwise alike.
    for shape in map(dict, votes):
        if kinds.items() < shape.items() and votes[tuple(shape.items())] >= 3 * len(shape):
            named = any(len(row) > max(shape) and not shapes[at] for at, row in head.items())
            kinds = shape if named else kinds
    if max(kinds) >= MAX_COLUMNS:
        raise InputError(
            f"{source} has more than the limit of {MAX_COLUMNS} columns. Expected one row for "
            "each sample."
        )
    return kinds


def _numbers_columns(row: Row) -> bool:
    """Whether this is the ",0,1" that pandas writes above columns with no names."""
    return len(row) > 1 and row == ["", *map(str, range(len(row) - 1))]


def _ends_header(row: Row) -> bool:
    """Whether a row that could pass for data with gaps is a rule, or units with dashes for none."""
    return _numbers_columns(row) or all(unit_of(cell) or not cell.strip("- ") for cell in row)


def _has_digits(row: Row, kinds: dict[int, Kind]) -> bool:
    return not row[0].startswith("# ") and any(re.search(r"\d", cell_at(row, i)) for i in kinds)


def _doubtful(row: Row, kinds: dict[int, Kind], is_header: bool) -> bool:
    """Whether the row just above the data might be a mistyped sample, such as "O.52"."""
    if is_header and (_numbers_columns(row) or any(any(read_heading(cell)) for cell in row)):
        return False
    return _has_digits(row, kinds)


def _headings(
    head: dict[int, Row], above: Sequence[int], kinds: dict[int, Kind], source: str
) -> tuple[int, int]:
    """The rows of names and of units, each -1 if there is none."""
    units_at = -1
    scores: dict[int, int] = {}
    for at in reversed(above):  # of two rows as good, the nearer to the data wins
        cells = [cell_at(head[at], index).lstrip("#% ") for index in kinds]
        known = sum(any(read_heading(cell)) for cell in cells)
        if units_at < 0 and not scores and _are_units(cells):
            units_at = at
        elif _are_names(cells, known):
            named = sum(map(bool, cells))
            if len(head[at]) > max(kinds) and (named > 1 or cells[-1]):  # else it is a title
                scores[at] = known
                if known == len(cells):
                    break
            elif known and named > 1 and not scores:
                raise InputError(
                    f"{source}: line {at + 1} names {len(head[at])} columns, but the rows below "
                    f"have {max(kinds) + 1}. Commas cannot both separate cells and mark decimals; "
                    "if the line is no header, pass over it with --skip-lines."
                )
    return max(scores, key=lambda at: scores[at], default=-1), units_at


def _are_units(cells: Sequence[str]) -> bool:
    units = [unit_of(cell, "".join(cells)) or unknown_unit("", cell) for cell in cells]
    blank = r"|-+|#|\W*(unit|units|hh:mm.*|\w+[-/]\w+[-/]\w+)\W*|[(\[].*[)\]]"
    return any(units) and all(
        unit or re.fullmatch(blank, fold(cell)) for unit, cell in zip(units, cells, strict=True)
    )


def _are_names(cells: Sequence[str], known: int) -> bool:
    """Keysight calls its channels 1 and 2; any other value makes the row a setting, or data."""
    values = [cell for cell in cells if kind_of(cell) in _VALUES]
    if values and not (all(re.fullmatch(r"\d", v) for v in values) and (known or not cells[0])):
        return False
    setting = r"[:=]\s*\S|[,;\t]\s*\d|\s[-+]?\d*[.,]\d|^(wavelength|temperature|range)\s+\d\d"
    like_settings = [cell for cell in cells if re.search(setting, _plain(cell), re.IGNORECASE)]
    # A cell such as "Power (dBm) at d=500 m" is a heading, and so is one beside "Time (ms)".
    plain = [
        cell for cell in map(without_conditions, cells) if not re.search(setting, _plain(cell))
    ]
    if like_settings and not any(all(read_heading(cell)) and not unit_of(cell) for cell in plain):
        return False
    return any(cell.strip("-=") for cell in cells)


def _plain(cell: str) -> str:
    return re.sub(r"[(\[].*[)\]]", "", unicodedata.normalize("NFKC", cell))


def _settings(rows: Sequence[Row]) -> dict[str, str]:
    """Lines such as "Sample rate: 10 kHz" or "Sample Interval,4e-07", by their folded names."""
    settings = {}
    for row in rows:
        line = " ".join(cell.strip() for cell in row[:8]).strip("#% ")
        separator = "[:=,;\t]" if len(row) == 1 else "="
        key, _, value = re.sub(separator, ":", line, count=1).partition(":")
        if not value:
            key, value = row[0].strip("#% "), " ".join(row[1:8])
        settings[fold(key)] = value.strip()
    return settings
