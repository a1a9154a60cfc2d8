"""What feedback of the SNR gains over the best powers that use ACKs alone, as the feedback ages.

    python benchmarks/feedback.py
    python benchmarks/feedback.py coverage

The scenario is the paper's, but for the budget. The fading is the Markov process, and the feedback
is one round interval old, which is given in coherence times. Both sides are optimised for each row.
The last column is the average power at which `exact` comes within 0.01% of `feedback`.

`coverage` counts how often the 95% intervals of a run with feedback hold its theory, in 400 runs
of an ideal bench with stratified sampling, and with plain.
"""

import sys
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.special import ndtr

from fsoharq.core import Channel, Plan, Scenario, allocate, least_average_power
from fsoharq.core.estimation.design import Sampler, sampler_for
from fsoharq.core.estimation.estimates import estimate

COHERENCE_S = 0.01
LINK = Scenario(Channel(2.296, 1.822, 4), average_w=0.075, coherence_time_s=COHERENCE_S)
# The scheme, the age over the coherence time, and the budget in watts
CASES = [
    *((scheme, 0, 0.05) for scheme in ("arq", "cc", "ir")),
    *(("cc", age, 0.075) for age in (0, 0.03, 0.1, 0.3, 1, 3)),
    *((scheme, 0.1, 0.075) for scheme in ("arq", "ir")),
]
PACKETS = 4_000_000
RHO = 0.439  # the Gaussian process's correlation at which that of the fades is 1/e


def simulated(plan: Plan, age: float) -> tuple[float, float]:
    """The outage and the power of a plain Monte Carlo, which takes only the policy from fsoharq."""
    generator, rho = np.random.default_rng(1), RHO**age
    turbulence = [generator.gamma(shape, 1 / shape, PACKETS) for shape in (2.296, 1.822)]
    quantiles = np.sort(np.prod(turbulence, axis=0) * generator.random(PACKETS) ** (1 / 16))
    g = generator.standard_normal((4, PACKETS))
    for j in range(1, 4):
        g[j] = rho * g[j - 1] + np.sqrt(1 - rho**2) * g[j]
    fades = quantiles[(ndtr(g) * (PACKETS - 1)).astype(int)]
    powers = plan.policy.powers_on(plan.scenario, fades)
    snrs = 1e6 * fades**2 * powers**2 / (2 * np.pi * np.e)
    if plan.scenario.scheme == "ir":
        bits = np.log2(1 + snrs).cumsum(axis=0) / 2
    else:
        combine = np.add if plan.scenario.scheme == "cc" else np.maximum
        bits = np.log2(1 + combine.accumulate(snrs)) / 2
    failed = bits <= 2
    return failed[-1].mean(), (powers[0] + (powers[1:] * failed[:-1]).sum(axis=0)).mean()


def gain() -> None:
    print("| Scheme | Age | P0 | `exact` | `feedback` | Monte Carlo | Gain | `exact` needs |")
    print("|---|---|---|---|---|---|---|---|")
    for scheme, age, budget_w in CASES:
        interval_s = age * COHERENCE_S
        scenario = replace(LINK, scheme=scheme, round_interval_s=interval_s, average_w=budget_w)
        blind, plan = allocate(scenario, "exact").theory.outage[-1], allocate(scenario, "feedback")
        outage, (counted, counted_w) = plan.theory.outage[-1], simulated(plan, age)
        needed_w = least_average_power(scenario, 1.0001 * outage).theory.average_power_w
        print(
            f"| `{scheme}` | {age:g} | {budget_w * 1e3:g} mW | {blind:.3g} "
            f"| {outage:.3g} on {plan.theory.average_power_w * 1e3:.1f} mW "
            f"| {counted:.3g} on {counted_w * 1e3:.1f} mW "
            f"| {blind / outage:.1f}× | {needed_w * 1e3:.0f} mW |",
            flush=True,
        )


def _held(plan: Plan, sampler: Sampler, packets: int, seed: int) -> tuple[bool, bool]:
    scenario, tally, theory = plan.scenario, sampler.new_tally(), plan.theory
    while tally.packets < packets:
        batch = sampler.next_packets(tally, seed, 0)
        fades = batch.fades[: packets - tally.packets].T
        powers = plan.policy.powers_on(scenario, fades)
        failed = scenario.receiver.failing(powers, fades)
        spent_w = powers[0] + (powers[1:] * failed[:-1]).sum(axis=0)
        sent = 1 + failed[:-1].sum(axis=0).astype(int)
        columns = batch.stratum, batch.weight, sent, failed[-1] == 0, spent_w
        for packet in zip(*(column.tolist() for column in columns), strict=False):
            tally.add(*packet)
    found = estimate(tally, plan.powers_w, scenario.rate)
    low_w, high_w = found.average_power_interval_w
    outage_held = found.low[-1] <= theory.outage[-1] <= found.high[-1]
    return low_w <= theory.average_power_w <= high_w, outage_held


def coverage() -> None:
    print("| Age over coherence time | Sampling | Packets | Average power | Outage |")
    print("|---|---|---|---|---|")
    for age in (0, 0.1, 1):
        plan = allocate(replace(LINK, round_interval_s=age * COHERENCE_S), "feedback")
        for sampling, packets in product(("stratified", "plain"), (300, 2000)):
            sampler = sampler_for(sampling, plan.scenario, plan.policy.typical_w(plan.powers_w))
            power, outage = np.mean([_held(plan, sampler, packets, n) for n in range(400)], axis=0)
            print(f"| {age:g} | {sampling} | {packets} | {power:.1%} | {outage:.1%} |", flush=True)


if __name__ == "__main__":
    coverage() if sys.argv[1:] == ["coverage"] else gain()
