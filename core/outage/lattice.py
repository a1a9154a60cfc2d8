"""Outage under the Gaussian process, by carrying the undecoded packets from round to round.

They are held as probability on a lattice: cells of the process g, by bins of the total share so
far. Between rounds the cells mix, by the chain's transition matrix. In a round each cell's row is
convolved with the shares that its fades bring, and what passes 1 is decoded and leaves. No random
number is drawn, so the result is smooth in the powers, and as good at 1e-12 as at 0.1.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import ndtr

from ..checks import Floats
from ..heartbeat import heartbeat
from .parameters import Parameters
from .process import fades_at, round_correlation, share_spread
from .theory import share

_LOWEST, _HIGHEST = -9.0, 5.0  # of g. The end cells take in the tails.
_CELLS, _ROUGH_CELLS = 400, 90
_ROUNDING = 4e-16  # of a row's probability: what the FFT leaves where there is none


def process_outage(scenario: Parameters, rough: bool = False) -> Callable[..., Floats]:
    """The function from powers, and perhaps lengths, to each round's outage.

    A `rough` one is for searches: good to some percent, and ten times as fast.
    """
    cells, rho = _ROUGH_CELLS if rough else _CELLS, round_correlation(scenario)
    # Binning blurs the total, which must stay small beside the blur of the fades themselves.
    bins = min(max(28 * scenario.rounds / share_spread(scenario), 192), 2048)
    bins = fft.next_fast_len(int(bins / (4 if rough else 1)), real=True)
    # A fade that moves by less than a cell leaves the cells' steps in the outage. Staggered
    # lattices cancel them.
    still = math.sqrt(1 - rho**2) < (_HIGHEST - _LOWEST) / cells
    shifts = ((0, 1 / 2) if rough else (0, 1 / 3, 2 / 3)) if still else (0,)
    lattices = [_Lattice(scenario, _grid(cells, shift, rho), bins, rough) for shift in shifts]

    def outage(powers: Floats, lengths: Floats | None = None) -> Floats:
        lengths = np.ones_like(powers) if lengths is None else lengths
        result = np.ones(len(powers))
        if (transmitted := np.flatnonzero(powers * lengths)).size:
            # The process is stationary, so zero-power rounds before the first light change nothing.
            sent = list(zip(powers.tolist(), lengths.tolist(), strict=True))[
                transmitted[0] : transmitted[-1] + 1
            ]
            result[transmitted] = np.mean([each.carry(sent) for each in lattices], axis=0)[
                transmitted - transmitted[0]
            ]
            result[transmitted[0]] = _alone(scenario, *sent[0])
        return np.minimum.accumulate(np.minimum(result, 1))

    return outage


def _alone(scenario: Parameters, power: float, length: float) -> float:
    """The outage of a first round, which needs no lattice."""
    needed = math.expm1(min(scenario.nats / length, 600)) * math.exp(-scenario.log_gain)
    return float(scenario.channel.cdf(math.sqrt(needed) / power))


class _Grid(NamedTuple):
    """Cells of g: their edges, their chances, and the chance of going to each (row) from each."""

    edges: Floats
    chances: Floats
    mixing: Floats


class _Lattice:
    """If it `remembers`, it reuses the rounds with which the last allocation began."""

    def __init__(self, scenario: Parameters, grid: _Grid, bins: int, remembers: bool) -> None:
        self._scenario, self._bins, self._remembers = scenario, bins, remembers
        edges, self._start, self._mixing = grid
        self._fades = np.maximum.accumulate(fades_at(scenario.channel, edges))
        self._path: list[tuple[tuple[float, float], Floats]] = []

    def carry(self, rounds: list[tuple[float, float]]) -> list[float]:
        """The undecoded probability after each of these rounds, given as power and length."""
        heartbeat()
        mass, left = None, []
        for j, sent in enumerate(rounds):
            if j < len(self._path) and self._path[j][0] == sent:
                mass = self._path[j][1]
            else:
                mass = self._after(mass, *sent)
                if self._remembers:
                    self._path[j:] = [(sent, mass)]
            left.append(float(mass.sum()))
        return left

    def _after(self, mass: Floats | None, power: float, length: float) -> Floats:
        """The undecoded probability (cells, bins) after one more round."""
        bins = self._bins
        if mass is not None and not power * length:
            return self._mixing[:, : len(mass)] @ mass
        # A total of 1 lies midway between the last bin and the first that has decoded.
        edges = share(self._scenario, power * self._fades, length) * (bins - 0.5)
        kernel = _binned(edges[: np.searchsorted(edges, bins) + 1], bins)
        combines = self._scenario.combining.remembers
        if not combines:  # What fails is forgotten, so one bin holds it all.
            kernel = kernel.sum(axis=1, keepdims=True)
        if mass is None:
            return np.asarray(self._start[: len(kernel), None] * kernel)
        mass = self._mixing[: len(kernel), : len(mass)] @ mass
        if not combines:
            return np.asarray(mass * kernel)
        both = fft.rfft(mass, 2 * bins) * fft.rfft(kernel, 2 * bins)
        after: Floats = fft.irfft(both, 2 * bins)[:, :bins]
        noise = _ROUNDING * mass.sum(axis=1) * kernel.sum(axis=1)
        return np.where(after > noise[:, None], after, 0.0)


def _binned(edges: Floats, bins: int) -> Floats:
    """Spread each cell evenly between its edges, and share it among bins so as to keep its mean."""
    low, high = edges[:-1, None], edges[1:, None]
    width = np.maximum(high - low, 1e-9)
    # ∫ of the cell's CDF over each bin; a ramp from `low`, then level from `high`
    at = np.arange(bins + 1.0)
    ramp = np.clip(at - low, 0, width)
    below = np.diff(ramp**2, axis=1) / (2 * width) + np.clip(at[1:] - low - width, 0, 1)
    return np.asarray(np.maximum(np.diff(below, axis=1, prepend=0.0), 0.0))


@lru_cache(maxsize=16)
def _grid(cells: int, shift: float, rho: float) -> _Grid:
    """The cells, moved up by `shift` of one. They mix by Mehler's kernel."""
    step = (_HIGHEST - _LOWEST) / cells
    edges = _LOWEST + step * (np.arange(cells + 1) + shift)
    chances = np.diff(ndtr(edges[1:-1]), prepend=0.0, append=1.0)
    hop = max((1 - rho**2) / (2 * step**2), 1e-300)  # half a step's variance, in cells²
    # A kernel narrower than a cell would hardly move at all, so it is given its true variance.
    stiffness = rho / (4 * hop) if hop > 0.15 else math.log(1 / hop - 2)
    g, apart = edges[1:] - step / 2, np.subtract.outer(np.arange(cells), np.arange(cells))
    log_odds = (np.log(chances) + rho * g**2 / (2 * (1 + rho)))[:, None] - stiffness * apart**2
    odds = np.exp(np.where(log_odds > -150, log_odds, -np.inf))  # subnormal numbers are slow
    return _Grid(edges, chances, odds / odds.sum(axis=0))
