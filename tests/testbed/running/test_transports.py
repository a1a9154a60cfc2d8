"""A calibration, a run and a kill over each of the transports that real benches use."""

import os
from contextlib import ExitStack

import numpy as np
import pytest
from benches import eventually, experiment_text, running
from buses import TRANSPORTS, on, prologix
from watchdogs import kill_tree, without_watchdog

from fsoharq.drivers.sim import SimBench, SimConfig
from fsoharq.testbed import calibrate_bench, check, open_run, resume
from fsoharq.testbed.operations.simulated import bench_text

PACKETS = 120


def on_gpib(text, sim, adapter):
    for number, connection in enumerate(sim.label.connections.values()):
        where = f'"GPIB0::{number}::INSTR"\nadapter = "{adapter}"'
        text = text.replace(f'"{connection.address}"', where)
    return text


@pytest.mark.parametrize("transport", [*TRANSPORTS, "prologix"])
def test_calibrate_run_kill_and_resume(transport, tmp_path, monkeypatch):
    over = {} if transport == "prologix" else on(transport, tmp_path, monkeypatch)
    config = SimConfig(serial=f"W{os.getpid()}", timeout_s=20, **over)
    path, plan, out = (tmp_path / name for name in ("bench.toml", "plan.toml", "run.sqlite"))
    plan.write_text(experiment_text(PACKETS))
    with SimBench(config) as sim, ExitStack() as stack:
        twins, errors = [sim.laser, sim.attenuator, sim.detector], []
        text = bench_text(sim.label, config)
        if transport == "prologix":
            bus = {str(number): twin for number, twin in enumerate(twins)}
            text = on_gpib(text, sim, stack.enter_context(prologix(bus)))
        path.write_text(text, encoding="utf-8")
        for twin in twins:
            monkeypatch.setattr(twin, "queue_error", lambda *error: errors.append(error))

        with without_watchdog():
            calibration = calibrate_bench(path, arm=True)
        assert calibration.path_loss_db == pytest.approx(sim.label.path_loss_db, abs=0.1)
        assert not errors

        # The meter holds back a reply, so the kill finds the run lit, and in mid-exchange.
        sim.detector.inject("late", after=60)
        with running("run", plan, "--bench", path, "--arm", "--out", out) as process:
            eventually(lambda: sim.detector.faults.struck or process.poll() is not None)
            assert sim.laser.on, process.communicate()
            kill_tree(process.pid)
            assert "now off, confirmed" in process.communicate()[1]
            assert not sim.laser.on
        assert open_run(out).status == "interrupted"

        whole = resume(out, arm=True)
        assert (whole.status, sim.laser.on) == ("complete", False)
    # Each reading answers its own round: it is in proportion to that power and that fade.
    packets, rounds = whole.packets(), whole.rounds()
    assert packets["packet"].tolist() == list(range(PACKETS))
    fades = np.where(packets["clipped"], 0, packets["fade"])[rounds["packet"]]
    bright = fades > 0.02
    gains = rounds["reading"][bright] / (rounds["power_w"] * fades)[bright]
    assert len(gains) > PACKETS / 2
    assert gains == pytest.approx(np.median(gains), rel=0.05)
    assert {code for code, _ in errors} <= {-410}  # the reply that the killed run left unread
    if transport == "usb":
        assert max(size for twin in twins for size in twin.usb_writes) <= 64


def test_sim_serves_a_protocol_that_check_can_use(tmp_path):
    path = tmp_path / "sim.toml"
    with running("sim", "--bench", path, "--transport", "hislip") as process:
        assert process.stdout.readline() == "ready\n"
        assert path.read_text(encoding="utf-8").count("::hislip0,") == 3
        assert {finding.level for finding in check(path)} == {"ok"}
