"""Read a recording of received power."""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError, typed
from .files import read_table
from .headings import fold, read_heading, unit_of
from .table import Column, DataTable, listed, number_of_setting, split_unit
from .timebase import interval_of, is_axis, is_even, time_column

_SENT = re.compile(r"(?<![a-z])(set|target|tx|transmit|launch|laser|source|ref)")
_SCALE = re.compile(r"scale|/div|gain|mult")  # a setting that turns ADC counts into a unit
_SATURATED = "saturated, at {}, so the mean and the scintillation index are too low"
_FLOORED = "the least reading, {}, so the recording cannot show how deep those fades went"


@dataclass(frozen=True, eq=False)
class Trace:
    """A recording, in the order of time.

    Attributes
    ----------
    values
        Linear, with the dark level taken off.
    interval_s
        The seconds between samples; None if that is unknown.
    notes
        Whatever was assumed or left out.
    unit
        "W", "V", "A", or "" where the file names none.
    """

    values: NDArray[np.float64]
    interval_s: float | None = None
    notes: tuple[str, ...] = ()
    unit: str = ""


@typed
def read_trace(
    path: Path | str,
    *,
    column: str | None = None,
    unit: str | None = None,
    sample_rate_hz: float | None = None,
    dark: float = 0,
    invert: bool = False,
    decimal: str | None = None,
    sheet: str | None = None,
    skip_lines: int = 0,
    skip_bad_rows: bool = False,
    encoding: str | None = None,
) -> Trace:
    """Read a recording from a text, Excel, NumPy, MATLAB, HDF5, TDMS, WAV or oscilloscope file.

    Parameters
    ----------
    path
        The file.
    column
        A heading, or a position counted from 1.
    unit, sample_rate_hz
        These override the file's.
    dark
        The reading with no light, in the column's own unit. 0 means none, in dBm too.
    invert
        For a detector whose reading falls with light.
    decimal
        "point" or "comma".
    sheet
        Which of a workbook's to read.
    skip_lines
        How many to pass over at the top.
    skip_bad_rows
        Whether to leave out rows that cannot be read, and not refuse the file.
    encoding
        Such as "cp932", for text that has no byte-order mark and is in neither UTF-8, this PC's
        code page nor the Western one.

    Returns
    -------
    Trace
        With notes on whatever was assumed.
    """
    if sample_rate_hz is not None and not 0 < sample_rate_hz < math.inf:
        raise InputError(f"--sample-rate must be above 0 Hz, not {sample_rate_hz:g}.")
    if not math.isfinite(dark):
        raise InputError(f"--dark must be a finite number, not {dark}.")
    table = read_table(Path(path), decimal, sheet, skip_lines, encoding)
    signal, choice = _signal(table) if column is None else (_named_signal(table, column), [])
    time = time_column(table, signal)
    signal = _with_unit_of_settings(table, signal)
    signal, doubts = _with_checked_unit(table, signal) if unit is None else (signal, [])
    scale, overridden = table.unit(signal, unit, "--unit")
    signal, ranged = _within_range(table, signal)
    (values, *_), skipped = table.rows([signal, time] if time else [signal], skip_bad_rows)

    if scale is None:
        mentioned = any("dbm" in f"{k} {v}".lower() for k, v in table.settings.items())
        negative = np.count_nonzero(values < min(dark, 0)) > 0.2 * values.size and not invert
        if mentioned or negative:
            cause = "many of its values are negative" if negative else "the file mentions dBm"
            raise InputError(
                f"{table.source}: {signal} has no unit, and {cause}. Give --unit dBm, or "
                "--unit linear if it is proportional to power."
            )
    else:
        values = scale.to_si(values)
        dark = float(scale.to_si(np.array(dark))) if dark else 0
        if not np.isfinite(values).all() or (scale.decibels and values.max() > 1e30):
            raise InputError(
                f"{table.source}: {signal} is too large for {scale.symbol}. See --unit."
            )
    values = dark - values if invert else values - dark

    interval_s, timing = interval_of(table, time, signal)
    if sample_rate_hz:
        timing = [note for note in timing if "--sample-rate" not in note]
        if interval_s and time and time.unit and abs(interval_s * sample_rate_hz - 1) > 0.01:
            timing.append(f"{table.source}: --sample-rate overrides its {1 / interval_s:.4g} Hz.")
        interval_s = 1 / sample_rate_hz
    symbol = scale.base if scale and scale.base in ("W", "V", "A") else ""
    notes = (*table.notes, *choice, *doubts, *overridden, *ranged, *skipped, *timing)
    return Trace(values, interval_s, (*notes, *_outlier(table, values)), symbol)


def _with_unit_of_settings(table: DataTable, signal: Column) -> Column:
    """A signal with no unit of its own takes the one that the file's settings name."""
    words = [v for k, v in table.settings.items() if re.search(r"^(\w+ )?units?$", k)]
    units = {u for u in map(unit_of, words) if u and u.role not in ("time", "other")}
    if signal.unit or signal.unknown_unit or len(units) != 1:
        return signal
    return replace(signal, unit=units.pop())


def _with_checked_unit(table: DataTable, signal: Column) -> tuple[Column, list[str]]:
    """Name a unit that is not known, and give none to what seem to be ADC counts."""
    if signal.unknown_unit:
        doubt = f"{table.source}: {signal} {signal.unit_not_known}."
        if signal.unknown_unit.lower().startswith("db"):
            raise InputError(f"{doubt} If it is ten times the logarithm of power, give --unit dB.")
        return signal, [f"{doubt} It is read as a number with no unit; --unit gives it one."]
    scale = next(filter(_SCALE.search, {**table.settings, **signal.settings}), None)
    unprefixed = signal.unit and signal.unit.symbol in ("V", "A", "W")
    in_heading = read_heading(signal.name)[1] is not None
    if scale and unprefixed and not in_heading and not np.any(signal.values % 1 > 0):
        return replace(signal, unit=unit_of("counts")), [
            f'{table.source}: {signal} holds whole numbers beside a "{scale}", so they are taken '
            "for ADC counts, with no unit. Give --dark the count that no light gives."
        ]
    return signal, []


def _within_range(table: DataTable, signal: Column) -> tuple[Column, list[str]]:
    """Put readings out of range at its ends. To drop them would bias the fades."""
    if not (signal.over or signal.under):
        return signal, []
    if not np.isfinite(signal.values).any():
        end, remedy = ("over", "higher") if signal.over else ("under", "lower")
        raise InputError(
            f"{table.source}: {signal} is {end} range throughout. Use a {remedy} range."
        )
    ends = (
        ("over", signal.over, signal.over_line, _top(signal), _SATURATED),
        ("under", signal.under, signal.under_line, float(np.nanmin(signal.values)), _FLOORED),
    )
    values, notes = signal.values.copy(), []
    for end, rows, line, value, effect in ends:
        if rows:
            values[rows] = value
            level = f"{value:.4g} {signal.unit.symbol if signal.unit else ''}".strip()
            notes.append(
                f"{table.source}: {len(rows):,} reading(s) are {end} range, first on line {line}. "
                f"They count as {effect.format(level)}."
            )
    return replace(signal, values=values, over=(), under=()), notes


def _top(signal: Column) -> float:
    """The stated range, or the greatest reading if that is higher."""
    top, own = float(np.nanmax(signal.values)), signal.unit
    digits, stated = split_unit(signal.settings.get("range", ""))
    if stated and own and stated.role == own.role and not (own.decibels or stated.decibels):
        return float(np.fmax(top, number_of_setting(digits) * stated.scale / own.scale))
    return top


def _outlier(table: DataTable, values: NDArray[np.float64]) -> list[str]:
    """One stray number, such as a setting above the data, would set the mean of the whole trace."""
    high = np.quantile(values, 0.99, method="lower")
    if values.size < 100 or not 0 < 100 * high < values.max():
        return []
    return [
        f"{table.source}: sample {np.argmax(values) + 1:,} is {values.max() / high:.3g} times the "
        "level that 99% stay below. If it is no reading, remove it: it skews the mean."
    ]


def _named_signal(table: DataTable, name: str) -> Column:
    column = table.find(name, "--column")
    if is_axis(column) and (column.role in ("time", "index") or is_even(column.values)):
        raise InputError(
            f"{table.source}: {column} is a time or a count of rows, not a signal. Give --column "
            "the column of received power."
        )
    return column


def _signal(table: DataTable) -> tuple[Column, list[str]]:
    """The one column that can be the received power."""
    others = [c for c in table.columns if c.role != "other" and not is_axis(c)]
    # A scope's peak-detect column is the envelope of the channel beside it.
    envelopes = {f"{fold(c.name)} peak detect" for c in others}
    others = [c for c in others if fold(c.name) not in envelopes]
    if not others:
        raise InputError(
            f"{table.source} has no column of received power: {listed(table.columns)} may be "
            "time, a count of rows or another quantity. If one is the power, give it to --column."
        )
    if len(others) == 1:
        return others[0], []
    signals = [c for c in others if c.unit or c.role in ("power", "voltage", "current")]
    varying = [c for c in others if np.any(c.values != c.values[0])]
    powers = [c for c in signals if c.role == "power"]
    measured = [c for c in powers if c in varying and c.unit and not _SENT.search(fold(c.name))]
    unnamed = [] if signals else varying
    # A source meter logs its "Reading" beside its own output.
    readings = [c for c in signals or others if fold(c.name) == "reading"]
    for chosen in (readings, powers if powers == signals else [], measured, unnamed):
        if len(chosen) == 1:
            rest = listed([c for c in others if c is not chosen[0]])
            return chosen[0], [f"{table.source}: read {chosen[0]}, and not {rest}."]
    raise InputError(
        f"{table.source} has more than one signal: {listed(others)}. Give --column the name or "
        "number of the received power."
    )
