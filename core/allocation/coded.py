"""The best powers for a scenario's real code, with one fade for all of a packet's rounds."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..checks import Floats
from ..outage.coded import averaged, coded_outage, waterfalls
from ..outage.scenario import Scenario, equivalent_scenario
from ..outage.theory import average_power
from .constant import highest_constant
from .goal import Goal
from .optimum import refine
from .settle import without_faint_rounds
from .survey import survey

_STEP = 1e-5  # in ln P, for a slope
# Of an earlier round's power. A fainter round carries nothing, and would serve only to skip a
# version, for a gain as small as the error of the curve.
_FAINT = 0.03


@dataclass(frozen=True)
class _CodedGoal(Goal):
    """The fade at which half of the packets decode in the end, within the code's average power."""

    def judge(self, powers: Floats) -> tuple[Floats, Floats]:
        transmitted = powers > _FAINT * np.maximum.accumulate(powers, axis=-1)
        log_z, width = waterfalls(self.scenario, powers * transmitted)
        spent = average_power(powers, averaged(self.scenario, log_z, width))
        return log_z[..., -1], spent / self.scenario.average_w

    def linearise(self, powers: Floats) -> tuple[float, Floats, float, Floats]:
        score, spent = self.judge(powers * np.exp(_STEP * np.eye(len(powers) + 1, len(powers), -1)))
        over = np.log(spent)
        return score[0], (score[1:] - score[0]) / _STEP, over[0], (over[1:] - over[0]) / _STEP


def coded_optimum(scenario: Scenario) -> Floats:
    """The powers with the least coded outage, whose average by the coded outages keeps the budget.

    The survey runs on the nearest information rule, and its finds are polished on the code itself.
    """
    constant = highest_constant(scenario, partial(coded_outage, scenario))
    if constant[0] == scenario.peak_w:
        return constant
    goal = _CodedGoal(scenario, for_throughput=False)
    finds = survey(Goal(equivalent_scenario(scenario), for_throughput=False))
    best = refine(goal, [(float(goal.judge(powers)[0]), powers) for _, powers in finds], constant)
    sent = without_faint_rounds(best, _FAINT)
    return np.pad(sent, (0, scenario.rounds - len(sent)))
