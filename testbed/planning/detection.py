"""How the bench observes a round, as a reading or as a captured frame, and the noise it allows.

`detection_of` chooses one `Detection`. Planning and results ask it, and never which it is.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ...calibration import Calibration
from ...calibration.bench.modulator import CaptureLayout, capture_model, check_frames
from ...core import Plan
from ...core.modem import Format, versions
from ...core.modem.frame import SET_SIZE
from ...errors import Fix, Refused
from ..parts.faders import NoiseLimit
from ..settings import units

# The signal at a threshold, in deviations of the noise. Noise raises the outage by about
# 2.5/ratio², so under 1% at the first of these.
_CLEAR_OF_NOISE, _IN_NOISE = 20.0, 3.0
# A capture's own noise is only estimated, so it should be a small part of the whole.
_OWN_SHARE = 0.3
# In dB of light: how well the noise is known from dark captures, and from the calibration alone.
_MEASURED_DB, _ESTIMATED_DB = 0.1, 5.0
_MEASURED_SNR = Fix("Use the bench's own SNR", {"channel.snr_db": "measured"})
_SAMPLE_BYTES = 4
_FINER = 2.5  # A scope may take that many times the samples asked for.
_DECODING_S = 0.012  # for a round of 1024 bits
_WATERFALL_DB = 0.15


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


def estimated_noise(form: Format, calibration: Calibration) -> float:
    """Roughly, one symbol's deviation in the dark, if the calibration's noise is white."""
    samples = layout_of(form, calibration).samples_per_symbol
    return max(capture_model(calibration).scope.noise_v, 1e-300) / math.sqrt(samples)


def check_room(keep_bytes: float | None, plans: Sequence[Plan], calibration: Calibration) -> None:
    """The points share `keep_bytes` equally, and each must have space for its longest packet."""
    if not keep_bytes:
        return
    frames = [frames_of(plan, calibration) for plan in plans]
    samples = max(each.layout.samples * max(len(each.versions), _FINER) for each in frames)
    if keep_bytes < (needed := _SAMPLE_BYTES * samples * len(plans)):
        step = 10.0 ** (math.floor(math.log10(needed)) - 1)
        least = units.show(math.ceil(needed / step) * step, "B")
        points = f" at each of the {len(plans)} points" if len(plans) > 1 else ""
        raise Refused(
            f"run.keep_captures is {units.show(keep_bytes, 'B')}, too small for one packet's "
            f'captures{points}. Give at least "{least}", or remove the key.',
            fixes=[Fix(f"Keep {least}", {"run.keep_captures": least})],
        )


def deciding_signal_w(plan: Plan) -> float:
    """The least P·z, over the rounds so far, on which an ACK turns."""
    z = plan.lookup.deciding_fades
    transmitted = np.isfinite(z)
    return float((np.sqrt(np.cumsum(np.square(plan.powers_w)))[transmitted] * z[transmitted]).min())


@dataclass(frozen=True)
class Detection(ABC):
    """How a round is observed. `per_watt` is always the reading for 1 W of a round, at z = 1."""

    plan: Plan

    columns: ClassVar[dict[str, str]] = {}  # the titles and sources of an export's extra columns

    @property
    def form(self) -> Format | None:
        """The frame of a round, if it has one."""
        return None

    @abstractmethod
    def transmission(self, calibration: Calibration) -> float:
        """A round's mean light, over the steady light."""

    def signal_over_dark(self, per_watt: float) -> float | None:
        """The signal on which an ACK turns, if the calibration's dark level counts towards it."""
        return None

    @abstractmethod
    def noise_limit(self, calibration: Calibration, per_watt: float, dark_v: float) -> NoiseLimit:
        """`per_watt` is with no headroom. `dark_v` is one symbol's noise in the dark, or 0 unless
        a run has measured it."""

    def noise_to_add(self, per_watt: float) -> float | None:
        """The deviation that each symbol's noise is brought up to; None to add nothing."""
        return None

    @abstractmethod
    def threshold_spread_db(self, calibration: Calibration, per_watt: float) -> float:
        """The standard deviation of a threshold, in dB of fade."""

    @abstractmethod
    def round_s(self, calibration: Calibration) -> float:
        """How long a round takes to observe and decide."""

    def lines(self) -> list[str]:
        """What to tell the user of a round."""
        return []

    def json(self) -> dict[str, Any]:
        return {}


class Readings(Detection):
    """A round is one reading of steady light."""

    def transmission(self, calibration: Calibration) -> float:
        return 1.0

    def signal_over_dark(self, per_watt: float) -> float:
        return deciding_signal_w(self.plan) * per_watt

    def noise_limit(self, calibration: Calibration, per_watt: float, dark_v: float) -> NoiseLimit:
        plan, signal = self.plan, self.signal_over_dark(per_watt)
        probe = math.inf  # the least signal from which feedback must judge a fade
        if plan.method == "feedback" and not plan.policy.ack_only:
            probe = plan.powers_w[0] * float(plan.lookup.deciding_fades[-1]) * per_watt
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
                    "in the deepest fade that decodes, the first round's signal is only "
                    f"{ratio:.2g} times the detector's noise. Feedback will misjudge such fades, "
                    "and may spend more than planned. Raise power.average or power_scale, or "
                    "average more in the detector."
                ]
            return []

        return NoiseLimit(clear_db - 10 * math.log10(_CLEAR_OF_NOISE), check)

    def threshold_spread_db(self, calibration: Calibration, per_watt: float) -> float:
        return 10 / math.log(10) * calibration.detector.noise / self.signal_over_dark(per_watt)

    def round_s(self, calibration: Calibration) -> float:
        return calibration.detector.read_s


class Captures(Detection):
    """A round is a frame on the light, captured by an oscilloscope.

    A decoder takes its dark level from each frame. The two kinds differ in their noise.
    """

    noise: ClassVar[str]
    simulator: ClassVar[dict[str, Any]] = {  # what a simulated bench needs beyond the usual
        "generator": "keysight-33500b",
        "detector": "keysight-infiniivision",
    }
    columns: ClassVar = {
        "redundancy version": "version",
        "estimated snr (dB)": "receptions.snr_db",
        "clock offset (ppm)": "clock_ppm",
        "bit errors": "bit_errors",
        "bits": "bits",
        "iterations": "iterations",
        "crc holds": "crc",
        "undetected error": "undetected",
        "own noise (V)": "own_noise",
        "added noise (V)": "added_noise",
    }

    @property
    def form(self) -> Format:
        return self.plan.scenario.form

    def transmission(self, calibration: Calibration) -> float:
        return calibration.modulator.mean_transmission if calibration.modulator else 1.0

    def threshold_spread_db(self, calibration: Calibration, per_watt: float) -> float:
        return _WATERFALL_DB

    def round_s(self, calibration: Calibration) -> float:
        capture_s = frames_of(self.plan, calibration).layout.capture_s
        return capture_s + _DECODING_S * self.form.k / 1024

    def lines(self) -> list[str]:
        form = self.form
        return [
            f"{form.title} on {form.modulation.upper()}: {form.data_symbols:,} "
            f"symbols a round, and {form.frame_symbols - form.data_symbols:,} of preamble and guard"
        ]

    def json(self) -> dict[str, Any]:
        names = ("k", "n", "modulation", "data_symbols", "preamble_symbols", "guard_symbols")
        fields = {name: getattr(self.form, name) for name in names}
        return {"code": fields | {"symbol_rate_hz": self.form.symbol_rate, "noise": self.noise}}


class AddedNoise(Captures):
    """Noise is added to each capture in software, up to what the SNR allows."""

    noise = "added"

    def noise_limit(self, calibration: Calibration, per_watt: float, dark_v: float) -> NoiseLimit:
        """Noise can be added to, and never taken from."""
        plan, capture = self.plan, capture_model(calibration)
        root = math.sqrt(frames_of(plan, calibration).layout.samples_per_symbol)
        fades = np.nan_to_num(plan.lookup.deciding_fades, posinf=0)
        strongest_w = float((np.maximum.accumulate(plan.powers_w) * fades).max())

        def excess(headroom_db: float, signal_w: float) -> float:
            dimmed = per_watt * 10 ** (-headroom_db / 10)
            own_v = max(capture.noise_v(signal_w * dimmed), 1e-300) / root
            return own_v / wanted_noise(plan, dimmed)

        def check(headroom_db: float) -> list[str]:
            if (ratio := excess(headroom_db, strongest_w)) <= 1:
                return []
            remedy = "Lower snr_db or the headroom, or raise power_scale."
            if excess(headroom_db, 0) < ratio / 2:
                remedy = (
                    "It grows with the oscilloscope's range: lower the rate or the symbol rate."
                )
            raise Refused(
                "the bench is too noisy: near a threshold its own noise is "
                f"{20 * math.log10(ratio):.1f} dB over all that snr_db allows. {remedy}"
            )

        return NoiseLimit(10 * math.log10(_OWN_SHARE / excess(0, 0)), check)

    def noise_to_add(self, per_watt: float) -> float:
        return wanted_noise(self.plan, per_watt)


class BenchNoise(Captures):
    """No noise is added: the light is dimmed until the bench's own gives the SNR."""

    noise = "bench"

    def noise_limit(self, calibration: Calibration, per_watt: float, dark_v: float) -> NoiseLimit:
        """Until the noise is measured, only a bench that is far off is refused."""
        plan, form = self.plan, self.form
        snr_db, noise_v = plan.scenario.snr_db, dark_v or estimated_noise(form, calibration)
        needed_db = 10 * math.log10(wanted_noise(plan, per_watt) / noise_v)
        slack_db = _MEASURED_DB if dark_v else _ESTIMATED_DB
        noise = f"{'' if dark_v else 'about '}{units.show(noise_v, 'V', 3)} a symbol"

        def rescale(change_db: float) -> str:
            verb = "Lower" if change_db > 0 else "Raise"
            return f"{verb} power_scale by a factor of {10 ** (abs(change_db) / 10):.3g}"

        def fixes_when_noisy() -> list[Fix]:
            if calibration.attenuator is None:
                return [_MEASURED_SNR]
            # With no headroom left, the attenuator must still reach the deepest threshold.
            deepest, _ = plan.policy.fade_range(plan.scenario, plan.powers_w)
            if needed_db - 10 * math.log10(deepest) > calibration.attenuator.range_db:
                return []
            lower_db = math.floor(snr_db + 2 * needed_db)
            return [Fix(f"Use an SNR of {lower_db} dB", {"channel.snr_db": lower_db})]

        def check(headroom_db: float) -> list[str]:
            if needed_db < -slack_db:
                raise Refused(
                    f"the bench is too noisy. With no attenuation at all, its own noise ({noise}) "
                    f"gives an SNR of only {snr_db + 2 * needed_db:.1f} dB. {rescale(needed_db)}, "
                    "or lower snr_db.",
                    fixes=fixes_when_noisy(),
                )
            if abs(short_db := needed_db - headroom_db) <= slack_db + 1e-9:
                return []
            cause, remedy = "has no attenuator", rescale(short_db)
            if calibration.attenuator:
                cause, remedy = "has a fixed attenuator.headroom", "Remove that key"
            raise Refused(
                f"the bench {cause}, so its own noise ({noise}) gives an SNR of "
                f'{snr_db + 2 * short_db:.1f} dB. {remedy}, or use snr_db = "measured".',
                fixes=[_MEASURED_SNR],
            )

        def out_of_range(short_db: float) -> str:
            if short_db < 0:
                return (
                    f"The bench's own noise ({noise}) needs {-short_db:.1f} dB more light than "
                    f'the attenuator passes. {rescale(short_db)}, or use code.noise = "added".'
                )
            return (
                f"The attenuator is {short_db:.1f} dB short of dimming the light to the bench's "
                f"own noise ({noise}). {rescale(short_db)}, put a fixed attenuator in the path "
                'and calibrate again, or use code.noise = "added".'
            )

        spread_db = 0.0 if dark_v else slack_db
        return NoiseLimit(
            needed_db, check, (needed_db - spread_db, needed_db + spread_db), out_of_range
        )

    def lines(self) -> list[str]:
        return [*super().lines(), "The SNR is that of the bench's own noise in the dark"]


def detection_of(plan: Plan) -> Detection:
    if (code := plan.scenario.code) is None:
        return Readings(plan)
    return BenchNoise(plan) if code.noise == "bench" else AddedNoise(plan)
