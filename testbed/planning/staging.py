"""A `Stage` is one point's plan with the bench's settings for it, found before the laser is on."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ...calibration import Calibration
from ...calibration.stored.record import Budget
from ...core import Advice, Fading, Plan
from ...core.modem import Format
from ...core.modem.stream import SlotSchedule
from ...errors import Fix, Refused
from ..parts.faders import HEADROOM_DB, PointNeeds
from ..settings import units
from ..settings.bench import Bench
from ..settings.experiment import Experiment
from .detection import deciding_signal_w, detection_of, estimated_noise
from .own import code_of
from .playback import rounded_down
from .points import advice_for, label

DARK_MATTERS = 0.01  # of the signal at a threshold: a smaller change of the dark level passes
_COARSE_STEP = 0.01  # of a round's power
_OVERSPENT = 1.05  # of the budget: a stretch of played fades may differ so much by chance
POWER_STEP_IN_SOFTWARE = (
    "The power step is made in software: every round is sent at the policy's highest power, and "
    "its record is given the level and the SNR of the power that the policy asks for"
)


class Stream(NamedTuple):
    """What real timing sends at a point. About `memory` packets in a row share a fade.

    Played fades lie above and below the attenuator's range for these shares of the time.
    """

    schedule: SlotSchedule
    memory: int
    above: float | None = None
    below: float | None = None


@dataclass(frozen=True)
class Stage:
    """A plan on a bench. `headroom_db` is the attenuation, beyond the least, at which z = 1.

    A range attenuator holds `range_db` of it. It is negative where z = 1 lies above all that a
    short attenuator plays.
    """

    plan: Plan
    headroom_db: float
    warnings: tuple[str, ...] = ()
    range_db: float = 0.0
    stream: Stream | None = None
    memory: int | None = None  # packets in a row that share a fade, on a path that fades by itself
    law: Fading | None = None  # the experiment's channel, if the plan's is fades played from it

    @property
    def power_step_in_software(self) -> bool:
        """Whether every round is sent at the highest power, and scaled down afterwards."""
        return self.stream is not None and not self.plan.policy.ack_only


def stream_of(stage: Stage) -> Stream:
    """What a stage of real timing sends."""
    assert stage.stream is not None
    return stage.stream


def stream_powers_w(plan: Plan) -> tuple[float, ...]:
    """Each round's power on the light, in real timing.

    All rounds are sent before any is decoded, so a policy that needs feedback has its highest
    power in each, and the link scales the recorded frame to the power that it then asks for.
    """
    if plan.policy.ack_only:
        return plan.powers_w
    return (plan.policy.highest_w,) * plan.scenario.rounds


def reading_per_watt(bench: Bench, calibration: Calibration, headroom_db: float) -> float:
    """The reading above dark for one of the experiment's watts, at z = 1."""
    return float(calibration.gain * 10 ** (-headroom_db / 10) * bench.tables.power_scale)


def round_per_watt(bench: Bench, calibration: Calibration, stage: Stage) -> float:
    """`reading_per_watt` in a round. A frame's mean is about half of the steady light."""
    steady = reading_per_watt(bench, calibration, stage.headroom_db)
    return steady * detection_of(stage.plan).transmission(calibration)


def error_budget(stage: Stage, calibration: Calibration, power_scale: float) -> Budget:
    """The calibration's uncertainty at this point's signal, by instrument."""
    per_watt = calibration.gain * 10 ** (-stage.headroom_db / 10) * power_scale
    return calibration.budget(detection_of(stage.plan).signal_over_dark(per_watt))


def playable(stage: Stage, calibration: Calibration) -> tuple[float, float]:
    """The least and the greatest fade that the attenuator plays at this point."""
    if calibration.attenuator is None:
        return 0.0, math.inf
    top_db = stage.headroom_db - stage.range_db
    return 10 ** ((top_db - calibration.attenuator.range_db) / 10), 10 ** (top_db / 10)


def bench_noise_frames(experiment: Experiment) -> dict[float, Format]:
    """The frame at each rate, if the bench's own noise is to give the SNR; otherwise none."""
    if (code := code_of(experiment)) is None or code.noise != "bench":
        return {}
    rates = (rate for variant in experiment.variants() for rate in variant.tables.harq.rate)
    return {rate: code.format(rate) for rate in rates}


def measured_snr_db(
    bench: Bench, calibration: Calibration, symbol_noises_v: Sequence[float] = ()
) -> float:
    """γ̄ of the receiver itself: (signal at 1 W and z = 1, over its noise)².

    For frames, give one symbol's noise at each rate. The most counts, and the rest are dimmed.
    """
    fixed_db, noise = bench.fader.headroom_db, calibration.detector.noise
    signal = reading_per_watt(bench, calibration, HEADROOM_DB if fixed_db is None else fixed_db)
    if symbol_noises_v and calibration.modulator:
        signal, noise = signal * calibration.modulator.mean_transmission, max(symbol_noises_v)
    if noise <= 0:
        raise Refused('snr_db = "measured" needs noise, and the calibration found none.')
    return 20 * math.log10(signal / noise)


def expected_snr_db(experiment: Experiment, bench: Bench, calibration: Calibration) -> float:
    """`measured_snr_db` from the calibration alone, which for frames is rough."""
    noises_v = [
        estimated_noise(form, calibration) for form in bench_noise_frames(experiment).values()
    ]
    return measured_snr_db(bench, calibration, noises_v)


def launch_w(plans: Sequence[Plan], bench: Bench) -> float:
    return max(plan.policy.highest_w for plan in plans) * bench.tables.power_scale


def advice_on(
    plans: Sequence[Plan],
    stages: Sequence[Stage],
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> list[tuple[int, Advice]]:
    """Advice that quotes the theory of the run, which in real timing is not that of its plans.

    A stretch of fades that was drawn from a model is no recording to advise on. There only the
    plan's warnings are kept.
    """
    advised = [plan if each.law else each.plan for plan, each in zip(plans, stages, strict=True)]
    found = advice_for(advised, progress)
    for point, (plan, stage) in enumerate(zip(advised, stages, strict=True)):
        spent_w = stage.plan.theory.average_power_w
        if spent_w > _OVERSPENT * max(plan.scenario.average_w, plan.theory.average_power_w):
            text = (
                f"{label(plan)}: on the fades as they are played and clipped, these powers spend "
                f"{units.show(spent_w, 'W')} summed over a packet's rounds, over the budget of "
                f"{units.show(plan.scenario.average_w, 'W')}."
            )
            found.append((point, Advice(text, warning=True)))
    return [(point, advice) for point, advice in found if advice.warning or not stages[point].law]


def check_power(plans: Sequence[Plan], bench: Bench, calibration: Calibration | None) -> None:
    """Refuse plans that need more light than some part of the bench allows."""
    limits_w = bench.launch_limits_w(calibration)
    if calibration is not None:
        curve, max_current_a = calibration.laser, bench.laser.max_current_a
        limits_w["the calibrated range"] = curve.max_power_w
        if curve.current_a(curve.max_power_w) > max_current_a:
            limits_w["laser.max_current"] = curve.power_w(max_current_a)
    key = min(limits_w, key=lambda name: limits_w[name])
    needed_w = launch_w(plans, bench)
    if needed_w <= limits_w[key]:
        return
    message = (
        f"The plan launches {units.show(needed_w, 'W')}, but {key} allows "
        f"{units.show(limits_w[key], 'W')}."
    )
    fixes = []
    if (fits := bench.tables.power_scale * limits_w[key] / needed_w) > 0:
        step = 10.0 ** (math.floor(math.log10(fits)) - 2)
        fits = math.floor(fits / step * (1 - 1e-9)) * step
        message += f" power_scale = {fits:.3g} in the bench file would fit, or a lower peak."
        if all(plan.method != "fixed" for plan in plans):
            peak = rounded_down(limits_w[key] / bench.tables.power_scale, "W")
            fixes.append(Fix(f"Use a peak of {peak}", {"power.peak": peak}))
    raise Refused(message, fixes=fixes)


def require_light(plan: Plan) -> None:
    if not any(plan.powers_w):
        raise Refused("every round has zero power, so there is nothing to measure.")


def stage(
    plan: Plan,
    bench: Bench,
    calibration: Calibration,
    snr_measured: bool = False,
    dark_v: float = 0.0,
) -> Stage:
    """Place z = 1 so that every round's threshold is inside the range and clear of the noise.

    With `snr_measured`, the headroom stays that at which the SNR was measured. `dark_v` is one
    symbol's noise in the dark, where that is to give the SNR and has been measured.
    """
    fader, detection, scale = bench.fader, detection_of(plan), bench.tables.power_scale
    try:
        require_light(plan)
        if not (fader.controlled or plan.scenario.process.on_any_path):
            raise Refused(
                "round_interval needs an attenuator to play the fades. Leave it out, or send coded "
                'packets with timing = "real".',
                fixes=[Fix("Leave the round interval out", {"harq.round_interval": None})],
            )
        texts = list(laser_warnings(plan.powers_w, bench, calibration))
        per_watt = round_per_watt(bench, calibration, Stage(plan, 0.0))
        noise = detection.noise_limit(calibration, per_watt, dark_v)
        needs = PointNeeds(plan, deciding_signal_w(plan), scale, snr_measured, noise)
        placed = fader.place(needs, calibration)
    except Refused as error:
        raise error.at(label(plan)) from None
    memory = None
    if fader.coherence_s:
        packet_s = fader.idle_s + detection.round_s(calibration)
        memory = math.ceil(fader.coherence_s / max(packet_s, 1e-6))
    warnings = tuple(f"{label(plan)}: {text}" for text in (*texts, *placed.warnings))
    return Stage(plan, placed.headroom_db, warnings, placed.range_db, memory=memory)


def laser_warnings(
    powers_w: Sequence[float], bench: Bench, calibration: Calibration
) -> Iterator[str]:
    launched_w = [power_w * bench.tables.power_scale for power_w in powers_w if power_w]
    for low_w, high_w in calibration.laser.jumps_w:
        if any(low_w < power_w < high_w for power_w in launched_w):
            raise Refused(
                "the laser cannot give a round's power, as its light jumps from "
                f"{units.show(low_w, 'W')} to {units.show(high_w, 'W')}. Change power_scale."
            )
    step_w = calibration.laser.resolution_a * calibration.laser.slope_w_per_a
    if step_w / 2 > _COARSE_STEP * (faintest_w := min(launched_w)):
        yield (
            f"the laser's power moves in steps of {units.show(step_w, 'W', 2)}, so the round "
            f"launched at {units.show(faintest_w, 'W', 3)} may be off by "
            f"{step_w / 2 / faintest_w:.0%}, beyond the calibration's stated uncertainty."
        )
