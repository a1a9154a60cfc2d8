"""How far the light may be dimmed before the bench's own noise spoils a verdict."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...calibration import Calibration
from ...core import Plan
from ...core.checks import Floats
from ...errors import Refused
from .frames import frames_of, wanted_noise

# The signal at a threshold, in deviations of the noise. Noise raises the outage by about
# 2.5/ratio², so under 1% at the first of these.
_CLEAR_OF_NOISE, _IN_NOISE = 20.0, 3.0
# A capture's own noise is only estimated, so it should be a small part of the whole.
_OWN_SHARE = 0.3


class NoiseLimit(NamedTuple):
    """`judge` takes a headroom in dB, and gives its warnings or refuses it."""

    most_headroom_db: float
    judge: Callable[[float], list[str]]


def reading_limit(signal: float, calibration: Calibration) -> NoiseLimit:
    """For verdicts from readings. `signal` is the one at a threshold, with no headroom."""
    clear_db = 10 * math.log10(signal / max(calibration.detector.noise, 1e-300))

    def judge(headroom_db: float) -> list[str]:
        ratio = 10 ** min((clear_db - headroom_db) / 10, 300)
        if ratio < _IN_NOISE:
            raise Refused(
                "a round's threshold lies in the detector's noise (the signal there is "
                f"{ratio:.2g} times the noise), so its verdicts would be wrong. Lower snr_db or "
                "the headroom, raise power_scale, or average more in the detector."
            )
        text = (
            f"the signal at a threshold is only {ratio:.2g} times the detector's noise, which "
            "will move the outage from the theory's by some percent."
        )
        return [text] if ratio < _CLEAR_OF_NOISE * (1 - 1e-9) else []

    return NoiseLimit(clear_db - 10 * math.log10(_CLEAR_OF_NOISE), judge)


def capture_limit(
    plan: Plan, fades: Floats, calibration: Calibration, per_watt: float
) -> NoiseLimit:
    """For coded packets, whose noise can be added to and never taken from.

    `fades` are those at which each round's verdict changes. `per_watt` is with no headroom.
    """
    root = math.sqrt(frames_of(plan, calibration).layout.samples_per_symbol)
    capture = calibration.modulator.capture if calibration.modulator else None
    assert capture is not None  # or there would be no frames
    strongest_w = float(
        (np.maximum.accumulate(plan.powers_w) * np.nan_to_num(fades, posinf=0)).max()
    )

    def excess(headroom_db: float, signal_w: float) -> float:
        dimmed = per_watt * 10 ** (-headroom_db / 10)
        return max(capture.noise_v(signal_w * dimmed), 1e-300) / root / wanted_noise(plan, dimmed)

    def judge(headroom_db: float) -> list[str]:
        if (ratio := excess(headroom_db, strongest_w)) <= 1:
            return []
        remedy = "Lower snr_db or the headroom, or raise power_scale."
        if excess(headroom_db, 0) < ratio / 2:
            remedy = "It grows with the oscilloscope's range: lower the rate or the symbol rate."
        raise Refused(
            "the bench is too noisy: near a threshold its own noise is "
            f"{20 * math.log10(ratio):.1f} dB over all that snr_db allows. {remedy}"
        )

    return NoiseLimit(10 * math.log10(_OWN_SHARE / excess(0, 0)), judge)
