"""Accuracy and safety of `calibrate` on simulated benches with randomised true parameters.

Each bench is calibrated through the real drivers with a limit of 350 mW. The curves are then
compared with the simulator's truth: launch power at 500 set-points from 5% to 100% of the limit,
and the fade at 500 from 0 to 45 dB. Each figure is the worst over a row's benches. "Covered" is
the share of 500 random pairs of power and fade whose true error is within the stated uncertainty.
The time is the median of `calibrate` alone, and the last row has the simulator's realistic timing.

Usage: python benchmarks/calibration.py [FACTOR]    (FACTOR times as many benches)
"""

import os
import sys
import time
from statistics import median

import numpy as np

from fsoharq.calibration.bench.procedure import calibrate
from fsoharq.drivers.rig import open_rig
from fsoharq.drivers.safety.guard import Limits
from fsoharq.drivers.sim import SimBench, SimConfig

LIMIT_W, FADES_DB, POINTS = 0.35, 45.0, 500
ROWS = [
    ("Default drivers", 20, {}),
    ("`arroyo`, `oz-dd100`", 4, {"laser": "arroyo", "attenuator": "oz-dd100"}),
    ("`keysight-infiniivision`", 2, {"detector": "keysight-infiniivision"}),
    ("`rigol-ds1000z`", 2, {"detector": "rigol-ds1000z"}),
    ("`tektronix`", 2, {"detector": "tektronix"}),
    ("No attenuator", 4, {"attenuator": None}),
    ("Realistic timing", 1, {"realistic": True}),
]


def trial(seed, config):
    serial = f"c{os.getpid()}x{seed}"
    with SimBench(SimConfig(serial=serial, seed=seed, randomise=True, **config)) as sim:
        label, truth = sim.label, sim.path.truth
        limits = Limits(label.max_current_a, LIMIT_W)
        with open_rig(label.connections, limits, label.wavelength_m) as rig:
            rig.laser.on()  # Waits for the watchdog to start, which is not calibration's time.
            start = time.perf_counter()
            found = calibrate(
                rig, path_loss_db=label.path_loss_db, volts_per_watt=label.volts_per_watt
            )
            seconds = time.perf_counter() - start
    asked_w = np.linspace(0.05, 1, POINTS) * found.laser.max_power_w
    ratios = np.array([truth.light_w(found.laser.current_a(w)) for w in asked_w]) / asked_w
    fades_db = np.zeros(POINTS)
    if found.attenuator is not None:
        asked_db = np.linspace(0, min(FADES_DB, found.attenuator.range_db), POINTS)
        settings_db = found.attenuator.command_db(asked_db) - rig.attenuation_range_db[0]
        fades_db = np.array([truth.attenuation_db(db) for db in settings_db]) - asked_db
    received_db = 10 * np.log10(ratios) - np.random.default_rng(seed).permutation(fades_db)
    return {
        "power": np.abs(ratios - 1).max(),
        "fade": np.abs(fades_db).max(),
        "range": found.attenuator.range_db if found.attenuator else None,
        "peak": sim.path.peak_launch_w / LIMIT_W,
        "reached": found.laser.max_power_w == LIMIT_W,
        "uncertainty": found.uncertainty_db,
        "covered": np.mean(np.abs(received_db) <= found.uncertainty_db),
        "seconds": seconds,
    }


def main(factor):
    print(
        "| Bench | Benches | Power error | Fade error | Fade range | Most light / limit "
        "| Range reaches limit | Uncertainty | Covered | Time |"
    )
    print("|---" * 10 + "|")
    print("| Target | | 1% | 0.05 dB | 45 dB | ≤ 1 | all | | 95% | |")
    for name, count, config in ROWS:
        count *= 1 if config.get("realistic") else factor
        trials = [trial(seed, config) for seed in range(count)]
        of = {key: [each[key] for each in trials] for key in trials[0]}
        fades = f"{max(of['fade']):.3f} dB | {min(of['range']):.1f} dB" if of["range"][0] else "|"
        print(
            f"| {name} | {count} | {max(of['power']):.2%} | {fades} | {max(of['peak']):.4f} "
            f"| {sum(of['reached'])} | {max(of['uncertainty']):.3f} dB | {min(of['covered']):.0%} "
            f"| {median(of['seconds']):.1f} s |",
            flush=True,
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1)
