"""Writing a user's output file whole or not at all, and never over a run."""

import codecs
import csv
import io
import os
import re
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...errors import InputError, StorageError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PICTURES = (".png", ".pdf", ".svg")
# Text that a spreadsheet would evaluate as a formula, or convert to a number, a date or a time.
_CONVERTED = re.compile(r"\s*[=+\-@]|\W?\d+([.,eE]\d+|([-/:]\d+)+)?\W?$")
_CSV_BATCH = 10_000  # rows


def refuse_unwritable(path: Path) -> None:
    """Find out by trying, as permissions do not tell all."""
    try:
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        with tempfile.TemporaryDirectory(prefix=".", dir=folder) as trial:
            Path(trial, f"{path.name}-journal").touch()
    except OSError as error:
        raise InputError(f"{path} cannot be made: {error.strerror}.") from None


def check_output(path: Path, *, overwrite: bool) -> None:
    if os.path.exists(path) and not path.is_file():  # noqa: PTH110 - it never raises
        raise InputError(f"{path} is a folder or a device; expected the name of a file.")
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} exists already. Choose another name, or pass --force.")
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                if file.read(15) == b"SQLite format 3":
                    raise InputError(f"{path} is a run file, and is never overwritten.")
    refuse_unwritable(path)


@contextmanager
def drafting(path: Path) -> Iterator[Path]:
    """Yield a draft to write, which takes the file's place only if all goes well.

    A symbolic link stays, and leads to the new file. That has the permissions of the old one.
    """
    ending, path = path.suffix, Path(os.path.realpath(path))
    draft = path.with_name(f".{secrets.token_hex(6)}{ending}")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        with suppress(OSError):  # There is no old file, or the disk keeps no permissions.
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()
    with suppress(OSError):  # Windows, and some network drives, cannot sync a folder.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextmanager
def replacing(path: Path, *, overwrite: bool) -> Iterator[Path]:
    """`drafting`, for a name that a user gave."""
    check_output(path, overwrite=overwrite)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with drafting(path) as draft:
            yield draft
    except OSError as error:
        raise StorageError(f"Cannot write {path}: {error.strerror or error}.") from None


def csv_text(rows: Iterable[Iterable[object]], **dialect: Any) -> str:
    """Rows as CSV. Text that a spreadsheet would not keep as text gets a leading apostrophe."""
    out = io.StringIO()
    csv.writer(out, **dialect).writerows(
        [f"'{cell}" if isinstance(cell, str) and _CONVERTED.match(cell) else cell for cell in row]
        for row in rows
    )
    return out.getvalue()


def write_csv(
    path: Path, rows: Iterable[Iterable[object]], *, overwrite: bool, **dialect: Any
) -> None:
    """Write rows in UTF-8, with a byte-order mark only if some text is not ASCII.

    Excel needs the mark to read such text, and some other readers take it for part of a heading.
    """
    remaining, mark = iter(rows), b""
    with (
        replacing(path, overwrite=overwrite) as draft,
        tempfile.TemporaryFile(dir=draft.parent) as body,
    ):
        while text := csv_text(islice(remaining, _CSV_BATCH), **dialect):
            if not text.isascii():
                mark = codecs.BOM_UTF8
            body.write(text.encode(errors="replace"))
        body.seek(0)
        with draft.open("wb") as file:
            file.write(mark)
            shutil.copyfileobj(body, file)


def check_picture(path: Path, *, overwrite: bool) -> None:
    if path.suffix.lower() not in PICTURES:
        raise InputError(f"{path}: the name must end in {', '.join(PICTURES)}.")
    check_output(path, overwrite=overwrite)


def save_picture(figure: "Figure", path: Path, *, overwrite: bool, dpi: int = 300) -> None:
    check_picture(path, overwrite=overwrite)
    with replacing(path, overwrite=overwrite) as draft:
        from .style import styled  # matplotlib is slow to load

        with styled():
            figure.savefig(draft, dpi=dpi)
