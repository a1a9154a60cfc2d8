"""A voltage-driven attenuator, alone and in series, from its bench file to the light."""

import itertools
import math

import numpy as np
import pytest
from benches import experiment, served
from calibration_bench import open_bench
from instruments import tell

from fsoharq.calibration import plot_calibration
from fsoharq.drivers.rig import open_rig
from fsoharq.errors import InputError, InstrumentError, Refused
from fsoharq.testbed import check, load_bench, parse_bench, run

FAST = "keysight-33500b"


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    options = {"attenuator": FAST, "range_attenuator": "oz-dd100", "generator": FAST}
    with served(tmp_path_factory.mktemp("series"), seed=3, randomise=True, **options) as each:
        yield each


def test_fades_played_in_series_arrive_within_the_budget(series):
    sim, path = series
    bench = load_bench(path)
    found = bench.load_calibration()
    assert found.attenuator.range_db > 22.5
    budget, errors_db = found.budget(), []
    with open_rig(bench.connections, bench.limits(found), found.wavelength_m) as rig:
        found.adopt(rig)
        rig.laser.on(found.laser)
        rig.laser.set_power(0.3)
        for range_db in (0, 12.5, 31):
            found.set_range(rig, range_db)
            for fade_db in np.linspace(0, 22.5, 40).tolist():
                rig.set_attenuator(found.attenuator.setting(fade_db))
                rig.read()
                true_v = sim.path.received_w() * 10 ** ((range_db + fade_db) / 10)
                errors_db.append(10 * math.log10(true_v / (0.3 * found.gain)))
        assert rig.fails_open
        tell(sim.attenuator, "*RST")
        with pytest.raises(InstrumentError, match=r"attenuator.*output is off"):
            rig.confirm()
    assert np.quantile(np.abs(errors_db), 0.95) < budget.total_db < 0.05
    assert sim.attenuator.peak_v <= 5
    labels = [each.get_xlabel() for each in plot_calibration(found).axes]
    assert labels.count("Voltage (V)") == 2


def test_an_uncoded_run_is_right_though_either_generator_is_reset(series, tmp_path):
    sim, path = series
    assert {finding.level for finding in check(path)} == {"ok"}
    steady = run(experiment(60), path, out=tmp_path / "steady.sqlite", arm=True)
    assert steady.points[0].agreement.agrees
    read, count = sim.detector.handle, itertools.count(1)

    def reset_now_and_then(message):
        if "READ?" in message and (turn := next(count)) % 23 == 0:
            tell(sim.attenuator if turn % 2 else sim.generator, "*RST")
        return read(message)

    sim.detector.handle = reset_now_and_then
    try:
        upset = run(experiment(60), path, out=tmp_path / "upset.sqlite", arm=True)
    finally:
        sim.detector.handle = read
    assert next(count) > 100
    assert upset.points[0].measured.outage == pytest.approx(steady.points[0].measured.outage)
    assert not sim.generator.on


def test_the_launch_is_planned_for_transparent_attenuators(series):
    _, path = series
    text = path.read_text().replace('"2 W"', '"150 mW"', 1).replace('"500 mW"', '"20 mW"')
    bench = parse_bench(text.replace("[generator]", '[generator]\nmax_input = "30 mW"'))
    assert bench.limits().max_power_w == 0.03
    limits_w = bench.launch_limits_w()
    assert limits_w["range_attenuator.max_input"] == 0.15
    assert limits_w["detector.max_input"] == pytest.approx(
        0.02 * 10 ** (bench.tables.path_loss_db / 10)
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('max_voltage = "5 V"', "", "attenuator.max_voltage is missing"),
        ('"5 V"', "5", "attenuator.max_voltage.*unit"),
        ('"5 V"', '"4 V"', "drives the attenuator.* 0 to 4 V"),
        ('max_voltage = "1 V"', 'max_voltage = "0.5 V"', "drives the generator"),
        ('max_voltage = "1 V"', 'max_voltage = "-1 V"', "above generator.min_voltage"),
        ('"oz-dd100"', '"oz-dd10"', "range_attenuator.driver.*oz-dd100"),
    ],
)
def test_a_bench_file_that_does_not_suit_is_refused(series, old, new, message):
    _, path = series
    assert old in path.read_text()
    with pytest.raises(InputError, match=message):
        parse_bench(path.read_text().replace(old, new), path).load_calibration()


def test_one_output_cannot_serve_two_roles(series):
    sim, path = series
    fader, generator = (sim.label.connections[role].address for role in ("attenuator", "generator"))
    text = path.read_text().replace(generator, fader.lower())
    with pytest.raises(InputError, match=r"generator.address.*attenuator's too"):
        parse_bench(text)
    parse_bench(text.replace("[generator]", "[generator]\nchannel = 2"))


def test_an_unplugged_attenuator_is_refused_in_low_light():
    with open_bench(attenuator=FAST) as bench:
        bench.renew(loss_at_5_v_db=0.0)
        with pytest.raises(Refused, match=r"does not dim.*cable"):
            bench.calibrate()
        assert bench.path.peak_launch_w < 0.05
