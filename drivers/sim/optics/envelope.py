"""The light's envelope over one record, which changes slowly next to a scope's samples."""

import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .signals import Floats, Lag

_TABLE_POINTS = 257


class GainProcess(NamedTuple):
    """`log_gain` takes rising times from the record's start, and is straight over `step_s`."""

    log_gain: Callable[[Floats], Floats]
    step_s: float


class Envelope:
    """`start_w` is the light as the record begins. Of modulated light, it is the mean."""

    def __init__(self, still_w: float, processes: Sequence[GainProcess]) -> None:
        self._processes = processes
        self._first = float(self._log_gain(np.zeros(1))[0])
        self.start_w = still_w * math.exp(self._first)

    def _log_gain(self, times_s: Floats) -> Floats:
        return np.asarray(sum(process.log_gain(times_s) for process in self._processes))

    def sample(self, start_s: float, interval_s: float, count: int) -> NDArray[np.float32]:
        """The light as a share of `start_w`. It is worked out at knots, and joined by lines."""
        step_s = min(process.step_s for process in self._processes)
        stride = int(min(max(step_s / interval_s, 1), count))
        knots_s = start_s + stride * interval_s * np.arange(-(-count // stride) + 1)
        knots = np.exp(self._log_gain(knots_s) - self._first).astype(np.float32)
        shares = np.diff(knots)[:, None] * (np.arange(stride, dtype=np.float32) / stride)
        shares += knots[:-1, None]
        return np.asarray(shares.ravel()[:count])


def attenuator_gain(lag: Lag, loss_db: Callable[[float], float], ahead_s: float) -> GainProcess:
    """An attenuator from now on. `loss_db` is its curve, the same for a setting of either sign."""
    now_s, settings = time.monotonic(), np.linspace(0, lag.reach(), _TABLE_POINTS)
    logs = np.array([loss_db(each) for each in settings.tolist()]) * (-math.log(10) / 10)
    return GainProcess(
        lambda times_s: np.interp(np.abs(lag.at(now_s + times_s, ahead_s)), settings, logs),
        lag.step_s(),
    )
