"""The receiver: its ACKs on a bench, and for theory its chance of a NACK at any powers and fades.

`Scenario.receiver` chooses one. Nothing else asks which it is.
"""

import copy
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, Protocol, cast

import numpy as np

from ...errors import InputError
from ..checks import Floats
from ..heartbeat import heartbeat
from ..modem.frame import transmit, versions
from ..modem.receiver import Combiner, Reception
from ..own import Observation, OwnReceiver, instance, name_of
from .coded import coded_outage, equivalent, half_fades, undecoded
from .importance import Logistic, Proposal, failure_distributions, failure_proposals
from .parameters import CAPACITY_FACTOR, SNR_RANGE_DB, Parameters
from .schemes import SCHEMES
from .theory import Theory, exp, log_thresholds, theory_of, totals

_REACH_DB = 60  # of SNR, either side of the information rule's threshold
_HALVINGS = 16
_NOISE_V = 1e-3  # of a symbol, in the captures that theory simulates


class Averaging(Protocol):
    """The two averages over the fades that a receiver asks of the fading process."""

    def rule_theory(self, powers: Floats) -> Theory: ...

    def outage(self, powers: Floats) -> Floats: ...


class ReceiverState(ABC):
    """What a receiver holds of the rounds so far, for packets that are numbered from 0."""

    batches: ClassVar[bool] = True  # whether it can hold several packets at once

    def __init__(self, scenario: Parameters, packets: int) -> None:
        self._scenario = scenario
        self.receptions: list[list[Reception]] = [[] for _ in range(packets)]
        """For each packet, the decoder's metrics of each round; none if nothing is decoded."""

    @abstractmethod
    def accepts(self, observations: Mapping[int, Observation]) -> list[int]:
        """Take one more round of each of these packets, and return those that get an ACK."""


class InformationState(ReceiverState):
    def __init__(self, scenario: Parameters, packets: int) -> None:
        super().__init__(scenario, packets)
        self._held, self._needed = [0.0] * packets, math.expm1(scenario.nats)
        self._combined = scenario.combining.combined

    def accepts(self, observations: Mapping[int, Observation]) -> list[int]:
        accepted, held = [], self._held
        for packet, observation in observations.items():
            held[packet] = self._combined(held[packet], CAPACITY_FACTOR * observation.snr)
            if held[packet] > self._needed:
                accepted.append(packet)
        return accepted


class DecoderState(ReceiverState):
    """`follow` is as for the modem's `Receiver`."""

    def __init__(self, scenario: Parameters, packets: int, *, follow: bool = True) -> None:
        super().__init__(scenario, packets)
        self._combiner = Combiner(scenario.form, packets, follow=follow)

    def accepts(self, observations: Mapping[int, Observation]) -> list[int]:
        if not self._scenario.combining.keeps_rounds:
            self._combiner.forget()
        captures = [(cast(Floats, each.samples), each.interval_s) for each in observations.values()]
        latest = self._combiner.receive_captures(list(observations), captures)
        for packet, reception in zip(observations, latest, strict=True):
            self.receptions[packet].append(reception)
        return [packet for packet in observations if self.receptions[packet][-1].ack]


class OwnState(ReceiverState):
    """A user's receiver keeps its own state, of one packet."""

    batches = False

    def __init__(self, scenario: Parameters, packets: int) -> None:
        super().__init__(scenario, packets)
        self._own = cast(OwnReceiver, scenario.own_receiver)
        self._own.start()

    def accepts(self, observations: Mapping[int, Observation]) -> list[int]:
        return [packet for packet, each in observations.items() if self._own.accepts(each)]


@dataclass(frozen=True)
class BaseReceiver(ABC):
    """What theory, planning and the loop ask of a receiver. `state` makes its decisions."""

    scenario: Parameters
    state: type[ReceiverState]

    name: ClassVar[str]
    best_method: ClassVar[Literal["exact", "coded"]] = "exact"
    closed_form: ClassVar[bool] = False  # whether it fails exactly at and below a threshold
    allowed_loss_db: ClassVar[float] = 0.0  # of SNR, within which a real one agrees with theory
    most_paths: ClassVar[int] = 1 << 14  # for each round, that a Monte Carlo sum can afford
    most_replayed: ClassVar[int | None] = None  # of a recording's packets, if it cannot take all
    curve_s: ClassVar[float] = 0.0  # to measure it at one rate, for each redundancy version

    def start(self, packets: int) -> ReceiverState:
        """Begin to receive so many new packets."""
        return self.state(self.scenario, packets)

    def check(self) -> None:
        """Refuse a scenario whose code cannot serve it."""
        if code := self.scenario.code:
            code.check(self.scenario.rate, self.scenario.combining.incremental)

    def require_rule(self, what: str, why: str = "") -> None:
        """Refuse a search that only the information rule is quick and smooth enough for."""
        if not self.closed_form:
            raise InputError(f"{what} sought for the information receiver alone{why}.")

    @property
    def decides_by_rule(self) -> bool:
        """Whether the rounds' SNRs alone tell that a packet has its ACK on the bench."""
        return self.state is InformationState

    @property
    def waterfall_width(self) -> float:
        """About the deviation of the ln SNR at which a frame decodes; 0 without frames."""
        return 2 / math.sqrt(self.scenario.form.k) if self.scenario.code else 0.0

    @property
    def paths(self) -> int:
        """How many packets, for each round, a Monte Carlo sum puts through it."""
        return max(self.most_paths >> 4, 64) if self.scenario.rough else self.most_paths

    @property
    def round_s(self) -> float:
        """About how long `failing` takes for one round of one packet, where theory needs it."""
        return 0.0

    @property
    def equivalent_scenario(self) -> Parameters:
        """The scenario whose information rule decides most nearly as this receiver does."""
        return self.scenario

    @property
    def threshold_margin(self) -> float:
        """The factor on the equivalent rule's threshold above which a round is sure to decode."""
        return 1.0

    @abstractmethod
    def failing(self, powers: Floats, fades: Floats) -> Floats:
        """The chance of being undecoded after each round, on these fades (rounds, packets).

        `powers` has one value a round, or the shape of the fades.
        """

    @abstractmethod
    def deciding_fades(self, powers: Floats) -> Floats:
        """For each round, the steady fade at which NACK turns to ACK; inf before any light."""

    @abstractmethod
    def steady_outage(self, powers: Floats) -> Floats:
        """Each round's outage, if one fade serves them all."""

    @abstractmethod
    def predict(self, powers: Floats, process: Averaging) -> Theory:
        """The theory of these powers, under the scenario's fading process."""

    def with_coded_outage(self, theory: Theory) -> Theory:
        """A theory that was found through `failing`, with the fields that this receiver fills."""
        return theory

    def failure_distributions(self, powers: Floats) -> list[Logistic]:
        """Distributions of the Markov process's innovations under which this receiver fails."""
        return failure_distributions(self.equivalent_scenario, powers, self.failing, self.paths)

    def proposals(self, powers: Floats) -> Sequence[Proposal]:
        """Where this receiver fails and the equivalent rule does not, for importance sampling."""
        return ()

    def importance(self, powers: Floats, process: Averaging) -> Callable[[Floats], Floats | float]:
        """What such failures add to the importance of fades (rounds, packets)."""
        return lambda fades: 0.0


class Information(BaseReceiver):
    """ACKs once the rounds' mutual information exceeds the rate."""

    name = "information"
    closed_form = True

    def failing(self, powers: Floats, fades: Floats) -> Floats:
        return (totals(self.scenario, powers, fades) <= 1).astype(float)

    def deciding_fades(self, powers: Floats) -> Floats:
        return exp(log_thresholds(self.scenario, powers))

    def steady_outage(self, powers: Floats) -> Floats:
        return self.scenario.channel.cdf(self.deciding_fades(powers))

    def predict(self, powers: Floats, process: Averaging) -> Theory:
        return process.rule_theory(powers)


class Decoder(BaseReceiver):
    """ACKs once a real code's CRC holds. Its block error rate is measured on the decoder."""

    name = "ldpc"
    best_method = "coded"
    allowed_loss_db = 1.0  # Theory is that of ideal timing and equalisation.
    curve_s = 1.0

    @property
    def round_s(self) -> float:
        return 4e-7 if self.scenario.combining.incremental else 2e-7

    @property
    def equivalent_scenario(self) -> Parameters:
        return equivalent(self.scenario)

    @property
    def threshold_margin(self) -> float:
        return self.scenario.combining.coded_margin

    def failing(self, powers: Floats, fades: Floats) -> Floats:
        return undecoded(self.scenario, powers.T, fades.T).T

    def deciding_fades(self, powers: Floats) -> Floats:
        return half_fades(self.scenario, powers)

    def steady_outage(self, powers: Floats) -> Floats:
        return coded_outage(self.scenario, powers)

    def predict(self, powers: Floats, process: Averaging) -> Theory:
        rule = process.rule_theory(powers)
        real = theory_of(self.scenario, powers, process.outage(powers))
        return replace(
            real, outage=rule.outage, asymptote=rule.asymptote, bound=rule.bound, coded=real.outage
        )

    def with_coded_outage(self, theory: Theory) -> Theory:
        return replace(theory, coded=theory.outage)

    def proposals(self, powers: Floats) -> Sequence[Proposal]:
        return failure_proposals(self.failure_distributions(powers)) if powers.any() else ()

    def importance(self, powers: Floats, process: Averaging) -> Callable[[Floats], Floats | float]:
        # A code also fails if its self-decodable versions fade.
        outage = process.outage(powers)
        per_failure = 0.3 * (powers > 0) / np.maximum(outage, 1e-13)
        return lambda fades: per_failure @ self.failing(powers, fades)


class Probed(BaseReceiver):
    """Theory by showing a user's receiver simulated rounds. It may be random or not monotone."""

    name = "own"
    threshold_margin = 3.0
    most_paths, most_replayed = 1 << 12, 1 << 16
    scan: ClassVar[tuple[int, int]] = 1 << 10, 1 << 16  # steady packets; more if it is random

    @property
    def _own(self) -> OwnReceiver:
        return cast(OwnReceiver, self.scenario.own_receiver)

    @property
    def round_s(self) -> float:
        return self._own.round_s

    @property
    def reach_db(self) -> Floats:
        needed_db = 10 * math.log10(math.expm1(self.scenario.nats) / CAPACITY_FACTOR)
        return needed_db + np.arange(-_REACH_DB, _REACH_DB + 1.0)

    @property
    def equivalent_scenario(self) -> Parameters:
        """The rule that needs the same fade for one round, and most nearly for several."""
        equal = np.ones(self.scenario.rounds)
        plain = replace(self.scenario, own_receiver=None, code=None)
        own = np.log(self.deciding_fades(equal))
        known = np.isfinite(own)
        gaps = {s: (log_thresholds(replace(plain, scheme=s), equal) - own)[known] for s in SCHEMES}
        scheme = min(gaps, key=lambda each: np.ptp(gaps[each]))
        snr_db = plain.snr_db + gaps[scheme].mean() * 20 / math.log(10)
        return replace(plain, scheme=scheme, snr_db=float(np.clip(snr_db, *SNR_RANGE_DB)))

    def failing(self, powers: Floats, fades: Floats) -> Floats:
        powers = np.broadcast_to(powers.reshape(len(powers), -1), fades.shape)
        gain = 10 ** (self.scenario.snr_db / 10)
        return self._asked(powers > 0, gain * np.square(powers * np.minimum(fades, 1e100)))

    def at(self, powers: Floats, snrs_db: Floats) -> Floats:
        """`failing` on steady fades, at which the strongest round has these SNRs."""
        snrs = np.outer(np.square(powers / powers.max()), 10 ** (snrs_db / 10))
        return self._asked(snrs > 0, snrs)

    def deciding_fades(self, powers: Floats) -> Floats:
        """Where one step from NACK to ACK best fits its answers."""
        rule = exp(log_thresholds(self.scenario, powers))
        if not powers.any():
            return rule
        edges, failed = self._steady(powers)
        if not failed[:, :8].all():  # It ACKs with no light, so there is no such step.
            return rule
        widths = np.diff(np.log(edges))
        steps = np.empty_like(rule)
        for j, row in enumerate(failed):
            first = int(np.argmin(row))
            level = (1 + np.average(row[first:], weights=widths[first:])) / 2
            step = edges[np.argmax(((row - level) * widths).cumsum()) + 1]
            steps[j] = np.inf if row.all() else step
        return steps if np.isfinite(steps).any() else rule

    def steady_outage(self, powers: Floats) -> Floats:
        if not powers.any():
            return np.ones_like(powers)
        edges, failed = self._steady(powers)
        shares = np.diff(self.scenario.channel.cdf(edges[1:-1]), prepend=0.0, append=1.0)
        return np.where(failed.all(axis=1), 1.0, np.minimum(failed @ shares, 1.0))

    def predict(self, powers: Floats, process: Averaging) -> Theory:
        return theory_of(self.scenario, powers, process.outage(powers))

    def _steady(self, powers: Floats) -> tuple[Floats, Floats]:
        """The edges of cells of fade, and whether a packet in each has failed after each round."""
        key = tuple(powers / powers.max())
        if key not in self._own.steady:
            self._own.steady[key] = self._scan(powers)
        snrs_db, failed = self._own.steady[key]
        middles = np.r_[snrs_db[0] - 0.1, (snrs_db[1:] + snrs_db[:-1]) / 2, snrs_db[-1] + 0.1]
        return 10 ** ((middles - self.scenario.snr_db) / 20) / powers.max(), failed

    def _scan(self, powers: Floats) -> tuple[Floats, Floats]:
        """Its answers over the SNR, closely where they change. They serve at any `snr_db`."""
        x = self.reach_db
        failed = self.at(powers, x)

        def add(more_db: Floats) -> None:
            nonlocal x, failed
            x, order = np.unique(np.append(x, more_db), return_index=True)
            failed = np.hstack([failed, self.at(powers, more_db)])[:, order]

        def changes() -> Any:
            return np.flatnonzero(np.diff(failed).any(axis=0))

        def spread(count: int) -> None:
            low, high = x[changes()[[0, -1]]] + (-2, 3) if changes().size else x[[0, -1]]
            add(np.r_[np.linspace(low, high, count), np.linspace(x[0], x[-1], count // 2)])

        spread(self.scan[0])
        if changes().size > 2 * len(powers):  # Its answers are random, and halving would be biased.
            spread(self.scan[1])
        else:
            for _ in range(_HALVINGS):
                add((x[changes()] + x[changes() + 1]) / 2)
        return x, failed

    def _asked(self, sent: Any, snrs: Floats) -> Floats:
        model, failed = self._own.model or OwnReceiver(self._own.name), np.ones(snrs.shape[::-1])
        generator = np.random.default_rng(0)
        for row, transmitted, each in zip(failed, sent.T, snrs.T, strict=True):
            heartbeat()
            model.start()
            for j, observation in self._rounds(transmitted.tolist(), each.tolist(), generator):
                if model.accepts(observation):
                    row[j:] = 0
                    break
        return failed.T

    @abstractmethod
    def _rounds(
        self, sent: list[bool], snrs: list[float], generator: np.random.Generator
    ) -> Iterator[tuple[int, Observation]]:
        """What an ideal bench would show of a packet."""


class ProbedReadings(Probed):
    """For one that is given each round's SNR. A reading has no meaning without a bench."""

    def _rounds(
        self, sent: list[bool], snrs: list[float], generator: np.random.Generator
    ) -> Iterator[tuple[int, Observation]]:
        return ((j, Observation(math.nan, snr=x)) for j, x in enumerate(snrs) if sent[j])


class ProbedCaptures(Probed):
    """For one that is given frames. Each takes a while to decode, so it is shown few."""

    allowed_loss_db = Decoder.allowed_loss_db
    most_paths, most_replayed = 1 << 7, 1 << 11
    scan = 1 << 7, 1 << 9

    def _rounds(
        self, sent: list[bool], snrs: list[float], generator: np.random.Generator
    ) -> Iterator[tuple[int, Observation]]:
        form = self.scenario.form
        payload, per_symbol = generator.integers(0, 2, form.payload_bits), form.samples_per_symbol
        interval_s = 1 / (per_symbol * form.symbol_rate)
        for j, version in enumerate(versions(self.scenario.scheme, sent)):
            if version is not None:
                levels = np.pad(transmit(form, payload, version), 16, constant_values=1)
                levels = levels.repeat(per_symbol)
                noise = math.sqrt(per_symbol) * generator.standard_normal(levels.size)
                samples = (_NOISE_V * (math.sqrt(min(snrs[j], 1e12)) * levels + noise)).astype("f4")
                yield j, Observation(math.nan, samples, interval_s, snrs[j])


def receiver_of(scenario: Parameters) -> BaseReceiver:
    """The one place where a scenario's receiver is chosen."""
    own, coded = scenario.own_receiver, scenario.code is not None
    if own and own.modelled:
        return ProbedCaptures(scenario, OwnState) if coded else ProbedReadings(scenario, OwnState)
    # A user's receiver with no model of itself is given the built-in one's theory.
    if coded:
        return Decoder(scenario, OwnState if own else DecoderState)
    return Information(scenario, OwnState if own else InformationState)


def wrap_receiver(given: object, scenario: Parameters, name: str = "") -> OwnReceiver:
    """Wrap a user's `Receiver`, or a class of them, which may take the scenario."""
    made = OwnReceiver(name or name_of(given), given=instance("receiver", given, scenario))
    if not callable(getattr(made.given, "accepts", None)):
        raise InputError(f"A receiver needs a method accepts, which {made.name} has not.")
    model = getattr(made.given, "theory", made.given)
    if model is None:
        return made
    if model is not made.given:
        model = instance("receiver", model, scenario)
    with suppress(Exception):  # It may hold a lock or a connection.
        model = copy.deepcopy(model)
    made = replace(made, modelled=True, model=OwnReceiver(made.name, given=model))
    probe = cast(Probed, receiver_of(replace(scenario, own_receiver=made)))
    began = time.perf_counter()
    try:
        answers = probe.at(np.ones(scenario.rounds), probe.reach_db[::10])
    except InputError as error:
        raise InputError(
            f"{error} That was in working out its theory, before any light. If it can only "
            "answer on the bench, give it the attribute theory = None."
        ) from error.__cause__
    # One that asks a modem says the same whatever SNR it is shown.
    if not np.ptp(answers, axis=1).any():
        return OwnReceiver(made.name, given=made.given)
    return replace(made, round_s=(time.perf_counter() - began) / answers.size)
