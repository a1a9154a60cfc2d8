"""Which model to plan with: each is compared with the recording, in its tail and in time."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtri, owens_t

from ...core.channel.catalogue import describe, name_of, parameters_of
from ...core.channel.correlation import CDF_LEVELS, LevelCrossings, TimeStatistics, time_statistics
from ...core.channel.model import Fading, Model
from ...core.channel.quality import ENOUGH_FADES, Shares, noise_floor
from ...core.channel.recording import Recording, TailedRecording
from ...core.outage.process import correlation, fade_correlation
from ...errors import typed
from ..tables.trace import Trace
from .fitted import Fit, rounded, snr_note, table_text
from .likelihood import histogram_of
from .other_models import ModelFit, fit_other_models
from .tail import Tail, tail_of, with_tail

_PARAMETER_COST = 3.84  # in deviance: one more parameter must be significant at 95%
_GAMMA_GAMMA_PREFERENCE = 2.0  # Gamma-Gamma, the paper's model, is chosen in a tie
_MOST_UNDERESTIMATE = 2.0
_FEW_FADES = 3
_FEW_CROSSINGS = 10  # give a rate to about ±60%
_QUANTILES = 20_000
_CLOSE_RATIO, _CLOSE_CORRELATION = 1.5, 0.1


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


def dynamics_of(trace: Trace, channel: Fading, coherence_s: float | None) -> Dynamics | None:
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
    own = ModelFit(
        fit.limit or fit.channel, float(misfit @ misfit) - _GAMMA_GAMMA_PREFERENCE * inflation, both
    )

    def score(fitted: ModelFit) -> float:
        count = len(parameters_of(fitted.channel)) - math.isinf(fitted.channel.xi)
        return fitted.deviance / inflation + _PARAMETER_COST * count

    fits = sorted([own, *fit_other_models(histogram)], key=score)
    candidates = [_candidate(shares, rounded(each.channel), each.unbounded) for each in fits]
    itself = with_tail(recording, values, floor, shares) or recording
    candidates.append(Candidate(itself, tail_of(shares, itself), describe(itself), None))
    best = next(each for each in candidates if each.fault is None)

    keys = _keys(best.channel, path, options or {})
    share, level = shares.supported or (None, None)
    xi = best.channel.xi if isinstance(best.channel, Model) else math.inf
    dynamics = dynamics_of(trace, best.channel, fit.coherence_time_s)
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
