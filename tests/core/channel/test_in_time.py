"""Time statistics, and the interval for losses in bursts, against laws that are known."""

import math

import numpy as np
import pytest
from scipy import signal, stats

from fsoharq.core.channel.correlation import loss_rate, time_statistics
from fsoharq.errors import InputError


def gauss_markov(rng, rho, size):
    lead = int(10 / (1 - rho))
    return signal.lfilter([math.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=size + lead))[lead:]


def test_a_smooth_gaussian_fade_follows_rices_formula():
    width, step_s = 10, 1e-4  # white noise through a Gaussian filter: ρ = exp(−k²/(4·width²))
    taps = signal.windows.gaussian(12 * width + 1, width)
    noise = np.random.default_rng(1).normal(size=600_000)
    g = signal.fftconvolve(noise, taps / np.linalg.norm(taps), "valid")
    found = time_statistics(5 + 0.5 * g, step_s, cdf_levels=(0.5, 0.1))
    assert found.scintillation_index == pytest.approx(0.01, rel=0.03)
    assert found.coherence_time_s == pytest.approx(2 * width * step_s, rel=0.03)
    lags = np.array(found.lags_s) / step_s
    assert found.autocorrelation == pytest.approx(np.exp(-(lags**2) / (4 * width**2)), abs=0.025)
    for each in found.crossings:
        level = stats.norm.ppf(each.cdf)
        rate_hz = math.exp(-(level**2) / 2) / (2 * math.pi * math.sqrt(2) * width * step_s)
        assert each.rate_hz == pytest.approx(rate_hz, rel=0.05)
        assert each.mean_duration_s == pytest.approx(each.cdf / rate_hz, rel=0.05)


@pytest.mark.parametrize("samples", [np.ones(500), [1.0, 2.0, 3.0]])
def test_a_steady_or_short_series_has_no_coherence_time(samples):
    found = time_statistics(samples, 1e-3)
    assert (found.coherence_time_s, found.lags_s) == (None, ())


@pytest.mark.parametrize("share", [0.002, 0.02, 0.4, 0.98])
def test_the_interval_covers_where_a_binomial_one_does_not(share):
    rng, covered, naive, widths = np.random.default_rng(2), 0, 0, []
    for _ in range(150):
        lost = gauss_markov(rng, 0.95, 10_000) < stats.norm.ppf(share)
        found = loss_rate(lost, memory=20)
        covered += found.low <= share <= found.high
        naive += abs(found.mean - share) < 1.96 * math.sqrt(share * (1 - share) / lost.size)
        widths.append((found.high - found.low, found.mean))
    assert covered >= 138
    assert naive < 105
    if share > 0.01:  # and it is not bought with width
        assert np.median(widths, axis=0)[0] < 1.6 * 3.92 * np.std(widths, axis=0)[1]


def test_losses_close_together_are_one_burst():
    lost = np.zeros(1000)
    lost[[100, 101, 105, 300, 900]] = 1
    assert [loss_rate(lost, memory).bursts for memory in (1, 10, 250)] == [4, 3, 2]


def test_no_loss_gives_the_poisson_limit_on_bursts_as_long_as_the_memory():
    found = loss_rate(np.zeros(10_000), memory=50)
    assert (found.mean, found.low, found.bursts) == (0, 0, 0)
    assert found.high == pytest.approx(-math.log(0.025) * 50 / 10_000)
    assert loss_rate(np.ones(10_000), memory=50).low == pytest.approx(1 - found.high)


@pytest.mark.parametrize("lost", [[], [2.0], [math.nan, 0.0]])
def test_what_is_no_series_of_losses_is_refused(lost):
    with pytest.raises(InputError, match="from 0 to 1"):
        loss_rate(lost)
