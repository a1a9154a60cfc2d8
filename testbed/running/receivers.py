"""ACK or NACK, from what the detector saw alone."""

import math

from ...core import modem
from ...core.outage.parameters import CAPACITY_FACTOR
from ...core.outage.scenario import Scenario
from ...core.own import Observation


class InformationReceiver:
    """ACKs once the mutual information of the rounds, as the scheme combines them, exceeds the
    rate. No bits are decoded."""

    def __init__(self, scenario: Scenario) -> None:
        self._combined, self._needed = scenario.combining.combined, math.expm1(scenario.nats)
        self._held = 0.0

    def start(self) -> None:
        self._held = 0.0

    def accepts(self, observation: Observation) -> bool:
        self._held = self._combined(self._held, CAPACITY_FACTOR * observation.snr)
        return self._held > self._needed


class DecodingReceiver:
    """ACKs once the CRC holds. `heard` keeps what it made of each of the packet's captures."""

    def __init__(self, form: modem.Format, combines: bool = True, *, follow: bool = True) -> None:
        self._receiver, self._combines = modem.Receiver(form, follow=follow), combines
        self.heard: list[modem.Reception] = []

    def start(self) -> None:
        self._receiver.start()
        self.heard = []

    def accepts(self, observation: Observation) -> bool:
        assert observation.samples is not None
        if not self._combines:
            self._receiver.start()
        self.heard.append(self._receiver.receive(observation.samples, observation.interval_s))
        return self.heard[-1].ack
