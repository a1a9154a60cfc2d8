"""Whether `run.keep_captures` is enough for at least one packet at each point."""

import math
from collections.abc import Sequence

from ...calibration import Calibration
from ...core import Plan
from ...errors import Refused
from ..settings import units
from .frames import frames_of

_SAMPLE_BYTES = 4
_FINER = 2.5  # A scope may take that many times the samples asked for.


def check_room(keep_bytes: float | None, plans: Sequence[Plan], calibration: Calibration) -> None:
    """The points share `keep_bytes` equally, and each must have space for its longest packet."""
    if not keep_bytes:
        return
    frames = [frames_of(plan, calibration) for plan in plans]
    samples = max(each.layout.samples * max(len(each.versions), _FINER) for each in frames)
    if keep_bytes < (needed := _SAMPLE_BYTES * samples * len(plans)):
        step = 10.0 ** (math.floor(math.log10(needed)) - 1)
        least = units.show(math.ceil(needed / step) * step, "B")
        points = f" at each of the {len(plans)} points" if len(plans) > 1 else ""
        raise Refused(
            f"run.keep_captures is {units.show(keep_bytes, 'B')}, too small for one packet's "
            f'captures{points}. Give at least "{least}", or remove the key.'
        )
