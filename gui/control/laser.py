"""What is known of the laser, and switching it off when no job's guard will."""

import threading
from contextlib import suppress
from pathlib import Path

from PyQt6.QtCore import QObject

from ...drivers.roles import LaserStatus
from ...errors import LaserNotOff
from ...testbed.operations.switching_off import off
from ...testbed.settings.bench import Bench
from ..jobs.wire_log import WireLogBuffer
from ..qt import Child, signal


class LaserState(Child):
    """`on` and `trips` are None unless read back, and `unknown_reason` then says why.

    `alarm` is set by a failure to switch off, until the laser reads off or a person confirms it.
    """

    changed = signal()
    _switched = signal(str)

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self.on: bool | None = None
        self.trips: tuple[str, ...] | None = None
        self.unmonitored: tuple[str, ...] | None = None
        self.unknown_reason = self.alarm = ""
        self.switching = False
        self.wire_log = WireLogBuffer()
        self._switched.connect(self._after_switching)

    def read_back(self, status: LaserStatus) -> None:
        self.on, self.trips, self.unknown_reason = status.on, status.trips, ""
        self.unmonitored = status.unmonitored
        if not status.on:
            self.alarm = ""
        self.changed.emit()

    def unknown(self, unknown_reason: str) -> None:
        self.on, self.trips, self.unknown_reason = None, None, unknown_reason
        self.changed.emit()

    def not_off(self, message: str) -> None:
        self.alarm = message
        self.unknown(message)

    def confirm_off_by_hand(self) -> None:
        self.alarm = ""
        self.unknown("It was switched off by hand, and has not been read back.")

    def switch_off(self, bench: Bench | Path) -> None:
        """On a thread of this process, so that it works whatever has become of the worker."""
        if not self.switching:
            self.switching = True
            threading.Thread(target=self._off, args=(bench,), name="laser-off").start()
            self.changed.emit()

    def _off(self, bench: Bench | Path) -> None:
        failure = ""
        try:
            with self.wire_log.listening():
                off(bench)
        except LaserNotOff as error:
            failure = str(error)
        except Exception as error:
            failure = f"THE LASER WAS NOT REACHED. Use its key or its front panel. Cause: {error}"
        with suppress(RuntimeError):  # The window has been destroyed.
            self._switched.emit(failure)

    def _after_switching(self, failure: str) -> None:
        self.switching = False
        if failure:
            self.not_off(failure)
        else:
            self.on, self.unknown_reason, self.alarm = False, "", ""
            self.changed.emit()
