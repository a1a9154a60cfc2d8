"""`fsoharq fit`: speed and memory, accuracy, coverage of its intervals, and the model it names.

    python benchmarks/fit.py [speed | scaling | accuracy | coverage | choice | tail]

speed: a fresh process imports, reads and fits each file. Its wall time is set against that of a
process which only loads the file's numbers with NumPy. Memory is the peak resident size.

scaling: the whole command on 1.2 and 12 million samples, and the part after its imports.

accuracy: 200,000 independent samples a seed. The error is the largest relative one of the fitted
CDF from 1e-3 up, at equal mean power, since a trace in any unit cannot show where z = 1 lies. The
bound is Cramér and Rao's least standard error at 1e-3 for an unbiased fit. It grants ξ where
ξ ≥ 3, which so few samples cannot show.

coverage: 200,000 samples whose three factors each follow a Gaussian process with correlation
exp(-k/lag). The true coherence time is that of one trace twenty times as long.

choice: 1.2 million samples with a lag of 50, from each model and from a gusty link that none fits.
The named model is held against the recording, and against the truth at the level of 1e-4.

tail: the fitted power law alone, against the truth, on such traces.
"""

import math
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

from fsoharq.calibration.fit.choice import recommend
from fsoharq.calibration.fit.fitted import fit_trace
from fsoharq.calibration.fit.recording import tailed_recording_of
from fsoharq.calibration.tables import Trace
from fsoharq.core import Channel
from fsoharq.core.channel.catalogue import describe
from fsoharq.core.channel.correlation import coherence_lag
from fsoharq.core.channel.model import Model
from fsoharq.core.channel.turbulence import ExponentiatedWeibull, FisherSnedecor, Lognormal

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from traces import correlated_fades, gusty_cdf, gusty_fades, independent_fades, shaped

ROWS, SAMPLES, SEEDS = 5_000_000, 200_000, 60
CHANNELS = [
    (2.296, 1.822, 4),
    (2.064, 1.342, 4),
    (2.296, 1.822, math.inf),
    (4.2, 1.4, 1.1),
    (11.6, 10.1, 2),
    (4, 1.9, 0.7),
    (60, 40, math.inf),
]
LONG, LAG = 1_200_000, 50
MODELS = [
    Channel(4.2, 1.4, 1.1),
    Lognormal(0.4),
    Lognormal(0.3, 1.8),
    ExponentiatedWeibull(3, 1.2),
    FisherSnedecor(4, 5),
]
FIT = """
import contextlib, io, json, sys, time, psutil
import fsoharq.calibration.fit.plot
from fsoharq.testbed.cli.fit import fit
imported = time.process_time()
with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()):
    fit(sys.argv[1], sample_rate="10 kHz", json=True)
assert json.loads(out.getvalue())["samples"] == int(sys.argv[2])
if sys.platform == "win32":
    print(psutil.Process().memory_info().peak_wset)
else:
    from resource import RUSAGE_SELF, getrusage
    print(getrusage(RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
print(time.process_time(), time.process_time() - imported)
"""
LOAD = "import sys, numpy; numpy.loadtxt(sys.argv[1], delimiter=',', skiprows=1, usecols=-1)"
LAYOUTS = {
    "One column": ("power (W)", "{v:.6e}"),
    "Time and power": ("time (s),power (W)", "{t:.4f},{v:.6e}"),
    "Thorlabs: count, date, clock, power": (
        "Samples ,Date (MM/dd/yyyy) ,Time of day (hh:mm:ss) ,Power (W)",
        "{i},03/14/2024,12:{m:02d}:{s:06.3f},{v:.6E}",
    ),
}


def timed(code, *arguments):
    start = time.perf_counter()
    output = subprocess.check_output([sys.executable, "-c", code, *map(str, arguments)])
    return time.perf_counter() - start, output


def write(path, header, form):
    with path.open("w", newline="\r\n") as file:
        file.write(header + "\n")
        for start in range(0, ROWS, 100_000):
            watts = 1e-4 * independent_fades(*CHANNELS[0], 100_000, start)
            file.writelines(
                form.format(i=i, t=i / 1e4, m=i // 600_000, s=i % 600_000 / 1e4, v=v) + "\n"
                for i, v in enumerate(watts.tolist(), start)
            )


def speed():
    print("| Five million rows | File | Measured | Against `numpy.loadtxt` alone |")
    print("|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "trace.csv"
        for name, layout in LAYOUTS.items():
            write(path, *layout)
            seconds, output = timed(FIT, path, ROWS)
            peak, busy, _ = map(float, output.split())
            print(
                f"| {name} | {path.stat().st_size / 1e6:.0f} MB | {seconds:.1f} s "
                f"({busy:.1f} s of CPU), {peak / 1e6:.0f} MB | "
                f"{seconds / timed(LOAD, path)[0]:.1f}× |",
                flush=True,
            )


def scaling():
    print("| Samples | Peak memory | CPU time | After imports |\n|---|---|---|---|")
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "trace.npy"
        for size in (LONG, 10 * LONG):
            # In pieces: on Linux a child's peak memory starts from its parent's.
            stored = np.lib.format.open_memmap(path, "w+", float, (size,)).offset
            with path.open("r+b") as file:
                file.seek(stored)
                for seed in range(size // 100_000):
                    gusty_fades(100_000, LAG, seed).tofile(file)
            rows.append(np.array(timed(FIT, path, size)[1].split(), float))
            print(
                "| {:,} | {:.0f} MB | {:.1f} s | {:.1f} s |".format(size, *rows[-1] / [1e6, 1, 1])
            )
    print("| Ratio | {:.1f} | {:.1f} | {:.1f} |".format(*rows[1] / rows[0]))


def long_traces(models, seeds):
    """For the gusty link and each model: its name, its traces and its true CDF."""
    yield "Gusty link", (gusty_fades(LONG, LAG, seed) for seed in range(seeds)), gusty_cdf
    for model in models:
        rngs = map(np.random.default_rng, range(seeds))
        yield describe(model), (shaped(model.ppf, rng, LONG, LAG) for rng in rngs), model.cdf


def choice(seeds=6):
    print("| Drawn from | Named | Follows the recording | True over named share, at 1e-4 |")
    print("|---|---|---|---|")
    for name, traces, cdf in long_traces(MODELS, seeds):
        named, follows, ratios = Counter(), 0, []
        for trace in map(Trace, traces):
            fit = fit_trace(trace)
            best = recommend(trace, fit, "trace.npy")
            named[best.model] += 1
            follows += not (best.tail.outside & (abs(np.log(best.tail.ratio)) > np.log(1.5))).any()
            unit = fit.mean / (best.channel.mean() if isinstance(best.channel, Model) else 1)
            ratios.append(cdf(best.channel.ppf(1e-4) * unit) / 1e-4)
        counts = ", ".join(f"{model} {count}" for model, count in named.most_common())
        spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
        print(f"| {name} | {counts} | {follows} of {seeds} | {spread} |", flush=True)


def tail(seeds=40):
    print("| Drawn from | Share | Truth within the interval | True over fitted, median | Width |")
    print("|---|---|---|---|---|")
    shares = np.array([1e-4, 1e-5, 1e-6])
    for name, traces, cdf in long_traces(MODELS[:1], seeds):
        found = []
        for values in traces:
            tailed = tailed_recording_of(Trace(values))
            truth, (low, high) = cdf(tailed.ppf(shares) * values.mean()), tailed.interval(shares)
            found.append([(low <= truth) & (truth <= high), truth / shares, high / low])
        columns = shares, np.sum(found, axis=0)[0], *np.median(found, axis=0)[1:]
        for share, inside, ratio, width in zip(*columns, strict=True):
            print(
                f"| {name} | {share:.0e} | {inside:.0f} of {seeds} | {ratio:.1f} | {width:.0f}× |"
            )


def least_error(alpha, beta, xi):
    """The Cramér-Rao bound on F at 1e-3, with the mean, α, β and a ξ below 3 unknown."""
    shares = 1 / (1 + np.exp(-np.linspace(-12, 12, 241)))
    z = Channel(alpha, beta, xi).ppf(np.append(shares, 1e-3))

    def cdf(level, a, b, x=1):
        return Channel(alpha * a, beta * b, xi * x).cdf(
            z * level * (1 + xi**-2) / (1 + (xi * x) ** -2)
        )

    steps = 1e-3 * np.eye(4 if xi < 3 else 3)
    slopes = np.array([(cdf(*(1 + step)) - cdf(*(1 - step))) / 2e-3 for step in steps])
    of_bins = np.diff(slopes[:, :-1], prepend=0, append=0)
    information = SAMPLES * of_bins / np.diff(shares, prepend=0, append=1) @ of_bins.T
    return math.sqrt(slopes[:, -1] @ np.linalg.solve(information, slopes[:, -1])) / 1e-3


def accuracy():
    print("| α, β, ξ | Within 10% | Median error | Worst | Scatter at 1e-3 | Bound |")
    print("|---|---|---|---|---|---|")
    shares = np.geomspace(1e-3, 0.999, 40)
    for truth in CHANNELS:
        levels = Channel(*truth).ppf(shares) * (1 + truth[2] ** -2)
        fits = [fit_trace(Trace(independent_fades(*truth, SAMPLES, s))) for s in range(SEEDS)]
        errors = np.array([fit.channel.cdf(levels / (1 + fit.xi**-2)) / shares - 1 for fit in fits])
        worst = np.abs(errors).max(axis=1)
        print(
            f"| {str(truth)[1:-1]} | {np.sum(worst < 0.1)} of {SEEDS} | {np.median(worst):.1%} | "
            f"{worst.max():.1%} | {errors[:, 0].std():.1%} | {least_error(*truth):.1%} |",
            flush=True,
        )


def coverage():
    print("| α, β, ξ | Lag | α | β | ξ | Index | Coherence time | Tail | False warnings |")
    print("|---|---|---|---|---|---|---|---|---|")
    for truth, lag in zip([CHANNELS[i] for i in (0, 3, 4, 5)], (100, 30, 10, 3), strict=True):
        alpha, beta, c = truth[0], truth[1], truth[2] ** -2
        index = (1 + 1 / alpha) * (1 + 1 / beta) * (1 + c) ** 2 / (1 + 2 * c) - 1
        coherence = coherence_lag(correlated_fades(*truth, 20 * SAMPLES, lag, SEEDS))[0]
        covered, alarms = [], 0
        for seed in range(SEEDS):
            fit = fit_trace(Trace(correlated_fades(*truth, SAMPLES, lag, seed), 1.0))
            intervals = [fit.alpha_interval, fit.beta_interval, fit.xi_interval]
            intervals += [fit.scintillation_interval, fit.coherence_interval_s]
            pairs = zip((*truth, index, coherence), intervals, strict=True)
            tail = Channel(*truth).cdf(fit.tail.level * fit.mean)
            inside = np.mean((fit.tail.low <= tail) & (tail <= fit.tail.high))
            covered.append([*(low <= value <= high for value, (low, high) in pairs), inside])
            alarms += fit.tail.misses.any() or any("drifts" in text for text in fit.warnings)
        cells = " | ".join(f"{share:.0%}" for share in np.mean(covered, axis=0))
        print(f"| {str(truth)[1:-1]} | {lag} | {cells} | {alarms} of {SEEDS} |", flush=True)


if __name__ == "__main__":
    modes = {mode.__name__: mode for mode in (speed, scaling, accuracy, coverage, choice, tail)}
    modes[[*sys.argv, "speed"][1]]()
