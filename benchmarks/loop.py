"""Speed of the ARQ loop and the run file, on a simulated bench in another process.

    python benchmarks/loop.py          the packet rate against bare pyvisa, and round trips
    python benchmarks/loop.py scale    10⁶ packets against 10⁵, and `show` (about ten minutes)

The packet rate is taken from the first packet to the last of the paper's scenario, storage
included. The bare script sends the very messages of that stretch with pyvisa's `query` and
`TCP_NODELAY`, and does nothing with the replies. The two alternate five times, and the ratio is
the median. On one core no time goes to waking the other, which is the harder test. `scale`
runs the command itself, and takes its peak resident memory. `show` is
`open_run` with every estimate, against one SQL query that sums three columns of `packets`.
"""

import logging
import os
import secrets
import socket
import sqlite3
import statistics
import subprocess
import sys
import tempfile
import time
import timeit
from contextlib import closing, nullcontext
from pathlib import Path

import psutil
import pyvisa

from fsoharq.drivers.sim import SimConfig
from fsoharq.testbed import Packet, open_run, parse_experiment, run
from fsoharq.testbed.operations.simulated import simulated_bench, taking_turns
from fsoharq.testbed.settings.bench import Bench

Message = tuple[str, str]  # the role, and what is sent to it


def _text(packets: int) -> str:
    return f"[run]\npackets = {packets}\nseed = 1"


def _ours(bench: Bench, packets: int, folder: Path) -> float:
    out = folder / f"{secrets.token_hex(4)}.sqlite"
    times = run(parse_experiment(_text(packets)), bench, out=out, arm=True).packets()["time_s"]
    return float((packets - 1) / (times[-1] - times[0]))


def _record(bench: Bench, packets: int, folder: Path) -> tuple[list[Message], list[int], int]:
    """Every message of a run, how many had gone at each packet, and the rounds after the first."""
    sent: list[Message] = []
    marks: list[int] = []

    class Tap(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            role, direction, text = record.getMessage().split(" ", 2)
            if direction == ">":
                sent.append((role, text))

    wire, tap = logging.getLogger("fsoharq.wire"), Tap()
    wire.addHandler(tap)
    wire.setLevel(logging.DEBUG)
    result = run(
        parse_experiment(_text(packets)),
        bench,
        out=folder / f"{secrets.token_hex(4)}.sqlite",
        arm=True,
        listen=lambda record: marks.append(len(sent)) if isinstance(record, Packet) else None,
    )
    wire.removeHandler(tap)
    wire.setLevel(logging.NOTSET)
    return sent, marks, int(result.packets()["sent"][1:].sum())


def _bare(bench: Bench, sent: list[Message], marks: list[int]) -> float:
    manager, opened = pyvisa.ResourceManager("@py"), {}
    for role, connection in bench.connections.items():
        resource = manager.open_resource(
            connection.address, read_termination="\n", write_termination="\n"
        )
        plain = resource.visalib.sessions[resource.session].interface
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        opened[role] = resource

    def replay(messages: list[Message]) -> float:
        calls = [
            (opened[r].query if "?" in text else opened[r].write, text) for r, text in messages
        ]
        start = time.perf_counter()
        for call, text in calls:
            call(text)
        return time.perf_counter() - start

    replay(sent[: marks[0]])
    seconds = replay(sent[marks[0] : marks[-1]])
    replay(sent[marks[-1] :])
    for resource in opened.values():
        resource.close()
    return (len(marks) - 1) / seconds


def rates(folder: Path) -> None:
    cases = ((0.0, 3000, 0.6, ""), (0.0, 3000, 0.6, ", on one core"), (1e-3, 400, 0.9, ""))
    for latency_s, packets, target, pinned in cases:
        config = SimConfig(serial=secrets.token_hex(4), latency_s=latency_s)
        with (
            taking_turns() if pinned else nullcontext(),
            simulated_bench(config, path=folder / "bench.toml") as (bench, calibration),
        ):
            calibration.save(bench.calibration_path)
            sent, marks, rounds = _record(bench, packets, folder)
            pairs = [(_ours(bench, packets, folder), _bare(bench, sent, marks)) for _ in range(5)]
        ratio = statistics.median(ours / bare for ours, bare in pairs)
        ours, bare = map(statistics.median, zip(*pairs, strict=True))
        print(
            f"| Packet rate against bare pyvisa, {latency_s * 1e3:g} ms a query{pinned} "
            f"| {target}× | {ratio:.2f}× ({ours:,.0f} against {bare:,.0f} a second) |"
        )
    spare = (marks[-1] - marks[0] - 2 * rounds) / (packets - 1)
    print(f"| Round trips | 2 a round + 2 a packet | 2 a round + {spare:.2f} a packet |")


def _command(packets: int, folder: Path) -> tuple[Path, float, float]:
    (experiment := folder / "scale.toml").write_text(_text(packets))
    out, peak = folder / f"{packets}.sqlite", 0
    command = [sys.executable, "-m", "fsoharq", "run", str(experiment), "--out", str(out)]
    with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.2)
    assert open_run(out).status == "complete"
    with closing(sqlite3.connect(out)) as db:
        (seconds,) = db.execute("SELECT max(time_s) - min(time_s) FROM packets").fetchone()
    return out, packets / seconds, peak / 1e6


def scale(folder: Path) -> None:
    _, small_rate, small_mb = _command(10**5, folder)
    path, rate, mb = _command(10**6, folder)
    print(
        f"| Rate at 10⁶ packets against 10⁵ | within 20% | {rate / small_rate:.2f}× "
        f"({rate:,.0f} against {small_rate:,.0f} a second) |\n"
        f"| Memory at 10⁶ packets against 10⁵ | at most 50 MB more | {mb - small_mb:+.0f} MB "
        f"({mb:.0f} against {small_mb:.0f} MB) |"
    )

    def scan() -> None:
        with closing(sqlite3.connect(path)) as db:
            db.execute("SELECT sum(weight), sum(sent), sum(acked) FROM packets").fetchall()

    show_s = min(timeit.repeat(lambda: open_run(path).summary(), number=1, repeat=3))
    scan_s = min(timeit.repeat(scan, number=1, repeat=3))
    print(
        f"| `show` on 10⁶ packets ({path.stat().st_size / 1e6:.0f} MB) against one SQL scan "
        f"| at most 3× | {show_s / scan_s:.2f}× "
        f"({show_s * 1e3:.0f} against {scan_s * 1e3:.0f} ms) |"
    )


if __name__ == "__main__":
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    print("| Work | Target | Measured |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        (scale if sys.argv[1:] == ["scale"] else rates)(Path(scratch))
