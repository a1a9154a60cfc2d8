"""Simulated benches with their files, for tests of whole runs."""

import dataclasses
import hashlib
import os
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

from watchdogs import without_watchdog

from fsoharq.core.output.files import drafting
from fsoharq.drivers.base import Driver
from fsoharq.drivers.sim import SimBench, SimConfig
from fsoharq.drivers.sim.wire.protocols import ClientStream
from fsoharq.drivers.transport.buffered import BufferedLink
from fsoharq.testbed import parse_bench, parse_experiment
from fsoharq.testbed.operations.calibrating import measure_bench
from fsoharq.testbed.operations.simulated import bench_text

COMMAND = [sys.executable, "-m", "fsoharq"]
LEVELS_W = (0.1, 0.2, 0.35)
# A simulated instrument's own errors follow the first eight letters, and its lock follows all.
_SERIAL = f"SOMETEST{os.getpid()}"


def experiment_text(packets=200, scheme="cc", snr_db=60, run=""):
    """Fixed levels, so that no test waits for a solver."""
    return f"""
[channel]
snr_db = {snr_db}
[harq]
scheme = "{scheme}"
[power]
method = "fixed"
levels = ["100 mW", "200 mW", "350 mW"]
[run]
packets = {packets}
seed = 7
{run}
"""


def experiment(*args, **kwargs):
    return parse_experiment(experiment_text(*args, **kwargs))


class DirectLink(BufferedLink):
    """In place of a socket: the same bytes reach the twin, and it answers on this thread."""

    def __init__(self, connection, ending, twin):
        super().__init__(connection, ending)
        self._twin = twin

    def _reset(self):
        self._stream, self._replies = ClientStream(self._twin), b""

    def _transmit(self, data):
        self._replies += self._stream.answer(data)

    def _receive(self, count):
        if not self._replies:
            raise TimeoutError
        data, self._replies = self._replies, b""
        return data

    def _apply_timeout(self):
        """A reply is there at once, or never."""

    def close(self):
        """It holds no port."""


@contextmanager
def without_sockets(sim):
    """In this block, drivers in this process reach the bench's raw sockets by a `DirectLink`.

    Waking a server's thread costs more than the rest of an exchange. This is for tests that take
    thousands, and look at neither the link nor the time that an exchange takes.
    """
    # A generator comes after the attenuator that is its second channel, and answers for both.
    twins = {
        connection.address: getattr(sim, role)
        for role, connection in sim.label.connections.items()
        if connection.address.endswith("::SOCKET")
    }
    make_usual_link = Driver._make_link

    def make_link(driver):
        link, twin = make_usual_link(driver), twins.get(driver.connection.address)
        return DirectLink(link.connection, link.ending, twin) if twin else link

    with mock.patch.object(Driver, "_make_link", make_link):
        yield


def _calibration(sim, text):
    """As JSON. The workers of one test run share theirs."""
    no_matter = {"timeout_s": 3.0, "coherence_s": 1.0, "modem_to": None, "relock_s": 0.0}
    key = repr(dataclasses.replace(sim.config, **no_matter)).replace(_SERIAL, "")
    kept = Path(os.environ["FSOHARQ_TEST_FOLDER"], hashlib.sha1(key.encode()).hexdigest())
    if not kept.exists():
        with without_sockets(sim), without_watchdog():
            made = measure_bench(parse_bench(text.replace("timeout =", "# timeout =")))
        with drafting(kept) as draft:
            draft.write_text(made.to_json().replace(_SERIAL, "<serial>"), "utf-8")
    return kept.read_text("utf-8").replace("<serial>", _SERIAL)


@contextmanager
def served(folder, edit=lambda text: text, **options):
    """Yield a simulator and its calibrated bench file. One calibration serves all its like."""
    config = SimConfig(**{"serial": _SERIAL} | options)
    with SimBench(config) as sim:
        path = folder / "bench.toml"
        text = bench_text(sim.label, config)
        path.write_text(edit(text), encoding="utf-8")
        path.with_suffix(".calibration.json").write_text(_calibration(sim, text), "utf-8")
        for twin in (getattr(sim, role) for role in sim.label.connections):
            twin.received.clear()
            twin.received_at.clear()
            twin.exchanges = 0
        getattr(sim.laser, "setpoints_a", []).clear()  # A generator keeps none.
        sim.path.peak_launch_w = 0.0
        yield sim, path


@contextmanager
def served_directly(*arguments, **options):
    """`served`, for tests of what is measured: `without_sockets`, and `without_watchdog`."""
    with served(*arguments, **options) as (sim, path), without_sockets(sim), without_watchdog():
        yield sim, path


def eventually(condition, seconds=60):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end, "the condition never came true"
        time.sleep(0.005)


@contextmanager
def running(*arguments, **options):
    """The command line in a process of its own, which never outlives the test."""
    options = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE} | options
    command = [*COMMAND, *map(str, arguments)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()
