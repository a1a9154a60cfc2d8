"""A photodiode on a Keysight (Agilent) InfiniiVision oscilloscope."""

from .scope import CENTRE_DIVISIONS, PREAMBLE, Scaling, Scope, common_settings


class KeysightInfiniiVision(Scope):
    description = "Photodiode on a Keysight InfiniiVision oscilloscope"
    models = r"(Keysight|Agilent)[^,]*,(DSO|MSO|EDU)(-?X ?\d|[567]\d{3})"

    def settings(self, channel: int, division_s: float) -> dict[str, str | float]:
        return common_settings(channel, division_s) | {
            ":TRIG:SWE": "AUTO",  # steady light has no edge to trigger on
            ":WAV:UNS": 1,
            ":WAV:POIN:MODE": "NORM",
        }

    def vertical(self, channel: int, scale_v: float) -> dict[str, str | float]:
        return {
            f":CHAN{channel}:SCAL": scale_v,
            f":CHAN{channel}:OFFS": CENTRE_DIVISIONS * scale_v,
        }

    def acquire(self, channel: int) -> Scaling:
        # The count that reads back depends on the last trace, so it is sent and not compared.
        (preamble,) = self.query(f":DIG CHAN{channel};:WAV:POIN 1000;:WAV:PRE?", PREAMBLE)
        step_v, origin_v, reference = map(self.number, preamble.split(",")[7:])
        return Scaling(step_v, origin_v - reference * step_v)
