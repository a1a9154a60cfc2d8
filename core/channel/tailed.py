"""A recording that reaches below its deepest sample, by a power law fitted to its tail."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaincinv

from ..checks import Floats, number, positive
from .model import RandomState, Size
from .quality import ENOUGH_FADES
from .recording import Recording


@dataclass(frozen=True)
class PowerTail:
    """Below the fade `level`, the share of time falls as z^`exponent`.

    The share at `level` rests on `fades` independent fades, and the exponent is as sure as that of
    `exponent_fades` independent depths would be.
    """

    level: float
    exponent: float
    fades: float
    exponent_fades: float

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, positive(name, value))

    @property
    def exponent_interval(self) -> tuple[float, float]:
        """95%, from the Gamma law of a sum of exponential depths."""
        count = self.exponent_fades
        low, high = self.exponent * gammaincinv(count, [0.025, 0.975]) / count
        return float(low), float(high)


class TailedRecording(Recording):
    """A recording whose deepest fades are replaced by a power law, which goes on below them.

    `samples` and `in_order` stay the recording's own.
    """

    def __init__(self, recording: Recording, tail: PowerTail) -> None:
        vars(self).update(vars(recording))
        self.tail = tail
        self.share = float(super().cdf(tail.level))  # of time that the power law covers
        number("The share of the recording in its tail", self.share, 1e-300, 0.5)

    def cdf(self, z: ArrayLike) -> Floats:
        """The share of time at or below z, in the shape of z."""
        z = np.asarray(z, dtype=np.float64)
        law = self.share * np.clip(z / self.tail.level, 0, 1) ** self.tail.exponent
        return np.where(z < self.tail.level, law, super().cdf(z))[()]

    def ppf(self, q: ArrayLike) -> Floats:
        """The least fade z with cdf(z) ≥ q; NaN outside 0 ≤ q ≤ 1."""
        q = np.asarray(q, dtype=np.float64)
        law = self.tail.level * np.clip(q / self.share, 0, 1) ** (1 / self.tail.exponent)
        return np.where((q >= 0) & (q <= self.share), law, super().ppf(q))[()]

    def rvs(self, size: Size = 1, random_state: RandomState = None) -> Floats:
        """Independent draws."""
        return self.ppf(1 - np.random.default_rng(random_state).random(size))

    def interval(self, outage: ArrayLike) -> tuple[Floats, Floats]:
        """The 95% interval of a share of time within the tail, if the power law holds so far."""
        tail, outage = self.tail, np.asarray(outage, dtype=np.float64)
        fall = np.log(self.share / np.clip(outage, 1e-300, self.share))
        counts = gammaincinv([tail.fades, tail.fades + 1], [0.025, 0.975])
        fewer, more = np.log(counts / tail.fades)
        flatter, steeper = np.array(tail.exponent_interval) / tail.exponent - 1
        return (
            outage * np.exp(-np.hypot(fewer, fall * steeper)),
            np.minimum(outage * np.exp(np.hypot(more, fall * flatter)), 1),
        )

    def too_short_for(self, outage: float) -> str | None:
        """A warning if this outage rests on few fades, with its interval if on the power law."""
        if outage * self.tail.fades >= ENOUGH_FADES * self.share:
            return None
        if outage > self.share:
            return super().too_short_for(outage)
        low, high = self.interval(outage)
        return (
            f"An outage of {outage:.2g} comes from the recording's fitted tail. If the power law "
            f"holds so far down, the link's outage is {low:.2g} to {high:.2g} (95%), with one fade "
            "for all the rounds of a packet."
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, TailedRecording):
            return NotImplemented
        return self.tail == other.tail and super().__eq__(other)

    __hash__ = Recording.__hash__

    def __repr__(self) -> str:
        law = f"a tail of z^{self.tail.exponent:.3g} below a share of {self.share:.2g}"
        return f"{super().__repr__()[:-1]}, with {law}>"
