"""The twins as any client finds them, the path's physics, and the child process."""

import dataclasses
import json
import math
import os
import subprocess
import sys
import threading
import time
from contextlib import closing

import numpy as np
import psutil
import pytest
from benches import eventually, without_sockets
from instruments import WAVELENGTH_M, connect, opened, shine, tell
from scipy import stats

from fsoharq.drivers.registry import open_instrument
from fsoharq.drivers.sim import SimBench, SimConfig, spawn
from fsoharq.drivers.sim.optics.fading import PathFading
from fsoharq.drivers.sim.optics.path import Truth
from fsoharq.errors import InputError


@pytest.mark.parametrize(
    "message",
    [
        "SOUR:CURR 0.25",
        "source1:current:level:amplitude 0.25",
        ":Sour:Current:Ampl  250mA",
        "SOUR:CURR:LIM MAX;LEV 2.5E-1",
        "SOUR:CURR:LIM 1;*WAI;LEV .25",
        "OUTP OFF;:SOUR:CURR +0.25 A",
    ],
)
def test_every_spelling_of_a_command_works(message):
    laser = SimBench().laser
    assert tell(laser, message) == ""
    assert tell(laser, "SOUR:CURR?;:SYST:ERR?") == '2.500000E-01;+0,"No error"'


@pytest.mark.parametrize(
    ("message", "code"),
    [
        ("SOURC:CURR 0.25", -113),
        ("SOUR:CURR:LIM 1;SOUR:CURR 0.25", -113),
        ("SOUR:CURR 1.5", -222),
        ("SOUR:CURR", -109),
        ("SOUR:CURR 0.25V", -131),
        ("SOUR:CURR nan", -104),
        ("SOUR:FUNC:MODE LOUD", -224),
        ("\xff\x00", -113),
    ],
)
def test_a_bad_command_queues_its_error_and_changes_nothing(message, code):
    laser = SimBench().laser
    tell(laser, message)
    assert tell(laser, "SYST:ERR?").startswith(f"{code},")
    assert laser.setpoint_a == 0


def test_the_error_queue_overflows_at_ten_and_outlasts_a_reset():
    laser = SimBench().laser
    tell(laser, "OUTP 1;" + ";".join(["NOPE"] * 12) + ";*RST")
    codes = [tell(laser, "SYST:ERR?").split(",")[0] for _ in range(11)]
    assert codes == ["-113"] * 9 + ["-350", "+0"]
    assert not laser.on


def test_a_message_that_was_parsed_before_follows_a_change_of_commands():
    laser = SimBench().laser
    assert tell(laser, "OUTP?") == "0"
    laser.add("OUTPut?", lambda _: "OFF")
    assert tell(laser, "OUTP?") == "OFF"
    laser.lack("OUTP")
    assert tell(laser, "OUTP?") == ""


def test_without_sockets_a_twin_answers_on_the_drivers_thread():
    with SimBench() as bench, without_sockets(bench):
        threads = []
        bench.path.fade = lambda _: threads.append(threading.current_thread()) or 1.0
        with closing(open_instrument(bench.label.connections["detector"])) as meter:
            meter.read()
    assert threads == [threading.current_thread()]


def test_the_itcs_own_limit_caps_the_light():
    bench = SimBench()
    assert tell(bench.laser, "SOUR:CURR:LIM 0.25;LEV 0.9;:OUTP 1;:STAT:MEAS:COND?") == "8"
    tell(bench.laser, "OUTP 0")
    assert bench.path.peak_launch_w == bench.path.truth.light_w(0.25)
    assert bench.laser.setpoints_a == [0.9]


def test_arroyo_walks_its_tree_and_lists_its_errors():
    laser = SimBench(SimConfig(laser="arroyo")).laser
    assert tell(laser, "laser:ldi 300;LIM:LDI 200;SET:LDI?") == "200.00"
    tell(laser, "LAS:LDI 201;NOPE")
    tell(laser, "LAS:LDI 1;" * 13)
    assert tell(laser, "ERR?") == "201,123,102"


def test_tektronix_names_its_replies_until_told_not_to():
    scope = SimBench(SimConfig(detector="tektronix")).detector
    assert tell(scope, "DATA:WID?") == ":DATA:WIDTH 1"
    assert tell(scope, "HEAD OFF;:CH1:COUPL?") == "DC"


def test_messages_may_come_in_pieces_or_together():
    with SimBench() as bench, connect(bench, "attenuator") as client, client.makefile() as lines:
        client.sendall(b"INP:OFFS 2\r\nINP:ATT 12DB\nINP:ATT?\nINP:A")
        assert float(lines.readline()) == 12
        client.sendall(b"TT? MAX\n")
        assert float(lines.readline()) == 62
        assert bench.path.setting.target == 10


def test_a_reading_taken_before_the_attenuator_settles_is_wrong(monkeypatch):
    bench, now = SimBench(SimConfig(realistic=True)), [100.0]
    monkeypatch.setattr(
        "fsoharq.drivers.sim.optics.signals.time", type("Clock", (), {"monotonic": lambda: now[0]})
    )
    tell(bench.attenuator, "INP:ATT 30")
    now[0] += 0.005
    assert bench.path.attenuation_db() < 20
    now[0] += 0.1
    assert bench.path.attenuation_db() == pytest.approx(
        bench.path.truth.attenuation_db(30), abs=1e-3
    )


def test_the_default_truth_needs_calibrating():
    truth = Truth()
    assert truth.attenuation_db(30) - 30 > 0.5
    assert truth.light_w(0.8) < 0.9 * truth.slope_w_per_a * (0.8 - truth.threshold_a)


def test_every_drawn_bench_can_deliver_what_its_label_allows():
    truths = [Truth.drawn(seed) for seed in range(200)]
    assert truths[0] == Truth.drawn(0) != truths[1]
    for truth in truths:
        assert truth.light_w(0.95) > 0.4
        assert np.all(np.diff([truth.light_w(each) for each in np.linspace(0, 1, 30)]) > 0)
        assert np.all(np.diff([truth.attenuation_db(each) for each in range(61)]) > 0)


def test_the_label_states_the_true_path_loss():
    with SimBench(SimConfig(randomise=True, seed=3)) as bench:
        shine(bench)
        loss_db = 10 * math.log10(bench.path.launch_w() / bench.path.received_w())
        assert bench.label.path_loss_db == pytest.approx(loss_db)


def test_noise_is_as_configured():
    with opened("detector", "thorlabs-pm100", noise_w=1e-6) as (_, _, meter):
        meter.prepare(WAVELENGTH_M)
        assert np.std([meter.read() for _ in range(400)]) == pytest.approx(1e-6, rel=0.15)


@pytest.mark.parametrize(("alpha", "beta", "xi"), [(2.296, 1.822, 4), (0.6, 30, 1), (4, 2, None)])
def test_external_fades_have_the_channels_distribution(alpha, beta, xi):
    fading = PathFading(SimConfig(attenuator=None, alpha=alpha, beta=beta, xi=xi, coherence_s=1))
    fades = [fading.at(10.0 * step) for step in range(1, 10_001)]
    random, count = np.random.default_rng(0), 100_000
    drawn = random.gamma(alpha, 1 / alpha, count) * random.gamma(beta, 1 / beta, count)
    drawn *= random.random(count) ** (1 / xi**2 if xi else 0)
    assert stats.ks_2samp(fades, drawn).pvalue > 0.001


def test_external_fades_last_a_coherence_time_and_are_smooth():
    fading = PathFading(SimConfig(attenuator=None, alpha=6, beta=4, coherence_s=0.02))
    fades = np.array([fading.at(0.005 * step) for step in range(1, 40_001)])
    assert np.corrcoef(fades[:-4], fades[4:])[0, 1] == pytest.approx(1 / math.e, abs=0.04)
    assert fades.mean() == pytest.approx(16 / 17, rel=0.04)
    close = np.log([fading.at(300 + 2e-5 * step) for step in range(100)])
    assert np.abs(np.diff(close)).max() < 0.01


@pytest.mark.parametrize(
    ("key", "value"),
    [("laser", "aroyo"), ("detector", None), ("serial", "a,b"), ("fault_rate", math.nan)],
)
def test_a_bad_configuration_is_refused(key, value):
    with pytest.raises(InputError, match=key):
        SimConfig(**{key: value})


def test_a_configuration_survives_json():
    config = SimConfig(attenuator=None, xi=math.inf, noise_w=1e-8)
    text = json.dumps(dataclasses.asdict(config), allow_nan=False)
    assert SimConfig(**json.loads(text)) == config


def test_a_spawned_bench_fades_on_request_and_ends_with_its_block():
    before = set(psutil.Process().children())
    with spawn(SimConfig(attenuator=None, coherence_s=1e-5, timeout_s=10)) as bench:
        (child,) = set(psutil.Process().children()) - before
        if hasattr(os, "getsid"):
            assert os.getsid(child.pid) != os.getsid(0)
        laser, meter = map(open_instrument, bench.label.connections.values())
        with closing(laser), closing(meter):
            laser.switch_on()
            laser.set_current(0.2)
            spreads = []
            for on in (False, True):
                bench.set_fading(on)
                spreads.append(np.std(np.log([meter.read() for _ in range(50)])))
    assert spreads[0] < 0.001 < 0.5 < spreads[1]
    assert not child.is_running()


def test_a_spawned_bench_outlasts_a_dead_parent_but_not_for_long():
    script = (
        "import os, psutil; from fsoharq.drivers.sim import spawn\n"
        "with spawn() as bench:\n"
        "    print(psutil.Process().children()[0].pid, flush=True); os._exit(0)"
    )
    child = psutil.Process(int(subprocess.check_output([sys.executable, "-c", script])))
    started = child.create_time()
    eventually(lambda: not child.is_running() or child.status() == psutil.STATUS_ZOMBIE)
    assert time.time() - started > 2
