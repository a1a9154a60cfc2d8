"""Choose the power of each round."""

from collections.abc import Sequence
from dataclasses import replace
from typing import get_args

import numpy as np

from ...errors import InputError
from ..checks import Floats, one_of
from ..outage.moving import model
from ..outage.process import halves
from ..outage.scenario import Scenario, checked_powers
from ..outage.theory import predict
from .coded import coded_optimum
from .optimum import highest_constant, optimum
from .plan import Iterate, Method, Plan
from .sca import sca
from .search import moving_constant, moving_optimum
from .search.coded import moving_coded_optimum


def allocate(
    scenario: Scenario, method: Method = "sca", levels_w: Sequence[float] | None = None
) -> Plan:
    """Allocate power to the rounds. The same arguments always give the same plan.

    - `sca`: the paper's method, which optimises the high-SNR asymptote. It assumes one fade for
      all rounds; where the fade moves, its powers stay the same and are judged on the moving fade.
    - `exact`: the least exact outage after the last round.
    - `throughput`: the most exact throughput.
    - `equal`: `average_w`/J in every round, the paper's baseline.
    - `constant`: the highest equal power within the budget.
    - `fixed`: `levels_w`, one a round, bounded by the peak alone.
    - `coded`: the least outage of the scenario's real code, within the budget by that outage. The
      other methods reckon with the information rule, even where the scenario has a code.
    """
    one_of("method", method, get_args(Method))
    if levels_w is not None and method != "fixed":
        raise InputError(f'Power levels go with method "fixed" alone, not with "{method}".')
    history: tuple[Iterate, ...] = ()
    moving = scenario.moving
    if method == "sca":
        history = sca(scenario)
        powers = np.array(history[-1].powers_w)
    elif method == "fixed":
        powers = _fixed(scenario, levels_w)
    elif method == "equal":
        powers = np.full(
            scenario.rounds, min(scenario.average_w / scenario.rounds, scenario.peak_w)
        )
    elif method == "constant":
        powers = (
            moving_constant(scenario, model(scenario)) if moving else highest_constant(scenario)
        )
    elif method == "coded":
        powers = (moving_coded_optimum if moving and scenario.code else coded_optimum)(scenario)
    else:
        powers = (moving_optimum if moving else optimum)(scenario, method == "throughput")
    return Plan(scenario, method, tuple(powers.tolist()), predict(scenario, powers), history)


def allocate_held_out(
    scenario: Scenario, method: Method = "exact", levels_w: Sequence[float] | None = None
) -> Plan:
    """Allocate on the first half of a recording, and judge the powers on the second.

    The plan's scenario has the second half as its channel. Its theory shows how the powers do on
    fades that they were not made for, so its average power may be over the budget.
    """
    first, second = (replace(scenario, channel=half) for half in halves(scenario.channel))
    made = allocate(first, method, levels_w)
    return replace(made, scenario=second, theory=predict(second, made.powers_w))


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
