"""What given powers achieve: thresholds, outage, average power and throughput."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..channel.correlation import ENOUGH_BURSTS
from ..checks import Floats
from .parameters import Parameters


@dataclass(frozen=True)
class ReplayOutage:
    """The outage of packets sent all along a recording, in its own order of time.

    Attributes
    ----------
    outage, low, high
        One value a round. The 95% interval is for the link that was recorded, as it was then.
    bursts
        The number of separate bursts in which packets are lost after their last round. Losses
        within a coherence time of each other are one burst.
    round_bursts
        The same for each round.
    """

    outage: tuple[float, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]
    bursts: int
    round_bursts: tuple[int, ...]

    def has_interval(self, index: int = -1) -> bool:
        """Say whether a round's losses are many enough to show their own spread.

        Parameters
        ----------
        index
            The round, from 0.

        Returns
        -------
        bool
            If False, quote `high` as a limit.
        """
        return self.round_bursts[index] >= ENOUGH_BURSTS or self.outage[index] > 0.5


@dataclass(frozen=True)
class Theory:
    """Predictions, with one value a round in each tuple.

    Attributes
    ----------
    outage
        The probability that a packet is still undecoded, by mutual information. Through a policy
        that follows feedback, it is that of the scenario's own receiver.
    asymptote
        The paper's high-SNR form; None for a channel without one, and under time-correlated fading.
        It may exceed 1, and is inf where a zero-power round leaves its formula without a value.
    bound
        The paper's upper bound, for `ir` on one fade; otherwise None.
    average_power_w
        The sum of a packet's powers, averaged over packets, in watts.
    throughput
        In bits per channel use.
    delay_s
        The mean seconds from a delivered packet's first round to the round that delivers it; None
        without a round interval.
    coded
        The outage of the scenario's real code. With it, the average power, throughput and delay are
        the code's too.
    source
        How the theory was found, if that was through a policy or an object of the user's own.
    replay
        In a plan's theory, where the channel is a timed recording and there is a round interval.
    """

    outage: tuple[float, ...]
    asymptote: tuple[float, ...] | None
    bound: tuple[float, ...] | None
    average_power_w: float
    throughput: float
    delay_s: float | None = None
    coded: tuple[float, ...] | None = None
    source: str | None = None
    replay: ReplayOutage | None = None

    @property
    def expected(self) -> tuple[float, ...]:
        """The outage that the scenario's own receiver should show."""
        return self.coded or self.outage

    @property
    def beside(self) -> dict[str, tuple[float, ...]]:
        """The outages to show beside `expected`, by name: for a code, the paper's."""
        return {} if self.expected is self.outage else {"paper's": self.outage}


def log_thresholds(scenario: Parameters, powers: Floats) -> Floats:
    """ln z_j for any number of allocations (..., rounds), unchecked."""
    return scenario.combining.log_thresholds(log_gains(scenario, powers), scenario.nats)


def paper_log_thresholds(scenario: Parameters, powers: Floats) -> Floats:
    """ln z_j as the paper has it: for `ir` its bound, Π(c·γ_i) = 2^(2R) − 1, and else exact."""
    return scenario.combining.paper_log_thresholds(log_gains(scenario, powers), scenario.nats)


def average_power(powers: Floats, outage: Floats) -> Floats:
    """P_1 + Σ P_j·outage_(j−1), over the last axis."""
    return np.asarray(powers[..., 0] + (powers[..., 1:] * outage[..., :-1]).sum(axis=-1))


def throughput(rate: float, outage: Floats) -> Floats:
    """R·(1 − outage_J)/(1 + Σ_(j<J) outage_j), over the last axis. Every round takes a slot."""
    return np.asarray(rate * (1 - outage[..., -1]) / (1 + outage[..., :-1].sum(axis=-1)))


def theory_of(scenario: Parameters, powers: Floats, outage: Floats) -> Theory:
    """All that follows from each round's outage."""
    return Theory(
        outage=tuple(outage.tolist()),
        asymptote=None,
        bound=None,
        average_power_w=float(average_power(powers, outage)),
        throughput=float(throughput(scenario.rate, outage)),
        delay_s=mean_delay_s(scenario, outage),
    )


def mean_delay_s(scenario: Parameters, outage: Floats) -> float | None:
    """The mean time from a delivered packet's first round to the round that delivers it."""
    if scenario.round_interval_s is None:
        return None
    delivered = 1 - outage[-1]
    waits = (outage[:-1] - outage[-1]).sum() / delivered if delivered > 1e-12 else outage.size - 1
    return scenario.round_interval_s * float(np.clip(waits, 0, outage.size - 1))


def exp(x: Floats) -> Floats:
    """e^x, overflowing to inf without a warning."""
    with np.errstate(over="ignore"):
        return np.exp(x)


def log_gains(scenario: Parameters, powers: Floats) -> Floats:
    """ln(c·γ̄·P²), which is −inf for a zero-power round."""
    with np.errstate(divide="ignore"):
        return np.asarray(scenario.log_gain + 2 * np.log(powers))


def share(scenario: Parameters, amplitude_w: Floats, length: ArrayLike = 1.0) -> Floats:
    """What a round received at P·z brings of the SNR (`cc`) or the information (`ir`) needed.

    `length` is for `ir` alone, in slots.
    """
    snr = math.exp(scenario.log_gain) * np.square(amplitude_w)
    return scenario.combining.share(snr, scenario.nats, length)


def totals(scenario: Parameters, powers: Floats, fades: Floats) -> Floats:
    """The shares combined up to each round, for fades (rounds, packets)."""
    return scenario.combining.totals(share(scenario, powers.reshape(len(powers), -1) * fades))
