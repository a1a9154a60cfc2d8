"""A listener that is slow, stuck or broken, and the work that goes on beside it."""

import logging
import math
import os
import sqlite3
import subprocess
import threading
from contextlib import closing, suppress

import pytest
from benches import COMMAND, eventually, experiment, experiment_text

from fsoharq.drivers import LaserStatus, Stop
from fsoharq.errors import InputError, LaserNotOff
from fsoharq.testbed import Packet, calibrate_bench, open_run, run
from fsoharq.testbed.operations import relay
from fsoharq.testbed.operations.monitoring import View, monitor


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(relay, "_ALLOWANCE_S", 0.01)


def test_a_stuck_listener_holds_up_nothing_and_then_hears_all_on_its_own_thread(bench, impatient):
    heard, threads = [], set()

    def listen(record):
        threads.add(threading.current_thread())
        if isinstance(record, Packet):
            if not heard:
                eventually(lambda: open_run(bench.out).status == "complete")
                assert not bench.sim.laser.on
            heard.append(record.number)

    run(experiment(50), bench.path, out=bench.out, arm=True, listen=listen)
    assert heard == list(range(50))
    assert threads == {threading.current_thread()}


def test_a_run_waits_in_the_dark_for_a_listener_that_is_far_behind(bench, impatient, monkeypatch):
    monkeypatch.setattr(relay, "_MOST_BYTES", 20 * relay._RECORD_BYTES)
    stored = []

    def listen(record):
        if isinstance(record, Packet) and record.number == 0:
            eventually(lambda: not bench.sim.laser.on)
            stored.append(len(open_run(bench.out).packets()))

    result = run(experiment(50), bench.path, out=bench.out, arm=True, listen=listen)
    assert stored[0] <= 21
    assert len(result.packets()) == 50


@pytest.mark.parametrize(
    ("error", "status"), [(KeyError, "failed"), (KeyboardInterrupt, "stopped")]
)
def test_a_listeners_error_ends_the_run_at_that_packet(bench, error, status):
    def listen(record):
        if isinstance(record, Packet) and record.number == 3:
            raise error

    with pytest.raises(error):
        run(experiment(50), bench.path, out=bench.out, arm=True, listen=listen)
    ended = open_run(bench.out)
    assert (ended.status, len(ended.packets()), bench.sim.laser.on) == (status, 4, False)


@pytest.mark.parametrize(("ending", "raised"), [(None, KeyError), (LaserNotOff, LaserNotOff)])
def test_a_late_error_is_raised_but_never_hides_the_alarm(impatient, ending, raised):
    over = threading.Event()

    def work(tell):
        tell("a record")
        over.set()
        if ending:
            raise ending

    def listen(_):
        over.wait(30)
        raise KeyError

    with pytest.raises(raised):
        relay.relayed(work, listen, Stop())


@pytest.mark.parametrize("aligning", [False, True])
def test_calibration_and_alignment_end_their_light_on_time_too(bench, impatient, aligning):
    waited = []

    def listen(news):
        if isinstance(news, LaserStatus) and news.on and not waited:
            eventually(lambda: any("OUTP 1" in each for each in list(bench.sim.laser.received)))
            eventually(lambda: not bench.sim.laser.on)
            waited.append(news)
        elif isinstance(news, View):
            waited.append(news)

    if aligning:
        monitor(bench.path, arm=True, duration_s=0.15, listen=listen)
    else:
        calibrate_bench(bench.path, arm=True, listen=listen)
    assert len(waited) >= 1 + aligning


@pytest.mark.parametrize("name", ["duration_s", "idle_s"])
def test_no_light_for_a_time_that_would_never_pass(bench, name):
    with pytest.raises(InputError, match=name):
        monitor(bench.path, arm=True, **{name: math.nan})
    assert not bench.sim.laser.received


@pytest.mark.parametrize("room", [10**6, 10])
def test_a_stuck_wire_log_holds_up_nothing_and_owns_up_to_gaps(bench, caplog, monkeypatch, room):
    monkeypatch.setattr(relay, "_MOST_MESSAGES", room)
    emit = caplog.handler.emit

    def stuck(message):
        if not caplog.records:
            eventually(lambda: bench.out.exists() and open_run(bench.out).status == "complete")
        emit(message)

    monkeypatch.setattr(caplog.handler, "emit", stuck)
    with caplog.at_level(logging.DEBUG, "fsoharq.wire"):
        run(experiment(5), bench.path, out=bench.out, arm=True)
    assert ("OUTP 1" in caplog.text, "are missing" in caplog.text) == (room > 10, room == 10)


def test_packets_go_on_while_the_terminal_holds_its_output(bench):
    pty, termios = pytest.importorskip("pty"), pytest.importorskip("termios")
    (path := bench.path.with_name("long.toml")).write_text(experiment_text(10**7))
    screen, terminal = pty.openpty()

    def stored():
        with suppress(sqlite3.Error):
            if bench.sim.laser.on:
                with closing(sqlite3.connect(bench.out)) as db:
                    return db.execute("SELECT count(*) FROM packets").fetchone()[0]
        return 0

    command = [*COMMAND, "run", path, "--bench", bench.path, "--arm", "--out", bench.out]
    ends = {"stdin": terminal, "stdout": terminal, "stderr": terminal}
    with subprocess.Popen(command, env=os.environ | {"TERM": "xterm"}, **ends) as process:
        try:
            eventually(stored)
            termios.tcflow(terminal, termios.TCOOFF)
            threading.Event().wait(1.0)  # for the progress bar to be drawn, and stick
            before = stored()
            eventually(lambda: stored() > before + 50, 10)
            process.terminate()
            eventually(lambda: open_run(bench.out).status == "stopped", 10)
            assert not bench.sim.laser.on
        finally:
            process.kill()
            os.close(screen)
            os.close(terminal)
