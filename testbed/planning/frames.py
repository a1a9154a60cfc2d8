"""The frames that a coded point sends, and the noise that its SNR stands for."""

import math
from dataclasses import dataclass

import numpy as np

from ...calibration import Calibration
from ...calibration.bench.modulator import CaptureLayout, check_frames
from ...core import Plan
from ...core.modem import Format, versions
from ...core.modem.frame import SET_SIZE
from ...errors import Refused


@dataclass(frozen=True)
class Frames:
    """The generator holds a set of so many `payloads`, each in every redundancy version.

    `versions` holds one for each round that may have light.
    """

    form: Format
    versions: tuple[int, ...]
    layout: CaptureLayout
    payloads: int


def layout_of(form: Format, calibration: Calibration, frames: int = 1) -> CaptureLayout:
    """How a round is captured. Refuses so many frames if the bench cannot carry them."""
    blanks = [np.ones(form.frame_symbols)] * frames
    return check_frames(calibration, blanks, form.symbol_rate, form.samples_per_symbol)


def frames_of(plan: Plan, calibration: Calibration) -> Frames:
    """A whole set of payloads, or as many as the generator holds."""
    scenario = plan.scenario
    form, count = scenario.form, SET_SIZE
    powers_w = plan.powers_w if plan.policy.ack_only else [1.0] * scenario.rounds
    sent = tuple(each for each in versions(scenario.scheme, powers_w) if each is not None)
    while True:
        try:
            return Frames(form, sent, layout_of(form, calibration, count * len(set(sent))), count)
        except Refused:
            if count == 1:
                raise
            count //= 2


def wanted_noise(plan: Plan, per_watt: float) -> float:
    """One symbol's deviation at which γ = γ̄·P²·z², in the unit of a reading."""
    return per_watt / math.sqrt(10 ** (plan.scenario.snr_db / 10))
