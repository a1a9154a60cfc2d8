"""The operator's consent to light."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ...calibration import Calibration
from ...drivers.rig import Rig
from ...drivers.safety.stopping import Stop
from ...errors import Refused
from ..parts.sources import LaserSource
from ..settings import units
from ..settings.bench import Bench, stored_calibration

# True, or a function that is told the highest launch power in watts and answers for the operator.
Arm = bool | Callable[[float], bool]


@dataclass(frozen=True)
class ConsentDialog:
    """An `Arm` that shows the cautions, and the interlock, which may be closed while it waits."""

    ask: Callable[[float, Sequence[str]], bool]

    def __call__(self, launch_w: float, cautions: Sequence[str] = ()) -> bool:
        return self.ask(launch_w, cautions)


@dataclass(frozen=True)
class ConsentQuestion:
    """An `Arm` that puts the source's own question to the operator."""

    ask: Callable[[str], bool]

    def __call__(self, launch_w: float) -> bool:
        return self.ask(LaserSource.question.format(units.show(launch_w, "W")))


def check_before_consent(
    arm: Arm,
    bench: Bench,
    calibration: Calibration | None,
    stop: Stop,
    check: Callable[[Rig], object],
) -> None:
    """Open the bench with the laser off, so that `check` can refuse before the operator is asked.

    The caller checks again before light, so nothing is done here unless there is a question.
    Nor is anything where opening the bench would let a transmitter's light through.
    """
    if not (callable(arm) and bench.source.controlled):
        return
    with stop.on_signals(), bench.open(calibration, stop) as rig:
        if not isinstance(arm, ConsentDialog):
            rig.source.require_ready()
        check(rig)


def require_armed(arm: Arm, launch_w: float, bench: Bench, cautions: Sequence[str] = ()) -> None:
    """Give the source's cautions and these, which are of the work in hand. Then ask for consent."""
    cautions = [*bench.source.cautions(stored_calibration(bench)), *cautions]
    for caution in cautions:
        logging.getLogger("fsoharq").warning(caution)
    power = units.show(launch_w, "W")
    if isinstance(arm, ConsentDialog):
        answer = arm(launch_w, cautions)
    elif isinstance(arm, ConsentQuestion):
        answer = arm.ask(bench.source.question.format(power))
    else:
        answer = arm(launch_w) if callable(arm) else arm
    if answer is not True:
        raise Refused(
            f"{bench.source.refusal.format(power)} "
            "Pass --arm (in a script, arm=True), or answer yes at a terminal."
        )
