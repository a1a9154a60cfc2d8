"""How truly `fsoharq play` plays: python benchmarks/playback.py

First, the fades a second of the smooth process beside those of two real ground links, given each
link's scintillation index and coherence time alone. Then 20 s of playback at 100 mW on a realistic
simulated bench with randomised true parameters, for each oscilloscope.
"""

import math
from pathlib import Path
from tempfile import TemporaryDirectory

from fsoharq.core import Lognormal
from fsoharq.core.channel.correlation import time_statistics
from fsoharq.core.outage.process import smooth_fades
from fsoharq.drivers.sim import SimConfig
from fsoharq.testbed import parse_experiment, play
from fsoharq.testbed.operations.simulated import simulated_bench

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


if __name__ == "__main__":
    fade_rates()
    with TemporaryDirectory() as name:
        errors(Path(name))
