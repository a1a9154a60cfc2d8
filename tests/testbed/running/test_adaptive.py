"""Adaptive fades on a bench, and the ways in which a run saves time."""

import csv

import numpy as np
import pytest
from benches import experiment, experiment_text, served_directly
from outages import assert_measures, true_outages

from fsoharq.errors import Stopped
from fsoharq.testbed import Control, Packet, export, parse_experiment, resume, run

ADAPTIVE = 'sampling = "adaptive"\nprecision = "10%"'
FAST = {"attenuator": "keysight-33500b"}


@pytest.fixture
def bench(direct_bench):
    return direct_bench


def test_a_rare_outage_takes_under_100_packets_whose_weights_give_it(bench, tmp_path):
    result = run(experiment(5000, snr_db=110, run=ADAPTIVE), bench.path, out=bench.out, arm=True)
    (point,), packets = result.points, result.packets()
    assert point.measured.packets <= 100
    assert_measures(point, true_outages("cc", 110))
    assert np.mean(packets["weight"] * ~packets["acked"]) == pytest.approx(
        point.measured.outage[-1]
    )
    with export(result, tmp_path / "out.csv")[0].open() as file:
        weights = [float(row["weight"]) for row in csv.DictReader(file) if row["round"] == "1"]
    assert weights == packets["weight"].tolist()


@pytest.mark.parametrize("loss_db", [10, -10])
def test_a_bench_10_db_off_the_plan_is_measured_as_it_is(bench, loss_db):
    bench.sim.path.truth.saturation_w = 5
    bench.sim.path.extra_loss_db = loss_db
    # At a tenth of the power, 10 dB more light is still within the limits.
    bench.path.write_text(bench.path.read_text().replace("power_scale = 1.0", "power_scale = 0.1"))
    rare = experiment(5000, "ir", snr_db=85, run=ADAPTIVE)
    (point,) = run(rare, bench.path, out=bench.out, arm=True).points
    assert_measures(point, true_outages("ir", 85 - 2 * loss_db))


def test_a_run_stopped_in_mid_batch_resumes_to_the_same_fades(bench, tmp_path):
    bench.sim.path.truth.relative_noise = 0
    asked, control = experiment(5000, run=ADAPTIVE), Control()
    whole = run(asked, bench.path, out=tmp_path / "whole.sqlite", arm=True)

    def listen(record):
        if isinstance(record, Packet) and record.number == 26:
            control.request("enough")

    with pytest.raises(Stopped):
        run(asked, bench.path, out=bench.out, arm=True, control=control, listen=listen)
    columns = ["packet", "fade", "weight", "sent"]
    assert np.array_equal(resume(bench.out, arm=True).packets()[columns], whole.packets()[columns])


@pytest.mark.parametrize(
    ("depth_db", "words"), [(17, "noise does not explain"), (100, "light went missing")]
)
def test_a_laser_that_drops_out_is_warned_of(bench, depth_db, words):
    dropouts = bench.sim.laser.dropouts
    dropouts.rounds, dropouts.depth_db = 3, depth_db

    def listen(record):
        dropouts.rate = 0.02 if isinstance(record, Packet) and record.number < 780 else 0

    asked = experiment(800, run='sampling = "adaptive"')
    result = run(asked, bench.path, out=bench.out, arm=True, listen=listen)
    assert any(words in text for text in result.warnings)


def test_a_silent_round_takes_no_exchange_and_has_no_reading(bench):
    text = experiment_text(60).replace('"100 mW", "200 mW"', '"0 W", "200 mW", "0 W"')
    result = run(parse_experiment(text), bench.path, out=bench.out, arm=True)
    rounds = result.rounds()
    assert np.array_equal(np.isnan(rounds["reading"]), rounds["power_w"] == 0)
    readings = sum("READ?" in message for message in bench.sim.detector.received)
    assert 0 <= readings - (rounds["power_w"] > 0).sum() <= 12  # the dark level and references
    set_a = bench.sim.laser.setpoints_a
    assert 0 not in np.trim_zeros(set_a)
    outage = result.points[0].measured.outage
    assert (outage[0], outage[2]) == (1, outage[1])


@pytest.mark.parametrize(
    "more", [{}, {"range_attenuator": "keysight-8157x"}], ids=["alone", "series"]
)
def test_a_fast_attenuator_measures_outages_beyond_its_own_range(tmp_path, more):
    with served_directly(tmp_path, **FAST, **more) as (_, path):
        asked = experiment(5000, snr_db=[60, 110], run=ADAPTIVE)
        result = run(asked, path, out=tmp_path / "run.sqlite", arm=True)
    assert result.calibration.attenuator.range_db < 30
    assert (result.stages[1].range_db > 0) == bool(more)
    for point, snr_db in zip(result.points, (60, 110), strict=True):
        assert_measures(point, true_outages("cc", snr_db))


def test_a_reset_that_opens_a_fast_attenuator_is_no_ack(tmp_path):
    with served_directly(tmp_path, **FAST) as (sim, path):
        clean = run(experiment(40), path, out=tmp_path / "clean.sqlite", arm=True)
        detect, readings = sim.path.detected_w, []

        def reset_before_some(*arguments):
            readings.append(None)
            if len(readings) in (20, 45, 70):
                sim.attenuator.reset()
                sim.path.voltage.jump(0.0)
            return detect(*arguments)

        sim.path.detected_w = reset_before_some
        upset = run(experiment(40), path, out=tmp_path / "upset.sqlite", arm=True)
    assert len(upset.faults) >= 3
    assert np.array_equal(upset.packets()["sent"], clean.packets()["sent"])
