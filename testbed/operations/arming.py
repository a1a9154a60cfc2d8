"""The operator's consent to light."""

from collections.abc import Callable

from ...errors import Refused
from ..settings import units

# True, or a function that is told the highest launch power in watts and answers for the operator.
Arm = bool | Callable[[float], bool]


def require_armed(arm: Arm, launch_w: float) -> None:
    if (arm(launch_w) if callable(arm) else arm) is not True:
        raise Refused(
            f"The laser stays off: light of up to {units.show(launch_w, 'W')} was not confirmed. "
            "Pass --arm (in a script, arm=True), or answer yes at a terminal."
        )
