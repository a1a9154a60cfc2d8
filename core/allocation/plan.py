"""An allocation of power to rounds, with what theory says of it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

from ..outage.lookup import Lookup
from ..outage.policy import FixedPowers, PowerPolicy
from ..outage.replay import replayed
from ..outage.scenario import Scenario
from ..outage.theory import Theory

Method = Literal["sca", "exact", "throughput", "equal", "constant", "fixed", "coded", "feedback"]


@dataclass(frozen=True)
class Iterate:
    """One step of the paper's method.

    Attributes
    ----------
    powers_w
        One power a round, in watts.
    objective
        The last round's asymptotic outage.
    """

    powers_w: tuple[float, ...]
    objective: float


@dataclass(frozen=True)
class Plan:
    """The power of each round, never above the scenario's peak, with its theory.

    Attributes
    ----------
    scenario
        The link that it is for.
    method
        As for `allocate`; "own", or a plug-in's name, for a user's policy.
    powers_w
        One power a round, in watts. Where powers follow feedback, each round's highest.
    theory
        What it should achieve.
    history
        For `sca` alone: the steps from the start that won, the start first.
    feedback
        The policy, if it is not the fixed list `powers_w`.
    """

    scenario: Scenario
    method: Method
    powers_w: tuple[float, ...]
    theory: Theory
    history: tuple[Iterate, ...] = ()
    feedback: PowerPolicy | None = None

    @property
    def policy(self) -> PowerPolicy:
        """What gives each round its power: `power(past)`, `highest_w` and `ack_only`."""
        return self.feedback or FixedPowers(self.powers_w)

    @cached_property
    def lookup(self) -> Lookup:
        """All the theory that a run and its results need of this plan, worked out once."""
        return Lookup(self.scenario, self.powers_w, self.theory, self.policy)

    def predict(self, snr_db: float) -> Theory:
        """Work out the theory of the same policy on a better or worse link.

        Parameters
        ----------
        snr_db
            In place of the scenario's.

        Returns
        -------
        Theory
            With no new allocation.
        """
        return self.policy.predict(replace(self.scenario, snr_db=snr_db))


def with_replay(plan: Plan) -> Plan:
    """The plan with `theory.replay`, if its scenario has a timed recording and a round interval."""
    scenario, policy, receiver = plan.scenario, plan.policy, plan.scenario.receiver
    found = replayed(
        scenario,
        lambda fades: receiver.failing(policy.powers_on(scenario, fades), fades),
        min(filter(None, (policy.most_replayed, receiver.most_replayed)), default=None),
    )
    return replace(plan, theory=replace(plan.theory, replay=found)) if found else plan
