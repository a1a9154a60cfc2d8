"""Fitting plans onto a bench for real timing: each point's stream, fades, records and range."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from ...calibration import Calibration
from ...calibration.bench.modulator import capture_model, modulator_of
from ...core import Fading, Plan, Recording, Scenario
from ...core.channel.correlation import coherence_lag
from ...core.channel.recording import is_timed, time_series
from ...core.checks import Floats
from ...core.heartbeat import heartbeat
from ...core.modem.ldpc import Indices
from ...core.modem.stream import SlotSchedule, schedule
from ...core.outage.process import smooth_fades
from ...core.outage.scenario import equivalent_scenario
from ...drivers.roles import RecordLimits
from ...errors import Fix, Refused
from ..settings import units
from ..settings.bench import Bench
from ..settings.experiment_tables import ExperimentTables
from .detection import layout_of, wanted_noise
from .long_records import Depth, RecordSize, record_sizes, require_room
from .own import labelled
from .playback import MODEL_SAMPLES, USUAL_COHERENCE_S, Playback, playback, power_vector
from .points import label
from .staging import POWER_STEP_IN_SOFTWARE, Stage, Stream, laser_warnings, playable, round_per_watt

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


def launched_w(plan: Plan) -> tuple[float, ...]:
    """Each round's power on the light.

    All rounds are sent before any is decoded, so a policy that needs feedback has its highest
    power in each, and the link scales the recorded frame to the power that it then asks for.
    """
    if plan.policy.ack_only:
        return plan.powers_w
    return (plan.policy.highest_w,) * plan.scenario.rounds


def leak_w(plan: Plan, calibration: Calibration) -> float:
    """The light that the modulator passes at a level of 0, as a round's power. It has no signal."""
    least, *_, most = modulator_of(calibration).transmissions
    return max(launched_w(plan)) * 2 * least / (most - least)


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
    if not any(plan.powers_w):
        raise Refused("every round has zero power, so there is nothing to measure.")
    _require_no_skipped_round(plan)
    stream = schedule(scenario.form, scenario.rounds, scenario.round_interval_s)
    layout_of(scenario.form, calibration)
    model, lit_w = capture_model(calibration), [power_w for power_w in launched_w(plan) if power_w]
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

    def fades_of(plan: Plan) -> tuple[Fading, float | None, object]:
        scenario = plan.scenario
        quasi_hz = dict(scenario.conditions.given).get("quasi_hz", tables.channel.quasi_hz)
        return scenario.channel, scenario.coherence_time_s, quasi_hz

    for (_, coherence_s, quasi_hz), alike in itertools.groupby(plans, fades_of):
        times = {"coherence_s": coherence_s, "quasi_hz": quasi_hz}
        own = tables.model_copy(update={"channel": tables.channel.model_copy(update=times)})
        found, said = _stages_on_one_channel(list(alike), own, bench, calibration, seed)
        stages += found
        notes += said
    return tuple(stages), list(dict.fromkeys(notes))


def _stages_on_one_channel(
    plans: Sequence[Plan],
    tables: ExperimentTables,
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
        channel, coherence_s = _fades_to_play(tables, channel, streams, seed), None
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
        texts = [*laser_warnings([max(launched_w(plan))], bench, calibration)]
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


def stream_of(stage: Stage) -> Stream:
    """What a stage from `stream_stages` sends."""
    assert stage.stream is not None
    return stage.stream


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
    tables: ExperimentTables, channel: Fading, streams: Sequence[SlotSchedule], seed: int
) -> Recording:
    """A recording as it is, or a model for twice as long as a point is on the light.

    A short period is quicker to predict and to upload.
    """
    fades = power_vector(tables.channel, channel, seed, _MODEL_STEP)
    if fades is channel:
        return fades
    step_s, coherence_s = time_series(fades)[1], tables.channel.coherence_s or USUAL_COHERENCE_S
    lit_s = tables.run.packets * max(each.rounds * each.slot_s for each in streams)
    steps = math.ceil(max(2 * lit_s, _LEAST_FADES * coherence_s) / step_s / _MODEL_STEP)
    times = fade_repeats(tables, channel, streams)
    samples = max(min(steps * _MODEL_STEP, MODEL_SAMPLES // times), _LEAST_FADES)
    fades = power_vector(tables.channel, channel, seed, samples)
    repeated = time_series(fades)[0].repeat(times)
    return Recording.in_time(repeated, step_s / times, fades.effective_samples)


def fade_repeats(tables: ExperimentTables, channel: Fading, streams: Sequence[SlotSchedule]) -> int:
    """How often each sample of a model's fades is repeated, so that every round has its own.

    Refuses fades so slow that the generator would hold too few of them.
    """
    fades = power_vector(tables.channel, channel, 0, _LEAST_FADES)
    if fades is channel:
        return 1
    interval_s = min(each.interval_s for each in streams)
    times = math.ceil(time_series(fades)[1] / interval_s)
    if times * _LEAST_FADES > MODEL_SAMPLES:
        coherence_s = tables.channel.coherence_s or USUAL_COHERENCE_S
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


_RANGE_PACKETS = 100_000
_CREST = 1.1  # over a round's top level: overshoot, the calibration's error and a rising fade
_NOISE_PEAKS = 5.0
# The scope's noise over all that the SNR allows. It is only estimated, so less is better.
_PREFERRED_NOISE, _MOST_NOISE = 0.5, 0.95
# The packets with a clipped round, over the least outage that the point can show.
_NEGLIGIBLE_CLIPPED, _WARNING_CLIPPED, _MOST_CLIPPED = 0.05, 0.2, 1.0


class Vertical(NamedTuple):
    """`clipped` is the share of packets that should have a clipped round."""

    full_scale_v: float
    size: RecordSize
    clipped: float
    warning: str | None = None


def vertical(
    stage: Stage, bench: Bench, calibration: Calibration, limits: RecordLimits, packets: int
) -> Vertical:
    """The quickest record on which clipping hardly matters, or else the one that clips least."""
    try:
        best = _best_range(stage, bench, calibration, limits, packets)
    except Refused as error:
        raise Refused(f"{label(stage.plan)}: {error}") from None
    return best._replace(warning=best.warning and f"{label(stage.plan)}: {best.warning}")


def _best_range(
    stage: Stage, bench: Bench, calibration: Calibration, limits: RecordLimits, packets: int
) -> Vertical:
    stream, depth = stream_of(stage).schedule, Depth.reported(limits)
    require_room(stream, capture_model(calibration).generator.memory, depth)
    plan, per_watt = stage.plan, round_per_watt(bench, calibration, stage)
    wanted_v, peaks_v = wanted_noise(plan, per_watt), _peaks_w(stage, calibration) * per_watt
    outage = max(plan.theory.expected[-1], 3 / packets)
    tops_v, noises_v = np.array(limits.full_scales_v), np.array(limits.noises_v)
    usable_v = tops_v - _NOISE_PEAKS * noises_v - calibration.detector.dark
    shares = np.array([np.mean(peaks_v > each) for each in usable_v])
    # Played fades have a known top, and the markers are at full power.
    brightest_v = 2 * _CREST * max(launched_w(plan)) * per_watt * playable(stage, calibration)[1]
    unclipping = np.flatnonzero(usable_v >= brightest_v)

    found = []
    for size in record_sizes(stream, depth, capture_model(calibration).sample_s):
        excess = noises_v / math.sqrt(size.samples_per_symbol) / wanted_v
        if (usable := np.flatnonzero(excess <= _MOST_NOISE)).size:
            preferred = max(np.flatnonzero(excess <= _PREFERRED_NOISE), default=usable[0])
            start = min([preferred, *unclipping[:1]])
            found += [Vertical(tops_v[i], size, shares[i]) for i in usable[usable >= start]]
    best = min(
        found, key=lambda each: max(each.clipped, _NEGLIGIBLE_CLIPPED * outage), default=None
    )
    if best is None or best.clipped > _MOST_CLIPPED * outage:
        enough = np.flatnonzero(shares <= _MOST_CLIPPED * outage)
        raise Refused(_refusal(limits, excess, enough, best and best.clipped))
    if best.clipped <= _WARNING_CLIPPED * outage:
        return best
    return best._replace(
        warning="the oscilloscope's range should clip a round in "
        f"{100 * best.clipped:.2g}% of the packets. These will widen the intervals."
    )


def _peaks_w(stage: Stage, calibration: Calibration) -> Floats:
    """For typical packets, the highest P·z of the rounds up to the ACK, at the top level."""
    scenario, powers = stage.plan.scenario, np.array(stage.plan.powers_w)
    fades = np.array(scenario.process.sample(_RANGE_PACKETS, np.random.default_rng(0)))
    fades = fades.clip(*playable(stage, calibration))
    failed = equivalent_scenario(scenario).receiver.failing(powers, fades)
    sent = np.vstack([np.ones(_RANGE_PACKETS), failed[:-1]]) * (powers > 0)[:, None]
    launched = np.array(launched_w(stage.plan))
    leak_w = launched.max() * 10 ** (-modulator_of(calibration).extinction_db / 10)
    return np.asarray(2 * _CREST * (sent * fades * (launched + leak_w)[:, None]).max(axis=0))


def _refusal(limits: RecordLimits, excess: Floats, enough: Indices, clipped: float | None) -> str:
    """`excess` is each range's noise over what is allowed, and `enough` those that clip little."""
    if not enough.size:
        return (
            "the brightest rounds would be clipped even on the oscilloscope's coarsest range, "
            f"{limits.full_scales_v[-1]:.3g} V. Lower power_scale."
        )
    over_db = math.ceil(20 * math.log10(excess[enough[0]] / _MOST_NOISE))
    remedy = f"An snr_db about {over_db} dB lower would fit"
    if excess[enough[0]] < 1.5 * excess.min():
        return f"the bench is too noisy for this snr_db. {remedy}, or a higher power_scale."
    finer = " a 12-bit oscilloscope such as rigol-dho," if limits.bits < 12 else ""
    share = "most" if clipped is None else f"{100 * clipped:.2g}%"
    return (
        f"the oscilloscope's {limits.bits} bits cannot span this point on one range. Where its "
        f"noise is low enough, a round would be clipped in {share} of the packets. {remedy}, "
        f'or{finer} a lower symbol_rate, or timing = "stretched".'
    )
