"""The measured share of deep fades against the fitted model's. Outage lives there."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...core.channel.model import Fading
from ...core.channel.quality import Shares
from .likelihood import Floats

_NOTABLE_RATIO = 1.2
CLOSE_RATIO = 1.5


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
        """Measured over fitted: above 1, the fit promises too much."""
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
    """Hold a channel, whose z = 1 is at the level `unit`, against the measured shares."""
    measured, fitted = shares.measured, channel.cdf(shares.level / unit)
    low, high = shares.interval(0.001)
    differs = (fitted < np.minimum(low, measured / _NOTABLE_RATIO)) | (
        fitted > np.maximum(high, measured * _NOTABLE_RATIO)
    )
    low, high = shares.interval(0.05)
    marks, fades = tuple(differs.tolist()), tuple(shares.fades.tolist())
    return Tail(shares.level, measured, low, high, fitted, marks, fades)
