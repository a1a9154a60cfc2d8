"""The designer's questions: the least power or SNR that reaches an outage, and the best rate."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import scipy

from ...errors import InputError, typed
from ..checks import Floats, positive
from ..outage.parameters import MOST_RATE, SNR_RANGE_DB
from ..outage.scenario import Scenario, predict
from .correlated import least_power_near
from .methods import solve
from .plan import Method, Plan, with_replay

_RATE_STEP = 1.15  # the ratio between the rates that are scanned
_LEAST_RATE = 1e-12
_LEAST_BUDGET = 1e-100  # of the peak


@typed
def least_average_power(scenario: Scenario, target_outage: float, method: Method = "exact") -> Plan:
    """Find the least budget with which the last round's outage meets a target.

    Parameters
    ----------
    scenario
        The link. Its `average_w` is ignored.
    target_outage
        A probability, between 0 and 1.
    method
        As for `allocate`, but not "fixed".

    Returns
    -------
    Plan
        With the answer in `scenario.average_w`, in watts: to a part in a million, in a thousand
        under time-correlated fading, or in a hundred with feedback.

    Examples
    --------
    >>> from fsoharq.core import Channel, Scenario, least_average_power
    >>> plan = least_average_power(Scenario(Channel(2.296, 1.822, 4)), 0.0109)
    >>> round(plan.scenario.average_w, 3)
    0.153
    """
    target = checked_target(target_outage)
    if method == "fixed":
        raise InputError('Method "fixed" ignores the budget, so it has no least one.')

    @cache
    def plan_at(log_budget: float) -> Plan:
        return solve(replace(scenario, average_w=math.exp(log_budget)), method)

    # This budget allows the peak in every round; sca may want more, as its asymptote can exceed 1.
    full = predict(scenario, [scenario.peak_w] * scenario.rounds)
    steady = predict(replace(scenario, round_interval_s=None), [scenario.peak_w] * scenario.rounds)
    chances = steady.asymptote if method == "sca" and steady.asymptote else ()
    high = math.log(scenario.peak_w * min(scenario.rounds + sum(chances), 1e100)) + 1e-9
    if full.expected[-1] > target:
        raise InputError(
            f"No budget reaches an outage of {target:g}: the peak in every round gives "
            f"{full.expected[-1]:.4g}. Raise the peak, the SNR or the rounds, or lower the rate."
        )
    slow = not (scenario.process.closed_form or scenario.own_receiver)
    if slow and method == scenario.receiver.best_method:
        return with_replay(_least_correlated(scenario, target, method))
    return _least(plan_at, math.log(scenario.peak_w * _LEAST_BUDGET), high, target)


def _least_correlated(scenario: Scenario, target: float, method: Method) -> Plan:
    """Lower the powers to the target, until the method finds nothing better on a smaller budget.

    Each allocation is a slow global search, and a bisection of the budget would need twenty.
    """

    def lowered(start: Floats, budget_w: float) -> Plan | None:
        powers = least_power_near(replace(scenario, average_w=budget_w), target, start)
        if powers is None:
            return None
        theory = predict(scenario, powers)
        spent = replace(scenario, average_w=theory.average_power_w)
        return Plan(spent, method, tuple(powers.tolist()), theory)

    best = lowered(np.full(scenario.rounds, scenario.peak_w), scenario.peak_w)
    assert best is not None  # The peak in every round meets the target.
    step = scenario.process.tolerance  # in ln of the budget
    while True:
        budget_w = best.scenario.average_w * math.exp(-step)
        cheaper = solve(replace(scenario, average_w=budget_w), method)
        found = lowered(np.array(cheaper.powers_w), budget_w)
        best = min(best, found or best, key=lambda plan: plan.scenario.average_w)
        if best.scenario.average_w <= budget_w:
            step *= 2
        elif step > scenario.process.tolerance:
            step = scenario.process.tolerance
        else:
            return best


@typed
def least_snr(
    scenario: Scenario,
    target_outage: float,
    method: Method = "exact",
    levels_w: Sequence[float] | None = None,
) -> Plan:
    """Find the least SNR at which the last round's outage meets a target.

    Parameters
    ----------
    scenario
        The link. Its `snr_db` is ignored.
    target_outage
        A probability, between 0 and 1.
    method, levels_w
        As for `allocate`.

    Returns
    -------
    Plan
        With the answer in `scenario.snr_db`: to a millionth of a dB, a thousandth under
        time-correlated fading, or a hundredth with feedback.

    Examples
    --------
    >>> from fsoharq.core import Channel, Scenario, least_snr
    >>> round(least_snr(Scenario(Channel(2.296, 1.822, 4)), 1e-4).scenario.snr_db, 1)
    83.9
    """
    target = checked_target(target_outage)

    @cache
    def plan_at(snr_db: float) -> Plan:
        return solve(replace(scenario, snr_db=snr_db), method, levels_w)

    return _least(plan_at, *SNR_RANGE_DB, target)


@typed
def best_rate(
    scenario: Scenario, method: Method = "throughput", levels_w: Sequence[float] | None = None
) -> Plan:
    """Find the rate with the most throughput.

    Throughput may have several peaks, so rates are scanned, skipping those at which even the peak
    power in every round could not win.

    Parameters
    ----------
    scenario
        The link, with no code. Its `rate` is ignored.
    method, levels_w
        As for `allocate`, at each rate.

    Returns
    -------
    Plan
        The powers in watts, with the answer in `scenario.rate`, in bits per channel use.
    """
    scenario.receiver.require_rule(
        "The best rate is", ", since another must be measured at each. Sweep a few rates instead"
    )
    plans: dict[float, Plan] = {}

    def throughput_at(rate: float) -> float:
        plans[rate] = solve(replace(scenario, rate=rate), method, levels_w)
        return plans[rate].theory.throughput

    ceilings: dict[float, float] = {}  # for each rate, the throughput with the peak in every round
    rate = MOST_RATE
    while rate > max(_LEAST_RATE, 1e-3 * max(ceilings.values(), default=0)):
        full = predict(replace(scenario, rate=rate), [scenario.peak_w] * scenario.rounds)
        ceilings[rate] = full.throughput
        rate /= _RATE_STEP

    scan: dict[float, float] = {}
    for rate in sorted(ceilings, key=ceilings.__getitem__, reverse=True):
        if scan and ceilings[rate] * _RATE_STEP <= max(scan.values()):
            break
        scan[rate] = throughput_at(rate)

    # Throughput rises no faster than the rate, so a peak is within one step of its scanned value.
    for rate, value in scan.items():
        low, high = rate / _RATE_STEP, min(rate * _RATE_STEP, MOST_RATE)
        nearby = max(other for at, other in scan.items() if low * 0.99 < at < high * 1.01)
        if value == nearby and value * _RATE_STEP > max(scan.values()):
            scipy.optimize.minimize_scalar(
                lambda rate: -throughput_at(rate),
                bounds=(low, high),
                method="bounded",
                options={"xatol": min(200 * _tolerance(plans[rate]), 3e-3) * rate},
            )
    return with_replay(max(plans.values(), key=lambda plan: plan.theory.throughput))


def checked_target(target_outage: float) -> float:
    target = positive("The target outage", target_outage)
    if target >= 1:
        raise InputError(f"The target outage must be a probability below 1, not {target:g}.")
    return target


def _tolerance(plan: Plan) -> float:
    """How finely it is worth searching on plans like this one."""
    return plan.scenario.process.tolerance if plan.policy.ack_only else 1e-2


def _least(plan_at: Callable[[float], Plan], low: float, high: float, target: float) -> Plan:
    """The plan where the outage falls through the target, on the side that meets it."""
    reached = []

    def excess(x: float) -> float:
        outage = plan_at(x).theory.expected[-1]
        if outage <= target:
            reached.append(x)
        return math.log(max(outage, math.ulp(0.0))) - math.log(target)

    excess(high)
    if not reached:
        best = plan_at(high)
        raise InputError(
            f'Method "{best.method}" cannot reach an outage of {target:g}: its best is '
            f"{best.theory.expected[-1]:.4g}, at {best.scenario.snr_db:g} dB."
        )
    if excess(low) > 0:
        scipy.optimize.brentq(excess, low, high, xtol=_tolerance(plan_at(high)), maxiter=200)
    return with_replay(plan_at(min(reached)))
