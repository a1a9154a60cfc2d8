"""ACK or NACK, from what the detector saw alone."""

import math

from ...core import modem
from ...core.outage.scenario import Scenario
from .link import Seen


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

    def accepts(self, seen: Seen) -> bool:
        # Noise can take a reading below dark; squaring that would make information of it.
        snr = self._gain * max(seen.reading - self._dark, 0.0) ** 2
        self._total += snr if self._chase else math.log1p(snr)
        return (math.log1p(self._total) if self._chase else self._total) > self._needed_nats


class DecodingReceiver:
    """ACKs once the CRC holds. `heard` keeps what it made of each of the packet's captures."""

    def __init__(self, form: modem.Format) -> None:
        self._receiver = modem.Receiver(form)
        self.heard: list[modem.Reception] = []

    def start(self) -> None:
        self._receiver.start()
        self.heard = []

    def accepts(self, seen: Seen) -> bool:
        assert seen.samples is not None
        self.heard.append(self._receiver.receive(seen.samples, seen.interval_s))
        return self.heard[-1].ack
