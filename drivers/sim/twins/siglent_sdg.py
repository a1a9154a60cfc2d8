"""One channel of a Siglent SDG2042X, which clamps or ignores a bad value and reports no error.

It follows the replies of a real one with firmware 2.01.01.23R7. Where those are silent it takes
the harder case: a change of function ends TrueArb, and a change of range breaks the output.
"""

import math
import random
import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from ..config import SimConfig
from ..optics.path import GeneratorOutput, OnAttenuator, OnLaser, OnModulator, Path
from ..optics.signals import Floats
from ..wire.twin import QUERY, SETTING, Parsed, Twin

_MODES = ("MDWV", "SWWV", "BTWV")
_COUPLINGS = ("TRACE", "FCOUP", "PCOUP", "ACOUP")
_LEAST_SWING_V, _MOST_OPEN_V, _MOST_RATE_HZ = 0.002, 10.0, 75e6
_HIGH_RANGE_SWING_V, _HIGH_RANGE_OFFSET_V = 3.2, 2.0
_SINE = np.sin(np.arange(64) * math.tau / 64)
_STAIRS = np.repeat(np.linspace(-1, 1, 8), 2048)
_OTHER_CHANNEL_V = 0.1
_DEFAULTS = {
    "on": False,
    "load": math.inf,
    "polarity": "NOR",
    "function": "SINE",
    "frequency": 1e3,
    "amplitude": 4.0,
    "offset": 0.0,
    "level": 0.0,  # DC has an offset of its own.
    "phase": 0.0,
    "waveform": None,
    "mode": "DDS",
    "rate": 16_384e3,
    "SYNC": "OFF",
    "CMBN": "OFF",
} | dict.fromkeys((*_MODES, *_COUPLINGS), "OFF")


def _pairs(words: list[str]) -> list[tuple[str, str]]:
    return list(zip(words[::2], words[1::2], strict=False))


def _clamped(value: float, least: float, most: float) -> float:
    return min(max(value, least), most) + 0.0


class SiglentTwin(GeneratorOutput, Twin):
    model = "SDG2042X"
    needs_end_mark = True  # An upload has no length, and may hold line feeds.

    memory_full = False

    def __init__(self, config: SimConfig, path: Path) -> None:
        super().__init__(config, path)
        self.state = dict(_DEFAULTS)
        self._stored: dict[str, tuple[Floats, list[tuple[str, str]]]] = {}
        self._high_range = True
        self._queries: dict[str, Callable[[], str]] = {
            "C1:OUTP": self._show_output,
            "C1:BSWV": self._show_wave,
            "C1:ARWV": self._show_choice,
            "C1:SRATE": self._show_clock,
            "C1:SYNC": lambda: self.state["SYNC"],
            "C1:CMBN": lambda: self.state["CMBN"],
            "COUP": lambda: ",".join(f"{key},{self.state[key]}" for key in _COUPLINGS),
        } | {f"C1:{mode}": partial(self._show_mode, mode) for mode in _MODES}

    def lack(self, header: str) -> None:
        """Forget a command and its query, as a model or firmware without them would."""
        del self._queries[header]

    def apply_previous_settings(self, draw: random.Random) -> None:
        self._stored["fso1_0"] = (_SINE, [("AMPL", "9")])
        self.state |= {key: draw.choice(["OFF", "ON"]) for key in (*_MODES, *_COUPLINGS, "CMBN")}
        self.state |= {
            "on": draw.random() < 0.5,
            "load": draw.choice([50.0, 600.0, math.inf]),
            "polarity": draw.choice(["NOR", "INVT"]),
            "function": draw.choice(["SINE", "DC", "ARB"]),
            "waveform": "fso1_0",
            "amplitude": 0.1,
            "offset": draw.uniform(0.2, 0.3),
            "level": draw.uniform(0.2, 0.3),
            "phase": 90.0,
        }
        self._deliver()

    def parse(self, message: str) -> Parsed:
        header, _, argument = message.partition(" ")
        header = header.strip().upper()
        if header.endswith("?"):
            return Parsed(QUERY, partial(self._answer, header[:-1]))
        return Parsed(SETTING, partial(self._execute, header, argument))

    def _answer(self, header: str) -> bytes | None:
        if header in self._queries:
            return f"{header} {self._queries[header]()}".encode()
        identity = f"Siglent Technologies,{self.model},{self.serial},2.01.01.23R7"
        return {"*IDN": identity.encode(), "*OPC": b"1", "SYST:ERR": b"+0, No error"}.get(header)

    def _execute(self, header: str, argument: str) -> None:
        if self.ignoring:
            return
        if header == "*RST":
            self.state |= _DEFAULTS
        elif header == "C1:WVDT":
            self._store(argument)
        elif header in self._queries:
            words = argument.strip().split(",")
            if words[0].upper() in ("ON", "OFF"):
                words.insert(0, "STATE")
            for key, value in _pairs(words):  # from left to right
                with suppress(ValueError):
                    self._set(header.removeprefix("C1:"), key.upper(), value)
                self._deliver()
            return
        self._deliver()

    def _set(self, group: str, key: str, value: str) -> None:
        state = self.state
        match group, key:
            case "OUTP", "STATE":
                state["on"] = value == "ON"
            case "OUTP", "PLRT" if value in ("NOR", "INVT"):
                state["polarity"] = value
            case "OUTP", "LOAD":  # The output stays as it is, and the numbers for it change.
                before = self._share()
                state["load"] = math.inf if value == "HZ" else _clamped(float(value), 50, 1e5) // 1
                for level in ("amplitude", "offset", "level"):
                    state[level] *= self._share() / before
            case "BSWV", _:
                self._set_wave(key, value)
            case "ARWV", "NAME" if value in self._stored:
                state |= {"waveform": value, "function": "ARB"}
                self._follow_clock()
                names = {"FREQ": "FRQ", "AMPL": "AMP", "OFST": "OFST", "PHASE": "PHSE"}
                for name, stored in self._stored[value][1]:
                    self._set_wave(names.get(name, ""), stored)
            case "SRATE", "MODE" if value in ("DDS", "TARB"):
                state |= {"mode": value, "function": "ARB"}
                self._follow_clock()
            case "SRATE", "VALUE" if state["mode"] == "TARB":
                state["rate"] = _clamped(float(value), 1e-6, _MOST_RATE_HZ)
                self._follow_clock()
            case "COUP", _ if key in _COUPLINGS:
                state[key] = value
            case _, "STATE" if group in state:
                state[group] = value

    def _set_wave(self, key: str, value: str) -> None:
        state, most_v = self.state, _MOST_OPEN_V * self._share()
        if key == "WVTP" and value in ("SINE", "SQUARE", "DC", "ARB"):
            state |= dict.fromkeys(_MODES, "OFF") | {"function": value, "mode": "DDS"}
        elif state["function"] == "DC":
            if key == "OFST":
                state["level"] = _clamped(float(value), -most_v, most_v)
        elif key == "OFST":
            room_v = most_v - state["amplitude"] / 2
            state["offset"] = _clamped(float(value), -room_v, room_v)
        elif key == "AMP":
            room_v = 2 * (most_v - abs(state["offset"]))
            state["amplitude"] = max(min(float(value), room_v), _LEAST_SWING_V)
        elif key == "PHSE":
            state["phase"] = (
                float(value) if abs(float(value)) <= 360 else math.fmod(float(value), 360)
            )
        elif key == "FRQ":
            state["frequency"] = min(float(value), 20e6 if state["function"] == "ARB" else 40e6)
            if state["mode"] == "TARB":
                state["rate"] = state["frequency"] * len(self._points())

    def _store(self, argument: str) -> None:
        """An odd count of bytes takes in the line feed that ends the message."""
        head, _, data = argument.partition("WAVEDATA,")
        (_, name), *settings = _pairs(head.split(",")) or [("", "")]
        if re.fullmatch(r"[\w-]+", name) and len(data) >= 4 and not self.memory_full:
            codes = np.frombuffer(data.encode("latin-1") + b"\n", "<i2", (len(data) + 1) // 2)
            self._stored[name] = codes / 32767, settings
            self.uploads += 1

    def _share(self) -> float:
        """Of the open-circuit voltage, what the stated load would see."""
        return float(1 / (1 + 50 / self.state["load"]))

    def _points(self) -> Floats:
        return self._stored[name][0] if (name := self.state["waveform"]) else _STAIRS

    def _follow_clock(self) -> None:
        if self.state["mode"] == "TARB":
            self.state["frequency"] = self.state["rate"] / len(self._points())

    def _show_output(self) -> str:
        load = "HZ" if self.state["load"] == math.inf else f"{self.state['load']:.0f}"
        return f"{'ON' if self.on else 'OFF'},LOAD,{load},PLRT,{self.state['polarity']}"

    def _show_wave(self) -> str:
        state = self.state
        if state["function"] == "DC":
            return f"WVTP,DC,OFST,{state['level']:g}V"
        hertz, swing_v, offset_v = state["frequency"], state["amplitude"], state["offset"]
        period_s = 1 / hertz if hertz else math.inf
        rms = "" if state["function"] == "ARB" else f"AMPVRMS,{0.3535 * swing_v:g}Vrms,"
        return (
            f"WVTP,{state['function']},FRQ,{hertz:.10g}HZ,PERI,{period_s:g}S,AMP,{swing_v:g}V,{rms}"
            f"OFST,{offset_v:g}V,HLEV,{offset_v + swing_v / 2:g}V,"
            f"LLEV,{offset_v - swing_v / 2:g}V,PHSE,{state['phase']:g}"
        )

    def _show_choice(self) -> str:
        return f"NAME,{name}.bin" if (name := self.state["waveform"]) else "INDEX,0,NAME,StairUp"

    def _show_clock(self) -> str:
        rate = f",VALUE,{self.state['rate']:.10g}Sa/s" if self.state["mode"] == "TARB" else ""
        return f"MODE,{self.state['mode']}{rate}"

    def _show_mode(self, mode: str) -> str:
        return f"STATE,{self.state[mode]}"

    def _deliver(self) -> None:
        state = self.state
        offset_v, swing_v, shape = state["offset"], state["amplitude"], _SINE
        if state["function"] == "DC":
            offset_v, swing_v = state["level"], 0.0
        elif state["function"] == "ARB":
            shape = self._points()
            if state["mode"] == "DDS":  # It resamples, and so drops points.
                shape = shape[::2]
        if state["phase"]:
            shape = np.roll(shape, -round(state["phase"] / 360 * len(shape)))
        rate_hz = state["frequency"] * len(shape)
        if not (self.on and swing_v * np.ptp(shape)) or "ON" in (state[mode] for mode in _MODES):
            shape = shape[:1]
        offset_v, swing_v = offset_v / self._share(), swing_v / self._share()
        high_range = swing_v >= _HIGH_RANGE_SWING_V or abs(offset_v) >= _HIGH_RANGE_OFFSET_V
        if high_range != self._high_range and self.on:
            self.interruptions += 1
        self._high_range = high_range
        volts = swing_v / 2 * shape + offset_v if self.on else np.zeros(1)
        if self.on and state["CMBN"] == "ON":
            volts += _OTHER_CHANNEL_V
        if self.on and state["polarity"] == "INVT":
            volts *= -1
        self.peak_v = max(self.peak_v, float(volts.max()), -float(volts.min()))
        self.deliver(volts, rate_hz)


class SiglentOnModulator(OnModulator, SiglentTwin):
    pass


class SiglentOnAttenuator(OnAttenuator, SiglentTwin):
    pass


class SiglentOnLaser(OnLaser, SiglentTwin):
    pass
