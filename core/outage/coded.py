"""The outage of a scenario's real code: its measured error curve, averaged over the fades."""

import math
from dataclasses import replace

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.typing import ArrayLike, NDArray

from ...errors import InputError
from ..checks import Floats
from ..modem.curve.model import Curve
from ..modem.curve.trials import measure
from ..modem.frame import VERSIONS
from .scenario import CAPACITY_FACTOR, SNR_RANGE_DB, Scenario, checked_powers

_NODES, _WEIGHTS = hermegauss(24)
_AT_ONCE = 4096  # fade vectors: few enough to stay in the processor's cache


def undecoded(scenario: Scenario, powers: Floats, fades: Floats) -> Floats:
    """e_j: the chance (..., rounds) that a packet is still undecoded after each round.

    `fades` has one value for each round in its last axis, or one for all of them.
    """
    curve = _curve(scenario)
    snrs = np.square(powers * np.minimum(fades, 1e100)) * 10 ** (scenario.snr_db / 10)
    rows = snrs.reshape(-1, len(powers))
    failure = [
        curve.failure(_by_version(curve, part, powers > 0))
        for part in np.split(rows, range(_AT_ONCE, len(rows), _AT_ONCE))
    ]
    return np.minimum.accumulate(np.concatenate(failure), axis=-1).reshape(snrs.shape)


def coded_outage(scenario: Scenario, powers: Floats) -> Floats:
    """The mean of e_j over one fade a packet, for any number of allocations (..., rounds)."""
    return averaged(scenario, *waterfalls(scenario, powers))


def half_fades(scenario: Scenario, powers_w: ArrayLike) -> Floats:
    """The steady fade at which an ideal receiver has decoded half of the packets, for each round.

    It is inf while nothing has been sent.
    """
    return np.exp(waterfalls(scenario, checked_powers(scenario, powers_w))[0])


def waterfalls(scenario: Scenario, powers: Floats) -> tuple[Floats, Floats]:
    """ln of the `half_fades` of allocations (..., rounds), and each waterfall's width in ln z."""
    curve = _curve(scenario)
    gains = _by_version(curve, powers**2, powers > 0)
    sent = gains[..., 0] > 0
    at, width = curve.half(np.where(sent[..., None], gains, 1.0))
    log_z = np.where(sent, at / 2 - scenario.snr_db * math.log(10) / 20, np.inf)
    return np.minimum.accumulate(log_z, axis=-1), width / 2


def averaged(scenario: Scenario, log_z: Floats, width: Floats) -> Floats:
    """The outage under `waterfalls`: each packet has its own threshold, normal in ln z."""
    below = scenario.channel.cdf(np.exp(log_z[..., None] + width[..., None] * _NODES))
    outage = np.where(below[..., 0] < 1, below @ _WEIGHTS / _WEIGHTS.sum(), 1.0)
    return np.minimum.accumulate(np.minimum(outage, 1.0), axis=-1)


def equivalent(scenario: Scenario) -> Scenario:
    """A scenario with no code, whose information rule decides about as this one's code does.

    Its SNR and rate are set so that both need the same fade after one round, and after one round of
    each version at equal powers. For `cc` they then agree at any powers.
    """
    from scipy.optimize import brentq

    curve = _curve(scenario)
    factor = curve.variance
    if curve.versions > 1:
        each = math.exp(curve.half(np.ones((1, curve.versions)))[0][0])

        def excess(log_factor: float) -> float:
            one, shared = np.log1p(math.exp(log_factor) * np.array([curve.threshold, each]))
            return float(curve.versions * shared / one - 1)

        # Versions that only repeat each other add as SNRs, which is the limit of a small factor.
        factor = math.exp(brentq(excess, -7, 7) if excess(-7) < 0 < excess(7) else -7)
    snr_db = np.clip(scenario.snr_db + 10 * math.log10(factor / CAPACITY_FACTOR), *SNR_RANGE_DB)
    factor = CAPACITY_FACTOR * 10 ** ((snr_db - scenario.snr_db) / 10)
    rate = math.log1p(factor * curve.threshold) / math.log(4)
    return replace(scenario, code=None, snr_db=snr_db, rate=rate)


def _curve(scenario: Scenario) -> Curve:
    if scenario.code is None:
        raise InputError("A coded outage needs a scenario with a code.")
    versions = min(scenario.rounds, len(VERSIONS[scenario.scheme]))
    return measure(scenario.code.format(scenario.rate), versions)


def _by_version(curve: Curve, snrs: Floats, lit: NDArray[np.bool_]) -> Floats:
    """The SNR (..., rounds, versions) of each version after each round. Silence uses up none."""
    turn = (lit.cumsum(axis=-1) - 1) % curve.versions
    return np.asarray(
        (snrs[..., None] * (turn[..., None] == np.arange(curve.versions))).cumsum(axis=-2)
    )
