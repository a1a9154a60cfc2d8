"""How many packets a point should need, and how long they should take."""

import math
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from ...calibration import Calibration
from ...calibration.bench.modulator import capture_model
from ...core.estimation.design import Sampler, effort, sampler_for
from ...core.estimation.sampling import Sampling
from ...drivers.safety.monitor import UNCHECKED_S, slow_reaction
from ..settings import units
from ..settings.bench import Bench
from .detection import detection_of
from .long_records import Depth, record_sizes
from .points import label
from .staging import Stage, playable, round_per_watt, stream_of

_EXCHANGE_S = 0.005  # the most of a reading's time that is taken to be communication
_STORING_S = 5e-4  # for a packet
_BATCH_DECODING_S = 1e-3  # for a round of 1024 bits, in real timing
_ENOUGH_LOSSES = 10
_REFERENCE_MOVES = 3  # to the first reference reading, back, and to the last


class Forecast(NamedTuple):
    packets: int
    packet_s: float
    point_s: float  # what a point takes besides its packets
    sampler: Sampler  # kept, so that the run need not work out its design again
    cautions: tuple[str, ...] = ()  # for the operator, before consent


def forecast(
    stage: Stage,
    bench: Bench,
    calibration: Calibration,
    sampling: Sampling,
    cap: int,
    precision: float | None,
) -> Forecast:
    """From the times that the calibration measured, and a simulation of the sampling."""
    plan, fader, detector = stage.plan, bench.fader, calibration.detector
    scenario, detection = plan.scenario, detection_of(plan)
    read_s = detection.round_s(calibration)
    sampler = sampler_for(sampling, scenario, plan.policy.typical_w(plan.powers_w))
    work = effort(
        sampler,
        plan.theory.expected,
        cap,
        precision,
        spread_db=detection.threshold_spread_db(
            calibration, round_per_watt(bench, calibration, stage)
        ),
        playable=playable(stage, calibration),
    )
    transmitted = [
        (power_w, sent) for power_w, sent in zip(plan.powers_w, work.sent, strict=True) if power_w
    ]
    exchange_s = min(detector.read_s, _EXCHANGE_S)
    settled_s = exchange_s + max(calibration.laser.settle_s, bench.source.settle_s)
    fade_s = fader.change_s(calibration, work.steps_db, exchange_s)
    point_s = far_s = 0.0
    if curve := calibration.attenuator:
        if len(transmitted) > 1:  # The setting is confirmed after a NACK.
            _, retransmitted = transmitted[1]
            fade_s += exchange_s * retransmitted
        far_s = fader.change_s(calibration, [curve.range_db / 2], exchange_s)
        point_s = _REFERENCE_MOVES * (far_s + read_s)
    if ranging := calibration.range_attenuator:
        point_s += ranging.move_s + ranging.settle_s(ranging.range_db)
    # The laser settles only after a change of power, and beside the attenuator.
    changed = next((sent for power_w, sent in transmitted if power_w != transmitted[0][0]), 0.0)
    packet_s = changed * max(settled_s, fade_s) + (1 - changed) * max(exchange_s, fade_s) + read_s
    for (last_w, _), (power_w, sent) in pairwise(transmitted):
        laser_s = exchange_s if power_w == last_w else settled_s
        packet_s += sent * (max(laser_s, fade_s * work.moves) + read_s)
    packet_s += fader.idle_s
    # A hazard shows in the next whole packet, and is then confirmed by a second or a reference.
    longest_s = fade_s + len(transmitted) * (max(settled_s, fade_s * work.moves) + read_s)
    reaction_s = UNCHECKED_S + 2 * longest_s + far_s if fader.controlled else 2 * read_s
    slow = slow_reaction(reaction_s, "The instruments are slow")
    return Forecast(work.packets, packet_s + _STORING_S, point_s, sampler, tuple(slow))


def _packets_per_loss(stage: Stage) -> float:
    """From one independent loss to the next. A deep fade lasts for part of a coherence time."""
    outage = max(stage.plan.theory.expected[-1], 1e-30)
    return (1 + stream_of(stage).memory * min(0.3 + 2 * math.sqrt(outage), 2)) / outage


def warn_if_too_few(stage: Stage, packets: int) -> Stage:
    """The stage, with a warning if so many packets should meet too few losses to measure."""
    if packets >= _ENOUGH_LOSSES * _packets_per_loss(stage):
        return stage
    outage = stage.plan.theory.expected[-1]
    rare = f"an outage of {outage:.2g}" if outage else "an outage that the played fades never meet"
    warning = (
        f"{label(stage.plan)}: real timing takes the fades as they come, so {packets:,} packets "
        f"will say little of {rare}. Send more, or "
        'reach rare outages with timing = "stretched".'
    )
    return replace(stage, warnings=(*stage.warnings, warning))


def stream_forecast(
    stage: Stage, calibration: Calibration, cap: int, precision: float | None
) -> Forecast:
    """From the times that the calibration measured, and the outage."""
    plan, stream, model = stage.plan, stream_of(stage).schedule, capture_model(calibration)
    outages, packets = plan.theory.expected, cap
    if precision:
        needed = _packets_per_loss(stage) * (1 - outages[-1]) * (2.2 / precision) ** 2
        packets = math.ceil(min(max(needed, 128), cap))
    size = record_sizes(stream, Depth.likely(model.scope), model.sample_s)[0]
    record_s = size.duration_s * (1 + model.sample_s / size.interval_s) + model.fixed_s
    decoding_s = (1 + sum(outages[:-1])) * _BATCH_DECODING_S * stream.form.k / 1024
    # It decodes while it records.
    packet_s = max(record_s / size.whole_packets(stream), decoding_s) + _STORING_S
    sampler = Sampler("plain", plan.scenario, plan.powers_w)
    slow = slow_reaction(
        2 * record_s - size.duration_s / 2, f"A record takes {units.show(record_s, 's', 2)}"
    )
    return Forecast(packets, packet_s, record_s, sampler, tuple(slow))
