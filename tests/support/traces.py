"""Synthetic recordings, drawn without the product's code."""

import numpy as np
from scipy import signal, special


def independent_fades(alpha, beta, xi, size, seed):
    rng = np.random.default_rng(seed)
    turbulence = rng.gamma(alpha, 1 / alpha, size) * rng.gamma(beta, 1 / beta, size)
    return turbulence * rng.random(size) ** (1 / xi**2)


def correlated_fades(alpha, beta, xi, size, lag, seed):
    """Each factor follows a Gaussian process whose correlation is exp(-k/lag)."""
    rng = np.random.default_rng(seed)
    keep = np.exp(-1 / lag)

    def shaped(inverse_cdf):
        noise = rng.standard_normal(size) * np.sqrt(1 - keep**2)
        noise[0] = rng.standard_normal()
        grid = np.linspace(-7, 7, 2001)
        logs = np.log(inverse_cdf(special.ndtr(grid)))
        return np.exp(np.interp(signal.lfilter([1], [1, -keep], noise), grid, logs))

    x = shaped(lambda u: special.gammaincinv(alpha, u) / alpha)
    y = shaped(lambda u: special.gammaincinv(beta, u) / beta)
    return x * y * shaped(lambda u: u ** (1 / xi**2))
