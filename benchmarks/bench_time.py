"""What a curve costs in bench time, and whether its total error bar holds the truth.

    python benchmarks/bench_time.py          adaptive against stratified fades, and the forecast
    python benchmarks/bench_time.py total    coverage of the total interval
    python benchmarks/bench_time.py coded    real packets at an outage of 1e-5, to ±15%

The first serves `fsoharq sim --realistic --latency 1ms` from another process, and measures the
paper's scenario at the SNRs where the `exact` powers give outages of 1e-2, 1e-4 and 1e-6, each to
±10%. A time runs from the laser's first light to its last. `total` calibrates benches with
randomised true parameters, and measures six points on each to ±1%, where the calibration counts.
Every other bench drifts by up to 0.3 dB during its run. The truth is the theory for the SNR that
was asked for, and each round of each point counts once.
"""

import os
import secrets
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from fsoharq.core import Channel, Code, Scenario, least_snr
from fsoharq.drivers import LaserStatus
from fsoharq.drivers.sim import SimBench, SimConfig
from fsoharq.testbed import Packet, parse_experiment, run
from fsoharq.testbed.operations.simulated import simulated_bench
from fsoharq.testbed.records import Briefing

PAPER = Scenario(Channel(2.296, 1.822, 4))
FAST = {"attenuator": "keysight-33500b", "range_attenuator": "keysight-8157x"}


def _experiment(outages, sampling, precision="10%", seed=1):
    snrs_db = [round(least_snr(PAPER, each, "exact").scenario.snr_db, 2) for each in outages]
    return parse_experiment(
        f"channel.snr_db = {snrs_db}\npower.method = 'exact'\n"
        f"[run]\nsampling = '{sampling}'\nprecision = '{precision}'\nseed = {seed}"
    )


def _timed(experiment, bench, folder):
    heard = []
    out = folder / f"{secrets.token_hex(4)}.sqlite"
    result = run(
        experiment, bench, out=out, arm=True, listen=lambda r: heard.append((time.monotonic(), r))
    )
    lit = next(at for at, r in heard if isinstance(r, LaserStatus) and r.on)
    dark = max(at for at, r in heard if isinstance(r, LaserStatus) and not r.on)
    forecast_s = next(r.seconds for _, r in heard if isinstance(r, Briefing))
    return len(result.packets()), dark - lit, forecast_s


def times(folder):
    three, ten = [1e-2, 1e-4, 1e-6], np.geomspace(3e-2, 1e-6, 10)
    cases = {
        "Motor": ({}, [(three, "stratified"), (three, "adaptive"), (ten, "adaptive")]),
        "Voltage-driven": (FAST, [(three, "adaptive"), (ten, "adaptive")]),
    }
    print("| Attenuator | Points | Sampling | Packets | Time | Forecast over time |")
    print("|---|---|---|---|---|---|")
    for name, (options, runs) in cases.items():
        config = SimConfig(serial=secrets.token_hex(4), realistic=True, latency_s=1e-3, **options)
        with simulated_bench(config, path=folder / "bench.toml") as (bench, calibration):
            calibration.save(bench.calibration_path)
            for outages, sampling in runs:
                packets, seconds, forecast_s = _timed(_experiment(outages, sampling), bench, folder)
                print(
                    f"| {name} | {len(outages)} | `{sampling}` | {packets:,} | {seconds:.1f} s "
                    f"| {forecast_s / seconds:.2f} |",
                    flush=True,
                )


def _covered(seed, text, folder):
    """For each round of each point: whether the statistical interval, and the total, hold."""
    kinds = ({}, {}, {"detector": "keysight-infiniivision"}, FAST)
    config = SimConfig(
        serial=secrets.token_hex(4), seed=seed, randomise=True, **kinds[seed // 2 % 4]
    )
    step_db = seed % 2 * np.random.default_rng(seed).uniform(-0.3, 0.3) / 700
    sim = SimBench(config, recording=False)

    def drift(record):
        if isinstance(record, Packet) and abs(sim.path.extra_loss_db) < 0.3:
            sim.path.extra_loss_db += step_db

    with simulated_bench(config, path=folder / "b.toml", serve=lambda _: sim) as (bench, stored):
        stored.save(bench.calibration_path)
        experiment = parse_experiment(text.replace("seed = 1", f"seed = {seed}\npackets = 150"))
        result = run(experiment, bench, out=folder / f"{seed}.sqlite", arm=True, listen=drift)
    return [
        (point.measured.low[j] <= truth <= point.measured.high[j], low <= truth <= high, high / low)
        for point in result.points
        for j, (truth, low, high) in enumerate(
            zip(point.plan.theory.outage, point.total_low, point.total_high, strict=True)
        )
    ]


def total(folder, benches=24):
    text = _experiment(np.geomspace(1e-2, 1e-5, 6), "adaptive", "1%").text
    found = [_covered(seed, text, folder) for seed in range(benches)]
    print("| Benches | Intervals | Statistical covers | Total covers | Total's median half-width |")
    print("|---|---|---|---|---|")
    for name, some in (("Still", found[::2]), ("Drifting", found[1::2])):
        sampling, whole, ratio = np.concatenate(some).T
        print(
            f"| {name}, {len(some)} | {whole.size} | {sampling.mean():.1%} | {whole.mean():.1%} "
            f"| ±{np.sqrt(np.median(ratio)) - 1:.1%} |"
        )


def coded(folder):
    print("| Scheme | Sampling | Packets | Rounds | Outage over theory | Implementation loss |")
    print("|---|---|---|---|---|---|")
    for scheme, sampling in (("cc", "adaptive"), ("ir", "adaptive"), ("cc", "stratified")):
        scenario = replace(PAPER, scheme=scheme, code=Code())
        experiment = parse_experiment(
            f"channel.snr_db = {least_snr(scenario, 1e-5, 'coded').scenario.snr_db}\n"
            f"harq = {{ receiver = 'ldpc', scheme = '{scheme}' }}\npower.method = 'coded'\n"
            f"[run]\nsampling = '{sampling}'\nprecision = '15%'\nseed = 1"
        )
        result = run(experiment, out=folder / f"{scheme}-{sampling}.sqlite")
        (point,) = result.points
        loss, ratio = point.implementation_loss, point.measured.outage[-1] / 1e-5
        print(
            f"| `{scheme}` | `{sampling}` | {point.measured.packets} | {len(result.rounds()):,} "
            f"| {ratio:.2f} | {loss.db:.2f} dB ({loss.low_db:.2f} to {loss.high_db:.2f}) |",
            flush=True,
        )


if __name__ == "__main__":
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    with tempfile.TemporaryDirectory() as scratch:
        {"": times, "total": total, "coded": coded}["".join(sys.argv[1:])](Path(scratch))
