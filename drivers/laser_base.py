"""What every laser driver shares: an off command that gets through, and checked switching."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from typing import Self

from ..errors import InputError, InstrumentError, LaserTripped
from .base import Driver
from .options import real
from .roles import Connection, LaserStatus

_LINK_WAIT_S = 0.02

EXTERNAL_LIMIT = real(None, 1e-4, 100)
"""The option for a source with no limit to program: the one that its hardware has, in amperes."""


class SwitchedDriver(Driver):
    """An instrument whose output may be a laser's, so that its off command must get through."""

    off_command: str

    _off_first = False

    @classmethod
    def open_with_off(cls, connection: Connection) -> Self:
        """Open it, but send the off command first, to whatever is there and before any reply."""
        laser = cls.__new__(cls)  # in two steps, since a plug-in's __init__ takes no such flag
        laser._off_first = True
        cls.__init__(laser, connection)
        return laser

    def is_named_model(self, introduction: str) -> bool:
        """Another maker's unit may take the same commands in other units, so it drives no laser."""
        allowed = self.connection.role != "laser" or self.is_from_maker(introduction)
        return allowed and super().is_named_model(introduction)

    def _synchronise(self) -> None:
        if self._off_first:
            self._off_first = False
            self.link.write(self.off_command)
        super()._synchronise()

    def switch_off_on_any_link(self) -> None:
        lock = self._shared.lock
        if not lock.acquire(timeout=_LINK_WAIT_S):
            # Another role of this instrument is waiting for a reply. Send the command anyway.
            with suppress(InstrumentError):
                self.link.write(self.off_command)
            lock.acquire()
        try:
            self._switch_off_holding_the_lock()
        finally:
            lock.release()

    def _switch_off_holding_the_lock(self) -> None:
        if self._in_step:
            with suppress(InstrumentError):
                return self._switch_off()
        # The link is in doubt. Send the command down it, and again down a fresh one, before
        # waiting for any reply: a write to a dead connection can seem to succeed.
        with suppress(InstrumentError):
            self.link.write(self.off_command)
        self._reset_link()
        self.link.write(self.off_command)
        self._synchronise()
        return self._switch_off()

    @abstractmethod
    def _switch_off(self) -> None:
        """Send `off_command`, and raise unless the output reads back as off."""


class LaserDriver(SwitchedDriver):
    role = "laser"

    @classmethod
    def unmonitored(cls, connection: Connection, model: str | None) -> tuple[str, ...]:
        """Which of "interlock" and "TEC" this driver cannot ask about. `model` may be unknown.

        A driver whose `status` reports an open interlock says so here, by leaving it out.
        """
        return ("interlock",)

    def switch_on_delay_s(self) -> float:
        """Ask all that `switch_on` asks before it enables the output, and return the delay."""
        return 0.0

    def tec_on(self) -> bool | None:
        """None, unless the driver can ask."""
        return None

    def switch_off(self) -> None:
        self.switch_off_on_any_link()

    def _switch_off(self) -> None:
        # Only the output's read-back counts. A controller in power mode may refuse the zero, and
        # that is no reason to warn that a laser which is off may still be on.
        if self.off_and_zero().on:
            raise self.fault("the output still reads on after the command to switch it off")

    def prepare(self, limit_a: float) -> None:
        self.switch_off()
        self.set_mode_and_limit(limit_a)
        if self.set_current(0.0).on:
            raise self.fault("came on while it was being set up")

    def require_on(self, status: LaserStatus) -> None:
        if status.trips:
            raise LaserTripped(self.connection.name, f"will not come on: {', '.join(status.trips)}")
        if not status.on:
            raise self.fault("the output still reads off after the command to switch it on")

    def set_current(self, current_a: float) -> LaserStatus:
        # No text that an instrument might read as a number is ever made from NaN or infinity.
        if not 0 <= current_a < math.inf:
            raise InputError(f"A laser current must be zero or more and finite, not {current_a}.")
        status = self.apply_current(current_a)
        if not abs(status.setpoint_a - current_a) <= self.tolerance_a():
            raise self.fault(
                f"the current reads back as {status.setpoint_a:g} A, not the {current_a:g} A set"
            )
        return status

    @abstractmethod
    def tolerance_a(self) -> float:
        """How far the controller's resolution may move a set-point."""

    @abstractmethod
    def set_mode_and_limit(self, limit_a: float) -> None:
        """Constant-current mode and the controller's own limit, each read back."""

    @abstractmethod
    def apply_current(self, current_a: float) -> LaserStatus:
        """Set the current and report the status, in one exchange."""

    @abstractmethod
    def off_and_zero(self) -> LaserStatus:
        """Send `off_command`, then a zero set-point, and report the status, errors or not."""


def trips_in(condition: int, meanings: Mapping[int, str]) -> tuple[str, ...]:
    """The meaning of each bit that is set in a condition register."""
    return tuple(words for bit, words in meanings.items() if condition & bit) if condition else ()
