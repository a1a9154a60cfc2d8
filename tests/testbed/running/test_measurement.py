"""The result is measured: it follows the light, and agrees with independent theory."""

import math
from dataclasses import replace

import numpy as np
import pytest
from benches import LEVELS_W, experiment, served, served_directly
from outages import assert_measures, true_outages
from reference_values import MODERATE

from fsoharq.core import Channel, Scenario
from fsoharq.core.own import Observation
from fsoharq.errors import Refused
from fsoharq.testbed import calibrate_bench, load_bench, parse_experiment, run
from fsoharq.testbed.records import Progress
from fsoharq.testbed.running.link import shown_snr


@pytest.fixture
def bench(direct_bench):
    return direct_bench


@pytest.mark.parametrize("scheme", ["cc", "ir"])
def test_measured_outage_agrees_with_theory(bench, scheme):
    (point,) = run(experiment(1024, scheme), bench.path, out=bench.out, arm=True).points
    outages = true_outages(scheme, 60)
    assert_measures(point, outages)
    assert point.agreement.agrees
    spent_w = np.dot(LEVELS_W, [1, *outages[:2]])
    assert point.measured.average_power_w == pytest.approx(spent_w, rel=0.03)
    assert not bench.sim.laser.on
    assert 0.349 < bench.sim.path.peak_launch_w < 0.3505


@pytest.mark.parametrize("scheme", ["cc", "ir"])
def test_losing_3_db_after_calibration_costs_6_db_of_snr(bench, scheme):
    bench.sim.path.extra_loss_db = 3.0
    result = run(experiment(1024, scheme), bench.path, out=bench.out, arm=True)
    (point,) = result.points
    assert_measures(point, true_outages(scheme, 54))
    assert not point.agreement.agrees
    assert point.agreement.offset_db == pytest.approx(-3, abs=0.2)
    assert result.drift_db() == pytest.approx(-3, abs=0.03)
    assert any("drifted -3.0" in text for text in result.warnings)
    # The total interval reaches back to the link that was asked for, and not beyond on that side.
    for j, truth in enumerate(true_outages(scheme, 60)):
        assert 0.8 * truth < point.total_low[j] < truth < point.measured.low[j]
        assert point.total_high[j] == pytest.approx(point.measured.high[j], rel=0.01)
    assert point.budget.drift[-1] > 1 > point.budget.sampling[-1] > point.budget.laser[-1] > 0


def test_an_outage_near_1e_6_is_measured_until_it_is_precise(bench):
    rare = experiment(5000, snr_db=110, run='precision = "10%"')
    (point,) = run(rare, bench.path, out=bench.out, arm=True).points
    assert point.measured.packets < 2000
    assert point.measured.outage[-1] < 2e-6
    assert_measures(point, true_outages("cc", 110))


def test_plain_sampling_counts_failures_and_bounds_none(bench):
    plain = experiment(300, snr_db=[50, 100], run='sampling = "plain"')
    result = run(plain, bench.path, out=bench.out, arm=True)
    assert result.points[0].measured.outage[-1] == pytest.approx(
        1 - result.packets(0)["acked"].mean()
    )
    assert set(result.packets()["weight"]) == {1}
    assert result.points[1].measured.high[-1] == pytest.approx(1 - 0.025 ** (1 / 300))


@pytest.mark.parametrize(
    "options",
    [
        {"laser": "arroyo", "attenuator": "oz-dd100"},
        {"detector": "keysight-infiniivision"},
        {"detector": "rigol-ds1000z"},
        {"detector": "tektronix"},
    ],
    ids=lambda options: "+".join(options.values()),
)
def test_every_driver_measures_the_same_outage(tmp_path, options):
    with served_directly(tmp_path, **options) as (sim, path):
        (point,) = run(experiment(384), path, out=tmp_path / "run.sqlite", arm=True).points
        assert not sim.laser.on
    assert_measures(point, true_outages("cc", 60))
    assert point.agreement.agrees


def test_calibration_waits_for_a_laser_that_is_slow_to_come_on(bench):
    bench.sim.laser.state["delay"] = 0.3
    found = calibrate_bench(bench.path, arm=True)
    assert bench.sim.path.truth.light_w(found.laser.current_a(0.3)) == pytest.approx(0.3, rel=0.01)


@pytest.mark.parametrize("options", [{}, {"attenuator": "keysight-33500b"}], ids=["motor", "volts"])
def test_the_loop_waits_for_instruments_that_take_time_to_settle(tmp_path, options):
    with served(tmp_path, **options) as (sim, path):
        sim.laser.state["delay"] = 0.3
        sim.path.current.time_constant_s = 0.004
        sim.path.setting.time_constant_s = sim.path.voltage.time_constant_s = 0.008
        found = load_bench(path).load_calibration()
        laser = replace(found.laser, settle_s=0.04)
        attenuator = replace(found.attenuator, waits_s=(0.08,) * len(found.attenuator.waits_s))
        slow = replace(found, laser=laser, attenuator=attenuator)
        path.with_suffix(".calibration.json").write_text(slow.to_json(), "utf-8")
        assert_reads_settled_light(run(experiment(24), path, out=tmp_path / "run.db", arm=True))


def test_the_waits_that_a_calibration_finds_are_enough_for_a_run(tmp_path):
    with served(tmp_path, realistic=True) as (_, path):
        assert_reads_settled_light(run(experiment(12), path, out=tmp_path / "run.db", arm=True))


def assert_reads_settled_light(result):
    packets, rounds, calibration = result.packets(), result.rounds(), result.calibration
    packet = packets[rounds["packet"]]
    per_watt = calibration.gain * 10 ** (-result.stages[0].headroom_db / 10)
    expected = rounds["power_w"] * packet["fade"] * per_watt
    clear = (packet["clipped"] == 0) & (expected > 300 * calibration.detector.noise)
    assert clear.sum() > 10
    seen = rounds["reading"] - calibration.detector.dark
    assert seen[clear] == pytest.approx(expected[clear], rel=0.02)


def test_a_path_that_fades_by_itself_is_sampled_plainly(tmp_path):
    def impatient(text):
        return text.replace("coherence_time =", 'idle = "1 ms"\ncoherence_time =')

    with served_directly(tmp_path, impatient, attenuator=None, coherence_s=1e-5) as (sim, path):
        sim.set_fading(True)
        result = run(experiment(400, snr_db=55), path, out=tmp_path / "run.sqlite", arm=True)
    (point,) = result.points
    assert result.header.sampling == "plain"
    assert np.isnan(result.packets()["fade"]).all()
    first = true_outages("cc", 55)[0]
    assert abs(point.measured.outage[0] - first) < 5 * math.sqrt(first * (1 - first) / 400)
    assert point.overran == (result.packets()["sent"] > 1).sum() > 0
    assert any("outlasted the coherence time" in text for text in result.warnings)


def test_a_recording_is_played_and_optimised_on(bench, tmp_path):
    samples = np.random.default_rng(1).exponential(2e-3, 3000)
    np.save(tmp_path / "trace.npy", samples)
    text = '[channel]\ntrace = "trace.npy"\n[harq]\nrounds = 2\n[run]\npackets = 512\nseed = 1'
    result = run(parse_experiment(text, tmp_path), bench.path, out=bench.out, arm=True)
    (point,) = result.points
    assert point.plan.method == "exact"
    fades = samples / samples.mean()
    assert np.isin(result.packets()["fade"], fades).all()
    threshold = math.sqrt(15 * 2 * math.pi * math.e / 1e6 / np.square(point.plan.powers_w).sum())
    assert point.measured.outage[-1] == pytest.approx((fades <= threshold).mean(), rel=0.15)


def test_a_measured_snr_is_the_receivers_own(tmp_path):
    def dimmed(text):
        return text.replace("power_scale = 1.0", "power_scale = 0.1")

    with served_directly(tmp_path, dimmed, noise_w=1e-6) as (sim, path):
        own = experiment(256, snr_db='"measured"')
        (point,) = run(own, path, out=tmp_path / "run.sqlite", arm=True).points
        signal_w = 0.1 * 10 ** (-(sim.path.truth.insertion_loss_db + 10) / 10)
    assert point.plan.scenario.snr_db == pytest.approx(20 * math.log10(signal_w / 1e-6), abs=1.5)
    assert point.agreement.offset_db == pytest.approx(0, abs=0.7)


@pytest.mark.parametrize(("codes", "coarse"), [(14, True), (1e6, False)])
def test_a_threshold_on_a_recordings_step_is_warned_of_and_in_the_total(bench, codes, coarse):
    np.save(bench.out.with_name("adc.npy"), np.round(codes * MODERATE.rvs(20_000, 1)))
    text = f"[channel]\ntrace = '{bench.out.with_name('adc.npy')}'\nsnr_db = 50\n[harq]\nrounds = 2"
    text += "\n[run]\nsampling = 'adaptive'\npackets = 150\nseed = 1"
    result = run(parse_experiment(text), bench.path, out=bench.out, arm=True)
    (point,) = result.points
    assert any("coarse steps" in each for each in result.warnings) == coarse
    for low, truth, high in zip(
        point.total_low, point.plan.theory.outage, point.total_high, strict=True
    ):
        assert low <= truth <= high


def test_a_point_that_outlasts_its_forecast_is_not_said_to_be_nearly_done(bench, monkeypatch):
    monkeypatch.setattr("fsoharq.core.estimation.design.packets_for", lambda *_: 10)
    monkeypatch.setattr("fsoharq.testbed.running.supervisor._PROGRESS_S", 0)
    heard, plain = [], experiment(5000, run="sampling = 'plain'\nprecision = '40%'")
    (point,) = run(plain, bench.path, out=bench.out, arm=True, listen=heard.append).points
    totals = {each.done: each.total for each in heard if isinstance(each, Progress)}
    packets = point.measured.packets
    assert 0.75 * packets < totals[packets // 2] < 3 * packets


def test_at_most_two_exchanges_a_round_and_one_a_packet(bench, monkeypatch):
    monkeypatch.setattr("fsoharq.drivers.safety.monitor._TEC_POLL_S", 1000)  # by the clock
    monkeypatch.setattr("fsoharq.testbed.parts.attenuator._WORTH_A_THREAD_S", 99)
    sim, marks = bench.sim, []

    def listen(record):
        if hasattr(record, "rounds"):
            exchanges = sim.laser.exchanges + sim.attenuator.exchanges + sim.detector.exchanges
            marks.append((exchanges, len(record.rounds)))

    run(experiment(100), bench.path, out=bench.out, arm=True, listen=listen)
    exchanges, rounds = np.array(marks).T
    assert (np.diff(exchanges) <= 2 * rounds[1:] + 1).all()
    lit = np.array([current for current in sim.laser.setpoints_a if current])
    assert np.diff(lit).all()


@pytest.mark.parametrize(
    ("old", "new", "snr_db", "words"),
    [
        (
            'max_input = "2 W"',
            'max_input = "23 dBm"',
            60,
            "attenuator.max_input.*power_scale = 0.57 ",
        ),
        (
            'max_power = "400 mW"',
            'max_power = "20 mW"',
            60,
            "laser.max_power.*power_scale = 0.0571 ",
        ),
        ('max_current = "950 mA"', 'max_current = "300 mA"', 60, "laser.max_current"),
        ('"1.55 µm"', '"1310 nm"', 60, "wavelength"),
        ('path_loss = "', 'path_loss = "1', 60, "path_loss"),
        ("", "", 160, "outside the attenuator's calibrated range|in the detector's noise"),
        ('max_input = "2 W"', 'max_input = "2 W"\nheadroom = 55', 60, "outside the attenuator's"),
        ("power_scale = 1.0", "power_scale = 1e-8", 60, "in the detector's noise"),
    ],
)
def test_a_plan_that_does_not_fit_is_refused_untouched(bench, old, new, snr_db, words):
    text = bench.path.read_text(encoding="utf-8")
    assert old in text
    bench.path.write_text(text.replace(old, new), encoding="utf-8")
    with pytest.raises(Refused, match=words):
        run(experiment(snr_db=snr_db), bench.path, out=bench.out, arm=True)
    assert bench.sim.laser.received == []
    assert not bench.out.exists()


def test_power_scale_dims_the_light_and_not_the_result(tmp_path):
    def dimmed(text):
        return text.replace("power_scale = 1.0", "power_scale = 0.057")

    with served_directly(tmp_path, dimmed) as (sim, path):
        result = run(experiment(512), path, out=tmp_path / "run.sqlite", arm=True)
    assert sim.path.peak_launch_w == pytest.approx(0.35 * 0.057, rel=0.01)
    assert_measures(result.points[0], true_outages("cc", 60))
    assert any("power_scale is 0.057" in text for text in result.texts("notice"))


def test_a_reading_below_dark_carries_no_information():
    just_enough = math.sqrt(15 * 2 * math.pi * math.e / 1e6)

    def accepts(reading):
        seen = Observation(reading, snr=shown_snr(reading, 1.0, 1e6))
        return Scenario(Channel(2, 2), 60, 2).receiver.start(1).accepts({0: seen})

    assert accepts(1 + just_enough * 1.0001)
    assert not accepts(1 + just_enough * 0.9999)
    assert not accepts(0.0)


def test_packets_that_share_the_paths_fades_get_no_binomial_interval(tmp_path):
    def hasty(text):
        return text.replace("coherence_time =", 'idle = "1 us"\ncoherence_time =')

    with served_directly(tmp_path, hasty, attenuator=None, coherence_s=100.0) as (sim, path):
        sim.set_fading(True)
        result = run(experiment(200, snr_db=90), path, out=tmp_path / "run.sqlite", arm=True)
    (point,) = result.points
    assert point.measured.high[-1] > 0.9  # They all met one fade. A binomial limit is 0.018.
    assert not point.referenced
