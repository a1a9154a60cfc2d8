"""Which columns of a recording are its time axis, and the interval between its samples."""

import math
import re
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from ..units import Unit
from .headings import unit_of
from .table import Column, DataTable, number_of_setting

_RATE = r"(sampl\w* ?(rate|freq\w*)|fs|rate)"
_INTERVAL = r"(sampl\w* ?(interval|period)|(x ?)?increment|t?interval|tinc|dt|delta ?t)"
_HERTZ = {"": 1.0, "k": 1e3, "M": 1e6, "G": 1e9, "K": 1e3}
_UNIX_S = (0.9e9, 4.1e9)  # the years 1998 to 2099
_SERIAL_DAYS = (36_526, 73_050)  # 2000 to 2099, as a spreadsheet counts its dates
_DAY_S = 86_400


def is_axis(column: Column) -> bool:
    """Whether a column counts time or rows: by its heading, or by running one way."""
    if column.role == "time" or (column.role == "index" and column.unit):
        return True
    if column.unit or column.role in ("power", "voltage"):
        return False
    steps = np.diff(column.values)
    up, down = int(np.sum(steps > 0)), int(np.sum(steps < 0))
    return max(up, down) >= max(2, 20 * min(up, down))  # a counter may wrap


def is_even(values: NDArray[np.float64]) -> bool:
    """Whether the values go in equal steps, but for rounding."""
    steps = np.diff(values[np.isfinite(values)])
    return bool(steps.size > 1 and np.ptp(steps) < 0.2 * abs(steps.mean()))


def time_column(table: DataTable, signal: Column) -> Column | None:
    """The column that gives the time of each of the signal's samples."""
    axes = [
        column
        for column in table.columns
        if column is not signal and column.values.size == signal.values.size and is_axis(column)
    ]
    # Whole numbers under no heading may be a count, or a time in any unit.
    unnamed = [c for c in axes if c.role is None and np.any(c.values % 1 > 0)]
    stamps = [c for c in axes if c.role is None and _unix_unit(c)]
    named = sorted((c for c in axes if c.role == "time"), key=lambda c: c.unit is None)
    # Where each channel has a time column of one name, its own is the last before it.
    named[:0] = [c for c in named[::-1] if c.name == named[0].name and c.position < signal.position]
    named.sort(key=lambda c: c.name.rpartition("/")[0] != signal.name.rpartition("/")[0])
    plain = [c for c in unnamed if not c.name or is_even(c.values)]
    return next(iter(named + stamps + plain), None)


def _unix_unit(column: Column) -> Unit | None:
    """The unit in which the column's values are recent dates, counted from 1970."""
    known = column.values[np.isfinite(column.values)]
    if not known.size:
        return None
    for unit in filter(None, map(unit_of, ("s", "ms", "us", "ns"))):
        if _UNIX_S[0] < known.min() * unit.scale <= known.max() * unit.scale < _UNIX_S[1]:
            return unit
    return None


def interval_of(
    table: DataTable, column: Column | None, signal: Column
) -> tuple[float | None, list[str]]:
    """The sample interval in seconds, from the time column or else the settings, with notes."""
    stated = _stated_interval({**table.settings, **signal.settings})
    if column is None or (stated and column.unit is None):
        return stated, []
    if column.unknown_unit:
        return None, [f"{table.source}: {column} {column.unit_not_known}. Give --sample-rate."]
    notes = []
    known = np.isfinite(column.values)
    if signal.sparse:
        known &= np.isfinite(signal.values)
    times = column.values if known.all() else column.values[known]
    unix = _unix_unit(column) if column.unit in (None, unit_of("s")) else None
    unit = unix or column.unit
    steps = np.diff(times) * (unit.scale if unit else 1)
    if not steps.any():
        return stated, []
    if np.count_nonzero(steps) < min(3, steps.size / 20):  # as when a spreadsheet has rounded them
        return stated, [f"{table.source}: {column} changes too seldom to give the --sample-rate."]
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):
        steps = -steps  # newest first
    guess = column.settings.get("taken for") if unit else "the time in seconds"
    if unix and unix != column.unit:
        guess = f"Unix time in {unix.symbol}"
    if unit is None and _in_days(column, times, float(np.median(steps[steps > 0]))):
        steps, guess = steps * _DAY_S, "a spreadsheet's dates, in days"
    if guess:
        notes.append(
            f"{table.source}: {column} is taken for {guess}. If it is not, give --sample-rate."
        )
    # A clock coarser than the sampling repeats its readings, so the mean step is the interval.
    usual = np.median(steps[steps > 0])
    long = steps[steps > 5 * usual]
    if long.size > max(10, 0.02 * steps.size) and np.median(long) < 50 * usual:
        usual = np.median(long)  # so common that they are a busy logger's jitter, and no breaks
        notes.append(
            f"{table.source} is unevenly sampled. Its mean interval is used, so the coherence time "
            "is rough."
        )
    broken = (steps < 0) | (steps > 5 * usual)
    if broken.any():
        how = "or runs backwards" if steps.min() < 0 else f"ahead, by up to {steps.max():.3g} s,"
        notes.append(
            f"{table.source}: the time jumps {how} in {np.count_nonzero(broken):,} "
            f"place(s), first after sample {np.argmax(broken) + 1:,}. The stretches are joined."
        )
    return float(steps[~broken].mean()), notes


def _in_days(column: Column, times: NDArray[np.float64], step: float) -> bool:
    """Seconds since midnight have the same size as such dates, so the step must tell them apart."""
    if not _SERIAL_DAYS[0] < times.min() <= times.max() < _SERIAL_DAYS[1] or _is_round(step):
        return False
    return _is_round(step * _DAY_S) or (step < 1e-3 and "date" in column.name.lower())


def _is_round(step: float) -> bool:
    """Whether someone may have chosen this interval, or its rate."""
    return any(abs(float(f"{each:.1g}") / each - 1) < 2e-3 for each in (step, 1 / step))


def _stated_interval(settings: Mapping[str, str]) -> float | None:
    for key, text in settings.items():
        name = re.fullmatch(rf"(?:{_RATE}|{_INTERVAL})(?: ?[(\[]?([\w/]+?)[)\]]?)?", key)
        value = re.fullmatch(r"([-+\d.,]+(?:[eE][-+]?\d+)?)\s*(\S*)", text.strip())
        if not name or not value or re.fullmatch(r"[1-9]\d{0,2},\d{3}", value[1]):
            continue
        number = number_of_setting(value[1])
        symbol = value[2] or name.groups("")[-1]
        if not 0 < number < math.inf:
            continue
        if name[1]:
            rate = re.fullmatch(r"([kKMG]?)(?i:hz|sa?/s|sps)?", symbol)
            if rate:
                return 1 / (number * _HERTZ[rate[1]])
        elif (unit := unit_of(symbol or "s")) and unit.role == "time":
            return number * unit.scale
    return None
