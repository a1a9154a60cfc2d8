"""Open a table of any kind. The file's first bytes tell the kind, whatever its name says."""

import io
import zipfile
from pathlib import Path

from ....errors import InputError
from ..table import MAX_BYTES, Table, check_size
from ..text import decode_blocks, read_bytes
from .arrays import read_matlab, read_numpy
from .body import table_of
from .dialect import split_text
from .workbook import read_workbook

_MARKS = {None: None, "point": ".", ".": ".", "comma": ",", ",": ","}


def read_table(path: Path, decimal: str | None, sheet: str | None, skip_lines: int) -> Table:
    """The table in a text, `.xlsx`, `.npy`, `.npz` or `.mat` file."""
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
    try:
        if data.startswith(b"PK\x03\x04"):
            if _is_numpy_archive(data, source):
                return read_numpy(data, source)
            return read_workbook(data, source, sheet, mark, skip_lines)
        if data.startswith(b"\x93NUMPY"):
            return read_numpy(data, source)
        version_4 = path.suffix.lower() == ".mat" and 0 in data[:4]  # which has no signature
        if version_4 or data.startswith((b"MATLAB 5", b"MATLAB 7", b"\x89HDF")):
            return read_matlab(data, source)
    except InputError:
        raise
    except Exception as error:  # these libraries raise a dozen types for a damaged file
        raise InputError(
            f"{source} is damaged, or is not a plain .xlsx, .npy, .npz or .mat file ({error})."
        ) from error
    check_size(source, max(data.count(b"\n"), data.count(b"\r")) - 1000, 0)
    blocks, delimiter = split_text(decode_blocks(data, source), source, mark, skip_lines)
    return table_of(blocks, source, mark, delimiter)


def _is_numpy_archive(data: bytes, source: str) -> bool:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
    if sum(member.file_size for member in members) > MAX_BYTES:
        raise InputError(f"{source} unpacks to more than the limit of {MAX_BYTES / 1e6:g} MB.")
    return all(member.filename.endswith(".npy") for member in members)
