"""A lab's own recording as a channel: its empirical distribution, with or without a fitted tail."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self, TypeGuard

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaincinv

from ...errors import InputError
from ..checks import Floats, number, positive
from .model import RandomState, Size
from .quality import ENOUGH_FADES, Drift, drift_of, noise_floor, shares_of


class Recording:
    """The fades of a recording of received power, each as likely as the next.

    z = sample / mean of the samples, so z = 1, where `snr_db` is defined, is the mean received
    power. A `Channel` with pointing error has its mean lower, at ξ²/(ξ²+1). A recording cannot show
    where that model's z = 1 lies, so it does not take it from a fit.

    A sample at or below zero is a fade lost in the detector's noise. It counts in the mean as it
    is, and then becomes z = 0: an outage at any power.

    Parameters
    ----------
    samples
        Received power, in any linear unit, with the dark level taken off.
    effective_samples
        How many independent samples the recording is worth; by default all.
    interval_s
        The seconds between samples. With it, the recording keeps their order, and can be replayed.

    Examples
    --------
    >>> from fsoharq.core import Recording
    >>> float(Recording([1, 2, 3, 6]).cdf(0.7))
    0.5
    """

    _in_order: Floats | None = None
    _interval_s: float | None = None
    _noise_floor = 0.0

    def __init__(
        self,
        samples: ArrayLike,
        effective_samples: float | None = None,
        interval_s: float | None = None,
    ) -> None:
        values = _vector(samples)
        mean = values.mean()
        if not 0 < mean < math.inf:
            raise InputError(f"A recording's mean must be above zero, but it is {mean:.4g}.")
        z = np.maximum(values / mean, 0)
        self._noise_floor = noise_floor(np.sort(values[values < 0] / mean))
        if interval_s is not None:
            self._keep_order(z, interval_s)
        z.sort()
        self._hold(z, effective_samples)

    @classmethod
    def from_fades(cls, sorted_z: ArrayLike, effective_samples: float) -> Self:
        """Rebuild a recording exactly.

        Parameters
        ----------
        sorted_z, effective_samples
            Its `samples` and `effective_samples`.

        Returns
        -------
        Recording
            Without an order in time.
        """
        z = _vector(sorted_z).copy()
        if z[0] < 0 or np.any(z[1:] < z[:-1]):
            raise InputError("A recording's fades must be sorted, and none below zero.")
        recording = cls.__new__(cls)
        recording._hold(z, effective_samples)
        return recording

    @classmethod
    def in_time(cls, z_in_order: ArrayLike, interval_s: float, effective_samples: float) -> Self:
        """Make a recording of these very fades, which are not scaled to their own mean.

        Parameters
        ----------
        z_in_order
            Normalised fades, in the order of time.
        interval_s, effective_samples
            As for the class.

        Returns
        -------
        Recording
            One that can be replayed.
        """
        z = _vector(z_in_order)
        recording = cls.from_fades(np.sort(z), effective_samples)
        recording._keep_order(z, interval_s)
        return recording

    def _keep_order(self, z: Floats, interval_s: float) -> None:
        self._interval_s = positive("interval_s", interval_s)
        self._in_order = z.copy()
        self._in_order.flags.writeable = False

    def _hold(self, z: Floats, effective_samples: float | None) -> None:
        effective = z.size if effective_samples is None else effective_samples
        self._effective = positive("effective_samples", effective, z.size)
        z.flags.writeable = False
        self._z = z

    @property
    def samples(self) -> Floats:
        """Every fade z, in rising order. Read-only."""
        return self._z

    @property
    def in_order(self) -> Floats | None:
        """Every fade z in the order of time, or None without `interval_s`. Read-only."""
        return self._in_order

    @property
    def interval_s(self) -> float | None:
        """The time between samples, if it is known."""
        return self._interval_s

    @property
    def effective_samples(self) -> float:
        """The number of independent samples that the recording is worth."""
        return self._effective

    @cached_property
    def drift(self) -> Drift | None:
        """How the recording drifts, or None if it is steady or its order is not known."""
        return None if self._in_order is None else drift_of(self._in_order)

    @cached_property
    def supported_outage(self) -> float:
        """The least outage that has 25 independent fades below its level; 1 if none has."""
        if self._in_order is None:
            return min(1.0, ENOUGH_FADES / self._effective)
        return self._supported_by(self._in_order)

    def _supported_by(self, in_order: Floats) -> float:
        supported = shares_of(in_order, self._z, self._noise_floor).supported
        return supported[0] if supported else 1.0

    def cdf(self, z: ArrayLike) -> Floats:
        """Give the empirical CDF.

        Parameters
        ----------
        z
            Normalised fades.

        Returns
        -------
        ndarray
            The share of the samples at or below each.
        """
        z = np.asarray(z, dtype=np.float64)
        share = np.searchsorted(self._z, z, side="right") / self._z.size
        return np.where(np.isnan(z), np.nan, share)[()]

    def ppf(self, q: ArrayLike) -> Floats:
        """Give the least recorded fade z with cdf(z) ≥ q.

        Parameters
        ----------
        q
            Probabilities.

        Returns
        -------
        ndarray
            Normalised fades; NaN outside 0 ≤ q ≤ 1.
        """
        q = np.asarray(q, dtype=np.float64)
        valid = (q >= 0) & (q <= 1)
        n = self._z.size
        rank = np.ceil(np.where(valid, q, 0) * n)
        # q·n is rounded, so correct the rank by the very division that cdf makes.
        rank = rank - ((rank - 1) / n >= q) + (rank / n < q)
        return np.where(valid, self._z[np.clip(rank, 1, n).astype(np.intp) - 1], np.nan)[()]

    def rvs(self, size: Size = 1, random_state: RandomState = None) -> Floats:
        """Draw independently from the recorded fades.

        Parameters
        ----------
        size, random_state
            As for `Fading.rvs`.

        Returns
        -------
        ndarray
            Normalised fades.
        """
        return self._z[np.random.default_rng(random_state).integers(self._z.size, size=size)]

    def too_short_for(self, outage: float) -> str | None:
        """Say whether the recording holds too few fades to support an outage.

        Parameters
        ----------
        outage
            A probability.

        Returns
        -------
        str or None
            A warning, or None if there are enough.
        """
        supported = self.supported_outage
        if outage >= supported:
            return None
        worth = (
            f"its {self._z.size:,} samples are worth {self._effective:,.0f} independent ones, "
            f"and support outages down to {supported:.2g}"
        )
        if outage <= 0:
            return (
                "The recording is too short: it holds no fade deep enough for an outage, so 0 is "
                f"not the link's true outage; {worth}."
            )
        return (
            f"The recording is too short for an outage of {outage:.2g}: {worth}. Record about "
            f"{supported / outage:,.1f} times as long."
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Recording) or type(other) is not type(self):
            return NotImplemented
        mine, its = (
            each._z if each._in_order is None else each._in_order for each in (self, other)
        )
        alike = (self._effective, self._interval_s) == (other._effective, other._interval_s)
        return alike and np.array_equal(mine, its)

    def __hash__(self) -> int:
        return hash((self._z.size, self._effective, float(self._z[self._z.size // 2])))

    def __repr__(self) -> str:
        return (
            f"<Recording of {self._z.size:,} samples, {self._effective:,.0f} of them independent>"
        )


def is_timed(channel: object) -> TypeGuard[Recording]:
    """Whether the channel is a recording with a sample rate."""
    return isinstance(channel, Recording) and channel.interval_s is not None


def time_series(channel: object) -> tuple[Floats, float]:
    """A timed recording's fades in the order of time, and the seconds between them."""
    if not isinstance(channel, Recording) or channel.in_order is None or not channel.interval_s:
        raise InputError(
            "A round interval needs the channel's coherence time, or a recording whose sample "
            "rate is known, to say how the rounds' fades are correlated."
        )
    return channel.in_order, channel.interval_s


def recording_in_order(values: Floats, effective: float, interval_s: float | None) -> Recording:
    """A recording of consecutive samples, which show drift and support even without an interval."""
    recording = Recording(values, effective, interval_s)
    if interval_s is None:  # It does not keep their order, so these cannot wait.
        z = np.maximum(values / values.mean(), 0)
        recording.drift, recording.supported_outage = drift_of(z), recording._supported_by(z)
    return recording


def _vector(samples: ArrayLike) -> Floats:
    try:
        values = np.asarray(samples, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError("A recording's samples must be numbers.") from None
    if values.ndim != 1 or values.size < 2:
        raise InputError(f"A recording needs a vector of 2 or more samples, not {values.shape}.")
    if not np.isfinite(values).all():
        raise InputError("A recording's samples must be finite, but some are NaN or infinite.")
    return values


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
        """95%, from the Gamma distribution of a sum of exponential depths."""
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
        law = f"a power law of exponent {self.tail.exponent:.3g}"
        return f"{super().__repr__()[:-1]}, with {law} for its deepest {100 * self.share:.2g}%>"
