"""What a user should know about a plan, such as how far a recording bears out its outage."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError, typed
from ..channel.correlation import ENOUGH_BURSTS
from ..channel.quality import ENOUGH_FADES
from ..channel.recording import Recording
from ..channel.turbulence import power_law
from ..outage.replay import round_offsets
from ..outage.scenario import Scenario
from ..outage.theory import LEAST_OUTAGE, ReplayOutage, outage_or_bound
from .methods import solve
from .plan import Plan

_NEGLIGIBLE = 1.005  # a ratio of outages
_CLOSE = 1.005  # a ratio of fades that a bench does not tell apart
_STEP = 0.05  # of an outage
_LONG_FRAME = 3  # coherence times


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

    That is what a better method would gain, where `sca` is inaccurate, a broken budget, and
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
    scenario, notes, warnings = plan.scenario, [], []
    if plan.method == "sca":
        best = scenario.receiver.best_method
        if gain := _gain(plan, solve(scenario, best)):
            text, remedy = f"cut the outage {gain}", f' Use method "{best}".'
        else:
            text, remedy = "gain nothing here: it finds no powers with less outage", ""
        notes = [f'Method "{best}" would {text}.']
        warnings = [each + remedy for each in _asymptote_warnings(plan)]
    elif plan.method == "coded" and power_law(scenario.channel):
        gain = _gain(solve(scenario, "sca"), plan)
        text = f"cut the outage {gain}" if gain else "gain nothing"
        notes = [f'Against "sca" on the same modem, these powers {text}.']
    elif plan.method == "feedback":
        notes = [_against_acks(plan)]
    warnings += [
        *plan.policy.warnings(),
        *_quantisation_warnings(plan),
        *_limit_warnings(plan),
        *support_warnings(scenario, plan.theory.expected, plan.theory.replay),
    ]
    return (*(Advice(text, False) for text in notes), *(Advice(text, True) for text in warnings))


def _limit_warnings(plan: Plan) -> Iterator[str]:
    """Where the plan passes its budget, or its link lies beyond what theory assumes."""
    scenario, spent_w = plan.scenario, plan.theory.average_power_w
    # Powers that were made for other fades than they meet can overspend, as fixed ones can.
    if spent_w > scenario.average_w * (1 + 1e-9):
        what = "levels" if plan.method == "fixed" else "powers"
        yield (
            f"These {what} spend {spent_w * 1e3:.4g} mW summed over a packet's rounds, "
            f"over the budget of {scenario.average_w * 1e3:.4g} mW."
        )
    if scenario.downlink and scenario.downlink.caveat:
        yield scenario.downlink.caveat
    frame_s, coherence_s = scenario.frame_time_s, scenario.coherence_time_s
    if frame_s and coherence_s and frame_s > _LONG_FRAME * coherence_s:
        yield (
            f"A frame lasts {frame_s / coherence_s:.3g} coherence times, so its fade would change. "
            "Theory and the bench give each round one fade."
        )
    due_s, interval_s = scenario.round_trip_s + (scenario.slot_s or 0), scenario.round_interval_s
    waits_for_acks = scenario.rounds > 1 and scenario.ack_loss < 1
    if scenario.round_trip_s and waits_for_acks and interval_s and interval_s < 0.99 * due_s:
        yield (
            f"An ACK is due {due_s * 1e3:.3g} ms after its round begins, but rounds are "
            f"{interval_s * 1e3:.3g} ms apart. The figures assume that it comes in time."
        )


def _quantisation_warnings(plan: Plan) -> Iterator[str]:
    """An optimal threshold lies just under a sample's value, which an ADC may repeat many times."""
    scenario, channel = plan.scenario, plan.scenario.channel
    by_threshold = plan.policy.ack_only and scenario.receiver.closed_form
    if not (by_threshold and isinstance(channel, Recording)):
        return
    z = channel.samples
    limits = plan.lookup.deciding_fades[scenario.process.first_fade(plan.powers_w)]
    for j, limit in enumerate(limits, start=1):
        near = z[slice(*z.searchsorted([limit / _CLOSE, limit * _CLOSE]))]
        alike = np.unique(near, return_counts=True)[1].max(initial=0)
        if alike > max(ENOUGH_FADES, _STEP * z.searchsorted(limit)):
            yield (
                f"The recording moves in coarse steps, and {alike / z.size:.2g} of its samples are "
                f"on the one at round {j}'s threshold. The least error in the light moves the "
                "outage by that much, and the power spent with it. Record with more resolution, "
                "or use a fitted model."
            )
            return


def _against_acks(plan: Plan) -> str:
    spent_w, method = plan.theory.average_power_w, plan.scenario.receiver.best_method
    gain = _gain(solve(replace(plan.scenario, average_w=spent_w), method), plan)
    text = f"cuts the outage {gain}" if gain else "gains nothing"
    return f'Against "{method}" on the same {spent_w * 1e3:.3g} mW, feedback {text}.'


def _gain(worse: Plan, better: Plan) -> str | None:
    """By how much the last outage falls, in words. None if by nothing."""
    outage, least = worse.theory.expected[-1], better.theory.expected[-1]
    if outage <= max(least * _NEGLIGIBLE, LEAST_OUTAGE):
        return None
    if 0 < least < LEAST_OUTAGE:
        return f"from {outage:.3g} to under {LEAST_OUTAGE:g}"
    ratio = outage / least if least else float("inf")
    if not least:
        gain = "entirely"
    elif ratio < 1.1:
        gain = f"by {1 - 1 / ratio:.1%}"
    else:
        gain = f"{ratio:.1f}×" if ratio < 1000 else f"{ratio:,.0f}×"
    return f"{gain}, from {outage:.3g} to {least:.3g}"


def _asymptote_warnings(plan: Plan) -> list[str]:
    """The signs that the asymptote was inaccurate at this SNR."""
    scenario, outage = plan.scenario, plan.theory.expected[-1]
    signs = []
    asymptotes = zip(plan.theory.asymptote or (), plan.powers_w, strict=False)
    worst = max((value for value, power in asymptotes if power > 0), default=0.0)
    if worst > 1:
        signs.append(f"it puts an outage probability at {worst:.3g}, above 1")
    if scenario.combining.incremental and 0 in plan.powers_w:
        sent = plan.powers_w.index(0)
        signs.append(f"it leaves no power for the rounds after round {sent}, so they are not sent")
    equal = solve(scenario, "equal").theory.expected[-1]
    if outage > max(equal * _NEGLIGIBLE, LEAST_OUTAGE):
        signs.append(
            f'the true outage is {outage:.3g}, where "equal" powers give {outage_or_bound(equal)}'
        )
    if not signs:
        return []
    assumed = scenario.process.sca_assumption
    return [f'Method "sca" is inaccurate here, as it assumes {assumed}: {"; ".join(signs)}.']


def replay_text(replay: ReplayOutage, index: int = -1) -> str:
    """One round's replayed outage, with its interval or, from too few bursts of loss, a limit."""
    outage, low, high = replay.outage[index], replay.low[index], replay.high[index]
    if replay.has_interval(index):
        return f"{outage:.3g} ({low:.3g} to {high:.3g})"
    return f"{outage:.3g} (under {high:.2g})"


def support_warnings(
    scenario: Scenario, outage: Sequence[float], replay: ReplayOutage | None
) -> list[str]:
    """Where the scenario's recording contradicts these outages, or is too short for them.

    With one fade a packet, an outage is a value of the CDF. With time-correlated fading it depends
    on how long fades last, which only a replay shows.
    """
    channel = scenario.channel
    if not isinstance(channel, Recording):
        return []
    if scenario.process.closed_form:
        found = [channel.too_short_for(outage[-1])]
    elif replay is None:
        found = [_unchecked(scenario, channel)]
    else:
        found = [_too_few(replay)]
    if replay and scenario.process.model_name:
        found.insert(0, _outside(scenario, outage, replay))
    if channel.drift:
        allowance = " The replay's interval allows for that." if replay else ""
        found.append(
            f"{channel.drift.description} The outage is a mean over these conditions, and the "
            f"link's will drift too.{allowance}"
        )
    return [text for text in found if text]


def _outside(scenario: Scenario, outage: Sequence[float], replay: ReplayOutage) -> str | None:
    model, slack = np.array(outage), 1 + 1e-6
    outside = (model * slack < replay.low) | (model > np.array(replay.high) * slack)
    if not outside.any():
        return None
    j = int(np.flatnonzero(outside)[-1])
    seen = replay.outage[j]
    how = "too optimistic" if model[j] < seen else "too pessimistic"
    if min(model[j], seen) > 0:
        how = f"{float(f'{max(model[j] / seen, seen / model[j]):.2g}'):,g} times {how}"
    name, remedy = scenario.process.model_name, scenario.process.remedy
    return (
        f"The {name} lies outside the replay's 95% interval, and is {how}: it gives an outage of "
        f"{model[j]:.3g} after round {j + 1}, and the replay of the recording "
        f"{replay_text(replay, j)}.{remedy}"
    )


def _too_few(replay: ReplayOutage) -> str | None:
    if replay.has_interval():
        return None
    few = {0: "no burst", 1: "only 1 separate burst"}
    met = few.get(replay.bursts, f"only {replay.bursts} separate bursts")
    return (
        f"The recording is too short for this outage: its replay meets {met} of loss, and an "
        f"interval needs {ENOUGH_BURSTS}. It shows only that the link's outage is under "
        f"{replay.high[-1]:.2g}."
    )


def _unchecked(scenario: Scenario, channel: Recording) -> str:
    why = "Give the recording's sample_rate to replay it."
    if channel.interval_s:
        try:
            round_offsets(scenario)
        except InputError as error:
            why = f"{str(error).partition('. ')[0]}."
    return (
        "The recording cannot be replayed, so this outage rests on the Markov model alone, which "
        f"can be ten times off on a real link. {why}"
    )
