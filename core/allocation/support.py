"""How far a recording bears out a predicted outage. The reasoning differs with the fading process.

With one fade a packet, an outage is a value of the CDF. With time-correlated fading it is not: it
depends on how long fades last, which only a replay shows.
"""

from collections.abc import Sequence

import numpy as np

from ...errors import InputError
from ..channel.bursty import ENOUGH_BURSTS
from ..channel.recording import Recording
from ..outage.replay import round_offsets
from ..outage.scenario import Scenario
from ..outage.theory import ReplayOutage


def replay_text(replay: ReplayOutage, index: int = -1) -> str:
    """One round's replayed outage, with its interval or, from too few bursts of loss, a limit."""
    outage, low, high = replay.outage[index], replay.low[index], replay.high[index]
    if replay.has_interval(index):
        return f"{outage:.3g} ({low:.3g} to {high:.3g})"
    return f"{outage:.3g} (under {high:.2g})"


def support_warnings(
    scenario: Scenario, outage: Sequence[float], replay: ReplayOutage | None
) -> list[str]:
    """Where the scenario's recording contradicts these outages, or cannot vouch for them."""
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
    met = f"only {replay.bursts} separate burst{'s' * (replay.bursts > 1)}"
    return (
        f"The recording is too short for this outage: its replay meets "
        f"{met if replay.bursts else 'no burst'} of loss, and an interval needs {ENOUGH_BURSTS}. "
        f"It shows only that the link's outage is under {replay.high[-1]:.2g}."
    )


def _unchecked(scenario: Scenario, channel: Recording) -> str:
    why = "Give the recording's sample_rate to replay it."
    if channel.interval_s:
        try:
            round_offsets(channel, scenario.rounds, scenario.round_interval_s or 0)
        except InputError as error:
            why = f"{str(error).partition('. ')[0]}."
    return (
        "The recording cannot be replayed, so this outage rests on the Markov model alone, which "
        f"can be ten times off on a real link. {why}"
    )
