"""What Rigol's oscilloscopes share: one command a message, and a memory that is read in pieces."""

from collections.abc import Mapping
from typing import ClassVar

from ..options import Option, choice
from ..readback import Settings, Value
from ..scpi import form
from .ranging import CENTRE_DIVISIONS, Scaling
from .scope import PREAMBLE, Scope, channels, common_settings

_STATUS = form("TD|WAIT|RUN|AUTO|STOP")


class Rigol(Scope):
    chains = False
    known_options: ClassVar[Mapping[str, Option]] = {
        **Scope.known_options,
        "impedance": choice(None, "1 Mohm"),
    }
    wishes: ClassVar[tuple[str, ...]] = (":BWL", ":ROLL")

    screen_points: ClassVar[int]
    chunk_points: ClassVar[int]
    """The most that are asked for in one reply."""

    def settings(self, channel: int) -> Settings:
        return common_settings(channel) | {f":CHAN{channel}:BWL": "OFF"}

    def window(self, division_s: float) -> Settings:
        return {":TIM:SCAL": division_s, ":WAV:MODE": "NORM"}

    def single_channel(self) -> Settings:
        """Each channel that is shown, or is the trigger's source, takes a share of the memory."""
        ours = self.options["channel"]
        others = (n for n in range(1, channels(self.identity) + 1) if n != ours)
        hidden: Settings = {f":CHAN{n}:DISP": 0 for n in others}
        return hidden | {":TRIG:MODE": "EDGE", ":TRIG:EDGE:SOUR": f"CHAN{ours}"}

    def put(self, header: str, value: Value) -> None:
        if header == ":ACQ:MDEP":
            self.send(":RUN")  # A stopped scope keeps the depth that it has.
        if header in (":ACQ:MDEP", ":WAV:MODE"):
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
        self.await_trace(self._busy)
        (preamble,) = self.query(":WAV:PRE?", PREAMBLE)
        interval_s, _, _, step_v, origin, reference = map(self.number, preamble.split(",")[4:])
        return Scaling(step_v, -(origin + reference) * step_v, interval_s)  # its origin is in codes

    def _busy(self) -> bool:
        (status,) = self.exchange(":TRIG:STAT?", _STATUS)
        if status == "WAIT":
            self.send(":TFOR")  # steady light has no edge to trigger on
        return status != "STOP"

    def fetch(self, count: int | None) -> bytes:
        wanted, pieces = count or self.screen_points, []
        for start in range(0, wanted, self.chunk_points):
            stop = min(start + self.chunk_points, wanted)
            # In the order that never puts the start beyond the stop.
            ends: Settings = {":WAV:STAR": start + 1, ":WAV:STOP": stop}
            self.apply(dict(reversed(ends.items())) if start else ends)
            pieces.append(self.block(":WAV:DATA?"))
            # A record's pieces must meet. A real DHO804's screen came one point short.
            if count and (sent := len(pieces[-1]) / self.code_type.itemsize) != stop - start:
                raise self.upset(f"sent {sent:.10g} points, and not {stop - start}")
            self.pulse()
        return b"".join(pieces)
