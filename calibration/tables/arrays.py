"""Binary files of named arrays: NumPy, MATLAB, WAV, HDF5 and NI's TDMS. Nothing in them is run."""

import io
import math
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from ...errors import InputError
from .headings import fold, read_heading, unit_of, unknown_unit
from .table import MAX_COLUMNS, OVERFLOW, Column, DataTable, check_size

_MAT_HEADER_BYTES, _MAT_MATRIX, _MAT_COMPRESSED = 128, 14, 15
_MAT_ITEM_BYTES = {3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8}  # by an element's type
_MAT_BYTES_PER_ARRAY = 2000  # allowed for the objects that SciPy makes of each, however small
_PIECE_BYTES = 1 << 14  # which unpack to 17 MB at most


class NamedArray(NamedTuple):
    """An array, its `heading` without the path to it, and its own unit and timing, if any."""

    name: str
    heading: str
    values: NDArray[Any]
    settings: Mapping[str, str]


def read_numpy(data: bytes, source: str) -> DataTable:
    """A `.npy` array or a `.npz` archive of them."""
    if data.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            _check_sizes(source, [_npy_header(archive.open(name)) for name in archive.namelist()])
    else:
        _check_sizes(source, [_npy_header(io.BytesIO(data))])
    loaded = np.load(io.BytesIO(data), allow_pickle=False)
    variables = {"": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    return table_of_arrays(_arrays(variables), source)


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    with file:
        first = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    return shape, dtype


def _check_sizes(source: str, arrays: Iterable[tuple[tuple[int, ...], np.dtype[Any]]]) -> None:
    """Refuse a file by the shapes and types of all its arrays, before any is read."""
    rows = values = unpacked_bytes = 0
    for shape, dtype in arrays:
        fields = [dtype[name] for name in dtype.names] if dtype.names else [dtype]
        rows = max((rows, *shape))
        values += math.prod(shape) * sum(math.prod(each.shape) for each in fields)
        unpacked_bytes += math.prod(shape) * dtype.itemsize
    check_size(source, rows, values, unpacked_bytes)


def read_matlab(data: bytes, source: str) -> DataTable:
    """A `.mat` file up to version 7. Variables and the fields of structs become columns."""
    from scipy.io import loadmat, whosmat

    listed = whosmat(io.BytesIO(data))
    _check_sizes(source, [(shape, np.dtype(float)) for _, shape, _ in listed])
    if any(kind in ("struct", "cell", "object") for _, _, kind in listed):
        _check_matlab_contents(data, source)  # SciPy does not list what these hold.
    variables = loadmat(io.BytesIO(data), simplify_cells=True)
    own = {name: value for name, value in variables.items() if not name.startswith("__")}
    return table_of_arrays(_arrays(own), source)


def _check_matlab_contents(data: bytes, source: str) -> None:
    """Count the values and bytes of every nested array, and keep none of them.

    Each element of the file is a tag, which gives its type and size, and then its data. A matrix's
    data are further elements.
    """
    tag = struct.Struct("<II" if data[126:128] == b"IM" else ">II")
    values = unpacked_bytes = at = 0
    held = b""
    for piece in _matlab_unpacked(data, tag):
        held += piece
        while at + tag.size <= len(held):
            kind, size = tag.unpack_from(held, at)
            at += tag.size
            if kind == _MAT_MATRIX:
                unpacked_bytes += _MAT_BYTES_PER_ARRAY
            elif kind < 1 << 16:  # Otherwise the tag itself holds the data, of up to four bytes.
                values += size // _MAT_ITEM_BYTES.get(kind, 1)
                unpacked_bytes += size
                at += size + -size % 8
            check_size(source, 0, values, unpacked_bytes)
        held, at = held[at:], max(at - len(held), 0)


def _matlab_unpacked(data: bytes, tag: struct.Struct) -> Iterator[bytes]:
    """The file's variables as they would be with no compression, a little at a time."""
    start = _MAT_HEADER_BYTES
    while start + tag.size <= len(data):
        kind, size = tag.unpack_from(data, start)
        end, unpacker = min(start + tag.size + size, len(data)), zlib.decompressobj()
        compressed = kind == _MAT_COMPRESSED
        for at in range(start + tag.size if compressed else start, end, _PIECE_BYTES):
            piece = data[at : min(at + _PIECE_BYTES, end)]
            yield unpacker.decompress(piece) if compressed else piece
        start = end


def table_of_arrays(
    arrays: Iterable[NamedArray], source: str, notes: Iterable[str] = ()
) -> DataTable:
    """Vectors and the columns of matrices become columns, and single values become settings."""
    columns: list[Column] = []
    settings = {}
    for name, heading, values, own in arrays:
        array = np.squeeze(values)
        if array.size == 1:
            key = setting_name(heading)
            settings[_ALIASES.get(key, key)] = str(array.item())
        elif array.dtype.kind == "c":
            raise InputError(f"{source} holds complex numbers, where real ones are expected.")
        elif array.dtype.kind in "fiuMm" and array.size:
            if not is_table(array.shape):
                raise _not_a_table(source, array.shape)
            check_size(source, max(array.shape), array.size)
            vectors = np.atleast_2d(array if array.shape[0] < array.shape[-1] else array.T)
            for number, vector in enumerate(vectors, 1):
                each = NamedArray(name, heading, vector, own)
                if len(vectors) > 1:  # the columns of a matrix "power" need not all be powers
                    each = NamedArray(name and f"{name}:{number}", "", vector, own)
                columns.append(_column(len(columns) + 1, each))
    if not columns:
        raise InputError(f"{source} holds no array of numbers.")
    return DataTable(source, columns, settings, tuple(notes))


def is_table(shape: tuple[int, ...]) -> bool:
    """Whether an array of this shape is a vector, or a few of them side by side."""
    sides = [side for side in shape if side != 1]
    return len(sides) < 2 or (len(sides) == 2 and min(sides) <= MAX_COLUMNS)


def _not_a_table(source: str, shape: tuple[int, ...]) -> InputError:
    return InputError(
        f"{source} holds an array of shape {tuple(side for side in shape if side != 1)}. Expected "
        f"a vector, or a table of up to {MAX_COLUMNS} columns."
    )


def setting_name(name: str) -> str:
    """`sample_rate` and `SampleRate` as a text file's preamble would spell them."""
    return fold(re.sub(r"_|(?<=[a-z])(?=[A-Z][a-z])", " ", name))


def _arrays(variables: Mapping[str, Any], prefix: str = "") -> Iterator[NamedArray]:
    for name, value in variables.items():
        if isinstance(value, np.ndarray) and value.dtype.names:
            value = {field: value[field] for field in value.dtype.names}
        if isinstance(value, dict):
            yield from _arrays(value, f"{prefix}{name}." if name else prefix)
        elif not isinstance(value, list):  # a list is a cell array of mixed things
            yield NamedArray(prefix + name, name.rpartition(".")[2], np.asarray(value), {})


def _column(position: int, array: NamedArray) -> Column:
    role, unit = read_heading(array.heading)
    stated = array.settings.get("unit") or array.settings.get("units", "")
    unit = unit_of(stated) or unit
    if array.values.dtype.kind in "Mm":
        values, unit = (array.values - array.values[0]) / np.timedelta64(1, "s"), unit_of("s")
    else:
        values = array.values.astype(np.float64)
    bad = np.flatnonzero(~(np.abs(values) < OVERFLOW))
    fault, biased = None, not np.isnan(values[bad]).all()
    if bad.size:
        fault = f"row {bad[0] + 1} has {values[bad[0]]} in column {position}, not a reading"
        values[bad] = math.nan
    role = (unit and unit.role) or role
    return Column(
        position,
        array.name,
        role,
        unit,
        values,
        fault,
        settings=array.settings,
        biased=biased,
        unknown_unit="" if unit else unknown_unit(array.heading, stated),
    )


# A gain and an offset that turn stored codes into readings: netCDF's, and a Keysight scope's.
_SCALINGS = (("scale factor", "add offset"), ("yinc", "yorg"))
# The names of Keysight, Tektronix and LabVIEW for two settings.
_ALIASES = {"yunits": "unit"} | dict.fromkeys(
    ("xinc", "spacing", "wf increment"), "sample interval"
)


def read_wav(data: bytes, source: str) -> DataTable:
    """Each channel as a fraction of full scale."""
    from scipy.io import wavfile

    with warnings.catch_warnings(record=True) as caught:  # most are of chunks that hold no sound
        warnings.simplefilter("always")
        rate_hz, sound = wavfile.read(io.BytesIO(data))
    check_size(source, len(sound), sound.size)
    if sound.dtype.kind in "iu":
        full = 2.0 ** (8 * sound.dtype.itemsize - 1)
        zero = 1 if sound.dtype.kind == "u" else 0  # 8-bit files put zero at 128
        sound = sound / full - zero
    own = {"unit": "linear", "sample rate": str(rate_hz)}
    channels = [
        NamedArray(f"CH{number}", "", values, own)
        for number, values in enumerate(np.atleast_2d(sound.T), 1)
    ]
    short = any("EOF" in str(each.message) for each in caught)
    return table_of_arrays(channels, source, [_cut_short(source)] if short else [])


def read_tdms(data: bytes, source: str) -> DataTable:
    """Each channel as `group/channel`, scaled as the file says."""
    import logging

    from nptdms import TdmsFile
    from nptdms.log import log_manager

    log_manager.set_level(logging.ERROR)  # it would print what the notes tell
    groups = TdmsFile.read_metadata(io.BytesIO(data)).groups()
    lengths = [len(channel) for group in groups for channel in group.channels()]
    check_size(source, max(lengths, default=0), sum(lengths))
    file = TdmsFile.read(io.BytesIO(data))
    arrays = []
    notes = [_cut_short(source)] if file.file_status.incomplete_final_segment else []
    for group in file.groups():
        for channel in group.channels():
            own = _settings(file.properties, group.properties, channel.properties)
            own["unit"] = own.get("unit string", "")
            name = f"{group.name}/{channel.name}"
            if own.get("wf increment") == "1.0":
                notes.append(
                    f'{source}: "{name}" has a sample interval of 1 s, which LabVIEW also writes '
                    "for data with no timing. If that is wrong, give --sample-rate."
                )
            if "wf increment" in own:  # a spectrum's is in hertz, and so no interval
                own["sample interval"] += f" {own.get('wf xunit string', '')}"
            arrays.append(NamedArray(name, channel.name, channel[:], own))
    return table_of_arrays(arrays, source, notes)


def read_hdf5(data: bytes, source: str) -> DataTable:
    """Each dataset under its path, with the attributes of the groups above it and its own."""
    import h5py

    with h5py.File(io.BytesIO(data), "r") as file:
        found: list[Any] = []
        file.visititems(lambda _, item: found.append(item))  # which follows no link to other files
        datasets = [
            each
            for each in found
            # MATLAB keeps the contents of cells and objects under names that start with #.
            if isinstance(each, h5py.Dataset) and each.size and not each.name.startswith("/#")
        ]
        if any(each.external or each.is_virtual for each in datasets):
            raise InputError(f"{source} keeps its numbers in other files. Save it as one file.")
        # Of text, only a single value is of use, as a setting.
        datasets = [each for each in datasets if each.dtype.kind not in "SO" or each.size == 1]
        tables = [each for each in datasets if is_table(each.shape)]
        if datasets and not tables:
            raise _not_a_table(source, datasets[0].shape)
        _check_sizes(source, [(each.shape, each.dtype) for each in tables])
        # A chunk is unpacked whole, and may be larger than its dataset.
        chunk_bytes = (math.prod(each.chunks or ()) * each.dtype.itemsize for each in tables)
        check_size(source, 0, 0, max(chunk_bytes, default=0))
        notes = [
            f'{source}: passed over "{each.name}", whose shape {each.shape} is no table\'s.'
            for each in datasets
            if not is_table(each.shape)
        ]
        arrays = [array for each in tables for array in _hdf5_arrays(each)]
        return table_of_arrays(arrays, source, notes)


def _hdf5_arrays(dataset: Any) -> Iterator[NamedArray]:
    name = dataset.name.lstrip("/")
    above = [dataset]
    while above[0].name != "/":
        above.insert(0, above[0].parent)
    own, values = _settings(*(each.attrs for each in above)), np.asarray(dataset[()])
    kind = _settings(dataset.attrs).get("matlab class", "double")
    if kind == "char":
        values = np.array("".join(map(chr, values.ravel())))
    elif "matlab empty" in own or not kind.startswith(("double", "single", "int", "uint")):
        return
    if values.dtype.names == ("real", "imag"):
        values = values["real"] + 1j * values["imag"]
    for field in values.dtype.names or ():
        yield NamedArray(f"{name}/{field}", field, values[field], own)
    if values.dtype.kind in "iu":
        for gain, offset in _SCALINGS:
            if gain in own:
                values = values * float(own[gain]) + float(own.get(offset, 0))
    if not values.dtype.names:
        yield NamedArray(
            name, name.rpartition("/")[2], values if values.ndim else _text(values), own
        )


def _text(value: Any) -> Any:
    """A single value, with bytes as the text that they spell."""
    item = np.asarray(value).item()
    return np.array(item.decode(errors="replace") if isinstance(item, bytes) else str(item))


def _settings(*levels: Mapping[str, Any]) -> dict[str, str]:
    """The single values among the attributes. Those of a later level override the earlier."""
    found = {
        setting_name(key): str(_text(value))
        for level in levels
        for key, value in level.items()
        if np.size(value) == 1
    }
    return found | {alias: found[key] for key, alias in _ALIASES.items() if key in found}


def _cut_short(source: str) -> str:
    return f"{source} is cut short: it holds fewer samples than it says. Those were read."
