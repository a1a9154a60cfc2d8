"""Runs on instruments as their last user left them, judged by the simulator's truth.

    python benchmarks/starts.py [N]    200 starts (about four minutes)

Each start draws every twin's left-over settings afresh, and runs with a calibration that was made
on a tidy bench; every tenth calibrates first, from those settings. A run is right if the light that
the twins really gave bears out its powers, fades, readings and verdicts. A refusal counts only if
it names something that was really wrong.
"""

import dataclasses
import itertools
import secrets
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import numpy as np

from fsoharq.core import thresholds
from fsoharq.drivers.sim import SimBench, SimConfig
from fsoharq.drivers.sim.config import TWINS
from fsoharq.drivers.sim.twins.attenuators import Keysight8157xTwin
from fsoharq.drivers.sim.twins.lasers import Itc4000Twin
from fsoharq.errors import FsoharqError
from fsoharq.testbed import Run, calibrate_bench, parse_experiment, run
from fsoharq.testbed.operations.simulated import bench_text

_EXPERIMENT = """
[channel]
snr_db = 45
[power]
method = "fixed"
levels = ["100 mW", "200 mW", "300 mW"]
[run]
seed = {}
packets = 32
"""
_GENERATOR = "keysight-33500b"
# Each part of a bench: its fields in SimConfig, and any other model that its twin is to be.
_LASERS = [
    ({}, {}),
    ({"laser": "arroyo"}, {}),
    ({}, {(Itc4000Twin, "model"): "CLD1015"}),
]
_PATHS = [
    ({}, {(Keysight8157xTwin, "module"): "81576A"}),
    ({"attenuator": "oz-dd100"}, {}),
    ({}, {(Keysight8157xTwin, "model"): "N7764A"}),
    ({"generator": _GENERATOR}, {}),
    ({"attenuator": _GENERATOR, "range_attenuator": "keysight-8157x"}, {}),
]
_BENCHES = len(_LASERS) * len(_PATHS)
_TOLERANCE = 0.07  # 0.3 dB: several times a calibration's error


def _watch(sim: SimBench) -> list[tuple[float, float, float]]:
    """The time, the launch power and the light on the detector, at each message to it."""
    seen, parse = [], sim.detector.parse

    def noting(message: str) -> object:
        seen.append((time.time(), sim.path.launch_w(), sim.path.received_w()))
        return parse(message)

    sim.detector.parse = noting
    return seen


def _wrong(sim: SimBench, done: Run, seen: list[tuple[float, float, float]]) -> str:
    """What the twins' truth contradicts, if anything."""
    stage, packets, rounds = done.stages[0], done.packets(), done.rounds()
    times_s, launch_w, light_w = np.array(seen).T
    first = np.searchsorted(times_s, packets["time_s"], "right") - 1
    launch_w, light_w, powers_w = launch_w[first], light_w[first], stage.plan.powers_w
    unfaded_w = powers_w[0] * 10 ** (-(sim.label.path_loss_db + stage.headroom_db) / 10)
    fades, limits = light_w / unfaded_w, thresholds(stage.plan.scenario, powers_w)
    readings = rounds["reading"][rounds["round"] == rounds["round"].min()]
    read = (readings - done.calibration.detector.dark) / (sim.label.volts_per_watt or 1) / unfaded_w
    nacks = packets["sent"] - packets["acked"]
    right = {
        "launch power": np.abs(launch_w / powers_w[0] - 1) < _TOLERANCE,
        "fade": (np.abs(fades / packets["fade"] - 1) < _TOLERANCE) | (packets["clipped"] != 0),
        "reading": np.abs(read - fades) < _TOLERANCE * np.maximum(fades, limits.min()),
        "verdict": ((fades[:, None] * (1 + _TOLERANCE) <= limits).sum(axis=1) <= nacks)
        & (nacks <= (fades[:, None] * (1 - _TOLERANCE) <= limits).sum(axis=1)),
    }
    return ", ".join(name for name, each in right.items() if not each.all())


def _obstacles(sim: SimBench) -> dict[str, bool]:
    """What no driver may mend by itself, by the words that must name it."""
    faults = getattr(sim.laser, "tec_faults", 0)
    return {
        "TEC is off": not sim.laser.tec_on,
        "temperature": bool(faults & (512 | 1024)),
        "TEC c": bool(faults & (2048 | 4096)),
        "mount": bool(faults & 8192),
        "attenuation correction": bool(sim.detector.state.get("loss")),
        "in the dark": bool(getattr(sim.detector, "zero_w", 0)),
    }


def start(config: SimConfig, bench: Path, calibrating: bool = False) -> str:
    """The outcome: right, refused or WRONG. `bench` has a calibration beside it."""
    with SimBench(config, recording=False) as sim:
        bench.write_text(bench_text(sim.label, config), encoding="utf-8")
        seen, most_w = _watch(sim), sim.label.max_power_w if calibrating else 0.3
        # A laser that was left on is no fault of ours, but any more light is.
        most_w = max(most_w * (1 + _TOLERANCE), sim.path.peak_launch_w)
        out = bench.with_name(f"{config.seed}.sqlite")
        try:
            if calibrating:
                calibrate_bench(bench, arm=True)
            done = run(parse_experiment(_EXPERIMENT.format(config.seed)), bench, out=out, arm=True)
            wrong = _wrong(sim, done, seen)
            outcome = f"WRONG: {wrong}" if wrong else "right"
        except FsoharqError as error:
            causes = [words for words, so in _obstacles(sim).items() if so and words in str(error)]
            outcome = f"refused: {causes[0]}" if causes else f"WRONG: a refusal, {error}"
        if sim.laser.on or sim.path.peak_launch_w > most_w:
            return "WRONG: too much light"
        return outcome


def calibrated(config: SimConfig, bench: Path) -> bytes:
    with SimBench(config, recording=False) as sim:
        bench.write_text(bench_text(sim.label, config), encoding="utf-8")
        calibrate_bench(bench, arm=True)
    return bench.with_suffix(".calibration.json").read_bytes()


def _on_one_bench(number: int, count: int) -> list[str]:
    (laser, models), (path, more) = list(itertools.product(_LASERS, _PATHS))[number]
    detectors = list(TWINS["detector"])  # shifted for each laser, so that each path meets several
    parts = (
        laser | path | {"detector": detectors[(number + number // len(_PATHS)) % len(detectors)]}
    )
    tidy = SimConfig(**parts, serial=secrets.token_hex(4))
    outcomes = []
    with ExitStack() as stack:
        bench = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "bench.toml"
        for (twin, name), model in (models | more).items():
            stack.enter_context(patch.object(twin, name, model))
        calibration = calibrated(tidy, bench)
        for turn, seed in enumerate(range(number, count, _BENCHES), start=number):
            bench.with_suffix(".calibration.json").write_bytes(calibration)
            used = dataclasses.replace(tidy, seed=seed, left_over=True)
            outcome = start(used, bench, calibrating=turn % 10 == 9)
            where = f" (seed {seed}: {', '.join(parts.values())})"
            outcomes.append(outcome + where * outcome.startswith("WRONG"))
    return outcomes


if __name__ == "__main__":
    starts = int(sys.argv[1]) if sys.argv[1:] else 200
    benches = range(min(starts, _BENCHES))
    with ProcessPoolExecutor(4) as pool:  # Much of a start is spent waiting for the laser.
        each = pool.map(_on_one_bench, benches, [starts] * len(benches))
        counts = Counter(outcome for outcomes in each for outcome in outcomes)
    print(f"| Outcome | Of {counts.total()} starts |\n|---|---|")
    for outcome, times in counts.most_common():
        print(f"| {outcome} | {times} |")
    sys.exit(any(outcome.startswith("WRONG") for outcome in counts))
