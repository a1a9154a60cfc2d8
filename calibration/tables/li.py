"""Read a laser's table of light against current."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from .formats.files import read_table
from .headings import Role, Unit
from .table import Column, Table, listed

_EXAMPLES = {"current": "mA or A", "power": "W, mW, µW or dBm"}


@dataclass(frozen=True, eq=False)
class LITable:
    """The points of an L-I curve in the file's order, and notes on what was assumed or left out."""

    current_a: NDArray[np.float64]
    power_w: NDArray[np.float64]
    notes: tuple[str, ...] = ()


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
) -> LITable:
    """Read an L-I table from any file that `read_trace` takes. A unit is never guessed."""
    table = read_table(Path(path), decimal, sheet, skip_lines)
    notes = list(table.notes)
    current = _column(table, "current", current_column)
    power = _column(table, "power", power_column)
    spare = [c for c in table.columns if c not in (current, power) and c.role is None]
    if len(table.columns) == 2 and len(spare) == (current is None) + (power is None) > 0:
        current, power = current or spare.pop(0), power or spare.pop(0)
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
    return LITable(amperes.to_si(currents), power_w, (*notes, *skipped))


def _column(table: Table, role: Role, wanted: str | None) -> Column | None:
    option = f"--{role}-column"
    if wanted is not None:
        column = table.find(wanted, option)
        if column.role in ("time", "index"):
            raise InputError(f"{table.source}: {option} names {column}, a time or a row count.")
        return column
    found = [column for column in table.columns if column.role == role]
    if len(found) > 1:
        raise InputError(
            f"{table.source} has more than one {role}: {listed(found)}. Give {option} the name or "
            "number of the laser's."
        )
    return found[0] if found else None


def _unit(table: Table, column: Column, role: Role, stated: str | None, notes: list[str]) -> Unit:
    unit, overridden = table.unit(column, stated, f"--{role}-unit")
    if unit is None or unit.role != role:
        found = f"is in {unit.symbol}, which is no unit of {role}" if unit else "has no known unit"
        raise InputError(
            f"{table.source}: the {role} in {column} {found}. Give --{role}-unit, or put the unit "
            f"in the heading: {_EXAMPLES[role]}."
        )
    notes += overridden
    return unit
