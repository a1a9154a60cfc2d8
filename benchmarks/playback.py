"""How truly `fsoharq play` plays: python benchmarks/playback.py

First, the fades a second of the smooth process beside those of two real ground links, given each
link's scintillation index and coherence time alone. Then 20 s of playback at 100 mW on a realistic
simulated bench with randomised true parameters, for each oscilloscope.

`python benchmarks/playback.py campaign` gives a campaign's figures instead: the true mean power at
the modem against the stated one, and how often the interval holds the long-run loss.
"""

import math
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.ndimage import maximum_filter1d

from fsoharq.core import Channel, Lognormal, Recording
from fsoharq.core.channel.correlation import time_statistics
from fsoharq.core.outage.bursts import independent_time_s
from fsoharq.core.outage.process import smooth_fades
from fsoharq.drivers.sim import SimBench, SimConfig
from fsoharq.testbed import parse_experiment, play
from fsoharq.testbed.operations.simulated import simulated_bench
from fsoharq.testbed.planning.campaign import PlaybackPlan, PlayedChannel, Stretch
from fsoharq.testbed.results.campaign import count_of

# Scintillation index, coherence time, and fades a second below the 10%, 1% and 0.1% levels.
LINKS = {"weak": (0.06, 4.1e-3, (27, 3.7, 0.47)), "moderate": (0.32, 13e-3, (21, 3.9, 0.67))}
CHANNELS = {
    "lognormal, σ = 0.25": "model = 'lognormal'\nsigma = 0.25\ncoherence_time = '4 ms'",
    "the paper's": "coherence_time = '10 ms'",
}
SCOPES = ("rigol-dho", "keysight-infiniivision", "rigol-ds1000z", "tektronix")


def fade_rates():
    print("| Link | Fades a second, played | Real |\n|---|---|---|")
    for name, (index, coherence_s, real) in LINKS.items():
        fades = smooth_fades(Lognormal(math.sqrt(math.log1p(index))), coherence_s, 10**6, seed=1)
        found = time_statistics(fades.in_order, fades.interval_s).crossings
        print(f"| {name} | {', '.join(f'{each.rate_hz:.2g}' for each in found)} | {real} |")


def errors(folder):
    print("\n| Oscilloscope | Channel | Error, dB rms | With clipping |\n|---|---|---|---|")
    for seed, scope in enumerate(SCOPES):
        config = SimConfig(
            attenuator="keysight-33500b", detector=scope, realistic=True, randomise=True, seed=seed
        )
        with simulated_bench(config, path=folder / "bench.toml") as (bench, calibration):
            calibration.save(bench.calibration_path)
            for name, table in CHANNELS.items():
                experiment = parse_experiment(f"run.seed = 1\n[channel]\n{table}")
                found = play(experiment, bench, power_w=0.1, arm=True, duration_s=20).fidelity
                rms_db = found.rms_error_db, found.rms_error_with_clipping_db
                print(f"| {scope} | {name} | {rms_db[0]:.3f} | {rms_db[1]:.3f} |", flush=True)


class TrueMeans:
    """A counter that notes the simulator's own mean power over a period."""

    def __init__(self, path):
        self.path, self.means_dbm = path, []

    def start(self):
        waveform = self.path.voltage.waveform
        times_s = time.monotonic() + np.arange(waveform.levels.size) / waveform.rate_hz
        self.means_dbm.append(10 * math.log10(self.path.received_at(times_s).mean()) + 30)

    def stop(self):
        return 1, 0


def mean_powers(folder):
    print("| Source | Worst error of the mean, dB |\n|---|---|")
    channel = {"model": "lognormal", "sigma": [0.1, 0.7, 1.5], "coherence_time": "10 ms"}
    sources = {None: (-22, -27), "thorlabs-itc4000": (5, -10, -20)}
    for laser, powers_dbm in sources.items():
        errors_db, received = [], [f"{each} dBm" for each in powers_dbm]
        night = {"channel": channel, "playback": {"received": received, "duration": "0.2 s"}}
        night["playback"]["settle"] = "0 s"
        for seed in range(4):
            sim = SimBench(SimConfig(laser, "keysight-33500b", randomise=True, seed=seed))
            served = simulated_bench(sim.config, path=folder / "b.toml", serve=lambda _, s=sim: s)
            with served as (bench, calibration):
                calibration.save(bench.calibration_path)
                counter, out = TrueMeans(sim.path), folder / f"{laser}{seed}.sqlite"
                stated = play(night, bench, arm=True, counter=counter, out=out).to_dataframe()
            errors_db += list(np.abs(stated.received_dbm - counter.means_dbm))
        print(f"| {laser or 'a transmitter'} | {max(errors_db):.3f} |", flush=True)


def coverage(samples=50_000, stretches=200):
    """Stretches of 5 s of the paper's channel, through modems under their sensitivity 0.2%, 4% and
    50% of the time."""
    fades = smooth_fades(Channel(2.296, 1.822, 4), 0.01, samples * stretches, seed=1)
    step_s, parts = fades.interval_s, fades.in_order.reshape(stretches, samples)
    times_s = [independent_time_s(Recording.in_time(z, step_s, samples / 200)) for z in parts]
    print("\n| Time to lock again | Sensitivity given | Least coverage |\n|---|---|---|")
    for relock_s in (0, 0.02, 0.05, 0.3):
        held = {True: [], False: []}
        for sensitivity in np.quantile(parts, (0.002, 0.04, 0.5)):
            size = round(relock_s / step_s) + 1
            faint = fades.in_order < sensitivity
            lost = maximum_filter1d(faint, size, origin=(size - 1) // 2, mode="wrap")
            loss, lost = lost.mean(), lost.reshape(parts.shape)[:, ::10]
            for given, shares in held.items():
                stated = sensitivity if given else None
                plan = PlaybackPlan(0, 1, 5, stated, 1, 0, 1, 0, 1e3, Stretch(1, None, 0, 0))
                hits = 0
                for z, frames, time_s in zip(parts, lost, times_s, strict=True):
                    channel = PlayedChannel("", {}, (), step_s, samples, time_s)
                    found = count_of(plan, channel, z, (0, 0, 5), (frames.size, frames.sum()), None)
                    hits += found.low <= loss <= found.high
                shares.append(hits / stretches)
        for given, shares in held.items():
            print(f"| {relock_s} s | {given} | {min(shares):.3f} |", flush=True)


if __name__ == "__main__":
    with TemporaryDirectory() as name:
        if sys.argv[1:] == ["campaign"]:
            mean_powers(Path(name))
            coverage()
        else:
            fade_rates()
            errors(Path(name))
