"""The calibration file: versioned JSON, written so that a crash loses neither old nor new."""

import json
from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import Any, TypeVar

from ...core.output.files import drafting
from ...errors import InputError, StorageError

T = TypeVar("T")

FORMAT, VERSION = "fsoharq calibration", 2  # Version 1 lacks only fields that have defaults.
MAX_BYTES = 1_000_000  # One is about 40 kB, and checking takes far more memory than the text.


def encode(calibration: Any) -> str:
    document = {"format": FORMAT, "version": VERSION} | asdict(calibration)
    return json.dumps(document, indent=1, allow_nan=False, default=datetime.isoformat) + "\n"


def decode(kind: type[T], text: str | bytes, source: str) -> T:
    """Check the format, the version, and then every field of the dataclass `kind`."""
    from pydantic import TypeAdapter, ValidationError

    try:
        document = json.loads(text)
    except RecursionError:
        raise _damaged(source, "its lists or objects are nested too deeply") from None
    except ValueError as error:
        raise InputError(
            f"{source} is not a calibration, or is damaged: it is not valid JSON ({error})."
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{source} is not a calibration made by `fsoharq calibrate`.")
    version = document.get("version")
    if type(version) is int and version > VERSION:
        raise InputError(
            f"{source} is a calibration of format version {version}, and this fsoharq reads up "
            f"to version {VERSION}. Upgrade fsoharq, or calibrate again."
        )
    if type(version) is not int or version < 1:
        raise _damaged(source, "version: expected a whole number from 1")
    try:
        return TypeAdapter(kind).validate_json(json.dumps(document), strict=True)
    except ValidationError as error:
        first = error.errors(include_url=False, include_input=False)[0]
        problem = first["msg"].removeprefix("Value error, ")
        place = ".".join(map(str, first["loc"]))
        raise _damaged(source, f"{place}: {problem}" if place else problem) from None


def _damaged(source: str, problem: str) -> InputError:
    return InputError(f"{source} is a damaged calibration ({problem}). Run `fsoharq calibrate`.")


def read(path: Path) -> bytes:
    """Bytes, since `json` works out for itself the encoding that an editor may have left."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"There is no calibration at {path}. Run `fsoharq calibrate`.") from None
    except OSError as error:
        raise InputError(f"The calibration {path} cannot be read: {error.strerror}.") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is not a calibration: it is over {MAX_BYTES // 10**6} MB.")
    return data


def write(path: Path, text: str) -> None:
    """The old file is copied and not moved, so that `path` is whole at every moment."""
    data = text.encode()
    try:
        if path.exists() and (old := path.read_bytes()) != data:
            with drafting(path.with_name(f"{path.stem}.previous{path.suffix}")) as draft:
                draft.write_bytes(old)
        with drafting(path) as draft:
            draft.write_bytes(data)
    except OSError as error:
        raise StorageError(
            f"The calibration could not be written to {path}: {error.strerror or error}."
        ) from error
