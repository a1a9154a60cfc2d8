"""The laser goes off however the process ends. Most of these run the real command."""

import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
from benches import eventually, experiment, experiment_text, running, served, without_sockets
from watchdogs import kill_tree, watchdog_of

from fsoharq.errors import InUse, Stopped
from fsoharq.testbed import check, off, open_run, resume, run

pytestmark = pytest.mark.skipif(os.name == "nt", reason="POSIX signals")
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}


@contextmanager
def mid_run(folder, packets=10**6, edit=lambda text: text, **options):
    with served(folder, edit, **options) as (sim, path):
        (folder / "long.toml").write_text(experiment_text(packets))
        out = folder / "run.sqlite"
        arguments = (folder / "long.toml", "--bench", path, "--arm", "--out", out, "--json")
        with running("run", *arguments, start_new_session=True) as process:
            eventually(lambda: sim.detector.exchanges > 40 or process.poll() is not None)
            assert sim.laser.on, process.communicate()
            yield sim, process, path, out


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_a_signal_ends_the_light_and_the_run(tmp_path, name):
    with mid_run(tmp_path) as (sim, process, _, out):
        os.killpg(process.pid, signal.Signals[name])
        while name == "SIGINT" and process.poll() is None:  # Ctrl-C, held down
            os.killpg(process.pid, signal.SIGINT)
            time.sleep(0.002)
        printed, said = process.communicate()
        assert not sim.laser.on
    assert process.returncode == 128 + signal.Signals[name]
    assert "watchdog" not in said
    assert "Traceback" not in said
    assert json.loads(printed)["status"] == open_run(out).status == "stopped"
    assert name in open_run(out).reason


def kill_group(pid):
    os.killpg(pid, signal.SIGKILL)


@pytest.mark.parametrize(
    ("laser", "kill"), [("thorlabs-itc4000", kill_tree), ("arroyo", kill_group)]
)
def test_after_a_kill_the_watchdog_ends_the_light_and_the_run_resumes(tmp_path, laser, kill):
    with mid_run(tmp_path, 700, laser=laser) as (sim, process, _, out):
        kill(process.pid)
        # The watchdog shares this pipe, so the end of it shows that the watchdog has ended too.
        assert "the laser is now off" in process.communicate()[1]
        assert not sim.laser.on
        before = open_run(out)
        assert before.status == "interrupted"
        kept = before.packets()
        with without_sockets(sim):
            whole = resume(out, arm=True)
    assert 0 < len(kept) < 700
    assert np.array_equal(whole.packets()[: len(kept)], kept)
    assert whole.packets()["packet"].tolist() == list(range(700))


def test_the_watchdog_ends_quietly_when_the_simulator_dies_with_the_tree():
    script = f"""
import time
from fsoharq.drivers import Guard, Limits
from fsoharq.drivers.sim import SimConfig, spawn
with spawn(SimConfig(serial="K{os.getpid()}")) as sim:
    with Guard(sim.label.connections["laser"], Limits(0.5, 0.1)) as laser:
        laser.on()
        print(flush=True)
        time.sleep(100)
"""
    with subprocess.Popen([sys.executable, "-c", script], **PIPES) as process:
        assert process.stdout.readline()
        kill_tree(process.pid)
        assert process.communicate()[1] == ""


@pytest.mark.parametrize("laser", ["thorlabs-itc4000", "arroyo"])
def test_the_watchdog_ends_the_light_of_a_hung_controller(tmp_path, laser):
    def impatient(text):
        return text.replace("[laser]", '[laser]\nhang_timeout = "2 s"')

    with mid_run(tmp_path, edit=impatient, laser=laser) as (sim, process, _, _):
        process.send_signal(signal.SIGSTOP)
        eventually(lambda: not sim.laser.on)
        process.send_signal(signal.SIGCONT)
        process.communicate()
        assert process.returncode != 0
        assert not sim.laser.on


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells whose watchdog it is")
def test_a_run_does_not_go_on_without_its_watchdog(bench):
    def kill_it_mid_run():
        eventually(lambda: bench.sim.detector.exchanges > 40)
        assert bench.sim.laser.on
        watchdog_of(os.getpid()).kill()

    with ThreadPoolExecutor() as pool:
        killed = pool.submit(kill_it_mid_run)
        with pytest.raises(Stopped):
            run(experiment(50_000), bench.path, out=bench.out, arm=True)
    killed.result()
    assert not bench.sim.laser.on
    assert "watchdog" in open_run(bench.out).reason


@pytest.mark.parametrize("laser", ["thorlabs-itc4000", "arroyo"])
def test_off_stops_someone_elses_run_which_nothing_else_may_touch(tmp_path, laser):
    with mid_run(tmp_path, laser=laser) as (sim, process, path, out):
        # Slow replies leave the run idle, while each of the next two waits a second for its lock.
        sim.detector.config = replace(sim.config, latency_s=0.02)
        with pytest.raises(InUse):
            resume(out, arm=True)
        (finding,) = check(path)
        assert "in use" in finding.detail
        assert sim.laser.on
        off(path)
        assert not sim.laser.on
        process.communicate()
        assert not sim.laser.on
    assert process.returncode == 1
    assert open_run(out).status == "stopped"


def test_a_script_that_is_asleep_in_the_guard_is_stopped_too(bench):
    script = f"""
import time
from fsoharq.drivers import Connection, Guard, Limits
with Guard({bench.sim.label.connections["laser"]!r}, Limits(0.5, 0.1)) as laser:
    laser.on()
    laser.probe(0.01, lambda: 0.0)
    print(flush=True)
    time.sleep(100)
"""
    with subprocess.Popen([sys.executable, "-c", script], **PIPES) as process:
        process.stdout.readline()
        assert bench.sim.laser.on
        process.terminate()
        assert "stopped by SIGTERM" in process.communicate()[1]
    assert not bench.sim.laser.on


BLOCKED = """
import ctypes, sys
from fsoharq.drivers.safety.stopping import when_stuck
from fsoharq.testbed import Control, run
from fsoharq.testbed.cli.options import exit_when_stuck
libc = ctypes.{library}(None)
mutex = ctypes.create_string_buffer(128)
class Modem:
    theory = None
    def start(self): ...
    def accepts(self, observation):
        libc.pthread_mutex_lock(mutex)
        libc.write(1, b"\\n", 1)
        libc.pthread_mutex_lock(mutex)  # for ever, whatever the signal
when_stuck(control := Control(), exit_when_stuck)
power = {{"method": "fixed", "levels": ["100 mW"]}}
run({{"power": power}}, sys.argv[1], out=sys.argv[2], arm=True, receiver=Modem(), control=control)
"""


@pytest.mark.parametrize(("library", "name"), [("CDLL", "SIGINT"), ("PyDLL", "SIGTERM")])
def test_a_signal_ends_the_light_while_a_users_object_blocks_in_native_code(bench, library, name):
    """A PyDLL keeps the interpreter's lock, so that only the watchdog can act."""
    command = [sys.executable, "-c", BLOCKED.format(library=library), bench.path, bench.out]
    with subprocess.Popen(command, **PIPES) as process:
        try:
            assert process.stdout.readline(), process.communicate()
            assert bench.sim.laser.on
            time.sleep(0.3)  # until it is inside the call
            bench.sim.laser.received.clear()
            process.send_signal(signal.Signals[name])
            eventually(lambda: not bench.sim.laser.on, 10)  # half of `hang_timeout`
            assert any(each.startswith("OUTP 0") for each in bench.sim.laser.received)
            if library == "CDLL":
                assert process.wait(10) == 128 + signal.SIGINT
        finally:
            process.kill()
