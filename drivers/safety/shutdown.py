"""Switching a laser off from outside its guard, and the outputs that go off after a laser."""

import dataclasses
import threading
import time
from collections.abc import Callable
from contextlib import closing, nullcontext, suppress
from typing import TYPE_CHECKING, Protocol, cast

from ...errors import InstrumentError, LaserNotOff, WrongInstrument
from ..registry import find_driver, open_instrument
from ..roles import Connection, Identity, Laser
from .locks import Claim

if TYPE_CHECKING:
    from ..attenuators.voltage_driven import VoltageDriven

_PAUSE_S = 0.05
_HOLDER_S = 1.0
_FOLLOWER_RETRY_FOR_S = 1.5
_FOLLOWER_TRIES, _STOPPING_TIMEOUT_S = 2, 0.5


class Follower(Protocol):
    """An instrument whose output goes off after the laser's, such as a modulator's generator."""

    @property
    def connection(self) -> Connection: ...

    def switch_off(self) -> None:
        """Disable the output and read that back, whether or not it has been prepared."""


class Followers:
    """The open instruments whose outputs a guard switches off after its laser.

    A driver serves one thread, so each is switched off only by the thread that added it.
    """

    def __init__(self, on_fault: Callable[[InstrumentError], None]) -> None:
        self._on_fault = on_fault
        self._owned: list[tuple[Follower, int]] = []

    def add(self, follower: Follower) -> None:
        self._owned.append((follower, threading.get_ident()))

    def switch_off(self, *, stopping: bool) -> None:
        """A failure is recorded and not raised: the laser is off, and the results stand."""
        for follower, owner in self._owned:
            link = getattr(follower, "link", None) if stopping else None
            for _ in range(_FOLLOWER_TRIES if owner == threading.get_ident() else 0):
                try:
                    with link.waiting(_STOPPING_TIMEOUT_S) if link else nullcontext():
                        follower.switch_off()
                    break
                except InstrumentError as error:
                    with suppress(Exception):
                        self._on_fault(error)


def _cause(error: object) -> object:
    return getattr(error, "problem", error)


def not_off(connection: Connection, cause: object) -> LaserNotOff:
    if connection.role == "attenuator":
        return LaserNotOff(
            f"THE TRANSMITTER'S LIGHT MAY BE PASSING. The {connection.name} could not be confirmed "
            f"at its darkest. Switch the transmitter off by hand. Cause: {_cause(cause)}"
        )
    return LaserNotOff(
        f"THE LASER MAY STILL BE ON. The {connection.name} could not be confirmed off. "
        f"Switch it off at its key or front panel now. Cause: {_cause(cause)}"
    )


def switch_off(
    connection: Connection,
    retry_for_s: float = 5.0,
    *,
    stop_holder: bool = True,
    on_failure: Callable[[Exception], None] = lambda _: None,
) -> Identity:
    """Switch a laser off and confirm it, whoever holds it; a run that holds it stops.

    The off command goes to the address before any question, so no reply can hold it back. Keeps
    trying for `retry_for_s`, since a serial or USB port is free only once its holder lets go.
    Raises `LaserNotOff` if the laser never reads back as off.

    A transmitter cannot be switched off, so its attenuator is given instead, and is darkened.
    """
    if stop_holder:
        Claim.of_address(connection.address).ask_to_stop()
    end = time.monotonic() + retry_for_s
    while True:
        try:
            if connection.role == "attenuator":
                return _darken(connection, min(retry_for_s, _HOLDER_S) if stop_holder else 0.0)
            with closing(_open_with_off(connection)) as laser:
                if stop_holder:
                    Claim.of_identity(laser.identity).ask_to_stop()
                laser.switch_off()
                return laser.identity
        except Exception as error:  # Even a driver's bug must end in the warning.
            on_failure(error)
            if time.monotonic() > end or isinstance(error, WrongInstrument):
                raise not_off(connection, error) from error
        time.sleep(_PAUSE_S)


def _darken(connection: Connection, holder_s: float) -> Identity:
    """Its holder has `holder_s` to do so first, since two at once would undo each other's work."""
    claim, end = Claim.of_address(connection.address), time.monotonic() + holder_s
    while time.monotonic() < end and claim.taken():
        time.sleep(_PAUSE_S)
    with closing(cast("VoltageDriven", open_instrument(connection))) as attenuator:
        attenuator.darken()
        return attenuator.identity


def _open_with_off(connection: Connection) -> Laser:
    driver = find_driver(connection)
    if not hasattr(driver, "open_with_off"):  # A plug-in on another base names no off command.
        return cast(Laser, open_instrument(connection))
    driver.check(connection)
    return cast(Laser, driver.open_with_off(connection))


def switch_off_follower(connection: Connection, warn: Callable[[str], None]) -> None:
    """With the laser off, its output is no hazard: a failure gets little time, and a warning."""
    quick = dataclasses.replace(
        connection, timeout_s=min(connection.timeout_s, _FOLLOWER_RETRY_FOR_S)
    )
    end = time.monotonic() + _FOLLOWER_RETRY_FOR_S
    while True:
        try:
            with closing(open_instrument(quick)) as follower:
                return cast(Follower, follower).switch_off()
        except Exception as error:
            if time.monotonic() > end or isinstance(error, WrongInstrument):
                return warn(f"The output of the {connection.name} may still be on: {_cause(error)}")
        time.sleep(_PAUSE_S)
