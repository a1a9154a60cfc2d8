"""How far the light may be dimmed before the bench's own noise decides a packet."""

import math

import numpy as np

from ...calibration import Calibration
from ...calibration.bench.modulator import capture_model
from ...core import Plan
from ...core.checks import Floats
from ...core.modem import Format
from ...errors import Fix, Refused
from ..parts.faders import NoiseLimit
from ..settings import units
from .frames import frames_of, layout_of, wanted_noise

# The signal at a threshold, in deviations of the noise. Noise raises the outage by about
# 2.5/ratio², so under 1% at the first of these.
_CLEAR_OF_NOISE, _IN_NOISE = 20.0, 3.0
# A capture's own noise is only estimated, so it should be a small part of the whole.
_OWN_SHARE = 0.3
# In dB of light: how well the noise is known from dark captures, and from the calibration alone.
_MEASURED_DB, _ESTIMATED_DB = 0.1, 5.0


def reading_limit(signal: float, probe: float, calibration: Calibration) -> NoiseLimit:
    """For ACKs from readings. `signal` is the one at a threshold, with no headroom.

    `probe` is the least signal from which feedback must judge a fade, or inf.
    """
    clear_db = 10 * math.log10(signal / max(calibration.detector.noise, 1e-300))

    def check(headroom_db: float) -> list[str]:
        ratio = 10 ** min((clear_db - headroom_db) / 10, 300)
        if ratio < _IN_NOISE:
            raise Refused(
                "a round's threshold lies in the detector's noise (the signal there is "
                f"{ratio:.2g} times the noise), so its ACKs would be wrong. Lower snr_db or "
                "the headroom, raise power_scale, or average more in the detector."
            )
        text = (
            f"the signal at a threshold is only {ratio:.2g} times the detector's noise, which "
            "will move the outage from the theory's by some percent."
        )
        if ratio < _CLEAR_OF_NOISE * (1 - 1e-9):
            return [text]
        if (ratio := ratio * probe / signal) < _CLEAR_OF_NOISE:
            return [
                f"in the deepest fade that decodes, the first round's signal is only {ratio:.2g} "
                "times the detector's noise. Feedback will misjudge such fades, and may spend more "
                "than planned. Raise power.average or power_scale, or average more in the detector."
            ]
        return []

    return NoiseLimit(clear_db - 10 * math.log10(_CLEAR_OF_NOISE), check)


def capture_limit(
    plan: Plan, fades: Floats, calibration: Calibration, per_watt: float
) -> NoiseLimit:
    """For coded packets, whose noise can be added to and never taken from.

    `fades` are those at which each round's decision changes. `per_watt` is with no headroom.
    """
    root = math.sqrt(frames_of(plan, calibration).layout.samples_per_symbol)
    capture = capture_model(calibration)
    strongest_w = float(
        (np.maximum.accumulate(plan.powers_w) * np.nan_to_num(fades, posinf=0)).max()
    )

    def excess(headroom_db: float, signal_w: float) -> float:
        dimmed = per_watt * 10 ** (-headroom_db / 10)
        return max(capture.noise_v(signal_w * dimmed), 1e-300) / root / wanted_noise(plan, dimmed)

    def check(headroom_db: float) -> list[str]:
        if (ratio := excess(headroom_db, strongest_w)) <= 1:
            return []
        remedy = "Lower snr_db or the headroom, or raise power_scale."
        if excess(headroom_db, 0) < ratio / 2:
            remedy = "It grows with the oscilloscope's range: lower the rate or the symbol rate."
        raise Refused(
            "the bench is too noisy: near a threshold its own noise is "
            f"{20 * math.log10(ratio):.1f} dB over all that snr_db allows. {remedy}"
        )

    return NoiseLimit(10 * math.log10(_OWN_SHARE / excess(0, 0)), check)


def estimated_noise(form: Format, calibration: Calibration) -> float:
    """Roughly, one symbol's deviation in the dark, if the calibration's noise is white."""
    samples = layout_of(form, calibration).samples_per_symbol
    return max(capture_model(calibration).scope.noise_v, 1e-300) / math.sqrt(samples)


def bench_noise_limit(
    plan: Plan, form: Format, calibration: Calibration, per_watt: float, dark_v: float | None
) -> NoiseLimit:
    """For coded packets with no noise added: the headroom at which the bench's own gives the SNR.

    `dark_v` is one symbol's deviation in the dark. Until it is measured, only a bench that is far
    off is refused. `per_watt` is with no headroom.
    """
    snr_db, noise_v = plan.scenario.snr_db, dark_v or estimated_noise(form, calibration)
    needed_db = 10 * math.log10(wanted_noise(plan, per_watt) / noise_v)
    slack_db = _MEASURED_DB if dark_v else _ESTIMATED_DB
    noise = f"{'' if dark_v else 'about '}{units.show(noise_v, 'V', 3)} a symbol"

    def rescale(change_db: float) -> str:
        verb = "Lower" if change_db > 0 else "Raise"
        return f"{verb} power_scale by a factor of {10 ** (abs(change_db) / 10):.3g}"

    def check(headroom_db: float) -> list[str]:
        if needed_db < -slack_db:
            lower_db = math.floor(snr_db + 2 * needed_db)
            raise Refused(
                f"the bench is too noisy. With no attenuation at all, its own noise ({noise}) "
                f"gives an SNR of only {snr_db + 2 * needed_db:.1f} dB. {rescale(needed_db)}, or "
                "lower snr_db.",
                fixes=[Fix(f"Use an SNR of {lower_db} dB", {"channel.snr_db": lower_db})],
            )
        if abs(short_db := needed_db - headroom_db) <= slack_db + 1e-9:
            return []
        cause, remedy = "has no attenuator", rescale(short_db)
        if calibration.attenuator:
            cause, remedy = "has a fixed attenuator.headroom", "Remove that key"
        raise Refused(
            f"the bench {cause}, so its own noise ({noise}) gives an SNR of "
            f'{snr_db + 2 * short_db:.1f} dB. {remedy}, or use snr_db = "measured".',
            fixes=[Fix("Use the bench's own SNR", {"channel.snr_db": "measured"})],
        )

    def out_of_range(short_db: float) -> str:
        if short_db < 0:
            return (
                f"The bench's own noise ({noise}) needs {-short_db:.1f} dB more light than the "
                f'attenuator passes. {rescale(short_db)}, or use code.noise = "added".'
            )
        return (
            f"The attenuator is {short_db:.1f} dB short of dimming the light to the bench's own "
            f"noise ({noise}). {rescale(short_db)}, put a fixed attenuator in the path and "
            'calibrate again, or use code.noise = "added".'
        )

    spread_db = 0.0 if dark_v else slack_db
    return NoiseLimit(
        needed_db, check, (needed_db - spread_db, needed_db + spread_db), out_of_range
    )
