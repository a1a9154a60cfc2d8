"""The two decoding rules as one sum: a packet decodes once its rounds' shares add up to over 1."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ...checks import Floats
from ..process import fades_at
from ..scenario import Scenario


def share(scenario: Scenario, amplitude_w: Floats, length: ArrayLike = 1.0) -> Floats:
    """What a round received at P·z brings of the SNR (`cc`) or the information (`ir`) needed.

    `length` is for `ir` alone, in slots.
    """
    snr = math.exp(scenario.log_gain) * np.square(amplitude_w)
    if scenario.scheme == "cc":
        return np.asarray(snr / math.expm1(scenario.nats))
    return np.asarray(np.log1p(snr) * (np.asarray(length) / scenario.nats))


def totals(scenario: Scenario, powers: Floats, fades: Floats) -> Floats:
    """The shares summed up to each round, for fades (rounds, packets)."""
    return share(scenario, powers[:, None] * fades).cumsum(axis=0)


def tail_spread(scenario: Scenario) -> float:
    """How much ln z changes for one deviation of the Gaussian process, among the deep fades."""
    deep, shallow = np.maximum(fades_at(scenario.channel, np.array([-2.5, -0.5])), 1e-150)
    return min(max(math.log(shallow / deep) / 2, 1e-3), 3.0)


def share_spread(scenario: Scenario) -> float:
    """`tail_spread` as a relative change of a round's share, at most 1."""
    nats = scenario.nats / scenario.rounds
    slope = 2 if scenario.scheme == "cc" else -2 * math.expm1(-nats) / nats
    return min(slope * tail_spread(scenario), 1.0)
