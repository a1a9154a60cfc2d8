"""The shipped contract test: built-in drivers and the templates pass it, and broken ones fail."""

import dataclasses
import importlib
import os
import tomllib

import numpy as np
import pytest
from instruments import (
    ATTENUATORS,
    DETECTORS,
    EXAMPLES,
    WAVELENGTH_M,
    example_options,
    install,
    opened,
    shine,
)

from fsoharq.drivers.plugin import Connection, check_driver
from fsoharq.drivers.registry import open_instrument
from fsoharq.drivers.rig import open_rig
from fsoharq.drivers.sim import SimBench, SimConfig
from fsoharq.errors import InputError
from fsoharq.testbed import parse_bench
from fsoharq.testbed.operations.simulated import bench_text

GENERATOR, SCOPE = "keysight-33500b", "keysight-infiniivision"


@pytest.fixture
def templates(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES / "plugin")
    return importlib.import_module("lab_templates")


def check(role, name, driver=None):
    twin = {} if name == "scpi" else {role: name}
    with SimBench(SimConfig(timeout_s=10, **twin)) as bench:
        connection = bench.label.connections[role]
        if name == "scpi":
            connection = dataclasses.replace(connection, driver=name, options=example_options(role))

        def signal():
            shine(bench, attenuation_db=10)
            return bench.path.received_w() * (bench.label.volts_per_watt or 1)

        return check_driver(
            connection, driver, signal=signal, output=lambda: bench.path.modulator.volts
        )


@pytest.mark.parametrize(
    ("role", "name"),
    [
        *(("detector", name) for name in DETECTORS),
        *(("attenuator", name) for name in (*ATTENUATORS, GENERATOR)),
        ("generator", GENERATOR),
        ("generator", "siglent-sdg"),
        ("attenuator", "siglent-sdg"),
    ],
)
def test_built_in_drivers_keep_the_contract(role, name):
    assert len(check(role, name)) >= 4


def test_the_templates_keep_the_contract(templates):
    assert "can end a record" in " ".join(check("detector", SCOPE, templates.TemplateScope))
    assert "refused" in " ".join(check("generator", GENERATOR, templates.TemplateGenerator))


def scaled(**factors):
    def acquire(self, channel):
        scaling = super(type(self), self).acquire(channel)
        changes = {key: getattr(scaling, key) * each for key, each in factors.items()}
        return dataclasses.replace(scaling, **changes)

    return {"acquire": acquire}


@pytest.mark.parametrize(
    ("role", "flaw", "rule"),
    [
        ("detector", scaled(step_v=1.05, origin_v=1.05), "`read`"),
        ("detector", scaled(interval_s=3), "as fine as asked"),
        ("generator", {"require_within": lambda *_: None}, "outside its span"),
        ("generator", {"confirm": lambda _: None}, "`confirm` takes a late reply"),
        ("generator", {"play": lambda *_: None}, "repeats the one chosen"),
    ],
)
def test_a_flawed_driver_is_told_its_rule(templates, role, flaw, rule):
    base, name = (
        (templates.TemplateScope, SCOPE)
        if role == "detector"
        else (templates.TemplateGenerator, GENERATOR)
    )
    with pytest.raises(AssertionError, match=rule):
        check(role, name, type("Flawed", (base,), flaw))


@pytest.mark.parametrize(
    ("base", "role", "lacking"),
    [
        ("ScpiDriver", "detector", "models, prepare, read"),
        ("ScpiDriver", "generator", "confirm, hold, load, models, play, prepare, switch_off, wave"),
        ("Driver", "attenuator", "clear_errors, confirm, is_identity, parse_identity, prepare"),
        ("LaserDriver, ScpiDriver", "laser", "apply_current, models, off_and_zero, set_mode"),
    ],
)
def test_an_incomplete_plug_in_is_told_all_that_it_lacks(
    tmp_path, monkeypatch, base, role, lacking
):
    module = f"incomplete_{role}"
    (tmp_path / f"{module}.py").write_text(
        "from fsoharq.drivers.plugin import *\n"
        f"class Mine({base}):\n    role, description = {role!r}, 'Mine'\n"
    )
    install(tmp_path, monkeypatch, {"mine": f"{module}:Mine"})
    connection = Connection(role, "mine", "TCPIP::127.0.0.1::1::SOCKET")
    with pytest.raises(InputError, match=f"lacks {lacking}"):
        open_instrument(connection)
    if role != "laser":
        with pytest.raises(InputError, match=f"lacks {lacking}"):
            check_driver(connection, importlib.import_module(module).Mine)


def test_the_contract_test_never_works_a_laser():
    with pytest.raises(InputError, match="guard"):
        check_driver(Connection("laser", "arroyo", "socket://127.0.0.1:1"))


def test_a_bench_file_names_them_and_the_guard_switches_the_generator_off(
    templates, tmp_path, monkeypatch
):
    project = tomllib.loads((EXAMPLES / "plugin" / "pyproject.toml").read_text())["project"]
    install(tmp_path, monkeypatch, project["entry-points"]["fsoharq.drivers"])
    config = SimConfig(generator=GENERATOR, detector=SCOPE, serial=f"P{os.getpid()}")
    with SimBench(config) as sim:
        text = bench_text(sim.label, config).replace(GENERATOR, "template-generator")
        bench = parse_bench(text.replace(SCOPE, "template-scope"))
        with open_rig(bench.connections, bench.limits(), WAVELENGTH_M) as rig:
            rig.modulator.generator.load([np.repeat([0.12, 0.86], 8)], 1e6)
            rig.modulator.generator.play(0)
            shine(sim, attenuation_db=10)
            mean_v = sim.path.received_w() * sim.label.volts_per_watt
            volts = rig.capture(1.6e-3, 1e-7).volts
            assert (volts.mean(), volts.std()) == pytest.approx((mean_v, mean_v), rel=0.03)
        assert any(each.startswith(":DATA:ARB:DAC W0") for each in sim.generator.received)
        assert not sim.generator.on


def test_a_plug_in_that_overrides_exchange_sees_every_query(monkeypatch):
    seen = []
    with opened("detector", "thorlabs-pm100") as (_, _, meter):
        usual = meter.exchange

        def exchange(message, form):
            seen.append(message)
            return usual(message, form)

        monkeypatch.setattr(meter, "exchange", exchange)
        meter.read()
    assert seen == ["READ?;:SYST:ERR?"]
