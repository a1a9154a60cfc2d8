import math
from dataclasses import replace

import numpy as np
import pytest
from moving_fades import timed_recording
from reference_values import MODERATE

from fsoharq.core import (
    Channel,
    Recording,
    Scenario,
    allocate,
    best_rate,
    least_average_power,
    least_snr,
    predict,
)
from fsoharq.errors import InputError

PAPER = Scenario(MODERATE)


def test_the_reference_optimum_leads_back_to_its_budget_and_snr():
    assert least_average_power(PAPER, 1.031654e-2).scenario.average_w == pytest.approx(0.2, 1e-5)
    plan = least_snr(replace(PAPER, snr_db=0), 1.031654e-2)
    assert plan.scenario.snr_db == pytest.approx(60, abs=1e-4)


def test_one_round_needs_what_the_quantile_says():
    scenario = Scenario(MODERATE, rounds=1, peak_w=10)
    watts = math.sqrt(15 * 2 * math.pi * math.e / 1e6) / MODERATE.ppf(0.01)
    assert least_average_power(scenario, 0.01).scenario.average_w == pytest.approx(watts, 2e-6)


@pytest.mark.parametrize("method", ["exact", "throughput", "constant", "equal", "sca"])
def test_the_answer_meets_the_target_and_a_little_less_does_not(method):
    scenario = replace(PAPER, scheme="ir", rounds=3)
    for find, key in ((least_average_power, "average_w"), (least_snr, "snr_db")):
        plan = find(scenario, 0.01, method)
        less = replace(plan.scenario, **{key: getattr(plan.scenario, key) * 0.999})
        assert plan.theory.outage[-1] <= 0.01 < allocate(less, method).theory.outage[-1]


@pytest.mark.parametrize(
    "changes",
    [
        {"coherence_time_s": 0.01, "scheme": "ir"},
        {"coherence_time_s": 0.01, "scheme": "arq", "ack_loss": 0.2},
        {"channel": timed_recording(30_000)},
    ],
)
def test_the_least_power_on_fades_that_move_is_the_least(changes):
    plan = least_average_power(replace(PAPER, round_interval_s=0.005, rounds=3, **changes), 0.02)
    assert predict(plan.scenario, plan.powers_w).average_power_w <= plan.scenario.average_w
    less = replace(plan.scenario, average_w=plan.scenario.average_w * 0.995)
    assert plan.theory.outage[-1] <= 0.02 < allocate(less, "exact").theory.outage[-1]


def test_the_inverse_works_on_a_recording():
    scenario = Scenario(Recording(Channel(2.296, 1.822).rvs(2000, 1)), rounds=2)
    for find in (least_average_power, least_snr):
        assert 0.045 < find(scenario, 0.05).theory.outage[-1] <= 0.05


def test_a_target_out_of_reach_names_the_best_outage():
    with pytest.raises(InputError, match=r"peak.* 0\.008695"):
        least_average_power(PAPER, 1e-3)
    with pytest.raises(InputError, match="its best is 1, at 300 dB"):
        least_snr(PAPER, 0.1, "fixed", [0] * 4)
    with pytest.raises(InputError, match="ignores the budget"):
        least_average_power(PAPER, 0.1, "fixed")


@pytest.mark.parametrize("target", [0, 1, -0.1, math.nan, "1%"])
def test_a_target_must_be_a_probability(target):
    with pytest.raises(InputError, match="target outage"):
        least_snr(PAPER, target)


@pytest.mark.parametrize(
    ("scheme", "method", "peak"),
    [("cc", "throughput", 0.094), ("cc", "equal", 0.032), ("ir", "equal", 0.041)],
)
def test_peak_throughput_at_the_papers_30_db(scheme, method, peak):
    plan = best_rate(Scenario(MODERATE, 30, scheme=scheme), method)
    assert plan.theory.throughput == pytest.approx(peak, abs=5e-4)


def test_the_best_rate_is_the_highest_of_several_peaks():
    scenario = Scenario(Channel(200, 180), 45, scheme="ir")
    rates = np.linspace(0.05, 6, 300)
    scan = np.array([allocate(replace(scenario, rate=r), "equal").theory.throughput for r in rates])
    assert ((scan[1:-1] > scan[:-2]) & (scan[1:-1] > scan[2:])).sum() > 1
    assert scan.max() <= best_rate(scenario, "equal").theory.throughput < scan.max() * 1.01
