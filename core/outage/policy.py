"""The power policy: what power the next round of a packet gets.

`Plan.policy` is one of these. Nothing else asks which it is.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ...errors import REAL, InputError, Refused
from ..checks import Floats, positive
from ..heartbeat import heartbeat
from ..own import PastRound, describe_error, instance, name_of
from .scenario import Scenario, predict
from .schemes import SCHEMES, Scheme
from .theory import Theory, sending_chances, theory_of

_POSSIBLE = 1e-6  # the chance of a run of NACKs below which a policy need have no answer to it


@dataclass(frozen=True)
class PowerPolicy(ABC):
    """What planning, the loop and the results ask of a policy."""

    kind: ClassVar[str]
    ack_only: ClassVar[bool] = False
    """Whether ACKs alone decide the powers, so that each round's is known before the packet."""
    stateless: ClassVar[bool] = True  # whether several packets' rounds may be asked for in turn
    most_replayed: ClassVar[int | None] = None  # packets, if it is asked about each in turn

    @property
    @abstractmethod
    def highest_w(self) -> float:
        """The most that it can ever ask for."""

    @abstractmethod
    def power(self, past: Sequence[PastRound]) -> float:
        """The next round's power in watts, from 0 to `highest_w`."""

    @abstractmethod
    def powers_on(self, scenario: Scenario, fades: Floats) -> Floats:
        """The powers while no ACK comes, on these fades: (rounds, packets), or one a round."""

    @abstractmethod
    def predict(self, scenario: Scenario) -> Theory:
        """What it achieves in this scenario, which need not be the one that it was made for."""

    def spent_w(self, powers_w: Iterable[float]) -> float | None:
        """What to tally of a packet sent at these powers; None if its ACKs tell as much."""
        return None if self.ack_only else sum(powers_w)

    def typical_w(self, planned_w: Sequence[float]) -> Sequence[float]:
        """Fixed powers whose packets fail where its own do, so that sampling can aim there."""
        return planned_w

    def fade_range(self, scenario: Scenario, usual_w: Sequence[float]) -> tuple[float, float]:
        """The lowest and highest fade that a bench must play for it."""
        return scenario.process.fade_range(np.array(usual_w))

    def warnings(self) -> list[str]:
        """Warnings of what its theory and its intervals assume, where that may not hold."""
        return []

    def to_plain(self) -> dict[str, Any]:
        """What a run file keeps of it, for `from_plain`."""
        return {"kind": self.kind} | {each.name: getattr(self, each.name) for each in fields(self)}

    def parameters(self) -> dict[str, Any]:
        """What results show of it."""
        return self.to_plain()

    def _averaged(self, scenario: Scenario, usual_w: Sequence[float], count: int) -> Theory:
        """Its theory as a mean over `count` packets, placed where rounds at `usual_w` fail."""
        process, rounds = scenario.process, scenario.rounds
        placing = np.array(usual_w) if any(usual_w) else np.full(rounds, scenario.peak_w)
        mean = process.mean(
            lambda fades: outcomes(scenario, self.powers_on(scenario, fades), fades), placing, count
        )
        outage = np.minimum.accumulate(np.clip(mean[:rounds], 0, 1))
        return replace(
            scenario.receiver.with_coded_outage(theory_of(scenario, placing, outage)),
            average_power_w=float(mean[-1]),
            source=f"{process.integration} through the policy",
        )


@dataclass(frozen=True)
class FixedPowers(PowerPolicy):
    """A power for each round, sent until an ACK."""

    powers_w: tuple[float, ...]

    kind = "fixed"
    ack_only = True

    @property
    def highest_w(self) -> float:
        return max(self.powers_w)

    def power(self, past: Sequence[PastRound]) -> float:
        return self.powers_w[len(past)]

    def powers_on(self, scenario: Scenario, fades: Floats) -> Floats:
        return np.array(self.powers_w)

    def predict(self, scenario: Scenario) -> Theory:
        return predict(scenario, self.powers_w)


@dataclass(frozen=True)
class SnrFeedback(PowerPolicy):
    """Chooses each power from the SNR that is held, and the gain γ/P² of the last round sent.

    The first round gets `most_w[0]`, and round j at most `most_w[j]`. A packet should decode when
    its rounds' `scale`·γ combine to `needed`.
    """

    most_w: tuple[float, ...]
    scheme: Scheme
    scale: float
    needed: float

    @property
    def highest_w(self) -> float:
        return max(self.most_w)

    def power(self, past: Sequence[PastRound]) -> float:
        if not past:
            return self.most_w[0]
        held = gain = 0.0
        for power_w, snr, _ in past:
            if power_w:
                held, gain = self._combined(held, snr), snr / power_w**2
        return float(self._next(len(past), held, gain))

    def powers_on(self, scenario: Scenario, fades: Floats) -> Floats:
        gains = _gains(scenario, fades)
        powers, held, gain = np.full(gains.shape, self.most_w[0]), 0.0, gains[0]
        for j in range(1, len(gains)):
            held = self._combined(held, gains[j - 1] * powers[j - 1] ** 2)
            gain = np.where(powers[j - 1] > 0, gains[j - 1], gain)
            powers[j] = self._next(j, held, gain)
        return powers

    def predict(self, scenario: Scenario) -> Theory:
        return self._averaged(scenario, self.typical_w(self.most_w), 1 << 14)

    def _combined(self, held: Any, snr: Any) -> Any:
        """The limit keeps a product of many rounds finite."""
        return np.minimum(SCHEMES[self.scheme].combined(held, self.scale * snr), 2 * self.needed)

    @abstractmethod
    def _next(self, j: int, held: Any, gain: Any) -> Any:
        """The power of round j, from 0, for one packet or an array of them."""


@dataclass(frozen=True)
class TabulatedFeedback(SnrFeedback):
    """The solution of a dynamic programme, as a table for each round after the first.

    The needed power would just bring the missing SNR, the deficit, at the last round's gain. `aims`
    holds ln of a round's power over that, flattened from (rounds, `log_deficits`, `log_needed_w`).
    A packet is given up once ln of the needed power is above `cutoffs`, from (rounds, deficits).
    If the policy `knows_ack`, the SNRs prove that a packet has decoded, even if its ACK is lost.
    `usual_w` are the rounds' mean powers when they are sent.
    """

    usual_w: tuple[float, ...]
    least_w: float
    knows_ack: bool
    log_deficits: tuple[float, ...] = field(repr=False)
    log_needed_w: tuple[float, ...] = field(repr=False)
    aims: tuple[float, ...] = field(repr=False)
    cutoffs: tuple[float, ...] = field(repr=False)

    kind = "tabulated feedback"

    def typical_w(self, planned_w: Sequence[float]) -> Sequence[float]:
        return self.usual_w

    def parameters(self) -> dict[str, Any]:
        tables = {each.name for each in fields(self) if not each.repr}
        return {key: value for key, value in self.to_plain().items() if key not in tables}

    @cached_property
    def _tables(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The edges between the nodes of the two grids, the aims and the cutoffs."""
        rows, columns = np.array(self.log_deficits), np.array(self.log_needed_w)
        return (
            (rows[1:] + rows[:-1]) / 2,
            (columns[1:] + columns[:-1]) / 2,
            np.reshape(self.aims, (-1, rows.size, columns.size)),
            np.reshape(self.cutoffs, (-1, rows.size)),
        )

    def _next(self, j: int, held: Any, gain: Any) -> Any:
        row_edges, column_edges, aims, cutoffs = self._tables
        deficit = SCHEMES[self.scheme].deficit(held, self.needed)
        log_deficit = np.log(np.maximum(deficit, math.exp(self.log_deficits[0])))
        log_needed_w = (log_deficit - np.log(self.scale * gain + 1e-300)) / 2
        log_needed_w = _clip(log_needed_w, self.log_needed_w[0], self.log_needed_w[-1])
        row, column = row_edges.searchsorted(log_deficit), column_edges.searchsorted(log_needed_w)
        wanted_w = np.exp(log_needed_w + aims[j - 1, row, column])
        sends = log_needed_w <= cutoffs[j - 1, row]
        if self.knows_ack:
            sends = sends & (held <= self.needed * (1 + 1e-9))
        return np.where(sends, _clip(wanted_w, self.least_w, self.most_w[j]), 0.0)


@dataclass(frozen=True)
class MarginFeedback(SnrFeedback):
    """The rule of runs from version 0.3.0, which resume with it. No new plan has it.

    Round j aims at `margins[j]` times the SNR that is missing. It expects the gain to be the last
    one to the power of `trust`, both in units of `usual_gain`. It gives up under the gain `cutoff`.
    """

    margins: tuple[float, ...]
    cutoff: float
    trust: float
    usual_gain: float

    kind = "feedback"

    def _next(self, j: int, held: Any, gain: Any) -> Any:
        combining = SCHEMES[self.scheme]
        least = 0.05 * combining.reference_snr(self.needed)
        deficit = np.maximum(combining.deficit(held, self.needed), least)
        expected = self.usual_gain * (gain / self.usual_gain + 1e-100) ** self.trust
        wanted_w = np.sqrt(self.margins[j] * deficit / (self.scale * expected))
        wanted_w = np.maximum(wanted_w, self.most_w[0] / 4)
        return np.where(gain >= self.cutoff, np.minimum(wanted_w, self.most_w[j]), 0.0)


@dataclass(frozen=True)
class OwnPolicy(PowerPolicy):
    """A user's policy, every answer of which is checked. A stored run has no `ask`.

    `usual_w` and `least_w` hold the most and the least that each round was seen to get, when it
    got any. It is `repeatable` if the same feedback always got the same powers.
    """

    name: str
    limit_w: float
    usual_w: tuple[float, ...]
    ask: Callable[[Sequence[PastRound]], object] | None = field(default=None, repr=False)
    least_w: tuple[float, ...] = ()
    repeatable: bool = True

    kind = "own"
    stateless = False
    most_replayed = 60_000

    @classmethod
    def of(cls, given: object, scenario: Scenario) -> "OwnPolicy":
        """From a `Policy`, a function of `past`, or a class, which may take the scenario."""
        name, given = name_of(given), instance("policy", given, scenario)
        if not callable(ask := getattr(given, "power", given)):
            raise InputError(f"A policy needs a method power(past), which {given!r} has not.")
        promised_w = positive(f"{name}.highest_w", getattr(given, "highest_w", scenario.peak_w))
        limit_w = min(promised_w, scenario.peak_w)
        made = cls(name, limit_w, (limit_w,) * scenario.rounds, ask)
        fades, _ = scenario.process.paths(np.array(made.usual_w), 1 << 9, typical=True)
        powers = made.powers_on(scenario, fades)
        most_w = powers.max(axis=1)
        return replace(
            made,
            usual_w=tuple(most_w.tolist()),
            least_w=tuple(np.where(powers > 0, powers, most_w[:, None]).min(axis=1).tolist()),
            repeatable=np.array_equal(powers[:, ::-1], made.powers_on(scenario, fades[:, ::-1])),
        )

    @property
    def highest_w(self) -> float:
        return self.limit_w

    def power(self, past: Sequence[PastRound]) -> float:
        if self.ask is None:
            raise InputError(f"This needs the policy {self.name} itself; pass it as policy=.")
        try:
            power_w = self.ask(tuple(past))
        except (Exception, SystemExit) as error:
            raise InputError(f"{self._at(past)} raised {describe_error(error)}.") from error
        if isinstance(power_w, np.ndarray) and power_w.size == 1:
            power_w = power_w.item()
        if not (isinstance(power_w, float) or REAL.accepts(power_w)):
            raise Refused(f"{self._at(past)} answered {power_w!r}, which is not a number of watts.")
        if not 0 <= (watts := float(power_w)) <= self.limit_w:  # type: ignore[arg-type]
            why = f"above its peak of {self.limit_w * 1e3:.10g} mW" if watts > 0 else "not a power"
            asked = "NaN" if math.isnan(watts) else f"{watts * 1e3:.10g} mW"
            raise Refused(f"{self._at(past)} asked for {asked}, which is {why}.")
        return watts + 0.0  # turns −0.0 into 0.0

    def predict(self, scenario: Scenario) -> Theory:
        return self._averaged(scenario, self.usual_w, 1 << 11)

    def fade_range(self, scenario: Scenario, usual_w: Sequence[float]) -> tuple[float, float]:
        lowest, highest = super().fade_range(scenario, usual_w)
        return lowest, max(highest, super().fade_range(scenario, self.least_w)[1])

    def warnings(self) -> list[str]:
        text = (
            f"The policy {self.name} gave different powers for the same feedback. If it draws them "
            "at random, all is well. If it learns from earlier packets, its theory does not hold, "
            'and it needs sampling = "plain" to meet fades as the channel gives them.'
        )
        return [] if self.repeatable else [text]

    def to_plain(self) -> dict[str, Any]:
        return super().to_plain() | {"ask": None}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"ask": None}  # Another process may not have the user's code.

    def _at(self, past: Sequence[PastRound]) -> str:
        return f"In round {len(past) + 1}, the policy {self.name}"

    def powers_on(self, scenario: Scenario, fades: Floats) -> Floats:
        """The powers (rounds, packets) on these fades, from a copy, which may learn what it likes.

        The receiver decides all packets at once, afterwards. So the policy is told of a NACK in
        every round, and what it answers after an ACK was due counts for nothing. Nor does an error
        that a fresh copy does not repeat, since no run has the order of packets that led to it.
        """
        policy, powers, errors = self._copy(), np.zeros(fades.shape[::-1]), {}
        with np.errstate(all="ignore"):
            gains = _gains(scenario, fades).T
            for packet, row in enumerate(gains):
                heartbeat()
                sent_w, error = policy._packet(row)
                if error:
                    policy = self._copy()
                    sent_w, error = policy._packet(row)
                if error:  # Thousands of tracebacks would keep the garbage collector busy.
                    errors[len(sent_w), packet] = type(error)(str(error))
                powers[packet, : len(sent_w)] = sent_w
        reached = _reached(scenario, scenario.receiver.failing(powers.T, fades)) > _POSSIBLE
        for (j, packet), failure in errors.items():
            if reached[j, packet]:
                _, with_cause = self._copy()._packet(gains[packet])
                raise with_cause or failure
        return np.asarray(powers.T * reached)

    def _copy(self) -> "OwnPolicy":
        try:
            return replace(self, ask=copy.deepcopy(self.ask))
        except Exception:  # It holds a lock or a connection.
            return self

    def _packet(self, gains: Floats) -> tuple[list[float], InputError | None]:
        """Its powers through these γ/P², as far as any error."""
        past: list[PastRound] = []
        sent_w: list[float] = []
        for gain in gains.tolist():
            try:
                power_w = self.power(past)
            except InputError as error:
                return sent_w, error
            sent_w.append(power_w)
            past.append(PastRound(power_w, gain * power_w * power_w, False))
        return sent_w, None


def from_plain(values: dict[str, Any]) -> PowerPolicy:
    """The policy that `to_plain` described. A user's own comes back without its code."""
    kinds: dict[str, Callable[..., PowerPolicy]] = {
        each.kind: each for each in (FixedPowers, TabulatedFeedback, MarginFeedback, OwnPolicy)
    }
    given = {key: tuple(item) if isinstance(item, list) else item for key, item in values.items()}
    return kinds[str(given.pop("kind"))](**given)


def outcomes(scenario: Scenario, powers: Floats, fades: Floats) -> Floats:
    """Each packet's chance of being undecoded after each round, and in a last row its power."""
    failing = scenario.receiver.failing(powers, fades)
    return np.vstack([failing, (powers * _reached(scenario, failing)).sum(axis=0)])


def _clip(values: Any, low: float, high: float) -> Any:
    """As np.clip, which takes several times as long on the one value of a run's round."""
    return np.minimum(np.maximum(values, low), high)


def _gains(scenario: Scenario, fades: Floats) -> Floats:
    """γ/P² at these fades."""
    return np.asarray(10 ** (scenario.snr_db / 10) * np.square(fades))


def _reached(scenario: Scenario, failing: Floats) -> Floats:
    """The chance that each round (first axis) comes to be sent."""
    return sending_chances(failing.T, scenario.ack_loss).T
