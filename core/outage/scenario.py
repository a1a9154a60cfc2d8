"""One operating point of the link, and what given powers achieve at it."""

from dataclasses import dataclass
from typing import cast

from numpy.typing import ArrayLike

from ...errors import typed
from ..checks import Floats
from .fading import FadingProcess, process_of
from .parameters import Parameters, checked_powers
from .receivers import BaseReceiver, receiver_of
from .schemes import Scheme
from .theory import Theory, exp, log_thresholds

__all__ = ["Scenario", "Scheme"]


@dataclass(frozen=True)
class Scenario(Parameters):
    """One operating point of a link. The defaults are the paper's.

    A round sent at P watts through the fade z has the SNR γ = γ̄·P²·z².

    Parameters
    ----------
    channel
        The distribution of z: a `Channel`, a `Recording`, or anything with `cdf`, `ppf` and `rvs`.
    snr_db
        10·log10 γ̄.
    rate
        R, in bits per channel use.
    rounds
        J, the most transmissions of one packet.
    scheme
        "cc" for Chase combining, "ir" for incremental redundancy, or "arq" for no combining.
    average_w
        P0, in watts. It limits the sum of a packet's powers, averaged over packets.
    peak_w
        Pmax, in watts. It limits each round.
    coherence_time_s
        The lag, in seconds, at which the autocovariance of z falls to 1/e. With a round interval
        and none of this, the channel's recording is replayed.
    round_interval_s
        The seconds from one round's start to the next, for time-correlated fading. Without it, one
        fade serves all the rounds of a packet.
    code
        With one, packets are real bits, and a decoder gives the ACKs.
    own_receiver
        A user's receiver, as `plan(receiver=...)` wraps it.
    rough
        Whether theory may be some percent out, for speed.
    ack_loss
        The chance that an ACK is lost, so that the next round is sent needlessly. The receiver
        repeats its ACK after every further round. At 1, every round is sent.
    frame_time_s, frame_bits
        The seconds that a round takes, and the payload's bits, for latency and goodput. A code has
        its own.
    round_trip_s
        The seconds that light takes to the receiver and back.
    downlink, conditions
        The slant path and the settings that an experiment made it from. They change no figure.

    Examples
    --------
    >>> from fsoharq.core import Channel, Scenario
    >>> scenario = Scenario(Channel(2.296, 1.822, xi=4), snr_db=55, scheme="ir")
    >>> scenario.rounds, scenario.peak_w
    (4, 0.35)
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self.receiver.check()
        self.process.check()

    @property
    def process(self) -> FadingProcess:
        """The fading process: one fade a packet, a Markov process, or a recording replayed."""
        return process_of(self)

    @property
    def receiver(self) -> BaseReceiver:
        """The receiver: the information rule, a decoder, or a user's own."""
        return receiver_of(self)


def equivalent_scenario(scenario: Scenario) -> Scenario:
    """The scenario whose information rule decides most nearly as this one's receiver does."""
    return cast(Scenario, scenario.receiver.equivalent_scenario)


@typed
def thresholds(scenario: Scenario, powers_w: ArrayLike) -> Floats:
    """Find z_j, the fade at or below which a packet is still undecoded after round j.

    `cc` solves ½·log2(1 + c·Σγ_i) = R over i ≤ j, `ir` solves ½·Σlog2(1 + c·γ_i) = R, and `arq`
    takes the strongest round alone. Under time-correlated fading, z_j is the steady fade at which
    NACK would turn to ACK, and the outage is not F(z_j).

    Parameters
    ----------
    scenario
        The link.
    powers_w
        One power a round, in watts.

    Returns
    -------
    ndarray
        One normalised fade a round; inf while nothing has been sent.
    """
    return exp(log_thresholds(scenario, checked_powers(scenario, powers_w)))


@typed
def predict(scenario: Scenario, powers_w: ArrayLike) -> Theory:
    """Work out what given powers achieve, whether or not they keep the limits.

    Parameters
    ----------
    scenario
        The link.
    powers_w
        One power a round, in watts.

    Returns
    -------
    Theory
        Each round's outage, the power summed over a packet's rounds, and the throughput.

    Examples
    --------
    >>> from fsoharq.core import Channel, Scenario, predict
    >>> round(predict(Scenario(Channel(2.296, 1.822, 4)), [0.05] * 4).outage[-1], 4)
    0.1351
    """
    return scenario.receiver.predict(checked_powers(scenario, powers_w), scenario.process)
