"""The distribution of the fades as the detector measured them, in bounded memory."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from ...calibration import Calibration
from ...testbed.planning.staging import Stage, playable
from ...testbed.records import Packet

_STEP_DB, _SPAN_DB = 2.0, (-60.0, 10.0)
_LEAST_SNR = 5
_NEWEST = 200  # packets


@dataclass(frozen=True)
class Fades:
    """The share of packets with z below each level, measured and by the model.

    Adaptive packets are no sample of the channel, so they have `placed` and no `measured`: the
    newest ones' z in dB, each with the share of the model's fades below the fade that was drawn.
    """

    packets: int
    level_db: tuple[float, ...]
    measured: tuple[float, ...]
    model: tuple[float, ...]
    placed: tuple[tuple[float, float], ...] | None = None


class FadeCounter:
    """z = (reading − dark)/(power × `per_watt`), from each packet's strongest round.

    Under correlated fading it is the first transmitted round, as a later one is sent only after a
    deep fade, which would bias it.
    Packets count by their sampling weight. The levels keep inside the attenuator's range and
    above the detector's noise, so that a fade beyond either is still on the right side of each.
    """

    def __init__(
        self, stage: Stage, calibration: Calibration, per_watt: float, *, adaptive: bool
    ) -> None:
        self._dark, self._per_watt = calibration.detector.dark, per_watt
        self._channel, powers_w = stage.plan.scenario.channel, stage.plan.powers_w
        self._rounds = stage.plan.scenario.process.first_fade(powers_w)
        power_w = max(powers_w[self._rounds])
        self._least_signal = _LEAST_SNR * calibration.detector.noise
        noise_db, least_db, most_db = (
            10 * math.log10(max(z, 1e-300))
            for z in (self._least_signal / (per_watt * power_w), *playable(stage, calibration))
        )
        low_db, high_db = max(_SPAN_DB[0], noise_db, least_db + 1), min(_SPAN_DB[1], most_db - 1)
        self._level_db = _STEP_DB * np.arange(math.ceil(low_db / _STEP_DB), high_db / _STEP_DB)
        self._levels = 10 ** (self._level_db / 10)
        self._model = np.asarray(self._channel.cdf(self._levels))
        self._weights = np.zeros(self._levels.size + 1)
        self._placed: deque[tuple[float, float]] | None = (
            deque(maxlen=_NEWEST) if adaptive else None
        )
        self._packets = 0

    def add(self, packets: list[Packet]) -> None:
        # A policy of the user's own may have sent nothing in those rounds.
        packets = [p for p in packets if any(each.power_w for each in p.rounds[self._rounds])]
        strongest = [(max(p.rounds[self._rounds]), p.weight) for p in packets]
        rows = [(each.power_w, each.reading, weight) for each, weight in strongest]
        power_w, reading, weight = np.reshape(rows, (-1, 3)).T
        self._packets += weight.size
        z = (reading - self._dark) / (power_w * self._per_watt)
        self._weights += np.bincount(np.searchsorted(self._levels, z), weight, self._weights.size)
        if self._placed is not None:
            for packet, signal, seen in zip(packets, reading - self._dark, z, strict=True):
                if packet.fade and not packet.clipped and signal > self._least_signal:
                    self._placed.append((10 * math.log10(seen), packet.fade))

    def fades(self) -> Fades:
        level_db, model = tuple(self._level_db.tolist()), tuple(self._model.tolist())
        if self._placed is not None:
            seen_db, drawn = np.reshape(self._placed, (-1, 2)).T
            shares = np.asarray(self._channel.cdf(drawn)).tolist() if drawn.size else []
            placed = tuple(zip(seen_db.tolist(), shares, strict=True))
            return Fades(self._packets, level_db, (), model, placed)
        below = np.cumsum(self._weights)
        measured = below[:-1] / (below[-1] or 1.0)
        return Fades(self._packets, level_db, tuple(measured.tolist()), model)
