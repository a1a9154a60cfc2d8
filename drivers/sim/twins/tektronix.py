"""A Tektronix MDO3024. Until told otherwise, it puts a header before each reply."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from ..wire.scpi import Handler, flag, long_form, number
from ..wire.twin import READING, SETTING
from .scope import CHANNELS, ScopeTwin, VerticalSettings, block

_LENGTHS_2000, _REDUCED = (125_000, 1_250_000), 6250  # as a real DPO2024B reported
_LENGTHS: tuple[int, ...] = (1000, 10_000, 100_000, 1_000_000, 5_000_000, 10_000_000)
_DIVISIONS_S = [step * 10.0**power for power in range(-9, 4) for step in (1, 2, 4)]


class TektronixTwin(ScopeTwin):
    model = "MDO3024"
    number_format = ".4E"
    reports_range_errors = False

    def identity(self) -> str:
        return f"TEKTRONIX,{self.model},{self.serial},CF:91.1CT FV:v1.30"

    def build(self) -> None:
        self.switch("HEADer", "headers", True)
        self.switch("VERBose", "verbose", True)
        self.add("ALLEv?", self._events)
        for n in CHANNELS:
            self.switch(f"SELect:CH{n}", f"shown{n}", n == 1)
            self.numeric(f"CH{n}:PRObe:GAIN", f"gain{n}", 0.1, 1e-3, 100)
            self.numeric(f"CH{n}:PRObe", f"probe{n}", 10, 1, 1000)
            self.choice(f"CH{n}:COUPling", f"coupling{n}", "DC", "AC")
            self.switch(f"CH{n}:INVert", f"inverted{n}", False)
            self.setting(f"CH{n}:TERmination", f"impedance{n}", 1e6, _ohms, "{:.4E}".format)
            for name in ("SCAle", "VOLts"):
                self.add_scale(f"CH{n}:{name}", n, {})
            self.numeric(f"CH{n}:POSition", f"position{n}", 0, -4, 4)
            self.numeric(f"CH{n}:OFFSet", f"offset{n}", 0, -100, 100)
        scale = partial(_nearest, _DIVISIONS_S)
        self.setting("HORizontal[:MAIn]:SCAle", "division", 4e-6, scale, "{:.4E}".format)
        self._lengths = _LENGTHS
        if self.model[3] == "2":  # a DPO2000 or an MSO2000, as its last user may have left it
            self._lengths = _LENGTHS_2000
            self.choice("DATa:RESOlution", "resolution", "REDUced", "FULL")
            self.choice("DATa:COMPosition", "composition", "COMPOSITE_YT", "SINGULAR_YT")
        length = partial(_nearest, self._lengths)
        self.setting("HORizontal:RECOrdlength", "length", self._lengths[0], length)
        self.choice("ACQuire:MODe", "acquisition", "SAMple", "PEAKdetect", "HIRes", "AVErage")
        self.choice("ACQuire:STOPAfter", "until", "RUNSTop", "SEQuence")
        self.add("ACQuire:STATE", self._set_state, SETTING)
        self.add(
            "ACQuire:STATE?", lambda _: f"{self.running or self.waiting or self.acquiring_s > 0:d}"
        )
        self.add("TRIGger", self.force)
        for node in ("A", "MAIn"):
            self.choice(f"TRIGger:{node}:MODe", "trigger mode", "AUTO", "NORMal")
        self.add("TRIGger:STATE?", self._trigger_state)
        self.choice("DATa:SOUrce", "source", *(f"CH{n}" for n in CHANNELS))
        encodings = ("RIBinary", "RPBinary", "SRIbinary", "SRPbinary", "ASCIi")
        self.choice("DATa:ENCdg", "encoding", *encodings)
        self.numeric("DATa:WIDth", "width", 1, 1, 2, form=".0f")
        self.numeric("DATa:STARt", "start", 1, 1, 1e7, form=".0f")
        self.numeric("DATa:STOP", "stop", 1000, 1, 1e9, form=".0f")
        self.add("CURVe?", self._curve)
        fields = self._preamble_fields()
        for node in ("WFMOutpre", "WFMPre"):
            self.add(f"{node}?", lambda text: ";".join(field(text) for field in fields.values()))
            for name, field in fields.items():
                self.add(f"{node}:{name}?", field, READING if name == "YMUlt" else 0)

    def add(self, pattern: str, handler: Handler, holds: int = 0) -> None:
        def with_header(text: str) -> str | bytes | None:
            reply = handler(text)
            if reply is None or pattern[0] == "*" or not self.state["headers"]:
                return reply
            header = f":{long_form(pattern)} "
            return header + reply if isinstance(reply, str) else header.encode() + reply

        super().add(pattern, with_header, holds)

    def spellings(self, pattern: str) -> str:
        """It takes any length between the short form and the long."""
        return super().spellings(
            "".join(f"[{letter}]" if letter.islower() else letter for letter in pattern)
        )

    def previous_settings(self) -> Mapping[str, list[Any]]:
        return {
            "headers": [True, False],
            "impedance1": [1e6, 50],
            "gain1": [1, 0.1, 0.01],
            "position1": [-4, 0, 2.5],
            "length": list(self._lengths),
            "acquisition": ["SAM", "PEAK", "HIR", "AVE"],
            "until": ["RUNST", "SEQ"],
            "source": [f"CH{n}" for n in CHANNELS],
            "encoding": ["RIB", "RPB", "SRI", "ASCI"],
            "width": [1, 2],
            "start": [1, 400],
            "stop": [500, 1000, 10_000],
        }

    @property
    def _length(self) -> int:
        return _REDUCED if self.state.get("resolution") == "REDU" else int(self.state["length"])

    @property
    def _sent(self) -> range:
        state = self.state
        return range(self._length)[round(state["start"]) - 1 : round(state["stop"])]

    @property
    def _interval_s(self) -> float:
        return self.window_s / self._length

    def vertical(self, state: Mapping[str, Any], channel: int) -> VerticalSettings:
        scale_v, position = state[f"scale{channel}"], state[f"position{channel}"]
        return VerticalSettings(scale_v, state[f"offset{channel}"] - position * scale_v)

    def _set_state(self, text: str) -> None:
        if text.upper() == "STOP" or (text.upper() != "RUN" and not flag(text)):
            self.stop()
        elif self.state["until"] == "SEQ":
            self.arm()
        else:
            self.run()

    def _trigger_state(self, _: str) -> str:
        return "AUTO" if self.running else "READY" if self.waiting else "SAVE"

    def _events(self, _: str) -> str:
        errors, self.errors = self.errors, []
        listed = ",".join(f'{abs(code)},"{text}"' for code, text in errors)
        return listed or '0,"No events to report - queue empty"'

    @property
    def _codes_per_level(self) -> int:
        return 256 if round(self.state["width"]) == 2 else 1

    @property
    def _step_v(self) -> float:
        return self.captured(self.source).scale_v / self.codes_per_division / self._codes_per_level

    def _offset_codes(self) -> float:
        """The offset is reported in volts, and the position in codes."""
        above_v = self.state[f"offset{self.source}"] - self.captured(self.source).centre_v
        middle = 128 * self._codes_per_level if "RP" in self.state["encoding"] else 0
        return float(above_v / self._step_v + middle)

    def _preamble_fields(self) -> dict[str, Callable[[str], str]]:
        state = self.state
        return {
            "BYT_Nr": lambda _: str(round(state["width"])),
            "BIT_Nr": lambda _: str(8 * round(state["width"])),
            "ENCdg": lambda _: "ASC" if state["encoding"] == "ASCI" else "BIN",
            "BN_Fmt": lambda _: "RP" if "RP" in state["encoding"] else "RI",
            "BYT_Or": lambda _: "LSB" if state["encoding"][0] == "S" else "MSB",
            "WFId": lambda _: f'"Ch{self.source}"',
            "NR_Pt": lambda _: str(len(self._sent)),
            "PT_Fmt": lambda _: "Y",
            "XUNit": lambda _: '"s"',
            "XINcr": lambda _: f"{self._interval_s:.4E}",
            "XZEro": lambda _: f"{-5 * state['division']:.4E}",
            "PT_Off": lambda _: "0",
            "YUNit": lambda _: '"V"',
            "YMUlt": lambda _: f"{self._step_v:.4E}",
            "YOFf": lambda _: f"{self._offset_codes():.4f}",
            "YZEro": lambda _: f"{state[f'offset{self.source}']:.4E}",
        }

    def _curve(self, _: str) -> bytes:
        state = self.state
        encoding, width = state["encoding"], round(state["width"])
        levels = self.levels(self.source, self._sent, self._interval_s)
        unsigned = "RP" in encoding
        codes = (levels.clip(-128, 127) + (128 if unsigned else 0)) * self._codes_per_level
        if encoding == "ASCI":
            return ",".join(f"{code:.0f}" for code in codes).encode()
        kind = f"{'<' if encoding[0] == 'S' else '>'}{'u' if unsigned else 'i'}{width}"
        return block(codes.astype(kind).tobytes())


def _nearest(allowed: Sequence[float], text: str) -> float:
    """It takes the nearest value that it has, and says nothing."""
    asked = number(text, 1e-12, 1e12)
    return min(allowed, key=lambda each: abs(math.log(each / asked)))


def _ohms(text: str) -> float:
    named = {"FIF": 50, "MEG": 1e6}
    return named.get(text[:3].upper()) or _nearest((50, 1e6), text)
