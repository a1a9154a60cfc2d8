"""What given powers achieve: thresholds, outage, power, throughput and latency."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..channel.correlation import ENOUGH_BURSTS
from ..checks import Floats
from .parameters import Parameters

LEAST_OUTAGE = 1e-15
"""Under this, rounding in the theory's sums may make an outage read too low."""


def outage_or_bound(outage: float, digits: int = 3) -> str:
    """An outage in theory as text. One under `LEAST_OUTAGE` is only "< 1e-15"."""
    return f"< {LEAST_OUTAGE:g}" if 0 < outage < LEAST_OUTAGE else f"{outage:.{digits}g}"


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


AckLoss = float | Floats
"""The chance that an ACK is lost: one value, or one for each round but the last."""


def sending_chances(outage: Floats, ack_loss: AckLoss) -> Floats:
    """q_j, the chance that each round (last axis) is sent.

    A round follows a failure, and also a decoded round whose ACK is lost.
    """
    chances = np.ones_like(outage, dtype=float)
    chances[..., 1:] = outage[..., :-1]
    if np.any(ack_loss):
        losses = np.broadcast_to(ack_loss, chances[..., 1:].shape)
        for j in range(1, chances.shape[-1]):
            chances[..., j] += losses[..., j - 1] * (chances[..., j - 1] - outage[..., j - 1])
    return chances


def needless_chances(outage: Floats, ack_loss: AckLoss) -> Floats:
    """The chance that each round (last axis) is sent although the packet has decoded."""
    return sending_chances(outage, ack_loss) - sending_chances(outage, 0.0)


def average_power(powers: Floats, outage: Floats, ack_loss: AckLoss = 0.0) -> Floats:
    """Σ q_j·P_j over the last axis: the paper's average power, a sum over a packet's rounds."""
    later = sending_chances(outage, ack_loss)[..., 1:]
    return np.asarray(powers[..., 0] + (powers[..., 1:] * later).sum(axis=-1))


def mean_rounds(outage: Floats, ack_loss: AckLoss) -> Floats:
    """Σ q_j over the last axis: the slots that a packet takes. A zero-power round takes one too."""
    return np.asarray(1 + sending_chances(outage, ack_loss)[..., 1:].sum(axis=-1))


def mean_power(powers: Floats, outage: Floats, ack_loss: AckLoss) -> Floats:
    """The mean over time, on a link whose slots are all in use."""
    return np.asarray(average_power(powers, outage, ack_loss) / mean_rounds(outage, ack_loss))


def throughput(rate: float, outage: Floats, ack_loss: AckLoss = 0.0) -> Floats:
    """R·(1 − outage_J)/Σ q_j, over the last axis."""
    return np.asarray(rate * (1 - outage[..., -1]) / mean_rounds(outage, ack_loss))


def goodput_bps(scenario: Parameters, bits_per_use: float) -> float | None:
    """The payload delivered each second at this throughput; None if frames have no size."""
    if not (scenario.slot_s and scenario.payload_bits):
        return None
    return bits_per_use / scenario.rate * scenario.payload_bits / scenario.slot_s


def theory_of(scenario: Parameters, powers: Floats, outage: Floats) -> Theory:
    """All that follows from each round's outage."""
    return Theory(
        outage=tuple(outage.tolist()),
        asymptote=None,
        bound=None,
        average_power_w=float(average_power(powers, outage, scenario.ack_loss)),
        throughput=float(throughput(scenario.rate, outage, scenario.ack_loss)),
        delay_s=mean_delay_s(scenario, outage),
    )


def mean_delay_s(scenario: Parameters, outage: Floats) -> float | None:
    """The mean time from a delivered packet's first round to the round that delivers it."""
    if scenario.round_interval_s is None:
        return None
    return scenario.round_interval_s * _mean_retransmissions(outage)


def mean_latency_s(scenario: Parameters, outage: Floats) -> float | None:
    """The mean over delivered packets; None if frames have no length."""
    return _latency_s(scenario, _mean_retransmissions(outage))


def latency_quantile_s(scenario: Parameters, outage: Floats, quantile: float) -> float | None:
    """The latency within which this share of the delivered packets arrive."""
    still_to_come = outage[:-1] - outage[-1] >= (1 - quantile) * (1 - outage[-1])
    return _latency_s(scenario, int(still_to_come.sum()))


def _mean_retransmissions(outage: Floats) -> float:
    """The rounds that a delivered packet fails first."""
    delivered = 1 - outage[-1]
    failed = (outage[:-1] - outage[-1]).sum() / delivered if delivered > 1e-12 else outage.size - 1
    return float(np.clip(failed, 0, outage.size - 1))


def _latency_s(scenario: Parameters, retransmissions: float) -> float | None:
    """From the start of a packet's first frame to the arrival of the frame that delivers it."""
    if (slot_s := scenario.slot_s) is None:
        return None
    # Frames cannot overlap, however short the interval that their fades were drawn at.
    interval_s = max(scenario.round_interval_s or scenario.round_trip_s + slot_s, slot_s)
    return retransmissions * interval_s + slot_s + scenario.round_trip_s / 2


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
