"""Binary files of named arrays: NumPy, MATLAB, WAV, HDF5 and NI's TDMS. Nothing in them is run."""

import io
import math
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....errors import InputError
from ..headings import fold, read_heading, unit_of
from ..table import MAX_COLUMNS, OVERFLOW, Column, Table, check_size


class Named(NamedTuple):
    """An array, its `heading` without the path to it, and its own unit and timing, if any."""

    name: str
    heading: str
    values: NDArray[Any]
    settings: Mapping[str, str]


def read_numpy(data: bytes, source: str) -> Table:
    """A `.npy` array or a `.npz` archive of them."""
    loaded = np.load(io.BytesIO(data), allow_pickle=False)
    variables = {"": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    return table_of_arrays(_arrays(variables), source)


def read_matlab(data: bytes, source: str) -> Table:
    """A `.mat` file up to version 7. Variables and the fields of structs become columns."""
    from scipy.io import loadmat, whosmat

    shapes = [shape for _, shape, _ in whosmat(io.BytesIO(data))]
    longest = max((max(shape, default=0) for shape in shapes), default=0)
    check_size(source, longest, sum(map(math.prod, shapes)))
    variables = loadmat(io.BytesIO(data), simplify_cells=True)
    own = {name: value for name, value in variables.items() if not name.startswith("__")}
    return table_of_arrays(_arrays(own), source)


def table_of_arrays(arrays: Iterable[Named], source: str, notes: Iterable[str] = ()) -> Table:
    """Vectors and the columns of matrices become columns, and single values become settings."""
    columns: list[Column] = []
    settings = {}
    for name, heading, values, own in arrays:
        array = np.squeeze(values)
        if array.size == 1:
            settings[setting_name(heading)] = str(array.item())
        elif array.dtype.kind == "c":
            raise InputError(f"{source} holds complex numbers, where real ones are expected.")
        elif array.dtype.kind in "fiuMm" and array.size:
            if not is_table(array.shape):
                raise InputError(
                    f"{source} holds an array of shape {array.shape}. Expected a vector, or a "
                    f"table of up to {MAX_COLUMNS} columns."
                )
            check_size(source, max(array.shape), array.size)
            vectors = np.atleast_2d(array if array.shape[0] < array.shape[-1] else array.T)
            for number, vector in enumerate(vectors, 1):
                each = Named(name, heading, vector, own)
                if len(vectors) > 1:  # the columns of a matrix "power" need not all be powers
                    each = Named(name and f"{name}:{number}", "", vector, own)
                columns.append(_column(len(columns) + 1, each))
    if not columns:
        raise InputError(f"{source} holds no array of numbers.")
    return Table(source, columns, settings, tuple(notes))


def is_table(shape: tuple[int, ...]) -> bool:
    """Whether an array of this shape is a vector, or a few of them side by side."""
    sides = [side for side in shape if side != 1]
    return len(sides) < 2 or (len(sides) == 2 and min(sides) <= MAX_COLUMNS)


def setting_name(name: str) -> str:
    """`sample_rate` and `SampleRate` as a text file's preamble would spell them."""
    return fold(re.sub(r"_|(?<=[a-z])(?=[A-Z][a-z])", " ", name))


def _arrays(variables: Mapping[str, Any], prefix: str = "") -> Iterator[Named]:
    for name, value in variables.items():
        if isinstance(value, np.ndarray) and value.dtype.names:
            value = {field: value[field] for field in value.dtype.names}
        if isinstance(value, dict):
            yield from _arrays(value, f"{prefix}{name}." if name else prefix)
        elif not isinstance(value, list):  # a list is a cell array of mixed things
            yield Named(prefix + name, name.rpartition(".")[2], np.asarray(value), {})


def _column(position: int, array: Named) -> Column:
    role, unit = read_heading(array.heading)
    unit = unit_of(array.settings.get("unit") or array.settings.get("units", "")) or unit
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
        position, array.name, role, unit, values, fault, settings=array.settings, biased=biased
    )


# A gain and an offset that turn stored codes into readings: netCDF's, and a Keysight scope's.
_SCALINGS = (("scale factor", "add offset"), ("yinc", "yorg"))
_ALIASES = {"xinc": "sample interval", "yunits": "unit", "wf increment": "sample interval"}


def read_wav(data: bytes, source: str) -> Table:
    """Each channel as a fraction of full scale."""
    from scipy.io import wavfile

    with warnings.catch_warnings(record=True) as caught:  # most are of chunks that hold no sound
        warnings.simplefilter("always")
        rate_hz, sound = wavfile.read(io.BytesIO(data))
    check_size(source, len(sound), sound.size)
    if sound.dtype.kind in "iu":
        full = 2.0 ** (8 * sound.dtype.itemsize - 1)
        sound = sound / full - (sound.dtype.kind == "u")  # 8-bit files put zero at 128
    own = {"unit": "linear", "sample rate": str(rate_hz)}
    channels = [
        Named(f"CH{number}", "", values, own)
        for number, values in enumerate(np.atleast_2d(sound.T), 1)
    ]
    short = any("EOF" in str(each.message) for each in caught)
    return table_of_arrays(channels, source, [_cut_short(source)] * short)


def read_tdms(data: bytes, source: str) -> Table:
    """Each channel as `group/channel`, scaled as the file says."""
    import logging

    from nptdms import TdmsFile
    from nptdms.log import log_manager

    log_manager.set_level(logging.ERROR)  # it would print what the notes tell
    file = TdmsFile.read(io.BytesIO(data))
    arrays, notes = [], [_cut_short(source)] * file.file_status.incomplete_final_segment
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
            arrays.append(Named(name, channel.name, channel[:], own))
    return table_of_arrays(arrays, source, notes)


def read_hdf5(data: bytes, source: str) -> Table:
    """Each dataset under its path, with the attributes of the groups above it and its own."""
    import h5py

    with h5py.File(io.BytesIO(data), "r") as file:
        found: list[Any] = []
        file.visititems(lambda _, item: found.append(item))  # which follows no link to other files
        datasets = [
            each
            for each in found
            # MATLAB keeps the insides of cells and objects under names that start with #.
            if isinstance(each, h5py.Dataset) and each.size and not each.name.startswith("/#")
        ]
        if any(each.external or each.is_virtual for each in datasets):
            raise InputError(f"{source} keeps its numbers in other files. Save it as one file.")
        tables = [each for each in datasets if is_table(each.shape)]
        longest = max((max(each.shape, default=0) for each in tables), default=0)
        check_size(source, longest, sum(each.size * max(1, len(each.dtype)) for each in tables))
        notes = [
            f'{source}: passed over "{each.name}", whose shape {each.shape} is no table\'s.'
            for each in datasets
            if not is_table(each.shape)
        ]
        arrays = [
            array for each in tables or datasets for array in _hdf5_arrays(each, bool(tables))
        ]
        return table_of_arrays(arrays, source, notes)


def _hdf5_arrays(dataset: Any, readable: bool) -> Iterator[Named]:
    name = dataset.name.lstrip("/")
    if not readable:  # its shape alone is wanted, for the refusal
        yield Named(name, "", np.broadcast_to(0.0, dataset.shape), {})
        return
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
        yield Named(f"{name}/{field}", field, values[field], own)
    if values.dtype.kind in "iu":
        for gain, offset in _SCALINGS:
            if gain in own:
                values = values * float(own[gain]) + float(own.get(offset, 0))
    if not values.dtype.names:
        yield Named(name, name.rpartition("/")[2], values if values.ndim else _text(values), own)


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
