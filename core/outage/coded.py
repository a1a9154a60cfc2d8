"""The outage of a scenario's real code: its measured error curve, averaged over the fades.

Redundancy versions overlap, so the rounds do not add up to one total that a lattice could carry.
Under time-correlated fading the average is therefore over weighted paths, drawn where it fails.
"""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
import scipy
from numpy.polynomial.hermite_e import hermegauss
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr

from ..checks import Floats
from ..heartbeat import heartbeat
from ..modem.error_curve import ErrorCurve, error_curve
from ..modem.frame import VERSIONS
from .parameters import CAPACITY_FACTOR, SNR_RANGE_DB, Parameters, checked_powers

_NODES, _WEIGHTS = hermegauss(24)
_AT_ONCE = 8192  # packets: few enough to stay in the processor's cache
_UNDECODABLE = 5.5  # widths below the waterfall, where the chance of decoding is 2e-8
_DECODED = 1e-16  # a chance of failing that later rounds need not carry


def undecoded(scenario: Parameters, powers: Floats, fades: Floats) -> Floats:
    """e_j: the chance (..., rounds) that a packet is still undecoded after each round.

    `fades` has one value for each round in its last axis, or one for all of them.
    """
    shape = np.broadcast_shapes(np.shape(powers), np.shape(fades))
    powers, fades = (np.broadcast_to(x, shape).reshape(-1, shape[-1]) for x in (powers, fades))
    failure = np.empty(fades.shape[::-1]).T
    gain = 10 ** (scenario.snr_db / 10)
    for first in range(0, len(fades), _AT_ONCE):
        heartbeat()
        part = slice(first, first + _AT_ONCE)
        snrs = np.square(powers[part] * np.minimum(fades[part], 1e100)) * gain
        sent = powers[part] > 0
        if snrs.size > _AT_ONCE:
            failure[part] = _round_by_round(scenario, snrs.T, sent.T).T
        else:  # Too few to be worth a call of the curve for each round.
            each = _curve(scenario).failure(_by_version(scenario, snrs, sent))
            failure[part] = _so_far(scenario).accumulate(each, axis=-1)
    return failure.reshape(shape)


def _round_by_round(scenario: Parameters, snrs: Floats, sent: NDArray[np.bool_]) -> Floats:
    """`undecoded` from arrays (rounds, packets). The curve is slow, so it is asked only of the
    packets that have not decoded for certain, and that hold enough to stand a chance."""
    curve, keeps_rounds = _curve(scenario), scenario.combining.keeps_rounds
    undecodable = _undecodable_snr(curve)
    failure, left = np.zeros(snrs.shape), np.arange(snrs.shape[1])
    held, chance = np.zeros((curve.versions, left.size)), np.ones(left.size)
    versions, turn = np.arange(curve.versions)[:, None], np.full(left.size, -1)
    for j in range(len(snrs)):
        turn += sent[j, left]  # A zero-power round uses up no version.
        turn[turn == curve.versions] = 0
        new = snrs[j, left] * (turn == versions)
        held = held + new if keeps_rounds else new
        if (asked := np.flatnonzero(held.sum(axis=0) > undecodable)).size:
            now = curve.failure(held.take(asked, axis=1).T)
            chance[asked] = _so_far(scenario)(chance[asked], now)
        failure[j, left] = chance
        if (kept := np.flatnonzero(chance > _DECODED)).size < left.size:
            left, held, chance, turn = left[kept], held.take(kept, axis=1), chance[kept], turn[kept]
    return failure


def _so_far(scenario: Parameters) -> np.ufunc:
    """A round that is decoded alone has noise of its own, and so a chance of its own."""
    return np.minimum if scenario.combining.keeps_rounds else np.multiply


@lru_cache(maxsize=16)
def _undecodable_snr(curve: ErrorCurve) -> float:
    return curve.undecodable_snr(_UNDECODABLE)


def coded_outage(scenario: Parameters, powers: Floats) -> Floats:
    """The mean of e_j over one fade a packet, for any number of allocations (..., rounds)."""
    return averaged(scenario, *waterfalls(scenario, powers))


def half_fades(scenario: Parameters, powers_w: ArrayLike) -> Floats:
    """The steady fade at which an ideal receiver has decoded half of the packets, for each round.

    It is inf while nothing has been sent.
    """
    return np.exp(waterfalls(scenario, checked_powers(scenario, powers_w))[0])


def waterfalls(scenario: Parameters, powers: Floats) -> tuple[Floats, Floats]:
    """ln of the `half_fades` of allocations (..., rounds), and each waterfall's width in ln z."""
    curve = _curve(scenario)
    heartbeat()
    gains = _by_version(scenario, powers**2, powers > 0)
    sent = gains[..., 0] > 0
    at, width = curve.half(np.where(sent[..., None], gains, 1.0))
    log_z = np.where(sent, at / 2 - scenario.snr_db * math.log(10) / 20, np.inf)
    if scenario.combining.keeps_rounds:
        return np.minimum.accumulate(log_z, axis=-1), width / 2
    return _least_so_far(log_z, width / 2)


def _least_so_far(mean: Floats, width: Floats) -> tuple[Floats, Floats]:
    """The running minimum of independent normal thresholds, as a normal with its two moments."""
    mean, width = mean.copy(), width.copy()
    for j in range(1, mean.shape[-1]):
        old, new, old_width, new_width = (x[..., i] for x in (mean, width) for i in (j - 1, j))
        both, least = np.hypot(old_width, new_width), np.minimum(old, new)
        gap = np.minimum(np.abs(np.minimum(old, 1e3) - np.minimum(new, 1e3)) / both, 30)
        lower, upper = np.where(old < new, [old_width, new_width], [new_width, old_width])
        reversed_chance, density = ndtr(-gap), np.exp(-(gap**2) / 2) / math.sqrt(2 * math.pi)
        fall = both * (density - gap * reversed_chance)
        square = lower**2 + (upper**2 - lower**2 + (both * gap) ** 2) * reversed_chance
        mean[..., j] = least - fall
        width[..., j] = np.sqrt(square - both**2 * gap * density - fall**2)
    return mean, width


def averaged(scenario: Parameters, log_z: Floats, width: Floats) -> Floats:
    """The outage under `waterfalls`: each packet has its own threshold, normal in ln z."""
    below = scenario.channel.cdf(np.exp(log_z[..., None] + width[..., None] * _NODES))
    outage = np.where(below[..., 0] < 1, below @ _WEIGHTS / _WEIGHTS.sum(), 1.0)
    return np.minimum.accumulate(np.minimum(outage, 1.0), axis=-1)


def equivalent(scenario: Parameters) -> Parameters:
    """A scenario with no code, whose information rule decides about as this one's code does.

    Its SNR and rate are set so that both need the same fade after one round, and after one round of
    each version at equal powers. For `cc` they then agree at any powers.
    """
    curve = _curve(scenario)
    factor = curve.variance
    if curve.versions > 1:
        each = math.exp(curve.half(np.ones((1, curve.versions)))[0][0])

        def excess(log_factor: float) -> float:
            one, shared = np.log1p(math.exp(log_factor) * np.array([curve.threshold, each]))
            return float(curve.versions * shared / one - 1)

        # Versions that only repeat each other add as SNRs, which is the limit of a small factor.
        crosses = excess(-7) < 0 < excess(7)
        factor = math.exp(scipy.optimize.brentq(excess, -7, 7) if crosses else -7)
    snr_db = np.clip(scenario.snr_db + 10 * math.log10(factor / CAPACITY_FACTOR), *SNR_RANGE_DB)
    factor = CAPACITY_FACTOR * 10 ** ((snr_db - scenario.snr_db) / 10)
    rate = math.log1p(factor * curve.threshold) / math.log(4)
    return replace(scenario, code=None, snr_db=snr_db, rate=rate)


def _curve(scenario: Parameters) -> ErrorCurve:
    return error_curve(scenario.form, _versions(scenario))


def _versions(scenario: Parameters) -> int:
    return min(scenario.rounds, len(VERSIONS["ir"])) if scenario.combining.incremental else 1


def _by_version(scenario: Parameters, snrs: Floats, sent: NDArray[np.bool_]) -> Floats:
    """The SNR (..., rounds, versions) that the decoder has of each version after each round.

    A zero-power round uses up no version.
    """
    versions = _versions(scenario)
    turn = (sent.cumsum(axis=-1) - 1) % versions
    each = snrs[..., None] * (turn[..., None] == np.arange(versions))
    return np.asarray(each.cumsum(axis=-2) if scenario.combining.keeps_rounds else each)
