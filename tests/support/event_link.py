"""A link simulated event by event on a clock. It imports nothing from fsoharq."""

import heapq
import math
import random
from dataclasses import dataclass, field
from types import SimpleNamespace


@dataclass
class Packet:
    started: float
    fade: float
    snrs: list = field(default_factory=list)
    sent: int = 0
    delivered: bool = False
    acknowledged: bool = False


def decodes(scheme, snrs, rate):
    def bits(snr):
        return math.log2(1 + snr / (2 * math.pi * math.e)) / 2

    if scheme == "ir":
        return sum(map(bits, snrs)) > rate
    return bits(sum(snrs) if scheme == "cc" else max(snrs)) > rate


def simulate_link(
    powers_w,
    *,
    scheme="cc",
    snr_db=60,
    rate=2,
    shapes=(2.296, 1.822, 4),
    independent=False,
    ack_loss=0,
    frame_s=1e-3,
    bits=8192,
    spacing=1,
    one_way_s=0,
    slots=40_000,
):
    """A frame leaves in every slot: a packet's next round `spacing` slots after its last, if no ACK
    has come back by then, or else a new packet. Times inside are in slots."""
    chance, (alpha, beta, xi) = random.Random(1), shapes
    events = [(0, 2, 0, "slot", None)]  # At one instant, frames and then ACKs arrive before a slot.
    due, latencies, packets, energy, count = {}, [], 0, 0.0, 0
    flight = one_way_s / frame_s

    def fade():
        turbulence = chance.gammavariate(alpha, 1 / alpha) * chance.gammavariate(beta, 1 / beta)
        return turbulence * chance.random() ** (1 / xi**2)

    def schedule(time, order, kind, what):
        nonlocal count
        count += 1
        heapq.heappush(events, (round(time, 9), order, count, kind, what))

    while events:
        now, _, _, kind, what = heapq.heappop(events)
        if kind == "slot" and now < slots:
            packet = due.pop(now, None)
            if packet is None or packet.acknowledged:
                packet, packets = Packet(now, fade()), packets + 1
            power_w = powers_w[packet.sent]
            packet.sent, energy = packet.sent + 1, energy + power_w
            if packet.sent < len(powers_w):
                due[now + spacing] = packet
            z = fade() if independent else packet.fade
            snr = 10 ** (snr_db / 10) * (power_w * z) ** 2
            schedule(now + 1 + flight, 0, "frame", (packet, snr))
            schedule(now + 1, 2, "slot", None)
        elif kind == "frame":
            packet, snr = what
            packet.snrs.append(snr)
            if not packet.delivered and decodes(scheme, packet.snrs, rate):
                packet.delivered = True
                latencies.append((now - packet.started) * frame_s)
            if packet.delivered and chance.random() >= ack_loss:
                schedule(now + flight, 1, "ack", packet)
        elif kind == "ack":
            what.acknowledged = True

    latencies.sort()
    return SimpleNamespace(
        outage=1 - len(latencies) / packets,
        average_power_w=energy / packets,
        mean_power_w=energy / slots,
        throughput=rate * len(latencies) / slots,
        goodput_bps=bits * len(latencies) / (slots * frame_s),
        latency_s=sum(latencies) / len(latencies),
        latency_p99_s=latencies[math.ceil(0.99 * len(latencies)) - 1],
    )
