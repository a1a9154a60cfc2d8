"""How a text table is written: what separates its cells, and which mark is the decimal one."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, pairwise

from ....errors import InputError
from ..cells import Notation, kind_of, split_unit
from ..headings import read_heading, unit_of
from ..table import MAX_COLUMNS

Row = list[str]
HEAD_ROWS = 600  # the layout is judged from so many rows that are not blank

_WHOLE_LINE = "\x1f"  # a delimiter that never occurs, for a single column
_DELIMITERS = ("\t", ";", "|", _WHOLE_LINE, ",", " ")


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
