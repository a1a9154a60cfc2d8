"""The ARQ loop: play a packet's fades, send rounds until an ACK, and yield it as a record."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Protocol

from ...core.own import Observation, PastRound, Policy, Receiver
from ..records import Packet, Round
from .samplers import Draw

Rounds = tuple[Round, ...]
Sent = tuple[int, int, float, float, Rounds, int]
"""The last fields of a `Packet`, from its stratum on."""


class Link(Protocol):
    """The light between the policy and the receiver."""

    def set(self, power_w: float, fade: float | None) -> None:
        """Make ready for a round at this power."""

    def observe(self) -> Observation:
        """Send the round, and give what the detector saw of it."""

    def proven(self, draw: Draw, send: Callable[[], Rounds]) -> Sent:
        """Call `send` until a packet can be trusted."""


def send(link: Link, policy: Policy, receiver: Receiver, draw: Draw) -> Rounds:
    rounds: list[Round] = []
    past: list[PastRound] = []
    receiver.start()
    for fade in draw.fades:
        reading, snr, ack = math.nan, 0.0, False
        if power_w := policy.power(past):  # A zero-power round sets and reads nothing.
            link.set(power_w, fade)
            observation = link.observe()
            reading, snr, ack = observation.reading, observation.snr, receiver.accepts(observation)
        rounds.append(Round(power_w, reading, ack))
        if ack:
            break
        past.append(PastRound(power_w, snr, ack))
    return tuple(rounds)


def packets(
    link: Link, policy: Policy, receiver: Receiver, draws: Iterable[Draw], point: int
) -> Iterator[tuple[Packet, Draw]]:
    """Each packet with its draw, for as long as the draws last."""
    for draw in draws:
        sent = link.proven(draw, partial(send, link, policy, receiver, draw))
        yield Packet(point, draw.number, draw.fades[0], draw.weight, *sent), draw
