"""Fit the models other than Gamma-Gamma to a recording.

With y = ln(sample), the parameters are θ = (centre of y, ln w, form, c). w is about the deviation
of the turbulence's logarithm, the form sets its skew, and c = 1/ξ². The centre and c are in units
of the spread of y.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from ...core.channel.model import LEAST_PARAMETER, MOST_SHAPE, Model
from ...core.channel.turbulence import (
    LEAST_B,
    SIGMA_RANGE,
    DensityModel,
    ExponentiatedWeibull,
    FisherSnedecor,
    Lognormal,
    Tails,
)
from .likelihood import Floats, Histogram, xi_of

_DEPTH = 35.0  # no bin holds less than e to the minus this
_LEAST_PART = 0.01  # of the F model's variance; a shape that gives less is infinite
_MOST_ALPHA = 1e4


@dataclass(frozen=True)
class ModelFit:
    """A fitted model. `unbounded` names shapes that tend to a limit which the model lacks."""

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


def fit_other_models(histogram: Histogram) -> Iterator[ModelFit]:
    """Each model without pointing error, and with it wherever that fits any better."""
    for family in (_LOGNORMAL, _WEIBULL, _FISHER):
        steady = _fit(histogram, family, 0)
        yield steady
        # The likelihood has several peaks in ξ, as Gamma-Gamma's has.
        pointing = min((_fit(histogram, family, c) for c in (0.35, 0.8)), key=lambda r: r.deviance)
        if pointing.deviance < steady.deviance - 0.1:
            yield pointing


def _fit(histogram: Histogram, family: _Family, start_c: float) -> ModelFit:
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
    return ModelFit(model(), 2 * found.cost, unbounded)
