"""Putting a laser out from outside its guard: for `fsoharq off` and for the watchdog."""

import dataclasses
import time
from collections.abc import Callable
from contextlib import closing
from typing import Protocol, cast

from ...errors import LaserNotOff, WrongInstrument
from ..registry import find_driver, open_instrument
from ..roles import Connection, Identity, Laser
from .locks import Claim

_PAUSE_S = 0.05
_FOLLOWER_PATIENCE_S = 1.5


class Follower(Protocol):
    """An instrument whose output goes off after the laser's, such as a modulator's generator."""

    @property
    def connection(self) -> Connection: ...

    def switch_off(self) -> None:
        """Disable the output and read that back, whether or not it has been prepared."""


def _cause(error: object) -> object:
    return getattr(error, "problem", error)


def not_off(connection: Connection, cause: object) -> LaserNotOff:
    return LaserNotOff(
        f"THE LASER MAY STILL BE ON. The {connection.name} could not be confirmed off. "
        f"Switch it off at its key or front panel now. Cause: {_cause(cause)}"
    )


def switch_off(
    connection: Connection,
    patience_s: float = 5.0,
    *,
    stop_holder: bool = True,
    on_failure: Callable[[Exception], None] = lambda _: None,
) -> Identity:
    """Switch a laser off and confirm it, whoever holds it; a run that holds it stops.

    The off command goes to the address before any question, so no reply can hold it back. Keeps
    trying for `patience_s`, since a serial or USB port is free only once its holder lets go.
    Raises `LaserNotOff` if the laser never reads back as off.
    """
    if stop_holder:
        Claim.of_address(connection.address).ask_to_stop()
    end = time.monotonic() + patience_s
    while True:
        try:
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


def _open_with_off(connection: Connection) -> Laser:
    driver = find_driver(connection)
    if not hasattr(driver, "open_with_off"):  # A plug-in on another base names no off command.
        return cast(Laser, open_instrument(connection))
    driver.check(connection)
    return cast(Laser, driver.open_with_off(connection))


def switch_off_follower(connection: Connection, warn: Callable[[str], None]) -> None:
    """With the laser out, its output is no hazard: a failure gets little time, and a warning."""
    hasty = dataclasses.replace(
        connection, timeout_s=min(connection.timeout_s, _FOLLOWER_PATIENCE_S)
    )
    end = time.monotonic() + _FOLLOWER_PATIENCE_S
    while True:
        try:
            with closing(open_instrument(hasty)) as follower:
                return cast(Follower, follower).switch_off()
        except Exception as error:
            if time.monotonic() > end or isinstance(error, WrongInstrument):
                return warn(f"The output of the {connection.name} may still be on: {_cause(error)}")
        time.sleep(_PAUSE_S)
