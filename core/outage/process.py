"""Fades in time: a process with any channel's marginal, or a recording in its own order.

The process is z(t) = F⁻¹(Φ(g(t))), where g is a stationary unit Gaussian process with correlation
exp(−|τ|/τ_g). At evenly spaced rounds g is a Markov chain.
"""

import math
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import TypeVar

import numpy as np
from scipy import fft
from scipy.special import ndtr, ndtri

from ...errors import InputError
from ..channel.gamma_gamma import Fading
from ..channel.model import is_built_in
from ..channel.recording import Recording
from ..checks import Floats
from .parameters import Parameters

_LOWEST, _HIGHEST = -12.0, 7.0  # of g; above 8.2, Φ rounds to 1 and the fade would be infinite


_KEY_POINTS = np.linspace(-_HIGHEST, _HIGHEST, 57)
_Result = TypeVar("_Result")

# ν₀ times the coherence time on two real ground links, against their scintillation indices.
# Stronger turbulence draws its slow and fast scales apart.
_INDICES, _CYCLES = (0.06, 0.32), (0.25, 0.86)
_SAMPLES_PER_CYCLE = 100
_DEEP, _TYPICAL, _MOST_DRAWS = 1e-3, 0.1, 8


def cached_by_channel(
    count: int,
) -> Callable[[Callable[[Fading], _Result]], Callable[[Fading], _Result]]:
    """`lru_cache` for a function of a channel.

    A user's channel may be edited while it stays the same object, so its key holds its quantiles.
    """

    def decorate(work: Callable[[Fading], _Result]) -> Callable[[Fading], _Result]:
        cached: Callable[..., _Result] = lru_cache(count)(lambda channel, _: work(channel))

        @wraps(work)
        def call(channel: Fading) -> _Result:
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
    """The correlation of g at which that of z is 1/e. Bending a Gaussian only ever lowers it."""
    from scipy.optimize import brentq

    if not _centred(channel)[2].any():
        return 1 / math.e
    return float(
        brentq(lambda rho: fade_correlation(channel, rho) - 1 / math.e, 0.3, 0.9999, xtol=1e-10)
    )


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


def tail_spread(scenario: Parameters) -> float:
    """How much ln z changes for one deviation of the Gaussian process, among the deep fades."""
    deep, shallow = np.maximum(fades_at(scenario.channel, np.array([-2.5, -0.5])), 1e-150)
    return min(max(math.log(shallow / deep) / 2, 1e-3), 3.0)


def share_spread(scenario: Parameters) -> float:
    """`tail_spread` as a relative change of a round's share, at most 1."""
    slope = scenario.combining.share_slope(scenario.nats / scenario.rounds)
    return min(slope * tail_spread(scenario), 1.0)


def usual_quasi_frequency_hz(channel: Fading, coherence_time_s: float) -> float:
    """ν₀ as on a real link of this strength; beyond the two that are known, as on the nearer."""
    z = rough_fades_at(channel, ndtri((np.arange(4096) + 0.5) / 4096))
    index = max(float(z.var() / z.mean() ** 2), 1e-12)
    cycles = np.exp(np.interp(math.log(index), np.log(_INDICES), np.log(_CYCLES)))
    return float(cycles) / coherence_time_s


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
    is drawn again if their number is far from Rice's. The sample rate is a round number of
    100·ν₀ or more.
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
    interval_s = 10.0 ** -math.ceil(math.log10(_SAMPLES_PER_CYCLE * quasi_hz))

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
