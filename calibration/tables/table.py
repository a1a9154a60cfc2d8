"""A table of numbers, whatever file it came from, and the choice of its columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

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


@dataclass(frozen=True, eq=False)
class Column:
    """One column. A value is NaN where its cell holds no number, and `fault` tells of the first.

    Two kinds of NaN are no fault: the rows in `over` and `under`, which say that the reading was
    out of range, and, if it is `sparse`, the rows that belong to other channels. `settings` are
    its own. It is `biased` if its faults depend on the reading, so that to drop them would skew it.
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
    """Columns of numbers, the settings written around them, and notes on what was not read."""

    source: str
    columns: Sequence[Column]
    settings: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def find(self, wanted: str | int, option: str) -> Column:
        """The column of this name, with or without its unit, or else at this position."""
        key = fold(str(wanted))
        for matches in (
            [c for c in self.columns if fold(c.name) == key],
            [c for c in self.columns if c.name and _bare(c.name) == _bare(key)],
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
    # By chance a mean rank is a half, give or take 0.29 over the root of the count.
    return bool(abs(ranks.mean() / ordered.size - 0.5) > max(0.2, 1 / before.size**0.5))


def listed(columns: Sequence[Column], joint: str = "and") -> str:
    names = [str(column) for column in columns[:8]]
    if len(columns) > 8:
        names.append("others")
    return f" {joint} ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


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


def _bare(name: str) -> str:
    return fold(name).replace("[", "(").partition("(")[0].replace(" ", "")
