"""Synthetic recordings, drawn without the product's code."""

import numpy as np
from scipy import signal, special


def independent_fades(alpha, beta, xi, size, seed):
    rng = np.random.default_rng(seed)
    turbulence = rng.gamma(alpha, 1 / alpha, size) * rng.gamma(beta, 1 / beta, size)
    return turbulence * rng.random(size) ** (1 / xi**2)


def gaussian_process(rng, size, lag):
    """Stationary, of unit variance, with correlation exp(-k/lag)."""
    keep = np.exp(-1 / lag)
    noise = rng.standard_normal(size) * np.sqrt(1 - keep**2)
    noise[0] = rng.standard_normal()
    return signal.lfilter([1], [1, -keep], noise)


def shaped(inverse_cdf, rng, size, lag):
    """A Gaussian process, bent to the given distribution."""
    grid = np.linspace(-7, 7, 2001)
    logs = np.log(inverse_cdf(special.ndtr(grid)))
    return np.exp(np.interp(gaussian_process(rng, size, lag), grid, logs))


def correlated_fades(alpha, beta, xi, size, lag, seed):
    """Each factor follows a Gaussian process of its own."""
    process = np.random.default_rng(seed), size, lag
    x = shaped(lambda u: special.gammaincinv(alpha, u) / alpha, *process)
    y = shaped(lambda u: special.gammaincinv(beta, u) / beta, *process)
    return x * y * shaped(lambda u: u ** (1 / xi**2), *process)


SIGMA, GUSTS = 0.14, {2.1: 0.98, 1.45: 0.02}  # each ξ, with its share of the time


def gusty_fades(size, lag, seed):
    """Lognormal turbulence, with jitter that rare gusts make worse. No model has its tail."""
    rng = np.random.default_rng(seed)
    turbulence, x, y, wind = (gaussian_process(rng, size, lag) for _ in range(4))
    (calm, share), (gusty, _) = GUSTS.items()
    xi = np.where(special.ndtr(wind) < share, calm, gusty)
    return np.exp(SIGMA * turbulence - (x * x + y * y) / (2 * xi * xi))


def gusty_cdf(z):
    t = np.log(z) / SIGMA
    pulled = (
        share * np.exp(k * t + k * k / 2) * special.ndtr(-t - k)
        for k, share in ((SIGMA * xi * xi, share) for xi, share in GUSTS.items())
    )
    return special.ndtr(t) + sum(pulled)
