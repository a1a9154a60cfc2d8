"""The ARQ loop: play a packet's fades, send rounds until an ACK, and yield it as a record."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, Protocol

from ..records import Packet, Round
from .link import OpticalLink


class Draw(NamedTuple):
    """One packet's fade in each round, None where the path fades by itself, and its weight."""

    fades: Sequence[float | None]
    weight: float = 1.0
    stratum: int = 0


class Receiver(Protocol):
    """It is told what the detector saw, and never the fade, the power or the message."""

    def start(self) -> None:
        """Forget the last packet."""

    def accepts(self, reading: float) -> bool:
        """Add a round to those before it, and answer whether to ACK."""


def send(link: OpticalLink, receiver: Receiver, draw: Draw) -> tuple[Round, ...]:
    rounds = []
    receiver.start()
    for power_w, fade in zip(link.powers_w, draw.fades, strict=True):
        link.set(power_w, fade)
        reading = link.observe()
        rounds.append(Round(power_w, reading, receiver.accepts(reading)))
        if rounds[-1].ack:
            break
    return tuple(rounds)


def packets(
    link: OpticalLink, receiver: Receiver, sampler: Iterable[Draw], point: int, first: int
) -> Iterator[Packet]:
    """Packets from number `first` on, for as long as the sampler lasts."""
    for number, draw in enumerate(sampler, first):
        sent = link.proven(partial(send, link, receiver, draw))
        yield Packet(point, number, draw.fades[0], draw.weight, draw.stratum, *sent)
