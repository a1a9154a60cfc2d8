"""Each make of generator, and a plug-in, as an attenuator's drive and as a laser's control."""

import os
import time
from collections import defaultdict
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import tomlkit
from benches import experiment, without_sockets
from instruments import EXAMPLES, WAVELENGTH_M, install, tell
from watchdogs import without_watchdog

from fsoharq.drivers import Guard, Limits
from fsoharq.drivers.rig import open_rig
from fsoharq.drivers.sim import SimBench, SimConfig
from fsoharq.errors import InputError, LaserNotOff, LaserTripped, Refused, WrongInstrument
from fsoharq.testbed import calibrate_bench, check, off, parse_bench, report, run
from fsoharq.testbed.operations.loopback import check_loopback
from fsoharq.testbed.operations.simulated import bench_text

KEYSIGHT, SIGLENT, PLUG_IN = "keysight-33500b", "siglent-sdg", "template-generator"
MAKES = [KEYSIGHT, SIGLENT, PLUG_IN]
CURVE = SimpleNamespace(max_power_w=0.1, current_a=lambda power_w: 2 * power_w)
LIMITS = Limits(0.5, 0.1)
AT_THE_PANEL = {
    KEYSIGHT: {"off": "OUTP 0", "raised": "VOLT:OFFS 3", "sine": "FUNC SIN", "reset": "*RST"},
    SIGLENT: {
        "off": "C1:OUTP OFF",
        "raised": "C1:BSWV OFST,3",
        "sine": "C1:BSWV WVTP,SINE",
        "reset": "*RST",
    },
}


@pytest.fixture(autouse=True)
def _plug_in(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES / "plugin")
    install(tmp_path, monkeypatch, {PLUG_IN: "lab_templates:TemplateGenerator"})
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(tmp_path), str(EXAMPLES / "plugin")]))


@pytest.fixture(autouse=True)
def _watchdog(request):
    """Only a test that names it starts its process."""
    with nullcontext() if "watchdog" in request.node.name else without_watchdog():
        yield


@contextmanager
def served(role, make, **config):
    """The simulated bench, its connections with this driver in this role, and the panel's keys."""
    twin = KEYSIGHT if make == PLUG_IN else make
    config = SimConfig(**{role: twin}, serial=f"ROLE{os.getpid()}", timeout_s=10, **config)
    with SimBench(config) as sim:
        connections = sim.label.connections
        if make == PLUG_IN:
            connections[role] = replace(connections[role], driver=make)
        yield sim, connections, AT_THE_PANEL.get(twin)


@pytest.mark.parametrize("make", MAKES)
def test_an_attenuators_drive_never_goes_off_reloads_or_changes_range_in_the_light(make):
    fades_v = np.linspace(0.1, 1.9, 200)
    with served("attenuator", make) as (sim, connections, panel):
        twin, in_the_light = sim.attenuator, []
        with open_rig(connections, LIMITS, WAVELENGTH_M) as rig:
            drive, guard = rig.attenuator, rig.laser
            assert rig.setting_range == (0, 4.998)
            drive.load([fades_v], 1e4)
            drive.play(0)
            deliver = twin.deliver

            def watching(volts, rate_hz):
                if sim.laser.on:
                    in_the_light.append((twin.on, twin.uploads))
                deliver(volts, rate_hz)

            def give():
                drive.play(0)
                drive.confirm()

            guard.on(CURVE)
            guard.set_power(0.1)
            for upset in (None, "off", "reset"):
                if upset:
                    tell(twin, panel[upset])
                twin.deliver, twin.interruptions = watching, 0
                guard.retry(drive, drive.confirm if upset is None else give)
                for volts in (0.0, 4.9, 0.5, 2.5):
                    rig.set_attenuator(volts)
                    assert sim.path.voltage.target == pytest.approx(volts, abs=1e-4)
                    give()
                    assert sim.path.voltage.waveform.levels == pytest.approx(fades_v, abs=2e-4)
                assert set(in_the_light) == {(True, twin.uploads)}
                assert (twin.interruptions, sim.laser.on) == (0, True)
                twin.deliver = deliver
                in_the_light.clear()
            with pytest.raises(Refused, match="laser is on"):
                drive.load([fades_v], 1e4)
        assert twin.peak_v <= 5


@pytest.mark.parametrize("make", [KEYSIGHT, SIGLENT])
def test_the_sync_output_is_switched_on_and_read_back(make):
    with served("attenuator", make) as (sim, connections, _):
        tell(sim.attenuator, "OUTP:SYNC 0;:OUTP:SYNC:MODE MARK")
        with open_rig(connections, LIMITS, WAVELENGTH_M) as rig:
            rig.attenuator.mark_periods()
        state = sim.attenuator.state
        assert state.get("SYNC") == "ON" or (state["sync"], state["sync mode"]) == (True, "NORM")


@pytest.mark.parametrize("make", MAKES)
def test_a_control_voltage_sets_the_current_and_any_change_at_the_panel_ends_the_light(make):
    with served("laser", make, left_over=True, seed=2) as (sim, connections, panel):
        with Guard(connections["laser"], LIMITS) as guard:
            assert not sim.laser.on
            for upset in panel.values():
                for next_step in (guard.confirm, lambda: guard.set_power(0.05)):
                    if upset == panel["raised"] and next_step != guard.confirm:
                        continue  # As on a controller, a new set-point replaces the panel's.
                    if make == KEYSIGHT and upset == panel["sine"] and next_step != guard.confirm:
                        continue  # The same message puts the function back.
                    guard.on(CURVE)
                    guard.set_power(0.1)
                    assert sim.path.current.value() == pytest.approx(0.2, abs=2e-5)
                    tell(sim.laser, upset)
                    sim.path.peak_launch_w = 0.0
                    with pytest.raises(LaserTripped):
                        next_step()
                    assert (sim.laser.on, sim.path.launch_w()) == (False, 0)
                    if upset in (panel["off"], panel["reset"]):
                        assert sim.path.peak_launch_w == 0  # It never came on again.
            guard.on(CURVE)
            guard.set_power(0.1)
        assert sim.path.launch_w() == 0


@pytest.mark.parametrize("make", [KEYSIGHT, SIGLENT])
def test_passing_faults_do_not_end_a_control_voltages_light(make):
    with (
        served("laser", make) as (sim, connections, _),
        Guard(connections["laser"], LIMITS) as guard,
    ):
        guard.on(CURVE)
        for turn, fault in enumerate(["garbled", "cut", "drop", "ignored"] * 3):
            sim.laser.inject(fault, after=turn // 4)
            for power_w in (0.03, 0.03, 0.08):
                guard.set_power(power_w)
                assert sim.path.current.value() == pytest.approx(2 * power_w, abs=2e-5)
        assert guard.retry.faults >= 10


@pytest.mark.parametrize("make", [*MAKES, "keithley-2400"])
def test_off_and_the_watchdog_switch_a_source_with_an_external_limit_off(make, tmp_path):
    with served("laser", make) as (sim, connections, _):
        path = tmp_path / "bench.toml"
        text = bench_text(sim.label, sim.config)  # The label's connections name this make.
        path.write_text(text.replace("_per_volt", "_pervolt"))
        with Guard(connections["laser"], LIMITS) as guard:
            guard.on(CURVE)
            guard.set_power(0.1)
            off(path, warn=(warnings := []).append)
            assert sim.path.launch_w() == 0
            assert any("control voltage" in each for each in warnings) == (make in MAKES)
        with Guard(connections["laser"], replace(LIMITS, hang_timeout_s=0.5)) as guard:
            guard.on(CURVE)
            guard.set_power(0.1)
            guard.off = lambda: None
            guard._mutex.acquire()  # a hang, in which not even the guard's own thread can act
            end_s = time.monotonic() + 20
            while sim.laser.on and time.monotonic() < end_s:
                time.sleep(0.02)
            still_on = sim.laser.on
            guard._mutex.release()
            assert not still_on


def test_off_never_confirms_another_channel_than_the_one_that_was_meant(tmp_path):
    with served("laser", SIGLENT) as (sim, *_):
        path = tmp_path / "bench.toml"
        path.write_text(bench_text(sim.label, sim.config).replace("[laser]", "[laser]\nchanel = 2"))
        with pytest.raises((InputError, LaserNotOff), match="NOT switched off"):
            off(path)


@pytest.mark.parametrize("make", [SIGLENT, "keithley-2400"])
def test_check_and_the_consent_say_that_the_limit_is_not_enforced(make):
    with served("laser", make) as (sim, *_):
        bench = parse_bench(bench_text(sim.label, sim.config))
        (limit,) = (each for each in check(bench) if each.subject == "current limit")
    assert limit.level == "warning"
    assert "does not enforce" in limit.detail
    assert "does not enforce" in bench.source.cautions(None)[0]
    assert not any("OUTP ON" in each for each in sim.laser.received)


@pytest.mark.parametrize(
    ("make", "old", "new", "cause"),
    [
        (SIGLENT, 'max_current = "950 mA"', 'max_current = "900 mA"', "above max_current"),
        (SIGLENT, "external_limit =", "# ", "external_limit is missing"),
        (SIGLENT, "amperes_per_volt =", "# ", "amperes_per_volt is missing"),
        (SIGLENT, "[laser]", '[laser]\nload = "50 ohm"', "load is not a key"),
        (SIGLENT, "[laser]", '[laser]\nskip = ["C1:MDWV"]', "cannot take"),
        ("keithley-2400", "external_limit =", "# ", "set_limit is missing"),
        ("keithley-2400", "[laser]", '[laser]\nget_limit = "LIM?"', "no limit to program"),
        ("arroyo", "[laser]", '[laser]\nexternal_limit = "1 mA"', "external_limit is not a key"),
    ],
)
def test_a_limit_that_is_not_honestly_stated_is_refused(make, old, new, cause):
    with served("laser", make) as (sim, *_):
        text = bench_text(sim.label, sim.config)
    assert old in text
    with pytest.raises(InputError, match=cause):
        parse_bench(text.replace(old, new))


@pytest.mark.parametrize(
    ("command", "lights"),
    [(":OUTP ON", True), ("output1:state 1", True), (":OUTP OFF", False), (":OUTP2 1", False)],
)
def test_a_set_up_that_would_switch_the_laser_on_is_refused(command, lights):
    text = (EXAMPLES / "benches" / "keithley-2400.toml").read_text("utf-8")
    bench = tomlkit.parse(text)
    bench["laser"]["setup"] += f";:SOUR:CURR 0.5;{command}"
    with pytest.raises(InputError, match=r"laser\.setup") if lights else nullcontext():
        parse_bench(tomlkit.dumps(bench))


@pytest.mark.parametrize("spelling", [("TCPIP::", "TCPIP0::"), ("127.0.0.1", "localhost")])
@pytest.mark.parametrize("role", ["attenuator", "generator"])
def test_the_lasers_output_serves_no_other_role_under_another_address(tmp_path, role, spelling):
    with SimBench(
        config := SimConfig(laser=KEYSIGHT, detector="rigol-dho", **{role: KEYSIGHT})
    ) as sim:
        tables = tomlkit.parse(bench_text(sim.label, config))
        tables[role]["address"] = tables["laser"]["address"].replace(*spelling)
        (path := tmp_path / "bench.toml").write_text(tomlkit.dumps(tables), "utf-8")
        for work in (
            lambda: check(path, rehearse=True),
            lambda: check_loopback(path),
            lambda: calibrate_bench(path, arm=lambda _: False),
        ):
            with pytest.raises(InputError, match="laser's too"):
                work()
        assert sim.path.peak_launch_w == 0


@pytest.mark.parametrize(("maker", "admitted"), [("Keysight", True), ("Rigol", False)])
def test_the_key_model_admits_no_other_makers_generator_to_a_laser(maker, admitted):
    with served("laser", KEYSIGHT) as (sim, connections, _):
        sim.laser.identity = lambda: f"{maker},G9000,{sim.laser.serial},1.0"
        laser = connections["laser"]
        named = replace(laser, options={**laser.options, "model": "G9000"})
        with nullcontext() if admitted else pytest.raises(WrongInstrument), Guard(named, LIMITS):
            pass


def test_the_guard_is_held_to_the_external_limit_and_to_what_ten_volts_can_set():
    with served("laser", SIGLENT) as (sim, connections, _):
        text = bench_text(sim.label, sim.config)
    lower = parse_bench(text.replace('external_limit = "950 mA"', 'external_limit = "60 mA"'))
    assert lower.limits().max_current_a == pytest.approx(0.06)
    weaker = parse_bench(text.replace("amperes_per_volt = 0.2", "amperes_per_volt = 0.02"))
    assert weaker.limits().max_current_a == pytest.approx(0.2, rel=1e-3)
    table = f'[generator]\ndriver = "{SIGLENT}"\naddress = "{connections["laser"].address}"\n'
    with pytest.raises(InputError, match="laser's too"):
        parse_bench(text + table)


def with_both_channels(sim):
    """Have the laser's Siglent pass channel 2 on to the attenuator's."""
    parse = sim.laser.parse

    def either(message):
        if not message.startswith("C2:"):
            return parse(message)
        parsed = sim.attenuator.parse(f"C1:{message[3:]}")
        return replace(parsed, run=lambda: (it := parsed.run()) and it.replace(b"C1:", b"C2:"))

    sim.laser.parse = either


@pytest.mark.parametrize(
    ("example", "twins"),
    [
        ("keithley-2400", {"laser": "keithley-2400"}),
        ("control-voltage", {"laser": SIGLENT, "attenuator": SIGLENT}),
    ],
)
def test_the_examples_calibrate_true_and_run_and_the_report_names_the_limit(
    example, twins, tmp_path, monkeypatch
):
    monkeypatch.setattr("fsoharq.drivers.sim.optics.path._AMPERES_PER_VOLT", 0.02)
    tables = tomlkit.parse((EXAMPLES / "benches" / f"{example}.toml").read_text("utf-8"))
    monkeypatch.setattr("fsoharq.testbed.reporting.page._pictures", lambda _: defaultdict(str))
    with SimBench(SimConfig(serial=f"ROLE{os.getpid()}", **twins)) as sim, without_sockets(sim):
        for role, connection in sim.label.connections.items():
            tables[role]["address"] = connection.address
        if "channel" in tables["attenuator"]:
            tables["attenuator"]["address"] = tables["laser"]["address"]
            with_both_channels(sim)
        (path := tmp_path / "bench.toml").write_text(tomlkit.dumps(tables), "utf-8")
        curve = calibrate_bench(path, arm=True).laser
        for power_w in (0.005, 0.028):
            assert sim.path.truth.light_w(curve.current_a(power_w)) == pytest.approx(power_w, 0.01)
        sim.path.peak_launch_w = 0.0
        result = run(experiment(60, snr_db=42), path, out=tmp_path / "run.sqlite", arm=True)
        assert (result.status, sim.laser.on) == ("complete", False)
        assert sim.path.peak_launch_w == pytest.approx(0.028, 0.01)
        assert "does not enforce" in report(result, tmp_path / "run.html").read_text("utf-8")
        if "amperes_per_volt" in tables["laser"]:  # The same currents would now take more volts.
            path.write_text(tomlkit.dumps(tables).replace("= 0.02", "= 0.0125"), "utf-8")
            sim.path.peak_launch_w = 0.0
            with pytest.raises(InputError, match="A/V"):
                run(experiment(60, snr_db=42), path, out=tmp_path / "other.sqlite", arm=True)
            assert sim.path.peak_launch_w == 0
