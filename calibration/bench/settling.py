"""How long the light takes to settle after a command, from repeated readings."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...errors import Refused
from .meter import Meter

TOLERANCE = 1e-3  # of the final level: 0.004 dB
LONGEST_S = 15.0
_READINGS = 12  # the fewest that can show a steady level
_MARGIN = 1.25


@dataclass(frozen=True)
class Transient:
    """The light was within `band` of its `final` level by `settled_s`.

    Times count from the start of the command, which returned at `returned_s`. `late` says whether
    any reading came before the light had settled.
    """

    final: float
    band: float
    returned_s: float
    settled_s: float
    late: bool


def measure_settling(
    meter: Meter, what: str, start: float, arrived: Callable[[float], bool] = lambda _: True
) -> Transient:
    """Read until the level has `arrived`, and has been steady for as long as it took to settle.

    The command began at `start`, on `time.perf_counter`. `arrived` tells an instrument that has
    settled from one that has not begun to move.
    """
    returned_s = time.perf_counter() - start
    signals: list[float] = []
    times_s: list[float] = []
    while len(signals) <= 2 * _READINGS or times_s[-1] < returned_s + LONGEST_S:
        for _ in range(max(_READINGS, len(signals) // 4)):
            signals.append(meter.read())
            times_s.append(time.perf_counter() - start)
        tail = np.array(signals[len(signals) // 2 :])
        final = float(tail.mean())
        # Successive differences measure the noise even while the level still moves.
        scatter = 1.05 * float(np.median(np.abs(np.diff(tail, 2)))) / math.sqrt(3)
        spread = max(meter.spread(final), scatter)
        band = max(TOLERANCE * abs(final), 6 * spread)
        early, later = np.array_split(np.array(signals[len(signals) // 3 :]), 2)
        drift = abs(later.mean() - early.mean())
        still = drift <= max(TOLERANCE * abs(final) / 4, 4 * spread / math.sqrt(len(later)))
        outside = np.abs(np.array(signals) - final) > band
        # One stray reading amid good ones is noise, not settling.
        outside[1:] &= outside[:-1]
        first_good = int(np.flatnonzero(outside)[-1]) + 1 if outside.any() else 0
        if arrived(final) and still and first_good <= len(signals) // 2:
            meter.update_noise(signals[len(signals) // 2 :])
            return Transient(final, band, returned_s, times_s[first_good], first_good > 0)
    raise Refused(
        f"The light was not steady within {LONGEST_S:g} s of {what}. Calibration needs a still "
        "path, a laser at a steady temperature, and instruments that follow their commands."
    )


def wait_s(trials: list[Transient], step: float) -> float:
    """The wait after a change of `step` in the signal, from repeats of that same change.

    Each trial bounds the time from above, so the least is the one that the computer delayed least.
    Noise hides the end of a transient: it is taken to be exponential, down to 1e-4 of the step.
    """
    if not any(trial.late for trial in trials):
        return 0.0
    best = min(trials, key=lambda trial: trial.settled_s)
    seen = math.log(max(abs(step) / best.band, math.e))
    after_s = best.settled_s - min(trial.returned_s for trial in trials)
    return after_s * max(_MARGIN, math.log(1e4) / seen)
