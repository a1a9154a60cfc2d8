"""Packets, coverage and warnings of each sampling: the tables of docs/statistics.md.

    python benchmarks/coverage.py [TABLE ...] [--repeats 1000]

No instruments take part. The real design places the fades, a simulated receiver gives the verdicts,
and the real estimator and stopping rule read them. The truth is the channel's CDF, averaged over
the noise. Everything is seeded. The default of 10 repeats takes under a minute, and 1,000 take
about ten minutes a table.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
from scipy import signal, stats

from fsoharq.core import Channel, predict
from fsoharq.core.estimation.design import effort, sampler_for
from fsoharq.core.estimation.estimates import (
    Tally,
    compare,
    disorder,
    estimate,
    outage_interval,
    precise,
)
from fsoharq.core.estimation.sampling import is_checkpoint

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from verdicts import aimed, recording

CAP = 20_000
CHECKPOINTS = [*filter(is_checkpoint, range(CAP)), CAP]
ONE_ROUND = {"powers_w": (0.2,)}
RISING = {"powers_w": (0.1, 0.2, 0.35, 0.35)}


# Each table yields a name, a trial, a sampling, and a precision or a number of packets.
def precision_cases():
    channels = {"CC": (1e-6, "cc"), "IR": (1e-6, "ir")}
    channels["Recording"] = (1e-4, "cc", recording(200_000))
    for spread_db, noise in ((0, "quiet"), (0.25, "0.25 dB spread"), (1, "1 dB spread")):
        for name, point in channels.items():
            yield f"{name}, {noise}", aimed(*point, spread_db=spread_db), "adaptive", 0.1


def bench_cases():
    trials = {
        "10 dB weak": aimed(1e-6, gain_db=-10),
        "10 dB strong, 0.25 dB spread": aimed(1e-6, gain_db=10, spread_db=0.25),
        "1 dB in each reading, close powers": aimed(1e-6, spread_db=1, fresh=True, **RISING),
        "Added noise, 10% of the threshold": aimed(1e-6, added=0.1, **RISING),
        "Drift of 0.3 dB in 100 packets": aimed(1e-6, drift_db=3),
        "Two silent rounds, 0.25 dB spread": aimed(
            1e-6, spread_db=0.25, powers_w=(0, 0.1, 0, 0.35)
        ),
        "Outage 0.9, 0.5 dB spread": aimed(0.9, spread_db=0.5, **RISING),
    }
    for shape in ("normal", "uniform", "laplace", "skewed"):
        trials[f"One round, {shape} 0.7 dB"] = aimed(1e-6, spread_db=0.7, shape=shape, **ONE_ROUND)
    trials["α = 60, β = 50, 0.2 dB spread"] = aimed(
        1e-6, "cc", Channel(60, 50), spread_db=0.2, **RISING
    )
    steps = aimed(1e-5, channel=recording(200_000), spread_db=0.25)
    trials["Recording with 2 samples in outage, 0.25 dB spread"] = steps
    for name, trial in trials.items():
        yield name, trial, "adaptive", 0.1


def count_cases():
    for sampling in ("adaptive", "stratified"):
        for count in (10, 50, 500, 5000):
            yield f"{sampling}, 0.5 dB spread", aimed(1e-6, spread_db=0.5), sampling, count
    yield "adaptive, drift of 0.5 dB", aimed(1e-6, drift_db=0.1), "adaptive", 5000
    yield "adaptive, drift of 0.5 dB", aimed(1e-6, drift_db=0.25), "adaptive", 2000
    yield "stratified, quiet", aimed(1e-6), "stratified", 0.1
    yield "plain, outage 0.01", aimed(0.01), "plain", 2000


def waterfall_cases():
    for sampling in ("adaptive", "stratified"):
        for spread_db, shape in ((0.1, "normal"), (0.3, "skewed")):
            trial = aimed(1e-5, "ir", spread_db=spread_db, shape=shape)
            yield f"{sampling}, {shape} {spread_db} dB", trial, sampling, 0.15
    yield "stratified, skewed 0.3 dB", trial, "stratified", 1000


def dropout_cases():
    for dropout, end in ((0.05, 0.1), (1e-3, 0.1), (1e-3, 2000), (1e-3, 10_000)):
        yield f"adaptive, {dropout:g}", aimed(1e-6, dropout=dropout), "adaptive", end
    yield "stratified, 0.001", aimed(1e-6, dropout=1e-3), "stratified", 10_000


def measure(trial, sampling, end, repeats):
    """One row of a table. The coverage is the least of the rounds', power's and throughput's."""
    scenario, powers_w = trial.scenario, trial.powers_w
    cap, precision = (2000 if trial.dropout else CAP, end) if end < 1 else (end, None)
    rows, truths, busy_s = [], {}, 0.0
    for seed in range(repeats):
        busy_s -= time.process_time()
        tally = trial.run(seed, cap, precision, sampling)
        busy_s += time.process_time()
        drifted = tally.packets * bool(trial.drift_db)
        if drifted not in truths:
            truths[drifted] = trial.truth(drifted)
        p, m = truths[drifted], estimate(tally, powers_w, scenario.rate)
        truth = [*p, powers_w[0] + powers_w[1:] @ p[:-1], (1 - p[-1]) / (1 + p[:-1].sum())]
        ends = np.array(
            [m.average_power_interval_w, np.divide(m.throughput_interval, scenario.rate)]
        )
        low, high = np.append(m.low, ends[:, 0]), np.append(m.high, ends[:, 1])
        warned = disorder(tally, scenario.channel) is not None
        width = max(m.high[-1] - m.outage[-1], m.outage[-1] - m.low[-1]) / p[-1]
        floor = m.floor[-1] if m.floor else np.nan
        alarm = not compare(scenario, powers_w, m, tally).agrees
        covered = (low <= truth) & (truth <= high)
        rows.append([m.packets, width, floor, m.outage[-1] / p[-1] - 1, warned, alarm, *covered])
    packets, width, floor, bias, warned, alarms, *covered = np.transpose(rows)
    outages = predict(scenario, powers_w).outage
    spread_db = trial.spread_db + 4.34 * trial.added
    forecast = effort(
        sampler_for(sampling, scenario, powers_w), outages, cap, precision, spread_db=spread_db
    )
    return [
        f"±{end:.0%}" if precision else "a count",
        ", ".join(f"{n:,.0f}" for n in np.percentile(packets, [50, 95, 99], method="higher")),
        f"{forecast.packets:,}",
        f"{np.mean(covered, axis=1).min():.1%}",
        f"±{np.median(width):.1%}",
        f"{bias.mean():+.1%}",
        f"{np.median(floor):.2g}",
        f"{warned.mean():.1%}",
        f"{alarms.mean():.1%}",
        f"{1e3 * busy_s / packets.sum():.3f}",
    ]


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


TABLES = {
    "precision": precision_cases,
    "benches": bench_cases,
    "counts": count_cases,
    "waterfall": waterfall_cases,
    "dropouts": dropout_cases,
}
COLUMNS = (
    "Ends at | Packets: median, 95%, 99% | Forecast | Coverage | Half-width | Bias | Floor "
    "| Warned | Off theory | ms a packet"
)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}, plain")
    parser.add_argument("--repeats", type=int, default=10)
    arguments = parser.parse_args()
    for table in arguments.tables or TABLES:
        if table == "plain":
            least = min(exact_plain_coverage(p, 0.1) for p in np.geomspace(0.9, 0.01, 40))
            print(f"Plain ended at ±10% covers at least {least:.1%}, at outages from 0.9 to 0.01.")
            continue
        if table not in TABLES:
            parser.error(f"there is no table {table!r}")
        print(f"\n| {table.capitalize()} | {COLUMNS} |\n" + "|---" * 11 + "|")
        for name, *case in TABLES[table]():
            print("|", " | ".join([name, *measure(*case, arguments.repeats)]), "|", flush=True)


if __name__ == "__main__":
    main()
