"""Read a laser's table of light against current."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError, typed
from ..units import Role, Unit
from .files import read_table
from .headings import fold
from .table import Column, DataTable, listed
from .timebase import is_even

_UNIT_EXAMPLES = {"current": "mA or A", "power": "W, mW, µW or dBm"}
_NOT_THE_LASERS = re.compile(r"monitor|photo|(?<![a-z])i?(mon|m?pd|tec)(?![a-z])")
_TOLERANCE = 0.005  # of the highest power: a smaller error is not reported


@dataclass(frozen=True, eq=False)
class LITable:
    """A laser's L-I curve, as a file gave it.

    Attributes
    ----------
    current_a, power_w
        Its points in the file's order, in amperes and watts.
    notes
        What was assumed or left out.
    """

    current_a: NDArray[np.float64]
    power_w: NDArray[np.float64]
    notes: tuple[str, ...] = ()


@typed
def read_li_table(
    path: Path | str,
    *,
    current_column: str | None = None,
    power_column: str | None = None,
    current_unit: str | None = None,
    power_unit: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    skip_lines: int = 0,
    skip_bad_rows: bool = False,
    encoding: str | None = None,
) -> LITable:
    """Read an L-I table from any file that `read_trace` takes. A unit is never guessed.

    Parameters
    ----------
    path
        The file.
    current_column, power_column
        A heading, or a position counted from 1.
    current_unit, power_unit
        Such as "mA" and "mW", where the file names none.
    decimal, sheet, skip_lines, skip_bad_rows, encoding
        As for `read_trace`.

    Returns
    -------
    LITable
        In amperes and watts.
    """
    table = read_table(Path(path), decimal, sheet, skip_lines, encoding)
    notes = list(table.notes)
    current = _column(table, "current", current_column, notes)
    power = _column(table, "power", power_column, notes)
    unnamed = [c for c in table.columns if c not in (current, power) and c.role is None]
    missing = [current, power].count(None)
    if len(table.columns) == 2 and missing and len(unnamed) == missing:
        current, power = current or unnamed.pop(0), power or unnamed.pop(0)
        notes.append(f"{table.source}: {current} is taken for the current, {power} for the power.")
    if current is None or power is None:
        role = "current" if current is None else "power"
        raise InputError(
            f"{table.source}: no heading names the {role}, among {listed(table.columns)}. "
            f"Expected a column of each; give --{role}-column its name or number."
        )
    if current is power or current.values.size != power.values.size:
        raise InputError(
            f"{table.source}: the current ({current}) and the power ({power}) must be two columns "
            "of one length. See --current-column and --power-column."
        )
    amperes = _unit(table, current, "current", current_unit, notes)
    watts = _unit(table, power, "power", power_unit, notes)
    (currents, powers), skipped = table.rows([current, power], skip_bad_rows)
    if currents.size < 2:
        raise InputError(f"{table.source} has one row, where an L-I curve needs several.")
    power_w = watts.to_si(powers)
    if not np.isfinite(power_w).all():
        raise InputError(f"{table.source}: {power} is too large for dBm. See --power-unit.")
    current_a = amperes.to_si(currents)
    artefacts = (f"{table.source}: {each}" for each in _meter_artefacts(current_a, power_w))
    return LITable(current_a, power_w, (*notes, *skipped, *artefacts))


def _meter_artefacts(current_a: NDArray[np.float64], power_w: NDArray[np.float64]) -> list[str]:
    """Notes on negative powers and dips, which more likely come from the meter than the laser."""
    artefacts, tolerance_w = [], _TOLERANCE * power_w.max()
    if power_w.min() < -tolerance_w:
        artefacts.append(
            f"the power is negative, down to {power_w.min() * 1e3:.3g} mW at "
            f"{current_a[power_w.argmin()] * 1e3:.4g} mA. The meter had not settled, or its zero "
            "is off, which would shift every row."
        )
    current_a, first = np.unique(current_a, return_index=True)
    power_w = power_w[first]
    steps_a, rises_w = np.diff(current_a), np.diff(power_w)
    lasing = power_w[:-1] > 0.1 * power_w.max()
    if lasing.sum() < 4:
        return artefacts
    expected_w = np.median((rises_w / steps_a)[lasing]) * steps_a
    weak = lasing & (rises_w < np.minimum(expected_w / 2, expected_w - 2 * tolerance_w))
    # Roll-over stays weak to the end, where a dip recovers.
    dips = np.flatnonzero(weak[:-1] & (rises_w[1:] > 0.75 * expected_w[1:]))
    if dips.size:
        at = dips[np.argmax((expected_w - rises_w)[dips])]
        artefacts.append(
            f"the power dips at {current_a[at + 1] * 1e3:.4g} mA, by "
            f"{(expected_w - rises_w)[at] * 1e3:.3g} mW against the curve's slope. If the meter "
            "changed range there, the rows on one side are off by as much."
        )
    return artefacts


def _column(table: DataTable, role: Role, wanted: str | None, notes: list[str]) -> Column | None:
    option = f"--{role}-column"
    if wanted is not None:
        column = table.find(wanted, option)
        if column.role in ("time", "index"):
            raise InputError(f"{table.source}: {option} names {column}, a time or a row count.")
        return column
    found = [column for column in table.columns if column.role == role]
    if len(found) > 1 and role == "current" and (swept := _swept(found)):
        rest = listed([column for column in found if column is not swept])
        notes.append(f"{table.source}: read {swept}, the current that is swept, and not {rest}.")
        return swept
    if len(found) > 1:
        raise InputError(
            f"{table.source} has more than one {role}: {listed(found)}. Give {option} the name or "
            "number of the laser's."
        )
    return found[0] if found else None


def _swept(currents: list[Column]) -> Column | None:
    """The laser's current. A monitor diode's rises too, but not in equal steps."""
    swept = []
    for column in currents:
        values = column.values[np.isfinite(column.values)]
        wide = values.size > 1 and np.ptp(values) > 0.2 * np.abs(values).max()
        if wide and not _NOT_THE_LASERS.search(fold(column.name)):
            swept.append(column)
    if len(swept) > 1:
        swept = [column for column in swept if is_even(column.values)]
    return swept[0] if len(swept) == 1 else None


def _unit(
    table: DataTable, column: Column, role: Role, stated: str | None, notes: list[str]
) -> Unit:
    unit, overridden = table.unit(column, stated, f"--{role}-unit")
    if stated is None and unit and unit.role in ("voltage", "current") and unit.role != role:
        raise InputError(
            f"{table.source}: the {role} in {column} is in {unit.symbol}, which cannot set the "
            f"scale of the {role}. Convert the column with the sensor's own calibration, and head "
            f"it {_UNIT_EXAMPLES[role]}."
        )
    if unit is None or unit.role != role:
        found = f"is in {unit.symbol}, which is no unit of {role}" if unit else "has no known unit"
        if unit is None and column.unknown_unit:
            found = column.unit_not_known
        raise InputError(
            f"{table.source}: the {role} in {column} {found}. Give --{role}-unit, or put the unit "
            f"in the heading: {_UNIT_EXAMPLES[role]}."
        )
    notes += overridden
    return unit
