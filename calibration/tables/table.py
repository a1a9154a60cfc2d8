"""A table of numbers, whatever file it came from: parsing its cells, and choosing its columns."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ..units import Role, Unit
from .headings import fold, unit_of

MAX_BYTES = 600_000_000
MAX_ROWS = 20_000_000
MAX_VALUES = 60_000_000
MAX_COLUMNS = 256
OVERFLOW = 9e37  # SCPI instruments write 9.9e37 for a reading out of range

Kind = Literal["empty", "number", "clock", "date", "missing", "text"]

_DATE = (
    r"(?:\d{1,4}[-/.](?:\d{1,2}|[A-Za-z]{3})[-/.]\d{1,4}"
    r"|(?:\d{1,2} [A-Za-z]{3,9}|[A-Za-z]{3,9} \d{1,2},?) \d{4})"
)
_CLOCK = re.compile(
    rf"\s*(?:{_DATE}[T ,]+)?(\d{{1,2}}):(\d\d)(?::(\d\d(?:[.,:]\d+)?))?"
    r"\s*(?:([AP])M)?\s*(?:Z|UTC|[-+]\d\d:?\d\d)?\s*",
    re.IGNORECASE,
)
MINUTES = re.compile(r"\s*(\d{1,3}):(\d\d[.,]\d+)\s*")  # a spreadsheet's mm:ss.0
OVER = re.compile(r"\+?(over[ -]?(load|range|flow)?|ovld|ol|saturated|∞|infinity)", re.IGNORECASE)
UNDER = re.compile(r"under[ -]?(range|flow)?|[-−](∞|infinity)", re.IGNORECASE)
_MISSING = re.compile(
    r"[-+]?(nan|inf)|n/?a|null|none|-+|\?+|#[A-Z/0]{2,}[!?]?|#+|"
    f"{OVER.pattern}|{UNDER.pattern}",
    re.IGNORECASE,
)
_WITH_UNIT = re.compile(r"(.*\d)\s*([^\d\s]+)")


@dataclass(frozen=True, eq=False)
class Column:
    """One column. A cell with no number is NaN, and `fault` describes the first such cell.

    Two kinds of NaN are no fault: the rows in `over` and `under`, whose reading was out of range,
    and, if it is `sparse`, the rows of other channels. `settings` is the file's metadata for this
    column. It is `biased` if its faults depend on the reading, so that to drop them would skew it.
    """

    position: int  # counted from 1, as the user does
    name: str
    role: Role | None
    unit: Unit | None
    values: NDArray[np.float64]
    fault: str | None = None
    over: Sequence[int] = ()
    over_line: int = 0  # the first of those rows, in the file
    sparse: bool = False
    settings: Mapping[str, str] = field(default_factory=dict)
    under: Sequence[int] = ()
    under_line: int = 0
    biased: bool = False
    unknown_unit: str = ""  # as the file writes it, where `unit` is None

    @property
    def unit_not_known(self) -> str:
        """A phrase that names a unit which could not be made out."""
        advice = "" if self.unknown_unit.isascii() else " (see --encoding)"
        return f'is in "{self.unknown_unit}", a unit that is not known{advice}'

    def __str__(self) -> str:
        if self.name.isdigit():  # a channel's number, which its position would only confuse
            return f'column "{self.name}"'
        return f'column {self.position} ("{self.name}")' if self.name else f"column {self.position}"


@dataclass(frozen=True, eq=False)
class DataTable:
    """Columns of numbers, the file's metadata (`settings`), and notes on what was not read."""

    source: str
    columns: Sequence[Column]
    settings: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def find(self, wanted: str | int, option: str) -> Column:
        """The column of this name, with or without its unit, or else at this position."""
        key = fold(str(wanted))
        for matches in (
            [c for c in self.columns if fold(c.name) == key],
            [c for c in self.columns if c.name and _without_unit(c.name) == _without_unit(key)],
            [c for c in self.columns if str(c.position) == key],
            [c for c in self.columns if f"/{fold(c.name)}".endswith(f"/{key.lstrip('/')}")],
        ):
            if len(matches) == 1:
                return matches[0]
            if matches:
                raise InputError(
                    f'{self.source}: "{wanted}" may mean {listed(matches, "or")}. '
                    f"Give {option} the column's number."
                )
        raise InputError(
            f'{self.source} has no column of numbers "{wanted}". Give {option} the name or number '
            f"of {listed(self.columns, 'or')}."
        )

    def unit(
        self, column: Column, stated: str | None, option: str
    ) -> tuple[Unit | None, list[str]]:
        """The column's unit. A `stated` one overrides the file's, with a note if they differ."""
        if stated is None:
            return column.unit, []
        unit = unit_of(stated)
        if unit is None or unit.role in ("time", "index", "other"):
            raise InputError(
                f'{option} "{stated}" is not a known unit. Expected W, A or V with an optional '
                'prefix (m, µ or u, n, p), dBm, dB, or "linear".'
            )
        if column.unit in (None, unit):
            return unit, []
        return unit, [f"{self.source}: {column} is read in {unit.symbol}, against its heading."]

    def rows(
        self, columns: Sequence[Column], skip_bad_rows: bool
    ) -> tuple[list[NDArray[np.float64]], list[str]]:
        """The values of `columns`, in the rows where each has a number.

        The rest are an error, unless they are skipped.
        """
        faults = [column.fault for column in columns if column.fault]
        faults += [f"line {c.over_line} has a reading over range" for c in columns if c.over]
        faults += [f"line {c.under_line} has a reading under range" for c in columns if c.under]
        if not faults and not any(column.sparse for column in columns):
            return [column.values for column in columns], []
        good = np.logical_and.reduce([np.isfinite(column.values) for column in columns])
        if not faults:
            if not good.any():
                raise InputError(f"{self.source}: no row has a number in {listed(columns)}.")
            note = f"{self.source}: {np.sum(~good):,} row(s) hold only other channels' readings."
            return [column.values[good] for column in columns], [] if good.all() else [note]
        bad = f"{good.size - np.count_nonzero(good):,} of {good.size:,} rows"
        if not good.any():
            raise InputError(f"{self.source}: {faults[0]}. No row can be read.")
        biased = any(column.biased for column in columns) or _gaps_depend_on_level(
            columns[0].values
        )
        if not skip_bad_rows:
            advice = (
                f"Correct the file: to leave out {bad} would bias the rest. For a reading out of "
                "range, put the end of the range, or Over or Under in a text file."
                if biased
                else f"Correct the file. If the readings are missing by chance, and not for being "
                f"too high or low, --skip-bad-rows leaves out {bad}."
            )
            raise InputError(f"{self.source}: {faults[0]}. {advice}")
        note = f"{self.source}: left out {bad}; {faults[0]}."
        if biased:
            note += " They seem not to be missing by chance, so the rest is biased."
        return [column.values[good] for column in columns], [note]


def _gaps_depend_on_level(values: NDArray[np.float64]) -> bool:
    """Whether the gaps in a column lie mostly in its deep fades, or at its peaks."""
    known = np.isfinite(values)
    before = values[:-1][known[:-1] & ~known[1:]]
    if before.size < 5:
        return False
    ordered = np.sort(values[known])
    ranks = (ordered.searchsorted(before) + ordered.searchsorted(before, "right")) / 2
    # By chance a mean rank is 1/2, with a standard error of 1/√(12·count).
    return bool(abs(ranks.mean() / ordered.size - 0.5) > max(0.2, 1 / before.size**0.5))


def listed(columns: Sequence[Column], conjunction: str = "and") -> str:
    names = [str(column) for column in columns[:8]]
    if len(columns) > 8:
        names.append("others")
    return f" {conjunction} ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def check_size(source: str, rows: int, values: int, unpacked_bytes: int = 0) -> None:
    """Refuse a file that is too large. The values and bytes are those of the whole file."""
    if unpacked_bytes > MAX_BYTES:
        raise InputError(
            f"{source} unpacks to more than the limit of {MAX_BYTES / 1e6:g} MB. Save a shorter "
            "stretch, or fewer columns."
        )
    if rows > MAX_ROWS or values > MAX_VALUES:
        raise InputError(
            f"{source} is larger than the limit of {MAX_ROWS:,} rows and {MAX_VALUES:,} numbers. "
            "Save a shorter stretch, or fewer columns."
        )


def _without_unit(name: str) -> str:
    return fold(name).replace("[", "(").partition("(")[0].replace(" ", "")


@dataclass(frozen=True)
class Notation:
    """How numbers are written. `stated` means that the user gave the decimal mark."""

    decimal: str = "."
    stated: bool = False

    def number(self, cell: str) -> float:
        """The cell's value, or NaN where it is not surely a number."""
        text = cell.strip()
        if not text.isascii():
            text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("’", "'")
        other = "," if self.decimal == "." else "."
        if other in text or " " in text or "'" in text:
            grouped = re.fullmatch(
                rf"([-+]?[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+)([{self.decimal}]\d+)?", text
            )
            # A lone "1,234" among decimal points may as well be a slip for 1.234.
            if not grouped or not (grouped[2] or self.stated or text.count(other) != 1):
                return math.nan
            text = re.sub(f"[{other} ']", "", text)
        try:
            return math.nan if "_" in text or text[-1:] == "," else float(text.replace(",", "."))
        except ValueError:
            return math.nan

    def numbers(self, cells: Sequence[str], unit: Unit | None) -> NDArray[np.float64]:
        """A column's values, NaN where there is none. `unit` is given if its cells carry one."""
        if unit:
            return np.array([self._in_unit(cell, unit) for cell in cells])
        joined = "\n".join(cells)
        if "_" not in joined and (self.decimal == "." or "." not in joined):
            plain = cells if self.decimal == "." else joined.replace(",", ".").split("\n")
            with suppress(ValueError):
                return np.fromiter(map(float, plain), np.float64, len(cells))
        return np.array([self.number(cell) for cell in cells])

    def _in_unit(self, cell: str, unit: Unit) -> float:
        digits, written = split_unit(cell)
        if written is None or (written.role, written.decibels) != (unit.role, unit.decibels):
            return 0.0 if self.number(cell) == 0 and not unit.decibels else math.nan
        ratio = written.scale / unit.scale
        value = self.number(digits)
        return value + 10 * math.log10(ratio) if unit.decibels else value * ratio


def number_of_setting(text: str) -> float:
    """A number outside the table, where no other rows show whether a comma marks decimals."""
    return Notation("," if "," in text else ".").number(text)


def split_unit(cell: str) -> tuple[str, Unit | None]:
    """The digits and unit of a reading such as "1.5 mW"; any other cell as it is, with None."""
    match = _WITH_UNIT.fullmatch(cell.strip())
    unit = unit_of(match[2]) if match else None
    return (match[1], unit) if match and unit and unit.role != "other" else (cell.strip(), None)


@lru_cache(4096)  # The first rows are judged again under each delimiter and each layout.
def kind_of(cell: str) -> Kind:
    """What a cell holds, whichever the decimal mark."""
    text = cell.strip()
    if not text:
        return "empty"
    if len(text) > 64:
        return "text"
    digits = split_unit(text)[0]
    if any(math.isfinite(Notation(mark).number(digits)) for mark in ".,"):
        return "number"
    if _CLOCK.fullmatch(text) or MINUTES.fullmatch(text):
        return "clock"
    if re.fullmatch(_DATE, text):
        return "date"
    return "missing" if _MISSING.fullmatch(text) else "text"


def clock_seconds(cells: Sequence[str]) -> NDArray[np.float64]:
    """Seconds since midnight for each time of day, with or without a date; NaN for the rest."""
    parts = ":".join(cells).replace(",", ".").split(":")
    if len(parts) == 3 * len(cells):
        with suppress(ValueError):
            table = np.fromiter(map(float, parts), np.float64).reshape(-1, 3)
            return table[:, 0] * 3600 + table[:, 1] * 60 + table[:, 2]
    return np.array([_seconds(cell) for cell in cells])


def _seconds(cell: str) -> float:
    match = _CLOCK.fullmatch(cell)
    if not match:
        short = MINUTES.fullmatch(cell)
        return int(short[1]) * 60 + float(short[2].replace(",", ".")) if short else math.nan
    hours, minutes, seconds, am_pm = match.groups("0")
    hour = int(hours) if am_pm == "0" else int(hours) % 12 + 12 * (am_pm in "Pp")
    return hour * 3600 + int(minutes) * 60 + float(seconds.replace(",", ".").replace(":", "."))
