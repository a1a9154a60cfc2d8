"""What a fit would hide: a recording's noise, its saturation, and how it moves in time."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, owens_t

from ...core.channel.correlation import CDF_LEVELS, LevelCrossings, TimeStatistics, time_statistics
from ...core.channel.model import Fading
from ...core.outage.process import correlation, fade_correlation
from ..tables.trace import Trace
from .likelihood import Floats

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
    model = TimeStatistics(index, coherence_s, seen.lags_s, curve, (*crossings,))
    return Dynamics(seen, model)


def range_warnings(ordered: Floats, floor: float, mean: float) -> list[str]:
    """Whether the fades, given as sorted multiples of their `mean`, leave the detector's range."""
    n, warnings = ordered.size, []
    if dead := int(np.searchsorted(ordered, 0, side="right")):
        depth = f", below {10 * math.log10(floor):.1f} dB of the mean" if floor else ""
        warnings.append(
            f"{dead:,} of {n:,} samples are zero or negative: the deepest fades are lost in the "
            f"detector's noise or offset{depth}. The fit counts them, but not their depth. "
            "Check --dark."
        )
    for end, sequence in (("greatest", ordered[::-1]), ("least", ordered)):
        stuck = int(np.argmax(sequence != sequence[0]))
        # An ADC repeats its values too, but its last level holds fewer than the one before.
        beside = int(np.sum(ordered == sequence[stuck]))
        if stuck >= max(10, 3 * beside) and sequence[0] > 0:
            warnings.append(
                f"{stuck:,} of {n:,} samples sit at the {end} value, {sequence[0] * mean:.4g}: the "
                "detector's range ends there. The fit allows for that; the scintillation index "
                "and the mean do not."
            )
    return warnings
