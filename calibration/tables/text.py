"""The one place that turns a user's file into text. It imports nothing slow."""

import codecs
import locale
import re
import stat
from pathlib import Path

from fsoharq.errors import InputError

# UTF-32 comes first, since its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# How a code page spells the prefix micro. Every single-byte Windows page agrees with cp1252.
_MICRO = (
    (b"\x83\xca", "cp932"),
    (b"\xa6\xcc", "gbk"),
    (b"\xa5\xec", "cp949"),
    (b"\xa3\x67", "cp950"),
    (b"\xe6", "cp850"),
    (b"\xec", "cp1253"),
)
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
_SNIFF_BYTES = 65536


def read_text(path: Path, max_bytes: int) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or a code page, with every line ending as \\n.

    An empty file gives "". A file that is missing, unreadable, binary or larger than
    `max_bytes` raises InputError.
    """
    data = read_bytes(path, max_bytes)
    encoding = _wide_or_marked(data)
    try:
        text = data.decode(encoding) if encoding else _decode_narrow(data)
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path} starts as {error.encoding.upper()} text, but byte {error.start} is not valid "
            "there: it is damaged, or not a text file."
        ) from None
    del data  # a recording may be large, and each step below copies it
    # A logger that loses power leaves NULs at the end, and DOS tools leave Ctrl-Z.
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text or _CONTROL.search(text, 0, _SNIFF_BYTES):
        raise InputError(f"{path} holds binary data, where a text file is expected.")
    if "\r" in text:
        for ending in ("\r\r\n", "\r\n", "\r"):  # the first is CRLF written in text mode
            text = text.replace(ending, "\n")
    return text


def read_bytes(path: Path, max_bytes: int, count: int | None = None) -> bytes:
    """The file's bytes, or its first `count`. Its size is checked before any is read."""
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path} is a folder, where a file is expected.")
        if status.st_size <= max_bytes:
            with path.open("rb") as file:
                if count is None and stat.S_ISREG(status.st_mode):
                    return file.read()
                data = file.read(count or max_bytes + 1)  # a pipe does not tell its size
            if len(data) <= max_bytes:
                return data
    except FileNotFoundError:
        raise InputError(f"{path} does not exist.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from None
    limit = f"{max_bytes / 1e6:g} MB" if max_bytes >= 1e5 else f"{max_bytes} bytes"
    raise InputError(f"{path} is larger than the limit of {limit} for this kind of file.")


def _wide_or_marked(data: bytes) -> str | None:
    """The encoding that a byte-order mark names, or that the places of the zero bytes betray."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    zeros = tuple(2 * head[i::4].count(0) > len(head[i::4]) for i in range(4))
    patterns: dict[tuple[bool, ...], str] = {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }
    return patterns.get(zeros)


def _decode_narrow(data: bytes) -> str:
    """UTF-8 if valid; else the page whose µ stands before a unit; else this PC's; else Western.

    Digits are the same in every page, so only a name or a unit can come out wrong.
    """
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        head = data[:_SNIFF_BYTES]
    pages = [
        page
        for micro, page in _MICRO
        if re.search(rb"(?<![A-Za-z\x80-\xff])" + micro + rb"[WAVsm]\b", head)
    ]
    for page in (*pages, locale.getencoding(), "cp1252"):
        try:
            return data.decode(page)
        except (UnicodeDecodeError, LookupError):
            continue
    return data.decode("latin-1")
