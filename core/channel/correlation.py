"""Statistics of a time series: coherence time, level crossings, and the rate of bursty losses."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft
from scipy.special import betainccinv, betaincinv, gammaincinv, ndtri, stdtrit

from ...errors import InputError
from ..checks import Floats, positive

SampleSeries = Floats | NDArray[np.bool_]

_MOST_BLOCKS = 1 << 15
_STRETCHES = 10

CDF_LEVELS = (0.1, 0.01, 0.001)
_LAGS = (0.125, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0)  # in coherence times

ENOUGH_BURSTS = 20
_BLOCKS = 32


def correlation_length(series: SampleSeries) -> float:
    """τ ≥ 1, such that n samples give the mean as well as n/τ independent ones would.

    τ = 1 + 2·Σρ(k), summed while pairs of lags stay positive and falling (Geyer's rule). A long
    series is first averaged in blocks, which leaves the variance of its mean as it is.
    """
    block = -(-series.size // _MOST_BLOCKS)
    variance = float(series.var())
    means = series[: series.size // block * block].reshape(-1, block).mean(axis=1)
    if variance == 0 or means.size < 4:
        return 1.0
    covariance = _lagged_products(means - means.mean(), means.size // 2) / means.size
    pairs = covariance[: covariance.size // 2 * 2].reshape(-1, 2).sum(axis=1)
    pairs = np.minimum.accumulate(pairs)
    pairs = pairs[pairs > 0]
    total = 2 * pairs.sum() - covariance[0]
    # Taking off the series' own mean lowers every lag by the variance of that mean.
    total /= max(0.25, 1 - 4 * pairs.size / means.size)
    return max(1.0, float(block * total / variance))


def coherence_lag(values: Floats) -> tuple[float, float, float] | None:
    """The lag, in samples, at which the autocovariance falls to 1/e, and its 95% interval.

    The interval is a jackknife over ten stretches. None means that it does not fall so far
    within half a stretch.
    """
    length = values.size // _STRETCHES
    lags, mean = length // 2, values.mean()
    if lags < 2:
        return None
    stretches = values[: length * _STRETCHES].reshape(_STRETCHES, length)
    each = np.array([_lagged_products(stretch - mean, lags) for stretch in stretches])
    each /= length - np.arange(lags)
    total = each.sum(axis=0)
    lag, *others = (_crossing(curve) for curve in (total, *(total - one for one in each)))
    if not np.isfinite([lag, *others]).all():
        return None
    spread = math.sqrt((_STRETCHES - 1) * np.log(others).var())
    factor = math.exp(stdtrit(_STRETCHES - 1, 0.975) * spread)
    return lag, lag / factor, lag * factor


def autocorrelation(values: Floats, lags: int) -> Floats:
    """The normalised autocovariance at lags of 0 to `lags` − 1 samples. NaN if nothing varies."""
    covariance = _lagged_products(values - values.mean(), lags) / (values.size - np.arange(lags))
    return covariance / covariance[0] if covariance[0] > 0 else np.full(lags, np.nan)


def _crossing(covariance: Floats) -> float:
    level = covariance[0] / math.e
    after = int(np.argmax(covariance < level))
    if after == 0:
        return math.inf
    high, low = covariance[after - 1 : after + 1]
    return after - 1 + float((high - level) / (high - low))


def _lagged_products(centred: Floats, lags: int) -> Floats:
    """Σ x(t)·x(t + k) for k below `lags`."""
    size = fft.next_fast_len(centred.size + lags, real=True)
    products: Floats = fft.irfft(np.abs(fft.rfft(centred, size)) ** 2, size)
    return products[:lags].copy()


@dataclass(frozen=True)
class LevelCrossings:
    """The fades below `level`, the power over its mean at which the CDF is `cdf`.

    `count` of them were seen. `rate_hz` is the level-crossing rate, downwards only, and
    `mean_duration_s` the mean fade duration, which is 0 where there is no fade.
    """

    cdf: float
    level: float
    count: int
    rate_hz: float
    mean_duration_s: float


@dataclass(frozen=True)
class TimeStatistics:
    """A sampled fade's second-order statistics.

    `coherence_time_s` is the lag at which the autocovariance falls to 1/e, or None if it does not
    within a twentieth of the series. `autocorrelation` holds one value for each of `lags_s`.
    """

    scintillation_index: float
    coherence_time_s: float | None
    lags_s: tuple[float, ...]
    autocorrelation: tuple[float, ...]
    crossings: tuple[LevelCrossings, ...]


def time_statistics(
    samples: ArrayLike,
    interval_s: float,
    lags_s: Sequence[float] | None = None,
    cdf_levels: Sequence[float] = CDF_LEVELS,
) -> TimeStatistics:
    """Measure how a series of received powers moves.

    Parameters
    ----------
    samples
        Evenly spaced powers, in any unit.
    interval_s
        The time between them. Crossing rates depend on it, so compare series at the same one.
    lags_s
        Where to give the autocorrelation: by default, at 1/8 to 8 coherence times. Each is rounded
        to whole samples, and those beyond half of the series are left out.
    cdf_levels
        The levels whose crossings are counted, as values of the series' own CDF.

    Returns
    -------
    TimeStatistics
    """
    values, interval_s = np.asarray(samples, float), positive("interval_s", interval_s)
    if values.ndim != 1 or values.size < 2 or not 0 < values.mean() < np.inf:
        raise InputError("Time statistics need 2 or more finite samples, with a mean above zero.")
    values = values / values.mean()
    found = coherence_lag(values)
    coherence_s = found[0] * interval_s if found else None
    if lags_s is None:
        lags_s = [each * coherence_s for each in _LAGS] if coherence_s else []
    lags = np.unique(np.rint(np.divide(lags_s, interval_s)).astype(np.intp))
    lags = lags[(lags > 0) & (lags <= values.size // 2)]
    curve = autocorrelation(values, int(lags[-1]) + 1)[lags] if lags.size else np.empty(0)
    return TimeStatistics(
        scintillation_index=float(values.var()),
        coherence_time_s=coherence_s,
        lags_s=tuple((lags * interval_s).tolist()),
        autocorrelation=tuple(curve.tolist()),
        crossings=tuple(_crossings(values, interval_s, cdf) for cdf in cdf_levels),
    )


def runs(inside: NDArray[np.bool_]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Where each unbroken run of True starts, and the index just after its end."""
    changes = np.flatnonzero(np.diff(inside, prepend=False, append=False))
    return changes[::2], changes[1::2]


def _crossings(values: Floats, interval_s: float, cdf: float) -> LevelCrossings:
    level = float(np.quantile(values, cdf))
    starts, ends = runs(values <= level)
    duration_s = float((ends - starts).mean()) * interval_s if starts.size else 0.0
    rate_hz = starts.size / (values.size * interval_s)
    return LevelCrossings(cdf, level, starts.size, rate_hz, duration_s)


def clopper_pearson(
    count: ArrayLike, total: ArrayLike, miss: float = 0.05
) -> tuple[Floats, Floats]:
    """The exact interval of a binomial share. Effective counts need not be whole."""
    hits, rest = np.asarray(count, float), np.subtract(total, count, dtype=float)
    low = np.where(hits > 0, betaincinv(hits, rest + 1, miss / 2), 0.0)
    return low, np.where(rest > 0, betainccinv(hits + 1, rest, miss / 2), 1.0)


@dataclass(frozen=True)
class LossRate:
    """A mean with its interval, and the number of separate `bursts` of loss behind it."""

    mean: float
    low: float
    high: float
    bursts: int


def loss_rate(lost: ArrayLike, memory: float = 1.0, miss: float = 0.05) -> LossRate:
    """Estimate the mean of a correlated series of losses.

    The total is a sum of few bursts of unequal size, so it is skewed, and a symmetric interval ends
    too low. It is given a Gamma distribution (Fay and Feuer's interval for weighted counts), whose
    variance is what resampling whole blocks of the series would give.

    Parameters
    ----------
    lost
        In the order of time: 1 for a loss and 0 for none, or the chance of a loss.
    memory
        The number of entries over which the cause stays alike, such as a coherence time. Losses
        closer than this are one burst. With few bursts, the limit allows for unseen ones this long.
    miss
        The chance that the interval misses the true mean.

    Returns
    -------
    LossRate
    """
    series = np.asarray(lost, float)
    if series.ndim != 1 or not series.size or not 0 <= series.min() <= series.max() <= 1:
        raise InputError("A series of losses needs 1 or more values, each from 0 to 1.")
    mean, memory = float(series.mean()), max(1.0, memory)
    mostly_lost = mean > 0.5  # The successes are then the rare ones.
    rare = 1 - series if mostly_lost else series
    sizes = _burst_sizes(rare, memory)
    typical = float(sizes @ sizes / sizes.sum()) if sizes.size else 0.0
    low, high = loss_rate_limits(rare, sizes.size, typical, memory, miss)
    if mostly_lost:
        low, high, sizes = 1 - high, 1 - low, _burst_sizes(series, memory)
    return LossRate(mean, min(low, mean), max(high, mean), sizes.size)


def _burst_sizes(series: Floats, memory: float) -> Floats:
    """The losses in each separate burst."""
    starts, ends = runs(series > 0.5)
    if not starts.size:
        return np.empty(0)
    first = np.flatnonzero(np.append(True, starts[1:] - ends[:-1] >= memory))
    return np.add.reduceat((ends - starts).astype(float), first)


def loss_rate_limits(
    series: Floats, bursts: int, typical: float, memory: float, miss: float
) -> tuple[float, float]:
    """The interval of a mean up to about ½. A loss is found in a burst of `typical` losses."""
    total, n = float(series.sum()), series.size
    variance = n * float(series.var()) * correlation_length(series)
    if (blocks := min(_BLOCKS, n)) > 1:
        # Long blocks also hold a slow drift, too faint at each lag for the sum above.
        edges = np.linspace(0, n, blocks + 1).astype(np.intp)
        excess = np.add.reduceat(series, edges[:-1]) - np.diff(edges) * total / n
        variance = max(variance, float(excess @ excess) * blocks / (blocks - 1))
        variance *= float(stdtrit(blocks - 1, miss / 2) / ndtri(miss / 2)) ** 2
    # The upper end is that of a series with one more burst, of the size that a loss is found in.
    unseen = typical if bursts >= ENOUGH_BURSTS else max(typical, memory)
    low = _quantile(total, variance, miss / 2)
    return low / n, min(1.0, _quantile(total + unseen, variance + unseen**2, 1 - miss / 2) / n)


def _quantile(mean: float, variance: float, chance: float) -> float:
    """Of the Gamma distribution with this mean and variance."""
    if mean <= 0 or variance <= 0:
        return mean
    return float(gammaincinv(mean**2 / variance, chance)) * variance / mean
