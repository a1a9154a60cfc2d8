"""What a user should know about a plan before spending bench time on it."""

from dataclasses import dataclass

from .methods import allocate
from .plan import Plan

_NEGLIGIBLE = 1.005  # a ratio of outages


@dataclass(frozen=True)
class Advice:
    """One line for the user. A warning means that the plan is probably not what they want."""

    text: str
    warning: bool


def advise(plan: Plan) -> tuple[Advice, ...]:
    """What `exact` gains over `sca`, where the asymptote misled `sca`, and a broken budget."""
    scenario, spent = plan.scenario, plan.theory.average_power_w
    advice = []
    if plan.method == "sca":
        advice = [Advice(_gain(plan), warning=False), *(Advice(t, True) for t in _misled(plan))]
    # Powers that were made for other fades than they meet can overspend, as fixed ones can.
    if spent > scenario.average_w * (1 + 1e-9):
        what = "levels" if plan.method == "fixed" else "powers"
        text = (
            f"These {what} spend {spent * 1e3:.4g} mW on average, "
            f"over the budget of {scenario.average_w * 1e3:.4g} mW."
        )
        advice.append(Advice(text, warning=True))
    return tuple(advice)


def _gain(plan: Plan) -> str:
    outage, least = plan.theory.outage[-1], allocate(plan.scenario, "exact").theory.outage[-1]
    if outage <= least * _NEGLIGIBLE:
        return 'Method "exact" would gain nothing here: these powers give the least outage.'
    ratio = outage / least if least else float("inf")
    if ratio < 1.1:
        gain = f"by {1 - 1 / ratio:.1%}"
    else:
        gain = f"{ratio:.1f}×" if ratio < 1000 else f"{ratio:.2g}×" if least else "entirely"
    return f'Method "exact" would cut the outage {gain}, from {outage:.3g} to {least:.3g}.'


def _misled(plan: Plan) -> list[str]:
    """The signs that the asymptote was no guide at this SNR."""
    scenario, outage = plan.scenario, plan.theory.outage[-1]
    signs = []
    worst = max(
        (value for value, power in zip(plan.theory.asymptote or (), plan.powers_w, strict=False)
         if power > 0),
        default=0.0,
    )  # fmt: skip
    if worst > 1:
        signs.append(f"it puts an outage probability at {worst:.3g}, above 1")
    if scenario.scheme == "ir" and 0 in plan.powers_w:
        sent = plan.powers_w.index(0)
        signs.append(f"it leaves no power for the rounds after round {sent}, so they are silent")
    equal = allocate(scenario, "equal").theory.outage[-1]
    if outage > equal * _NEGLIGIBLE:
        signs.append(f'the true outage is {outage:.3g}, where "equal" powers give {equal:.3g}')
    if not signs:
        return []
    return [f'The high-SNR asymptote has misled "sca": {"; ".join(signs)}. Use method "exact".']
