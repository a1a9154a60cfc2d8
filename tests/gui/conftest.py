import multiprocessing
import os
import sys

import pytest
from benches import experiment_text, served
from operating import Operator, wait

_PRELOADED = [
    "fsoharq.gui.jobs.browsing",
    "fsoharq.gui.jobs.previewing",
    "fsoharq.calibration.fit.choice",
    "fsoharq.drivers.transport.visa",
    "fsoharq.testbed.reporting.page",
    "cvxpy",
    "pyvisa_py",
    "pytest",  # multiprocessing imports the main script again in each child.
]
_IN_THE_FORK = """
import importlib, os
os.setsid()
os.environ.clear()
os.environ.update(environment)
for standard, end in enumerate(ends):
    os.dup2(end.fileno(), standard)
    end.close()
importlib.import_module(module).main()
"""


class ForkedChild:
    """As `start_child` gives, but forked from a server that has done the imports once for all."""

    def __init__(self, module):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(_PRELOADED)
        (its_input, to_it), (from_it, its_output) = context.Pipe(False), context.Pipe(False)
        given = {"module": module, "environment": dict(os.environ), "ends": (its_input, its_output)}
        self._process = context.Process(target=exec, args=(_IN_THE_FORK, given))
        with its_input, to_it, from_it, its_output:
            self._process.start()
            self.stdin = os.fdopen(os.dup(to_it.fileno()), "wb")
            self.stdout = os.fdopen(os.dup(from_it.fileno()), "rb")
        self.pid, self.kill = self._process.pid, self._process.kill

    def wait(self, timeout=None):
        self._process.join(timeout)
        return self._process.exitcode


@pytest.fixture
def fresh_workers():
    """A test that asks for this has its workers started as a user's are, and not forked."""


@pytest.fixture
def open_window(qtbot, tmp_path, monkeypatch, request):
    """Opens windows whose settings and runs stay in the test's folder."""
    monkeypatch.chdir(tmp_path)
    if sys.platform == "linux" and "fresh_workers" not in request.fixturenames:
        monkeypatch.setattr("fsoharq.gui.control.worker.start_child", ForkedChild)
    opened = []

    def open_one(text=None, **files):
        if text is not None:
            files["experiment"] = tmp_path / "experiment.toml"
            files["experiment"].write_text(text)
        opened.append(Operator(tmp_path, **files))
        return opened[-1]

    yield open_one
    for each in opened:
        each.leave()


@pytest.fixture
def on_bench(tmp_path, open_window):
    """An operator at a calibrated bench, with an endless experiment, and the simulator's truth."""
    with served(tmp_path, timeout_s=60) as (sim, path):
        person = open_window(experiment_text(10**8), bench=path)
        wait(lambda: person.laser == "Laser is off")
        yield person, sim
        person.window.shut_down("the test is over")
        wait(lambda: not person.window.isVisible())
