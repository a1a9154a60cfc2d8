"""The frames that a coded point sends, and the noise that its SNR stands for."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ...calibration import Calibration
from ...calibration.bench.modulator.player import Layout, check_frames
from ...core import Plan
from ...core.checks import Floats
from ...core.modem import Format, transmit, versions
from ...errors import Refused

# With more than two levels, some payloads decode a little sooner than others.
_PAYLOADS = 8


@dataclass(frozen=True)
class Frames:
    """Each payload in each redundancy version. Equal ones need not be uploaded again.

    `versions` holds one for each round that has light.
    """

    form: Format
    versions: tuple[int, ...]
    layout: Layout
    payloads: NDArray[np.uint8] = field(compare=False, repr=False)
    levels: list[Floats] = field(compare=False, repr=False)

    def payload(self, packet: int) -> NDArray[np.uint8]:
        return np.asarray(self.payloads[packet % len(self.payloads)])

    def index(self, packet: int, sent_before: int) -> int:
        distinct = sorted(set(self.versions))
        version = distinct.index(self.versions[sent_before])
        return packet % len(self.payloads) * len(distinct) + version


def frames_of(plan: Plan, calibration: Calibration, seed: int = 0) -> Frames:
    """As many payloads as the generator holds. Refuses frames that the bench cannot carry."""
    scenario = plan.scenario
    assert scenario.code is not None
    form = scenario.code.format(scenario.rate)
    sent = tuple(each for each in versions(scenario.scheme, plan.powers_w) if each is not None)
    payloads = np.random.default_rng(seed).integers(0, 2, (_PAYLOADS, form.payload_bits), np.uint8)
    levels = [transmit(form, payload, each) for payload in payloads for each in sorted(set(sent))]
    count = _PAYLOADS
    while True:
        kept = levels[: count * len(set(sent))]
        try:
            layout = check_frames(calibration, kept, form.symbol_rate, form.samples_per_symbol)
        except Refused:
            if count == 1:
                raise
            count //= 2
        else:
            return Frames(form, sent, layout, payloads[:count], kept)


def wanted_noise(plan: Plan, per_watt: float) -> float:
    """One symbol's deviation at which γ = γ̄·P²·z², in the unit of a reading."""
    return per_watt / math.sqrt(10 ** (plan.scenario.snr_db / 10))
