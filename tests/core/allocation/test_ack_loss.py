"""Every method's budget counts the rounds that follow a lost ACK."""

from dataclasses import replace

import numpy as np
import pytest

from fsoharq.core import Channel, Code, Scenario, allocate, best_lengths, predict, simulate

LOSSY = Scenario(Channel(2.296, 1.822, 4), 58, ack_loss=0.3)


def chances(outage, ack_loss):
    """Round j is sent if round j − 1 failed, or every ACK since the packet decoded was lost."""
    before = [1, *outage]
    return [
        before[j] + sum((before[i] - before[i + 1]) * ack_loss ** (j - i) for i in range(j))
        for j in range(len(outage))
    ]


def spent_w(plan):
    return np.dot(plan.powers_w, chances(plan.theory.expected, plan.scenario.ack_loss))


@pytest.mark.parametrize("ack_loss", [0.3, 1])
@pytest.mark.parametrize("scheme", ["cc", "ir", "arq"])
@pytest.mark.parametrize("method", ["sca", "exact", "throughput", "constant", "equal"])
def test_every_method_keeps_its_budget(method, scheme, ack_loss):
    plan = allocate(replace(LOSSY, scheme=scheme, ack_loss=ack_loss, snr_db=64), method)
    assert plan.theory.average_power_w == pytest.approx(spent_w(plan))
    assert spent_w(plan) <= 0.2 * (1 + 1e-12)


@pytest.mark.parametrize(
    ("method", "changes"),
    [
        ("exact", {"coherence_time_s": 0.01, "round_interval_s": 0.004, "rounds": 3}),
        ("coded", {"code": Code(256), "rate": 1, "snr_db": 45}),
    ],
)
def test_slower_searches_spend_their_budget_and_no_more(method, changes):
    assert 0.198 < spent_w(allocate(replace(LOSSY, **changes), method)) <= 0.2


def test_round_lengths_keep_the_budget():
    best = best_lengths(replace(LOSSY, scheme="ir", rounds=2), 0.05)
    slots = np.multiply(best.lengths, chances(best.outage, 0.3))
    assert slots @ best.powers_w <= 0.2 * (1 + 1e-12)
    assert best.throughput == pytest.approx(2 * (1 - best.outage[-1]) / slots.sum())


@pytest.mark.parametrize(("scheme", "ack_loss"), [("cc", 0.2), ("ir", 0.7), ("arq", 0.7)])
def test_no_random_powers_beat_the_optimum(scheme, ack_loss):
    scenario, generator = replace(LOSSY, scheme=scheme, ack_loss=ack_loss), np.random.default_rng(0)
    tries = 0.35 * generator.random((600, 4)) ** 2 * (generator.random((600, 4)) < [1, 0.5, 0.5, 1])
    kept = [one for powers in tries if (one := predict(scenario, powers)).average_power_w <= 0.2]
    assert allocate(scenario, "exact").theory.outage[-1] <= min(one.outage[-1] for one in kept)
    assert allocate(scenario, "throughput").theory.throughput >= max(one.throughput for one in kept)


@pytest.mark.parametrize("scheme", ["cc", "ir"])
def test_no_nearby_powers_beat_sca_on_its_own_problem(scheme):
    scenario = replace(LOSSY, scheme=scheme, snr_db=66, rounds=3)
    plan, generator = allocate(scenario, "sca"), np.random.default_rng(0)
    assert np.dot(plan.powers_w, chances(plan.theory.asymptote, 0.3)) == pytest.approx(0.2, 1e-4)
    for factors in np.exp(generator.normal(0, 0.1, (200, 3))):
        powers = np.minimum(plan.powers_w * factors, 0.35)
        asymptote = predict(scenario, powers).asymptote
        if np.dot(powers, chances(asymptote, 0.3)) <= 0.2:
            assert asymptote[-1] >= plan.theory.asymptote[-1] * (1 - 1e-4)


def test_lost_acks_cost_power_and_throughput_but_no_packets():
    powers_w = [0.04, 0, 0.2, 0.35]
    theory, found = predict(LOSSY, powers_w), simulate(LOSSY, powers_w, 100_000, 1)
    assert theory.outage == predict(replace(LOSSY, ack_loss=0), powers_w).outage
    assert found.average_power_w == pytest.approx(theory.average_power_w, rel=0.01)
    assert found.throughput == pytest.approx(theory.throughput, rel=0.01)
