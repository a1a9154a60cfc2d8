"""The terminal as a consumer of records: progress, warnings and notices."""

import logging
import math
import time
from contextlib import suppress
from pathlib import Path
from typing import Self

from rich import progress as bars
from rich.console import Console
from rich.text import Text

from ...calibration import Step
from ..planning.points import label
from ..records import Briefing, Decoded, Event, Packet, Planning, Progress, RunRecord, Started
from ..results.campaign import loss_text
from ..running.emulation import emulator
from ..settings import units
from .output import note, warn

_LOG_EVERY_S = 10.0  # between lines of progress, where standard error is a file
_FIRST_LOG_S = 3.0
_FAULTS_SHOWN = 10


class Terminal:
    ignores = (Packet, Decoded)  # so that none pile up while the terminal is paused

    def __init__(self) -> None:
        self.started: Started | None = None
        self._console = Console(stderr=True)
        self._bar = bars.Progress(
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
            bars.MofNCompleteColumn(),
            bars.TextColumn("{task.fields[left]}"),
            console=self._console,
            transient=True,
            auto_refresh=False,
            redirect_stdout=False,
            redirect_stderr=False,
            disable=not self._console.is_terminal,
        )
        self._task = self._bar.add_task("", left="")
        self._drawn_at = self._began_at = time.monotonic()
        self._logged_at = self._began_at + _FIRST_LOG_S - _LOG_EVERY_S
        self._faults = 0
        self._warned: set[str] = set()

    def __enter__(self) -> Self:
        logging.getLogger("fsoharq").addFilter(self._is_new)
        return self

    def _is_new(self, record: logging.LogRecord) -> bool:
        """A caution that is logged before consent may already have come as the run's warning."""
        return record.getMessage() not in self._warned

    def __exit__(self, *_: object) -> None:
        logging.getLogger("fsoharq").removeFilter(self._is_new)
        self._clear()

    @property
    def path(self) -> Path | None:
        return self.started.path if self.started else None

    def _clear(self) -> None:
        with suppress(OSError):
            if self._bar.live.is_started:
                self._bar.stop()

    def _print(self, text: str) -> None:
        with suppress(OSError):
            self._console.print(Text(text), soft_wrap=True)

    def advance(self, what: str, done: int, total: int, left: str = "") -> None:
        now = time.monotonic()
        if self._bar.disable:
            if now - self._logged_at >= _LOG_EVERY_S:
                self._logged_at = now
                self._print(f"{what}: {done:,}/{total:,} {left}".rstrip())
        elif now - self._drawn_at >= 0.1:
            self._drawn_at = now
            with suppress(OSError):  # A terminal that has hung up must not end the run.
                self._bar.update(
                    self._task, description=what, completed=done, total=total, left=left
                )
                self._bar.start()
                self._bar.refresh()

    def __call__(self, record: RunRecord) -> None:
        match record:
            case Planning(done, total):
                so_far = units.duration(time.monotonic() - self._began_at)
                self.advance("Planning", done, total, f"after {so_far}")
            case Step():
                self.advance(f"Calibrating: {record.stage}", record.done, record.total)
            case Briefing():
                self._clear()  # A question may follow.
                points = f" over {record.points:,} points" if record.points > 1 else ""
                bench = "a simulated bench" if record.simulated else "the bench"
                self._print(
                    f"{record.packets:,} packets{points} on {bench} should take about "
                    f"{units.duration(record.seconds)}."
                )
                if record.capped_points:
                    self._print("warning: run.packets is likely too few for the precision.")
            case Started():
                self.started = record
            case Progress() if self.started:
                known = math.isfinite(record.seconds_left)
                left = f"{units.duration(record.seconds_left)} left" if known else ""
                what = label(self.started.plans[record.point])
                self.advance(what, record.done, record.total, left)
            case Event(kind="warning"):
                self._warned.add(record.text)
                self._print(f"warning: {record.text}")
            case Event(kind="notice", point=None):  # Advice on a point's plan is in the run file.
                self._print(record.text)
            case Event(kind="fault"):
                self._faults += 1
                if self._faults <= _FAULTS_SHOWN:
                    last = self._faults == _FAULTS_SHOWN
                    later = "; later faults go to the run file" if last else ""
                    self._print(f"fault, trying again{later}: {record.text}")


class PlaybackLines:
    """A playback's progress, as lines. `path` is a campaign's run file, once that exists."""

    def __init__(self) -> None:
        self._line_at = 0.0
        self.path: Path | None = None

    def __call__(self, update: emulator.PlayUpdate) -> None:
        match update:
            case Event(kind="warning" | "fault"):
                warn(update.text)
            case Event():
                note(update.text)
            case emulator.PlayBriefing():
                note(f"{'SIMULATED bench. ' if update.simulated else ''}{update.playback}")
                note(
                    f"A steady launch of {units.show(update.launch_w, 'W')} gives a mean received "
                    f"power of {units.show_dbm(update.received_w)}."
                )
            case emulator.CampaignBriefing():
                note(f"{'SIMULATED bench. ' if update.simulated else ''}{update}")
            case emulator.CampaignStarted():
                self.path = update.path
            case emulator.PointPlayed(point, done, total):
                found = f"loss {loss_text(point)}" if point["sent"] else "played"
                note(f"Point {done} of {total}, {point.label}: {found}")
            case emulator.PlayProgress() if not self.path and update.seconds >= self._line_at:
                self._line_at = update.seconds + _LOG_EVERY_S
                error_db = update.rms_error_db
                error = f", {error_db:.2g} dB rms off" if math.isfinite(error_db) else ""
                note(f"Playing for {units.duration(update.seconds)}{error}. Ctrl-C ends it.")
