"""A photodiode on a 12-bit Rigol DHO800 or DHO900 oscilloscope."""

from dataclasses import replace

import numpy as np

from ..readback import Settings, Value
from ..roles import RecordLimits
from ..scpi import NUMBER
from .ranging import quickest_interval_s, round_to_step
from .rigol import Rigol

_DIVISIONS = 10
_DEPTHS = (1000, 10_000, 100_000, 1_000_000, 5_000_000, 10_000_000, 25_000_000)  # one channel on
_READING_DEPTH = 10_000  # A deep memory would slow each reading.
_MOST_STEPS = 4
_RATES_HZ = (
    1e3, 2e3, 5e3, 10e3, 20e3, 50e3, 100e3, 125e3, 250e3, 500e3,
    1.25e6, 2.5e6, 6.25e6, 12.5e6, 31.25e6, 62.5e6, 156.25e6, 312.5e6, 625e6, 1.25e9,
)  # fmt: skip


class RigolDho(Rigol):
    description = "Photodiode on a 12-bit Rigol DHO800 or DHO900 oscilloscope"
    models = r"Rigol[^,]*,DHO[89]\d\d(?!\d)"
    bits, code_type = 12, np.dtype("<u2")
    screen_points, chunk_points = 1000, 1_000_000
    usb_read_bytes = 4000  # A real DHO804 cut its reply short at any longer read.

    def configure(self) -> None:
        super().configure()
        self._recordings: dict[tuple[float, float], Settings] = {}

    @property
    def most_points(self) -> int:
        return _DEPTHS[-1]

    def record_limits(self) -> RecordLimits:
        return replace(super().record_limits(), rates_hz=_RATES_HZ)

    def settings(self, channel: int) -> Settings:
        # From 50 ms a division it would roll by itself, and then takes no single trace.
        return {":TIM:ROLL": 0} | super().settings(channel) | {":WAV:FORM": "WORD"}

    def window(self, division_s: float) -> Settings:
        return {":ACQ:MDEP": _READING_DEPTH} | super().window(division_s)

    def put(self, header: str, value: Value) -> None:
        super().put(header, value)
        if header == ":ACQ:MDEP":  # Its count of points follows a new depth only on entering RAW.
            self.apply({":WAV:MODE": "NORM"})

    def recording(self, duration_s: float, interval_s: float) -> Settings:
        """The least depth that will do, since each trace lasts until the memory is full."""
        if (key := (duration_s, interval_s)) not in self._recordings:
            for depth in _DEPTHS:
                if depth * interval_s < duration_s * (1 - 1e-9) and depth != _DEPTHS[-1]:
                    continue
                settings: Settings = {
                    **self.single_channel(),
                    ":ACQ:MDEP": depth,
                    ":WAV:MODE": "RAW",
                }
                self.apply(settings)
                settings[":TIM:SCAL"], fine_enough = self._division_s(depth, *key)
                if fine_enough:
                    break
            self._recordings[key] = settings
        return self._recordings[key]

    def _division_s(self, depth: int, duration_s: float, interval_s: float) -> tuple[float, bool]:
        """The slowest time base that samples finely enough while the memory holds the record, or
        else the nearest to that; and which it is.

        The guide does not say which rate a depth and a time base give, so the scope is asked.
        """
        self.send(":RUN")
        aim_s = min(interval_s, quickest_interval_s(depth, duration_s))
        best_s = division_s = round_to_step(aim_s * depth / _DIVISIONS, up=True)
        for _ in range(_MOST_STEPS):
            self.apply({":TIM:SCAL": division_s})
            rate_hz = self.number(self.query(":ACQ:SRAT?", NUMBER)[0])
            if rate_hz * duration_s > depth * (1 + 1e-9):
                break
            if rate_hz * interval_s > 1 - 1e-6:
                return division_s, True
            best_s, division_s = division_s, round_to_step(0.9 * division_s, up=False)
        return best_s, False

    def upset(self, problem: str) -> Exception:
        self._recordings.clear()
        return super().upset(problem)
