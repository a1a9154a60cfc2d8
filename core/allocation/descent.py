"""A local optimum of a smooth function under constraints."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache

import numpy as np

from ..checks import Floats
from ..heartbeat import heartbeat

_STEP = 1e-5
_PENALTY = 30.0  # in score, for breaking a constraint by 1


def descend(
    judge: Callable[[Floats], Floats],
    start: Floats,
    low: Floats,
    high: Floats,
    tolerance: float,
    slopes: Callable[[Floats], Floats] | None = None,
    give_up: Callable[[Floats], bool] = lambda x: False,
) -> tuple[float, Floats]:
    """The least score near `start` and where it is, by SLSQP. The score is inf if none is feasible.

    `judge` returns the score, and then the constraints, which must be at most 0. `slopes` returns
    their gradients; without it they are finite differences. SLSQP can wander off at a cliff, so the
    best point met is kept.
    """
    from scipy.optimize import minimize

    met: list[Floats] = []

    @cache  # SLSQP asks for the parts of each point one at a time
    def judged(point: bytes) -> Floats:
        heartbeat()
        met.append(np.frombuffer(point))
        return judge(met[-1])

    def at(x: Floats) -> Floats:
        return judged(x.tobytes())

    @cache
    def sloped(point: bytes) -> Floats:
        x = np.frombuffer(point)
        if slopes:
            return slopes(x)
        # From the last variable back, since a lattice keeps the rounds before one that changed.
        nudged = [judge(x + step) for step in _STEP * np.eye(x.size)[::-1]]
        return np.asarray((np.array(nudged[::-1]) - at(x)).T / _STEP)

    path = [np.clip(start, low, high)]

    def stop_if_stuck(x: Floats) -> None:
        # In a corner its line search can stall, a hair outside the constraints.
        if give_up(x) or (len(path) > 2 and np.abs(x - path[-3]).max() < 10 * tolerance):
            raise StopIteration
        path.append(x.copy())

    with suppress(StopIteration):
        minimize(
            lambda x: at(x)[0],
            path[0],
            jac=lambda x: sloped(x.tobytes())[0].copy(),
            method="SLSQP",
            bounds=list(zip(low, high, strict=True)),
            constraints={
                "type": "ineq",
                "fun": lambda x: -at(x)[1:],
                "jac": lambda x: -sloped(x.tobytes())[1:],
            },
            callback=stop_if_stuck,
            options={"ftol": tolerance, "maxiter": 100 if slopes else 20 + 4 * start.size},
        )

    x = min(met, key=lambda x: at(x)[0] + _PENALTY * np.maximum(at(x)[1:], 0).sum())
    for attempt in range(6):  # Newton's steps back inside, by the variables that are not at a bound
        if (excess := at(x)[1:]).max() <= 0:
            break
        free = (x > low + 1e-6) & (x < high - 1e-6) | (attempt > 2)
        near = excess > -1e-3
        aim = np.where(excess > 0, excess + 1e-10 * 30**attempt, 0)[near]
        step = np.linalg.lstsq(sloped(x.tobytes())[1:][near] * free, aim)[0]
        x = np.clip(x - np.clip(step, -0.5, 0.5), low, high)
    feasible = [point for point in (*met, x) if at(point)[1:].max() <= 0]
    best = min(feasible, key=lambda x: at(x)[0], default=None)
    return (math.inf, x) if best is None else (float(at(best)[0]), best)
