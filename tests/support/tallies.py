"""Packets for the statistics' tests, judged against known outages without a bench."""

import numpy as np

from fsoharq.core.estimation.estimates import Tally
from fsoharq.core.estimation.sampling import BLOCK, draw, weights


def packets(sampling, outages, count, seed, noise=0.0, point=0):
    """Each packet's stratum, weight and number of failed rounds.

    `noise` is the standard deviation of ln u as the detector sees it. It multiplies a small
    outage by exp(noise²/2).
    """
    blocks = [draw(sampling, seed, point, block) for block in range(-(-count // BLOCK))]
    u, weight, stratum = (np.concatenate(part)[:count] for part in zip(*blocks, strict=True))
    seen = u * np.exp(noise * np.random.default_rng(seed).standard_normal(count))
    return stratum, weight, (seen[:, None] <= outages).sum(axis=1)


def counted(sampling, stratum, failed, rounds):
    size = weights(sampling).size * (rounds + 1)
    counts = np.bincount(stratum * (rounds + 1) + failed, minlength=size)
    return Tally.from_counts(sampling, counts.reshape(-1, rounds + 1))


def tally_of(sampling, outages, count, seed, noise=0.0, point=0):
    stratum, _, failed = packets(sampling, outages, count, seed, noise, point)
    return counted(sampling, stratum, failed, len(outages))
