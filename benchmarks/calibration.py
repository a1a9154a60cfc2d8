"""Accuracy and safety of `calibrate` on simulated benches with randomised true parameters.

Each bench is calibrated through the real drivers with a limit of 350 mW. The curves are then
compared with the simulator's truth: launch power at 500 set-points from 5% to 100% of the limit,
and the fade at 500 from 0 to 45 dB, or to the end of the range. Each figure is the worst over a
row's benches. "Covered" is the share of 500 random pairs of power and fade whose true error is
within the stated uncertainty. The time is the median of `calibrate` alone.

The second table holds each part of the budget against its own true errors, pooled over the row:
the laser's and the attenuator's as above, and the detector's in the mean of 400 readings at each
of five fades, against the light that truly arrives. The third is of the benches with a generator:
how straight the predistorted light is, and what PAM-16 at 1 MHz loses at 30 dB, which is the
receiver's estimate of the SNR against the noise that the scope has and that is added to it.

The last table is of noisy photodiodes, each row on the four oscilloscopes in turn. Coverage is
pooled over the row, with fades from the whole range and from its deepest 6 dB.

Usage: python benchmarks/calibration.py [FACTOR] [--noise]
FACTOR times as many benches; 0 is one to a row, without the slow row of realistic timing.
--noise gives the last table alone.
"""

import argparse
import math
import os
import time
from statistics import fmean, median

import numpy as np

from fsoharq.calibration.bench.modulator import Player
from fsoharq.calibration.bench.procedure import calibrate
from fsoharq.core.modem import Code, Receiver, transmit
from fsoharq.drivers.rig import open_rig
from fsoharq.drivers.safety.guard import Limits
from fsoharq.drivers.sim import SimBench, SimConfig

LIMIT_W, FADES_DB, POINTS, SNR_DB = 0.35, 45.0, 500, 30.0
TRUEFORM = "keysight-33500b"
SCOPES = ("rigol-dho", "keysight-infiniivision", "rigol-ds1000z", "tektronix")
ROWS = [
    ("Default drivers", 20, {}),
    ("`arroyo`, `oz-dd100`", 4, {"laser": "arroyo", "attenuator": "oz-dd100"}),
    ("Voltage-driven", 6, {"attenuator": TRUEFORM}),
    ("In series", 4, {"attenuator": TRUEFORM, "range_attenuator": "keysight-8157x"}),
    *((f"Generator, `{scope}`", 2, {"detector": scope, "generator": TRUEFORM}) for scope in SCOPES),
    ("No attenuator", 4, {"attenuator": None}),
    ("Realistic timing", 1, {"realistic": True}),
]
NOISY_ROWS = [
    ("Quiet", {"generator": TRUEFORM}),
    ("2 µW", {"generator": TRUEFORM, "noise_w": 2e-6}),
    ("8 µW", {"generator": TRUEFORM, "noise_w": 8e-6}),
    # Without a generator, the simulated noise is the same in all the samples of a trace.
    ("8 µW, slower than a trace", {"noise_w": 8e-6}),
    ("Shot noise, 3e-11 J", {"generator": TRUEFORM, "shot_noise_j": 3e-11}),
]


def decibels(ratio):
    return 10 * np.log10(ratio)


def power_ratios(curve, truth):
    asked_w = np.linspace(0.05, 1, POINTS) * curve.max_power_w
    return np.array([truth.light_w(curve.current_a(w)) for w in asked_w]) / asked_w


def fade_errors_db(curve, setting_range, truth, span_db=(0, FADES_DB)):
    if curve is None:
        return np.zeros(POINTS)
    asked_db = np.linspace(span_db[0], min(span_db[1], curve.range_db), POINTS)
    settings = [curve.setting(each) - setting_range[0] for each in asked_db]
    if curve.by_voltage:
        return np.array([truth.voltage_db(each) for each in settings]) - asked_db
    return np.array([truth.attenuation_db(each) for each in settings]) - asked_db


def detector_covered(sim, rig, found):
    """Whether each fade's reading, over the unfaded one's, is as the light's within the budget."""
    ratios = []
    rig.laser.set_power(0.3)
    for fade_db in np.linspace(0, min(40, found.attenuator.range_db), 6).tolist():
        rig.set_attenuator(found.attenuator.setting(fade_db))
        rig.laser.wait(found.attenuator.settle_s(FADES_DB) + found.laser.settle_s)
        signal = fmean(rig.read() for _ in range(400)) - found.detector.dark
        ratios.append((signal / sim.path.received_w(), found.budget(signal).detector_db))
    return [abs(decibels(ratio / ratios[0][0])) <= bound_db for ratio, bound_db in ratios[1:]]


def waveforms(rig, found, truth, random):
    form = Code(modulation="pam16").format(3)
    frames = [transmit(form, random.integers(0, 2, form.payload_bits), 0) for _ in range(4)]
    player, receiver, snrs_db, cpu_s = Player(rig, found, frames, 1e6), Receiver(form), [], []
    for fade_db in (0.0, 7.0, 15.0, 24.0):
        rig.set_attenuator(found.attenuator.setting(fade_db))
        level_v = 0.3 * player.per_watt * 10 ** (-fade_db / 10)
        for index in range(len(frames)):
            start = time.process_time()
            capture = player.capture(index)
            cpu_s.append(time.process_time() - start)
            variance = level_v**2 * 10 ** (-SNR_DB / 10) / (1e6 * capture.interval_s)
            noise = random.normal(0, math.sqrt(variance - capture.noise_v**2), len(capture.volts))
            receiver.start()
            snrs_db.append(receiver.receive(capture.volts + noise, capture.interval_s).snr_db)
    passed = truth.modulator.transmission(found.modulator.drive_v(np.linspace(0, 2, POINTS)))
    return {
        "bend": np.abs(passed - np.linspace(passed[0], passed[-1], POINTS)).max(),
        "bandwidth": abs(found.modulator.capture.bandwidth_hz / truth.modulator.bandwidth_hz - 1),
        "loss": SNR_DB - fmean(snrs_db),
        "cpu": median(cpu_s),
    }


def trial(seed, config):
    serial, random, more = f"c{os.getpid()}x{seed}", np.random.default_rng(seed), {}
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
            found.adopt(rig)
            rig.laser.on(found.laser)
            readings = detector_covered(sim, rig, found) if found.attenuator else []
            if found.modulator:
                more = waveforms(rig, found, truth, random)
    ratios = power_ratios(found.laser, truth)
    fades_db = fade_errors_db(found.attenuator, rig.setting_range, truth)
    ranges_db = fade_errors_db(found.range_attenuator, rig.range_attenuator_range, truth)
    fades_db = random.permutation(fades_db) + ranges_db
    received_db, budget = decibels(ratios) - random.permutation(fades_db), found.budget()
    return more | {
        "power": np.abs(ratios - 1).max(),
        "fade": np.abs(fades_db).max(),
        "range": found.attenuator.range_db if found.attenuator else None,
        "peak": sim.path.peak_launch_w / LIMIT_W,
        "reached": found.laser.max_power_w == LIMIT_W,
        "uncertainty": found.uncertainty_db,
        "covered": np.mean(np.abs(received_db) <= found.uncertainty_db),
        "seconds": seconds,
        "parts": [
            (budget.laser_db, np.mean(np.abs(decibels(ratios)) <= budget.laser_db)),
            (budget.attenuator_db, np.mean(np.abs(fades_db) <= budget.attenuator_db)),
            (budget.detector_db, np.mean(readings or [math.nan])),
            (budget.total_db, np.mean(np.abs(received_db) <= budget.total_db)),
        ],
    }


def noisy_trial(seed, config):
    config = SimConfig(
        serial=f"n{seed}x{os.getpid()}",
        seed=seed,
        randomise=True,
        detector=SCOPES[seed % len(SCOPES)],
        **config,
    )
    with SimBench(config) as sim:
        label, truth = sim.label, sim.path.truth
        limits = Limits(label.max_current_a, LIMIT_W)
        with open_rig(label.connections, limits, label.wavelength_m) as rig:
            found = calibrate(
                rig, path_loss_db=label.path_loss_db, volts_per_watt=label.volts_per_watt
            )
    curve, setting_range = found.attenuator, rig.setting_range
    powers_db = np.random.default_rng(seed).permutation(decibels(power_ratios(found.laser, truth)))
    whole_db, deepest_db = (
        np.abs(powers_db - fade_errors_db(curve, setting_range, truth, (start_db, curve.range_db)))
        for start_db in (0, curve.range_db - 6)
    )
    bandwidth_hz = found.modulator.capture.bandwidth_hz if found.modulator else math.nan
    return {
        "reached": found.laser.max_power_w == LIMIT_W,
        "range": curve.range_db,
        "error": max(whole_db.max(), deepest_db.max()),
        "uncertainty": found.uncertainty_db,
        "covered": np.mean(whole_db <= found.uncertainty_db),
        "deepest": np.mean(deepest_db <= found.uncertainty_db),
        "bandwidth": abs(bandwidth_hz / truth.modulator.bandwidth_hz - 1),
    }


def noise(factor):
    def row(name, config):
        trials = [noisy_trial(seed, config) for seed in range(max(len(SCOPES) * factor, 1))]
        of = {key: [each[key] for each in trials] for key in trials[0]}
        return (
            name,
            f"{sum(of['reached'])} of {len(trials)}",
            f"{min(of['range']):.0f} dB",
            f"{max(of['error']):.3f} dB",
            f"{max(of['uncertainty']):.3f} dB",
            f"{fmean(of['covered']):.1%}",
            f"{fmean(of['deepest']):.1%}",
            f"{max(of['bandwidth']):.0%}" if "generator" in config else "",
        )

    heads = ["Noise", "Reached the limit", "Fade range", "Error", "Uncertainty", "Covered"]
    table(
        [*heads, "In the deepest 6 dB", "Bandwidth error"],
        (row(name, config) for name, config in NOISY_ROWS),
    )


def table(heads, rows):
    print(f"| {' | '.join(heads)} |\n{'|---' * len(heads)}|")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)
    print()


def main(factor):
    results = {}

    def accuracy():
        for name, count, config in ROWS:
            count = min(factor, 1) if config.get("realistic") else max(count * factor, 1)
            if not (trials := [trial(seed, config) for seed in range(count)]):
                continue
            of = results[name] = {key: [each[key] for each in trials] for key in trials[0]}
            yield (
                *(name, str(count), f"{max(of['power']):.2%}"),
                f"{max(of['fade']):.3f} dB" if of["range"][0] else "",
                f"{min(of['range']):.1f} dB" if of["range"][0] else "",
                *(f"{max(of['peak']):.4f}", str(sum(of["reached"]))),
                *(f"{max(of['uncertainty']):.3f} dB", f"{min(of['covered']):.0%}"),
                f"{median(of['seconds']):.1f} s",
            )

    def parts(of):
        for bound_db, covered in np.mean(of["parts"], axis=0):
            yield f"{bound_db:.3f} dB, {covered:.0%}" if bound_db and covered >= 0 else ""

    heads = ["Bench", "Benches", "Power error", "Fade error", "Fade range", "Most light / limit"]
    table([*heads, "Range reaches limit", "Uncertainty", "Covered", "Time"], accuracy())
    table(
        ["Bench", "Laser", "Attenuator", "Detector", "Total"],
        ((name, *parts(of)) for name, of in results.items()),
    )
    table(
        ["Bench", "Departure from linear", "Bandwidth error", "Loss at 30 dB", "CPU a capture"],
        (
            (
                *(name, f"{max(of['bend']):.2%}", f"{max(of['bandwidth']):.0%}"),
                *(f"{max(of['loss']):.2f} dB", f"{1e3 * max(of['cpu']):.1f} ms"),
            )
            for name, of in results.items()
            if "bend" in of
        ),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("factor", type=int, nargs="?", default=1)
    parser.add_argument("--noise", action="store_true")
    given = parser.parse_args()
    if not given.noise:
        main(given.factor)
    noise(given.factor)
