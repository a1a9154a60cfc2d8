"""Choose the power of each round."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast, get_args

import numpy as np

from ...errors import InputError, typed
from ..checks import Floats, one_of
from ..outage.parameters import checked_powers
from ..outage.policy import OwnPolicy
from ..outage.replay import halves
from ..outage.scenario import Scenario, predict
from .correlated import coded_optimum, correlated_coded_optimum, correlated_optimum
from .exact import optimum
from .feedback import feedback_plan
from .plan import Iterate, Method, Plan, with_replay
from .sca import sca
from .search import highest_constant


@typed
def allocate(
    scenario: Scenario,
    method: Method = "sca",
    levels_w: Sequence[float] | None = None,
    *,
    policy: object = None,
) -> Plan:
    """Allocate power to the rounds. The same arguments always give the same plan.

    Parameters
    ----------
    scenario
        The link, with its budget `average_w` and its peak `peak_w`.
    method
        - `sca`: the paper's method, which optimises the high-SNR asymptote of one fade.
        - `exact`: the least exact outage after the last round.
        - `throughput`: the most exact throughput.
        - `equal`: `average_w`/J in every round, the paper's baseline.
        - `constant`: the highest equal power within the budget.
        - `fixed`: `levels_w`, bounded by the peak alone.
        - `coded`: the least outage of the scenario's real code. The methods above use
          mutual information, even where the scenario has a code.
        - `feedback`: the least outage where each power follows the SNRs so far. It leaves
          unspent what would cut the outage by under 0.2% for each 1% of power.
    levels_w
        For `fixed`: one power a round, in watts.
    policy
        A `Policy` of your own, in place of a method. A function of `past` serves too, and so does
        a class, which is given the scenario if it takes an argument.

    Returns
    -------
    Plan
        The powers in watts, and their theory under the scenario's fading and receiver.

    Examples
    --------
    >>> from fsoharq.core import Channel, Scenario, allocate
    >>> plan = allocate(Scenario(Channel(2.296, 1.822, 4)), "exact")
    >>> round(plan.theory.outage[-1], 5)
    0.01032
    """
    return with_replay(solve(scenario, method, levels_w, policy))


def solve(
    scenario: Scenario,
    method: Method,
    levels_w: Sequence[float] | None = None,
    policy: object = None,
) -> Plan:
    """`allocate` without the replay, for searches and comparisons."""
    if policy is not None:
        own = OwnPolicy.of(policy, scenario)
        return Plan(scenario, cast(Method, "own"), own.usual_w, own.predict(scenario), feedback=own)
    one_of("method", method, get_args(Method))
    if levels_w is not None and method != "fixed":
        raise InputError(f'Power levels go with method "fixed" alone, not with "{method}".')
    if method == "coded" and scenario.receiver.best_method != method:
        raise InputError('Method "coded" needs a code, and its decoder: set receiver = "ldpc".')
    if method == "feedback":
        return feedback_plan(scenario, _search(scenario, scenario.receiver.best_method))
    history: tuple[Iterate, ...] = ()
    if method == "sca":
        history = sca(scenario)
        powers = np.array(history[-1].powers_w)
    elif method == "fixed":
        powers = _fixed(scenario, levels_w)
    elif method == "equal":
        rounds = scenario.rounds
        powers = np.full(rounds, min(scenario.average_w / rounds, scenario.peak_w))
    else:
        powers = _search(scenario, method)
    return Plan(scenario, method, tuple(powers.tolist()), predict(scenario, powers), history)


def _search(scenario: Scenario, method: Method) -> Floats:
    # A zero-power round within a packet can wait for a new fade, or for a repeated ACK.
    waits = 0 < scenario.ack_loss < 1 or not scenario.process.closed_form
    if method == "coded":
        return correlated_coded_optimum(scenario) if waits else coded_optimum(scenario)
    if method == "constant":
        return highest_constant(scenario, scenario.process.model(), 1e-7 if waits else 1e-13)
    search = correlated_optimum if waits else optimum
    return search(scenario, for_throughput=method == "throughput")


@typed
def allocate_held_out(
    scenario: Scenario,
    method: Method = "exact",
    levels_w: Sequence[float] | None = None,
    *,
    policy: object = None,
) -> Plan:
    """Allocate on the first half of a recording, and evaluate the powers on the second.

    Parameters
    ----------
    scenario
        The link, whose channel is a `Recording` with a sample rate.
    method, levels_w, policy
        As for `allocate`.

    Returns
    -------
    Plan
        Its scenario has the second half as its channel. Its theory shows how the powers do on
        fades that they were not made for, so its average power may be over the budget.
    """
    return held_out(scenario, lambda half: solve(half, method, levels_w, policy))


def held_out(scenario: Scenario, plan_for: Callable[[Scenario], Plan]) -> Plan:
    """What `plan_for` makes of a recording's first half, with its theory on the second."""
    first, second = halves(scenario.channel)
    made = plan_for(replace(scenario, channel=first))
    judged = replace(made.scenario, channel=second)
    return with_replay(replace(made, scenario=judged, theory=made.policy.predict(judged)))


def _fixed(scenario: Scenario, levels_w: Sequence[float] | None) -> Floats:
    if levels_w is None:
        raise InputError(f'Method "fixed" needs levels: {scenario.rounds} powers, one a round.')
    powers = checked_powers(scenario, levels_w, "levels")
    if powers.max() > scenario.peak_w:
        raise InputError(
            f"levels: round {powers.argmax() + 1} asks for {powers.max() * 1e3:.10g} mW, "
            f"above the peak of {scenario.peak_w * 1e3:.10g} mW."
        )
    return powers + 0.0  # turns −0.0 into 0.0
