"""Fades in time for tests, made without the product's own process."""

import math

import numpy as np
from scipy.signal import lfilter
from scipy.special import ndtr

from fsoharq.core import Channel, Recording, Scenario

MODERATE = Channel(2.296, 1.822, 4)


def gaussian_series(rho, size, seed=0):
    """A unit Gaussian series whose neighbours have the correlation rho."""
    noise = np.random.default_rng(seed).standard_normal(size)
    return lfilter([math.sqrt(1 - rho**2)], [1, -rho], noise, zi=[rho * noise[-1]])[0]


def timed_recording(size=60_000, rho=0.95, seed=0):
    """Moderate turbulence at 10 kHz."""
    return Recording(MODERATE.ppf(ndtr(gaussian_series(rho, size, seed))), size / 40, 1e-4)


def waiting(wait, channel=MODERATE, **others):
    """A scenario whose rounds are `wait` coherence times apart."""
    return Scenario(channel, coherence_time_s=0.004, round_interval_s=0.004 * wait, **others)


def undecoded(scenario, powers_w, fades, gain_db=0.0, lengths=1.0):
    """The paper's two rules on fades (packets, rounds), with `gain_db` more light than planned."""
    snr = 10 ** ((scenario.snr_db + 2 * gain_db) / 10) * (np.asarray(powers_w) * fades) ** 2
    snr /= 2 * math.pi * math.e
    if scenario.scheme == "cc":
        return np.log2(1 + snr.cumsum(axis=-1)) / 2 <= scenario.rate
    return (lengths * np.log2(1 + snr)).cumsum(axis=-1) / 2 <= scenario.rate
