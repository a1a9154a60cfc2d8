"""Method "feedback": the parameters of the rule that sends only the missing SNR.

Once the peak bounds the outage, the rest of the budget would gain next to nothing. So the search
spends 1% more power only where that cuts the outage by `_POWER_WEIGHT` percent.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..checks import Floats
from ..heartbeat import heartbeat
from ..outage.policy import SnrFeedback
from ..outage.scenario import Scenario, equivalent_scenario, predict
from ..outage.theory import log_thresholds
from .plan import Plan

_POWER_WEIGHT = 0.2
_PATHS = 1 << 11
_LEAST_MARGIN = 1.1  # on the SNR, for the errors of the laser and the detector
_MOST_MARGIN = 100
_LEAST_FIRST = 0.03  # of the peak, so that the laser can give it and its SNR can be measured
_CUTOFF_MARGIN = 0.5  # so that noise does not give up a packet that would have decoded
_NEAR_FULL_TRUST = 0.8  # a trust that is also tried as 1
_FOR_SAFETY = 0.03  # of the outage, given up for a rule with wider margins
_PENALTY = 30.0

OutageAndPower = tuple[float, float]
"""The last round's outage, and the average power in watts."""


def feedback_plan(scenario: Scenario, ack_only_w: Floats) -> Plan:
    """The best rule within the budget and the peak. `ack_only_w` are the best powers without it.

    The search is global, on a few fixed fades. The full theory then compares what it found with
    `ack_only_w`, which win once the feedback is too old to help.
    """
    from scipy.optimize import differential_evolution

    ack_only = Plan(scenario, "feedback", tuple(ack_only_w.tolist()), predict(scenario, ack_only_w))
    rule, rounds, peak_w = equivalent_scenario(scenario), scenario.rounds, scenario.peak_w
    if rounds == 1:
        return ack_only
    top_w, full, snr = min(scenario.average_w, peak_w), np.full(rounds, peak_w), scenario.snr_db
    # γ/P² below which a steady fade fails even at the peak in every round
    least_gain = 10 ** (snr / 10) * math.exp(2 * log_thresholds(rule, full)[-1])
    least_margin = _LEAST_MARGIN * 10 ** (scenario.receiver.allowed_loss_db / 10)

    def policy_at(x: Floats) -> SnrFeedback:
        first_w, second_w, growth, margin, last_margin, cutoff, trust = np.exp(x).tolist()
        middle_w = (min(second_w * growth**j, peak_w) for j in range(rounds - 2))
        return SnrFeedback(
            most_w=(min(first_w, top_w), *middle_w, peak_w),
            margins=(margin,) * (rounds - 1) + (last_margin,),
            cutoff=cutoff * least_gain,
            trust=min(trust, 1.0),
            usual_gain=100 * least_gain,
            scheme=rule.scheme,
            scale=math.exp(rule.log_gain) / 10 ** (snr / 10),
            needed=math.expm1(rule.nats),
        )

    evaluate, tried = _evaluate(scenario, np.append(top_w, full[1:])), []

    def merit(x: Floats) -> float:
        heartbeat()
        policy = policy_at(x)
        tried.append((policy, result := evaluate(policy)))
        return _score(*result) + _PENALTY * max(math.log(result[1] / scenario.average_w), 0)

    probe_w = min(_LEAST_FIRST * peak_w, top_w / 4)
    # The least, the most and the start of each. A range that passes a limit makes the limit likely.
    least, most, start = np.log([
        (probe_w, top_w, probe_w),
        (top_w / 4, 2 * peak_w, peak_w),
        (1, 4, 1),
        (least_margin, _MOST_MARGIN, least_margin),
        (least_margin, _MOST_MARGIN, 2 * least_margin),
        (1e-4, 1e2 * (peak_w / top_w) ** 2, _CUTOFF_MARGIN),
        (0.1, 2, 1),
    ]).T  # fmt: skip
    differential_evolution(
        merit,
        list(zip(least, most, strict=True)),
        x0=start + 1e-9,
        seed=np.random.default_rng(0),
        popsize=4,
        maxiter=45,
        tol=0,
        polish=False,
    )
    return min(ack_only, _within_budget(scenario, tried, least_gain) or ack_only, key=_plan_score)


def _plan_score(plan: Plan) -> float:
    return _score(plan.theory.expected[-1], plan.theory.average_power_w)


def _score(outage: float, spent_w: float) -> float:
    """Odds keep their slope at an outage near 1, so that sending nothing never scores well."""
    return math.log((outage + 1e-30) / max(1 - outage, 1e-15)) + _POWER_WEIGHT * math.log(spent_w)


def _evaluate(scenario: Scenario, usual_w: Floats) -> Callable[[SnrFeedback], OutageAndPower]:
    receiver, rule, count = scenario.receiver, equivalent_scenario(scenario), _PATHS
    if receiver.best_method == "coded":
        count //= 4  # A waterfall needs wider margins than a threshold, and fewer paths.
    else:
        receiver = rule.receiver
    fades, weight = rule.process.paths(usual_w, count, typical=True)
    gains, weight = 10 ** (scenario.snr_db / 10) * fades**2, weight / weight.sum()

    def evaluate(policy: SnrFeedback) -> OutageAndPower:
        powers = policy.powers(gains)
        failing = receiver.failing(powers, fades)
        # Not `@`, whose threads cost more than they save here.
        later_w = (powers[1:] * failing[:-1] * weight).sum()
        return float((failing[-1] * weight).sum()), policy.most_w[0] + float(later_w)

    return evaluate


def _within_budget(
    scenario: Scenario, tried: list[tuple[SnrFeedback, OutageAndPower]], least_gain: float
) -> Plan | None:
    """The best of the rules `tried` that keeps the budget by the scenario's own theory, if any."""
    budget_w = scenario.average_w
    for _ in range(6):
        if not (affordable := [one for one in tried if one[1][1] <= budget_w]):
            break
        best, (_, spent_w) = min(affordable, key=lambda one: _score(*one[1]))
        # The search knows no noise, and would cut its margins by both of these.
        safest_first = dict.fromkeys(
            replace(best, trust=trust, cutoff=cutoff)
            for trust in (1.0 if best.trust > _NEAR_FULL_TRUST else best.trust, best.trust)
            for cutoff in (min(best.cutoff, _CUTOFF_MARGIN * least_gain), best.cutoff)
        )
        plans = [
            Plan(scenario, "feedback", each.most_w, each.predict(scenario), feedback=each)
            for each in safest_first
        ]
        if kept := [plan for plan in plans if plan.theory.average_power_w <= scenario.average_w]:
            least = min(map(_plan_score, kept))
            return next(plan for plan in kept if _plan_score(plan) <= least + _FOR_SAFETY)
        budget_w = spent_w * scenario.average_w / plans[-1].theory.average_power_w * (1 - 1e-3)
    return None
