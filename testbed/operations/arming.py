"""The operator's consent to light."""

import logging
from collections.abc import Callable

from ...drivers.registry import unmonitored
from ...drivers.rig import Rig, open_rig
from ...drivers.safety.limits import Limits
from ...drivers.safety.stopping import Stop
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


def check_before_consent(
    arm: Arm, bench: Bench, limits: Limits, stop: Stop, check: Callable[[Rig], object]
) -> None:
    """Open the bench with the laser off, so that `check` can refuse before the operator is asked.

    The caller checks again before light, so nothing is done here unless there is a question.
    An `arm` that `shows_interlock` lets the operator close it while the question is open.
    """
    if not callable(arm):
        return
    wavelength_m = bench.tables.laser.wavelength_m
    with stop.on_signals(), open_rig(bench.connections, limits, wavelength_m, stop=stop) as rig:
        if not getattr(arm, "shows_interlock", False):
            rig.laser.require_ready()
        check(rig)


def require_armed(arm: Arm, launch_w: float, bench: Bench) -> None:
    if warning := unmonitored_warning(bench):
        logging.getLogger("fsoharq").warning(warning)
    if (arm(launch_w) if callable(arm) else arm) is not True:
        raise Refused(
            f"The laser stays off: light of up to {units.show(launch_w, 'W')} was not confirmed. "
            "Pass --arm (in a script, arm=True), or answer yes at a terminal."
        )
