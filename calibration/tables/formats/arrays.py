"""Tables in NumPy's and MATLAB's files. Nothing in them is ever unpickled."""

import io
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....errors import InputError
from ..headings import fold, read_heading
from ..table import MAX_COLUMNS, OVERFLOW, Column, Table, check_size


def read_numpy(data: bytes, source: str) -> Table:
    """A `.npy` array or a `.npz` archive of them."""
    loaded = np.load(io.BytesIO(data), allow_pickle=False)
    return _table({"": loaded} if isinstance(loaded, np.ndarray) else dict(loaded), source)


def read_matlab(data: bytes, source: str) -> Table:
    """A `.mat` file up to version 7. Variables and the fields of structs become columns."""
    from scipy.io import loadmat, whosmat

    if data.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise InputError(
            f"{source} is an HDF5 file, as MATLAB's -v7.3 writes. Save it with "
            "save(FILE, VARIABLE, '-v7'), or as CSV."
        )
    shapes = [shape for _, shape, _ in whosmat(io.BytesIO(data))]
    longest = max((max(shape, default=0) for shape in shapes), default=0)
    check_size(source, longest, sum(map(math.prod, shapes)))
    variables = loadmat(io.BytesIO(data), simplify_cells=True)
    return _table({k: v for k, v in variables.items() if not k.startswith("__")}, source)


def _table(variables: Mapping[str, Any], source: str) -> Table:
    columns: list[Column] = []
    settings = {}
    for name, array in _arrays(variables):
        if array.size == 1:
            settings[fold(name.rpartition(".")[2].replace("_", " "))] = str(array.item())
        elif array.dtype.kind == "c":
            raise InputError(f"{source} holds complex numbers, where real ones are expected.")
        elif array.dtype.kind in "fiu" and array.size:
            if array.ndim > 2 or (array.ndim == 2 and min(array.shape) > MAX_COLUMNS):
                raise InputError(
                    f"{source} holds an array of shape {array.shape}. Expected a vector, or a "
                    f"table of up to {MAX_COLUMNS} columns."
                )
            check_size(source, max(array.shape), array.size)
            vectors = np.atleast_2d(array if array.shape[0] < array.shape[-1] else array.T)
            for number, vector in enumerate(vectors, 1):
                label = f"{name}:{number}" if name and len(vectors) > 1 else name
                columns.append(_column(len(columns) + 1, label, vector))
    if not columns:
        raise InputError(f"{source} holds no array of numbers.")
    return Table(source, columns, settings)


def _arrays(variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, NDArray[Any]]]:
    for name, value in variables.items():
        if isinstance(value, np.ndarray) and value.dtype.names:
            value = {field: value[field] for field in value.dtype.names}
        if isinstance(value, dict):
            yield from _arrays(value, f"{prefix}{name}." if name else prefix)
        elif not isinstance(value, list):  # a list is a cell array of mixed things
            yield prefix + name, np.squeeze(value)


def _column(position: int, name: str, vector: NDArray[Any]) -> Column:
    values = vector.astype(np.float64)
    bad = np.flatnonzero(~(np.abs(values) < OVERFLOW))
    fault = None
    if bad.size:
        fault = f"row {bad[0] + 1} has {values[bad[0]]} in column {position}, not a reading"
        values[bad] = math.nan
    # The columns of a matrix called "power" need not all be powers.
    role, unit = (None, None) if ":" in name else read_heading(name.rpartition(".")[2])
    return Column(position, name, role, unit, values, fault)
