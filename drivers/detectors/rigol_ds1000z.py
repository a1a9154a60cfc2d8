"""A photodiode on a Rigol DS1000Z or MSO1000Z oscilloscope."""

from collections.abc import Mapping
from typing import ClassVar

from ..options import Option, choice
from ..readback import Settings, Value
from ..scpi import form
from .ranging import CENTRE_DIVISIONS, Scaling, rung
from .scope import PREAMBLE, Scope, channels, common_settings

_STATUS = form("TD|WAIT|RUN|AUTO|STOP")
_ARMING_S = 0.3
_DIVISIONS, _SCREEN_POINTS = 12, 1200
_DEPTHS = (12_000, 120_000, 1_200_000)  # with one channel on
_SPARE = 1.25  # It may sample that much faster than the depth and the time base suggest.
_CHUNK = 250_000  # the most points in one reply


class RigolDs1000z(Scope):
    description = "Photodiode on a Rigol DS1000Z or MSO1000Z oscilloscope"
    models = r"Rigol[^,]*,(DS|MSO)1\d{3}Z"
    chains = False
    known_options: ClassVar[Mapping[str, Option]] = {
        **Scope.known_options,
        "impedance": choice(None, "1 Mohm"),
    }

    @property
    def most_points(self) -> int:
        return round(_DEPTHS[-1] / _SPARE)

    def settings(self, channel: int) -> Settings:
        return common_settings(channel)

    def window(self, division_s: float) -> Settings:
        return {":TIM:SCAL": division_s, ":WAV:MODE": "NORM"}

    def recording(self, duration_s: float, interval_s: float) -> Settings:
        """Each channel that is shown, or is the trigger's source, takes a share of the memory."""
        ours, interval_s = self.options["channel"], rung(interval_s, up=False)
        needed = _SPARE * duration_s / interval_s
        depth = next((each for each in _DEPTHS if each >= needed), _DEPTHS[-1])
        others = (n for n in range(1, channels(self.identity) + 1) if n != ours)
        alone: Settings = {f":CHAN{n}:DISP": 0 for n in others}
        return alone | {
            ":TRIG:MODE": "EDGE",
            ":TRIG:EDG:SOUR": f"CHAN{ours}",
            ":TIM:SCAL": float(f"{interval_s * depth / _DIVISIONS:.3g}"),
            ":ACQ:MDEP": depth,
            ":WAV:MODE": "RAW",
        }

    def put(self, header: str, value: Value) -> None:
        if header == ":ACQ:MDEP":
            self.send(":RUN")  # A stopped scope keeps the depth that it has.
        if header == ":WAV:MODE":
            self.forget(":WAV:STAR", ":WAV:STOP")
        super().put(header, value)

    def vertical(self, channel: int, scale_v: float) -> Settings:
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
        interval_s, _, _, step_v, origin, reference = map(self.number, preamble.split(",")[4:])
        return Scaling(step_v, -(origin + reference) * step_v, interval_s)  # its origin is in codes

    def fetch(self, count: int | None) -> bytes:
        count, codes = count or _SCREEN_POINTS, b""
        for start in range(0, count, _CHUNK):
            stop = min(start + _CHUNK, count)
            self.apply({":WAV:STAR": start + 1, ":WAV:STOP": stop})
            codes += self.block(":WAV:DATA?")
            if len(codes) != stop:
                self.forget(":WAV:STAR", ":WAV:STOP")
                raise self.fault(f"sent {len(codes) - start} points, and not {stop - start}")
        return codes
