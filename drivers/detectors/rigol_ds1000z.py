"""A photodiode on a Rigol DS1000Z or MSO1000Z oscilloscope."""

from ..readback import Settings
from .ranging import quickest_interval_s, round_to_step
from .rigol import Rigol

_DIVISIONS = 12
_DEPTHS = (12_000, 120_000, 1_200_000, 12_000_000)  # with one channel on
_SPARE = 1.25  # It may sample that much faster than the depth and the time base suggest.


class RigolDs1000z(Rigol):
    description = "Photodiode on a Rigol DS1000Z or MSO1000Z oscilloscope"
    models = r"Rigol[^,]*,(DS|MSO)1\d{3}Z"
    screen_points, chunk_points = 1200, 250_000

    @property
    def most_points(self) -> int:
        return round(_DEPTHS[-1] / _SPARE)

    def recording(self, duration_s: float, interval_s: float) -> Settings:
        interval_s = max(
            round_to_step(interval_s, up=False), round_to_step(duration_s / _DEPTHS[-1], up=True)
        )
        needed = _SPARE * duration_s / interval_s
        depth = next((each for each in _DEPTHS if each >= needed), _DEPTHS[-1])
        interval_s = min(interval_s, round_to_step(quickest_interval_s(depth, duration_s), up=True))
        return self.single_channel() | {
            ":TIM:SCAL": float(f"{interval_s * depth / _DIVISIONS:.3g}"),
            ":ACQ:MDEP": depth,
            ":WAV:MODE": "RAW",
        }
