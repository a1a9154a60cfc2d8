"""An allocation of power to rounds, with what theory says of it."""

from dataclasses import dataclass
from typing import Literal

from ..outage.scenario import Scenario
from ..outage.theory import Theory

Method = Literal["sca", "exact", "throughput", "equal", "constant", "fixed", "coded"]


@dataclass(frozen=True)
class Iterate:
    """One step of the paper's method. `objective` is the last round's asymptotic outage."""

    powers_w: tuple[float, ...]
    objective: float


@dataclass(frozen=True)
class Plan:
    """The power of each round, never above the scenario's peak.

    `history` is for `sca` alone: the steps from the start that won, the start first.
    """

    scenario: Scenario
    method: Method
    powers_w: tuple[float, ...]
    theory: Theory
    history: tuple[Iterate, ...] = ()
