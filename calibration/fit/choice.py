"""Which model to plan with: each is fitted, and compared with the recording in tail and time.

Gamma-Gamma comes already fitted. With y = ln(sample), the others' parameters are θ = (centre of y,
ln w, form, c). w is about the deviation of the turbulence's logarithm, the form sets its skew, and
c = 1/ξ². The centre and c are in units of the spread of y.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize
from scipy.special import ndtri, owens_t

from ...core.channel.catalogue import describe, name_of, parameters_of
from ...core.channel.correlation import CDF_LEVELS, LevelCrossings, TimeStatistics, time_statistics
from ...core.channel.model import LEAST_PARAMETER, MOST_SHAPE, Fading, Model
from ...core.channel.quality import ENOUGH_FADES, Shares, noise_floor
from ...core.channel.recording import Recording, TailedRecording
from ...core.channel.turbulence import (
    LEAST_B,
    SIGMA_RANGE,
    DensityModel,
    ExponentiatedWeibull,
    FisherSnedecor,
    Lognormal,
    Tails,
)
from ...core.checks import Floats
from ...core.outage.process import correlation, fade_correlation
from ...errors import typed
from ..tables.trace import Trace
from .fitted import Fit, rounded, snr_note, table_text
from .likelihood import Histogram, histogram_of, xi_of
from .tail import Tail, tail_of, with_tail

_DEPTH = 35.0  # no bin holds less than e to the minus this
_LEAST_PART = 0.01  # of the F model's variance; a shape that gives less is infinite
_MOST_ALPHA = 1e4

_PARAMETER_COST = 3.84  # in deviance: one more parameter must be significant at 95%
_GAMMA_GAMMA_PREFERENCE = 2.0  # Gamma-Gamma, the paper's model, is chosen in a tie
_MOST_UNDERESTIMATE = 2.0
_FEW_FADES = 3
_FEW_CROSSINGS = 10  # give a rate to about ±60%
_QUANTILES = 20_000
_CLOSE_RATIO, _CLOSE_CORRELATION = 1.5, 0.1


@dataclass(frozen=True)
class _ModelFit:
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


def _fit_other_models(histogram: Histogram) -> Iterator[_ModelFit]:
    """Each model without pointing error, and with it wherever that fits any better."""
    for family in (_LOGNORMAL, _WEIBULL, _FISHER):
        steady = _fit(histogram, family, 0)
        yield steady
        # The likelihood has several peaks in ξ, as Gamma-Gamma's has.
        pointing = min((_fit(histogram, family, c) for c in (0.35, 0.8)), key=lambda r: r.deviance)
        if pointing.deviance < steady.deviance - 0.1:
            yield pointing


def _fit(histogram: Histogram, family: _Family, start_c: float) -> _ModelFit:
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
    return _ModelFit(model(), 2 * found.cost, unbounded)


@dataclass(frozen=True)
class Dynamics:
    """The time statistics of the recording and of the model, at the same lags and CDF levels.

    The model is sampled as the recording was. Its `count` of crossings is the expected one.
    """

    recording: TimeStatistics
    markov: TimeStatistics

    @property
    def rate_ratio(self) -> float | None:
        """The model's level-crossing rate over the recording's, where they are furthest apart."""
        pairs = zip(self.markov.crossings, self.recording.crossings, strict=True)
        ratios = [m.rate_hz / r.rate_hz for m, r in pairs if r.count >= _FEW_CROSSINGS]
        return max(ratios, key=lambda ratio: abs(math.log(ratio)), default=None)

    @property
    def correlation_gap(self) -> float:
        """The greatest difference between the two autocorrelations."""
        pairs = zip(self.markov.autocorrelation, self.recording.autocorrelation, strict=True)
        return max((abs(model - seen) for model, seen in pairs), default=0.0)

    @property
    def matches(self) -> bool | None:
        """Whether the model moves as the recording does. None if too few fades can show it."""
        if self.correlation_gap > _CLOSE_CORRELATION:
            return False
        ratio = self.rate_ratio
        return None if ratio is None else 1 / _CLOSE_RATIO < ratio < _CLOSE_RATIO

    def summary(self) -> str:
        """The comparison in sentences, and what to do about it."""
        found = f"its autocorrelation is off by up to {self.correlation_gap:.2f}"
        if ratio := self.rate_ratio:
            found += f", and it has {ratio:.2g} times as many fades, {1 / ratio:.2g} times as long"
        how = {True: "moves much like", False: "does not move like", None: "may not move like"}
        return (
            f"The Markov model, which coherence_time selects, {how[self.matches]} this recording: "
            f"{found}. For questions about the wait between rounds, replay the recording: give it "
            "as channel.trace, with harq.round_interval and no coherence_time."
        )


def _dynamics_of(trace: Trace, channel: Fading, coherence_s: float | None) -> Dynamics | None:
    """Compare a trace with the Markov process on `channel`. None without a coherence time."""
    if not (coherence_s and (step_s := trace.interval_s)):
        return None
    size = trace.values.size
    levels = [cdf for cdf in CDF_LEVELS if cdf * size >= _FEW_CROSSINGS]
    seen = time_statistics(trace.values, step_s, cdf_levels=levels)
    rho = correlation(channel, coherence_s, step_s)
    crossings = []
    for each in seen.crossings:
        # The chance that two neighbouring Gaussian samples lie above and then below a level.
        chance = 2 * float(owens_t(ndtri(each.cdf), math.sqrt((1 - rho) / (1 + rho))))
        count, duration_s = round(chance * size), each.cdf * step_s / chance
        crossings.append(LevelCrossings(each.cdf, each.level, count, chance / step_s, duration_s))
    curve = tuple(fade_correlation(channel, rho ** (lag_s / step_s)) for lag_s in seen.lags_s)
    z = channel.ppf((np.arange(_QUANTILES) + 0.5) / _QUANTILES)
    index = float(z.var() / z.mean() ** 2)
    model = TimeStatistics(index, coherence_s, seen.lags_s, curve, tuple(crossings))
    return Dynamics(seen, model)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A channel against the recording's tail, at the recording's mean power.

    `fault` says why it must not be planned with, or is None.
    """

    channel: Fading
    tail: Tail
    description: str
    fault: str | None

    @property
    def model(self) -> str:
        return name_of(self.channel)


@dataclass(frozen=True, eq=False)
class Recommendation:
    """The channel to plan with.

    Attributes
    ----------
    model, channel
        Its name in an experiment file, and the channel itself.
    keys, table
        The keys of its `[channel]` table, and the text.
    tail
        The recording's CDF beside this channel's.
    supported_share, supported_level
        The least CDF value that enough independent fades support, and the power there over the
        mean. Both are None if no level has so many.
    summary
        All of this in sentences.
    candidates
        The models that were tried.
    dynamics
        The recording's behaviour in time against the Markov model's, if it has a coherence time.
    """

    model: str
    channel: Fading
    keys: dict[str, Any]
    table: str
    tail: Tail
    supported_share: float | None
    supported_level: float | None
    summary: tuple[str, ...]
    candidates: tuple[Candidate, ...]
    dynamics: Dynamics | None = None


@typed
def recommend(
    trace: Trace, fit: Fit, path: Path | str, options: Mapping[str, Any] | None = None
) -> Recommendation:
    """Choose the likeliest model that follows the tail, or else the recording itself.

    Parameters
    ----------
    trace
        The recording.
    fit
        `fit_trace(trace)`.
    path, options
        What `read_trace` was given. A table that names the recording repeats them.

    Returns
    -------
    Recommendation
        With the `[channel]` table to use.
    """
    values = trace.values / fit.mean
    floor = noise_floor(np.sort(values[values < 0]))
    recording = Recording(trace.values, fit.effective_samples)
    shares = Shares(fit.tail.level, fit.tail.measured, np.array(fit.tail.fades))
    histogram = histogram_of(recording.samples, floor)
    misfit = histogram.residuals(fit.channel.cdf(histogram.edges * fit.mean / fit.unit_level))
    inflation = fit.samples / fit.effective_samples
    both = fit.unbounded if len(fit.unbounded) > 1 else ()
    own = _ModelFit(
        fit.limit or fit.channel, float(misfit @ misfit) - _GAMMA_GAMMA_PREFERENCE * inflation, both
    )

    def score(fitted: _ModelFit) -> float:
        count = len(parameters_of(fitted.channel))
        if math.isinf(fitted.channel.xi):  # With no pointing error, ξ was not fitted.
            count -= 1
        return fitted.deviance / inflation + _PARAMETER_COST * count

    fits = sorted([own, *_fit_other_models(histogram)], key=score)
    candidates = [_candidate(shares, rounded(each.channel), each.unbounded) for each in fits]
    itself = with_tail(recording, values, floor, shares) or recording
    candidates.append(Candidate(itself, tail_of(shares, itself), describe(itself), None))
    best = next(each for each in candidates if each.fault is None)

    keys = _keys(best.channel, path, options or {})
    share, level = shares.supported or (None, None)
    xi = best.channel.xi if isinstance(best.channel, Model) else math.inf
    dynamics = _dynamics_of(trace, best.channel, fit.coherence_time_s)
    return Recommendation(
        model=best.model,
        channel=best.channel,
        keys=keys,
        table=table_text(keys, xi, fit.coherence_time_s),
        tail=best.tail,
        supported_share=share,
        supported_level=level,
        summary=(
            f"Use {best.model}: {best.description}.",
            _support(best.channel, share, level),
            f"The recording cannot show your link's SNR, so set snr_db yourself. "
            f"It is {snr_note(xi)}.",
            *([dynamics.summary()] if dynamics else []),
        ),
        candidates=tuple(candidates),
        dynamics=dynamics,
    )


def _candidate(shares: Shares, model: Model, unbounded: tuple[str, ...]) -> Candidate:
    tail = tail_of(shares, model, 1 / model.mean())
    # A wide interval would pass a model with several times too few deep fades.
    too_low = (tail.ratio > _MOST_UNDERESTIMATE) & (shares.fades >= _FEW_FADES)
    fault = None
    if (wrong := tail.misses | too_low).any():
        worst = tail.ratio[np.argmax(np.abs(np.log(tail.ratio)) * wrong)]
        fault = "too few deep fades" if worst > 1 else "too many deep fades"
    elif unbounded:
        fault = "its best shape is infinite"
    return Candidate(model, tail, describe(model, unbounded), fault)


def _keys(channel: Fading, path: Path | str, options: Mapping[str, Any]) -> dict[str, Any]:
    name = name_of(channel)
    keys: dict[str, Any] = {} if name == "gamma-gamma" else {"model": name}
    if isinstance(channel, Model):
        return keys | parameters_of(channel)
    keys["trace"] = str(Path(path).absolute())  # so that the table serves in any folder
    keys |= {key: value for key, value in sorted(options.items()) if value}
    if rate_hz := keys.pop("sample_rate_hz", None):
        keys["sample_rate"] = f"{rate_hz:.12g} Hz"
    return keys


def _support(channel: Fading, share: float | None, level: float | None) -> str:
    if share is None or level is None:
        return (
            f"The recording supports no outage, as no level has {ENOUGH_FADES} independent fades "
            "below it. Record for longer."
        )
    if isinstance(channel, TailedRecording):
        low, high = channel.tail.exponent_interval
        beyond = f"rest on the power law, whose exponent may be {low:.2g} to {high:.2g}"
    elif isinstance(channel, Model):
        beyond = "are the model's extrapolation"
    else:
        beyond = "are not known, as no power law fits the deepest fades"
    return (
        "With one fade for all rounds, the recording supports it down to an outage of "
        f"{share:.2g}, at "
        f"{10 * math.log10(level):.1f} dB of the mean. Lower outages {beyond}."
    )
