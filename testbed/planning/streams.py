"""Fitting plans onto a bench for real timing: each point's stream, and the fades that it meets."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from ...calibration import Calibration
from ...calibration.bench.modulator import capture_model, modulator_of
from ...core import Fading, Plan, Recording, Scenario
from ...core.channel.correlation import coherence_lag
from ...core.channel.recording import is_timed, time_series
from ...core.heartbeat import heartbeat
from ...core.modem.stream import SlotSchedule, schedule
from ...core.outage.process import smooth_fades
from ...errors import Fix, Refused
from ..settings import units
from ..settings.bench import Bench
from ..settings.channel import ChannelTable
from ..settings.experiment_tables import ExperimentTables
from .detection import layout_of
from .long_records import Depth, require_room
from .own import labelled
from .playback import MODEL_SAMPLES, USUAL_COHERENCE_S, Playback, playback, power_vector
from .points import label
from .staging import (
    POWER_STEP_IN_SOFTWARE,
    Stage,
    Stream,
    laser_warnings,
    require_light,
    stream_powers_w,
)

PAYLOADS = 32  # different ones in a stream, where the generator has room for them
_LEAST_MARGIN_DB, _MOST_MARGIN_DB = 0.5, 2.0  # above the fade on which any round decodes
_CLIPPING_MATTERS = 0.1  # of the outage
_MODEL_STEP, _LEAST_FADES = 50_000, 2000  # samples, and coherence times, in a model's period
_STANDARD_MEMORY = 1 << 20
_NEEDS_MEMORY_OPTION = (
    "A 33500B holds {:,} samples only with its memory option. Without that, the run will be "
    "refused once the generator is asked: channel.length or channel.resample makes it fit."
)
SKIPPED_ROUND = (
    "the policy sends a round after a zero-power one. With real timing and incremental redundancy, "
    "each round's redundancy version is sent before the policy is asked, so it would be the wrong "
    'one. Use another scheme, or timing = "stretched".'
)
_STRETCHED = Fix("Use stretched timing", {"run.timing": None})
_TRIAL_PACKETS = 512
_MOVEMENT_MATTERS_DB = 0.15
_FRAMES_TRIED, _FRAMES_KEPT, _TIMES_IN_FRAME = 20_000, 500, 16


def leak_w(plan: Plan, calibration: Calibration) -> float:
    """The light that the modulator passes at a level of 0, as a round's power. It has no signal."""
    least, *_, most = modulator_of(calibration).transmissions
    return max(stream_powers_w(plan)) * 2 * least / (most - least)


def _require_no_skipped_round(plan: Plan) -> None:
    scenario = plan.scenario
    if scenario.combining.incremental and not plan.policy.ack_only:
        fades, _ = scenario.process.paths(np.array(plan.powers_w), _TRIAL_PACKETS, typical=True)
        sent = plan.policy.powers_on(scenario, fades) > 0
        if (sent[1:] & ~sent[:-1]).any():
            raise Refused(SKIPPED_ROUND, fixes=[_STRETCHED])


def _schedule_on_bench(plan: Plan, calibration: Calibration) -> SlotSchedule:
    """The stream, with as many payloads as fit. Refuses one that this bench cannot carry."""
    scenario = plan.scenario
    require_light(plan)
    _require_no_skipped_round(plan)
    stream = schedule(scenario.form, scenario.rounds, scenario.round_interval_s)
    layout_of(scenario.form, calibration)
    model, lit_w = capture_model(calibration), list(filter(None, stream_powers_w(plan)))
    apart_db = 10 * math.log10(max(lit_w) / min(lit_w))
    if apart_db > (extinction_db := modulator_of(calibration).extinction_db):
        least_w = 1.006 * max(lit_w) * 10 ** (-extinction_db / 10)  # so that it fits as rounded
        raise Refused(
            f"the rounds' powers are {apart_db:.1f} dB apart, and the modulator's extinction is "
            f"{extinction_db:.1f} dB. Beside {units.show(max(lit_w), 'W', 3)}, rounds of "
            f"{units.show(least_w, 'W', 3)} or more would fit, or of 0 W.",
            fixes=[_STRETCHED],
        )

    require_room(stream, model.generator.memory, Depth.likely(model.scope))
    room = model.generator.memory // (stream.slots * stream.slot_symbols)
    return replace(stream, cycles=min(math.ceil(PAYLOADS / stream.lanes), room))


def stream_stages(
    plans: Sequence[Plan],
    tables: ExperimentTables,
    bench: Bench,
    calibration: Calibration,
    seed: int,
) -> tuple[tuple[Stage, ...], list[str]]:
    """Each plan with the interval that is used and the theory of the fades that it will meet.

    Also returns what the operator should be told of these.
    """
    stages: list[Stage] = []
    notes: list[str] = []
    packets = tables.run.packets

    def fades_of(plan: Plan) -> tuple[Fading, float | None, object]:
        scenario = plan.scenario
        quasi_hz = dict(scenario.conditions.given).get("quasi_hz", tables.channel.quasi_hz)
        return scenario.channel, scenario.coherence_time_s, quasi_hz

    for (_, coherence_s, quasi_hz), alike in itertools.groupby(plans, fades_of):
        table = tables.channel.model_copy(update={"coherence_s": coherence_s, "quasi_hz": quasi_hz})
        found, said = _stages_on_one_channel(list(alike), table, packets, bench, calibration, seed)
        stages += found
        notes += said
    return tuple(stages), list(dict.fromkeys(notes))


def _stages_on_one_channel(
    plans: Sequence[Plan],
    table: ChannelTable,
    packets: int,
    bench: Bench,
    calibration: Calibration,
    seed: int,
) -> tuple[tuple[Stage, ...], list[str]]:
    streams = []
    for plan in plans:
        try:
            streams.append(_schedule_on_bench(plan, calibration))
        except Refused as error:
            raise error.at(label(plan)) from None
    channel, coherence_s = plans[0].scenario.channel, plans[0].scenario.coherence_time_s
    law = None if isinstance(channel, Recording) else channel
    above = below = None
    played, headroom_db, range_db = None, 0.0, 0.0
    if own_s := bench.fader.coherence_s:
        timed = is_timed(channel)
        coherence_s = coherence_s or (None if timed else own_s)
        memory_s = max(coherence_s or _coherence_s(channel), own_s)
        moving = channel if timed else smooth_fades(channel, own_s, _MODEL_STEP, seed)
        notes = ["The path fades by itself. Theory is that of the experiment's channel."]
    else:
        channel, coherence_s = _fades_to_play(table, channel, streams, packets, seed), None
        fades = _playback_in_range(channel, plans, bench, calibration)
        headroom_db, range_db = fades.headroom_db, fades.range_attenuator_db
        memory_s = _coherence_s(channel)
        played = Recording.in_time(fades.played, fades.interval_s, channel.effective_samples)
        moving = played
        above, below = fades.clipped_high, fades.clipped_low
        notes = [f"{fades} Theory is that of the fades as they are played."]
        if fades.volts.size > _STANDARD_MEMORY:
            notes.append(_NEEDS_MEMORY_OPTION.format(fades.volts.size))

    stages = []
    for plan, stream in zip(plans, streams, strict=True):
        heartbeat()
        wait_s = stream.interval_s if stream.rounds > 1 else plan.scenario.round_interval_s
        scenario = replace(
            plan.scenario, channel=channel, round_interval_s=wait_s, coherence_time_s=coherence_s
        )
        on_bench = _with_theory_of(plan, scenario)
        texts = [*laser_warnings([max(stream_powers_w(plan))], bench, calibration)]
        texts += _movement_warnings(plan, moving)
        if played:
            unclipped, on_bench = on_bench, _as_played(on_bench, played)
            texts += _clipping_warnings(unclipped.theory.expected[-1], on_bench.theory.expected[-1])
        warnings = tuple(f"{label(on_bench)}: {text}" for text in texts)
        packets_per_fade = max(round(memory_s / (stream.rounds * stream.slot_s)), 1)
        sent = Stream(stream, packets_per_fade, above, below)
        stages.append(Stage(on_bench, headroom_db, warnings, range_db, sent, law=law))
    if any(each.power_step_in_software for each in stages):
        notes.append(f"{POWER_STEP_IN_SOFTWARE}.")
    return tuple(stages), notes


def _with_theory_of(plan: Plan, scenario: Scenario) -> Plan:
    """The same powers in another scenario. Its replay stays that of the recorded link."""
    theory = replace(plan.policy.predict(scenario), replay=plan.theory.replay)
    return labelled(replace(plan, scenario=scenario, theory=theory))


def _as_played(plan: Plan, played: Recording) -> Plan:
    """The plan with the theory of its fades as they are clipped.

    Its scenario keeps them unclipped, as does the information rule's outage beside a code's: the
    range is placed for the code at this SNR, and would say nothing true of any other receiver.
    """
    clipped = _with_theory_of(plan, replace(plan.scenario, channel=played))
    theory = clipped.theory
    if not plan.scenario.own_receiver and not theory.source:
        theory = replace(theory, outage=plan.theory.outage)
    on_bench = replace(plan, theory=theory)
    vars(on_bench)["lookup"] = clipped.lookup  # which the run file keeps
    return on_bench


def _fades_to_play(
    table: ChannelTable, channel: Fading, streams: Sequence[SlotSchedule], packets: int, seed: int
) -> Recording:
    """A recording as it is, or a model for twice as long as a point is on the light.

    A short period is quicker to predict and to upload.
    """
    fades = power_vector(table, channel, seed, _MODEL_STEP)
    if fades is channel:
        return fades
    step_s, coherence_s = time_series(fades)[1], table.coherence_s or USUAL_COHERENCE_S
    lit_s = packets * max(each.rounds * each.slot_s for each in streams)
    steps = math.ceil(max(2 * lit_s, _LEAST_FADES * coherence_s) / step_s / _MODEL_STEP)
    times = fade_repeats(table, channel, streams)
    samples = max(min(steps * _MODEL_STEP, MODEL_SAMPLES // times), _LEAST_FADES)
    fades = power_vector(table, channel, seed, samples)
    repeated = time_series(fades)[0].repeat(times)
    return Recording.in_time(repeated, step_s / times, fades.effective_samples)


def fade_repeats(table: ChannelTable, channel: Fading, streams: Sequence[SlotSchedule]) -> int:
    """How often each sample of a model's fades is repeated, so that every round has its own.

    Refuses fades so slow that the generator would hold too few of them.
    """
    fades = power_vector(table, channel, 0, _LEAST_FADES)
    if fades is channel:
        return 1
    interval_s = min(each.interval_s for each in streams)
    times = math.ceil(time_series(fades)[1] / interval_s)
    if times * _LEAST_FADES > MODEL_SAMPLES:
        coherence_s = table.coherence_s or USUAL_COHERENCE_S
        raise Refused(
            f"A channel.coherence_time of {coherence_s:,.7g} s is too long to play with "
            f"rounds {units.show(interval_s, 's', 3)} apart: the fades would take "
            f"{times * _LEAST_FADES:,} samples, and the most is {MODEL_SAMPLES:,}. Shorten it, or "
            'use timing = "stretched", which holds each fade.',
            fixes=[_STRETCHED],
        )
    return times


def _coherence_s(channel: object) -> float:
    """Of a timed recording. One that never decorrelates counts as a single fade."""
    in_order, step_s = time_series(channel)
    found = coherence_lag(in_order)
    return (found[0] if found else in_order.size) * step_s


def _playback_in_range(
    fades: Recording, plans: Sequence[Plan], bench: Bench, calibration: Calibration
) -> Playback:
    """Peaks on which any round decodes are cut off, to leave the range for the deep fades.

    That also lets the scope use a finer range.
    """
    usual = playback(fades, bench, calibration)
    if bench.fader.headroom_db is not None:
        return usual
    spans = [each.policy.fade_range(each.scenario, each.powers_w) for each in plans]
    lowest_db, highest_db = 10 * np.log10([np.min(spans), np.max(spans)])
    margin_db = np.clip(lowest_db + usual.range_db - highest_db, _LEAST_MARGIN_DB, _MOST_MARGIN_DB)
    top_db = min(highest_db + margin_db, 10 * math.log10(fades.samples[-1]))
    return playback(fades, bench, calibration, float(top_db))


def played_fades(stage: Stage, bench: Bench, calibration: Calibration) -> Playback | None:
    """What plays a stage's fades; None where the path fades by itself."""
    if not bench.fader.controlled:
        return None
    channel = cast(Recording, stage.plan.scenario.channel)
    fades = playback(channel, bench, calibration, stage.headroom_db - stage.range_db)
    return replace(fades, headroom_db=stage.headroom_db, range_attenuator_db=stage.range_db)


def movement_loss_db(plan: Plan, fades: Fading) -> float:
    """The SNR that the first round loses, near its threshold, to fades that move within a frame.

    It is in proportion to the variance of the gain over the frame. The factor is fitted to the
    built-in receiver by `benchmarks/real_time.py movement`.
    """
    form, (in_order, step_s) = plan.scenario.form, time_series(fades)
    first = next(j for j, power_w in enumerate(plan.powers_w) if power_w)
    deciding = plan.lookup.deciding_fades[first]
    within = np.linspace(0, form.frame_symbols / form.symbol_rate / step_s, _TIMES_IN_FRAME)
    places = np.linspace(0, in_order.size, _FRAMES_TRIED)[:, None] + within
    frames = np.interp(places % in_order.size, np.arange(in_order.size), in_order)
    means = np.maximum(frames.mean(axis=1), 1e-30)
    nearest = np.abs(np.log(means / deciding)).argsort()[:_FRAMES_KEPT]
    variance = np.mean(frames[nearest].var(axis=1) / means[nearest] ** 2)
    root_snr = 10 ** (plan.scenario.snr_db / 20) * plan.powers_w[first] * deciding
    return float((3 + 4.5 * root_snr) * variance)


def _movement_warnings(plan: Plan, fades: Fading) -> Iterator[str]:
    if (loss_db := movement_loss_db(plan, fades)) >= _MOVEMENT_MATTERS_DB:
        form = plan.scenario.form
        frame = units.show(form.frame_symbols / form.symbol_rate, "s", 3)
        loss = f"about {loss_db:.1f} dB" if loss_db < 2 else "2 dB or more"
        yield (
            f"the fades move enough within a frame of {frame} to cost {loss} of SNR, which theory "
            "leaves out. A higher symbol_rate would shorten the frame."
        )


def _clipping_warnings(unclipped: float, played: float) -> Iterator[str]:
    if abs(played - unclipped) > _CLIPPING_MATTERS * unclipped + 10 / MODEL_SAMPLES:
        yield (
            f"the attenuator's range clips fades that decide packets: the outage is {played:.2g} "
            f"as played, and would be {unclipped:.2g}. Narrow the sweep, or the spread of the "
            "powers."
        )
