"""What a user should know about a plan before spending bench time on it."""

from dataclasses import dataclass, replace

import numpy as np

from ...errors import typed
from ..channel.asymptote import power_law
from ..channel.quality import ENOUGH_FADES
from ..channel.recording import Recording
from .methods import solve
from .plan import Plan
from .support import support_warnings

_NEGLIGIBLE = 1.005  # a ratio of outages
_CLOSE = 1.005  # a ratio of fades that a bench does not tell apart
_STEP = 0.05  # of an outage


@dataclass(frozen=True)
class Advice:
    """One line about a plan, for the user.

    Attributes
    ----------
    text
        A sentence or two.
    warning
        Whether it means that the plan is probably not what they want.
    """

    text: str
    warning: bool


@typed
def advise(plan: Plan) -> tuple[Advice, ...]:
    """Say what a user should know of a plan before spending bench time on it.

    That is what a better method would gain, where the asymptote misled `sca`, a broken budget, and
    where a recording does not bear the plan out.

    Parameters
    ----------
    plan
        As `allocate` gives it.

    Returns
    -------
    tuple of Advice
        Empty if there is nothing to say.
    """
    scenario, spent = plan.scenario, plan.theory.average_power_w
    advice = []
    if plan.method == "sca":
        best = scenario.receiver.best_method
        gain = _gain(plan, solve(scenario, best))
        remedy = f' Use method "{best}".' * bool(gain)
        advice = [Advice(_to_gain(best, gain), warning=False)]
        advice += [Advice(text + remedy, warning=True) for text in _misled(plan)]
    elif plan.method == "coded" and power_law(scenario.channel):
        gain = _gain(solve(scenario, "sca"), plan)
        text = f"cut the outage {gain}" if gain else "gain nothing"
        advice = [Advice(f'Against "sca" on the same modem, these powers {text}.', warning=False)]
    elif plan.method == "feedback":
        advice = [Advice(_against_acks(plan), warning=False)]
    advice += [Advice(text, warning=True) for text in plan.policy.doubts()]
    if step := plan.policy.ack_only and _on_a_step(plan):
        advice.append(Advice(step, warning=True))
    # Powers that were made for other fades than they meet can overspend, as fixed ones can.
    if spent > scenario.average_w * (1 + 1e-9):
        what = "levels" if plan.method == "fixed" else "powers"
        text = (
            f"These {what} spend {spent * 1e3:.4g} mW on average, "
            f"over the budget of {scenario.average_w * 1e3:.4g} mW."
        )
        advice.append(Advice(text, warning=True))
    doubts = support_warnings(scenario, plan.theory.expected, plan.theory.replay)
    return (*advice, *(Advice(text, warning=True) for text in doubts))


def _on_a_step(plan: Plan) -> str | None:
    """An optimum hugs a recording's next sample, which an ADC may have made many alike."""
    scenario, channel = plan.scenario, plan.scenario.channel
    if not (scenario.receiver.closed_form and isinstance(channel, Recording)):
        return None
    z, limits = (
        channel.samples,
        plan.lookup.deciding_fades[scenario.process.first_fade(plan.powers_w)],
    )
    for j, limit in enumerate(limits, start=1):
        near = z[slice(*z.searchsorted([limit / _CLOSE, limit * _CLOSE]))]
        alike = np.unique(near, return_counts=True)[1].max(initial=0)
        if alike > max(ENOUGH_FADES, _STEP * z.searchsorted(limit)):
            return (
                f"The recording moves in coarse steps, and {alike / z.size:.2g} of its samples are "
                f"on the one at round {j}'s threshold. The least error in the light moves the "
                "outage by that much, and the average power with it. Record with more resolution, "
                "or use a fitted model."
            )
    return None


def _against_acks(plan: Plan) -> str:
    spent_w, method = plan.theory.average_power_w, plan.scenario.receiver.best_method
    gain = _gain(solve(replace(plan.scenario, average_w=spent_w), method), plan)
    text = f"cuts the outage {gain}" if gain else "gains nothing"
    return f'Against "{method}" on the same {spent_w * 1e3:.3g} mW, feedback {text}.'


def _to_gain(method: str, gain: str | None) -> str:
    if gain:
        return f'Method "{method}" would cut the outage {gain}.'
    return f'Method "{method}" would gain nothing here: it finds no powers with less outage.'


def _gain(worse: Plan, better: Plan) -> str | None:
    """By how much the last outage falls, in words. None if by nothing."""
    outage, least = worse.theory.expected[-1], better.theory.expected[-1]
    if outage <= least * _NEGLIGIBLE:
        return None
    ratio = outage / least if least else float("inf")
    if ratio < 1.1:
        gain = f"by {1 - 1 / ratio:.1%}"
    else:
        gain = f"{ratio:.1f}×" if ratio < 1000 else f"{ratio:,.0f}×" if least else "entirely"
    return f"{gain}, from {outage:.3g} to {least:.3g}"


def _misled(plan: Plan) -> list[str]:
    """The signs that the asymptote was no guide at this SNR."""
    scenario, outage = plan.scenario, plan.theory.expected[-1]
    signs = []
    worst = max(
        (value for value, power in zip(plan.theory.asymptote or (), plan.powers_w, strict=False)
         if power > 0),
        default=0.0,
    )  # fmt: skip
    if worst > 1:
        signs.append(f"it puts an outage probability at {worst:.3g}, above 1")
    if scenario.combining.incremental and 0 in plan.powers_w:
        sent = plan.powers_w.index(0)
        signs.append(f"it leaves no power for the rounds after round {sent}, so they are not sent")
    equal = solve(scenario, "equal").theory.expected[-1]
    if outage > equal * _NEGLIGIBLE:
        signs.append(f'the true outage is {outage:.3g}, where "equal" powers give {equal:.3g}')
    if not signs:
        return []
    return [f'{scenario.process.unlike_sca} has misled "sca": {"; ".join(signs)}.']
