"""Text exports with headers of their own: LabVIEW, Ophir's StarLab and GW Instek's scopes."""

import math
import re
from collections.abc import Sequence

from ...errors import InputError
from .headings import fold
from .layout import HEAD_ROWS, Layout, Row, cell_at
from .table import Kind, kind_of, number_of_setting

# The tags that say what a column means, and so must hold for every segment.
_NAMES, _UNITS, _STEP, _DIMENSION = "x_value", "y_unit_label", "delta_x", "x_dimension"
_INSTEK_COUNTS_PER_DIVISION = 25


def is_labview(head: Sequence[Row]) -> bool:
    return any(row and fold(row[0]) == "labview measurement" for row in head[:10])


class Segments:
    """Takes the headers out of a file's rows, block by block, and keeps what they say."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._tags: dict[str, Row] = {}
        self._line, self._count = 0, 0
        self._in_header, self._in_special = True, False

    def data_of(self, block: list[Row]) -> list[Row]:
        """The block with all but its data made blank, which keeps the lines' numbers."""
        return [row if self._is_data(row) else [] for row in block]

    def _is_data(self, row: Row) -> bool:
        self._line += 1
        tag = cell_at(row, 0).lower()
        if self._in_special or tag == "***start_special***":
            self._in_special = tag != "***end_special***"
            return False
        if tag in ("channels", "notes", "labview measurement") or tag.startswith(("test_", "uut_")):
            self._in_header = True
        if tag in (_NAMES, _UNITS, _STEP, _DIMENSION):
            self._keep(tag, row)
        if tag in (_NAMES, "***end_of_header***"):
            self._in_header = _NAMES not in self._tags
            if tag == _NAMES:
                self._count += 1
            return False
        return not self._in_header

    def _keep(self, tag: str, row: Row) -> None:
        first = self._tags.setdefault(tag, row)
        if [cell for cell in first if cell.strip()] != [cell for cell in row if cell.strip()]:
            raise InputError(
                f"{self._source}: line {self._line} starts a segment with another {row[0]} than "
                "the first, so the two are not one recording. Save them apart."
            )

    def layout(self, head: Sequence[Row]) -> Layout:
        """The layout, once `data_of` has given the first block."""
        names = self._tags.get(_NAMES, [])
        data = [row for row in head if row][:HEAD_ROWS]
        kinds: dict[int, Kind] = {
            at: "number"
            for at, name in enumerate(names)
            # A channel of damaged cells stays, so that no other is read in its place.
            if fold(name) not in ("comment", "") and any(cell_at(row, at) for row in data)
        }
        if not any(kind_of(cell_at(row, at)) == "number" for row in data for at in kinds):
            raise InputError(f"{self._source} is a LabVIEW file with no numbers under X_Value.")
        own: dict[int, dict[str, str]] = {}
        for at in kinds:
            axis = fold(names[at]) == _NAMES
            channel = at + 1 if axis else at  # An axis is that of the channel after it.
            timed = fold(self._cell(_DIMENSION, channel)) in ("time", "")
            if axis:
                own[at] = {"unit": "s" if timed else "Hz"}
            else:
                step = self._cell(_STEP, at) if timed else ""
                own[at] = {"unit": self._cell(_UNITS, at), "sample interval": step}
        notes = []
        if 0 not in kinds and number_of_setting(self._cell(_STEP, min(kinds))) == 1:
            notes.append(
                f"{self._source}: Delta_X is 1 s, which LabVIEW also writes for data with no "
                "timing. If that is wrong, give --sample-rate."
            )
        channels = sum("sample interval" in settings for settings in own.values())
        return Layout(0, kinds, names, [], {}, tuple(notes), own, sparse=channels > 1)

    def notes(self) -> list[str]:
        """What to tell the user, once every block is read."""
        if self._count < 2:
            return []
        return [f"{self._source}: its {self._count:,} segments are joined."]

    def _cell(self, tag: str, index: int) -> str:
        return cell_at(self._tags.get(tag, []), index)


def starlab_layout(head: Sequence[Row], source: str) -> Layout | None:
    """The layout, or None if these are not the first rows of such a log."""
    details: dict[str, dict[str, str]] = {}
    settings: dict[str, str] = {}
    for at, row in enumerate(head[:HEAD_ROWS]):
        line = " ".join(row).strip("; ")
        if channel := re.fullmatch(r"(\w+ \w):Details", line, re.IGNORECASE):
            settings = details.setdefault(fold(channel[1]), {})
        elif setting := re.fullmatch(r"(?:Settings:)?(Unit|Range)s?:(.*)", line, re.IGNORECASE):
            settings[fold(setting[1])] = setting[2].strip()
        elif details and len(row) > 1 and "timestamp" in (names := [fold(n) for n in row]):
            if not any("".join(below).strip() for below in head[at + 1 :]):
                raise InputError(f"{source} is a StarLab log with no readings.")
            kinds: dict[int, Kind] = {n: "number" for n, name in enumerate(row) if name.strip()}
            own = {n: details.get(names[n], {}) for n in kinds}
            own[names.index("timestamp")] = {"unit": "s"}
            return Layout(at + 1, kinds, row, [], {}, (), own, sparse=len(kinds) > 2)
    return None


def instek_layout(head: Sequence[Row], source: str) -> Layout | None:
    """The layout, or None if these are not the first rows of a GW Instek scope's file.

    Each channel has two columns. Above "Waveform Data" they hold a setting's name and value. Below
    it they hold the time and the volts, or else ADC counts and nothing.
    """
    tags = [fold(cell_at(row, 0)) for row in head[:HEAD_ROWS]]
    if "waveform data" not in tags or "vertical scale" not in tags:
        return None
    start = tags.index("waveform data") + 1
    first = next((row for row in head[start:] if "".join(row).strip()), [])
    kinds: dict[int, Kind] = {at: "number" for at, cell in enumerate(first) if cell.strip()}
    if not kinds:
        raise InputError(f"{source} has settings, but no rows of numbers below them.")
    own: dict[int, dict[str, str]] = {}
    names, gains = [], {}
    for left in range(0, max(kinds) + 1, 2):
        settings = {fold(cell_at(row, left)): cell_at(row, left + 1) for row in head[:start]}
        channel = {
            "unit": settings.get("vertical units", ""),
            "sample interval": settings.get("sampling period", ""),
        }
        if left + 1 in kinds:
            names += ["Time", settings.get("source", "")]
            own |= {left: {"unit": "s"}, left + 1: channel}
            continue
        per_division = number_of_setting(settings.get("vertical scale", ""))
        if not 0 < per_division < math.inf:
            raise InputError(f"{source} holds ADC counts, and no Vertical Scale to convert them.")
        names += [settings.get("source", ""), ""]
        own[left], gains[left] = channel, per_division / _INSTEK_COUNTS_PER_DIVISION
    note = f"{source} holds ADC counts, read as {_INSTEK_COUNTS_PER_DIVISION} to a division."
    return Layout(start, kinds, names, [], {}, (note,) if gains else (), own, gains=gains)
