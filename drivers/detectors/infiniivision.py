"""A photodiode on a Keysight (Agilent) InfiniiVision oscilloscope."""

import re
from typing import ClassVar

from ..scpi import INTEGER, Settings
from ..workarounds import Command, Commands
from .scope import BY_DEFAULT, COMMON_COMMANDS, Scope, common_settings
from .scope_settings import CENTRE_DIVISIONS, Scaling, round_to_step

_IMPEDANCES = {"1 Mohm": "ONEM", "50 ohm": "FIFT"}
_READING_POINTS = 1000
_SPARE = 1.03  # What is sent may stop just short of the screen's edge.
_LONGEST_BLOCKING_S = 0.1  # :DIG answers nothing until its trace is over
_RUNNING = 8
_POLLING = (":STOP", ":SING", ":OPER:COND?", ":TRIG:FORC")


class KeysightInfiniiVision(Scope):
    description = "Photodiode on a Keysight InfiniiVision oscilloscope"
    models = r"(Keysight|Agilent)[^,]*,(DSO|MSO|EDU)(-?X ?\d|[567]\d{3})"
    wishes = (":ACQ:MODE", ":BWL")
    commands: ClassVar[Commands] = {
        **COMMON_COMMANDS,
        "ACQ:MODE": Command("the acquisition's mode", panel="to real time, not segmented"),
        "TIM:SCAL": Command("the time base", instead=":TIM:RANG", factor=10),
        "TRIG:SWE": Command("the trigger's mode", panel="to auto"),
        "CHAN:IMP": Command("the input's impedance", panel="to detector.impedance"),
        "WAV:UNS": Command("the sign of the codes", panel=BY_DEFAULT),
        # Each trace is checked for its length and its interval, so these make no number wrong.
        "WAV:POIN": Command("the length of a trace"),
        "WAV:POIN:MODE": Command("the record that is sent"),
        # A trace is taken in either of two ways, so a unit needs only one of them.
        "DIG": Command("taking a short trace"),
        **{header[1:]: Command("taking a long trace") for header in _POLLING},
        "*OPC?": Command("the wait for it to stop", assumed="1"),
    }

    _points = _READING_POINTS
    _division_s = 0.0

    @property
    def most_points(self) -> int:
        return 100_000 if re.search(r"X ?[12]", self.identity.model) else 1_000_000

    def settings(self, channel: int) -> Settings:
        settings: Settings = {":ACQ:MODE": "RTIM", f":CHAN{channel}:BWL": 0}
        settings |= common_settings(channel)
        settings[":TRIG:SWE"] = "AUTO"  # steady light has no edge to trigger on
        settings[":WAV:UNS"] = 1
        if impedance := self.options["impedance"]:
            settings[f":CHAN{channel}:IMP"] = _IMPEDANCES[impedance]
        return settings

    def window(self, division_s: float) -> Settings:
        self._points, self._division_s = _READING_POINTS, division_s
        return {":TIM:SCAL": division_s, ":WAV:POIN:MODE": "NORM"}

    def recording(self, duration_s: float, interval_s: float) -> Settings:
        """What is sent spans the screen, however few its points."""
        division_s = self._division_s = round_to_step(_SPARE * duration_s / 10, up=True)
        points = round(round_to_step(10 * division_s / interval_s, up=True))
        self._points = min(max(points, _READING_POINTS), self.most_points)
        return {":TIM:SCAL": division_s, ":WAV:POIN:MODE": "MAX"}

    def vertical(self, channel: int, scale_v: float) -> Settings:
        return {
            f":CHAN{channel}:SCAL": scale_v,
            f":CHAN{channel}:OFFS": CENTRE_DIVISIONS * scale_v,
        }

    def acquire(self, channel: int) -> Scaling:
        # The count that reads back depends on the last trace, so it is sent and not compared.
        message = f":WAV:POIN {self._points};"
        skips, short = self.workarounds.skips, 10 * self._division_s <= _LONGEST_BLOCKING_S
        if not skips(":DIG") and (short or any(map(skips, _POLLING))):
            message = f":DIG CHAN{channel};{message}"
        else:
            self.query(":STOP;*OPC?", INTEGER)
            self.send(":SING")
            self.await_trace(self._busy)
        interval_s, step_v, origin_v, reference = self.preamble(message)
        return Scaling(step_v, origin_v - reference * step_v, interval_s)

    def _busy(self) -> bool:
        busy = bool(int(self.query(":OPER:COND?", INTEGER)[0]) & _RUNNING)
        if busy:  # The 5000 to 7000 series lack this command, and trigger by themselves.
            self.send(":TRIG:FORC")
            self.refused()
        return busy

    def fetch(self, count: int | None) -> bytes:
        return self.block(":WAV:DATA?")
