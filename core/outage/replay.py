"""A recording replayed in time: a packet may start at any sample that leaves time for it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache
from typing import cast

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from ...errors import InputError
from ..channel.correlation import LossRate, coherence_lag, correlation_length, loss_rate
from ..channel.model import Fading
from ..channel.recording import Recording, is_timed, time_series
from ..checks import Floats
from ..heartbeat import heartbeat
from .importance import Importance
from .parameters import Parameters
from .process import cached_by_channel, share_spread
from .theory import ReplayOutage, share, totals

_CHUNK = 1 << 16  # starts at a time, which keeps the work in the processor's cache
_RANKED = 200_000
_ROUGH_PATHS = 12_000
_BANDS = np.array([0.01, 0.05, 0.2, 0.5, 0.8])  # the quantiles between bands of a round's fade
_PACKETS_AT_ONCE = 1 << 15


@cached_by_channel(1)  # so that the points of a sweep share them
def halves(channel: Fading) -> tuple[Recording, Recording]:
    """A recording's first and second half. z = 1 stays the mean of the whole."""
    if not is_timed(channel):
        raise InputError("Holding out a half needs a recording whose sample rate is known.")
    fades, interval_s = time_series(channel)
    first, second = (
        Recording.in_time(z, interval_s, min(channel.effective_samples / 2, z.size))
        for z in np.array_split(fades, 2)
    )
    first.drift = second.drift = channel.drift  # A half alone may not show it.
    return first, second


def round_offsets(scenario: Parameters) -> NDArray[np.intp]:
    """How many samples of a recording each round comes after the first, to the nearest."""
    z, step_s = time_series(scenario.channel)
    rounds, interval_s = scenario.rounds, scenario.round_interval_s or 0
    span_s, length_s = (rounds - 1) * interval_s, z.size * step_s
    if span_s > length_s / 2:
        raise InputError(
            f"A packet of {rounds} rounds spans {span_s:.4g} s, over half of the recording's "
            f"{length_s:.4g} s. Shorten the round interval, or record for longer."
        )
    if 0 < interval_s < step_s * (1 - 1e-3):
        raise InputError(
            f"The round interval, {interval_s:.4g} s, is shorter than the {step_s:.4g} s between "
            "the recording's samples. Lengthen it, or give a coherence time."
        )
    return np.array([round(j * interval_s / step_s) for j in range(rounds)], np.intp)


def columns(scenario: Parameters) -> list[Floats]:
    """For each round, its fade in the packet that begins at each start. These are views."""
    z, _ = time_series(scenario.channel)
    offsets = round_offsets(scenario)
    return [z[offset : z.size - offsets[-1] + offset] for offset in offsets]


def chunks(scenario: Parameters) -> Iterator[Floats]:
    """Every packet's fades in the order of time, as arrays (rounds, some packets)."""
    rounds = columns(scenario)
    for first in range(0, rounds[0].size, _CHUNK):
        heartbeat()
        yield np.array([fades[first : first + _CHUNK] for fades in rounds])


def replayed_outage(scenario: Parameters, powers: Floats, lengths: Floats | None = None) -> Floats:
    """The share of all starts whose packet is still undecoded after each round."""
    lengths = np.ones_like(powers) if lengths is None else lengths
    rounds = columns(scenario)
    total = share(scenario, powers[0] * rounds[0], lengths[0])
    left = np.flatnonzero(total <= 1)
    total, failures = total[left], [left.size]
    for power, length, fades in zip(powers[1:], lengths[1:], rounds[1:], strict=True):
        heartbeat()
        brought = share(scenario, power * fades[left], length)
        total = scenario.combining.totals(np.array([total, brought]))[1]
        left, total = left[total <= 1], total[total <= 1]
        failures.append(left.size)
    return np.array([count / rounds[0].size for count in failures])


def recorded_next_score(scenario: Parameters, score: Floats) -> tuple[Floats, Floats]:
    """The mean and deviation of a round's normal score, given the last round's.

    The mean is a straight line. The deviation is measured in bands of the last score, since a real
    link moves fastest in its deep fades.
    """
    rounds = columns(scenario)
    pairs = np.array([z[:: z.size // _RANKED + 1] for z in rounds[:2]])
    last, following = ndtri(np.clip(scenario.channel.cdf(pairs), 1e-9, 1 - 1e-9))
    rho = min(last @ following / max(last @ last, 1e-300), 1.0)
    bands = np.array_split(last.argsort(), (_BANDS * last.size).astype(int))
    bands = [band for band in bands if band.size]
    middles = [last[band].mean() for band in bands]
    squares = [np.square(following[band] - rho * last[band]).mean() for band in bands]
    return rho * score, np.sqrt(np.interp(score, middles, squares))


def start_importance(scenario: Parameters, powers: Floats) -> Floats:
    """The `Importance` of each start."""
    rounds, outage = columns(scenario), replayed_outage(scenario, powers)
    sums = totals(scenario, powers, np.array([z[:: z.size // _RANKED + 1] for z in rounds]))
    importance = Importance.of(powers, outage, sums)
    return np.concatenate([importance(totals(scenario, powers, z)) for z in chunks(scenario)])


def thinned(scenario: Parameters, powers: Floats, most: int) -> tuple[Floats, Floats]:
    """At most so many packets' fades, and weights that add up to about 1. The worst all stay."""
    rounds = columns(scenario)
    kept = np.ones(rounds[0].size)
    if kept.size > most:
        wanted = start_importance(scenario, powers)
        kept = np.minimum(wanted * (most / wanted.sum()), 1)
    taken = np.flatnonzero(np.diff(np.floor(kept.cumsum() + 0.5), prepend=0))
    return np.array([fades[taken] for fades in rounds]), 1 / (kept[taken] * kept.size)


@lru_cache(maxsize=1)  # A search for the least power asks again and again.
def _rough_paths(scenario: Parameters) -> tuple[Floats, Floats]:
    fades, weight = thinned(scenario, np.full(scenario.rounds, scenario.average_w), _ROUGH_PATHS)
    return fades, weight / weight.sum()


def smoothed(scenario: Parameters) -> Callable[..., Floats]:
    """`replayed_outage` for searches: quick, and with its steps rounded off so that it has slopes.

    This also keeps a search from fitting the powers to single fades of the recording.
    """
    fades, weight = _rough_paths(
        replace(scenario, average_w=min(scenario.average_w, scenario.peak_w))
    )
    width = share_spread(scenario) / 16

    def outage(powers: Floats, lengths: Floats | None = None) -> Floats:
        heartbeat()
        slots = 1.0 if lengths is None else lengths[:, None]
        sums = share(scenario, powers[:, None] * fades[: len(powers)], slots)
        sums = scenario.combining.totals(sums)
        # SciPy's expit takes several times as long.
        odds = np.exp(np.minimum(np.log(sums + 1e-300) / width, 600))
        return np.asarray(1 / (1 + odds) @ weight)

    return outage


def replayed(
    scenario: Parameters, failing: Callable[[Floats], Floats], most: int | None = None
) -> ReplayOutage | None:
    """Replay the scenario's recording. None without a timed one, or a round interval that it holds.

    `failing` gives the chance of being undecoded after each round, from fades (rounds, packets).
    A slow one is asked of only `most` packets, evenly spaced. If the recording drifts, the interval
    also spans those of replays in worse and in better conditions.
    """
    if scenario.round_interval_s is None:
        return None
    try:
        rounds = columns(scenario)
    except InputError:
        return None
    stride = -(-rounds[0].size // (most or rounds[0].size))
    rounds = [fades[::stride] for fades in rounds]

    def losses(change: Callable[[Floats], Floats]) -> list[LossRate]:
        lost = np.empty((scenario.rounds, rounds[0].size), np.float32)
        for at in range(0, rounds[0].size, _PACKETS_AT_ONCE):
            heartbeat()
            some = slice(at, at + _PACKETS_AT_ONCE)
            fades = change(np.array([each[some] for each in rounds]))
            lost[:, some] = np.clip(failing(fades), 0, 1)
        return [loss_rate(each, _memory(scenario.channel) / stride) for each in lost]

    recorded = losses(np.asarray)
    conditions = [recorded]
    if drift := cast(Recording, scenario.channel).drift:
        conditions += [losses(drift.worsened), losses(drift.improved)]
    # A decoder's small chances of loss add up to an outage with no burst, and so no lower end.
    low = np.min([[s.low if s.bursts else 0.0 for s in shares] for shares in conditions], axis=0)
    high = np.max([[s.high for s in shares] for shares in conditions], axis=0)
    outage, bursts = tuple(s.mean for s in recorded), tuple(s.bursts for s in recorded)
    return ReplayOutage(outage, tuple(low.tolist()), tuple(high.tolist()), bursts[-1], bursts)


@cached_by_channel(2)
def _memory(channel: Fading) -> float:
    """The coherence time in samples."""
    z, _ = time_series(channel)
    found = coherence_lag(z)
    return found[0] if found else correlation_length(z)
