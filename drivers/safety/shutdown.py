"""Putting a laser out from outside its guard: for `fsoharq off` and for the watchdog."""

import time
from collections.abc import Callable
from contextlib import closing
from typing import cast

from ...errors import LaserNotOff, WrongInstrument
from ..registry import open_instrument
from ..roles import Connection, Identity, Laser
from .locks import Claim


def not_off(connection: Connection, cause: BaseException) -> LaserNotOff:
    return LaserNotOff(
        f"THE LASER MAY STILL BE ON. The {connection.name} could not be confirmed off. "
        f"Switch it off at its key or front panel now. Cause: {getattr(cause, 'problem', cause)}"
    )


def switch_off(
    connection: Connection,
    patience_s: float = 5.0,
    *,
    stop_holder: bool = True,
    on_failure: Callable[[], None] = lambda: None,
) -> Identity:
    """Switch a laser off and confirm it, whoever holds it; a run that holds it stops.

    Keeps trying for `patience_s`, since a serial port is free only once its holder lets go.
    Raises `LaserNotOff` if the laser never reads back as off.
    """
    if stop_holder:
        Claim.of_address(connection.address).ask_to_stop()
    end = time.monotonic() + patience_s
    while True:
        try:
            with closing(cast(Laser, open_instrument(connection))) as laser:
                if stop_holder:
                    Claim.of_identity(laser.identity).ask_to_stop()
                laser.switch_off()
                return laser.identity
        except Exception as error:  # Even a driver's bug must end in the warning.
            if time.monotonic() > end or isinstance(error, WrongInstrument):
                raise not_off(connection, error) from error
        on_failure()
        time.sleep(0.05)
