"""Kills and faults, judged by the simulated instruments and by a run that met neither.

    python benchmarks/resilience.py kills [N]     100 kills (about eight minutes)
    python benchmarks/resilience.py faults [N]    100,000 packets (about ten minutes)

`kills` sends SIGKILL to `fsoharq run` and its process group, at a moment drawn evenly between
the first message to the laser and 70% of the run's usual length, on the VISA laser and the serial
one in turn. It times the laser going off, resumes the file, and compares it with a run that was
not killed. `faults` spoils 1% of all exchanges, with every kind of passing fault. Its detector
has no noise, so each reading must equal that of a run with no faults; the verdicts are also held
against the theory's thresholds.
"""

import os
import random
import secrets
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

from fsoharq.core import thresholds
from fsoharq.drivers.sim import SimBench, SimConfig
from fsoharq.testbed import Run, calibrate_bench, open_run, resume, run
from fsoharq.testbed.operations.simulated import bench_text

_EXPERIMENT = """
[power]
method = "fixed"
levels = ["160 mW", "250 mW", "350 mW", "350 mW"]
[run]
seed = 1
packets = {}
"""
_SAME = ["packet", "fade", "weight", "sent", "acked"]


def _set_up(sim: SimBench, folder: Path, packets: int) -> tuple[Path, Path, Run]:
    """A calibrated bench file, an experiment file, and a run of it that met no trouble."""
    bench, experiment = folder / f"{sim.config.serial}.toml", folder / "experiment.toml"
    bench.write_text(bench_text(sim.label, sim.config), encoding="utf-8")
    experiment.write_text(_EXPERIMENT.format(packets))
    calibrate_bench(bench, arm=True)
    return bench, experiment, run(experiment, bench, out=bench.with_suffix(".sqlite"), arm=True)


def _kill(sim: SimBench, arguments: list[object], after_s: float) -> tuple[bool, float]:
    """Whether the laser was on at the kill, and how long it then took to go off."""
    command = [sys.executable, "-m", "fsoharq", "run", *map(str, arguments), "--arm"]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    before = sim.laser.exchanges
    with subprocess.Popen(command, start_new_session=True, **quiet) as process:
        while sim.laser.exchanges == before:
            time.sleep(0.001)
        time.sleep(after_s)
        os.killpg(process.pid, signal.SIGKILL)
        killed, lit = time.monotonic(), sim.laser.on
        while sim.laser.on and time.monotonic() < killed + 10:
            time.sleep(0.001)
        off_s = time.monotonic() - killed
        process.communicate()  # The watchdog shares the pipe, so this waits for it too.
    return lit, off_s


def kills(folder: Path, count: int) -> None:
    rng, seen, times_s = random.Random(1), Counter[str](), []
    for laser in ("thorlabs-itc4000", "arroyo"):
        config = SimConfig(laser=laser, serial=secrets.token_hex(4))
        with SimBench(config, recording=False) as sim:
            bench, experiment, clean = _set_up(sim, folder, 2500)
            usual_s = 0.7 * (clean.legs[0].ended_s - clean.legs[0].started_s)
            for trial in range(count // 2):
                out = folder / f"{laser}-{trial}.sqlite"
                arguments = [experiment, "--bench", bench, "--out", out]
                lit, off_s = _kill(sim, arguments, rng.uniform(0, usual_s))
                seen["kills"] += 1
                seen["off"] += not sim.laser.on
                times_s += [off_s] * lit
                if not out.exists():
                    seen["no file"] += 1
                    continue
                kept, whole = open_run(out).packets(), resume(out, arm=True)
                packets = whole.packets()
                seen["whole"] += (
                    np.array_equal(packets[_SAME], clean.packets()[_SAME])
                    and np.array_equal(packets[: len(kept)], kept)
                    and len(whole.rounds()) == packets["sent"].sum()
                    and whole.points[0].measured == clean.points[0].measured
                )
    print(
        f"| Laser off after SIGKILL | all, within 2 s | {seen['off']} of {seen['kills']}; it was "
        f"on at {len(times_s)}, and off after {np.median(times_s) * 1e3:.0f} ms (median), "
        f"{max(times_s) * 1e3:.0f} ms (worst) |\n"
        f"| Files that resume whole | all | {seen['whole']} of {seen['kills'] - seen['no file']}; "
        f"{seen['no file']} kills came before there was a file |"
    )


def faults(folder: Path, packets: int) -> None:
    config = SimConfig(serial=secrets.token_hex(4), noise_w=0.0, timeout_s=0.05)
    with SimBench(config, recording=False) as sim:
        sim.path.truth.relative_noise = 0.0
        bench, experiment, clean = _set_up(sim, folder, packets)
        twins = (sim.laser, sim.attenuator, sim.detector)
        for twin in twins:
            twin.faults.rate, twin.exchanges = 0.01, 0
        faulted = run(experiment, bench, out=folder / "faulted.sqlite", arm=True)
    struck = sum((Counter(twin.faults.struck) for twin in twins), Counter[str]())
    got, plan = faulted.packets(), faulted.points[0].plan
    wrong = (got[_SAME] != clean.packets()[_SAME]).sum()
    same_shape = len(faulted.rounds()) == len(clean.rounds())
    misread = (faulted.rounds() != clean.rounds()).sum() if same_shape else "?"
    limits = thresholds(plan.scenario, plan.powers_w)
    failures = (got["fade"][:, None] <= limits).sum(axis=1)
    astray = got["fade"][failures != got["sent"] - got["acked"]]
    gaps_db = np.abs(10 * np.log10(astray[:, None] / limits)).min(axis=1)
    print(
        f"| Wrong verdicts in {len(got):,} packets | none | {wrong}, with {struck.total():,} "
        f"faults of {len(struck)} kinds in {sum(twin.exchanges for twin in twins):,} exchanges; "
        f"{len(faulted.faults):,} recorded |\n"
        f"| Stored readings that differ from the run with no faults | none | {misread} |\n"
        f"| Packets on the other side of a theoretical threshold | | {len(astray)}, all within "
        f"{gaps_db.max(initial=0):.3f} dB of it |"
    )


if __name__ == "__main__":
    work, default = {"kills": (kills, 100), "faults": (faults, 100_000)}[sys.argv[1]]
    print("| Work | Target | Measured |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        work(Path(scratch), int(sys.argv[2]) if sys.argv[2:] else default)
