"""Fit the models beside Gamma-Gamma to a recording: whole distributions, and a power-law tail.

With y = ln(sample), the parameters are θ = (centre of y, ln w, form, c). w is about the deviation
of the turbulence's logarithm, the form sets its skew, and c = 1/ξ². The centre and c are in units
of the spread of y.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from ...core.channel.correlation import correlation_length
from ...core.channel.model import LEAST_PARAMETER, MOST_SHAPE, Model
from ...core.channel.quality import Shares, noise_floor, shares_of
from ...core.channel.recording import PowerTail, Recording, TailedRecording
from ...core.channel.turbulence import (
    LEAST_B,
    SIGMA_RANGE,
    DensityModel,
    ExponentiatedWeibull,
    FisherSnedecor,
    Lognormal,
    Tails,
)
from ...errors import InputError
from ..tables.trace import Trace
from .likelihood import Floats, Histogram, xi_of
from .recording import recording_of
from .tail import tail_of

_DEPTH = 35.0  # no bin holds less than e to the minus this
_LEAST_PART = 0.01  # of the F model's variance; a shape that gives less is infinite
_MOST_ALPHA = 1e4


@dataclass(frozen=True)
class Rival:
    """A fitted model. `unbounded` names shapes that ran off where the model cannot follow."""

    channel: Model
    deviance: float
    unbounded: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Family:
    make: Callable[[float, float, float], DensityModel]  # from w, the form and ξ
    form: tuple[float, float, float] | None  # its start, least and most
    widths: tuple[str, ...]  # the shapes that grow as w shrinks


def _weibull(w: float, log_alpha: float, xi: float) -> DensityModel:
    alpha = max(math.exp(log_alpha), LEAST_PARAMETER)
    low, high = np.log(-np.log1p(-(np.array([0.16, 0.84]) ** (1 / alpha))))
    return ExponentiatedWeibull(alpha, max((high - low) / (2 * w), LEAST_PARAMETER), xi)


def _fisher(w: float, part: float, xi: float) -> DensityModel:
    a, b = (min(1 / (w * w * own), MOST_SHAPE) if own else math.inf for own in (part, 1 - part))
    return FisherSnedecor(max(a, LEAST_PARAMETER), max(b, LEAST_B), xi)


_LOGNORMAL = _Family(lambda w, _, xi: Lognormal(min(max(w, SIGMA_RANGE[0]), 5), xi), None, ())
_WEIBULL = _Family(_weibull, (1.5, math.log(LEAST_PARAMETER), math.log(_MOST_ALPHA)), ("beta",))
_FISHER = _Family(_fisher, (0.6, _LEAST_PART / 2, 1 - _LEAST_PART / 2), ("a", "b"))


def rivals_of(histogram: Histogram) -> Iterator[Rival]:
    """Each model without pointing error, and with it wherever that fits any better."""
    for family in (_LOGNORMAL, _WEIBULL, _FISHER):
        steady = _fit(histogram, family, 0)
        yield steady
        # The likelihood has several peaks in ξ, as Gamma-Gamma's has.
        shaken = min((_fit(histogram, family, c) for c in (0.35, 0.8)), key=lambda r: r.deviance)
        if shaken.deviance < steady.deviance - 0.1:
            yield shaken


def _fit(histogram: Histogram, family: _Family, start_c: float) -> Rival:
    """With no pointing error if `start_c` is 0."""
    spread = histogram.log_spread
    y = np.log(histogram.edges) - histogram.log_mean
    least_w, most_w = max(spread / 30, SIGMA_RANGE[0]), min(3 * spread, SIGMA_RANGE[1])
    w = spread * math.sqrt(1 - start_c**2)
    start, low, high = np.transpose(
        [
            (0, -3, 3),
            np.log([w, least_w, max(most_w, 2 * least_w)]),
            family.form or (0, -1, 1),
            (start_c, 0, 2),
        ]
    )
    free = np.array([True, True, family.form is not None, start_c > 0])
    theta = np.clip(start, low, high)

    def model() -> DensityModel:
        xi = max(xi_of(theta[3] * spread), LEAST_PARAMETER)
        return family.make(math.exp(theta[1]), theta[2], xi)

    def residuals(values: Floats) -> Floats:
        theta[free] = values
        law = model()
        tails = Tails(law.log_density, law.width, law.xi, _DEPTH)
        return histogram.residuals(np.exp(tails(y - (theta[0] + theta[3]) * spread)[0]))

    found = optimize.least_squares(
        residuals, theta[free], bounds=(low[free], high[free]), ftol=1e-4, max_nfev=30
    )
    theta[free] = found.x
    unbounded = family.widths if theta[1] < low[1] + 0.05 else ()
    if family is _WEIBULL and theta[2] > high[2] - 1:
        unbounded = ("alpha", *unbounded)
    if family is _FISHER and min(theta[2], 1 - theta[2]) < _LEAST_PART:
        theta[2] = round(theta[2])
    return Rival(model(), 2 * found.cost, unbounded)


# A tail that flattens with depth, as real ones do, is judged too steep from higher up.
_TAIL_FADES = 15
_MOST_SHARE = 0.2
_LEAST_SAMPLES = 5


def tailed_recording_of(trace: Trace) -> TailedRecording:
    """The trace as a channel, with a power law in place of its deepest fades."""
    recording = recording_of(trace)
    values = trace.values / trace.values.mean()
    floor = noise_floor(np.sort(values[values < 0]))
    found = with_tail(recording, values, floor, shares_of(values, recording.samples, floor))
    if found is None:
        raise InputError(
            "No power law fits the recording's deepest fades, as happens with dropouts, noise or "
            'too few levels. Use model = "recording".'
        )
    return found


def with_tail(
    recording: Recording, values: Floats, floor: float, shares: Shares
) -> TailedRecording | None:
    """Join a power law on at the deepest level with enough fades below it.

    The join moves deeper until the law agrees with every level below. None means that it never
    does, or that dropouts leave its depth unknown. `values` have a mean of 1.
    """
    usable = np.flatnonzero(shares.measured <= _MOST_SHARE)
    enough = usable[shares.fades[usable] >= _TAIL_FADES]
    for at in usable[: enough[0] + 1 if enough.size else None][::-1]:
        law = _power_law(values, floor, shares.level[at], shares.fades[at])
        if law is not None:
            tailed = TailedRecording(recording, law)
            if not tail_of(shares, tailed).misses.any():
                return tailed
    return None


def _power_law(values: Floats, floor: float, level: float, fades: float) -> PowerTail | None:
    """Hill's estimate: under a power law, ln(level/z) is exponential with the exponent as its rate.

    A sample in the noise counts only as deeper than the floor.
    """
    below = np.flatnonzero(values < level)
    deep = values[below]
    seen = deep > floor
    if seen.sum() < max(_LEAST_SAMPLES, deep.size / 2):
        return None
    if floor == 0 and not seen.all():  # dark with no noise to blame: no power would get through
        return None
    depths = np.log(level / np.maximum(deep, floor))
    exponent = seen.sum() / depths.sum()
    score = np.zeros(values.size)
    score[below] = seen - exponent * depths
    variance = float(score.var()) * correlation_length(score) * values.size
    # Few fades, none of them very deep, make the variance look smaller than it is.
    worth = min(seen.sum() ** 2 / max(variance, 1e-300), fades * seen.mean())
    return PowerTail(level, exponent, fades, worth)
