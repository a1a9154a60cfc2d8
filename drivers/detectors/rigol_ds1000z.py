"""A photodiode on a Rigol DS1000Z or MSO1000Z oscilloscope."""

from ..scpi import form
from .scope import CENTRE_DIVISIONS, PREAMBLE, Scaling, Scope, common_settings

_STATUS = form("TD|WAIT|RUN|AUTO|STOP")
_ARMING_S = 0.3


class RigolDs1000z(Scope):
    description = "Photodiode on a Rigol DS1000Z or MSO1000Z oscilloscope"
    models = r"Rigol[^,]*,(DS|MSO)1\d{3}Z"
    chains = False

    def settings(self, channel: int, division_s: float) -> dict[str, str | float]:
        return common_settings(channel, division_s) | {
            ":WAV:MODE": "NORM",
            ":WAV:STAR": 1,
            ":WAV:STOP": 1200,
        }

    def vertical(self, channel: int, scale_v: float) -> dict[str, str | float]:
        # Rigol's offset moves the trace, where Keysight's moves the screen.
        return {
            f":CHAN{channel}:SCAL": scale_v,
            f":CHAN{channel}:OFFS": -CENTRE_DIVISIONS * scale_v,
        }

    def acquire(self, channel: int) -> Scaling:
        self.send(":SING")
        armed = False
        for waited_s in self.polls():
            (status,) = self.exchange(":TRIG:STAT?", _STATUS)
            if status == "WAIT":
                self.send(":TFOR")  # steady light has no edge to trigger on
            # It may still say STOP from the trace before, or may have triggered on noise already.
            if status == "STOP" and (armed or waited_s > min(_ARMING_S, self.link.timeout_s / 2)):
                break
            armed = armed or status != "STOP"
        (preamble,) = self.query(":WAV:PRE?", PREAMBLE)
        step_v, origin, reference = map(self.number, preamble.split(",")[7:])
        return Scaling(step_v, -(origin + reference) * step_v)  # its origin is in codes
