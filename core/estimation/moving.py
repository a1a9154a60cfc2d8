"""A fade for each round and a weight for each packet, when the fade moves between rounds.

Packets are independent, and the mean of weight × failed is the outage of whatever bench plays
them: the plan only decides where the packets go. Each is the pick of its own few dozen candidate
paths, by their importance (resampled importance sampling). A recording's starts are few enough to
be picked from directly.

Run files rely on every number here and in outage/paths/importance.py.
"""

import math
from collections.abc import Callable, Sequence
from typing import get_args

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from ..checks import Floats, one_of, positive, whole
from ..outage.moving import failing, model, stand_in
from ..outage.paths.coded import failure_rungs
from ..outage.paths.importance import (
    Importance,
    Mixture,
    process_fades,
    round_correlation,
    uniforms,
)
from ..outage.paths.replay import chunks, columns, start_importance
from ..outage.paths.rule import totals
from ..outage.process import chain, fades_at, remembered
from ..outage.scenario import Scenario, checked_powers
from ..outage.theory import predict
from .sampling import BLOCK, Sampling

_CANDIDATES = 48
_AT_ONCE = 128  # packets, so that their candidates stay in the processor's cache
_PILOTS = 1 << 15


def draw_moving(
    scenario: Scenario,
    powers_w: Sequence[float],
    sampling: Sampling,
    seed: int,
    point: int,
    block: int,
) -> tuple[Floats, Floats, NDArray[np.int64]]:
    """The fades (`BLOCK`, rounds), weights and strata of packets `block * BLOCK` onward.

    It is a pure function of its arguments. Every `sampling` but `plain` gives the same packets.
    """
    one_of("sampling", sampling, get_args(Sampling))
    powers = tuple(checked_powers(scenario, powers_w).tolist())
    key = [
        whole(name, value, 0, 2**128)
        for name, value in (("seed", seed), ("point", point), ("block", block))
    ]
    pick = _from_recording if scenario.replayed else _from_process
    fades, weight = pick(scenario, None if sampling == "plain" else powers, *key)
    return fades.T, weight, np.zeros(BLOCK, np.int64)


def _from_process(
    scenario: Scenario, powers: tuple[float, ...] | None, *key: int
) -> tuple[Floats, Floats]:
    if powers is None:
        x, weight = ndtri(uniforms((scenario.rounds, BLOCK), *key)), np.ones(BLOCK)
    else:
        parts = [_resampled(scenario, powers, *key, part) for part in range(BLOCK // _AT_ONCE)]
        x, weight = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
    return fades_at(scenario.channel, chain(x, round_correlation(scenario))), weight


def _resampled(scenario: Scenario, powers: tuple[float, ...], *key: int) -> tuple[Floats, Floats]:
    """The innovations of `_AT_ONCE` packets, and their weights."""
    mixture, importance = _design(scenario, powers)
    u = uniforms((scenario.rounds + 2, _AT_ONCE * _CANDIDATES), *key)
    x, weight = mixture.draw(u[1:])
    wanted = importance(process_fades(scenario, x))
    claims = (weight * wanted).reshape(_AT_ONCE, _CANDIDATES).cumsum(axis=1)
    total = claims[:, -1]
    picked = (claims[:, :-1] < (u[0, :_AT_ONCE] * total)[:, None]).sum(axis=1)
    picked += np.arange(_AT_ONCE) * _CANDIDATES
    return x[:, picked], total / (_CANDIDATES * wanted[picked])


@remembered(8)
def _design(
    scenario: Scenario, sent: tuple[float, ...]
) -> tuple[Mixture, Callable[[Floats], Floats]]:
    """The law of the candidates, and the importance of their fades."""
    judge, powers = stand_in(scenario), np.array(sent)
    outage = model(judge)(powers)
    more = failure_rungs(scenario, powers) if scenario.code and powers.any() else ()
    mixture = Mixture.of(judge, powers, outage, more)
    x, weight = mixture.draw(uniforms((scenario.rounds + 1, _PILOTS), 0))
    sums = totals(judge, powers, process_fades(scenario, x))
    importance = Importance.of(powers, outage, sums, weight / _PILOTS)
    coded = _coded_importance(scenario, powers)
    return mixture, lambda fades: importance(totals(judge, powers, fades)) + coded(fades)


def _coded_importance(scenario: Scenario, powers: Floats) -> Callable[[Floats], Floats | float]:
    """A code also fails where no information rule would: if its self-decodable versions fade."""
    if not scenario.code:
        return lambda fades: 0.0
    per_failure = 0.3 * (powers > 0) / np.maximum(predict(scenario, powers).expected, 1e-13)
    return lambda fades: per_failure @ failing(scenario, powers, fades)


def _from_recording(
    scenario: Scenario, powers: tuple[float, ...] | None, *key: int
) -> tuple[Floats, Floats]:
    rounds, u = columns(scenario), uniforms((BLOCK,), *key)
    count = rounds[0].size
    if powers is None:
        starts, weight = np.minimum(u * count, count - 1).astype(np.intp), np.ones(BLOCK)
    else:
        edges = _start_edges(scenario, powers)
        starts = np.searchsorted(edges[1:-1], u, side="right")
        weight = 1 / (count * (edges[starts + 1] - edges[starts]))
    return np.array([fades[starts] for fades in rounds]), weight


@remembered(1)  # as large as the recording
def _start_edges(scenario: Scenario, sent: tuple[float, ...]) -> Floats:
    powers = np.array(sent)
    wanted = start_importance(stand_in(scenario), powers)
    if scenario.code:
        wanted += np.hstack(list(map(_coded_importance(scenario, powers), chunks(scenario))))
    return np.append(0.0, wanted.cumsum() / wanted.sum())


def moving_effort(
    scenario: Scenario, powers_w: Sequence[float], sampling: Sampling, precision: float | None
) -> tuple[int, tuple[float, ...], float]:
    """The packets that reach `precision`, their share in each round, and the mean step in dB.

    An outage of 0 is never precise, and gives 10¹⁸ packets. So does no `precision`.
    """
    powers = checked_powers(scenario, powers_w)
    fades, weight, _ = draw_moving(scenario, powers_w, sampling, 0, 0, 0)
    failed = failing(scenario, powers, fades.T).T > 0.5
    sent = np.insert(failed[:, :-1], 0, True, axis=1)
    played_db = 10 * np.log10(np.maximum(fades[sent & (powers > 0)], 1e-6))
    step_db = float(np.abs(np.diff(played_db)).mean()) if played_db.size > 1 else 0.0

    outage, packets = np.array(predict(scenario, powers).expected), 1e18
    if (
        precision is not None
        and outage[-1] > 1e-100
        and (sampling == "plain" or failed[:, -1].any())
    ):
        lost = weight[:, None] * failed
        typical = 1.0 if sampling == "plain" else (lost**2).sum(axis=0) / lost.sum(axis=0)
        spread = float(np.max(typical / outage)) - 1  # a packet's variance, over the outage²
        packets = min(spread * (2.2 / positive("precision", precision)) ** 2, packets)
    return max(math.ceil(packets), 128), tuple(sent.mean(axis=0)), step_db
