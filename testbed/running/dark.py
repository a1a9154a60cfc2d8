"""The bench's own noise, as the receiver's matched filter sees it with the light off."""

import math
from collections.abc import Mapping
from statistics import fmean

import numpy as np

from ...calibration import Calibration
from ...calibration.bench.modulator.player import CaptureLayout
from ...core.modem import Format, own_noise
from ...drivers.rig import Rig, open_rig
from ...drivers.safety.stopping import Stop
from ...errors import Refused
from ..planning.frames import layout_of
from ..settings.bench import Bench

_CAPTURES = 24  # Each holds two frames' time, and together they give the noise to 0.05 dB.


def dark_noise(
    forms: Mapping[float, Format], bench: Bench, calibration: Calibration, stop: Stop
) -> dict[float, float]:
    """One symbol's deviation in volts, for the frame of each rate. It gives no light.

    A calibration cannot know it: it depends on the noise's spectrum, and on how finely the
    oscilloscope samples a capture of this very length.
    """
    layouts = {rate: layout_of(form, calibration) for rate, form in forms.items()}
    limits, wavelength_m = bench.limits(calibration), bench.tables.laser.wavelength_m
    with open_rig(bench.connections, limits, wavelength_m, stop=stop) as rig:
        calibration.require(rig.identities, wavelength_m)
        return {rate: _measure(rig, forms[rate], layout) for rate, layout in layouts.items()}


def _measure(rig: Rig, form: Format, layout: CaptureLayout) -> float:
    interval_s, noises = 1 / (form.symbol_rate * layout.samples_per_symbol), []
    for _ in range(_CAPTURES):
        capture = rig.capture(layout.duration_s, interval_s)
        halves = np.array_split(capture.volts, 2)
        noises += [own_noise(form, half, capture.interval_s) for half in halves]
    if not (noise_v := math.sqrt(fmean(noise**2 for noise in noises))):
        raise Refused(
            'code.noise = "bench" needs noise, and the oscilloscope shows none in the dark. '
            "Amplify the photodiode's signal."
        )
    return noise_v
