"""A path that fades by itself, smoothly in time."""

import math
import random

import numpy as np

from ..config import SimConfig
from .signals import Floats, GainProcess

_KNOT_LAG = 1 / 32  # λt from one knot of a record to the next
_MOST_KNOTS = 1 << 20
_SCORES = np.linspace(-8.0, 8.0, 3201)
_BELOW = np.array([math.erfc(-score / math.sqrt(2)) / 2 for score in _SCORES])


def _log_gamma_quantiles(shape: float) -> Floats:
    """ln X at each of `_SCORES`, for X gamma-distributed with mean 1."""
    spread = 10 / math.sqrt(shape)
    logs = np.linspace(-spread - 45 / shape, math.log1p(spread + 45 / shape), 100_001)
    density = np.exp(shape * (logs - np.expm1(logs)))
    below = np.cumsum(density[1:] + density[:-1])
    return np.asarray(np.interp(_BELOW, below / below[-1], logs[1:]))


def _factor(logs: Floats, score: Floats) -> Floats:
    return np.exp(np.interp(score, _SCORES, logs))


def _rate_times_coherence(tables: list[Floats]) -> float:
    """The λt at which the autocovariance of z itself has fallen to 1/e."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    weights = weights / weights.sum()

    def product_moment(rho: float) -> float:
        later = rho * nodes[:, None] + math.sqrt(1 - rho * rho) * nodes
        return math.prod(
            float(weights * _factor(logs, nodes) @ _factor(logs, later) @ weights)
            for logs in tables
        )

    lags = np.linspace(5.0, 0.0, 51)
    moments = np.array([product_moment((1 + lag) * math.exp(-lag)) for lag in lags])
    floor = product_moment(0.0)
    return float(np.interp(1 / math.e, (moments - floor) / (moments[-1] - floor), lags))


class PathFading:
    """Each factor of z is a standard normal process, mapped through its own quantile function.

    So z has the channel's distribution at every instant. The correlation is (1 + λt)·e^(−λt),
    which can be advanced exactly over any interval, however irregular the readings.
    """

    def __init__(self, config: SimConfig) -> None:
        self._tables = [_log_gamma_quantiles(config.alpha), _log_gamma_quantiles(config.beta)]
        if config.xi is not None:
            self._tables.append(np.log(_BELOW) / config.xi**2)
        self._rate = _rate_times_coherence(self._tables) / config.coherence_s
        self._gauss = random.Random(f"fading {config.seed}").gauss
        # Each process's value and its slope over λ: independent standard normals at any instant.
        self._states = [(self._gauss(), self._gauss()) for _ in self._tables]
        self._time_s = 0.0
        self._random = np.random.default_rng([config.seed, 1])

    def at(self, time_s: float) -> float:
        """z at a time no earlier than the last."""
        if time_s > self._time_s:
            self._advance(min(50.0, self._rate * (time_s - self._time_s)))
            self._time_s = time_s
        pairs = zip(self._states, self._tables, strict=True)
        return math.exp(sum(np.interp(value, _SCORES, logs) for (value, _), logs in pairs))

    __call__ = at

    def over(self, start_s: float, duration_s: float) -> GainProcess:
        """z all through a record, after which the process stands at that record's end."""
        self.at(start_s)
        count = min(math.ceil(self._rate * duration_s / _KNOT_LAG), _MOST_KNOTS)
        lag = min(50.0, self._rate * duration_s / count)
        first, shared, second = _noise_factor(lag)
        draws = self._random.standard_normal((len(self._tables), count + 1, 2))
        states = draws @ np.array([[first, shared], [0, second]])
        states[:, 0] = self._states
        # Each pass doubles the number of earlier noise inputs that a state includes.
        reach = 1
        while reach <= count and reach * lag < 30:
            a, b, d = _step(reach * lag)
            states[:, reach:] += states[:, :-reach] @ np.array([[a, -b], [b, d]])
            reach *= 2
        self._states = [(value, slope) for value, slope in states[:, -1].tolist()]
        self._time_s += duration_s
        pairs = zip(states[..., 0], self._tables, strict=True)
        logs = np.sum([np.interp(values, _SCORES, table) for values, table in pairs], axis=0)
        knots_s = np.linspace(0, duration_s, count + 1)
        return GainProcess(
            lambda times_s: np.interp(times_s, knots_s, logs), duration_s / count / 2
        )

    def _advance(self, lag: float) -> None:
        (a, b, d), (first, shared, second) = _step(lag), _noise_factor(lag)
        for index, (value, slope) in enumerate(self._states):
            draw = self._gauss()
            self._states[index] = (
                a * value + b * slope + first * draw,
                d * slope - b * value + shared * draw + second * self._gauss(),
            )


def _step(lag: float) -> tuple[float, float, float]:
    """Over this λt, a state is multiplied by [[a, b], [−b, d]]."""
    decay = math.exp(-lag)
    return decay * (1 + lag), decay * lag, decay * (1 - lag)


def _noise_factor(lag: float) -> tuple[float, float, float]:
    """The lower triangle of the noise that makes up the covariance which a step takes away."""
    a, b, d = _step(lag)
    first = math.sqrt(max(0.0, 1 - a * a - b * b))
    shared = b * (a - d) / first if first > 1e-6 else 0.0
    return first, shared, math.sqrt(max(0.0, 1 - b * b - d * d - shared * shared))
