"""The deep fades, which set the outage: their share beside a model's, and a power law for them."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...core.channel.correlation import correlation_length
from ...core.channel.model import Fading
from ...core.channel.quality import Shares
from ...core.channel.recording import PowerTail, Recording, TailedRecording
from ...core.checks import Floats

_NOTABLE_RATIO = 1.2
CLOSE_RATIO = 1.5
# A tail that flattens with depth, as real ones do, is judged too steep from higher up.
_TAIL_FADES = 15
_MOST_SHARE = 0.2
_LEAST_SAMPLES = 5


@dataclass(frozen=True, eq=False)
class Tail:
    """A recording's CDF beside a model's, as vectors over levels, deepest first.

    Attributes
    ----------
    level
        Power over the recording's mean.
    measured, low, high
        The empirical CDF at each level, and its 95% interval.
    fitted
        The model's CDF.
    differs
        Where the two are over 20% apart, and further than chance allows at 99.9%.
    fades
        The number of independent fades below each level.
    """

    level: Floats
    measured: Floats
    low: Floats
    high: Floats
    fitted: Floats
    differs: tuple[bool, ...]
    fades: tuple[float, ...] = ()

    @property
    def outside(self) -> NDArray[np.bool_]:
        """Where the fit lies outside the interval."""
        return np.asarray((self.fitted < self.low) | (self.fitted > self.high))

    @property
    def ratio(self) -> Floats:
        """Measured over fitted: above 1, the fit has too few deep fades."""
        return np.asarray(self.measured / np.maximum(self.fitted, 1e-300))

    @property
    def misses(self) -> NDArray[np.bool_]:
        """Where the fit differs, or is both outside the interval and 1.5 times off."""
        far = np.abs(np.log(self.ratio)) > math.log(CLOSE_RATIO)
        return np.asarray(self.outside & far | np.array(self.differs))

    def warning(self) -> str | None:
        """What to tell the user if the Gamma-Gamma model misses the tail."""
        if not self.misses.any():
            return None
        at = int(np.argmax(np.abs(np.log(self.ratio)) * self.misses))
        how, result = ("deeper", "low") if self.ratio[at] > 1 else ("less deeply", "high")
        return (
            f"The recording fades {how} than the Gamma-Gamma fit: {self.measured[at]:.2g} of it "
            f"lies below {10 * np.log10(self.level[at]):.1f} dB of its mean, where that fit has "
            f"{self.fitted[at]:.2g}. Outages from α, β and ξ will be too {result} there; use the "
            "recommended model."
        )


def tail_of(shares: Shares, channel: Fading, unit: float = 1.0) -> Tail:
    """Compare a channel, whose z = 1 is at the level `unit`, with the measured shares."""
    measured, fitted = shares.measured, channel.cdf(shares.level / unit)
    low, high = shares.interval(0.001)
    differs = (fitted < np.minimum(low, measured / _NOTABLE_RATIO)) | (
        fitted > np.maximum(high, measured * _NOTABLE_RATIO)
    )
    low, high = shares.interval(0.05)
    marks, fades = tuple(differs.tolist()), tuple(shares.fades.tolist())
    return Tail(shares.level, measured, low, high, fitted, marks, fades)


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
    if floor == 0 and not seen.all():  # zero, and not through noise: no power would get through
        return None
    depths = np.log(level / np.maximum(deep, floor))
    exponent = seen.sum() / depths.sum()
    score = np.zeros(values.size)
    score[below] = seen - exponent * depths
    variance = float(score.var()) * correlation_length(score) * values.size
    # Few fades, none of them very deep, make the variance look smaller than it is.
    effective = min(seen.sum() ** 2 / max(variance, 1e-300), fades * seen.mean())
    return PowerTail(level, exponent, fades, effective)
