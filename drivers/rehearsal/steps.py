"""What a rehearsal asks of each kind of instrument: all that a job would, but for light."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..detectors.scope_settings import round_to_step
from ..roles import Generator, LongRecorder, Recorder, setter_of
from ..safety.guard import try_set_point

MOST_POINTS = 10_000_000
"""Of an upload or a record. No job asks for more, unless one packet needs it."""

_EVERY_JOB = "every job"
_WITH_WAVEFORMS = "coded runs, and calibration with a modulator"
_IN_REAL_TIME = "`play` and real timing"
_SHARE = 0.3713  # of a range
_WORST_DIGITS = 0.0454545  # wherever these are rounded, nearly half a step is lost
_RATE_HZ = 1e6 / 3
_LONG_RECORD_S = 0.2  # Some scopes take a trace of over 0.1 s with other commands.


@dataclass(frozen=True)
class Needs:
    """What a bench asks of its instruments: a wavelength, a laser's limit, and perhaps its TEC."""

    wavelength_m: float
    limit_a: float
    tec: bool = True


@dataclass(frozen=True)
class RehearsalStep:
    """One thing to try. The later steps need the first, unless the instrument is a laser.

    `hint` is the likely remedy where the instrument knows a command but refuses its value.
    """

    name: str
    needed_by: str
    run: Callable[[], object]
    hint: str = "Check that the instrument can do what the bench file asks of it."


@dataclass(frozen=True)
class Script:
    """The steps for one open instrument, and what leaves it safe however they end."""

    steps: list[RehearsalStep]
    leave: Callable[[], object] = lambda: None
    independent: bool = False


def script_for(instrument: Any, needs: Needs) -> Script:
    role = instrument.connection.role
    if role == "laser":
        return _laser(instrument, needs.limit_a, needs.tec)
    if role == "detector":
        return _detector(instrument, needs.wavelength_m)
    if role == "generator":
        return _generator(instrument)
    return _attenuator(instrument, needs.wavelength_m)


def _off_grid(least: float, most: float) -> float:
    """A setting inside the range that shows how a unit rounds."""
    inside = least + _SHARE * (most - least)
    return setting if least < (setting := round(inside, 1) + _WORST_DIGITS) < most else inside


def _recovering(instrument: Any, then: Callable[[], object]) -> RehearsalStep:
    def run() -> None:
        instrument.recover()
        then()

    return RehearsalStep("recovery", "any job that meets a fault", run)


def _laser(laser: Any, limit_a: float, tec: bool) -> Script:
    """Nothing here enables the output."""
    lower = "Lower laser.max_current to what the controller can give."
    resolution = "Check the steps of its set-point against the driver's options."
    steps = [
        RehearsalStep("switching off", _EVERY_JOB, laser.switch_off),
        RehearsalStep("the status", _EVERY_JOB, laser.status),
        RehearsalStep("the limit", _EVERY_JOB, lambda: laser.prepare(limit_a), lower),
        RehearsalStep("a set-point", _EVERY_JOB, lambda: try_set_point(laser, limit_a), resolution),
        _recovering(laser, laser.status),
    ]
    if tec:
        steps.append(RehearsalStep("the TEC's state", _EVERY_JOB, laser.tec_on))
    if hasattr(laser, "switch_on_delay_s"):
        steps.append(RehearsalStep("the switch-on delay", _EVERY_JOB, laser.switch_on_delay_s))
    return Script(steps, laser.switch_off, independent=True)


def _wavelength_hint(role: str) -> str:
    return f"Check that the {role} covers laser.wavelength, and its options in the bench file."


def _attenuator(attenuator: Any, wavelength_m: float) -> Script:
    span: list[float] = []

    def set_up() -> None:
        span[:] = attenuator.prepare(wavelength_m)

    def move() -> None:
        least, most = span
        for setting in (least, _off_grid(least, most), most):
            setter_of(attenuator)(setting)
            attenuator.confirm()
        if both := getattr(attenuator, "confirm_and_set", None):
            both(most)

    def leave() -> None:
        if span:
            setter_of(attenuator)(span[1])

    steps = [
        RehearsalStep("setting up", _EVERY_JOB, set_up, _wavelength_hint("attenuator")),
        RehearsalStep("moving", _EVERY_JOB, move),
        _recovering(attenuator, attenuator.confirm),
    ]
    if hasattr(attenuator, "load"):
        steps.append(RehearsalStep("uploads", _IN_REAL_TIME, lambda: _play_waveforms(attenuator)))
    if mark_periods := getattr(attenuator, "mark_periods", None):
        steps.append(RehearsalStep("the sync output", "a playback campaign", mark_periods))
    return Script(steps, leave)


def _generator(generator: Generator) -> Script:
    def hold() -> None:
        low_v, high_v = generator.span_v
        for volts in (low_v, high_v, _off_grid(low_v, high_v)):
            generator.hold(volts)
            generator.confirm()

    steps = [
        RehearsalStep("setting up", _EVERY_JOB, generator.prepare),
        RehearsalStep("steady voltages", _EVERY_JOB, hold),
        _recovering(generator, generator.confirm),
        RehearsalStep(
            "uploads", f"{_WITH_WAVEFORMS} and a scope", lambda: _play_waveforms(generator)
        ),
    ]
    return Script(steps, generator.switch_off)


def _play_waveforms(generator: Generator) -> None:
    """A short one across the whole span, and one that nearly fills the memory."""
    limits, (low_v, high_v) = generator.waveform_limits(), generator.span_v
    least = max(limits.least_points, limits.block_points)
    most = max(least, min(limits.memory - 2 * least, MOST_POINTS))
    waveforms = [
        np.linspace(low_v, high_v, least),
        np.linspace(high_v, _off_grid(low_v, high_v), most),
    ]
    generator.load(waveforms, min(_RATE_HZ, limits.most_rate_hz))
    for index in range(len(waveforms)):
        generator.play(index)
        generator.confirm()


def _detector(detector: Any, wavelength_m: float) -> Script:
    def set_up() -> None:
        detector.prepare(wavelength_m)
        detector.read()

    def captures() -> None:
        limits = detector.capture_limits()
        interval_s = max(1e-7, limits.least_interval_s)
        for samples in _lengths(limits.most_samples):
            detector.capture(samples * interval_s, interval_s)

    def long_records() -> None:
        limits = detector.record_limits()
        for samples in _lengths(limits.most_samples):
            interval_s = max(
                round_to_step(_LONG_RECORD_S / samples, up=True), limits.least_interval_s
            )
            top_v, duration_s = limits.full_scales_v[-1], samples * interval_s
            detector.capture_on(top_v, duration_s, interval_s, detector.heartbeat)

    steps = [
        RehearsalStep("setting up and reading", _EVERY_JOB, set_up, _wavelength_hint("detector")),
        _recovering(detector, detector.read),
    ]
    if isinstance(detector, Recorder):
        steps.append(RehearsalStep("captures", _WITH_WAVEFORMS, captures))
    if isinstance(detector, LongRecorder):
        steps.append(RehearsalStep("long records", _IN_REAL_TIME, long_records))
    return Script(steps)


def _lengths(most: int) -> list[int]:
    """One in each decade, since each may need another depth of memory."""
    most = min(most, MOST_POINTS)
    return [*(each for each in (4000, 40_000, 400_000, 4_000_000) if each < most / 2), most]
