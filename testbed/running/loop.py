"""The ARQ loop of both timings: ask the policy, send the round, ask the receiver, until an ACK."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from ...core import Plan
from ...core.modem import Reception
from ...core.own import Observation, PastRound
from ..records import Decoded, Packet, Round

Transmit = Callable[[int, Mapping[int, float]], Mapping[int, Observation]]
"""Sends round j, from 0, of some packets at these powers, and gives what the detector saw of it."""

_NOT_SENT = Observation(math.nan, snr=0.0)


class Outcome(NamedTuple):
    """A packet's rounds up to the first ACK, and the decoder's metrics of those with light."""

    rounds: tuple[Round, ...]
    receptions: list[Reception]


class Sent(NamedTuple):
    """All that is stored of a packet. `fades` were drawn for its rounds, where any were."""

    packet: Packet
    fades: Sequence[float | None]
    decoded: Decoded | None


class Loop:
    """Takes packets through a plan's policy and receiver.

    A long record holds many packets, which decode far faster together. So the loop takes a batch
    of them round by round, if it `batches`: a user's objects must be shown one packet at a time.
    """

    def __init__(self, plan: Plan) -> None:
        self._policy, self._receiver = plan.policy, plan.scenario.receiver
        self._rounds = plan.scenario.rounds
        self.batches = self._policy.stateless and self._receiver.state.batches

    def send(self, transmit: Transmit, packets: int = 1) -> list[Outcome]:
        """Send so many packets, which are numbered from 0, each until its first ACK."""
        receiver = self._receiver.start(packets)
        rounds: list[list[Round]] = [[] for _ in range(packets)]
        pending: dict[int, list[PastRound]] = {packet: [] for packet in range(packets)}
        for j in range(self._rounds):
            powers_w = {packet: self._policy.power(past) for packet, past in pending.items()}
            # A zero-power round sets and reads nothing.
            lit_w = {packet: power_w for packet, power_w in powers_w.items() if power_w}
            observations = transmit(j, lit_w) if lit_w else {}
            acked = receiver.accepts(observations) if lit_w else []
            for packet, power_w in powers_w.items():
                observation, ack = observations.get(packet, _NOT_SENT), packet in acked
                rounds[packet].append(Round(power_w, observation.reading, ack))
                if ack:
                    del pending[packet]
                else:
                    pending[packet].append(PastRound(power_w, observation.snr, ack))
            if not pending:
                break
        return list(map(Outcome, map(tuple, rounds), receiver.receptions))
