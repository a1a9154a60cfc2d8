"""The ARQ loop: play a packet's fades, send rounds until an ACK, and yield it as a record."""

import math
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Protocol

from ..records import Packet, Round
from .link import Draw, OpticalLink, Seen

_SILENT = Round(0.0, math.nan, False)  # Nothing is sent, so nothing is set or read.


class Receiver(Protocol):
    """It is told what the detector saw, and never the fade, the power or the message."""

    def start(self) -> None:
        """Forget the last packet."""

    def accepts(self, seen: Seen) -> bool:
        """Add a round to those before it, and answer whether to ACK."""


def send(link: OpticalLink, receiver: Receiver, draw: Draw) -> tuple[Round, ...]:
    rounds = []
    receiver.start()
    for power_w, fade in zip(link.powers_w, draw.fades, strict=True):
        if not power_w:
            rounds.append(_SILENT)
            continue
        link.set(power_w, fade)
        seen = link.observe()
        rounds.append(Round(power_w, seen.reading, receiver.accepts(seen)))
        if rounds[-1].ack:
            break
    return tuple(rounds)


def packets(
    link: OpticalLink, receiver: Receiver, sampler: Iterable[Draw], point: int
) -> Iterator[tuple[Packet, Draw]]:
    """Each packet with its draw, for as long as the sampler lasts."""
    for draw in sampler:
        sent = link.proven(draw, partial(send, link, receiver, draw))
        yield Packet(point, draw.number, draw.fades[0], draw.weight, draw.stratum, *sent), draw
