"""How far a recording can be trusted: the least outage that it supports, and whether it drifts."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..checks import Floats
from .correlation import clopper_pearson, correlation_length

ENOUGH_FADES = 25  # independent fades below a threshold; they give its outage to about ±40%

_PER_DECADE = 4
_LEAST_COUNT = 10

_STRETCHES = 8
_RANKS = 64
_DRIFT_DEVIATIONS = 2.0  # that an interval allows for, either way
_FALSE_ALARM = 1e-3
_NOTABLE_DB = 0.2
_NOTABLE_SPREAD = 1.1


@dataclass(frozen=True, eq=False)
class Shares:
    """The share of a recording below each level, deepest first, and its independent fades there."""

    level: Floats
    measured: Floats
    fades: Floats

    @property
    def supported(self) -> tuple[float, float] | None:
        """The least outage with `ENOUGH_FADES` below its level, and that level. None if none."""
        enough = np.flatnonzero(self.fades >= ENOUGH_FADES)
        if not enough.size:
            return None
        return float(self.measured[enough[0]]), float(self.level[enough[0]])

    def interval(self, risk: float) -> tuple[Floats, Floats]:
        return clopper_pearson(self.fades, self.fades / self.measured, risk)


def shares_of(values: Floats, ordered: Floats, floor: float) -> Shares:
    """For values of mean 1, down to the tenth deepest sample or the noise `floor`."""
    n = values.size
    shares = 10 ** (-np.arange(1, _PER_DECADE * np.log10(n / _LEAST_COUNT) + 0.01) / _PER_DECADE)
    above_floor = min(n, int(np.searchsorted(ordered, floor, side="right")) + 1)
    levels = edges_above(ordered, np.maximum(np.round(shares * n), above_floor))
    measured = np.searchsorted(ordered, levels) / n
    return Shares(levels, measured, measured * _independent_samples(values, levels, measured))


def _independent_samples(values: Floats, levels: Floats, shares: Floats) -> Floats:
    """What the samples are worth at each level.

    A level that few fades reach cannot show how long such fades last. It takes the correlation
    of the level above, whose fades last longer.
    """
    taus: list[float] = []
    for level, share in zip(levels[::-1], shares[::-1], strict=True):
        tau = correlation_length(values < level)
        if taus and share * values.size < ENOUGH_FADES * taus[-1]:
            tau = max(tau, taus[-1])
        taus.append(tau)
    return np.array([values.size / tau for tau in reversed(taus)])


def edges_above(ordered: Floats, ranks: Floats) -> Floats:
    """Levels midway between the sample of each rank and the next greater one, without repeats."""
    below = np.unique(ordered[ranks.astype(np.intp) - 1])
    below = below[below < ordered[-1]]
    edges: Floats = (below + ordered[np.searchsorted(ordered, below, side="right")]) / 2
    return edges


def noise_floor(ordered: Floats) -> float:
    """Three times the noise that the negative samples show, or 0. Nothing below it is trusted."""
    negative = ordered[: np.searchsorted(ordered, 0)]
    return -4.5 * float(np.median(negative)) if negative.size else 0.0


@dataclass(frozen=True)
class Drift:
    """A slow change along a recording, beyond what its fading explains.

    `level_deviation` is the standard deviation of ln(mean power) among the recording's eighths,
    and `depth_deviation` that of ln(rms fading over the mean).
    """

    description: str
    level_deviation: float
    depth_deviation: float

    def worsened(self, z: Floats) -> Floats:
        """These fades with a lower mean and deeper fading, as the link may well have later."""
        return self._moved(z, _DRIFT_DEVIATIONS)

    def improved(self, z: Floats) -> Floats:
        """The same with a higher mean and shallower fading."""
        return self._moved(z, -_DRIFT_DEVIATIONS)

    def _moved(self, z: Floats, deviations: float) -> Floats:
        exponent = math.exp(deviations * self.depth_deviation)
        return np.asarray(z**exponent * math.exp(-deviations * self.level_deviation))


def drift_of(values: Floats) -> Drift | None:
    """Whether the mean, or the depth of the fading, changes along these samples.

    The test is on ranks, which no outlier changes: the variance between eight stretches, against
    what the correlation within them explains.
    """
    length = values.size // _STRETCHES
    if length < _LEAST_COUNT or values.mean() <= 0:
        return None
    stretches = values[: length * _STRETCHES].reshape(_STRETCHES, length)
    edges = np.quantile(values[:: values.size // 100_000 + 1], np.arange(1, _RANKS) / _RANKS)
    bins = np.searchsorted(edges, stretches)
    counts = np.bincount(bins.ravel())
    rank = (np.cumsum(counts) - counts / 2) / counts.sum()
    means = np.maximum(stretches.mean(axis=1), 1e-6 * values.mean())
    indices = np.maximum(stretches.var(axis=1) / means**2, 1e-12)
    span_db = 10 * math.log10(means.max() / means.min())
    if span_db > _NOTABLE_DB and _varies(rank[bins]):
        how = f"mean power of its eighths spans {span_db:.1f} dB, more than its fading explains"
    elif indices.max() > _NOTABLE_SPREAD * indices.min() and _varies(np.abs(rank - 0.5)[bins]):
        how = (
            f"scintillation index of its eighths runs from {indices.min():.3g} to "
            f"{indices.max():.3g}"
        )
    else:
        return None
    return Drift(
        description=f"The recording drifts: the {how}.",
        level_deviation=float(np.log(means).std(ddof=1)),
        depth_deviation=min(float(np.log(indices).std(ddof=1)) / 2, 1.0),
    )


def _varies(stretches: Floats) -> bool:
    """Whether the rows' means differ by more than chance allows: an F-test. Centres the rows."""
    means = stretches.mean(axis=1)
    stretches -= means[:, None]
    tau, length = correlation_length(stretches.ravel()), stretches.shape[1]
    # Each stretch has lost its own mean, and with it some of its slow variation.
    expected = stretches.var() * tau / length / max(0.25, 1 - 5 * tau / length)
    freedom = max(4, stretches.size / (10 * tau))
    critical = special.fdtri(_STRETCHES - 1, freedom, 1 - _FALSE_ALARM)
    return bool(means.var(ddof=1) > critical * expected)
