"""The fading process: how the fades of one packet's rounds are related.

`Scenario.process` chooses one. Nothing else asks which it is. Fades are arrays (rounds, packets).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from typing import ClassVar

import numpy as np
from scipy.special import expit, ndtr, ndtri

from ..channel.model import Model, is_built_in
from ..channel.turbulence import power_law
from ..checks import Floats
from .importance import Importance, Mixture, failure_paths, uniforms
from .parameters import Parameters
from .process import chain, fades_at, process_fades, process_outage, round_correlation
from .receivers import BaseReceiver, receiver_of
from .replay import (
    chunks,
    columns,
    recorded_next_score,
    replayed_outage,
    round_offsets,
    smoothed,
    start_importance,
    thinned,
)
from .theory import Theory, exp, log_gains, log_thresholds, paper_log_thresholds, theory_of, totals

OutageModel = Callable[..., Floats]
"""From one allocation's powers, and for `ir` perhaps its lengths, to each round's outage."""

_NEGLIGIBLE = 1e-6  # the chance of a fade above which clipping it changes nothing
_FAINT = 0.02  # of the SNR needed: what all the rounds together may gain from clipping
_LOG_ODDS = (-34.0, 14.0)  # of the quantiles that a quadrature spans
_HALVINGS = 10  # of a quadrature's steps, at a jump

Picker = Callable[[int, tuple[int, ...]], tuple[Floats, Floats]]
"""From a count and a random key to that many packets' fades (rounds, packets) and weights.

Making one takes theory. Calling it takes none. The mean of weight × failed is the outage of
whatever bench plays the packets. Run files rely on every number in the pickers and importance.py.
"""

_CANDIDATES = 48  # paths, among which one packet is picked
PICKED_AT_ONCE = 128  # packets, so that their candidates stay in the processor's cache
_PILOT_PATHS = 1 << 15  # from which the importance of a path is tabulated


@dataclass(frozen=True)
class FadingProcess(ABC):
    """What planning, the loop and the results ask of a packet's fades."""

    scenario: Parameters

    name: ClassVar[str]
    integration: ClassVar[str]  # how `mean` works, for a theory's label
    tolerance: ClassVar[float]  # relative: how finely a search can use its theory
    starts: ClassVar[int]  # the starting points that a search of round lengths can afford
    closed_form: ClassVar[bool]  # whether an outage is a value of the channel's CDF
    on_any_path: ClassVar[bool] = False  # whether a path that fades by itself can stand for it
    in_order: ClassVar[bool] = True  # whether a recording's packets meet its fades as recorded
    model_name: ClassVar[str | None] = None  # what a replay of a recording puts to the test
    remedy: ClassVar[str] = ""  # what to tell the user if the replay contradicts that model
    sca_assumption: ClassVar[str]  # what sca assumes, and may not hold
    margin_db: ClassVar[float]  # that the bench should play below `fade_range`

    @property
    def receiver(self) -> BaseReceiver:
        return receiver_of(self.scenario)

    def check(self) -> None:  # noqa: B027
        """Refuse a scenario that this process cannot serve."""

    @property
    def predict_s(self) -> float:
        """About how long the theory of one allocation takes."""
        return 3e-4 * self.scenario.rounds

    @abstractmethod
    def model(self, rough: bool = False) -> OutageModel:
        """The information rule's outage. A `rough` one is quick and smooth, for searches."""

    def length_models(self) -> tuple[OutageModel, OutageModel]:
        """The rough and the true `model`, for rounds that have lengths."""
        return self.model(rough=True), self.model()

    @abstractmethod
    def first_fade(self, powers: Sequence[float]) -> slice:
        """The rounds that are decided on one fade alone, that of the first transmitted round."""

    def rule_theory(self, powers: Floats) -> Theory:
        """The theory of the information rule, with the paper's forms where they hold."""
        return theory_of(self.scenario, powers, self.model()(powers))

    @abstractmethod
    def outage(self, powers: Floats) -> Floats:
        """Each round's outage with the scenario's own receiver."""

    @abstractmethod
    def paths(self, powers: Floats, count: int, *, typical: bool = False) -> tuple[Floats, Floats]:
        """About `count` fixed packets that cover the receiver's failures at these powers, and
        their weights, which add up to about 1. With `typical`, they cover its successes too."""

    def with_exact_rounds(self, outage: Floats, powers: Floats) -> Floats:
        """An outage from `paths`, with any round that is known exactly in its place."""
        return outage

    def outage_near(self, powers: Floats, count: int) -> Callable[[Floats], Floats]:
        """The outage as a function of powers near these, from about `count` fixed paths a round."""
        receiver = self.receiver
        fades, weight = self.paths(powers, count)

        def outage(powers: Floats) -> Floats:
            failed = receiver.failing(powers, fades) @ weight
            # Normalise a round that mostly fails, as the weights' sum is not exactly 1.
            mean = failed / (1 + np.clip(4 * failed - 1, 0, 1) * (weight.sum() - 1))
            mean = self.with_exact_rounds(mean, powers)
            return np.minimum.accumulate(np.where(powers > 0, np.minimum(mean, 1), 1.0))

        return outage

    def mean(self, function: Callable[[Floats], Floats], powers: Floats, count: int) -> Floats:
        """The mean of a function from fades to values (any, packets), from about `count` packets.

        They are placed where rounds at about these `powers` fail, so rare outages come out well.
        """
        fades, weight = self.paths(powers, count, typical=True)
        return np.asarray(function(fades) @ weight / weight.sum())

    @abstractmethod
    def next_score(self, score: Floats) -> tuple[Floats, Floats]:
        """The mean and deviation of a round's normal score Φ⁻¹(F(z)), given the last round's."""

    @abstractmethod
    def sample(self, count: int, generator: np.random.Generator) -> Sequence[Floats]:
        """The fades of so many packets, as the channel gives them."""

    @abstractmethod
    def fade_range(self, powers: Floats) -> tuple[float, float]:
        """The lowest and highest fade that a bench must play, if it clips those beyond."""

    @abstractmethod
    def later_fades(self, fades: Sequence[float | None]) -> Sequence[float | None]:
        """A packet's fades in each round, or none if its first says all."""


class OneFade(FadingProcess):
    """Block fading, as in the paper: one fade serves all the rounds of a packet."""

    name = "one fade"
    integration = "quadrature"
    tolerance = 5e-7
    starts = 5
    closed_form = on_any_path = True
    model_name = "channel model"
    sca_assumption = "a high SNR"
    margin_db = 6.0

    def model(self, rough: bool = False) -> OutageModel:
        cdf = self._cdf_of_log(rough)
        return lambda powers: cdf(log_thresholds(self.scenario, powers))

    def _cdf_of_log(self, rough: bool) -> Callable[[Floats], Floats]:
        """The channel's CDF as a function of ln z. A rough one smooths a recording's steps."""
        channel = self.scenario.channel
        if not rough or isinstance(channel, Model):
            return lambda log_z: channel.cdf(exp(log_z))
        g = np.linspace(-8, 5, 66)
        # The second term makes the knots rise strictly.
        knots = np.log(np.maximum(fades_at(channel, g), 1e-150)) + 1e-3 * g
        return lambda log_z: ndtr(np.interp(log_z, knots, g))

    def length_models(self) -> tuple[OutageModel, OutageModel]:
        scenario = self.scenario

        def log_z(powers: Floats, lengths: Floats) -> Floats:
            # Newton's method falls steadily from above, where a single round would do.
            gains, so_far = log_gains(scenario, powers), np.tri(len(powers)) * lengths
            nats = scenario.nats / lengths
            log_square = np.minimum.accumulate(nats + np.log(-np.expm1(-nats)) - gains)
            for _ in range(60):
                log_snr = gains + log_square[:, None]
                excess = (so_far * np.logaddexp(0, log_snr)).sum(axis=1) - scenario.nats
                step = excess / (so_far * expit(log_snr)).sum(axis=1)
                log_square -= step
                if np.abs(step).max() < 1e-7:
                    break
            return np.asarray(log_square / 2)

        def true(powers: Floats, lengths: Floats) -> Floats:
            return scenario.channel.cdf(exp(log_z(powers, lengths)))

        if isinstance(scenario.channel, Model):
            return true, true
        smooth = self._cdf_of_log(rough=True)
        return lambda *allocation: smooth(log_z(*allocation)), true

    def first_fade(self, powers: Sequence[float]) -> slice:
        return slice(None)

    def rule_theory(self, powers: Floats) -> Theory:
        scenario, law = self.scenario, power_law(self.scenario.channel)
        paper = paper_log_thresholds(scenario, powers)
        bounded = scenario.combining.incremental
        bound = tuple(scenario.channel.cdf(exp(paper)).tolist()) if bounded else None
        asymptote = tuple(exp(law.log_scale + law.diversity * paper).tolist()) if law else None
        return replace(super().rule_theory(powers), asymptote=asymptote, bound=bound)

    def outage(self, powers: Floats) -> Floats:
        return self.receiver.steady_outage(powers)

    def paths(self, powers: Floats, count: int, *, typical: bool = False) -> tuple[Floats, Floats]:
        x = np.linspace(*_LOG_ODDS, count)
        return self._fades(x), _trapezoids(x)

    def _fades(self, log_odds: Floats) -> Floats:
        return np.tile(self.scenario.channel.ppf(expit(log_odds)), (self.scenario.rounds, 1))

    def mean(self, function: Callable[[Floats], Floats], powers: Floats, count: int) -> Floats:
        """By trapezoids over the quantile, halving those in which the function jumps."""
        x = np.linspace(*_LOG_ODDS, count)
        values = function(self._fades(x))
        for _ in range(_HALVINGS):
            scale = np.maximum(np.abs(values).max(axis=1, keepdims=True), 1e-300)
            jumps = np.flatnonzero((np.abs(np.diff(values)) / scale).max(axis=0) > 0.1)
            # Where decisions are random, halving would only follow the noise.
            if not 0 < jumps.size <= count // 8:
                break
            middles = (x[jumps] + x[jumps + 1]) / 2
            values = np.insert(values, jumps + 1, function(self._fades(middles)), axis=1)
            x = np.insert(x, jumps + 1, middles)
        return np.asarray(values @ _trapezoids(x))

    def next_score(self, score: Floats) -> tuple[Floats, Floats]:
        return score, np.zeros_like(score)

    def sample(self, count: int, generator: np.random.Generator) -> Sequence[Floats]:
        return [self.scenario.channel.rvs(count, generator)] * self.scenario.rounds

    def fade_range(self, powers: Floats) -> tuple[float, float]:
        z = self.receiver.deciding_fades(powers)
        highest = min(z[np.isfinite(z)].max(), float(self.scenario.channel.ppf(1 - _NEGLIGIBLE)))
        return float(z.min()), float(highest)

    def later_fades(self, fades: Sequence[float | None]) -> Sequence[float | None]:
        return ()


def _trapezoids(log_odds: Floats) -> Floats:
    u = expit(log_odds)
    return np.asarray(np.diff((u[1:] + u[:-1]) / 2, prepend=0.0, append=1.0))


class Correlated(FadingProcess):
    """Time-correlated fading: each round has its own fade, so no one threshold decides."""

    integration = "Monte Carlo"
    tolerance = 1e-3
    starts = 2
    closed_form = False
    sca_assumption = "a high SNR and one fade for all rounds"
    margin_db = 0.5  # `fade_range` has its own allowance, for rounds that only add to others.

    @property
    def predict_s(self) -> float:
        receiver, rounds = self.receiver, self.scenario.rounds
        return rounds * (0.006 + receiver.round_s * receiver.paths * (min(rounds, 6) + 1))

    @abstractmethod
    def picker(self, powers: Floats | None) -> Picker:
        """What draws a run's packets: by their importance at these powers, or plainly."""

    def first_fade(self, powers: Sequence[float]) -> slice:
        return slice(int(np.argmax(np.array(powers) > 0)) + 1)

    def outage(self, powers: Floats) -> Floats:
        """To about 1%. The same arguments always give the same result."""
        return self.outage_at_gain(powers, 0.0) if powers.any() else np.ones_like(powers)

    def outage_at_gain(self, powers: Floats, gain_db: float) -> Floats:
        """`outage` if the link gains a little light, from the same packets as without the gain."""
        scenario = self.scenario
        # A user may edit their own objects between two calls, and a rough sum is asked for once.
        keep = is_built_in(scenario.channel) and not (scenario.own_receiver or scenario.rough)
        near = _kept_outage_near if keep else _kept_outage_near.__wrapped__
        return near(self, tuple(powers.tolist()))(gain_db).copy()

    def fade_range(self, powers: Floats) -> tuple[float, float]:
        """Above the highest, any round decodes by itself. At the lowest, all the rounds together
        bring 2% of what is needed, so a deeper fade would hardly ever turn an ACK to a NACK."""
        threshold_margin, rule = self.receiver.threshold_margin, self.receiver.equivalent_scenario
        if not powers.any():
            return math.inf, math.inf
        gains = math.exp(rule.log_gain) * powers[powers > 0] ** 2
        needed = math.expm1(rule.nats)
        highest = min(
            threshold_margin * math.sqrt(needed / gains.min()),
            float(rule.channel.ppf(1 - _NEGLIGIBLE)),
        )
        faint = _FAINT * rule.combining.reference_snr(needed)
        lowest = max(math.sqrt(faint / gains.sum()), float(rule.channel.ppf(1e-15)))
        return min(lowest, highest), highest

    def later_fades(self, fades: Sequence[float | None]) -> Sequence[float | None]:
        return fades


@lru_cache(maxsize=1)  # A plan, its run's sampling and its error bars ask in turn.
def _kept_outage_near(
    process: Correlated, powers_w: tuple[float, ...]
) -> Callable[[float], Floats]:
    powers = np.array(powers_w)
    near = process.outage_near(powers, process.receiver.paths)
    return cache(lambda gain_db: near(powers * 10 ** (gain_db / 10)))


class Markov(Correlated):
    """The channel's fades, driven by a Gauss-Markov process of the scenario's coherence time."""

    name = "markov"
    in_order = False
    model_name = "Markov model"
    remedy = " To plan on the replay, leave out coherence_time."

    def model(self, rough: bool = False) -> OutageModel:
        return process_outage(self.scenario, rough or self.scenario.rough)

    def paths(self, powers: Floats, count: int, *, typical: bool = False) -> tuple[Floats, Floats]:
        distributions = self.receiver.failure_distributions(powers)
        return failure_paths(self.scenario, distributions, count, typical)

    def picker(self, powers: Floats | None) -> Picker:
        """Picks each packet from a few dozen candidate paths, by resampled importance sampling."""
        scenario = self.scenario
        rho = round_correlation(scenario)
        resampled = None if powers is None else self._resampler(powers)

        def pick(count: int, key: tuple[int, ...]) -> tuple[Floats, Floats]:
            if resampled is None:
                x, weight = ndtri(uniforms((scenario.rounds, count), *key)), np.ones(count)
            else:
                parts = [resampled((*key, part)) for part in range(count // PICKED_AT_ONCE)]
                x, weight = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
            return fades_at(scenario.channel, chain(x, rho)), weight

        return pick

    def _resampler(self, powers: Floats) -> Callable[[tuple[int, ...]], tuple[Floats, Floats]]:
        """From a key to the innovations of `PICKED_AT_ONCE` packets, and their weights."""
        scenario, receiver = self.scenario, self.receiver
        rule = receiver.equivalent_scenario
        outage = process_outage(rule)(powers)
        mixture = Mixture.of(rule, powers, outage, receiver.proposals(powers))
        x, weight = mixture.draw(uniforms((scenario.rounds + 1, _PILOT_PATHS), 0))
        sums = totals(rule, powers, process_fades(scenario, x))
        importance = Importance.of(powers, outage, sums, weight / _PILOT_PATHS)
        more = receiver.importance(powers, self)

        def resampled(key: tuple[int, ...]) -> tuple[Floats, Floats]:
            u = uniforms((scenario.rounds + 2, PICKED_AT_ONCE * _CANDIDATES), *key)
            x, weight = mixture.draw(u[1:])
            fades = process_fades(scenario, x)
            wanted = importance(totals(rule, powers, fades)) + more(fades)
            cumulative = (weight * wanted).reshape(PICKED_AT_ONCE, _CANDIDATES).cumsum(axis=1)
            total = cumulative[:, -1]
            picked = (cumulative[:, :-1] < (u[0, :PICKED_AT_ONCE] * total)[:, None]).sum(axis=1)
            picked += np.arange(PICKED_AT_ONCE) * _CANDIDATES
            return x[:, picked], total / (_CANDIDATES * wanted[picked])

        return resampled

    def with_exact_rounds(self, outage: Floats, powers: Floats) -> Floats:
        first = np.argmax(powers > 0) + 1  # The first transmitted round sees one fade.
        return np.append(self.receiver.steady_outage(powers)[:first], outage[first:])

    def next_score(self, score: Floats) -> tuple[Floats, Floats]:
        rho = round_correlation(self.scenario)
        return rho * score, np.full_like(score, math.sqrt(1 - rho**2))

    def sample(self, count: int, generator: np.random.Generator) -> Sequence[Floats]:
        innovations = generator.standard_normal((self.scenario.rounds, count))
        return list(process_fades(self.scenario, innovations))


class Replay(Correlated):
    """A recording's own samples, in their order."""

    name = "replay"

    def check(self) -> None:
        round_offsets(self.scenario)

    def model(self, rough: bool = False) -> OutageModel:
        scenario = self.scenario
        return smoothed(scenario) if rough else partial(replayed_outage, scenario)

    def paths(self, powers: Floats, count: int, *, typical: bool = False) -> tuple[Floats, Floats]:
        fades, weight = thinned(self.receiver.equivalent_scenario, powers, 4 * count)
        return fades, weight / weight.sum()

    def picker(self, powers: Floats | None) -> Picker:
        """Picks directly among the recording's starts, which are few enough."""
        scenario = self.scenario
        rounds = columns(scenario)
        size, edges = rounds[0].size, None
        if powers is not None:
            more = self.receiver.importance(powers, self)
            wanted = start_importance(self.receiver.equivalent_scenario, powers)
            wanted += np.hstack([np.broadcast_to(more(z), z.shape[1]) for z in chunks(scenario)])
            edges = np.append(0.0, wanted.cumsum() / wanted.sum())

        def pick(count: int, key: tuple[int, ...]) -> tuple[Floats, Floats]:
            u = uniforms((count,), *key)
            if edges is None:
                starts, weight = np.minimum(u * size, size - 1).astype(np.intp), np.ones(count)
            else:
                starts = np.searchsorted(edges[1:-1], u, side="right")
                weight = 1 / (size * (edges[starts + 1] - edges[starts]))
            return np.array([fades[starts] for fades in rounds]), weight

        return pick

    def next_score(self, score: Floats) -> tuple[Floats, Floats]:
        return recorded_next_score(self.scenario, score)

    def sample(self, count: int, generator: np.random.Generator) -> Sequence[Floats]:
        rounds = columns(self.scenario)
        starts = generator.integers(rounds[0].size, size=count)
        return [fades[starts] for fades in rounds]


def process_of(scenario: Parameters) -> FadingProcess:
    """The one place where a scenario's fading process is chosen."""
    if scenario.replayed:
        return Replay(scenario)
    return Markov(scenario) if scenario.correlated else OneFade(scenario)
