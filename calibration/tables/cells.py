"""What one cell of a table holds, and the numbers in a column of cells."""

import math
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ..units import Unit
from .headings import unit_of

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
        digits, own = split_unit(cell)
        if own is None or (own.role, own.decibels) != (unit.role, unit.decibels):
            return 0.0 if self.number(cell) == 0 and not unit.decibels else math.nan
        ratio = own.scale / unit.scale
        value = self.number(digits)
        return value + 10 * math.log10(ratio) if unit.decibels else value * ratio


def split_unit(cell: str) -> tuple[str, Unit | None]:
    """The digits and unit of a reading such as "1.5 mW"; any other cell as it is, with None."""
    match = _WITH_UNIT.fullmatch(cell.strip())
    unit = unit_of(match[2]) if match else None
    return (match[1], unit) if match and unit and unit.role != "other" else (cell.strip(), None)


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
    hours, minutes, seconds, half = match.groups("0")
    hour = int(hours) if half == "0" else int(hours) % 12 + 12 * (half in "Pp")
    return hour * 3600 + int(minutes) * 60 + float(seconds.replace(",", ".").replace(":", "."))
