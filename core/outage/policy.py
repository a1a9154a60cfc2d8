"""The power policy: what power the next round of a packet gets.

`Plan.policy` is one of these. Nothing else asks which it is.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from ...errors import REAL, InputError, Refused
from ..checks import Floats, positive
from ..heartbeat import heartbeat
from ..own import PastRound, describe_error, instance, name_of
from .scenario import Scenario, predict
from .schemes import SCHEMES, Scheme
from .theory import Theory, theory_of

_POSSIBLE = 1e-6  # the chance of a run of NACKs below which a policy need have no answer to it
_LEAST_DEFICIT = 0.05  # of the SNR needed, since a decoder may fail where the rule would not
_FAINTEST = 0.25  # of the first round's power, since a laser is least accurate near its threshold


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

    def fade_range(self, scenario: Scenario, usual_w: Sequence[float]) -> tuple[float, float]:
        """The lowest and highest fade that a bench must play for it."""
        return scenario.process.fade_range(np.array(usual_w))

    def warnings(self) -> list[str]:
        """Warnings of what its theory and its intervals assume, where that may not hold."""
        return []

    def to_plain(self) -> dict[str, Any]:
        """What a run file keeps of it, for `from_plain`."""
        return {"kind": self.kind, **vars(self)}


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
    """Sends the missing SNR, through the fade that the last round's SNR predicts.

    The first round gets `most_w[0]`. Round j then aims at `margins[j]` times the SNR that is
    missing, within `most_w[j]`. It expects the gain γ/P² to be the last one to the power of
    `trust`, both in units of `usual_gain`. A packet is given up once the gain is under `cutoff`. It
    should decode when its rounds' `scale`·γ combine to `needed`.
    """

    most_w: tuple[float, ...]
    margins: tuple[float, ...]
    cutoff: float
    trust: float
    usual_gain: float
    scheme: Scheme
    scale: float
    needed: float

    kind = "feedback"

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

    def powers(self, gains: Floats) -> Floats:
        """The powers (rounds, packets) while no ACK comes, where the rounds have these γ/P²."""
        powers, held, gain = np.full(gains.shape, self.most_w[0]), 0.0, gains[0]
        for j in range(1, len(gains)):
            held = self._combined(held, gains[j - 1] * powers[j - 1] ** 2)
            gain = np.where(powers[j - 1] > 0, gains[j - 1], gain)
            powers[j] = self._next(j, held, gain)
        return powers

    def powers_on(self, scenario: Scenario, fades: Floats) -> Floats:
        return self.powers(_gains(scenario, fades))

    def predict(self, scenario: Scenario) -> Theory:
        return _theory_through(scenario, partial(self.powers_on, scenario), self.most_w, 1 << 14)

    def _combined(self, held: Any, snr: Any) -> Any:
        return np.minimum(SCHEMES[self.scheme].combined(held, self.scale * snr), self.needed)

    def _next(self, j: int, held: Any, gain: Any) -> Any:
        deficit = SCHEMES[self.scheme].deficit(held, self.needed)
        deficit = np.maximum(
            deficit, _LEAST_DEFICIT * SCHEMES[self.scheme].reference_snr(self.needed)
        )
        expected = self.usual_gain * (gain / self.usual_gain + 1e-100) ** self.trust
        wanted_w = np.sqrt(self.margins[j] * deficit / (self.scale * expected))
        wanted_w = np.maximum(wanted_w, _FAINTEST * self.most_w[0])
        return np.minimum(wanted_w, self.most_w[j]) * (gain >= self.cutoff)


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
        return _theory_through(scenario, partial(self.powers_on, scenario), self.usual_w, 1 << 11)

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
        return {"kind": self.kind, **asdict(replace(self, ask=None))}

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
            for packet, gains in enumerate(_gains(scenario, fades).T.tolist()):
                heartbeat()
                sent_w, error = policy._packet(gains)
                if error:
                    policy = self._copy()
                    sent_w, error = policy._packet(gains)
                if error:
                    errors[len(sent_w), packet] = error
                powers[packet, : len(sent_w)] = sent_w
        reached = _reached(scenario.receiver.failing(powers.T, fades)) > _POSSIBLE
        for place, failure in errors.items():
            if reached[place]:
                raise failure
        return np.asarray(powers.T * reached)

    def _copy(self) -> "OwnPolicy":
        try:
            return replace(self, ask=copy.deepcopy(self.ask))
        except Exception:  # It holds a lock or a connection.
            return self

    def _packet(self, gains: list[float]) -> tuple[list[float], InputError | None]:
        past: list[PastRound] = []
        try:
            for gain in gains:
                power_w = self.power(past)
                past.append(PastRound(power_w, gain * power_w * power_w, False))
        except InputError as error:
            return [each.power_w for each in past], error
        return [each.power_w for each in past], None


def from_plain(values: dict[str, Any]) -> PowerPolicy:
    """The policy that `to_plain` described. A user's own comes back without its code."""
    kinds: dict[str, Callable[..., PowerPolicy]] = {
        each.kind: each for each in (FixedPowers, SnrFeedback, OwnPolicy)
    }
    fields = {key: tuple(item) if isinstance(item, list) else item for key, item in values.items()}
    return kinds[str(fields.pop("kind"))](**fields)


def _theory_through(
    scenario: Scenario, powers_on: Callable[[Floats], Floats], usual_w: Sequence[float], count: int
) -> Theory:
    """The theory of whatever gives powers for fades, as a mean over the fading process."""
    rounds = scenario.rounds

    def outcomes(fades: Floats) -> Floats:
        powers = powers_on(fades)
        failing = scenario.receiver.failing(powers, fades)
        spent_w = (powers * _reached(failing)).sum(axis=0)
        return np.vstack([failing, spent_w])

    placing = np.array(usual_w) if any(usual_w) else np.full(rounds, scenario.peak_w)
    mean = scenario.process.mean(outcomes, placing, count)
    outage = np.minimum.accumulate(np.clip(mean[:rounds], 0, 1))
    return replace(
        scenario.receiver.with_coded_outage(theory_of(scenario, placing, outage)),
        average_power_w=float(mean[-1]),
        source=f"{scenario.process.integration} through the policy",
    )


def _gains(scenario: Scenario, fades: Floats) -> Floats:
    """γ/P² at these fades."""
    return np.asarray(10 ** (scenario.snr_db / 10) * np.square(fades))


def _reached(failing: Floats) -> Floats:
    """The chance that each round (first axis) comes to be sent."""
    return np.vstack([np.ones_like(failing[:1]), failing[:-1]])
