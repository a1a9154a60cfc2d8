"""ACK or NACK, from the detector's readings alone."""

import math
from collections.abc import Callable

from fsoharq.core.scenario import CAPACITY_FACTOR, Scheme


def decoder(
    scheme: Scheme, snr_db: float, rate: float, dark: float, reading_per_watt: float
) -> Callable[[float], bool]:
    """A receiver for one packet: give it each round's reading, and it answers whether to ACK.

    x = (reading − dark)/`reading_per_watt` is the received P·z, and γ = γ̄·x². It ACKs once
    ½·log2(1 + c·Σγ) (`cc`) or ½·Σ log2(1 + c·γ) (`ir`) exceeds the rate. No bits are decoded.
    """
    c_snr = CAPACITY_FACTOR * 10 ** (snr_db / 10)
    needed_nats = 2 * rate * math.log(2)
    total = 0.0

    def receive(reading: float) -> bool:
        nonlocal total
        # Noise can take a reading below dark; squaring that would make information of it.
        x = max(reading - dark, 0.0) / reading_per_watt
        if scheme == "cc":
            total += c_snr * x * x
            return math.log1p(total) > needed_nats
        total += math.log1p(c_snr * x * x)
        return total > needed_nats

    return receive
