"""A photodiode on a Keysight (Agilent) InfiniiVision oscilloscope."""

import re

from ..readback import Settings
from .ranging import CENTRE_DIVISIONS, Scaling, rung
from .scope import PREAMBLE, Scope, common_settings

_IMPEDANCES = {"1 Mohm": "ONEM", "50 ohm": "FIFT"}
_READING_POINTS = 1000


class KeysightInfiniiVision(Scope):
    description = "Photodiode on a Keysight InfiniiVision oscilloscope"
    models = r"(Keysight|Agilent)[^,]*,(DSO|MSO|EDU)(-?X ?\d|[567]\d{3})"

    _points = _READING_POINTS

    @property
    def most_points(self) -> int:
        return 100_000 if re.search(r"X ?[12]", self.identity.model) else 1_000_000

    def settings(self, channel: int) -> Settings:
        settings = common_settings(channel)
        settings[":TRIG:SWE"] = "AUTO"  # steady light has no edge to trigger on
        settings[":WAV:UNS"] = 1
        if impedance := self.options["impedance"]:
            settings[f":CHAN{channel}:IMP"] = _IMPEDANCES[impedance]
        return settings

    def window(self, division_s: float) -> Settings:
        self._points = _READING_POINTS
        return {":TIM:SCAL": division_s, ":WAV:POIN:MODE": "NORM"}

    def recording(self, duration_s: float, interval_s: float) -> Settings:
        """What is sent spans the screen, however few its points."""
        division_s = rung(duration_s / 10, up=True)
        points = round(rung(10 * division_s / interval_s, up=True))
        self._points = min(max(points, _READING_POINTS), self.most_points)
        return {":TIM:SCAL": division_s, ":WAV:POIN:MODE": "MAX"}

    def vertical(self, channel: int, scale_v: float) -> Settings:
        return {
            f":CHAN{channel}:SCAL": scale_v,
            f":CHAN{channel}:OFFS": CENTRE_DIVISIONS * scale_v,
        }

    def acquire(self, channel: int) -> Scaling:
        # The count that reads back depends on the last trace, so it is sent and not compared.
        message = f":DIG CHAN{channel};:WAV:POIN {self._points};:WAV:PRE?"
        (preamble,) = self.query(message, PREAMBLE)
        interval_s, _, _, step_v, origin_v, reference = map(self.number, preamble.split(",")[4:])
        return Scaling(step_v, origin_v - reference * step_v, interval_s)

    def fetch(self, count: int | None) -> bytes:
        return self.block(":WAV:DATA?")
