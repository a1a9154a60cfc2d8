"""ACK or NACK, from the detector's readings alone."""

import math

from ...core.outage.scenario import Scenario


class InformationReceiver:
    """ACKs once ½·log2(1 + c·Σγ) (`cc`) or ½·Σ log2(1 + c·γ) (`ir`) exceeds the rate.

    x = (reading − dark)/`reading_per_watt` is the received P·z, and γ = γ̄·x². No bits are decoded.
    """

    def __init__(self, scenario: Scenario, dark: float, reading_per_watt: float) -> None:
        self._chase, self._needed_nats = scenario.scheme == "cc", scenario.nats
        self._dark, self._gain = dark, math.exp(scenario.log_gain) / reading_per_watt**2
        self._total = 0.0

    def start(self) -> None:
        self._total = 0.0

    def accepts(self, reading: float) -> bool:
        # Noise can take a reading below dark; squaring that would make information of it.
        snr = self._gain * max(reading - self._dark, 0.0) ** 2
        self._total += snr if self._chase else math.log1p(snr)
        return (math.log1p(self._total) if self._chase else self._total) > self._needed_nats
