"""All that a point's estimates and its next fades need of its packets, in bounded memory."""

import base64
import json
import zlib
from typing import Literal, Protocol, Self, cast, get_args

import numpy as np

from ...errors import InputError
from ..checks import Floats, one_of
from .adaptive.estimator import AdaptiveEstimator
from .floor import GoodFades
from .sampling import Counts, Sampling
from .series import SeriesEstimator
from .spending import Spending
from .strata import StratifiedEstimator
from .weighted import WeightedEstimator

Kind = Literal[Sampling, "weighted", "series"]

_FORMAT = 1


class Estimator(Protocol):
    """One design's way of keeping packets, and of reading outages from them."""

    def add(self, stratum: int, weight: float, failed: int) -> None:
        """Count a packet that failed this many rounds."""

    def failures(self) -> Counts:
        """The packets that failed each round, unweighted."""

    def good_fades(self) -> GoodFades | None:
        """None if the packets' fades have no order."""

    def interval(self, miss: float) -> tuple[Floats, Floats, Floats]:
        """Each round's outage, low end and high end."""

    def looks(self) -> bool:
        """Whether a point may end on precision at this many packets."""

    def state(self) -> dict[str, Counts]:
        """An exact record, with floats viewed as integers."""

    def restore(self, state: dict[str, Counts]) -> int:
        """Take over a `state`, whose arrays may be flat, and return its number of packets."""


class Tally:
    """One point's packets. `design.new_tally` makes the right kind for a scenario.

    Add the packets in the order drawn and leave none out: the intervals rely on their spread.
    """

    def __init__(self, sampling: Kind, rounds: int) -> None:
        one_of("sampling", sampling, get_args(Kind))
        if rounds < 1:
            raise InputError(f"A packet needs at least 1 round, not {rounds}.")
        self.sampling: Kind = sampling
        self.rounds = rounds
        self.packets = 0
        self.spending: Spending | None = None
        self.estimator: Estimator
        if sampling == "adaptive":
            self.estimator = AdaptiveEstimator(rounds)
        elif sampling == "weighted":
            self.estimator = WeightedEstimator(rounds)
        elif sampling == "series":
            self.estimator = SeriesEstimator(rounds)
        else:
            self.estimator = StratifiedEstimator(sampling, rounds)

    def add(
        self,
        stratum: int,
        weight: float,
        sent: int,
        acked: bool,
        spent_w: float | None = None,
        clip_mask: int = 0,
    ) -> None:
        """Count a packet that used `sent` rounds, the last of which was an ACK if `acked`.

        Give `spent_w`, the sum of its powers, for all packets or none: where ACKs do not tell it.
        Only the packets of a series have a `clip_mask`.
        """
        if not (0 < sent <= self.rounds if acked else sent == self.rounds):
            raise InputError(
                f"A packet ends at an ACK or after round {self.rounds}, "
                f"not at {'an ACK' if acked else 'a NACK'} in round {sent}."
            )
        failed = sent - 1 if acked else sent
        if clip_mask:
            cast(SeriesEstimator, self.estimator).add(stratum, weight, failed, clip_mask)
        else:
            self.estimator.add(stratum, weight, failed)
        self.packets += 1
        if spent_w is not None:
            self.spending = self.spending or Spending()
            self.spending.add(stratum, weight, spent_w)

    def spent_w(self, most_w: float) -> tuple[float, float, float] | None:
        """The mean of the packets' `spent_w` and its 95% interval; None if they had none."""
        # A mean of fades that are correlated over m packets scatters as one of 1 in 2m would.
        shared = 2 * self.estimator.memory if isinstance(self.estimator, SeriesEstimator) else 1
        return self.spending.interval(most_w, shared) if self.spending else None

    def _state(self) -> dict[str, Counts]:
        return self.estimator.state() | (
            {"spending": self.spending.state()} if self.spending else {}
        )

    @classmethod
    def _restored(cls, sampling: Kind, rounds: int, state: dict[str, Counts]) -> Self:
        tally = cls(sampling, rounds)
        if "spending" in state:
            tally.spending = Spending(state.pop("spending"))
        tally.packets = tally.estimator.restore(state)
        return tally

    @classmethod
    def from_counts(cls, sampling: Sampling, counts: Counts) -> Self:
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
