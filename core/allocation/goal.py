"""What the exact methods minimise, and its gradient."""

from dataclasses import dataclass

import numpy as np

from ..checks import Floats
from ..outage.scenario import Scenario
from ..outage.theory import average_power, exp, log_gains, log_thresholds

_TINY = 1e-300
_STEP = 1e-5  # in ln z, for the slope of the CDF
_SIDES = np.array([[-1], [0], [1]])
_TIE_BREAK = 1e-6  # among equal throughputs, the deeper last threshold wins


@dataclass(frozen=True)
class Goal:
    """A score to minimise, chosen to keep its slope where the outage is nearly 0 or 1.

    For outage it is ln z_J. For throughput T it is ln(R/T − 1) = ln(ΣF_j/(1 − F_J)).
    """

    scenario: Scenario
    for_throughput: bool

    def score(self, log_z: Floats, outage: Floats, total: Floats) -> Floats:
        """From the last round's ln z and outage, and the sum of all the rounds' outages."""
        if not self.for_throughput:
            return log_z
        waste = np.log(total + _TINY) - np.log(1 - outage + _TINY)
        return np.asarray(waste + _TIE_BREAK * log_z)

    def judge(self, powers: Floats) -> tuple[Floats, Floats]:
        """The score of allocations (..., rounds), and the share of the budget that they spend."""
        log_z = log_thresholds(self.scenario, powers)
        outage = self.scenario.channel.cdf(exp(log_z))
        score = self.score(log_z[..., -1], outage[..., -1], outage.sum(axis=-1))
        return score, average_power(powers, outage) / self.scenario.average_w

    def linearise(self, powers: Floats) -> tuple[float, Floats, float, Floats]:
        """The score and ln of the budget's share, each with its gradient in ln P.

        `powers` are those of the first rounds, all above 0; the other rounds have zero power.
        """
        scenario, sent = self.scenario, len(powers)
        log_z = log_thresholds(scenario, powers)
        below, outage, above = scenario.channel.cdf(exp(log_z + _STEP * _SIDES))

        so_far = np.tri(sent, dtype=bool)
        snr = np.exp(np.where(so_far, log_gains(scenario, powers) + 2 * log_z[:, None], -np.inf))
        pull = scenario.combining.threshold_sensitivity(snr)
        d_log_z = -pull / pull.sum(axis=1, keepdims=True)  # of round j (row) by ln P_i (column)
        d_outage = d_log_z * ((above - below) / (2 * _STEP))[:, None]

        costs = powers * np.append(1.0, outage[:-1])
        spent = costs.sum()
        d_spent = (costs + powers[1:] @ d_outage[:-1]) / spent

        unsent = scenario.rounds - sent
        total = outage.sum() + unsent * outage[-1]
        d_score = d_log_z[-1]
        if self.for_throughput:
            d_total = d_outage.sum(axis=0) + unsent * d_outage[-1]
            d_score = _TIE_BREAK * d_score + d_total / (total + _TINY)
            d_score += d_outage[-1] / max(1 - outage[-1], 1e-16)
        score = self.score(log_z[-1], outage[-1], total)
        return float(score), d_score, float(np.log(spent / scenario.average_w)), d_spent
