"""The dynamic programme behind method "feedback".

Before each round the state is the deficit, which is the SNR that the packet still lacks, and the
needed power, which would just bring that SNR through the last round's fade. Each round takes the
power, or gives up, for the least of outage + λ·power to come. Costs jump where the needed power
passes what the peak allows, whatever the deficit. So its grid is fine there, and the other coarse.

SNRs are those of the information rule, c·γ. A gain is such an SNR at 1 W.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from ..checks import Floats
from ..heartbeat import heartbeat
from ..modem.frame import VERSIONS
from ..outage.policy import TabulatedFeedback
from ..outage.process import fades_at
from ..outage.scenario import Scenario, equivalent_scenario

_DEFICITS, _NEEDED_POWERS, _FIRST_POWERS = 10, 96, 64
_FINE_WITHIN = 0.5  # in ln P: how far from the peak the needed powers are evenly spaced
_SCORES = np.linspace(-9, 5, 113)  # g = Φ⁻¹(F(z)), at which the gain is tabulated
_FAR = 1e3  # a score to which that table is extended in a straight line
_LEAST_SLOPE = 0.01  # of ln gain in g, so that a recording's steps can be inverted
# A round's choices: those that fail with the chance Φ of each of these, and some fixed powers.
_FAILING_SCORES = np.r_[-5.5, -4.4, -3.6, np.arange(-3, 1.1, 0.4)]
_LEVELS = 9
_NODES, _FIRST_NODES = 10, 512  # of the quadrature over the fades in which a round fails
_TRIED_SNRS = np.linspace(-2, 4, 121)  # ln of the SNRs over the deficit, at which a code is asked
_WEAK_FIRST = 0.15  # of a later round's information
_TINY = 1e-30


@dataclass(frozen=True)
class Allowances:
    """What a bench and a receiver ask beyond the information rule.

    `error` is the deviation of ln SNR from what a round aims at. `least_deficit` is the least that
    a NACK is taken to show lacking, as a share of the SNR needed.
    """

    least_w: float
    error: float
    least_deficit: float


class _NextGain(NamedTuple):
    """The next round's ln gain is a rising function of a normal score, for each of some states."""

    scores: Floats
    log_gains: Floats
    mean: Floats
    deviation: Floats

    @classmethod
    def unconditional(cls, rule: Scenario) -> Self:
        log_fades = np.log(np.maximum(fades_at(rule.channel, _SCORES), 1e-30))
        log_gains = rule.log_gain + 2 * log_fades + _LEAST_SLOPE * _SCORES
        beyond = _FAR * np.ptp(log_gains) / np.ptp(_SCORES)
        return cls(
            np.r_[-_FAR, _SCORES, _FAR],
            np.r_[log_gains[0] - beyond, log_gains, log_gains[-1] + beyond],
            np.zeros((1, 1)),
            np.ones((1, 1)),
        )

    def after(self, rule: Scenario, last_log_gain: Floats, error: float) -> Self:
        score = self.score(last_log_gain)
        mean, deviation = rule.process.next_score(score)
        slope = (self.log_gain(mean + 0.1) - self.log_gain(mean - 0.1)) / 0.2
        return self._replace(mean=mean, deviation=np.hypot(deviation, error / slope))

    def score(self, log_gain: Floats) -> Floats:
        return np.interp(log_gain, self.log_gains, self.scores)

    def log_gain(self, score: Floats) -> Floats:
        return np.interp(score, self.scores, self.log_gains)

    def cdf(self, log_gain: Floats) -> Floats:
        return np.asarray(ndtr((self.score(log_gain) - self.mean) / self.deviation))


class _Round(NamedTuple):
    """Each state's choices of power (states, choices), and where a NACK leads from each.

    `interpolation` takes values on the grid to the states at the quadrature's nodes.
    """

    powers_w: Floats
    failing: Floats
    interpolation: "scipy.sparse.csr_matrix"
    weights: Floats

    def costs(self, multiplier: float, later: Floats) -> Floats:
        """Outage + λ·power of each choice, given the least cost from each state after it."""
        if later.min() == 1:  # A NACK loses the packet, as after the last round.
            return np.asarray(multiplier * self.powers_w + self.failing)
        # Costs span decades, so it is their logarithms that are nearly straight.
        at_nodes = np.exp(self.interpolation @ np.log(later.ravel() + _TINY, dtype=np.float32))
        mean = at_nodes.reshape(*self.failing.shape, -1) @ self.weights
        return np.asarray(multiplier * self.powers_w + self.failing * mean)


class Programme:
    """The transitions of a scenario's nearest information rule, which serve at any multiplier."""

    def __init__(self, scenario: Scenario, allowances: Allowances) -> None:
        self._scenario = scenario
        self._rule = rule = equivalent_scenario(scenario)
        self._least_w = least_w = allowances.least_w
        needed = math.expm1(rule.nats)
        log_needed = math.log(needed)
        least_deficit = allowances.least_deficit * rule.combining.reference_snr(needed)
        first = _NextGain.unconditional(rule)
        steps = np.linspace(1, 0, _DEFICITS if rule.combining.keeps_rounds else 2)
        self._log_deficits = log_needed + steps**2 * math.log(least_deficit / needed)
        self._log_needed_w = self._needed_powers(first, least_w)

        first_w = np.geomspace(least_w, min(rule.average_w, rule.peak_w), _FIRST_POWERS)
        whole = np.full((1, 1), log_needed)
        self._first = self._round(whole, whole, first, first_w[None], _FIRST_NODES)

        grid = np.meshgrid(self._log_deficits, self._log_needed_w, indexing="ij")
        log_deficit, log_needed_w = (each.reshape(-1, 1) for each in grid)
        later = first.after(rule, log_deficit - 2 * log_needed_w, allowances.error)
        aimed_gains = later.log_gain(later.mean + later.deviation * _FAILING_SCORES)
        levels_w = np.tile(np.geomspace(least_w, rule.peak_w, _LEVELS), (len(aimed_gains), 1))
        self._later = []  # The last serves all the rounds after it too.
        for thresholds in _log_thresholds(scenario, self._log_deficits):
            log_threshold = thresholds.repeat(_NEEDED_POWERS)[:, None]
            aimed_w = np.clip(np.exp((log_threshold - aimed_gains) / 2), least_w, rule.peak_w)
            powers_w = np.hstack([levels_w, aimed_w])
            self._later.append(self._round(log_deficit, log_threshold, later, powers_w, _NODES))

    def policy(self, multiplier: float, first_w: float | None = None) -> TabulatedFeedback:
        """The policy of least outage + `multiplier`·power. `first_w` fixes the first round's."""
        shape = len(self._log_deficits), len(self._log_needed_w)
        later, aims, cutoffs = np.ones(shape), [], []
        for j in reversed(range(self._rule.rounds - 1)):
            heartbeat()
            choices = self._later[min(j, len(self._later) - 1)]
            costs = choices.costs(multiplier, later)
            best = costs.argmin(axis=1)[:, None]
            sending = np.take_along_axis(costs, best, 1).reshape(shape)
            power_w = np.take_along_axis(choices.powers_w, best, 1).reshape(shape)
            aims.append(self._aims(power_w))
            cutoffs.append(list(map(self._cutoff, sending, aims[-1])))
            later = np.minimum(sending, 1)
        if first_w is None:
            first_w = self._first.powers_w[0, self._first.costs(multiplier, later).argmin()]
        scenario, rule = self._scenario, self._rule
        most_w = (float(first_w), *[rule.peak_w] * (rule.rounds - 1))
        return TabulatedFeedback(
            most_w=most_w,
            usual_w=most_w,
            scheme=rule.scheme,
            scale=math.exp(rule.log_gain) / 10 ** (scenario.snr_db / 10),
            needed=math.expm1(rule.nats),
            least_w=self._least_w,
            knows_ack=scenario.receiver.decides_by_rule,
            log_deficits=tuple(self._log_deficits.tolist()),
            log_needed_w=tuple(self._log_needed_w.tolist()),
            aims=tuple(np.ravel(aims[::-1]).round(4).tolist()),
            cutoffs=tuple(np.ravel(cutoffs[::-1]).round(4).tolist()),
        )

    def _aims(self, power_w: Floats) -> Floats:
        """A state near one that takes the peak takes it too, so its aim lies far beyond."""
        beyond = np.where(power_w > self._rule.peak_w * (1 - 1e-9), 1.0, 0.0)
        return np.asarray(np.log(power_w) - self._log_needed_w + beyond)

    def _cutoff(self, sending: Floats, aims: Floats) -> float:
        """ln of the needed power above which to send costs more than the packet is worth.

        It lies between two nodes. The upper one would only wait, so it takes the lower one's aim.
        """
        grid, worth = self._log_needed_w, np.flatnonzero(sending < 1)
        if not worth.size:
            return float(grid[0]) - 1
        if (last := worth[-1]) == len(grid) - 1:
            return float(grid[-1]) + 1
        aims[last + 1 :] = aims[last]
        rise = max(sending[last] - sending[max(last - 1, 0)], sending[last + 1] - sending[last])
        return float(grid[last] + (grid[last + 1] - grid[last]) * (1 - sending[last]) / rise)

    def _needed_powers(self, gain: _NextGain, least_w: float) -> Floats:
        """ln P, from where the least power is ample to where the fade is the deepest."""
        rule = self._rule
        centre = math.log(rule.peak_w) + math.log(rule.rounds - 1) / 4
        strong, deep = gain.log_gain(np.array([4.0, -6.0]))
        lowest = max((self._log_deficits[0] - strong) / 2, math.log(least_w) - 6)
        highest = (self._log_deficits[-1] - deep) / 2
        below, above = min(lowest - centre, -1), min(max(highest - centre, 2), 8)
        even = np.linspace(
            math.asinh(below / _FINE_WITHIN), math.asinh(above / _FINE_WITHIN), _NEEDED_POWERS
        )
        return np.asarray(centre + _FINE_WITHIN * np.sinh(even))

    def _round(
        self,
        log_deficit: Floats,
        log_threshold: Floats,
        gain: _NextGain,
        powers_w: Floats,
        nodes: int,
    ) -> _Round:
        heartbeat()
        failing = gain.cdf(log_threshold - 2 * np.log(powers_w))
        # Deep fades cost the most, so the nodes are evenly spaced in a normal score.
        edges = np.linspace(-4.4, 2.8, nodes + 1)
        shares, weights = ndtr((edges[1:] + edges[:-1]) / 2), np.diff(ndtr(edges))
        below = ndtri(np.maximum(failing, _TINY)[..., None] * shares)
        log_gain = gain.log_gain(gain.mean[..., None] + gain.deviation[..., None] * below)
        snr = np.exp(np.minimum(log_gain, 200)) * powers_w[..., None] ** 2
        deficit: Any = np.exp(log_deficit)[..., None]
        left = self._rule.combining.deficit(snr, deficit)
        left = np.broadcast_to(np.maximum(left, math.exp(self._log_deficits[0])), snr.shape)
        log_left = np.log(left)
        return _Round(
            powers_w,
            failing,
            self._bilinear(log_left.ravel(), (log_left - log_gain).ravel() / 2),
            (weights / weights.sum()).astype(np.float32),
        )

    def _bilinear(self, log_deficit: Floats, log_needed_w: Floats) -> "scipy.sparse.csr_matrix":
        """The matrix that takes values on the grid to these states."""
        (row, down), (column, right) = (
            _cell(log_deficit, self._log_deficits),
            _cell(log_needed_w, self._log_needed_w),
        )
        width = len(self._log_needed_w)
        corners = row * width + column + np.array([[0], [1], [width], [width + 1]], np.int32)
        weights = [(1 - down) * (1 - right), (1 - down) * right, down * (1 - right), down * right]
        starts = np.arange(0, corners.size + 1, 4, dtype=np.int32)
        return scipy.sparse.csr_matrix(
            (np.ravel(weights, "F"), corners.ravel("F"), starts),
            (len(row), len(self._log_deficits) * width),
        )


def _log_thresholds(scenario: Scenario, log_deficits: Floats) -> Iterator[Floats]:
    """ln of the SNR at which the second round, the third and so on decode, at each deficit.

    By the rule that is the deficit itself. But a code's later redundancy versions are of little use
    without its first, so they are asked of its error curve, after a first round that was weak.
    """
    rule, receiver = equivalent_scenario(scenario), scenario.receiver
    if receiver.best_method == "coded" and scenario.combining.incremental:
        held = np.maximum(rule.nats - np.log1p(np.exp(log_deficits)), 0)
        for j in range(1, min(scenario.rounds, len(VERSIONS["ir"]))):
            shares = np.r_[_WEAK_FIRST, np.ones(j - 1)]
            snrs = np.zeros((scenario.rounds, held.size, _TRIED_SNRS.size))
            snrs[:j] = np.expm1(np.outer(shares / shares.sum(), held))[..., None]
            snrs[j] = np.exp(log_deficits[:, None] + _TRIED_SNRS)
            fades = np.sqrt(snrs / math.exp(rule.log_gain)).reshape(scenario.rounds, -1)
            failing = receiver.failing(np.ones(scenario.rounds), fades).reshape(snrs.shape)
            still = (failing[j] / (failing[j - 1] + _TINY)).mean(axis=1)
            mean = log_deficits + _TRIED_SNRS[0] + np.ptp(_TRIED_SNRS) * still
            yield np.where(failing[j, :, -1] > 0.5, 100.0, mean)
        if scenario.rounds <= len(VERSIONS["ir"]):
            return
    yield log_deficits


def _cell(values: Floats, grid: Floats) -> tuple[NDArray[np.int32], NDArray[np.float32]]:
    """The grid's node below each value, and the share of the way from it to the next."""
    place = np.interp(values, grid, np.arange(len(grid), dtype=float))
    below = np.minimum(place.astype(np.int32), len(grid) - 2)
    return below, (place - below).astype(np.float32)
