"""How a text table is written: its separator, decimal mark and headings, and where it starts."""

import csv
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, pairwise

from ...errors import InputError
from .headings import fold, read_heading, unit_of, unknown_unit, without_conditions
from .table import MAX_COLUMNS, Kind, Notation, kind_of, split_unit

Row = list[str]
HEAD_ROWS = 600  # the layout is judged from so many rows that are not blank

_WHOLE_LINE = "\x1f"  # a delimiter that never occurs, for a single column
_DELIMITERS = ("\t", ";", "|", _WHOLE_LINE, ",", " ")
_VALUES = ("number", "clock", "date")
_SUMMARY = re.compile(r"\W*(total|sum|mean|average|avg|median|std|stdev|min|max)", re.IGNORECASE)


def split_text(
    blocks: Iterable[str], source: str, decimal: str | None, skip_lines: int
) -> tuple[Iterator[list[Row]], str]:
    """Blocks of rows, one row for each line of the file, and the delimiter that was found."""
    lines = _lines(blocks)
    head: list[str] = []
    for block in lines:
        head += block
        if sum(map(bool, head[skip_lines:])) >= HEAD_ROWS:
            break
    head[:skip_lines] = ["" for _ in head[:skip_lines]]
    _join_wrapped_headings(head)
    sample = [line[:4096] for line in head if line.strip()][:HEAD_ROWS]
    delimiter = _delimiter(sample, source, decimal)
    first = _split(head, delimiter)
    if delimiter == " ":
        _regroup_headings(first, head)
    return chain([first], (_split(block, delimiter) for block in lines)), delimiter


def find_notation(
    cells: Iterable[str], source: str, decimal: str | None, delimiter: str
) -> Notation:
    """The decimal mark that the cells prove. A "1,234" proves nothing: it may be a thousand."""
    if decimal:
        return Notation(decimal, stated=True)
    proof: Counter[str] = Counter()
    doubtful: dict[str, str] = {}
    for cell in cells:
        digits = split_unit(cell)[0]
        marks = re.findall("[.,]", digits)
        if marks and kind_of(digits) == "number" and marks.count(marks[-1]) == 1:
            if re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", digits):
                doubtful[marks[-1]] = digits
            else:
                proof[marks[-1]] += 1
    if proof:
        return Notation(proof.most_common(1)[0][0])
    if "," in doubtful and delimiter != ";":
        raise InputError(
            f'{source}: the comma in "{doubtful[","]}" may mark decimals or thousands. '
            "Give --decimal comma or --decimal point."
        )
    return Notation("," if delimiter == ";" and set(doubtful) != {"."} else ".")


def _lines(blocks: Iterable[str]) -> Iterator[list[str]]:
    before: list[str] = []
    for block in blocks:
        lines = block.split("\n")
        if not lines[-1]:
            lines.pop()
        elif _cut_short((before + lines)[-21:]):
            lines[-1] += " [cut short]"  # which is no number, so it is reported
        before = lines[-21:]
        yield lines


def _cut_short(lines: Sequence[str]) -> bool:
    """Whether an unfinished last line lost its exponent, which makes 1.2e-06 a huge 1.2."""
    ends = [re.search(r"\d[eE][-+]\d\d$", line[-8:].rstrip()) for line in lines]
    unfinished = re.search(r"\d\.?([eE][-+]?\d?)?$", lines[-1][-8:])
    return len(ends) > 20 and all(ends[:-1]) and not ends[-1] and bool(unfinished)


def _join_wrapped_headings(lines: list[str]) -> None:
    """Fix headings with a line break inside quotes, as a spreadsheet saves them."""
    for at in range(min(len(lines), HEAD_ROWS) - 1):
        if lines[at].count('"') % 2 and re.match(r'[^\d",;\t][^",;\t]*"', lines[at + 1]):
            lines[at : at + 2] = ["", f"{lines[at]} {lines[at + 1]}"]


def _split(lines: Sequence[str], delimiter: str) -> list[Row]:
    text = "".join(lines)
    if '"' not in text and delimiter != " ":  # twice as quick as the csv module
        return [line.split(delimiter) if line else [] for line in lines]
    if '"' not in text and text.isascii():  # a no-break space separates thousands, not cells
        return [line.split() for line in lines]
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    try:
        rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # a cell past the module's limit, as after a stray quote
        rows = []
    if len(rows) == len(lines):
        return rows
    if len(lines) == 1:
        return [lines[0].split(delimiter)]
    return [_split([line], delimiter)[0] for line in lines]  # so a stray quote joins no lines


def _delimiter(lines: Sequence[str], source: str, decimal: str | None) -> str:
    """The delimiter under which most lines fall cleanly into numbers."""
    text = "".join(lines)
    if stated := re.match(r"LabVIEW Measurement.*?Writer_Version([\t,;])", text[:100]):
        return stated[1]
    scores = {d: _score(lines, d) for d in _DELIMITERS if d in text or d == _WHOLE_LINE}
    best = max(scores, key=lambda delimiter: scores[delimiter])
    # Spaces split what tabs do, but lose empty cells; a preamble's words must not decide it.
    if best == " " and scores.get("\t", 0) > max(0.99, scores[best] - 1):
        return "\t"
    rivals = sorted(scores.get(d, 0) for d in (",", _WHOLE_LINE))
    if best in (",", _WHOLE_LINE) and rivals[0] >= max(1, rivals[1] / 2):
        return "," if _comma_separates_cells(lines, source, decimal) else _WHOLE_LINE
    return best


def _score(lines: Sequence[str], delimiter: str) -> float:
    score = 0.0
    for row in _split(lines, delimiter):
        cells = [cell for cell in row[:MAX_COLUMNS] if cell.strip()][:12]
        kinds = [kind_of(cell) for cell in cells]
        unsplit = any(
            kind == "text" and re.fullmatch(r"[-+\d\s.,;:|eE]*\d[-+\s.,;|]*", cell)
            for cell, kind in zip(cells, kinds, strict=True)
        )
        if "number" in kinds and not unsplit and (len(row) > 1 or delimiter == _WHOLE_LINE):
            score += 0.01 if kinds[0] == "text" else 1  # "Wavelength 1550" is hardly data
    return score


def _comma_separates_cells(lines: Sequence[str], source: str, decimal: str | None) -> bool:
    """Whether lines such as "12,5" hold two numbers, and not one with a decimal comma."""
    if decimal:
        return decimal == "."
    at = [i for i, line in enumerate(lines) if "," in line and kind_of(line) == "number"]
    pairs = [lines[i].strip().split(",")[:2] for i in at]
    if any(re.match(r"0\d", after) for _, after in pairs):
        return False
    above = lines[: at[0]][-3:] if at else []
    heading = next((line for line in reversed(above) if not re.search(r"\b\d", line)), "")
    names = [name for name in heading.split(",") if name.strip()]
    if len(names) == 1 and any(read_heading(heading)):
        return False
    firsts = [Notation().number(before) for before, _ in pairs]
    if len(firsts) > 2 and all(a < b for a, b in pairwise(firsts)):
        return True
    if len(names) == 2 and "number" not in map(kind_of, names):
        return not unit_of(names[1]) or bool(unit_of(names[0]))  # "Power, W" is one heading
    if not at or all(re.search("[eE]", after) for _, after in pairs):
        return not at
    raise InputError(
        f'{source}: "{lines[at[0]].strip()}" may be two numbers, or one with a decimal comma. '
        "Give --decimal point for two, or --decimal comma for one."
    )


def _regroup_headings(rows: list[Row], lines: Sequence[str]) -> None:
    """Where spaces separate the cells, keep "Drive current (mA)" together as one heading."""
    data = [row for row in rows[:HEAD_ROWS] if row and kind_of(row[0]) not in ("text", "missing")]
    width = Counter(map(len, data)).most_common(1)[0][0] if data else 0
    for at, row in enumerate(rows[:HEAD_ROWS]):
        if row and kind_of(row[0]) != "number":
            line = lines[at].strip().lstrip("#% ")
            ways = [
                re.split(r"\s{2,}|\t", line),
                re.split(r"(?<=[)\]])\s+", line),
                re.split(r"\s+(?![\s(\[])", line),
                line.split(),
            ]
            if re.match(r"[#%\s]*([^\W\d]|[(\[])", lines[at]) and '"' not in line:
                fitting = next((way for way in ways if len(way) == width), None)
                if fitting and "number" not in map(kind_of, fitting):
                    rows[at] = fitting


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
