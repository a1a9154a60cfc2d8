"""A Monte Carlo of the protocol. It checks the theory, so it uses no threshold and no CDF."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...errors import typed
from ..channel.gamma_gamma import RandomState
from ..checks import whole
from .parameters import CAPACITY_FACTOR, checked_powers
from .scenario import Scenario
from .theory import mean_delay_s

_BLOCK = 1 << 15  # packets at a time: few enough to stay in the processor's cache
_MOST_PACKETS = 10**11


@dataclass(frozen=True)
class Simulation:
    """What the packets of `simulate` did.

    Attributes
    ----------
    packets
        How many were sent.
    failures, outage
        The number and the share still undecoded after each round.
    average_power_w, throughput, delay_s
        As in `Theory`.
    """

    packets: int
    failures: tuple[int, ...]
    outage: tuple[float, ...]
    average_power_w: float
    throughput: float
    delay_s: float | None = None


@typed
def simulate(
    scenario: Scenario,
    powers_w: ArrayLike,
    packets: int = 1_000_000,
    random_state: RandomState = None,
) -> Simulation:
    """Send packets through drawn fades, each until its mutual information exceeds the rate.

    This uses no threshold and no CDF, so it checks `predict`. Memory does not grow with `packets`.

    Parameters
    ----------
    scenario
        The link. Its code plays no part.
    powers_w
        One power a round, in watts.
    packets
        How many to send.
    random_state
        A NumPy generator or a seed.

    Returns
    -------
    Simulation
        The outage, average power and throughput that they showed.

    Examples
    --------
    >>> from fsoharq.core import Channel, Scenario, simulate
    >>> found = simulate(Scenario(Channel(2.296, 1.822, 4)), [0.05] * 4, 100_000, random_state=1)
    >>> 0.13 < found.outage[-1] < 0.14
    True
    """
    powers = checked_powers(scenario, powers_w)
    packets = whole("packets", packets, 1, _MOST_PACKETS)
    generator = np.random.default_rng(random_state)
    gains = CAPACITY_FACTOR * 10 ** (scenario.snr_db / 10) * powers**2
    needed = np.expm1(scenario.rate * np.log(4))
    failures = np.zeros(scenario.rounds, dtype=np.int64)
    for done in range(0, packets, _BLOCK):
        count = min(_BLOCK, packets - done)
        held = np.zeros(count)
        fades = scenario.process.sample(count, generator)
        for j, (gain, z) in enumerate(zip(gains, fades, strict=True)):
            # The cap only keeps decoded packets finite.
            held = scenario.combining.combined(np.minimum(held, 2 * needed), gain * z**2)
            failures[j] += np.count_nonzero(held <= needed)

    sent = np.append(packets, failures[:-1])
    for j in range(1, scenario.rounds) if scenario.ack_loss else ():
        sent[j] += generator.binomial(sent[j - 1] - failures[j - 1], scenario.ack_loss)
    return Simulation(
        packets=packets,
        failures=tuple(failures.tolist()),
        outage=tuple((failures / packets).tolist()),
        average_power_w=float(powers @ sent / packets),
        throughput=float(scenario.rate * (packets - failures[-1]) / sent.sum()),
        delay_s=mean_delay_s(scenario, failures / packets),
    )
