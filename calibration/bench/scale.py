"""What a reading means in launched watts: from the stated path loss, an L-I table, or both."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...core.checks import Floats
from ...errors import InputError, Refused
from ..stored.record import Point
from .meter import columns, decibels, relative_error

if TYPE_CHECKING:
    from ..tables import LITable

_AGREE_DB, _SHAPE_REFUSED, _SHAPE_WARNED = 0.5, 0.05, 0.01


def _check_inputs(
    unit: str,
    path_loss_db: float | None,
    volts_per_watt: float | None,
    li_table: "LITable | None",
) -> None:
    """Raise `InputError` unless these tell launch power from a detector that reads in `unit`."""
    if path_loss_db is not None and not 0 <= path_loss_db <= 100:
        raise InputError(f"`path_loss` must be from 0 to 100 dB, not {path_loss_db} dB.")
    if volts_per_watt is not None and not 0 < abs(volts_per_watt) < math.inf:
        raise InputError(f"`detector.responsivity` cannot be {volts_per_watt} V/W.")
    if unit == "W" and volts_per_watt is not None:
        raise InputError(
            "`detector.responsivity` is for a photodiode on an oscilloscope. This detector reads "
            "watts: remove the key."
        )
    if path_loss_db is None and (unit == "V" or li_table is None):
        raise InputError(
            "Launch power cannot be known without `path_loss` in the bench file: the loss in dB "
            "from the laser to the detector, with the attenuator at its least. The window's "
            "Align tab measures it, as does `fsoharq monitor`."
            + (" Or give the laser's L-I curve with `--li-table`." if unit == "W" else "")
        )
    if unit == "V" and volts_per_watt is None and li_table is None:
        raise InputError(
            "An oscilloscope reads volts. Give the photodiode's volts per watt as "
            "`detector.responsivity` in the bench file, or the laser's L-I curve with `--li-table`."
        )


def lasing_line(currents_a: Floats, powers_w: Floats) -> tuple[float, float, float]:
    """Threshold (A) and slope (W/A) of a chord low on the curve, and the power where it starts.

    It starts at the first point above 2% of the top where the curve rises much as it does higher
    up, so that neither spontaneous emission nor a jump at threshold is part of it.
    """
    highest_w = np.maximum.accumulate(powers_w)
    top_w, span_w = highest_w[-1], highest_w[-1] - highest_w[0]
    middle_a = np.interp([top_w - 0.4 * span_w, top_w - 0.1 * span_w], highest_w, currents_a)
    ratios = np.diff(highest_w) / np.diff(currents_a) / (0.3 * span_w / np.ptp(middle_a))
    lit = (highest_w[:-1] > 0.02 * top_w) & (highest_w[:-1] < top_w)
    usual = lit & (ratios > 0.2) & (ratios < 5)
    low = int(np.argmax(usual if usual.any() else lit))
    high = int(np.searchsorted(highest_w, min(highest_w[low] + 0.06 * top_w, top_w)))
    slope = (highest_w[high] - highest_w[low]) / (currents_a[high] - currents_a[low])
    threshold_a = max(float(currents_a[low] - highest_w[low] / slope), 0.0)
    return threshold_a, float(slope), float(highest_w[low])


def _rows(table: "LITable") -> tuple[Floats, Floats]:
    """Sorted by current, with repeats averaged."""
    currents_a, powers_w = np.asarray(table.current_a, float), np.asarray(table.power_w, float)
    if currents_a.ndim != 1 or currents_a.shape != powers_w.shape:
        raise InputError("The `--li-table` must have one power for each current.")
    if not (np.isfinite([currents_a, powers_w]).all() and (currents_a >= 0).all()):
        raise InputError("The `--li-table` must hold finite powers, at currents from zero up.")
    currents_a, index, counts = np.unique(currents_a, return_inverse=True, return_counts=True)
    powers_w = np.bincount(index, powers_w) / counts
    top_w = powers_w.max(initial=0)
    lit_w = powers_w[powers_w > 0.02 * top_w]
    if len(lit_w) < 2 or top_w <= 1.1 * lit_w[0]:
        raise InputError("The `--li-table` must rise, with two or more rows above threshold.")
    return currents_a, powers_w


class PowerScale:
    """`gain` is the signal per launched watt. Of two sources the lower is used, as the safer."""

    def __init__(
        self,
        unit: str,
        path_loss_db: float | None,
        volts_per_watt: float | None,
        li_table: "LITable | None",
    ) -> None:
        _check_inputs(unit, path_loss_db, volts_per_watt, li_table)
        self._loss_db = path_loss_db
        self._per_watt = 1.0 if unit == "W" else volts_per_watt and abs(volts_per_watt)
        self.stated: float | None = None
        if path_loss_db is not None and self._per_watt is not None:
            self.stated = self._per_watt * 10 ** (-path_loss_db / 10)
        self.rows: tuple[tuple[float, float], ...] = ()
        self.table_slope_w_per_a = math.inf
        self._fitted: float | None = None
        self._shift_a = 0.0
        if li_table is not None:
            self._currents_a, self._powers_w = _rows(li_table)
            self.rows = tuple(zip(self._currents_a.tolist(), self._powers_w.tolist(), strict=True))
            line = lasing_line(self._currents_a, self._powers_w)
            self._threshold_a, self.table_slope_w_per_a, self._lowest_w = line

    @property
    def gain(self) -> float:
        """Infinite while nothing is known of it, so that every power is taken as zero."""
        return min(self.stated or math.inf, self._fitted or math.inf)

    def loss_and_volts_per_watt(self) -> tuple[float, float]:
        """Whichever was not given is measured."""
        if self._per_watt is None:
            assert self._loss_db is not None
            return self._loss_db, self.gain * 10 ** (self._loss_db / 10)
        if self._loss_db is not None and self.gain == self.stated:
            return self._loss_db, self._per_watt
        return decibels(self._per_watt / self.gain), self._per_watt

    def _table_w(self, currents_a: Floats) -> Floats:
        """At the laser's currents; NaN beyond the table's end. Rows seldom resolve the
        threshold, so a straight line replaces the lowest."""
        at_a = currents_a + self._shift_a
        line_w = self.table_slope_w_per_a * (at_a - self._threshold_a)
        rows_w = np.interp(at_a, self._currents_a, self._powers_w, right=np.nan)
        return np.where(line_w < self._lowest_w, line_w, rows_w)

    def fit(self, lasing: Sequence[Point]) -> None:
        """Fit signal = gain × table(current + shift). The threshold moves with temperature, so
        the gain comes from the slope, and a table whose threshold is off cannot hide light."""
        if not self.rows:
            return
        currents_a, signals, _ = columns(lasing)
        if self._fitted is None:
            self._shift_a = self._threshold_a - currents_a[0]
        for _ in range(3):
            table_w = self._table_w(currents_a)
            known = np.isfinite(table_w)
            if known.sum() < 2 or np.ptp(table_w[known]) == 0:
                return
            gain, offset = np.polyfit(table_w[known], signals[known], 1)
            if gain <= 0:
                return
            self._fitted = float(gain)
            self._shift_a += offset / (gain * self.table_slope_w_per_a)

    def compare(self, lasing: Sequence[Point]) -> list[str]:
        """Refuse a table that the detector contradicts. Returns warnings of lesser differences."""
        if not self.rows or self._fitted is None:
            return []
        warnings = []
        noise_allowance = 5 * relative_error(lasing[-1])
        if self.stated is not None:
            extra_db = decibels(self.stated / self._fitted)
            differs = (
                f"By the `--li-table`, the path loses {abs(extra_db):.2f} dB "
                f"{'more' if extra_db > 0 else 'less'} than `path_loss` says."
            )
            if abs(extra_db) > _AGREE_DB + decibels(1 + noise_allowance):
                raise Refused(f"{differs} Check both, and the path.")
            if abs(extra_db) > 0.1:
                warnings.append(f"{differs} The greater loss was taken, as the safer.")
        elif (
            self._per_watt is not None
            and decibels(self._fitted / (1 + noise_allowance)) > _AGREE_DB
        ):
            raise Refused("The detector reads more than the `--li-table` says is launched.")
        currents_a, signals, errors = columns(lasing)
        deviations = np.abs(signals - self._fitted * self._table_w(currents_a)) - 4 * errors
        deviation = float(np.nanmax(deviations, initial=0)) / signals.max()
        differs = f"The laser's curve differs in shape from the `--li-table` by {deviation:.1%}."
        if deviation > _SHAPE_REFUSED:
            raise Refused(f"{differs} Check that the table is this laser's, and its units.")
        if deviation > _SHAPE_WARNED:
            warnings.append(f"{differs} The measured shape was taken.")
        differs = (
            f"The laser's threshold is {(self._threshold_a - self._shift_a) * 1e3:.3g} mA, and the "
            f"`--li-table`'s is {self._threshold_a * 1e3:.3g} mA."
        )
        least_a = 0.005 * self._currents_a[-1]
        if abs(self._shift_a) > 0.5 * self._threshold_a + least_a:
            raise Refused(f"{differs} Check that the table is this laser's, and its units.")
        if abs(self._shift_a) > 0.1 * self._threshold_a + least_a:
            warnings.append(f"{differs} Was it made at another temperature?")
        return warnings
