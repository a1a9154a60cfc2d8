"""The one place that turns a user's file into text. It does not import NumPy, which is slow."""

import codecs
import locale
import logging
import re
import stat
from collections.abc import Iterator
from pathlib import Path

from bs4.dammit import UnicodeDammit

from ...errors import InputError

_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
_LINE_END = re.compile(r"\r+\n?|\n")
_HEAD = 4096  # bytes or characters, from which a file is judged to be binary
_BLOCK_CHARACTERS = 1 << 14  # small enough for the rows of a block to stay in the cache

logging.getLogger("bs4.dammit").addHandler(logging.NullHandler())  # It warns of an empty file.


def read_text(path: Path, max_bytes: int) -> str:
    """The text of a file, with every line ending as \\n.

    An empty file gives "". A file that is missing, unreadable, binary or larger than
    `max_bytes` raises InputError.
    """
    return "".join(blocks_of(decode(read_bytes(path, max_bytes), str(path)), str(path)))


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """The bytes of a file, whose size is checked before any is read."""
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path} is a folder, where a file is expected.")
        if status.st_size <= max_bytes:
            with path.open("rb") as file:  # a pipe does not tell its size
                data = file.read(-1 if stat.S_ISREG(status.st_mode) else max_bytes + 1)
            if len(data) <= max_bytes:
                return data
    except FileNotFoundError:
        raise InputError(f"{path} does not exist.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from None
    limit = f"{max_bytes / 1e6:g} MB" if max_bytes >= 1e5 else f"{max_bytes} bytes"
    raise InputError(f"{path} is larger than the limit of {limit} for this kind of file.")


def decode(data: bytes, source: str, encoding: str | None = None) -> str:
    """In `encoding`, or else by the byte-order mark, as UTF-8, in this PC's code page, or Western.

    Digits are the same in every code page, so only a name or a unit can come out wrong.
    """
    if data in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return ""  # an empty file, too short for the library to see its mark
    if encoding is None:
        usual = ["utf-8", locale.getencoding(), "cp1252", "latin-1"]
        return UnicodeDammit(data, user_encodings=usual).unicode_markup or ""
    try:
        return data.decode(encoding)
    except UnicodeError as error:
        raise InputError(f"{source} is not in the --encoding {encoding}: {error}.") from None
    except (LookupError, ValueError):
        raise InputError(
            f'--encoding "{encoding}" is not known. Expected a name such as utf-16-le or cp932.'
        ) from None


def is_binary(data: bytes) -> bool:
    """Whether the start of a file holds control characters, which no text has."""
    head = decode(data[:_HEAD], "")
    return bool(_CONTROL.search(head.rstrip("\x00") or head))


def blocks_of(text: str, source: str) -> Iterator[str]:
    """`text` in blocks of whole lines, with every line ending as \\n."""
    # A logger that loses power leaves NULs at the end, and DOS tools leave Ctrl-Z.
    text = text.rstrip("\x00\x1a")
    if "\x00" in text or _CONTROL.search(text, 0, _HEAD):
        raise InputError(
            f"{source} holds binary data, or UTF-16 with no byte-order mark, where text is "
            "expected. Save it as UTF-8."
        )
    start = 0
    while start < len(text):
        last = _LINE_END.search(text, start + _BLOCK_CHARACTERS)
        end = last.end() if last else len(text)
        block, start = text[start:end], end
        for ending in ("\r\r\n", "\r\n", "\r"):  # the first is CRLF written in text mode
            block = block.replace(ending, "\n")
        yield block.lstrip("\ufeff")
