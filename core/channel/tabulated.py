"""A user's own distribution of the fades, as a table of its CDF.

The table is quick whatever the distribution, and a run file keeps it, so no reader needs the user's
code.
"""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit

from ...errors import InputError
from ..checks import Floats
from ..heartbeat import heartbeat
from ..own import describe_error, name_of
from .model import RandomState, Size

_LOG_FADES = np.linspace(-70, 30, 1001)
_LOG_ODDS = (-70.0, 22.0)  # above which rounding shows in 1 − F
_STEP = 0.005  # of the log odds between knots, at most; the error is then about 1e-6, relative
_FINEST = 1e-9  # in ln z, at a jump
_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class Tabulated:
    """ln(F/(1 − F)) is straight in ln z between the knots. What lies below the first is at 0."""

    name: str
    log_fades: Floats = field(repr=False)
    log_odds: Floats = field(repr=False)

    @classmethod
    def of(cls, distribution: Any, name: str = "") -> Self:
        """From anything with a method `cdf`, such as a frozen distribution of scipy.stats."""
        name = name or _title(distribution)
        if not callable(getattr(distribution, "cdf", None)):
            raise InputError(
                f"A channel needs a method cdf(z), which {name} has not. Give a distribution, "
                "such as scipy.stats.gamma(2.5, scale=0.4), or a Recording."
            )
        t = _LOG_FADES
        y = _log_odds(distribution, name, t)
        while (wide := np.flatnonzero((np.diff(y) > _step(y[1:])) & (np.diff(t) > _FINEST))).size:
            middles = (t[wide] + t[wide + 1]) / 2
            t = np.insert(t, wide + 1, middles)
            y = np.insert(y, wide + 1, _log_odds(distribution, name, middles))
            y = _rising(y, name)
        if y[0] > 0 or y[-1] < _LOG_ODDS[1] / 2:
            raise InputError(f"The fades of {name} must lie about 1, as power over its mean does.")
        if _cdf(distribution, name, np.array([-1e-30]))[0] > 1e-12:
            raise InputError(f"{name} has fades below 0, but a fade is a share of the power.")
        first, last = max(int(np.argmax(y > y[0])) - 1, 0), int(np.argmax(y >= y[-1]))
        return cls(name, t[first : last + 1], _rising(y, name)[first : last + 1])

    def __repr__(self) -> str:
        return f"<{self.name}>"

    def cdf(self, z: ArrayLike) -> Floats:
        """The probability of a fade at or below z."""
        t = np.log(np.maximum(np.asarray(z, float), 1e-300))
        least = self.log_odds[0] if self.log_odds[0] > _LOG_ODDS[0] else -np.inf
        return np.asarray(expit(np.interp(t, self.log_fades, self.log_odds, least, np.inf)))[()]

    def ppf(self, u: ArrayLike) -> Floats:
        """The inverse of `cdf`."""
        return np.asarray(np.exp(np.interp(logit(u), self.log_odds, self.log_fades, -np.inf)))[()]

    def rvs(self, size: Size = 1, random_state: RandomState = None) -> Floats:
        """Independent fades."""
        return self.ppf(np.random.default_rng(random_state).random(size))

    def mean(self) -> float:
        """The mean of z."""
        return float(np.trapezoid(np.exp(self.log_fades), expit(self.log_odds)))


def _title(distribution: Any) -> str:
    if (family := getattr(getattr(distribution, "dist", None), "name", None)) is None:
        return name_of(distribution)
    named = [f"{key}={value}" for key, value in distribution.kwds.items()]
    return f"{family}({', '.join([*map(str, distribution.args), *named])})"


def _step(log_odds: Floats) -> Floats:
    """Coarser where no run could measure."""
    return np.where(np.abs(log_odds + 5) < 20, _STEP, 20 * _STEP)


def _rising(y: Floats, name: str) -> Floats:
    highest = np.maximum.accumulate(y)
    if (expit(highest) - expit(y)).max() > 1e-6:
        raise InputError(f"The cdf of {name} falls as the fade rises, which no CDF does.")
    return highest


def _log_odds(distribution: Any, name: str, t: Floats) -> Floats:
    parts = np.split(np.exp(t), range(_AT_ONCE, t.size, _AT_ONCE))
    shares = np.concatenate([_cdf(distribution, name, z) for z in parts])
    return np.asarray(logit(shares).clip(*_LOG_ODDS))


def _cdf(distribution: Any, name: str, z: Floats) -> Floats:
    heartbeat()
    try:
        with np.errstate(all="ignore"):
            try:
                shares = np.asarray(distribution.cdf(z), float).reshape(z.shape)
            except (TypeError, ValueError):  # It may take only one fade at a time.
                shares = np.array([distribution.cdf(each) for each in z.tolist()], float)
                shares = shares.reshape(z.shape)
    except Exception as error:
        raise InputError(
            f"The cdf of the channel {name} raised {describe_error(error)}."
        ) from error
    if (bad := ~(np.abs(shares - 0.5) <= 0.5 + 1e-6)).any():
        raise InputError(
            f"The cdf of {name} is {shares[bad][0]:g} at a fade of {z[bad][0]:.3g}, and not a "
            "probability. Are its parameters in range?"
        )
    return shares.clip(0, 1)
