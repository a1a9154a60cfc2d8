"""Coverage and width of the 95% intervals over 400 seeds: the tables of docs/statistics.md.

No instruments take part. Fades come from the paper's moderate channel through the real design, a
verdict is a comparison with a threshold, and the estimates come from the real estimator. The truth
is the channel's CDF, averaged over the detector's noise. Everything is seeded, so the tables are
the same on any machine.

1. Levels: 60 thresholds, at outages evenly spaced in the logarithm from 0.3 to 1e-6.
2. Points: four-round Chase combining with fresh noise in each round, ended by `precise` or at a
   fixed count. Here average power, throughput and the agreement test are checked too.
3. Plain sampling ended by `precise`, without the scatter of seeds: binomial sums over all paths.
"""

import numpy as np
from scipy import signal, stats

from fsoharq.core import Channel, Scenario, thresholds
from fsoharq.core.estimation.agreement import compare
from fsoharq.core.estimation.estimates import Tally, estimate, outage_interval, precise
from fsoharq.core.estimation.sampling import BLOCK, draw, weights

SEEDS = 400
CAP = 20_000
COUNTS = (50, 137, 500, 2000, 3333, CAP)
CHECKPOINTS = [m << k for k in range(5, 12) for m in (4, 5, 6, 7)] + [16_384, CAP]
CHANNEL = Channel(2.296, 1.822, 4)
POWERS = np.array([0.1, 0.2, 0.35, 0.35])


def in_db(sigma_db):
    return lambda normal: 10 ** (sigma_db * normal / 10)


# Each bench gives the factor on a threshold, from a standard normal variate.
BENCHES = {
    "Quiet": in_db(0),
    "6 dB weak": lambda normal: 10**0.6 + 0 * normal,
    "6 dB strong": lambda normal: 10**-0.6 + 0 * normal,
    "Added noise, 10% of the threshold": lambda normal: 1 + 0.1 * normal,
    "Gain noise, 0.1 dB": in_db(0.1),
    "Gain noise, 0.5 dB": in_db(0.5),
    "Gain noise, 1 dB": in_db(1),
}

# sampling, SNR in dB, gain in dB, gain noise in dB, and a precision or a number of packets
POINTS = [
    ("stratified", 60, 0, 0, 137),
    ("stratified", 60, 0, 0, 2000),
    ("stratified", 30, 0, 0, 2000),
    ("stratified", 100, 0, 0.5, 2000),
    ("stratified", 60, 0, 0, 0.10),
    ("stratified", 100, 0, 0, 0.05),
    ("stratified", 100, -6, 0, 0.05),
    ("stratified", 100, 0, 0.1, 0.05),
    ("stratified", 80, 0, 0.5, 0.10),
    ("stratified", 80, 0, 1, 0.20),
    ("plain", 60, 0, 0, 2000),
    ("plain", 50, 0, 0, 0.10),
]


def fades_of(sampling, seed):
    blocks = [draw(sampling, seed, 0, block) for block in range(-(-CAP // BLOCK))]
    u, _, stratum = (np.concatenate(part)[:CAP] for part in zip(*blocks, strict=True))
    return CHANNEL.ppf(u), stratum


def tally_of(sampling, stratum, failed_rounds, rounds):
    size = weights(sampling).size * (rounds + 1)
    counts = np.bincount(stratum * (rounds + 1) + failed_rounds, minlength=size)
    return Tally.from_counts(sampling, counts.reshape(-1, rounds + 1))


def scan_levels(runs):
    """Print the first table, and return the least coverage in it."""
    limits = CHANNEL.ppf(np.geomspace(0.3, 1e-6, 60))
    nodes, mass = np.polynomial.hermite_e.hermegauss(21)
    print("| Bench | " + " | ".join(f"{n:,}" for n in COUNTS) + " |")
    print("|---" * (len(COUNTS) + 1) + "|")
    least = 1.0
    for name, factor in BENCHES.items():
        truth = CHANNEL.cdf(limits[:, None] * factor(nodes)) @ mass / mass.sum()
        results = []
        for seed, (fade, stratum) in enumerate(runs):
            seen = fade / factor(np.random.default_rng(seed).standard_normal(CAP))
            # The thresholds fall, so they can stand for the rounds of one long packet.
            failed = limits.size - np.searchsorted(limits[::-1], seen)
            tallies = (tally_of("stratified", stratum[:n], failed[:n], limits.size) for n in COUNTS)
            results.append([outage_interval(tally) for tally in tallies])
        outage, low, high = np.moveaxis(np.array(results), 2, 0)
        covered = ((low <= truth) & (truth <= high)).mean(axis=0).min(axis=1)
        width = np.median(np.maximum(high - outage, outage - low) / truth, axis=0).max(axis=1)
        cells = (f"{c:.1%} ±{w:.{int(w < 0.2)}%}" for c, w in zip(covered, width, strict=True))
        print(f"| {name} | " + " | ".join(cells) + " |", flush=True)
        least = min(least, covered.min())
    return least


def noisy_limits(scenario, gain_db, noise_db, rng, packets):
    """Shape (packets, rounds): thresholds, which fall as one over the root of Σ(gain × power)²."""
    gains = 10 ** ((gain_db + noise_db * rng.standard_normal((packets, POWERS.size))) / 10)
    first = thresholds(scenario, POWERS)[0] * POWERS[0]
    return first / np.sqrt(((gains * POWERS) ** 2).cumsum(axis=1))


def run_point(sampling, stratum, failed, end):
    """The tally after `end` packets, or, for a fraction, at the first count that is precise."""
    for n in [end] if end > 1 else CHECKPOINTS:
        tally = tally_of(sampling, stratum[:n], failed[:n], POWERS.size)
        if end < 1 and precise(tally, end):
            break
    return tally


def measure_points(runs):
    """Print the second table, and return each sampling's least coverage in it."""
    print(
        "| Point | Last outage | Ends at | Packets | Outage | Power | Throughput | Bias | Alarms |"
    )
    print("|---" * 9 + "|")
    least = dict.fromkeys(runs, 1.0)
    for sampling, snr_db, gain_db, noise_db, end in POINTS:
        scenario = Scenario(CHANNEL, snr_db)
        many = noisy_limits(scenario, gain_db, noise_db, np.random.default_rng(SEEDS), 500_000)
        p = CHANNEL.cdf(many).mean(axis=0)
        power = POWERS[0] + POWERS[1:] @ p[:-1]
        truth = np.array([*p, power, scenario.rate * (1 - p[-1]) / (1 + p[:-1].sum())])
        rows = []
        for seed, (fade, stratum) in enumerate(runs[sampling]):
            limits = noisy_limits(scenario, gain_db, noise_db, np.random.default_rng(seed), CAP)
            tally = run_point(sampling, stratum, (fade[:, None] <= limits).sum(axis=1), end)
            m = estimate(tally, POWERS, scenario.rate)
            ends = zip(m.average_power_interval_w, m.throughput_interval, strict=True)
            low, high = (np.append(a, b) for a, b in zip((m.low, m.high), ends, strict=True))
            alarm = not compare(scenario, POWERS, m, tally).agrees
            rows.append([m.packets, m.outage[-1], alarm, *((low <= truth) & (truth <= high))])
        _, outage, alarms, *covered = np.mean(rows, axis=0)
        name = f"{snr_db} dB"
        name += ", plain" * (sampling == "plain") + f", {-gain_db} dB weak" * bool(gain_db)
        name += f", noise {noise_db} dB" * bool(noise_db)
        print(
            f"| {name} | {p[-1]:.2g} | {'a count' if end > 1 else f'±{end:.0%}'} "
            f"| {np.median(rows, axis=0)[0]:,.0f} | {min(covered[:-2]):.1%} | {covered[-2]:.1%} "
            f"| {covered[-1]:.1%} | {outage / p[-1] - 1:+.1%} | {alarms:.1%} |",
            flush=True,
        )
        least[sampling] = min(least[sampling], *covered)
    return least


def exact_plain_coverage(outage, relative):
    """The chance that a plain point ended by precision covers, summed over every path to a stop."""
    going, done, covered = np.ones(1), 0, 0.0  # going[k]: k failures so far, and no stop yet
    for n in CHECKPOINTS:
        going = signal.fftconvolve(going, stats.binom.pmf(range(n - done + 1), n - done, outage))
        done = n
        for k in np.flatnonzero(going > 1e-7):
            tally = Tally.from_counts("plain", np.array([[n - k, k]]))
            if n == CAP or precise(tally, relative):
                _, low, high = outage_interval(tally)
                covered += going[k] * (low[0] <= outage <= high[0])
                going[k] = 0
    return covered


def main():
    runs = {how: [fades_of(how, seed) for seed in range(SEEDS)] for how in ("stratified", "plain")}
    levels = scan_levels(runs["stratified"])
    print()
    points = measure_points(runs)
    exact = min(exact_plain_coverage(p, 0.1) for p in np.geomspace(0.9, 0.01, 40))
    print("\n| Least coverage | Target | Measured |\n|---|---|---|")
    for name, least in {
        "Stratified, 400 seeds": min(levels, points["stratified"]),
        "Plain, 400 seeds": points["plain"],
        "Plain ended at ±10%, exact, at 40 outages from 0.9 to 0.01": exact,
    }.items():
        print(f"| {name} | 93% | {least:.1%} |")


if __name__ == "__main__":
    main()
