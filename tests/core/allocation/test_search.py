"""The methods where the fade moves."""

import itertools
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from moving_fades import MODERATE, timed_recording, waiting

from fsoharq.core import Recording, Scenario, advise, allocate, least_snr, predict, simulate
from fsoharq.core.allocation.methods import allocate_held_out
from fsoharq.errors import InputError


def within_limits(plan):
    scenario = plan.scenario
    return plan.theory.average_power_w <= scenario.average_w and max(plan.powers_w) <= 0.35


def two_round_frontier(scenario):
    """The theory for each first power, with the rest of the budget in the second round."""
    for first in np.linspace(0.02, 0.1999, 60):
        chance = predict(scenario, [first, 0]).outage[0]
        yield predict(scenario, [first, min((0.2 - first) / chance, 0.35)])


@pytest.mark.parametrize(("scheme", "snr_db"), [("cc", 52), ("ir", 47)])
def test_two_rounds_do_as_well_as_a_scan(scheme, snr_db):
    scenario = waiting(1, rounds=2, scheme=scheme, snr_db=snr_db)
    scan = list(two_round_frontier(scenario))
    least, most = allocate(scenario, "exact"), allocate(scenario, "throughput")
    assert within_limits(least)
    assert within_limits(most)
    assert least.theory.outage[-1] <= 1.002 * min(one.outage[-1] for one in scan)
    assert most.theory.throughput >= 0.999 * max(one.throughput for one in scan)


def test_a_very_short_wait_gives_the_optimum_of_one_fade():
    steady = allocate(Scenario(MODERATE, 50, scheme="ir"), "exact").theory.outage[-1]
    plan = allocate(waiting(1e-7, snr_db=50, scheme="ir"), "exact")
    assert plan.theory.outage[-1] == pytest.approx(steady, rel=0.005)


def test_silent_rounds_can_wait_for_the_fade_to_pass():
    plan = allocate(waiting(0.2, snr_db=45), "exact")
    first, *between, last = plan.powers_w
    assert between == [0, 0]
    assert plan.theory.outage[-1] < 0.97 * predict(plan.scenario, [first, last, 0, 0]).outage[-1]


def test_the_papers_powers_stay_and_are_judged_on_the_moving_fade():
    steady, plan = allocate(Scenario(MODERATE)), allocate(waiting(1))
    assert plan.powers_w == steady.powers_w
    run = simulate(plan.scenario, plan.powers_w, 300_000, 1)
    assert plan.theory.outage == pytest.approx(run.outage, rel=0.06)
    assert f"from {plan.theory.outage[-1]:.3g} to" in advise(plan)[0].text


def test_constant_spends_the_whole_budget():
    plan = allocate(waiting(1), "constant")
    assert len(set(plan.powers_w)) == 1
    assert 0.2 * (1 - 1e-5) < plan.theory.average_power_w <= 0.2


@pytest.mark.parametrize("snr_db", [-50, 300])
def test_an_outage_of_one_or_zero_still_gets_powers_within_the_limits(snr_db):
    assert within_limits(allocate(waiting(1, snr_db=snr_db), "exact"))


def test_the_least_snr_follows_the_moving_fade():
    plan = least_snr(waiting(1), 1e-6, "equal")
    assert 0.99e-6 < predict(plan.scenario, plan.powers_w).outage[-1] <= 1e-6


def test_a_users_own_channel_need_not_be_hashable():
    own = SimpleNamespace(cdf=MODERATE.cdf, ppf=MODERATE.ppf, rvs=MODERATE.rvs)
    for wait in (0, 1):
        plan, known = (allocate(waiting(wait, one, rounds=2), "exact") for one in (own, MODERATE))
        assert plan.theory.outage == pytest.approx(known.theory.outage, rel=0.01)
        run = simulate(plan.scenario, plan.powers_w, 50_000, 1)
        assert run.outage == pytest.approx(plan.theory.outage, rel=0.2)
        assert advise(plan) == ()


def test_exact_powers_on_a_replay_do_as_well_as_a_grid():
    scenario = Scenario(timed_recording(30_000), 50, rounds=3, round_interval_s=1e-3)
    plan = allocate(scenario, "exact")
    levels = np.linspace(0, 0.35, 11)
    grid = (predict(scenario, each) for each in itertools.product(levels[1:6], levels, levels))
    assert within_limits(plan)
    assert plan.theory.outage[-1] <= min(t.outage[-1] for t in grid if t.average_power_w <= 0.2)


def test_held_out_powers_know_nothing_of_the_half_that_judges_them():
    z = timed_recording(20_000).in_order
    plans = [
        allocate_held_out(Scenario(Recording.in_time(whole, 1e-4, 500), 52, round_interval_s=1e-3))
        for whole in (z, np.append(z[:10_000], z[10_000:] / 2))
    ]
    assert plans[0].powers_w == plans[1].powers_w
    assert np.array_equal(plans[0].scenario.channel.in_order, z[10_000:])
    assert plans[1].theory.outage[-1] > 2 * plans[0].theory.outage[-1]
    assert any("over the budget" in advice.text for advice in advise(plans[1]))
    with pytest.raises(InputError, match="needs a recording"):
        allocate_held_out(replace(plans[0].scenario, channel=MODERATE, round_interval_s=None))
