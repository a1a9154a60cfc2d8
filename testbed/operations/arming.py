"""The operator's consent to light."""

import logging
from collections.abc import Callable

from ...drivers.registry import unmonitored
from ...errors import Refused
from ..settings import units
from ..settings.bench import Bench, stored_calibration

# True, or a function that is told the highest launch power in watts and answers for the operator.
Arm = bool | Callable[[float], bool]


def unmonitored_warning(bench: Bench) -> str:
    """A sentence on the protections that the laser cannot be asked about, or "". No I/O to it."""
    stored = stored_calibration(bench)
    parts = unmonitored(bench.connections["laser"], stored.identities["laser"] if stored else None)
    needed = [part for part in parts if part != "TEC" or bench.tables.laser.tec]
    if not needed:
        return ""
    verb = "is" if len(needed) == 1 else "are"
    return f"The laser's {' and '.join(needed)} {verb} not monitored: check by hand."


def require_armed(arm: Arm, launch_w: float, bench: Bench) -> None:
    if warning := unmonitored_warning(bench):
        logging.getLogger("fsoharq").warning(warning)
    if (arm(launch_w) if callable(arm) else arm) is not True:
        raise Refused(
            f"The laser stays off: light of up to {units.show(launch_w, 'W')} was not confirmed. "
            "Pass --arm (in a script, arm=True), or answer yes at a terminal."
        )
