"""Kills and faults, judged by the simulated instruments and by a run that met neither.

    python benchmarks/resilience.py kills [N]     100 kills (about three minutes)
    python benchmarks/resilience.py faults [N]    100,000 packets (about ten minutes)

`kills` sends SIGKILL to `fsoharq run`: in turn to its whole tree of descendants, to its process
group, and to it alone, on the VISA laser and the serial one. One kill in five comes while the run
starts, and the others at a reading drawn evenly from its first 70%. It times the laser going off,
waits for the watchdog to end, resumes the file, and compares it with a run that was not killed.
`faults` spoils 1% of all exchanges, with every kind of passing fault. Its detector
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
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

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
_LASERS = ("thorlabs-itc4000", "arroyo")
_SAME = ["packet", "fade", "weight", "sent", "acked"]


def _set_up(sim: SimBench, folder: Path, packets: int) -> tuple[Path, Path, Run]:
    """A calibrated bench file, an experiment file, and a run of it that met no trouble."""
    name = sim.config.serial
    bench, experiment = folder / f"{name}.toml", folder / f"{name}-experiment.toml"
    bench.write_text(bench_text(sim.label, sim.config), encoding="utf-8")
    experiment.write_text(_EXPERIMENT.format(packets))
    calibrate_bench(bench, arm=True)
    return bench, experiment, run(experiment, bench, out=bench.with_suffix(".sqlite"), arm=True)


def _kill_tree(pid: int) -> None:
    """The descendants die first, so that none has time to act."""
    root = psutil.Process(pid)
    for process in [*root.children(recursive=True), root]:
        with suppress(psutil.NoSuchProcess):
            process.kill()


_KILLS = {
    "tree": _kill_tree,
    "group": lambda pid: os.killpg(pid, signal.SIGKILL),
    "process": lambda pid: os.kill(pid, signal.SIGKILL),
}


def _kill(
    sim: SimBench, arguments: list[object], kind: str, readings: int, after_s: float
) -> tuple[bool, float]:
    """Whether the laser was on at the kill, and how long it then took to go off."""
    command = [sys.executable, "-m", "fsoharq", "run", *map(str, arguments), "--arm"]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    sim.laser.exchanges = sim.detector.exchanges = 0
    with subprocess.Popen(command, start_new_session=True, **quiet) as process:
        while not sim.laser.exchanges or sim.detector.exchanges < readings:
            if process.poll() is not None:
                sys.exit(f"The run ended before its kill: {process.communicate()[1].decode()}")
            time.sleep(0.001)
        time.sleep(after_s)
        _KILLS[kind](process.pid)
        killed, lit = time.monotonic(), sim.laser.on
        while sim.laser.on and time.monotonic() < killed + 10:
            time.sleep(0.001)
        off_s = time.monotonic() - killed
        process.communicate(timeout=20)  # The watchdog shares the pipe, so it must end too.
    return lit, off_s


def _kills_on(laser: str, folder: Path, count: int) -> tuple[Counter[str], list[float]]:
    rng, seen, times_s = random.Random(laser), Counter[str](), []
    with SimBench(SimConfig(laser=laser, serial=secrets.token_hex(4)), recording=False) as sim:
        bench, experiment, clean = _set_up(sim, folder, 400)
        starting_s = clean.packets()["time_s"][0] - clean.legs[0].started_s
        for trial in range(count):
            out, kind = folder / f"{laser}-{trial}.sqlite", list(_KILLS)[trial % len(_KILLS)]
            moment = (rng.randrange(20, int(0.7 * len(clean.rounds()))), 0.0)
            if trial % 5 == 4:
                moment = (0, rng.uniform(0, starting_s))
            lit, off_s = _kill(sim, [experiment, "--bench", bench, "--out", out], kind, *moment)
            seen.update({"kills": 1, kind: 1, "off": not sim.laser.on and off_s < 2})
            times_s += [off_s] * lit
            if not out.exists():
                seen["no file"] += 1
                continue
            killed = open_run(out)
            kept = killed.packets()
            whole = killed if killed.status == "complete" else resume(out, arm=True)
            packets = whole.packets()
            seen["whole"] += (
                np.array_equal(packets[_SAME], clean.packets()[_SAME])
                and np.array_equal(packets[: len(kept)], kept)
                and len(whole.rounds()) == packets["sent"].sum()
                and whole.points[0].measured == clean.points[0].measured
            )
    return seen, times_s


def kills(folder: Path, count: int) -> None:
    seen, times_s = Counter[str](), []
    with ProcessPoolExecutor(len(_LASERS)) as pool:
        for some, took_s in pool.map(_kills_on, _LASERS, [folder] * 2, [count // 2] * 2):
            seen, times_s = seen + some, times_s + took_s
    kinds = ", ".join(f"{seen[kind]} of the {kind}" for kind in _KILLS)
    print(
        f"| Laser off within 2 s of a kill | {seen['off']} of {seen['kills']} ({kinds}); it was "
        f"on at {len(times_s)}, and off after {np.median(times_s) * 1e3:.0f} ms (median), "
        f"{max(times_s) * 1e3:.0f} ms (worst) |\n"
        f"| Files that resume whole | {seen['whole']} of {seen['kills'] - seen['no file']}; "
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
        f"| Wrong verdicts in {len(got):,} packets | {wrong}, with {struck.total():,} "
        f"faults of {len(struck)} kinds in {sum(twin.exchanges for twin in twins):,} exchanges; "
        f"{len(faulted.faults):,} recorded |\n"
        f"| Stored readings that differ from the run with no faults | {misread} |\n"
        f"| Packets on the other side of a theoretical threshold | {len(astray)}, all within "
        f"{gaps_db.max(initial=0):.3f} dB of it |"
    )


if __name__ == "__main__":
    work, default = {"kills": (kills, 100), "faults": (faults, 100_000)}[sys.argv[1]]
    print("| Work | Measured |\n|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        work(Path(scratch), int(sys.argv[2]) if sys.argv[2:] else default)
