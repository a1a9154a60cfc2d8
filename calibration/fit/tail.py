"""The measured share of deep fades against the fitted model's. Outage lives there."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ...core.channel.gamma_gamma import Channel
from ...core.channel.recording import ENOUGH_FADES
from .correlation import correlation_length
from .likelihood import Floats, edges_above

_PER_DECADE = 4
_LEAST_COUNT = 10
_NOTABLE_RATIO = 1.2


@dataclass(frozen=True, eq=False)
class Tail:
    """Vectors over levels, deepest first. `level` is power over the recording's mean.

    `measured` is the share of the samples below each level, `low` and `high` are its 95% interval,
    and `fitted` is the model's share. `differs` marks where they are over 20% apart, and further
    than chance allows at 99.9%.
    """

    level: Floats
    measured: Floats
    low: Floats
    high: Floats
    fitted: Floats
    differs: tuple[bool, ...]

    def warning(self) -> str | None:
        """What to tell the user if the model misses the tail."""
        if not any(self.differs):
            return None
        ratio = self.measured / np.maximum(self.fitted, 1e-300)
        at = int(np.argmax(np.abs(np.log(ratio)) * self.differs))
        how, result = ("deeper", "low") if ratio[at] > 1 else ("less deeply", "high")
        return (
            f"The recording fades {how} than the fitted model: {self.measured[at]:.2g} of it lies "
            f"below {10 * np.log10(self.level[at]):.1f} dB of its mean, where the model has "
            f"{self.fitted[at]:.2g}. Outages from the model will be too {result} there; "
            '[channel] trace = "FILE" uses the recording itself.'
        )


def tail_of(values: Floats, ordered: Floats, floor: float, channel: Channel, unit: float) -> Tail:
    """Compare down to the tenth deepest sample, or the noise `floor`. z = 1 is at `unit`."""
    n = values.size
    shares = 10 ** (-np.arange(1, _PER_DECADE * np.log10(n / _LEAST_COUNT) + 0.01) / _PER_DECADE)
    above_floor = np.searchsorted(ordered, floor, side="right") + 1
    levels = edges_above(ordered, np.maximum(np.round(shares * n), above_floor))
    measured = np.searchsorted(ordered, levels) / n
    worth = _independent_samples(values, levels, measured)
    fitted = channel.cdf(levels / unit)
    low, high = _interval(measured, worth, 0.001)
    differs = (fitted < np.minimum(low, measured / _NOTABLE_RATIO)) | (
        fitted > np.maximum(high, measured * _NOTABLE_RATIO)
    )
    low, high = _interval(measured, worth, 0.05)
    return Tail(levels / values.mean(), measured, low, high, fitted, tuple(differs.tolist()))


def _independent_samples(values: Floats, levels: Floats, shares: Floats) -> Floats:
    """What the samples are worth at each level.

    A level that few fades reach cannot show how long such fades last. It borrows the correlation
    of the level above, whose fades last longer.
    """
    taus: list[float] = []
    for level, share in zip(levels[::-1], shares[::-1], strict=True):
        tau = correlation_length(values < level)
        if taus and share * values.size < ENOUGH_FADES * taus[-1]:
            tau = max(tau, taus[-1])
        taus.append(tau)
    return np.array([values.size / tau for tau in reversed(taus)])


def _interval(share: Floats, worth: Floats, risk: float) -> tuple[Floats, Floats]:
    """Clopper and Pearson's, for `worth` independent samples."""
    count = share * worth
    return (
        special.betaincinv(count, worth - count + 1, risk / 2),
        special.betaincinv(count + 1, worth - count, 1 - risk / 2),
    )
