"""Writing a user's output file whole or not at all, and never over a run."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from fsoharq.errors import InputError, StorageError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PICTURES = (".png", ".pdf", ".svg")


def refuse_unwritable(path: Path) -> None:
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise InputError(f"{path} cannot be made: {folder} is not a folder that can be written to.")


def check_output(path: Path, *, overwrite: bool) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder; expected the name of a file.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists already. Choose another name, or pass --force.")
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                if file.read(15) == b"SQLite format 3":
                    raise InputError(f"{path} is a run file, and is never overwritten.")
    refuse_unwritable(path)


@contextmanager
def replacing(path: Path, *, overwrite: bool) -> Iterator[Path]:
    """Yield a draft to write, which takes the file's place only if all goes well."""
    check_output(path, overwrite=overwrite)
    draft = path.with_name(f".{secrets.token_hex(6)}{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        draft.replace(path)
    except OSError as error:
        raise StorageError(f"Cannot write {path}: {error.strerror or error}.") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def check_picture(path: Path, *, overwrite: bool) -> None:
    if path.suffix.lower() not in PICTURES:
        raise InputError(f"{path}: expected a name that ends in {', '.join(PICTURES)}.")
    check_output(path, overwrite=overwrite)


def save_picture(figure: "Figure", path: Path, *, overwrite: bool) -> None:
    check_picture(path, overwrite=overwrite)
    with replacing(path, overwrite=overwrite) as draft:
        figure.savefig(draft, dpi=200)
