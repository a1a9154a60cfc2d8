"""Where z = 1 is put, and how long a run is said to take."""

import dataclasses

import pytest
from benches import experiment

from fsoharq.calibration import AttenuatorCurve, LaserCurve
from fsoharq.core import thresholds
from fsoharq.errors import Refused
from fsoharq.testbed import parse_bench, parse_experiment, plan
from fsoharq.testbed.planning.forecast import forecast
from fsoharq.testbed.planning.staging import stage


@pytest.fixture
def bench(finished):
    return parse_bench(finished.header.bench)


@pytest.mark.parametrize("snr_db", [20, 40, 60, 100, 120])
def test_every_threshold_keeps_6_db_from_both_ends(finished, bench, snr_db):
    (each,) = plan(experiment(snr_db=snr_db))
    staged = stage(each, bench, finished.calibration)
    top = 10 ** (staged.headroom_db / 10)
    bottom = top / 10 ** (finished.calibration.attenuator.range_db / 10)
    limits = thresholds(each.scenario, each.powers_w)
    assert 3.98 * bottom <= limits.min() < limits.max() <= top / 3.98
    assert staged.warnings == ()


def test_a_power_that_the_laser_jumps_over_is_refused(finished, bench):
    jumping = LaserCurve((0, 0.1, 0.1001, 0.7), (0, 0.05, 0.15, 0.45), 0.0, 0.5, 0)
    with pytest.raises(Refused, match="from 50 mW to 150 mW"):
        stage(
            plan(experiment())[0], bench, dataclasses.replace(finished.calibration, laser=jumping)
        )


def test_the_forecast_counts_the_attenuators_move_and_its_settling(finished, bench):
    def packet_s(move_s):
        slow = AttenuatorCurve((0, 60), (0, 60), (60,), (0.3,), move_s)
        calibration = dataclasses.replace(finished.calibration, attenuator=slow)
        return forecast(finished.stages[0], bench, calibration, "plain", 100, None).packet_s

    assert packet_s(0) == pytest.approx(0.3, abs=0.05)
    assert packet_s(0.7) > packet_s(0) + 0.1


@pytest.mark.parametrize(
    "powers_mw", [(100, 100, 100), (50, 100, 100), (50, 0, 100), (50, 80, 100)]
)
def test_the_forecast_lets_the_laser_settle_only_when_its_power_changes(finished, bench, powers_mw):
    text = f"harq.rounds = 3\npower.levels = {[f'{each} mW' for each in powers_mw]}"
    (planned,) = plan(parse_experiment(text + "\npower.method = 'fixed'"))
    slow = dataclasses.replace(finished.calibration.laser, settle_s=100.0)
    calibration = dataclasses.replace(finished.calibration, laser=slow)
    first, second, _ = planned.theory.outage
    # A packet that leaves the first power comes back to it as well.
    changes = {(100, 100): 0, (50, 80): 2 * first + second}.get(powers_mw[:2], 2 * first)
    told = forecast(stage(planned, bench, calibration), bench, calibration, "plain", 100, None)
    assert told.packet_s == pytest.approx(100 * changes, abs=0.05)


def test_a_round_of_a_few_current_steps_is_warned_of(finished, bench):
    faint = parse_experiment(experiment(snr_db=100).text.replace("100 mW", "28 uW"))
    assert "steps of 10 µW" in stage(plan(faint)[0], bench, finished.calibration).warnings[0]
