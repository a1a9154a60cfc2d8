"""Writing a recording of received power, as a table that `fsoharq fit` reads."""

import os
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ...core.output.files import check_output, write_csv
from ...errors import InputError, StorageError

MOST_ROWS = 19_000_000  # within what `fit` reads


def check_trace_path(path: Path, *, overwrite: bool) -> None:
    check_output(path, overwrite=overwrite)
    if path.suffix.lower() not in (".csv", ".txt", ".dat", ""):
        raise InputError(f"--out: a recording is CSV text, so name it .csv, not {path.suffix}.")


@dataclass(frozen=True)
class Recorded:
    """A finished recording. Its `doubtful` readings may be of no light, so they are comments."""

    path: Path
    samples: int
    seconds: float
    doubtful: int = 0

    def __str__(self) -> str:
        text = f"Recorded {self.samples:,} readings over {self.seconds:.1f} s in {self.path}."
        if self.doubtful:
            text += f" The light may have been off for {self.doubtful:,} more, kept as comments."
        return text


class TraceFile:
    """Each row goes to the operating system as it is added, so a killed process loses none.

    A laser may trip between two checks of its state. So a row from `add` is unconfirmed until the
    caller has seen the laser still on, and has called `confirm`.
    """

    def __init__(self, path: Path, unit: str, notes: Sequence[str], *, overwrite: bool) -> None:
        self.path, self.samples = path, 0
        self._first_s = self._last_s = 0.0
        self._unconfirmed: list[bytes] = []
        lines = [f"Recorded by fsoharq on {time.strftime('%Y-%m-%d at %H:%M %Z')}", *notes]
        heading = "power (W)" if unit == "W" else "voltage (V)"
        # A comment goes as cells with no quotes: a quoted line would not begin with "#".
        comments = [f"# {' '.join(line.split())}".replace('"', "'").split(",") for line in lines]
        rows = [*comments, ["time (s)", heading]]
        write_csv(path, rows, overwrite=overwrite, lineterminator="\n")
        self._file = path.open("r+b", buffering=0)
        self._size = self._file.seek(0, os.SEEK_END)

    def _write(self, data: bytes) -> None:
        try:
            if self._file.write(data) != len(data):
                raise OSError(0, "the disk is full")
        except OSError as error:
            with suppress(OSError):
                self._file.truncate(self._size)  # Half a number would pass for a reading.
            raise StorageError(
                f"Cannot write to {self.path}: {error.strerror}. The readings so far are intact."
            ) from None
        self._size += len(data)

    def add(self, time_s: float, reading: float) -> None:
        if not self.samples:
            self._first_s = time_s
        row = f"{time_s - self._first_s:.6f},{reading:.6e}\n".encode()
        self._write(row)
        self._unconfirmed.append(row)
        self.samples, self._last_s = self.samples + 1, time_s

    def extend(self, times_s: Sequence[float], readings: Sequence[float]) -> None:
        """Add rows for which the light is known to have been on."""
        if not self.samples:
            self._first_s = times_s[0]
        rows = zip(times_s, readings, strict=True)
        self._write("".join(f"{at - self._first_s:.8f},{each:.6e}\n" for at, each in rows).encode())
        self.samples, self._last_s = self.samples + len(readings), times_s[-1]

    def confirm(self) -> None:
        """The light was on for every row so far."""
        self._unconfirmed.clear()

    def close(self, *, doubt: bool = False) -> Recorded:
        """With `doubt`, unconfirmed rows become comments, since no light is not a deep fade."""
        doubtful = self._unconfirmed if doubt else []
        with self._file:
            if doubtful:
                self._size = self._file.seek(self._size - sum(map(len, doubtful)))
                self._write(b"".join(b"# light unproven: " + row for row in doubtful))
            with suppress(OSError):
                os.fsync(self._file.fileno())
        seconds = self._last_s - self._first_s
        return Recorded(self.path, self.samples - len(doubtful), seconds, len(doubtful))
