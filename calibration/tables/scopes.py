"""Oscilloscopes' own binary files. RigolWFM reads several makers', and an ISF is read here."""

import re
import struct

import numpy as np

from ...errors import InputError
from .arrays import NamedArray, table_of_arrays
from .table import DataTable, check_size

# These start with text, so their first bytes do not look binary: Tektronix, Yokogawa, R&S.
_TEXT_FIRST = re.compile(rb":CURVE? |NR_PT:|\$PublicInfo|SaveItemType=\"Data\"")
_HEAD_BYTES = 8192
_UNITS = {"v": "V", "a": "A", "w": "W"}
# The most bytes that a sample takes, by RigolWFM's name for a family. Older Rigols use one.
_SAMPLE_BYTES = {
    **dict.fromkeys(("B", "C", "E", "2", "4", "6"), 1),
    **dict.fromkeys(("LeCroy", "Siglent"), 2),
}
_TEKTRONIX_UNIT_AT = {b"WFM#001": 186, b"WFM#002": 188, b"WFM#003": 188}
_ISF_TYPES = {"RI": "i", "RP": "u", "FP": "f"}


def has_scope_header(data: bytes) -> bool:
    return bool(_TEXT_FIRST.search(data, 0, _HEAD_BYTES))


def read_scope(data: bytes, source: str) -> DataTable | None:
    """The analogue channels, as CH1 to CH4. None if the file is no known scope's."""
    if re.search(rb":CURVE? ", data[:_HEAD_BYTES]):
        return _read_isf(data, source)
    from RigolWFM import siglent, wfm

    try:
        family = wfm.detect_model(source)
    except wfm.Parse_WFM_Error:
        return None
    # That layout has no signature, so a lab's raw samples would pass for it.
    if family == "SiglentOld":
        return None
    if family == "Z":
        raise InputError(
            f"{source} is from a Rigol DS1000Z, whose .wfm files cannot be scaled to the right "
            "voltage or zero. Save it on the scope as CSV."
        )
    check_size(source, 0, len(data) // _SAMPLE_BYTES.get(family, 4))
    saved = wfm.Wfm.from_file(source, family)
    arrays, notes = [], []
    for channel in saved.channels:
        if channel.volts is None:
            continue
        name = f"CH{channel.channel_number}"
        unit = _stated_unit(data, family, str(getattr(channel.unit, "name", "")))
        own = {"unit": unit or "linear", "sample interval": f"{channel.seconds_per_point:.7g}"}
        arrays.append(NamedArray(name, name, channel.volts, own))
        if str(channel.coupling).upper().startswith("AC"):
            notes.append(_ac_coupled(source, name))
    if saved.frame_count > 1:
        notes.append(f"{source}: only the first of its {saved.frame_count:,} frames is read.")
    if family == "LeCroy":
        notes += _lecroy_gaps(data, source)
    if family == "Siglent" and siglent.detect_revision(source) != "v4":
        notes.append(
            f"{source}: only the scale and zero of Siglent's format V4.0 have been checked, and "
            "this is another. Compare its mean with the scope's own CSV."
        )
    return table_of_arrays(arrays, source, notes)


def _ac_coupled(source: str, channel: str) -> str:
    return (
        f"{source}: {channel} was AC-coupled, which loses the mean power and with it the depth of "
        "the fades. Record with DC coupling."
    )


def _stated_unit(data: bytes, family: str, reported: str) -> str:
    """The unit that the file states. For these makers RigolWFM reports volts, whatever it is."""
    if family == "LeCroy" and (description := _lecroy_description(data)):
        return _text_at(description, 196)
    if family == "Tek" and (at := _TEKTRONIX_UNIT_AT.get(data[3:10])):
        return _text_at(data, at)
    if family in ("LeCroy", "Tek", "RohdeSchwarz", "Yokogawa", "yokogawa_wvf"):
        return ""
    return _UNITS.get(reported.lower(), "")


def _text_at(data: bytes, at: int) -> str:
    return data[at : at + 20].partition(b"\0")[0].decode("latin-1").strip()


def _lecroy_description(data: bytes) -> bytes:
    """A file from its WAVEDESC on, or nothing where that is in the old template."""
    description = data[data.index(b"WAVEDESC") :]
    return b"" if _text_at(description, 16) == "LECROY_1_0" else description


def _lecroy_gaps(data: bytes, source: str) -> list[str]:
    """A note on a file in sequence mode, which holds one segment for each trigger."""
    if not (description := _lecroy_description(data)):
        return []
    order = "<" if description[34] else ">"
    (segments,) = struct.unpack_from(f"{order}i", description, 144)
    if segments < 2:
        return []
    return [
        f"{source}: its {segments:,} segments are joined across {segments - 1:,} gap(s) in time, "
        "so its coherence time holds only if that is much shorter than a segment."
    ]


def _read_isf(data: bytes, source: str) -> DataTable:
    """Tektronix's file: for each channel, settings in SCPI's form and then one block of samples."""
    arrays, notes, start = [], [], 0
    while block := re.compile(rb":CURVE? #([1-9])").search(data, start, start + _HEAD_BYTES):
        header = data[start : block.start()].decode("latin-1")
        first = block.end() + int(block[1])
        start = first + int(data[block.end() : first])
        if start > len(data):
            raise InputError(f"{source} is damaged: it ends before its last sample. Save it again.")
        label = _isf_setting(header, "WFI")
        if _isf_setting(header, "XUN") not in ("s", ""):
            raise InputError(f"{source} holds a spectrum, or another trace whose axis is not time.")
        arrays.append(_isf_channel(header, memoryview(data)[first:start], source, len(data)))
        if re.search(r"\bAC coupling", label, re.IGNORECASE):
            notes.append(_ac_coupled(source, arrays[-1].name))
        if _isf_setting(header, "PT_F") == "ENV":
            notes.append(f"{source} holds an envelope. The middle of each pair of peaks is read.")
    if not arrays:
        raise InputError(f"{source} is a Tektronix file with no binary samples. Save it as CSV.")
    if len(arrays) == 1:  # `--column CH1` names a lone channel, whichever it was on the scope.
        arrays = [arrays[0]._replace(name="CH1")]
    return table_of_arrays(arrays, source, notes)


def _isf_setting(header: str, short_name: str) -> str:
    """A setting's value, under its short name or the long one that begins with it."""
    found = re.search(rf"(?:^|[;:])\s*{short_name}[A-Z]* +([^;]*)", header, re.IGNORECASE)
    return found[1].strip('" ') if found else ""


def _isf_channel(header: str, block: memoryview, source: str, file_bytes: int) -> NamedArray:
    def number(short_name: str) -> float:
        return float(_isf_setting(header, short_name) or 0)

    order = "<" if _isf_setting(header, "BYT_O") == "LSB" else ">"
    kind, width = _ISF_TYPES[_isf_setting(header, "BN_F") or "RI"], int(number("BYT_N")) or 2
    check_size(source, len(block) // width, file_bytes // width)
    values = np.frombuffer(block, f"{order}{kind}{width}").astype(np.float64)
    interval_s, unit = number("XIN"), "counts"
    if _isf_setting(header, "PT_F") == "ENV":
        values, interval_s = values.reshape(-1, 2).mean(axis=1), 2 * interval_s
    if gain := number("YMU"):
        values = (values - number("YOF")) * gain + number("YZE")
        unit = _isf_setting(header, "YUN") or "linear"
    name = _isf_setting(header, "WFI").partition(",")[0].upper() or "CH1"
    return NamedArray(name, name, values, {"unit": unit, "sample interval": repr(interval_s)})
