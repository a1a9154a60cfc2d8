"""The ARQ loop, in stretched or real time: choose a power, send and decode, until an ACK."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...core import Plan
from ...core.modem import Format, Noisy, Reception, bit_errors
from ...core.modem.ldpc import Bits
from ...core.own import Observation, PastRound
from ..records import Decoded, DecoderMetrics, Packet, Round

Transmit = Callable[[int, Mapping[int, float]], Mapping[int, Observation]]
"""Sends round j, from 0, of some packets at these powers, and gives what the detector saw of it."""

_NOT_SENT = Observation(math.nan, snr=0.0)
_ACK_STREAM = 2  # the random stream of lost ACKs; that of a capture's noise is 1


class PacketOutcome(NamedTuple):
    """A packet's rounds, and the decoder's metrics of those transmitted up to the first ACK."""

    rounds: tuple[Round, ...]
    receptions: list[Reception]


class Sent(NamedTuple):
    """All that is stored of a packet. `fades` were drawn for its rounds, where any were."""

    packet: Packet
    fades: Sequence[float | None]
    decoded: Decoded | None


class Loop:
    """Takes packets through a plan's policy and receiver.

    An oscilloscope's record holds many packets, which decode far faster together. So if it
    `batches`, the loop takes them round by round. A user's policy or receiver gets one at a time.
    """

    def __init__(self, plan: Plan, seed: int = 0, point: int = 0) -> None:
        self._policy, self._receiver = plan.policy, plan.scenario.receiver
        self._rounds, self._ack_loss = plan.scenario.rounds, plan.scenario.ack_loss
        self._seed, self._point = seed, point
        self.batches = self._policy.stateless and self._receiver.state.batches

    def send(self, transmit: Transmit, packets: int = 1, first: int = 0) -> list[PacketOutcome]:
        """Send so many packets, each until an ACK gets back.

        `transmit` is given them numbered from 0, and the point numbers them from `first`. The
        policy takes a lost ACK for a NACK. The receiver decodes a packet only once, and repeats
        its ACK after every further round.
        """
        receiver = self._receiver.start(packets)
        rounds: list[list[Round]] = [[] for _ in range(packets)]
        pending: dict[int, list[PastRound]] = {packet: [] for packet in range(packets)}
        decoded: set[int] = set()
        for j in range(self._rounds):
            powers_w = {}  # A zero-power round sets and reads nothing.
            for packet, past in pending.items():
                if power_w := self._policy.power(past):
                    powers_w[packet] = power_w
            new = observations = transmit(j, powers_w) if powers_w else {}
            if decoded:
                new = {key: seen for key, seen in observations.items() if key not in decoded}
            if new:
                decoded.update(receiver.accepts(new))
            for packet in list(pending):
                power_w = powers_w.get(packet, 0.0)
                observation, ack = observations.get(packet, _NOT_SENT), packet in decoded
                rounds[packet].append(Round(power_w, observation.reading, ack))
                if ack and not self._ack_lost(first + packet, j):
                    del pending[packet]
                else:
                    pending[packet].append(PastRound(power_w, observation.snr, False))
            if not pending:
                break
        return list(map(PacketOutcome, map(tuple, rounds), receiver.receptions))

    def _ack_lost(self, packet: int, j: int) -> bool:
        """The seed alone decides, so a retry or a resume loses the same ACKs."""
        if not self._ack_loss:
            return False
        key = np.random.SeedSequence(self._seed, spawn_key=(self._point, packet, j, _ACK_STREAM))
        return int(key.generate_state(1)[0]) < self._ack_loss * 2**32


def compare_with_sent(
    form: Format,
    payload: Bits,
    packet: Packet,
    received: list[Reception],
    rounds: list[tuple[Observation, Noisy]],
) -> Decoded:
    """The decoder's metrics against the payload that was sent, once the packet has ended."""
    transmitted = [j for j, each in enumerate(packet.rounds, 1) if each.power_w]
    # The rounds that followed a lost ACK were not decoded.
    transmitted, rounds = transmitted[: len(received)], rounds[: len(received)]
    metrics = tuple(
        DecoderMetrics(
            round=j,
            version=got.version,
            snr_db=got.snr_db,
            clock_ppm=got.clock_ppm,
            bit_errors=bit_errors(form, payload, got),
            bits=form.n,
            iterations=got.iterations,
            crc=got.ack,
            undetected=got.ack and not np.array_equal(np.asarray(got.payload), payload),
            own_noise=noisy.own,
            added_noise=noisy.added,
        )
        for j, got, (_, noisy) in zip(transmitted, received, rounds, strict=True)
    )
    captures = tuple(
        (seen.samples, seen.interval_s) for seen, _ in rounds if seen.samples is not None
    )
    impairments = tuple(noisy.impairments for _, noisy in rounds)
    return Decoded(
        packet.point, packet.number, metrics, captures, received[-1].symbols, impairments
    )
