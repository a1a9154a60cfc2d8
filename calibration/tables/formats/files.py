"""Open a table of any kind. The file's first bytes tell the kind, whatever its name says."""

import io
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from ....errors import InputError
from ..table import MAX_BYTES, Table, check_size
from ..text import decode_blocks, is_binary, read_bytes
from .arrays import read_hdf5, read_matlab, read_numpy, read_tdms, read_wav
from .body import table_of
from .dialect import split_text
from .scopes import has_scope_header, read_scope
from .workbook import read_workbook

KINDS = "text or CSV, .xlsx, NumPy, MATLAB, HDF5, TDMS, WAV and oscilloscopes' binary files"

_Reader = Callable[[bytes, str], Table | None]
_HDF5 = b"\x89HDF\r\n\x1a\n"
_PACKAGES = {"h5py": "h5py", "nptdms": "npTDMS", "RigolWFM": "RigolWFM"}
_MARKS = {None: None, "point": ".", ".": ".", "comma": ",", ",": ","}


def read_table(path: Path, decimal: str | None, sheet: str | None, skip_lines: int) -> Table:
    """The table in a file of one of the `KINDS`."""
    if decimal not in _MARKS:
        raise InputError(f'--decimal must be "point" or "comma", not "{decimal}".')
    if skip_lines < 0:
        raise InputError(f"--skip-lines must be 0 or more, not {skip_lines}.")
    data, source, mark = read_bytes(path, MAX_BYTES), str(path), _MARKS[decimal]
    if not data:
        raise InputError(f"{source} is empty.")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{source} is an old (.xls) or password-protected workbook. Save it as .xlsx or CSV."
        )
    workbook = partial(read_workbook, sheet=sheet, decimal=mark, skip_lines=skip_lines)
    if found := _binary_kind(data, path, workbook):
        if table := _read_binary(data, source, *found):
            return table
        if is_binary(data):
            raise InputError(
                f"{source} holds binary data of a kind that is not known. These are read: {KINDS}. "
                "Export it as CSV."
            )
    check_size(source, max(data.count(b"\n"), data.count(b"\r")) - 1000, 0)
    blocks, delimiter = split_text(decode_blocks(data, source), source, mark, skip_lines)
    return table_of(blocks, source, mark, delimiter)


def _binary_kind(data: bytes, path: Path, workbook: _Reader) -> tuple[str, _Reader] | None:
    """The name and the reader of the file's format, or None for text."""
    if data.startswith(b"PK\x03\x04"):
        return ".xlsx or .npz", partial(_read_archive, workbook)
    if data.startswith(b"\x93NUMPY"):
        return ".npy", read_numpy
    if data.startswith(b"MATLAB 7.3"):
        return "MATLAB -v7.3 (HDF5)", read_hdf5
    if any(data.startswith(_HDF5, at) for at in (0, 512, 1024, 2048, 4096)):
        return "HDF5", read_hdf5
    if data.startswith((b"TDSm", b"TDSh")) and 0 in data[:16]:
        return "TDMS", read_tdms
    if data.startswith((b"RIFF", b"RIFX", b"RF64")) and data.startswith(b"WAVE", 8):
        return "WAV", read_wav
    version_4 = path.suffix.lower() == ".mat" and 0 in data[:4]  # which has no signature
    if version_4 or data.startswith((b"MATLAB 5", b"MATLAB 7")):
        return "MATLAB", read_matlab
    if has_scope_header(data) or is_binary(data):
        return "oscilloscope", read_scope
    return None


def _read_binary(data: bytes, source: str, kind: str, reader: _Reader) -> Table | None:
    try:
        return reader(data, source)
    except InputError:
        raise
    except ImportError as error:
        name = (error.name or "").partition(".")[0]
        raise InputError(
            f"{source} holds binary data, and reading {kind} files needs a library that does not "
            f"load ({error}). Run: pip install {_PACKAGES.get(name, name)}"
        ) from error
    except Exception as error:  # these libraries raise a dozen types for a damaged file
        raise InputError(
            f"{source} is damaged, or is not a plain {kind} file ({str(error)[:200]}). Save it "
            "again, or export it as CSV."
        ) from error


def _read_archive(workbook: _Reader, data: bytes, source: str) -> Table | None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
    if sum(member.file_size for member in members) > MAX_BYTES:
        raise InputError(f"{source} unpacks to more than the limit of {MAX_BYTES / 1e6:g} MB.")
    numpy = all(member.filename.endswith(".npy") for member in members)
    return (read_numpy if numpy else workbook)(data, source)
