"""Fades that move between rounds. Each mode prints a Markdown table in about a minute.

    python benchmarks/moving.py accuracy     the outage against closed forms and Monte Carlo
    python benchmarks/moving.py optimality   `exact` against a global search
    python benchmarks/moving.py lengths      `best_lengths` against a global search
    python benchmarks/moving.py coverage     packets to ±20% at 1e-6, and how often intervals cover

The global search is scipy's `differential_evolution`. For lengths it has an outage of its own, by
bisection. Packets are independent, so `coverage` draws 100 blocks for each case and makes its 1,000
runs by resampling those. A run ends as the product's would, or at 5,120 packets.
"""

import itertools
import math
import sys
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import integrate, stats
from scipy.optimize import differential_evolution
from scipy.special import ndtr, ndtri

from fsoharq.core import Channel, Scenario, allocate, least_snr, predict, simulate, thresholds
from fsoharq.core.allocation.lengths import best_lengths
from fsoharq.core.channel.turbulence import FisherSnedecor, Lognormal
from fsoharq.core.checks import Floats
from fsoharq.core.estimation.design import sampler_for
from fsoharq.core.estimation.estimates import outage_interval, precise
from fsoharq.core.estimation.sampling import is_checkpoint
from fsoharq.core.estimation.tally import Tally
from fsoharq.core.outage.process import correlation
from fsoharq.core.outage.theory import average_power, totals

MODERATE = Channel(2.296, 1.822, 4)
CHANNELS = (MODERATE, Channel(200, 150), Channel(4, 2, 0.9), Lognormal(0.3), FisherSnedecor(4, 6))
POWERS = np.array([0.1, 0.2, 0.3, 0.35])
SCHEMES = ("cc", "ir")
Row = tuple[str, ...]


def waiting(wait: float, channel=MODERATE, **others) -> Scenario:
    return Scenario(channel, coherence_time_s=1, round_interval_s=wait, **others)


def at_outage(scenario: Scenario, outage: float) -> Scenario:
    return least_snr(scenario, outage, "fixed", POWERS[: scenario.rounds].tolist()).scenario


def two_rounds(scenario: Scenario) -> float:
    """The second round's outage, as an integral over the first round's Gaussian."""
    channel, needed = scenario.channel, 4**scenario.rate - 1
    rho = correlation(channel, 1, scenario.round_interval_s)
    first, second = math.exp(scenario.log_gain) * POWERS[:2] ** 2
    top = min(ndtri(channel.cdf(math.sqrt(needed / first))), 7)
    g = top - (top + 10) * np.linspace(1, 0, 4001) ** 3  # finest where the first round nearly does
    snr = np.minimum(first * channel.ppf(ndtr(g)) ** 2, needed)
    left = (needed - snr) / (1 if scenario.scheme == "cc" else 1 + snr)
    again = ndtr((ndtri(channel.cdf(np.sqrt(left / second))) - rho * g) / math.sqrt(1 - rho**2))
    return float(integrate.trapezoid(stats.norm.pdf(g) * again, g))


def accuracy() -> Iterator[Row]:
    yield "Outage", "Against", "Worst error"
    levels, errors = (1e-1, 1e-3, 1e-6, 1e-9), []
    for channel, scheme, level in itertools.product(CHANNELS, SCHEMES, levels):
        steady = at_outage(waiting(0, channel, scheme=scheme), level)
        got = predict(replace(steady, round_interval_s=1e-8), POWERS).outage
        errors.append(abs(got / channel.cdf(thresholds(steady, POWERS)) - 1).max())
    yield "A wait of 1e-8 coherence times", "One fade", f"{max(errors):.2%}"

    errors = []
    for shape, rounds, level in itertools.product((0.6, 2, 40), (2, 4, 10), levels):
        needed = stats.gamma.ppf(level, shape * rounds) / shape  # of Σz², which is Gamma
        scenario = waiting(50, stats.nakagami(shape), rounds=rounds)
        power = math.sqrt(15 / needed / math.exp(scenario.log_gain))
        errors.append(abs(predict(scenario, [power] * rounds).outage[-1] / level - 1))
    yield "Independent rounds, J up to 10", "A sum of Gamma variables", f"{max(errors):.2%}"

    errors = []
    for channel, scheme, wait in itertools.product(CHANNELS, SCHEMES, (0.003, 0.1, 1, 50)):
        for level in levels:
            scenario = waiting(wait, channel, scheme=scheme, rounds=2)
            scenario = at_outage(replace(scenario, round_interval_s=0), level)
            scenario = replace(scenario, round_interval_s=wait)
            if (expected := two_rounds(scenario)) > 1e-12:
                errors.append(abs(predict(scenario, POWERS[:2]).outage[1] / expected - 1))
    yield "Two rounds, waits of 0.003 to 50", "Quadrature", f"{max(errors):.2%}"

    errors, packets = [], 2_000_000
    for seed, (channel, scheme, wait) in enumerate(itertools.product(CHANNELS, SCHEMES, (0.1, 1))):
        scenario = at_outage(waiting(0, channel, scheme=scheme), 0.1)
        scenario = replace(scenario, round_interval_s=wait)
        p, run = predict(scenario, POWERS).outage[-1], simulate(scenario, POWERS, packets, seed)
        errors.append((abs(run.outage[-1] / p - 1), math.sqrt((1 - p) / (p * packets))))
    error, deviation = max(errors)
    found = f"{error:.2%}, or {error / deviation:.1f} of its deviations"
    yield "Four rounds, waits of 0.1 and 1", f"Monte Carlo, {packets:,} packets", found


def optimality() -> Iterator[Row]:
    yield "Scenario", "`exact`", "Global search", "Seconds, `exact`", "Seconds, search"
    cases = (("cc", 45, 0.2), ("cc", 55, 0.05), ("ir", 50, 0.3))
    for scheme, snr_db, wait in cases:
        scenario = waiting(wait, scheme=scheme, snr_db=snr_db)

        def penalised(x: Floats, outage_of=scenario.process.model()) -> float:  # noqa: B008
            outage = outage_of(powers := np.maximum(x, 0))  # below 0, a round is silent
            spent = float(average_power(powers, outage))
            return math.log(outage[-1]) + 20 * max(spent / 0.2 - 1, 0)

        began = time.process_time()
        ours = allocate(scenario, "exact").theory.outage[-1]
        between = time.process_time()
        bounds = [(0.01, 0.2)] + [(-0.1, 0.35)] * 3
        best = differential_evolution(
            penalised, bounds, popsize=8, maxiter=50, tol=0, polish=False, rng=0
        )
        times = (f"{between - began:.2f}", f"{time.process_time() - between:.1f}")
        name = f"`{scheme}`, {snr_db} dB, wait {wait}"
        yield name, f"{ours:.5g}", f"{math.exp(best.fun):.5g}", *times


def lost_throughput(x: Floats, scenario: Scenario, limit: float) -> Floats:
    """Minus the throughput of candidates (powers then ln lengths, candidates), with penalties."""
    powers, slots = x[: scenario.rounds], np.exp(x[scenario.rounds :])
    so_far = np.tri(scenario.rounds)[:, :, None] * slots
    log_z = np.zeros_like(powers)
    for step in 16 * 0.5 ** np.arange(30):
        snr = math.exp(scenario.log_gain) * (powers * np.exp(log_z[:, None])) ** 2
        log_z += np.where((so_far * np.log2(1 + snr)).sum(axis=1) / 2 < scenario.rate, step, -step)
    outage = scenario.channel.cdf(np.exp(log_z))
    slots[1:] *= outage[:-1]
    over = np.maximum(np.log([outage[-1] / limit, (slots * powers).sum(axis=0) / 0.2]), 0)
    return 10 * over.sum(axis=0) - scenario.rate * (1 - outage[-1]) / slots.sum(axis=0)


def lengths() -> Iterator[Row]:
    yield "Scenario", "Outage limit", "One length", "`best_lengths`", "Global search"
    cases = (
        (2, 60, 1e-2),
        (3, 50, 0.1),
        (4, 45, 0.3),
        (4, 60, 1e-2),
        (4, 60, 1e-3),
        (4, 80, 1e-4),
    )
    for rounds, snr_db, limit in cases:
        scenario = Scenario(MODERATE, snr_db, 2, rounds, "ir")
        ours = best_lengths(scenario, limit)
        theirs = differential_evolution(
            lost_throughput,
            [(1e-3, 0.35)] * rounds + [(math.log(0.01), math.log(8))] * rounds,
            (scenario, limit),
            maxiter=600,
            tol=1e-7,
            vectorized=True,
            updating="deferred",
            polish=False,
            rng=0,
        )
        uniform = f"{ours.uniform_throughput:.4f}" if ours.uniform_throughput else "out of reach"
        found = f"{ours.throughput:.4f}", f"{-theirs.fun:.4f}"
        yield f"J = {rounds}, {snr_db} dB", f"{limit:g}", uniform, *found


def runs(weight: Floats, failed: Floats, truth: Floats) -> tuple[list[int], Floats]:
    """The packets that each run takes, and the share of runs that cover each round's outage."""
    generator, looks = np.random.default_rng(0), list(filter(is_checkpoint, range(1, 5121)))
    counts, covered = [], []
    for _ in range(1000):
        taken, tally = generator.integers(weight.size, size=looks[-1]), Tally("weighted", 4)
        for n in looks:
            w, k = weight[taken[:n]], failed[taken[:n]]
            sums = np.array([np.bincount(k, w**power, 5) for power in range(3)])
            tally.estimator.restore({"sums": sums.view(np.int64)})
            if precise(tally, 0.2):
                break
        _, low, high = outage_interval(tally)
        counts.append(n)
        covered.append((low <= truth) & (truth <= high))
    return counts, np.mean(covered, axis=0)


def coverage() -> Iterator[Row]:
    yield "Scheme", "Wait", "Bench", "Outage", "Packets, median (most)", "Coverage, worst round"
    for scheme, wait, gains_db in (("cc", 0.01, (0,)), ("ir", 1, (0, -3, 3)), ("cc", 30, (0, 3))):
        scenario = at_outage(waiting(wait, scheme=scheme), 1e-6)
        sampler = sampler_for("stratified", scenario, POWERS)
        drawn = [sampler.block(1, 0, block) for block in range(100)]
        fades, weight, _ = (np.concatenate(each) for each in zip(*drawn, strict=True))
        for gain_db in gains_db:
            bench = replace(scenario, snr_db=scenario.snr_db + 2 * gain_db)
            truth = np.array(predict(bench, POWERS).outage)
            counts, covered = runs(weight, (totals(bench, POWERS, fades.T) <= 1).sum(axis=0), truth)
            packets = f"{np.median(counts):,.0f} ({max(counts):,})"
            found = f"{truth[-1]:.1e}", packets, f"{covered.min():.1%}"
            yield f"`{scheme}`", f"{wait:g}", f"{gain_db:+} dB", *found


if __name__ == "__main__":
    modes = {mode.__name__: mode for mode in (accuracy, optimality, lengths, coverage)}
    if len(sys.argv) != 2 or sys.argv[1] not in modes:
        sys.exit(__doc__)
    for number, row in enumerate(modes[sys.argv[1]]()):
        print(
            "|", " | ".join(row), "|" + ("\n" + "|---" * len(row) + "|") * (not number), flush=True
        )
