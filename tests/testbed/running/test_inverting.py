"""An inverting photodiode, from its bench file to a coded run."""

import pytest
from benches import served_directly

from fsoharq.drivers.rig import open_rig
from fsoharq.errors import InputError, Refused
from fsoharq.testbed import calibrate_bench, check, load_bench, parse_bench, parse_experiment, run
from fsoharq.testbed.operations.sensor import detector_alone
from fsoharq.testbed.running.supervisor import Control

CODED = """power = { method = "fixed", levels = ["200 mW"] }
harq.receiver = "ldpc"
run = { packets = 40, sampling = "adaptive", seed = 7 }"""


@pytest.fixture
def bench(tmp_path):
    options = {"generator": "keysight-33500b", "detector": "keysight-infiniivision"}
    with served_directly(tmp_path, inverting=True, **options) as (sim, path):
        assert 'responsivity = "-50 V/W"' in path.read_text()
        yield sim, path


def test_it_is_checked_calibrated_and_decoded_like_any_other(bench, tmp_path):
    sim, path = bench
    assert {finding.level for finding in check(path)} == {"ok"}
    found = load_bench(path).load_calibration()
    assert found.detector.volts_per_watt == -50
    true_w = sim.path.truth.light_w(found.laser.current_a(0.3))
    assert true_w == pytest.approx(0.3, rel=0.01)
    (point,) = run(parse_experiment(CODED), path, out=tmp_path / "a.sqlite", arm=True).points
    assert -0.3 < point.implementation_loss.db < 0.7


@pytest.mark.parametrize("sign", ["-", ""], ids=["as it is", "stated wrongly"])
def test_too_much_light_is_cut_off(bench, sign):
    sim, path = bench
    found = load_bench(path).load_calibration()
    before, _, after = path.read_text().replace('"-50', f'"{sign}50').rpartition('max_input = "')
    limited = parse_bench(f'{before}max_input = "20 mW{after[after.index(chr(34)) :]}')
    limits = limited.limits(found)
    with open_rig(limited.connections, limits, found.wavelength_m) as rig:
        found.adopt(rig)
        rig.open_path()
        rig.laser.on(found.laser)
        rig.laser.set_power(limits.max_power_w)
        assert rig.read() == pytest.approx(1.0 if sign else -1.0, rel=0.02)
        sim.path.extra_loss_db = -0.5
        with pytest.raises(Refused, match=r"read 22\.\d+ mW, over `detector.max_input`"):
            rig.read()
        assert not sim.laser.on


def test_the_monitor_reads_watts_that_rise_with_the_light(bench):
    sim, path = bench
    sim.path.truth.dark_w = 0.01  # stray light
    with detector_alone(path, Control()) as sensor:
        assert (sensor.read(), sensor.unit) == (pytest.approx(0.01, rel=0.05), "W")


def test_the_wrong_sign_is_named(bench, tmp_path):
    sim, path = bench
    text = path.read_text()
    path.write_text(text.replace('"-50', '"50'))
    with pytest.raises(Refused, match=r"responsivity is 50 .* -50"):
        load_bench(path).load_calibration()
    with pytest.raises(Refused, match=r"responsivity.*must be negative"):
        calibrate_bench(path, arm=True)
    assert sim.path.peak_launch_w < 0.01
    path.write_text(text.replace("responsivity", "# responsivity"))
    with pytest.raises(Refused, match=r"not inverting.*bench file"):
        load_bench(path).load_calibration()
    for wrong, words in (
        ('"0 V/W"', "either sign"),
        ('"-50 V/W"\ninverted = false', "contradicts"),
    ):
        with pytest.raises(InputError, match=words):
            parse_bench(text.replace('"-50 V/W"', wrong))
