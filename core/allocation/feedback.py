"""Method "feedback": the dynamic programme's policy, at the multiplier that meets the budget.

Once the peak bounds the outage, the rest of the budget would gain next to nothing. So the search
spends 1% more power only where that cuts the outage by `_POWER_WEIGHT` percent.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from ..checks import Floats
from ..outage.policy import TabulatedFeedback, outcomes
from ..outage.scenario import Scenario, equivalent_scenario, predict
from .plan import Plan
from .programme import Allowances, Programme

_POWER_WEIGHT = 0.2
_PATHS = 1 << 11
# The least power as a share of the peak, and the deviation of ln SNR from what a round aims at.
# The wide pair suits a photodiode on an oscilloscope, and the narrow pair a power meter.
_WIDE, _NARROW = (0.03, 0.03), (0.004, 0.007)
_MARGIN_COST = 0.03  # of the outage, given up for the wide allowances
_SLACK_BUDGET = 0.95  # a share of the budget below which narrower allowances would gain nothing
_CLOSE = 1e-3  # to the budget, as a share of it
_JUMP = 1.3  # a ratio of first powers that is more than a step of the programme's
_FIRST_SHARES = (0.35, 0.65, 0.8, 0.95)  # of the budget, tried for a code's first version
_GOLDEN = (math.sqrt(5) - 1) / 2
_LOG_MULTIPLIERS = (-75.0, 10.0)  # the range of ln(λ·P0)


class _Trial(NamedTuple):
    policy: TabulatedFeedback
    outage: float
    spent_w: float


def feedback_plan(scenario: Scenario, ack_only_w: Floats) -> Plan:
    """The best policy within the budget and the peak. `ack_only_w` are the best powers without it.

    The full theory compares the two, and `ack_only_w` win once the feedback is too old to help.
    """
    ack_only = Plan(scenario, "feedback", tuple(ack_only_w.tolist()), predict(scenario, ack_only_w))
    if scenario.rounds == 1:
        return ack_only
    found, evaluate = [], _evaluator(scenario)
    for allowances in _allowances(scenario):
        search = _Search(scenario, allowances, evaluate, ack_only.theory.expected[-1])
        if best := search.best():
            found.append((_score(best.outage, best.spent_w), search, best))
            if best.spent_w < _SLACK_BUDGET * scenario.average_w:
                break
    for score, search, best in found:
        if score <= min(each[0] for each in found) + _MARGIN_COST:
            return min(ack_only, search.corrected(best) or ack_only, key=_plan_score)
    return ack_only


def _plan_score(plan: Plan) -> float:
    return _score(plan.theory.expected[-1], plan.theory.average_power_w)


def _score(outage: float, spent_w: float) -> float:
    """Odds keep their slope at an outage near 1, so that sending nothing never scores well."""
    return math.log((outage + 1e-30) / max(1 - outage, 1e-15)) + _POWER_WEIGHT * math.log(spent_w)


def _allowances(scenario: Scenario) -> Iterator[Allowances]:
    """Those to try, the safest first."""
    combining, waterfall = scenario.combining, scenario.receiver.waterfall_width
    loss = scenario.receiver.allowed_loss_db * math.log(10) / 10
    for share, error in (_WIDE,) if waterfall else (_WIDE, _NARROW):
        least_w = min(share * scenario.peak_w, scenario.average_w / 7)
        snr_error, least_deficit = math.hypot(error, waterfall, loss / 2), max(error / 3, waterfall)
        if waterfall and combining.keeps_rounds:
            # A packet that failed within the waterfall needs more than the waterfall's width.
            least_deficit = min(3 * least_deficit, 0.5)
        if waterfall and combining.incremental:
            snr_error *= 2  # Redundancy versions add up only roughly as the information rule says.
        yield Allowances(least_w, snr_error, least_deficit)


def _evaluator(scenario: Scenario) -> Callable[[TabulatedFeedback], _Trial]:
    """Policies are compared on a few fixed packets. A user's receiver is too slow for that."""
    rule = equivalent_scenario(scenario)
    judged = scenario if scenario.receiver.best_method == "coded" else rule
    placing_w = np.full(scenario.rounds, scenario.peak_w)
    placing_w[0] = min(scenario.average_w, scenario.peak_w) / 4
    # A process with one fade has one set of packets, where the others have several.
    count = _PATHS * (4 if rule.process.closed_form else 1) // (1 if judged is rule else 4)
    fades, weight = rule.process.paths(placing_w, count, typical=True)
    weight = weight / weight.sum()

    def evaluate(policy: TabulatedFeedback) -> _Trial:
        powers = policy.powers_on(scenario, fades)
        found = outcomes(judged, powers, fades)
        outage, spent_w = (found[-2:] @ weight).tolist()
        reached = found[:-2] * weight * (powers[1:] > 0) + 1e-300
        usual_w = np.average(np.maximum(powers[1:], policy.least_w), axis=1, weights=reached)
        policy = replace(policy, usual_w=(policy.most_w[0], *usual_w.tolist()))
        return _Trial(policy, min(outage, 1.0), spent_w)

    return evaluate


def _between(one: TabulatedFeedback, other: TabulatedFeedback, share: float) -> TabulatedFeedback:
    """The policy that is this share of the way from `one` to the `other`."""

    def mixed(start: tuple[float, ...], end: tuple[float, ...]) -> Floats:
        return np.asarray(start + share * np.subtract(end, start))

    # An aim between two choices may be worse than both, so the states change over one by one.
    changed = np.arange(len(one.aims)) * _GOLDEN % 1 < share
    return replace(
        one,
        most_w=tuple(mixed(one.most_w, other.most_w).tolist()),
        aims=tuple(np.where(changed, other.aims, one.aims).tolist()),
        cutoffs=tuple(mixed(one.cutoffs, other.cutoffs).round(4).tolist()),
    )


class _Search:
    """The search for the multiplier, under one set of allowances."""

    def __init__(
        self,
        scenario: Scenario,
        allowances: Allowances,
        evaluate: Callable[[TabulatedFeedback], _Trial],
        usual_outage: float,
    ) -> None:
        self._scenario, self._evaluate = scenario, evaluate
        self._programme = Programme(scenario, allowances)
        self._start = float(np.clip(math.log(usual_outage + 1e-300), *_LOG_MULTIPLIERS))
        self._trials: dict[tuple[float | None, float], _Trial] = {}

    def best(self) -> _Trial | None:
        """The best policy that keeps the budget on the fixed packets, if any."""
        scenario, budget_w = self._scenario, self._scenario.average_w
        brackets = [self._bracket(budget_w, None)]
        firsts_w = [each.policy.most_w[0] for each in brackets[0]]
        if max(firsts_w) > _JUMP * min(firsts_w):  # There are two optima, so follow each.
            brackets += [self._bracket(budget_w, first_w) for first_w in firsts_w]
        if scenario.receiver.waterfall_width and scenario.combining.incremental:
            # The programme's state does not say how much of the first version is held.
            most_w = min(budget_w, scenario.peak_w)
            brackets += [self._bracket(budget_w, share * most_w) for share in _FIRST_SHARES]
        return self._best_within(budget_w, brackets)

    def corrected(self, best: _Trial) -> Plan | None:
        """The policy near `best` that meets the budget by the scenario's full theory, if any."""
        scenario, first_w = self._scenario, best.policy.most_w[0]
        held_w = first_w if any(first_w == each for each, _ in self._trials) else None
        kept: list[Plan] = []
        for attempt in range(6):
            theory = best.policy.predict(scenario)
            share = theory.average_power_w / scenario.average_w
            if share <= 1:
                kept.append(Plan(scenario, "feedback", best.policy.most_w, theory, (), best.policy))
                if attempt or share > 1 - 3 * _CLOSE:
                    break
            budget_w = best.spent_w / share * (1 - _CLOSE * 2**attempt / 2)
            better = self._best_within(budget_w, [self._bracket(budget_w, held_w)])
            if better is None or better is best:
                break
            best = better
        return min(kept, key=_plan_score, default=None)

    def _best_within(self, budget_w: float, brackets: list[tuple[_Trial, _Trial]]) -> _Trial | None:
        found = [*self._trials.values(), *(self._spending(budget_w, *each) for each in brackets)]
        affordable = [each for each in found if each.spent_w <= budget_w]
        return min(affordable, key=lambda each: _score(each.outage, each.spent_w), default=None)

    def _spending(self, budget_w: float, over: _Trial, under: _Trial) -> _Trial:
        """The programme's choices move in steps, so the budget is met between two policies."""
        if over.spent_w <= budget_w:
            return under
        ends, low, high = (over.policy, under.policy), 0.0, 1.0
        while high - low > 0.02 and under.spent_w < budget_w * (1 - _CLOSE):
            middle = self._evaluate(_between(*ends, share := (low + high) / 2))
            if middle.spent_w > budget_w:
                low = share
            else:
                high, under = share, middle
        return under

    def _trial(self, first_w: float | None, log_multiplier: float) -> _Trial:
        if (key := (first_w, log_multiplier)) not in self._trials:
            multiplier = math.exp(log_multiplier) / self._scenario.average_w
            self._trials[key] = self._evaluate(self._programme.policy(multiplier, first_w))
        return self._trials[key]

    def _bracket(self, budget_w: float, first_w: float | None) -> tuple[_Trial, _Trial]:
        """The policies just below and above the least multiplier that does not overspend."""
        overspends: dict[float, float] = {}

        def overspend(log_multiplier: float) -> float:
            """Of the budget or, if that is less, of the power that `_POWER_WEIGHT` justifies."""
            _, outage, spent_w = self._trial(first_w, log_multiplier)
            log_worth = math.log(_POWER_WEIGHT * outage * (1 - outage) + 1e-300) - log_multiplier
            wasteful = (log_worth - math.log(spent_w / self._scenario.average_w)) / 20
            over = max(math.log(spent_w / budget_w), wasteful)
            overspends[log_multiplier] = over
            return 0.0 if -_CLOSE < over <= 0 else over

        at = self._start
        step = math.copysign(0.7 if len(self._trials) < 2 else 0.05, overspend(at))
        while overspend(at) * step > 0:
            last, at = at, float(np.clip(at + step, *_LOG_MULTIPLIERS))
            if at == last:
                break
            if overspend(at) * step < 0:
                scipy.optimize.brentq(overspend, last, at, xtol=0.02)
            step *= 2
        self._start = min((x for x, over in overspends.items() if over <= 0), default=at)
        below = max((x for x in overspends if x < self._start), default=self._start)
        if overspends[self._start] > -_CLOSE:
            below = self._start
        return self._trial(first_w, below), self._trial(first_w, self._start)
