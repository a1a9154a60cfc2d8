"""How long a user waits for theory, beside an earlier version.

    python benchmarks/waiting.py CHECKOUT

CHECKOUT is the folder of that version's source. Each case is a command of its own, timed in
processor seconds with its child processes. The code's error curve, which is kept on disk, is
measured beforehand. The last column compares the two versions' answers at their worst.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import fsoharq
from fsoharq.core import Channel
from fsoharq.core.outage.process import smooth_fades

_CODED = """
channel.coherence_time = "10 ms"
harq = {{ receiver = "ldpc", scheme = "ir", rounds = {rounds}, round_interval = "{wait}" }}
code.bits = 256
power.method = "equal"
run = {{ packets = 10, seed = 1 }}
"""
_DESIGN = """
channel = { trace = "../fades.npy", sample_rate = "10 kHz", snr_db = 36 }
harq.round_interval = ["0.5 ms", "2 ms", "8 ms", "32 ms"]
"""
_FEEDBACK = """
channel.coherence_time = "10 ms"
harq = { scheme = ["arq", "cc", "ir"], round_interval = ["0 s", "1 ms", "10 ms"] }
power = { method = "feedback", average = "50 mW" }
"""
_WARM_UP = _CODED.format(rounds=4, wait="0 s"), "run"
# Each has its experiment, its command and the answer to compare.
_CASES = {
    "The least power at four intervals, on a 60 s recording": (
        _DESIGN,
        "plan --target-outage 1e-3",
        lambda point: point["average_w"],
    ),
    "Ten packets of 32 coded rounds, on Markov fading": (
        _CODED.format(rounds=32, wait="5 ms"),
        "run",
        lambda point: point["theory"]["coded"],
    ),
    "Nine plans with feedback, at four rounds": (_FEEDBACK, "plan", None),
}


def _timed(folder: Path, experiment: str, command: str) -> tuple[float, list[dict]]:
    """The processor seconds and the points, from the version that is linked into `folder`."""
    (folder / "experiment.toml").write_text(experiment)
    own = {
        "PYTHONPATH": str(folder),
        "FSOHARQ_CACHE": str(folder / "cache"),
        "PYTHONPYCACHEPREFIX": str(folder / "compiled"),
        "PYTHONDONTWRITEBYTECODE": "",
    }
    arguments = [sys.executable, "-m", "fsoharq", *command.split(), "experiment.toml", "--json"]
    before = os.times()
    done = subprocess.run(
        arguments, check=True, capture_output=True, cwd=folder, env=os.environ | own
    )
    return sum(os.times()[2:4]) - sum(before[2:4]), json.loads(done.stdout)["points"]


def main(checkout: Path) -> None:
    with tempfile.TemporaryDirectory() as top:
        fades = smooth_fades(Channel(30, 30), 0.004, 600_000, seed=1)
        np.save(Path(top, "fades.npy"), fades.in_order)
        folders = {Path(top, "then"): checkout, Path(top, "now"): Path(fsoharq.__file__).parent}
        for folder, source in folders.items():
            folder.mkdir()
            (folder / "fsoharq").symlink_to(source.resolve(), target_is_directory=True)
            _timed(folder, *_WARM_UP)
        print("| Processor seconds | Then | Now | Ratio | Answers differ by |")
        print("|---|---|---|---|---|")
        for title, (experiment, command, answer) in _CASES.items():
            (then_s, then), (now_s, now) = (_timed(each, experiment, command) for each in folders)
            gap = "A better policy"
            if answer:
                ratios = np.divide(list(map(answer, now)), list(map(answer, then)))
                gap = f"{np.abs(ratios - 1).max():.1%}"
            times = f"{then_s:.1f} | {now_s:.1f} | {then_s / now_s:.1f}×"
            print(f"| {title} | {times} | {gap} |", flush=True)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
