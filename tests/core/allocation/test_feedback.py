"""Powers that follow the SNR: the dynamic programme, and the theory of a user's own."""

import math
import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from reference_values import MODERATE
from scipy.special import ndtr, ndtri

from fsoharq.core import Channel, Code, PastRound, Scenario, advise, allocate, predict
from fsoharq.core.estimation.design import sampler_for
from fsoharq.core.estimation.tally import PowerSums
from fsoharq.errors import InputError, Refused

PAPER = Scenario(MODERATE)
NEEDED = 15 * 2 * math.pi * math.e  # Σγ at R = 2
AGED = replace(PAPER, average_w=0.075, coherence_time_s=0.01, round_interval_s=0.001)


def crude(past):
    """The rule that reaches an outage of 0.0109 on 75 mW."""
    if not past:
        return 0.01
    lacking = max(1.1 * NEEDED - sum(each.snr for each in past), 0)
    return min(past[0].power_w * math.sqrt(lacking / past[0].snr), 0.35)


@cache
def markov_fades(age, packets):
    """The paper's fades (packets, rounds), this many coherence times apart, by none of our code."""
    generator = np.random.default_rng(1)
    many = 1_000_000
    z = generator.gamma(2.296, 1 / 2.296, many) * generator.gamma(1.822, 1 / 1.822, many)
    z = np.sort(z * generator.random(many) ** (1 / 16))
    rho = 0.439**age  # At 0.439 in the Gaussian process, z has the correlation 1/e.
    g = [ndtri((np.arange(packets) + 0.5) / packets)]
    for _ in range(3):
        g.append(rho * g[-1] + math.sqrt(1 - rho**2) * generator.standard_normal(packets))
    return z[(ndtr(np.transpose(g)) * many).astype(int)]


def decodes(scheme, snrs):
    """At R = 2."""
    if scheme == "ir":
        return sum(math.log2(1 + snr / (2 * math.pi * math.e)) / 2 for snr in snrs) > 2
    return (sum(snrs) if scheme == "cc" else snrs[-1]) > NEEDED


def sent(plan, fades):
    """The outage and average power at 60 dB, packet by packet."""
    lost = spent_w = 0
    for path in fades.tolist():
        past = []
        for z in path:
            power_w = plan.policy.power(past)
            past.append(PastRound(power_w, 1e6 * (power_w * z) ** 2, False))
            assert power_w == 0 or 0.001 < power_w <= 0.35
            spent_w += power_w
            if decodes(plan.scenario.scheme, [each.snr for each in past]):
                break
        else:
            lost += 1
    return lost / len(fades), spent_w / len(fades)


def aged(scheme, age, average_w):
    return replace(AGED, scheme=scheme, round_interval_s=age * 0.01, average_w=average_w)


def test_theory_through_the_crude_rule_gives_its_known_figures():
    theory = allocate(PAPER, policy=crude).theory
    assert theory.outage[-1] == pytest.approx(0.0109, abs=5e-5)
    assert theory.average_power_w == pytest.approx(0.075, abs=5e-4)
    assert theory.source == "quadrature through the policy"


def test_feedback_leaves_unspent_what_would_gain_next_to_nothing():
    plan, rival = allocate(PAPER, "feedback"), allocate(PAPER, policy=crude).theory
    assert plan.theory.outage[-1] <= rival.outage[-1]
    assert plan.theory.average_power_w < 0.85 * rival.average_power_w
    assert plan.powers_w[0] > 0.01  # With power to spare, the probe is well clear of noise.


@pytest.mark.parametrize(("scheme", "rounds"), [("arq", 4), ("cc", 2), ("ir", 2)])
@pytest.mark.parametrize("snr_db", [70, 75])
def test_on_a_strong_link_feedback_loses_only_what_the_peak_would(scheme, rounds, snr_db):
    scenario = replace(PAPER, scheme=scheme, rounds=rounds, snr_db=snr_db, average_w=0.03)
    plan = allocate(scenario, "feedback")
    assert plan.theory.outage[-1] < 1.02 * predict(scenario, plan.powers_w).outage[-1]
    assert plan.theory.average_power_w < 0.029


# The outages are those of another programme, of 61 × 231 states and with no margin.
@pytest.mark.parametrize(
    ("scheme", "age", "average_w", "best"),
    [
        ("cc", 0, 0.05, 0.0159),
        ("arq", 0, 0.05, 0.0250),
        ("cc", 0, 0.075, 0.0108),
        ("cc", 0.03, 0.075, 0.0124),
        ("cc", 0.1, 0.075, 0.0282),
        ("cc", 0.3, 0.075, 0.0301),
        ("cc", 1, 0.075, 0.00271),
    ],
)
def test_feedback_is_within_a_tenth_of_the_optimum(scheme, age, average_w, best):
    theory = allocate(aged(scheme, age, average_w), "feedback").theory
    assert theory.average_power_w <= average_w
    assert theory.outage[-1] == pytest.approx(best, rel=0.1)


@pytest.mark.parametrize("scheme", ["cc", "ir", "arq"])
@pytest.mark.parametrize(("age", "tolerance"), [(0, 0.03), (0.1, 0.12)])
def test_a_plain_simulation_of_feedback_gives_its_theory(scheme, age, tolerance):
    plan = allocate(aged(scheme, age, 0.045), "feedback")
    outage, spent_w = sent(plan, markov_fades(age, 8000))
    assert outage == pytest.approx(plan.theory.outage[-1], rel=tolerance)
    assert spent_w == pytest.approx(plan.theory.average_power_w, rel=tolerance / 3)


def test_the_interval_of_feedbacks_power_holds_between_powers_of_two():
    plan, held = allocate(replace(PAPER, average_w=0.075), "feedback"), 0
    sampler = sampler_for("stratified", PAPER, plan.powers_w)
    for seed in range(60):
        fades, weight, stratum = (each[:300] for each in sampler.block(seed, 0, 0))
        spent_w, sums = plan.policy.powers_on(PAPER, fades.T).sum(axis=0), PowerSums()
        for packet in zip(stratum.tolist(), weight.tolist(), spent_w.tolist(), strict=True):
            sums.add(*packet)
        _, low_w, high_w = sums.interval(sum(plan.powers_w))
        held += low_w <= plan.theory.average_power_w <= high_w
    assert held >= 58


@pytest.mark.parametrize("code", [None, Code(256)])
def test_feedback_counts_the_rounds_that_follow_a_lost_ack(code):
    scenario = replace(PAPER, snr_db=40, rate=0.5, average_w=0.05, code=code)
    sure, lossy = (allocate(replace(scenario, ack_loss=e), "feedback") for e in (0, 0.5))
    assert lossy.theory.average_power_w <= 0.05
    # Where the SNRs prove that a packet has decoded, its needless rounds get no power.
    assert (lossy.theory.expected[-1] > 1.05 * sure.theory.expected[-1]) == bool(code)


@pytest.mark.parametrize(
    "changes",
    [
        {"rounds": 2, "snr_db": -50},
        {"snr_db": 300, "scheme": "ir"},
        {"rate": 30, "scheme": "ir"},
        {"average_w": 1e-9},
        {"average_w": 5, "snr_db": 40},
        {"channel": Channel(1e4, 1e4), "snr_db": 33},
    ],
)
def test_feedback_keeps_its_limits_at_the_extremes(changes):
    plan = allocate(scenario := replace(PAPER, **changes), "feedback")
    assert plan.theory.average_power_w <= scenario.average_w
    assert plan.policy.highest_w <= scenario.peak_w
    for snr in (0, 1e-300, 1, 1e40):
        assert 0 <= plan.policy.power([PastRound(plan.powers_w[0], snr, False)]) <= scenario.peak_w


@pytest.mark.parametrize("scheme", ["cc", "ir"])
def test_feedback_allows_for_a_codes_waterfall_and_its_versions(scheme):
    coded = replace(PAPER, snr_db=40, rate=0.5, code=Code(256), scheme=scheme)
    informed, blind = (allocate(coded, method).theory for method in ("feedback", "coded"))
    assert informed.expected[-1] < 1.3 * blind.expected[-1]
    assert informed.average_power_w < blind.average_power_w / 3


@pytest.mark.parametrize("scenario", [replace(PAPER, scheme="ir", snr_db=110), AGED])
def test_a_policy_of_fixed_powers_has_their_theory(scenario):
    levels_w = 0.05, 0, 0.2, 0.3
    own = allocate(scenario, policy=lambda past: levels_w[len(past)])
    fixed = predict(scenario, levels_w)
    assert own.powers_w == levels_w
    assert own.theory.outage == pytest.approx(fixed.outage, rel=0.03 if scenario.moving else 1e-3)
    assert own.theory.average_power_w == pytest.approx(fixed.average_power_w, rel=0.02)


@pytest.mark.parametrize(
    ("policy", "error", "cause"),
    [
        (lambda past: 0.36 if past else 0.1, Refused, "round 2.*360 mW.*peak.* 350"),
        (lambda past: math.nan, Refused, "NaN"),
        (lambda past: -0.1, Refused, "-100 mW"),
        (lambda past: None, Refused, "not a number of watts"),
        (lambda past: past[-1].power_w, InputError, "IndexError.*test_feedback.py, line"),
        (0.1, InputError, "needs a method power"),
    ],
)
def test_a_policy_that_is_sure_to_fail_is_refused_in_planning(policy, error, cause):
    with pytest.raises(error, match=cause):
        allocate(PAPER, policy=policy)


def test_a_policys_own_exception_is_kept_as_the_cause():
    with pytest.raises(InputError) as refusal:
        allocate(PAPER, policy=lambda past: past[-1].power_w)
    assert isinstance(refusal.value.__cause__, IndexError)


def test_a_policy_need_have_no_answer_once_an_ack_is_due():
    def exact(past):
        return math.sqrt(1.1 - sum(each.snr for each in past) / NEEDED) * 0.3

    assert allocate(PAPER, policy=exact).theory.outage[-1] < 0.02


def test_a_policy_that_learns_is_left_untaught_and_warned_of():
    class Learning:
        packets = 0

        def power(self, past):
            self.packets += not past
            return 0.3 / (1 + self.packets % 7)

    policy = Learning()
    plan = allocate(PAPER, policy=policy)
    assert policy.packets == 0
    assert any(each.warning and "same feedback" in each.text for each in advise(plan))
    assert pickle.loads(pickle.dumps(plan)).theory == plan.theory
    assert not advise(allocate(PAPER, policy=crude))


@pytest.mark.parametrize(
    ("changes", "released"),
    [
        ({"scheme": "ir", "rate": 1, "average_w": 0.05}, 0.00386),
        ({"scheme": "ir", "rate": 0.5, "rounds": 3, "average_w": 0.02}, 0.00196),
        ({"scheme": "cc", "snr_db": 60, "average_w": 0.06, "code": Code(256)}, 0.00305),
    ],
)
def test_feedback_with_a_code_is_no_worse_than_the_released_rule(changes, released):
    scenario = replace(PAPER, **{"snr_db": 50, "code": Code()} | changes)
    theory = allocate(scenario, "feedback").theory
    assert theory.expected[-1] < 1.02 * released
    assert theory.average_power_w <= scenario.average_w
