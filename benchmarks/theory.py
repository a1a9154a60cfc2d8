"""Speed and quality of the theory. Each mode prints a Markdown table in under two minutes.

    python benchmarks/theory.py              speed, as ratios from this one run
    python benchmarks/theory.py accuracy     `cdf` and `pdf` against mpmath
    python benchmarks/theory.py optimality   `exact` and `throughput` against a global search

How speed is measured (our side is the best of 3 runs, and so is each baseline but the last):

- `cdf`: 100,000 fades with the table's cache cleared, against `mpmath.meijerg` at its default
  15 digits on 100 of the same fades.
- Monte Carlo: `simulate` on 10⁷ packets of 4 rounds, against NumPy drawing 10⁷ fades (two Gamma
  variables and a uniform one). Memory is the peak resident size of a new process at 10⁸ packets.
- `exact`: the paper's scenario at R = 2, 3 and 4 for both schemes, against scipy's
  `differential_evolution` with its default strategy and population on the same outage code. It is
  told the answer, and stopped as soon as it holds a feasible point within 0.1% of it; its time is
  the median of 3 seeds, and a run that never gets there counts only until it gives up. It runs
  once as users call it, a point at a time, and once vectorised over its population.
"""

import math
import statistics
import subprocess
import sys
import time
import timeit
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import mpmath
import numpy as np
from scipy.optimize import NonlinearConstraint, differential_evolution

from fsoharq.core import (
    Channel,
    Scenario,
    allocate,
    meijer_cdf,
    meijer_pdf,
    predict,
    simulate,
    thresholds,
)
from fsoharq.core.allocation.search import Goal
from fsoharq.core.channel.gamma_gamma import _tabulate
from fsoharq.core.checks import Floats

CHANNEL = Channel(2.296, 1.822, 4)
Row = tuple[str, str]

MEMORY_PROBE = """
import sys, psutil
from fsoharq.core import Channel, Scenario, simulate
simulate(Scenario(Channel(2.296, 1.822, 4), scheme="ir"), [0.05] * 4, 10**8, 1)
if sys.platform == "win32":
    print(psutil.Process().memory_info().peak_wset)
else:
    import resource
    unit = 1 if sys.platform == "darwin" else 1024
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit)
"""


def seconds(work: Callable[[], object]) -> float:
    return min(timeit.repeat(work, number=1, repeat=3))


def cdf_speed() -> Iterator[Row]:
    z = CHANNEL.rvs(100_000, 1)
    a, b, p = CHANNEL.alpha, CHANNEL.beta, CHANNEL.xi**2
    ours = seconds(lambda: (_tabulate.cache_clear(), CHANNEL.cdf(z)))
    theirs = seconds(
        lambda: [mpmath.meijerg([[1], [p + 1]], [[p, a, b], [0]], a * b * x) for x in z[:100]]
    )
    yield (
        "`cdf`, 100,000 points, set-up included: speed over `mpmath.meijerg`",
        f"{theirs / 100 / (ours / len(z)):,.0f}× ({ours * 1e3:.1f} ms)",
    )


def monte_carlo_speed() -> Iterator[Row]:
    def draw(n: int = 10**7) -> Floats:
        generator, a, b = np.random.default_rng(1), CHANNEL.alpha, CHANNEL.beta
        turbulence = generator.gamma(a, 1 / a, n) * generator.gamma(b, 1 / b, n)
        return turbulence * generator.random(n) ** CHANNEL.xi**-2

    # First, since a child inherits its parent's peak on Linux, and the draws below would raise it.
    peak = int(subprocess.check_output([sys.executable, "-c", MEMORY_PROBE]))
    yield "Monte Carlo, 10⁸ packets: memory", f"{peak / 1e6:.0f} MB"
    drawing = seconds(draw)
    for scheme in ("cc", "ir"):
        ours = seconds(partial(simulate, Scenario(CHANNEL, scheme=scheme), [0.05] * 4, 10**7, 1))
        yield (
            f"Monte Carlo, 10⁷ packets, `{scheme}`: time over drawing the fades",
            f"{ours / drawing:.2f}× ({ours:.2f} s)",
        )


def evolution_seconds(scenario: Scenario, vectorised: bool, seed: int) -> float:
    """How long differential evolution takes to come within 0.1% of `exact`."""
    target = 1.001 * allocate(scenario, "exact").theory.outage[-1]
    enough, goal = math.log(scenario.channel.ppf(target)), Goal(scenario, False)

    @lru_cache(maxsize=4)  # the objective and the constraint share one evaluation
    def judged(data: bytes) -> tuple[Floats, Floats]:
        return goal.evaluate(np.frombuffer(data).reshape(-1, scenario.rounds))

    def penalised(x: Floats) -> Floats:
        score, spent = goal.evaluate(x.T)
        return np.where(spent <= 1, score, 1e3 + spent)

    options: dict[str, Any] = {"func": penalised, "vectorized": True, "updating": "deferred"}
    if not vectorised:
        options = {
            "func": lambda x: judged(x.tobytes())[0][0],
            "constraints": NonlinearConstraint(lambda x: judged(x.tobytes())[1][0], 0, 1),
        }

    def arrived(intermediate_result: Any) -> bool:
        return bool(intermediate_result.fun <= enough)

    began = time.perf_counter()
    bounds = [(1e-9, scenario.peak_w)] * scenario.rounds
    differential_evolution(
        bounds=bounds, callback=arrived, tol=0, atol=1e-6, polish=False, rng=seed, **options
    )
    return time.perf_counter() - began


def exact_speed() -> Iterator[Row]:
    scenarios = [Scenario(CHANNEL, rate=r, scheme=s) for s in ("cc", "ir") for r in (2, 3, 4)]
    ours = [seconds(partial(allocate, scenario, "exact")) for scenario in scenarios]
    yield "`exact`, J = 4, slowest of 6 scenarios", f"{max(ours):.3f} s"
    for vectorised in (False, True):
        ratios = [
            statistics.median(evolution_seconds(scenario, vectorised, seed) for seed in range(3))
            / own
            for scenario, own in zip(scenarios, ours, strict=True)
        ]
        yield (
            "`exact`, J = 4, median (range): speed over `differential_evolution`"
            + (", vectorised" if vectorised else ""),
            f"{statistics.median(ratios):.0f}× ({min(ratios):.0f}× to {max(ratios):.0f}×)",
        )


def speed() -> Iterator[Row]:
    yield from cdf_speed()
    yield from monte_carlo_speed()
    yield from exact_speed()


def log_uniform(generator: np.random.Generator, low: float, high: float) -> float:
    return math.exp(generator.uniform(math.log(low), math.log(high)))


def accuracy(points: int = 900) -> Iterator[Row]:
    """Random channels; a third each have α = β, an integer α − β, ξ² = β or ξ = ∞."""
    generator, errors = np.random.default_rng(0), []
    draw = partial(log_uniform, generator)
    for _ in range(points):
        beta = round(draw(0.5, 198) * 1024) / 1024
        alpha = generator.choice([draw(0.5, 200), beta, beta + 2])
        channel = Channel(alpha, beta, generator.choice([draw(0.3, 20), beta**0.5, math.inf]))
        z = float(channel.ppf(generator.choice([draw(1e-30, 1), generator.random()])))
        if z > 0:  # at ξ = 0.3 the deepest quantiles underflow
            ratios = (
                channel.cdf(z) / meijer_cdf(channel, z),
                channel.pdf(z) / meijer_pdf(channel, z),
            )
            errors.append(np.abs(np.subtract(ratios, 1)))
    for name, worst in zip(("cdf", "pdf"), np.max(errors, axis=0), strict=True):
        yield f"`{name}`, worst relative error at {len(errors)} points", f"{worst:.1e}"


def random_scenario(seed: int) -> Scenario:
    """J from 2 to 10, with the SNR set so that the outage is anywhere from 1e-6 to nearly 1."""
    generator = np.random.default_rng(seed)
    draw = partial(log_uniform, generator)
    alpha = draw(1, 100)
    channel = Channel(alpha, alpha * draw(0.5, 2), generator.choice([draw(0.7, 10), math.inf]))
    rounds = int(generator.integers(2, 11))
    scheme = "ir" if seed % 2 else "cc"
    scenario = Scenario(channel, 60, draw(0.3, 8), rounds, scheme, 0.2, draw(0.05, 2))
    z = thresholds(scenario, [min(scenario.peak_w, 0.4 / rounds)] * rounds)[-1]
    outage = generator.choice([generator.uniform(0.01, 0.98), draw(1e-6, 0.1)])
    return replace(scenario, snr_db=60 + 20 * math.log10(z / channel.ppf(outage)))


def global_search(goal: Goal) -> Floats:
    """Differential evolution, run once for each number of rounds in use."""
    rounds = goal.scenario.rounds

    def penalised(x: Floats) -> Floats:
        score, spent = goal.evaluate(np.pad(x.T, ((0, 0), (0, rounds - len(x)))))
        return np.where(spent <= 1, score, 1e3 + spent)

    options = {"vectorized": True, "updating": "deferred", "polish": False, "maxiter": 400}
    results = [
        differential_evolution(
            penalised, [(1e-9, goal.scenario.peak_w)] * sent, tol=0, atol=1e-5, rng=0, **options
        )
        for sent in range(1, rounds + 1)
    ]
    best = min(results, key=lambda result: result.fun).x
    return np.pad(best, (0, rounds - len(best)))


def optimality(seeds: range = range(16)) -> Iterator[Row]:
    for method in ("exact", "throughput"):
        shortfalls = []
        for scenario in map(random_scenario, seeds):
            ours = allocate(scenario, method).theory
            theirs = predict(scenario, global_search(Goal(scenario, method == "throughput")))
            if method == "exact":
                shortfalls.append(ours.outage[-1] / theirs.outage[-1] - 1)
            else:
                shortfalls.append(theirs.throughput / ours.throughput - 1)
        work = f"`{method}`, worst shortfall in {len(seeds)} random scenarios"
        yield work, f"{max(shortfalls):.1e}"


if __name__ == "__main__":
    modes = {"speed": speed, "accuracy": accuracy, "optimality": optimality}
    mode = sys.argv[1] if len(sys.argv) > 1 else "speed"
    if mode not in modes:
        sys.exit(__doc__)
    print("| Work | Measured |\n|---|---|")
    for row in modes[mode]():
        print("|", " | ".join(row), "|", flush=True)
