"""Open a table of any kind. The file's first bytes tell the kind, whatever its name says."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from ...errors import InputError
from .arrays import read_hdf5, read_matlab, read_numpy, read_tdms, read_wav
from .body import table_of
from .headings import fold
from .layout import Row, split_text
from .scopes import has_scope_header, read_scope
from .table import MAX_BYTES, DataTable, check_size, kind_of
from .text import blocks_of, decode, is_binary, read_bytes

KINDS = "text or CSV, .xlsx, NumPy, MATLAB, HDF5, TDMS, WAV and oscilloscopes' binary files"

_Reader = Callable[[bytes, str], DataTable | None]
_HDF5 = b"\x89HDF\r\n\x1a\n"
_PACKAGES = {"h5py": "h5py", "nptdms": "npTDMS", "RigolWFM": "RigolWFM"}
_LAST_EXCEL_ROW = 1 << 20
_MARKS = {None: None, "point": ".", ".": ".", "comma": ",", ",": ","}


def read_table(
    path: Path, decimal: str | None, sheet: str | None, skip_lines: int, encoding: str | None
) -> DataTable:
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
    workbook = partial(_read_workbook, sheet=sheet, decimal=mark, skip_lines=skip_lines)
    if found := _binary_kind(data, path, workbook):
        if table := _read_binary(data, source, *found):
            return table
        if encoding is None and is_binary(data):
            raise InputError(
                f"{source} holds binary data of a kind that is not known. These are read: {KINDS}. "
                "Export it as CSV. For UTF-16 text with no byte-order mark, give --encoding "
                "utf-16-le."
            )
    check_size(source, max(data.count(b"\n"), data.count(b"\r")) - 1000, 0)
    text = decode(data, source, encoding)
    del data  # so that a long recording is not held twice
    blocks, delimiter = split_text(blocks_of(text, source), source, mark, skip_lines)
    return table_of(blocks, source, mark, delimiter)


def unused_options(path: Path) -> set[str]:
    """The options of `read_trace` that mean nothing for this kind of file, by its first bytes."""
    try:
        with path.open("rb") as file:
            head = file.read(8192)
    except OSError:
        return set()
    if _binary_kind(head, path, lambda data, source: None) is None:
        return {"sheet"}
    if is_binary(head) and not head.startswith(b"PK") and path.suffix.lower() in (".csv", ".txt"):
        return {"sheet"}  # It may need an encoding.
    if head.startswith(b"PK") and b".npy" not in head[:300]:
        return {"encoding"}
    return {"sheet", "encoding", "decimal", "skip_lines"}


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


def _read_binary(data: bytes, source: str, kind: str, reader: _Reader) -> DataTable | None:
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


def _read_archive(workbook: _Reader, data: bytes, source: str) -> DataTable | None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
    check_size(source, 0, 0, sum(member.file_size for member in members))
    numpy = all(member.filename.endswith(".npy") for member in members)
    return (read_numpy if numpy else workbook)(data, source)


def _read_workbook(
    data: bytes, source: str, sheet: str | None, decimal: str | None, skip_lines: int
) -> DataTable:
    """The named sheet, or else the only one with numbers, read as a text file's cells are."""
    from openpyxl import load_workbook

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
        with closing(load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as book:
            page = _choose_sheet(book.worksheets, sheet, source)
            return table_of(_sheet_blocks(page, source, skip_lines, decimal), source, decimal)


def _choose_sheet(pages: list[Any], sheet: str | None, source: str) -> Any:
    if sheet is not None:
        found = [page for page in pages if fold(page.title) == fold(sheet)]
        problem = f'has no sheet "{sheet}"'
    else:
        found = [page for page in pages if _has_table(page, source)] or pages[:1]
        pages, problem = found, "has numbers on several sheets"
    if len(found) != 1:
        titles = ", ".join(f'"{page.title}"' for page in pages)
        raise InputError(f"{source} {problem}. Give --sheet one of {titles}.")
    return found[0]


def _has_table(page: Any, source: str) -> bool:
    rows = next(_sheet_blocks(page, source, 0, None, size=200), [])
    return sum("number" in map(kind_of, row) for row in rows) > 1


def _sheet_blocks(
    page: Any, source: str, skip_lines: int, decimal: str | None, size: int = 5000
) -> Iterator[list[Row]]:
    page.reset_dimensions()  # some programs state too small a size, which would lose rows
    cells = page.iter_rows(values_only=True)
    rows = (
        [_cell_text(value, decimal) for value in row] if number >= skip_lines else []
        for number, row in enumerate(islice(cells, _LAST_EXCEL_ROW))
    )
    yield list(islice(rows, size + skip_lines))
    while block := list(islice(rows, size)):
        yield block
    if next(cells, None) is not None:
        raise InputError(
            f"{source} has a row past Excel's limit of {_LAST_EXCEL_ROW:,} rows. Save it as CSV."
        )


def _cell_text(value: object, decimal: str | None) -> str:
    if isinstance(value, float):
        return f"{value:.17e}".replace(".", decimal or ".")
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds()} s".replace(".", decimal or ".")
    return "" if value is None else " ".join(str(value).split())
