"""The distribution of the fades as the detector saw them, in bounded memory."""

import math
from dataclasses import dataclass

import numpy as np

from ...calibration import Calibration
from ...testbed.planning.staging import Stage
from ...testbed.records import Packet

_STEP_DB, _SPAN_DB = 2.0, (-60.0, 10.0)
_CLEAR_OF_NOISE = 5


@dataclass(frozen=True)
class Fades:
    """The share of packets with z below each level, measured and by the model."""

    packets: int
    level_db: tuple[float, ...]
    measured: tuple[float, ...]
    model: tuple[float, ...]


class FadeCounter:
    """z = (reading − dark)/(power × `per_watt`), from each packet's strongest round.

    Packets count by their sampling weight. The levels keep inside the attenuator's range and
    above the detector's noise, so that a clipped or drowned fade still falls on its true side.
    """

    def __init__(self, stage: Stage, calibration: Calibration, per_watt: float) -> None:
        self._dark, self._per_watt = calibration.detector.dark, per_watt
        noise_z = calibration.detector.noise / (per_watt * max(stage.plan.powers_w))
        low_db = max(_SPAN_DB[0], 10 * math.log10(max(_CLEAR_OF_NOISE * noise_z, 1e-300)))
        high_db = _SPAN_DB[1]
        if calibration.attenuator:
            low_db = max(low_db, stage.headroom_db - calibration.attenuator.range_db + 1)
            high_db = min(high_db, stage.headroom_db - 1)
        self._level_db = _STEP_DB * np.arange(math.ceil(low_db / _STEP_DB), high_db / _STEP_DB)
        self._levels = 10 ** (self._level_db / 10)
        self._model = np.asarray(stage.plan.scenario.channel.cdf(self._levels))
        self._weights = np.zeros(self._levels.size + 1)
        self._packets = 0

    def add(self, packets: list[Packet]) -> None:
        rows = [(*max(packet.rounds)[:2], packet.weight) for packet in packets]
        power_w, reading, weight = np.reshape([row for row in rows if row[0]], (-1, 3)).T
        self._packets += weight.size
        z = (reading - self._dark) / (power_w * self._per_watt)
        self._weights += np.bincount(np.searchsorted(self._levels, z), weight, self._weights.size)

    def fades(self) -> Fades:
        below = np.cumsum(self._weights)
        measured = below[:-1] / (below[-1] or 1.0)
        columns = (tuple(each.tolist()) for each in (self._level_db, measured, self._model))
        return Fades(self._packets, *columns)
