"""How the bench observes a round: as a reading of steady light, or as the capture of a frame.

`detection_of` chooses one. Planning and results ask it, and never which it is.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ...calibration import Calibration
from ...core import Plan
from ...core.modem import Format
from ...errors import Fix, Refused
from ..parts.faders import NoiseLimit
from ..settings import units
from .frames import frames_of, wanted_noise
from .noise import bench_noise_limit, capture_limit, reading_limit

_SAMPLE_BYTES = 4
_FINER = 2.5  # A scope may take that many times the samples asked for.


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


_DECODING_S = 0.012  # for a round of 1024 bits
_WATERFALL_DB = 0.15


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
    def noise_limit(
        self, calibration: Calibration, per_watt: float, dark_v: float | None = None
    ) -> NoiseLimit:
        """`dark_v` is one symbol's noise in the dark, where a run has measured it."""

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

    def noise_limit(
        self, calibration: Calibration, per_watt: float, dark_v: float | None = None
    ) -> NoiseLimit:
        plan, probe = self.plan, math.inf
        if plan.method == "feedback" and not plan.policy.ack_only:
            probe = plan.powers_w[0] * float(plan.lookup.deciding_fades[-1]) * per_watt
        return reading_limit(self.signal_over_dark(per_watt), probe, calibration)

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

    def noise_limit(
        self, calibration: Calibration, per_watt: float, dark_v: float | None = None
    ) -> NoiseLimit:
        return capture_limit(self.plan, self.plan.lookup.deciding_fades, calibration, per_watt)

    def noise_to_add(self, per_watt: float) -> float:
        return wanted_noise(self.plan, per_watt)


class BenchNoise(Captures):
    """No noise is added: the light is dimmed until the bench's own gives the SNR."""

    noise = "bench"

    def noise_limit(
        self, calibration: Calibration, per_watt: float, dark_v: float | None = None
    ) -> NoiseLimit:
        return bench_noise_limit(self.plan, self.form, calibration, per_watt, dark_v)

    def lines(self) -> list[str]:
        return [*super().lines(), "The SNR is that of the bench's own noise in the dark"]


def detection_of(plan: Plan) -> Detection:
    if (code := plan.scenario.code) is None:
        return Readings(plan)
    return BenchNoise(plan) if code.noise == "bench" else AddedNoise(plan)
