"""How often a replay's 95% interval holds the link's outage. Prints a Markdown table.

    python benchmarks/replay.py [RECORDINGS]           fixed powers; 150 of each link by default
    python benchmarks/replay.py [RECORDINGS] fitted    powers that `exact` chose on each recording
    python benchmarks/replay.py [RECORDINGS] drifting  links whose mean or strength drifts

Each recording is 60 s at 2 kHz. The truth is the share of packets lost on four hours of the same
link, counted here without the product. The SNRs put it between 1e-2 and 3e-5, for `cc` with rounds
2, 8 and 32 ms apart. Results are grouped by the bursts of loss that each replay itself reports.

For `drifting`, the plan sees the first half of 60 s, and the truth is the outage of the whole.
"""

import math
import sys
from collections import defaultdict

import numpy as np
from scipy import signal

from fsoharq.core import Recording, Scenario, allocate
from fsoharq.core.checks import Floats

RATE_HZ, SECONDS, TRUE_PIECES = 2000, 60, 24
POWERS_W = (0.2, 0.35, 0.35, 0.35)
NEEDED = 15 * 2 * math.pi * math.e  # Σγ at R = 2
# The deviation of ln(power) in the quick fades, in the slow wander, and of the fades' strength.
LINKS = {"Weak": (0.2, 0.08, 0.25), "Moderate": (0.4, 0.3, 0.2), "Gusty": (0.25, 0.1, 0.5)}
GROUPS = {"0": 0, "1 to 19": 1, "20 to 39": 20, "40 or more": 40}


def gaussian(generator: np.random.Generator, corner_hz: float, size: int) -> Floats:
    """A smooth process of unit variance, with one pole at the corner and a cut at 200 Hz."""
    cut, pole = signal.butter(4, 200, fs=RATE_HZ), math.exp(-2 * math.pi * corner_hz / RATE_HZ)
    taps, lead = (cut[0], np.convolve(cut[1], [1, -pole])), round(3 * RATE_HZ / corner_hz)
    norm = np.linalg.norm(signal.lfilter(*taps, signal.unit_impulse(lead)))
    return np.asarray(signal.lfilter(*taps, generator.standard_normal(lead + size))[lead:] / norm)


def record(link: str, seed: int, seconds: int) -> Floats:
    generator, size = np.random.default_rng(seed), seconds * RATE_HZ
    quick, slow, gusts = LINKS[link]
    fades, wander, strength = (gaussian(generator, hz, size) for hz in (50, 1.5, 2))
    return np.exp(quick * np.exp(gusts * strength) * fades + slow * wander)


def energies(z: Floats, powers_w: tuple[float, ...], wait_s: float) -> Floats:
    """Σ(P·z)² of the packet that starts at each sample."""
    step = round(wait_s * RATE_HZ)
    starts = z.size - 3 * step
    return np.asarray(sum((w * z[j * step :][:starts]) ** 2 for j, w in enumerate(powers_w)))


def main(count: int, fitted: bool) -> None:
    print("| Link | Bursts | Replays | Truth within the interval | Truth under `high` |")
    print("|---" * 5 + "|")
    for link in LINKS:
        long = np.concatenate(
            [record(link, 10**6 + n, 600).astype(np.float32) for n in range(TRUE_PIECES)]
        )
        long /= long.mean(dtype=float)
        cases = []
        for wait_s in (0.008,) if fitted else (0.002, 0.008, 0.032):
            outages = (3e-3, 1e-3) if fitted else (1e-2, 3e-3, 1e-3, 3e-4, 3e-5)
            levels = np.quantile(energies(long, POWERS_W, wait_s), outages)
            cases += [(wait_s, *case) for case in zip(outages, NEEDED / levels, strict=True)]
        found = defaultdict(list)
        for seed in range(count):
            channel = Recording(record(link, seed, SECONDS), interval_s=1 / RATE_HZ)
            for wait_s, truth, snr in cases:
                scenario = Scenario(
                    channel, 10 * math.log10(snr), average_w=0.5, round_interval_s=wait_s
                )
                plan = allocate(scenario, *(("exact",) if fitted else ("fixed", POWERS_W)))
                true = truth
                if fitted:
                    true = np.mean(snr * energies(long, plan.powers_w, wait_s) <= NEEDED)
                replay = plan.theory.replay
                assert replay is not None
                group = [name for name, least in GROUPS.items() if replay.bursts >= least][-1]
                under = true <= replay.high[-1]
                found[group].append((under and true >= replay.low[-1], under))
        for group in filter(found.__contains__, GROUPS):
            within, under = np.mean(found[group], axis=0)
            print(f"| {link} | {group} | {len(found[group]):,} | {within:.1%} | {under:.1%} |")


def drifted(kind: str, seed: int) -> Floats:
    """The weak link with a slow change. One real link fell by 1.27 dB between its halves."""
    z = record("Weak", seed, SECONDS)
    walk = np.random.default_rng([1, seed]).standard_normal(z.size).cumsum() / math.sqrt(z.size)
    if kind == "Strength, random walk":
        return np.asarray(z ** np.exp(0.4 * walk))
    level_db = {"Mean, steady fall": np.linspace(0, -2.54, z.size), "Mean, random walk": 2 * walk}
    return np.asarray(z * 10 ** (level_db[kind] / 10))


def drifting(count: int) -> None:
    print("| Drift | Warned of | Truth within the interval | If warned | If taken as steady |")
    print("|---" * 5 + "|")
    for kind in ("Mean, steady fall", "Mean, random walk", "Strength, random walk"):
        found = []
        for seed in range(count):
            z = drifted(kind, seed)
            truth = (0.03, 0.003)[seed % 2]
            snr_db = 10 * math.log10(NEEDED / np.quantile(energies(z, POWERS_W, 0.002), truth))
            seen = Recording.in_time(z[: z.size // 2], 1 / RATE_HZ, 1000)
            steady = Recording.in_time(z[: z.size // 2], 1 / RATE_HZ, 1000)
            steady.drift = None
            row = [seen.drift is not None]
            for channel in (seen, steady):
                scenario = Scenario(channel, snr_db, average_w=0.5, round_interval_s=0.002)
                replay = allocate(scenario, "fixed", POWERS_W).theory.replay
                assert replay is not None
                row.append(replay.low[-1] <= truth <= replay.high[-1])
            found.append(row)
        warned, within, as_steady = np.array(found).T
        shares = (each.mean() for each in (warned, within, within[warned], as_steady))
        print(f"| {kind} |", " | ".join(f"{share:.0%}" for share in shares), "|")


if __name__ == "__main__":
    recordings = next((int(word) for word in sys.argv if word.isdigit()), 150)
    if "drifting" in sys.argv:
        drifting(recordings)
    else:
        main(recordings, "fitted" in sys.argv)
