"""Fades in time, as a Gaussian process with any channel's distribution, and its outage.

The process is z(t) = F⁻¹(Φ(g(t))), where g is a stationary unit Gaussian process with correlation
exp(−|τ|/τ_g). At evenly spaced rounds g is a Markov chain.

`process_outage` follows the undecoded packets from round to round, as probability on a lattice:
cells of the process g, by bins of the total share so far. Between rounds the cells mix, by the
chain's transition matrix. In a round each cell's row is convolved with the shares that its fades
bring, and what passes 1 is decoded and leaves. No random number is drawn, so the result is smooth
in the powers, and as good at 1e-12 as at 0.1.
"""

import math
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar

import numpy as np
import scipy
from scipy import fft
from scipy.special import ndtr, ndtri

from ...errors import InputError
from ..channel.gamma_gamma import Fading
from ..channel.model import is_built_in
from ..channel.recording import Recording
from ..checks import Floats
from ..heartbeat import heartbeat
from .parameters import Parameters
from .theory import share

_LOWEST, _HIGHEST = -12.0, 7.0  # of g; above 8.2, Φ rounds to 1 and the fade would be infinite
_KEY_POINTS = np.linspace(-_HIGHEST, _HIGHEST, 57)
_Cached = TypeVar("_Cached")

# ν₀ times the coherence time on two real ground links, against their scintillation indices.
# Stronger turbulence draws its slow and fast scales apart.
_INDICES, _CYCLES = (0.06, 0.32), (0.25, 0.86)
_SAMPLES_PER_CYCLE = 100
_DEEP, _TYPICAL, _MOST_DRAWS = 1e-3, 0.1, 8

_LOWEST_CELL, _HIGHEST_CELL = -9.0, 5.0  # of g. The end cells take in the tails.
_CELLS, _ROUGH_CELLS = 400, 90
_ROUNDING = 4e-16  # of a row's probability: what the FFT leaves where there is none


def cached_by_channel(
    count: int,
) -> Callable[[Callable[[Fading], _Cached]], Callable[[Fading], _Cached]]:
    """`lru_cache` for a function of a channel.

    A user's channel may be edited while it stays the same object, so its key holds its quantiles.
    """

    def decorate(work: Callable[[Fading], _Cached]) -> Callable[[Fading], _Cached]:
        cached: Callable[..., _Cached] = lru_cache(count)(lambda channel, _: work(channel))

        @wraps(work)
        def call(channel: Fading) -> _Cached:
            if is_built_in(channel):
                return cached(channel, b"")
            try:
                hash(channel)
            except TypeError:
                return work(channel)
            return cached(channel, np.asarray(fades_at(channel, _KEY_POINTS)).tobytes())

        return call

    return decorate


def fades_at(channel: Fading, g: Floats) -> Floats:
    """z = F⁻¹(Φ(g))."""
    return channel.ppf(ndtr(np.clip(g, _LOWEST, _HIGHEST)))


def rough_fades_at(channel: Fading, g: Floats) -> Floats:
    """`fades_at` from a table, for many at once: to a few parts in a million on a model."""
    table = _log_fades(channel)
    at = (np.clip(g, _LOWEST, _HIGHEST) - _LOWEST) * ((table.size - 2) / (_HIGHEST - _LOWEST))
    left = at.astype(np.intp)
    return np.asarray(np.exp(table[left] + (at - left) * np.diff(table)[left]))


@cached_by_channel(16)
def _log_fades(channel: Fading) -> Floats:
    z = fades_at(channel, np.linspace(_LOWEST, _HIGHEST, 4096))
    return np.log(np.maximum(np.append(z, z[-1]), 1e-150))


def correlation(channel: Fading, coherence_time_s: float, interval_s: float) -> float:
    """ρ: the correlation of g between two rounds."""
    return float(_correlation_at_coherence(channel) ** (interval_s / coherence_time_s))


@cached_by_channel(16)
def _correlation_at_coherence(channel: Fading) -> float:
    """The correlation of g at which that of z is 1/e. A nonlinear map can only lower it."""
    if not _centred(channel)[2].any():
        return 1 / math.e

    def excess(rho: float) -> float:
        return fade_correlation(channel, rho) - 1 / math.e

    return float(scipy.optimize.brentq(excess, 0.3, 0.9999, xtol=1e-10))


def fade_correlation(channel: Fading, rho: float) -> float:
    """The correlation of z between two times at which that of g is ρ."""
    g, chance, z = _centred(channel)
    step = np.exp(-((g - rho * g[:, None]) ** 2) / (2 * (1 - rho**2)))
    return float((chance * z) @ (step @ z / step.sum(axis=1)) / (chance @ z**2))


@cached_by_channel(16)
def _centred(channel: Fading) -> tuple[Floats, Floats, Floats]:
    """A grid of g, the chance of each point, and z there less its mean."""
    g = np.linspace(-_HIGHEST, _HIGHEST, 281)
    chance = np.exp(-(g**2) / 2)
    chance /= chance.sum()
    z = fades_at(channel, g)
    return g, chance, np.zeros_like(z) if z[0] == z[-1] else z - chance @ z


def chain(innovations: Floats, rho: float) -> Floats:
    """g at each round, from independent unit Gaussians. Both are (rounds, ...)."""
    g = innovations * math.sqrt(1 - rho**2)
    g[0] = innovations[0]
    for j in range(1, len(g)):
        g[j] += rho * g[j - 1]
    return g


def round_correlation(scenario: Parameters) -> float:
    coherence_s = scenario.coherence_time_s or math.inf
    return correlation(scenario.channel, coherence_s, scenario.round_interval_s or 0)


def process_fades(scenario: Parameters, innovations: Floats) -> Floats:
    """The paths that these unit Gaussians drive."""
    return rough_fades_at(scenario.channel, chain(innovations, round_correlation(scenario)))


def share_spread(scenario: Parameters) -> float:
    """A share's relative change for one deviation of g, among the deep fades. At most 1."""
    deep, shallow = np.maximum(fades_at(scenario.channel, np.array([-2.5, -0.5])), 1e-150)
    log_z_spread = min(max(math.log(shallow / deep) / 2, 1e-3), 3.0)
    return min(scenario.combining.share_slope(scenario.nats / scenario.rounds) * log_z_spread, 1.0)


def usual_quasi_frequency_hz(channel: Fading, coherence_time_s: float) -> float:
    """ν₀ as on a real link of this strength; beyond the two that are known, as on the nearer."""
    z = rough_fades_at(channel, ndtri((np.arange(4096) + 0.5) / 4096))
    index = max(float(z.var() / z.mean() ** 2), 1e-12)
    cycles = np.exp(np.interp(math.log(index), np.log(_INDICES), np.log(_CYCLES)))
    return float(cycles) / coherence_time_s


def smooth_interval_s(quasi_frequency_hz: float) -> float:
    """Between the samples of `smooth_fades`, whose rate is a round number of 100·ν₀ or more."""
    return 10.0 ** -math.ceil(math.log10(_SAMPLES_PER_CYCLE * quasi_frequency_hz))


def smooth_fades(
    channel: Fading,
    coherence_time_s: float,
    samples: int,
    seed: int,
    quasi_frequency_hz: float | None = None,
) -> Recording:
    """One period of the process, so that its end runs smoothly into its start.

    The samples are moved onto the channel's evenly spaced quantiles, so that their distribution
    is the channel's however short the period. A period holds few deep fades, and repeats, so one
    is drawn again if their number is far from Rice's.
    """
    quasi_hz = quasi_frequency_hz or usual_quasi_frequency_hz(channel, coherence_time_s)
    fall = -math.log(correlation(channel, coherence_time_s, coherence_time_s))
    least_hz = math.sqrt(2 * fall) / (math.tau * coherence_time_s)
    if quasi_hz <= least_hz:
        raise InputError(
            f"A quasi-frequency of {quasi_hz:.3g} Hz is too slow for a coherence time of "
            f"{coherence_time_s:.3g} s, which needs over {least_hz:.3g} Hz."
        )
    curvature = (math.tau * quasi_hz) ** 2  # of the correlation at lag 0, which is 1/(s·T)
    round_s = fall / curvature / math.sqrt(coherence_time_s**2 - 2 * fall / curvature)
    interval_s = smooth_interval_s(quasi_hz)

    lags_s = np.minimum(np.arange(samples), samples - np.arange(samples)) * interval_s
    rho = np.exp(-(np.hypot(lags_s, round_s) - round_s) * curvature * round_s)
    spectrum = np.maximum(fft.rfft(rho).real, 0)
    generator, draws = np.random.default_rng(seed), []
    deep_fades = quasi_hz * math.exp(-(ndtri(_DEEP) ** 2) / 2) * samples * interval_s
    for _ in range(_MOST_DRAWS):
        g = fft.irfft(fft.rfft(generator.standard_normal(samples)) * np.sqrt(spectrum), samples)
        below = g < np.quantile(g, _DEEP)
        draws.append((abs(np.count_nonzero(below[1:] > below[:-1]) / deep_fades - 1), g))
        if draws[-1][0] < _TYPICAL:
            break
    g = min(draws, key=lambda draw: draw[0])[1]
    g[np.argsort(g)] = ndtri((np.arange(samples) + 0.5) / samples)
    independent = min(max(samples * interval_s / (2 * coherence_time_s), 1.0), samples)
    return Recording.in_time(rough_fades_at(channel, g), interval_s, independent)


def process_outage(scenario: Parameters, rough: bool = False) -> Callable[..., Floats]:
    """The function from powers, and perhaps lengths, to each round's outage.

    A `rough` one is for searches: good to some percent, and ten times as fast.
    """
    cells, rho = _ROUGH_CELLS if rough else _CELLS, round_correlation(scenario)
    # Binning adds an error to the total, which must stay small beside the fades' own spread.
    bins = min(max(28 * scenario.rounds / share_spread(scenario), 192), 2048)
    bins = fft.next_fast_len(int(bins / (4 if rough else 1)), real=True)
    # A fade that moves by less than a cell leaves the cells' steps in the outage. Staggered
    # lattices cancel them.
    slow = math.sqrt(1 - rho**2) < (_HIGHEST_CELL - _LOWEST_CELL) / cells
    shifts = ((0, 1 / 2) if rough else (0, 1 / 3, 2 / 3)) if slow else (0,)
    lattices = [_Lattice(scenario, _grid(cells, shift, rho), bins, rough) for shift in shifts]

    def outage(powers: Floats, lengths: Floats | None = None) -> Floats:
        lengths = np.ones_like(powers) if lengths is None else lengths
        result = np.ones(len(powers))
        if (transmitted := np.flatnonzero(powers * lengths)).size:
            # The process is stationary, so zero-power rounds before the first light change nothing.
            first, end = transmitted[0], transmitted[-1] + 1
            sent = list(zip(powers[first:end].tolist(), lengths[first:end].tolist(), strict=True))
            undecoded = np.mean([each.undecoded(sent) for each in lattices], axis=0)
            result[transmitted] = undecoded[transmitted - first]
            result[first] = _alone(scenario, *sent[0])
        return np.minimum.accumulate(np.minimum(result, 1))

    return outage


def _alone(scenario: Parameters, power: float, length: float) -> float:
    """The outage of a first round, which needs no lattice."""
    needed = math.expm1(min(scenario.nats / length, 600)) * math.exp(-scenario.log_gain)
    return float(scenario.channel.cdf(math.sqrt(needed) / power))


_Grid = tuple[Floats, Floats, Floats]
"""Cells of g: their edges, their chances, and the chance of going to each (row) from each."""


class _Lattice:
    """If it `caches`, it reuses the rounds with which the last allocation began."""

    def __init__(self, scenario: Parameters, grid: _Grid, bins: int, caches: bool) -> None:
        self._scenario, self._bins, self._caches = scenario, bins, caches
        edges, self._start, self._mixing = grid
        self._fades = np.maximum.accumulate(fades_at(scenario.channel, edges))
        self._path: list[tuple[tuple[float, float], Floats]] = []
        self._last_kernel: tuple[object, Floats, Any] = None, np.empty(0), None

    def undecoded(self, rounds: list[tuple[float, float]]) -> list[float]:
        """The undecoded probability after each of these rounds, given as power and length."""
        heartbeat()
        mass, left = None, []
        for j, sent in enumerate(rounds):
            if j < len(self._path) and self._path[j][0] == sent:
                mass = self._path[j][1]
            else:
                mass = self._after(mass, *sent)
                if self._caches:
                    self._path[j:] = [(sent, mass)]
            left.append(float(mass.sum()))
        return left

    def _kernel(self, power: float, length: float) -> tuple[Floats, Any]:
        """The shares (cells, bins) that a round brings, and their spectrum if rounds combine."""
        if self._last_kernel[0] != (power, length):  # Many rounds have the same power.
            # A total of 1 lies midway between the last bin and the first that has decoded.
            edges = share(self._scenario, power * self._fades, length) * (self._bins - 0.5)
            kernel = _binned(edges[: np.searchsorted(edges, self._bins) + 1], self._bins)
            if self._scenario.combining.keeps_rounds:
                self._last_kernel = (power, length), kernel, fft.rfft(kernel, 2 * self._bins)
            else:  # What fails is discarded, so one bin holds it all.
                self._last_kernel = (power, length), kernel.sum(axis=1, keepdims=True), None
        return self._last_kernel[1:]

    def _after(self, mass: Floats | None, power: float, length: float) -> Floats:
        """The undecoded probability (cells, bins) after one more round."""
        bins = self._bins
        if mass is not None and not power * length:
            return self._mixing[:, : len(mass)] @ mass
        kernel, spectrum = self._kernel(power, length)
        if mass is None:
            return np.asarray(self._start[: len(kernel), None] * kernel)
        mass = self._mixing[: len(kernel), : len(mass)] @ mass
        if spectrum is None:
            return np.asarray(mass * kernel)
        both = fft.rfft(mass, 2 * bins) * spectrum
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
    step = (_HIGHEST_CELL - _LOWEST_CELL) / cells
    edges = _LOWEST_CELL + step * (np.arange(cells + 1) + shift)
    chances = np.diff(ndtr(edges[1:-1]), prepend=0.0, append=1.0)
    half_variance = max((1 - rho**2) / (2 * step**2), 1e-300)  # half a step's variance, in cells²
    # A kernel narrower than a cell would hardly move at all, so it is given its true variance.
    decay = rho / (4 * half_variance) if half_variance > 0.15 else math.log(1 / half_variance - 2)
    g, apart = edges[1:] - step / 2, np.subtract.outer(np.arange(cells), np.arange(cells))
    log_odds = (np.log(chances) + rho * g**2 / (2 * (1 + rho)))[:, None] - decay * apart**2
    odds = np.exp(np.where(log_odds > -150, log_odds, -np.inf))  # subnormal numbers are slow
    return edges, chances, odds / odds.sum(axis=0)
