"""Speed of the ARQ loop and the run file, on a simulated bench in another process.

    python benchmarks/loop.py          the rate against bare pyvisa and PyMeasure, and round trips
    python benchmarks/loop.py scale    10⁶ packets against 10⁵, and `show` (about 25 minutes)
    python benchmarks/loop.py ack      a query to a server that waits for an acknowledgement

The rate is of rounds, from the first packet to the last of the paper's scenario with four lit
rounds, storage included. The bare script and PyMeasure (`pip install pymeasure`) do the least that
the same packets need, with `TCP_NODELAY`: for each packet set the attenuator, and for each round
set the current and read the meter. They read nothing back, but wait for `*OPC?` after a setting,
since a reading is of no use before that. The three alternate five times, and a ratio is the median.

`scale` runs the command itself, and takes its peak resident memory. `show` is `open_run` with every
estimate, against one SQL query that sums three columns of `packets`.

`ack` serves replies in two writes, with Nagle's algorithm on, as a Red Pitaya does. Our driver's
reading, with all its checks, alternates with a bare socket that sets `TCP_QUICKACK`, and with one
that does not. A figure is the median of all the queries.
"""

import logging
import multiprocessing
import os
import secrets
import socket
import sqlite3
import subprocess
import sys
import tempfile
import threading
import time
import timeit
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil
import pyvisa

from fsoharq.drivers import Connection
from fsoharq.drivers.registry import open_instrument
from fsoharq.drivers.sim import SimConfig
from fsoharq.testbed import Packet, Run, open_run, parse_experiment, run
from fsoharq.testbed.operations.simulated import simulated_bench
from fsoharq.testbed.settings.bench import Bench


def _text(packets: int) -> str:
    return f"power.method = 'exact'\n[run]\npackets = {packets}\nseed = 1"


def _ours(bench: Bench, packets: int, folder: Path) -> tuple[float, Run]:
    out = folder / f"{secrets.token_hex(4)}.sqlite"
    result = run(parse_experiment(_text(packets)), bench, out=out, arm=True)
    stored = result.packets()
    return float(stored["sent"][:-1].sum() / np.ptp(stored["time_s"])), result


def _trips(bench: Bench, folder: Path) -> float:
    """The exchanges that a packet takes beyond two a round."""
    sent, marks = [], []
    wire, tap = logging.getLogger("fsoharq.wire"), logging.Handler()
    tap.emit = lambda record: sent.append(record.getMessage().split(" ", 2)[1] == ">")
    wire.addHandler(tap)
    wire.setLevel(logging.DEBUG)
    result = run(
        parse_experiment(_text(300)),
        bench,
        out=folder / f"{secrets.token_hex(4)}.sqlite",
        arm=True,
        listen=lambda record: marks.append(sum(sent)) if isinstance(record, Packet) else None,
    )
    wire.removeHandler(tap)
    wire.setLevel(logging.NOTSET)
    return (marks[-1] - marks[0] - 2 * result.packets()["sent"][1:].sum()) / (len(marks) - 1)


def _rival(bench: Bench, like: Run, pymeasure: bool) -> float:
    """The laser stays off: the twins answer as quickly without light."""
    from pymeasure.adapters import VISAAdapter
    from pymeasure.instruments import Instrument

    opened, ask = [], {}
    for role, connection in bench.connections.items():
        endings = {"read_termination": "\n", "write_termination": "\n"}
        if pymeasure:
            adapter = VISAAdapter(connection.address, visa_library="@py", **endings)
            ask[role] = Instrument(adapter, role, includeSCPI=False).values
            resource = adapter.connection
        else:
            resource = pyvisa.ResourceManager("@py").open_resource(connection.address, **endings)
            ask[role] = lambda text, query=resource.query: float(query(text))
        plain = resource.visalib.sessions[resource.session].interface
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        opened.append(resource)
    counts = like.packets()["sent"].tolist()
    currents_a = [like.calibration.laser.current_a(w) for w in like.points[0].plan.powers_w]
    start = time.perf_counter()
    for number, count in enumerate(counts):
        ask["attenuator"](f"INP1:ATT {number % 50:.3f};*OPC?")
        for current_a in currents_a[:count]:
            ask["laser"](f"SOUR:CURR {current_a:.5f};*OPC?")
            ask["detector"]("READ?")
    seconds = time.perf_counter() - start
    for resource in opened:
        resource.close()
    return sum(counts) / seconds


def rates(folder: Path) -> None:
    for latency_s, packets in ((0.0, 1500), (1e-3, 300)):
        config = SimConfig(serial=secrets.token_hex(4), latency_s=latency_s)
        with simulated_bench(config, path=folder / "bench.toml") as (bench, calibration):
            calibration.save(bench.calibration_path)
            trips, found = _trips(bench, folder), []
            for _ in range(5):
                ours, like = _ours(bench, packets, folder)
                bare, theirs = (_rival(bench, like, pymeasure) for pymeasure in (False, True))
                found.append((ours / bare, theirs / bare, bare))
        ours, theirs, bare = np.median(found, axis=0)
        print(
            f"| Rounds a second against bare pyvisa, {latency_s * 1e3:g} ms a query "
            f"| {ours:.2f}× of {bare:,.0f}; PyMeasure {theirs:.2f}× |"
        )
    print(f"| Round trips | 2 a round + {trips:.2f} a packet |")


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
        f"| Rate at 10⁶ packets against 10⁵ | {rate / small_rate:.2f}× "
        f"({rate:,.0f} against {small_rate:,.0f} a second) |\n"
        f"| Memory at 10⁶ packets against 10⁵ | {mb - small_mb:+.0f} MB "
        f"({mb:.0f} against {small_mb:.0f} MB) |"
    )

    def scan() -> None:
        with closing(sqlite3.connect(path)) as db:
            db.execute("SELECT sum(weight), sum(sent), sum(acked) FROM packets").fetchall()

    show_s = min(timeit.repeat(lambda: open_run(path).summary(), number=1, repeat=3))
    scan_s = min(timeit.repeat(scan, number=1, repeat=3))
    print(
        f"| `show` on 10⁶ packets ({path.stat().st_size / 1e6:.0f} MB) against one SQL scan "
        f"| {show_s / scan_s:.2f}× "
        f"({show_s * 1e3:.0f} against {scan_s * 1e3:.0f} ms) |"
    )


def _serve_in_two_writes(listener: socket.socket) -> None:
    replies = {b"*IDN?": b"Maker,Meter,1,1", b"SYST:ERR?": b'0,"No error"'}

    def serve(client: socket.socket) -> None:
        for line in client.makefile("rb"):
            client.sendall(replies.get(line.strip(), b'1.5E-03;0,"No error"'))
            client.sendall(b"\r\n")

    while True:
        threading.Thread(target=serve, args=listener.accept()[:1], daemon=True).start()


def _bare_query(port: int, quick: bool) -> Callable[[], float]:
    tcp = socket.create_connection(("127.0.0.1", port), timeout=3)
    tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def query() -> float:
        tcp.sendall(b"READ?;:SYST:ERR?\n")
        reply = b""
        while not reply.endswith(b"\n"):
            if quick:
                tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
            reply += tcp.recv(4096)
        return float(reply.partition(b";")[0])

    return query


def acknowledgement(_: Path) -> None:
    listener = socket.create_server(("127.0.0.1", 0))
    port = listener.getsockname()[1]
    multiprocessing.Process(target=_serve_in_two_writes, args=(listener,), daemon=True).start()
    options = {"model": "Meter", "read": "READ?", "unit": "W"}
    where = Connection("detector", "scpi", f"TCPIP::127.0.0.1::{port}::SOCKET", options=options)
    meter = open_instrument(where)
    queries = {
        "a bare socket with `TCP_QUICKACK`": (_bare_query(port, True), 100),
        "a bare socket without": (_bare_query(port, False), 3),
        "the link": (lambda: (meter.link.write("READ?;:SYST:ERR?"), meter.link.read_line()), 100),
        "a driver's checked reading": (meter.read, 100),
    }
    times_s: dict[str, list[float]] = {name: [] for name in queries}
    for _turn in range(20):
        for name, (query, count) in queries.items():
            times_s[name] += timeit.repeat(query, number=1, repeat=count)
    medians_s = {name: np.median(each) for name, each in times_s.items()}
    bare_s = next(iter(medians_s.values()))
    for name, median_s in medians_s.items():
        print(f"| A query by {name} | {median_s / bare_s:.2f}× ({median_s * 1e3:.3f} ms) |")


if __name__ == "__main__":
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    print("| Work | Measured |\n|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        parts = {"": rates, "scale": scale, "ack": acknowledgement}
        parts["".join(sys.argv[1:])](Path(scratch))
