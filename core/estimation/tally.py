"""All that a point's estimates and its next fades need of its packets, in bounded memory."""

import base64
import json
import math
import zlib
from typing import Literal, Self, cast, get_args

import numpy as np
from scipy.special import stdtrit

from ...errors import InputError
from ..checks import one_of
from .adaptive import AdaptiveEstimator
from .estimators import Estimator, SeriesEstimator, StratifiedEstimator, WeightedEstimator
from .sampling import BLOCK, Integers, Sampling

TallyKind = Literal[Sampling, "weighted", "series"]

_FORMAT = 1

_GROUPS = 256  # of neighbouring strata
_LEAST = 4  # packets in a group, on average, from which its scatter is taken


class Tally:
    """One point's packets. `design.new_tally` makes the right kind for a scenario.

    Add the packets in the order drawn and leave none out: the intervals rely on their spread.
    """

    def __init__(self, sampling: TallyKind, rounds: int) -> None:
        one_of("sampling", sampling, get_args(TallyKind))
        if rounds < 1:
            raise InputError(f"A packet needs at least 1 round, not {rounds}.")
        self.sampling: TallyKind = sampling
        self.rounds = rounds
        self.spending: PowerSums | None = None
        self.needless = np.zeros(rounds, np.int64)  # the packets sent each round after a lost ACK
        self.estimator: Estimator
        if sampling == "adaptive":
            self.estimator = AdaptiveEstimator(rounds)
        elif sampling == "weighted":
            self.estimator = WeightedEstimator(rounds)
        elif sampling == "series":
            self.estimator = SeriesEstimator(rounds)
        else:
            self.estimator = StratifiedEstimator(sampling, rounds)

    @property
    def packets(self) -> int:
        """How many have been added."""
        return self.estimator.packets

    def add(
        self,
        stratum: int,
        weight: float,
        sent: int,
        acked: bool,
        spent_w: float | None = None,
        clip_mask: int = 0,
        needless: int = 0,
    ) -> None:
        """Count a packet that used `sent` rounds, the last of which was an ACK if `acked`.

        The last `needless` of them followed a lost ACK. Give `spent_w`, the sum of its powers, for
        all packets or none: where ACKs do not tell it. Only a series has a `clip_mask`.
        """
        if not (0 < sent <= self.rounds if acked else sent == self.rounds):
            raise InputError(
                f"A packet ends at an ACK or after round {self.rounds}, "
                f"not at {'an ACK' if acked else 'a NACK'} in round {sent}."
            )
        failed = sent - 1 - needless if acked else sent
        if needless:
            self.needless[failed + 1 : sent] += 1
            clip_mask &= (2 << failed) - 1  # A needless round decided nothing.
        if clip_mask:
            cast(SeriesEstimator, self.estimator).add(stratum, weight, failed, clip_mask)
        else:
            self.estimator.add(stratum, weight, failed)
        if spent_w is not None:
            self.spending = self.spending or PowerSums()
            self.spending.add(stratum, weight, spent_w)

    def spent_w(self, most_w: float) -> tuple[float, float, float] | None:
        """The mean of the packets' `spent_w` and its 95% interval; None if they had none."""
        shared = self.estimator.correlated_packets
        return self.spending.interval(most_w, shared) if self.spending else None

    def _state(self) -> dict[str, Integers]:
        state = self.estimator.state()
        if self.spending:
            state["spending"] = self.spending.state()
        if self.needless.any():
            state["needless"] = self.needless
        return state

    @classmethod
    def _restored(cls, sampling: TallyKind, rounds: int, state: dict[str, Integers]) -> Self:
        tally = cls(sampling, rounds)
        if "spending" in state:
            tally.spending = PowerSums(state.pop("spending"))
        tally.needless[:] = state.pop("needless", 0)
        tally.estimator.restore(state)
        return tally

    @classmethod
    def from_counts(cls, sampling: Sampling, counts: Integers) -> Self:
        """A stratified or plain tally, from each stratum's packets with 0, 1, … failed rounds."""
        return cls._restored(sampling, counts.shape[-1] - 1, {"counts": counts})

    @classmethod
    def in_series(cls, rounds: int, memory: float) -> Self:
        """For packets that follow each other in time, `memory` of them to a coherence time."""
        return cls._restored("series", rounds, SeriesEstimator(rounds, round(memory)).state())

    def emptied(self) -> Self:
        """One of the same kind, with no packets."""
        if isinstance(self.estimator, SeriesEstimator):
            return self.in_series(self.rounds, self.estimator.memory)
        return type(self)(self.sampling, self.rounds)

    def copy(self) -> Self:
        return self._restored(self.sampling, self.rounds, self._state())

    def to_json(self) -> str:
        """An exact record of a few kilobytes, its arrays as deflated little-endian int64."""
        arrays = {
            name: base64.b64encode(zlib.compress(values.astype("<i8").tobytes(), 3)).decode()
            for name, values in self._state().items()
        }
        return json.dumps(
            {"format": _FORMAT, "sampling": self.sampling, "rounds": self.rounds, **arrays}
        )

    @classmethod
    def from_json(cls, text: str) -> Self:
        try:
            saved = dict(json.loads(text))
            if (version := saved.pop("format")) != _FORMAT:
                raise ValueError(f"its format is {version}, not {_FORMAT}")
            sampling, rounds = saved.pop("sampling"), saved.pop("rounds")
            state = {
                name: np.frombuffer(zlib.decompress(base64.b64decode(data)), "<i8").astype(np.int64)
                for name, data in saved.items()
            }
            return cls._restored(sampling, rounds, state)
        except (ValueError, KeyError, TypeError, zlib.error) as error:
            raise InputError(f"The saved tally cannot be read: {error}") from error


class PowerSums:
    """The average power where powers follow feedback, from what the packets were sent at.

    For each group of strata it keeps the sums of 1, w, w·P, w², w²·P and w²·P².
    P is the sum of a packet's powers, and w its weight.
    """

    def __init__(self, state: Integers | None = None) -> None:
        self._sums = np.zeros((_GROUPS, 6))
        if state is not None:
            self._sums[:] = state.view(float).reshape(self._sums.shape)

    def add(self, stratum: int, weight: float, spent_w: float) -> None:
        part = weight * spent_w
        self._sums[stratum * _GROUPS // BLOCK] += 1, weight, part, weight**2, weight * part, part**2

    def state(self) -> Integers:
        return self._sums.view(np.int64)

    def interval(self, most_w: float, shared: float = 1.0) -> tuple[float, float, float]:
        """The weighted mean and the ends of its 95% interval. No packet can spend over `most_w`.

        The scatter is taken within groups of like fades, as their number of packets is not left
        to chance. The ends allow for one more packet at each extreme, which a short run may lack.
        It takes `shared` packets to be worth one independent one.
        """
        sums, (packets, total, spent) = self._sums, self._sums[:, :3].sum(axis=0)
        while len(sums) > 1 and packets < _LEAST * len(sums):
            sums = sums[::2] + sums[1::2]
        mean = float(spent / total)
        n, w, wp, ww, wwp, wwpp = sums[sums[:, 0] > 1].T
        if not n.size:
            return mean, 0.0, max(most_w, mean)
        squares = wwpp - 2 * mean * wwp + mean**2 * ww - (wp - mean * w) ** 2 / n
        variance = max(float((squares * n / (n - 1)).sum()), 0.0) / total**2
        packets, variance = max(packets / shared, 1), variance * shared
        freedom = min((n - 1).sum(), max(packets / _LEAST, 1))
        reach = float(stdtrit(freedom, 0.975)) * math.sqrt(variance)
        # Between powers of two, chance gives a group one packet more or less.
        uneven = float(np.abs((wp - mean * w) / n).max() / total) if n.min() < n.max() else 0.0
        below = max(math.hypot(reach, mean / packets), 2 * uneven)
        above = reach + max(most_w - mean, 0) / packets  # A low mean comes with a low scatter.
        return mean, max(mean - below, 0.0), mean + above
