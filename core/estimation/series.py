"""The record of packets that were sent one after another, and so share their fades.

Failures are kept in the order of time, in a bounded number of bins that double as they fill, and
their bursts are summed up as they pass.
"""

import numpy as np

from ...errors import InputError
from ..channel.bursty import share_limits
from ..checks import Floats
from .sampling import Counts, is_checkpoint

_BINS = 2048
_BURSTS, _SIZE, _SQUARES, _LAST = range(4)  # their number, the last's size, Σsize², its last packet


class SeriesEstimator:
    """Packets closer than `memory` packets see much the same fade.

    What became of a packet is unknown from the first round that the scope clipped. The estimate
    leaves it out, and the interval takes it both as a failure and as an ACK.
    """

    def __init__(self, rounds: int, memory: int = 1) -> None:
        self._rounds, self.memory = rounds, max(memory, 1)
        self._packets, self._width, self.clipped_rounds = 0, 1, 0
        self._bins = np.zeros((_BINS, rounds + 1), np.int64)  # packets with 0, 1, … failed rounds
        self._bursts = [[[0] * 4 for _ in range(rounds)] for _ in ("failures", "successes")]
        self._unknown = np.zeros(rounds, np.int64)

    def add(self, stratum: int, weight: float, failed: int, clip_mask: int = 0) -> None:
        """A series has no strata. Bit j of `clip_mask` is set if round j + 1 was clipped."""
        if weight != 1 or not 0 <= clip_mask < 1 << self._rounds:
            raise InputError(f"No packet of a series has weight {weight} and mask {clip_mask}.")
        if self._packets == _BINS * self._width:
            self._bins[: _BINS // 2] = self._bins[::2] + self._bins[1::2]
            self._bins[_BINS // 2 :], self._width = 0, 2 * self._width
        if clip_mask:  # The bins hold the failures that are certain.
            first = int(clip_mask & -clip_mask).bit_length() - 1
            failed = min(failed, first)
            self._unknown[first:] += 1
        self._bins[self._packets // self._width, failed] += 1
        for j in range(self._rounds):
            burst = self._bursts[j >= failed][j]
            if not burst[_BURSTS] or self._packets - burst[_LAST] > self.memory:
                burst[_BURSTS], burst[_SIZE] = burst[_BURSTS] + 1, 0
            burst[_SQUARES] += 2 * burst[_SIZE] + 1
            burst[_SIZE], burst[_LAST] = burst[_SIZE] + 1, self._packets
        self._packets += 1
        self.clipped_rounds += int(clip_mask).bit_count()

    def _failed(self) -> Counts:
        """(bins in use, rounds)"""
        return self._bins[: -(-self._packets // self._width), :0:-1].cumsum(axis=1)[:, ::-1]

    def failures(self) -> Counts:
        return np.asarray(self._failed().sum(axis=0))

    def good_fades(self) -> None:
        return None

    def interval(self, miss: float) -> tuple[Floats, Floats, Floats]:
        n, width = self._packets, self._width
        outage, series = self.failures() / n, self._failed() / width
        series[-1] += -n % width / width * outage  # The last bin is filled up with the mean.
        low, high = np.empty((2, self._rounds))
        for j, share in enumerate(outage.tolist()):
            mostly = share > 0.5  # The successes are then the rare ones.
            rare, burst = np.abs(mostly - series[:, j]), self._bursts[mostly][j]
            typical = burst[_SQUARES] / max(n * abs(mostly - share), 1) / width
            ends = share_limits(rare, burst[_BURSTS], typical, self.memory / width, miss)
            low[j], high[j] = sorted(abs(mostly - end) for end in ends)
        low, high = np.minimum(low, outage), np.maximum(high, outage) + self._unknown / n
        known = n - self._unknown
        outage = np.where(known > 0, self.failures() / np.maximum(known, 1), 0.5)
        return outage, np.maximum(low, 0), np.minimum(high, 1)

    def looks(self) -> bool:
        return is_checkpoint(self._packets)

    def state(self) -> dict[str, Counts]:
        return {
            "sizes": np.array([self._packets, self._width, self.memory, self.clipped_rounds]),
            "bins": self._bins,
            "bursts": np.array(self._bursts),
            "unknown": self._unknown,
        }

    def restore(self, state: dict[str, Counts]) -> int:
        self._packets, self._width, self.memory, self.clipped_rounds = state["sizes"].tolist()
        self._bins = state["bins"].reshape(self._bins.shape).copy()
        self._bursts = state["bursts"].reshape(2, self._rounds, 4).tolist()
        self._unknown = state["unknown"].copy()
        return int(self._packets)
