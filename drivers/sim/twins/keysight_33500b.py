"""A Keysight 33511B on any load, or a 33522B on a modulator and a voltage-driven attenuator.

Each has a high impedance, so it sees twice the voltage that is shown for a load of 50 Ω.
"""

import math
import random
import re
from typing import Any, ClassVar

import numpy as np

from ..config import SimConfig
from ..optics.path import GeneratorOutput, OnAttenuator, OnLaser, OnModulator, Path
from ..optics.signals import Floats
from ..wire.scpi import (
    CONFLICT,
    ILLEGAL_VALUE,
    OUT_OF_RANGE,
    Handler,
    Rejected,
    ScpiTwin,
    block,
    number,
)
from ..wire.twin import READING, SETTING, Parsed

_MODES = ("BURSt", "SWEep", "AM", "FM", "PM", "FSKey", "BPSK", "PWM", "SUM")
_VOLTS = {"V": 1.0, "MV": 1e-3, "VPP": 1.0}
_LEVELS = ("offset", "amplitude", "low", "high")
_MEMORY, _BLOCK, _FULL_SCALE = 1 << 20, 128, 32767
_MOST_OPEN_V, _MOST_UNFILTERED_HZ = 10.0, 62.5e6
_RANGES_V = (0.1, 0.32, 1.0, 3.2, _MOST_OPEN_V)  # assumed: the manuals list none
_BUILT_IN = r"INT:\BUILTIN\EXP_RISE.ARB"
_SINE = np.sin(np.arange(64) * math.tau / 64)
_CLIPPED = (-222, "Data out of range; value clipped to limit")
_OTHER_CHANNEL_V = 0.1
_NO_SUCH_WAVEFORM = (785, "Specified arb waveform does not exist")


class Keysight33500bTwin(GeneratorOutput, ScpiTwin):
    model = "33511B"
    number_format = "+.13E"
    source, output = "[SOURce[1]:]", "OUTPut[1]"

    _range_v = _MOST_OPEN_V

    def identity(self) -> str:
        return f"Agilent Technologies,{self.model},{self.serial},5.02-1.19-2.00-58-00"

    def build(self) -> None:
        super().build()
        source, output = self.source, self.output
        self.switch(f"{output}[:STATe]", "on", False)
        self.setting(f"{output}:LOAD", "load", 50.0, self._load, "{:+.15E}".format)
        self.choice(f"{output}:POLarity", "polarity", "NORMal", "INVerted")
        self.choice(f"{output}:MODE", "gate", "NORMal", "GATed")
        self.switch("OUTPut:SYNC", "sync", True)
        self.choice(f"{output}:SYNC:MODE", "sync mode", "NORMal", "CARRier", "MARKer")
        self.choice(f"{output}:SYNC:POLarity", "sync polarity", "NORMal", "INVerted")
        self.choice(f"{source}FUNCtion", "function", "SINusoid", "SQUare", "DC", "ARB")
        self.numeric(f"{source}FREQuency", "frequency", 1e3, 1e-6, 20e6, {"HZ": 1, "KHZ": 1e3})
        self.numeric(f"{source}VOLTage", "amplitude", 0.1, 1e-3, 20, _VOLTS)
        self.numeric(f"{source}VOLTage:OFFSet", "offset", 0, -10, 10, _VOLTS)
        self.add(f"{source}VOLTage:OFFSet?", lambda _: f"{self.state['offset']:+.13E}", READING)
        self.choice(f"{source}VOLTage:UNIT", "unit", "VPP", "VRMS")
        self.numeric(f"{source}VOLTage:LIMit:LOW", "low", -5, -10, 10, _VOLTS)
        self.numeric(f"{source}VOLTage:LIMit:HIGH", "high", 5, -10, 10, _VOLTS)
        self.switch(f"{source}VOLTage:LIMit:STATe", "limited", False)
        self.switch(f"{source}VOLTage:RANGe:AUTO", "autorange", True)
        for mode in _MODES:
            self.switch(f"{source}{mode}:STATe", mode, False)
        arb, data = f"{source}FUNCtion:ARBitrary", f"{source}DATA"
        self.setting(arb, "waveform", _BUILT_IN, self._known, '"{}"'.format)
        self.numeric(f"{arb}:SRATe", "rate", 40e3, 1e-6, 160e6)
        self.choice(f"{arb}:FILTer", "filter", "STEP", "NORMal", "OFF")
        self.choice(f"{arb}:ADVance", "advance", "SRATe", "TRIGger")
        if self.model[4] in "02":  # Of the channels' couplings, only the feed has any effect.
            self.choice(f"{source}COMBine:FEED", "feed", "NONE", "CH1", "CH2")
            self.choice("OUTPut:SYNC:SOURce", "sync source", "CH1", "CH2")
            self.choice(f"{source}TRACk", "track", "OFF", "ON", "INVerted")
            self.switch(f"{source}VOLTage:COUPle[:STATe]", "voltages coupled", False)
            self.switch(f"{source}RATE:COUPle[:STATe]", "rates coupled", False)
        self.choice("FORMat:BORDer", "order", "NORMal", "SWAPped")
        self.add(f"{data}:ARBitrary:DAC", self._store, SETTING)
        self.add(f"{data}:VOLatile:CLEar", self._clear_memory, SETTING)
        self.add(f"{data}:VOLatile:FREE?", lambda _: f"{self._free():+d}")
        self.add(f"{data}:VOLatile:CATalog?", lambda _: ",".join(f'"{n}"' for n in self._memory))
        self.add(f"{data}:ATTRibute:POINts?", lambda n: f"{len(self._memory[self._known(n)]):+d}")
        self._clear_memory("")

    def add(self, pattern: str, handler: Handler, holds: int = 0) -> None:
        def then_output(text: str) -> None:
            before = dict(self.state)
            handler(text)
            clipped = self._clip(before)
            try:
                self._output()
            except Rejected:
                self.state.update(before)
                raise
            if clipped:
                raise Rejected(*_CLIPPED)

        super().add(pattern, then_output if holds & SETTING else handler, holds)

    def reset(self) -> None:
        super().reset()
        self._clear_memory("")
        self._output()

    def apply_previous_settings(self, draw: random.Random) -> None:
        super().apply_previous_settings(draw)
        self._memory["FSO0"] = _SINE
        self.state |= {mode: draw.random() < 0.2 for mode in _MODES} | {
            "on": draw.random() < 0.5,
            "load": draw.choice([50.0, 600.0, 9.9e37]),
            "polarity": draw.choice(["NORM", "INV"]),
            "gate": draw.choice(["NORM", "GAT"]),
            "function": draw.choice(["SIN", "DC", "ARB"]),
            "waveform": "FSO0",
            "unit": draw.choice(["VPP", "VRMS"]),
            "offset": draw.uniform(0.2, 0.3),
            "low": draw.uniform(-1, 0),
            "high": draw.uniform(0.5, 0.6),
            "limited": draw.random() < 0.5,
            "filter": draw.choice(["STEP", "NORM", "OFF"]),
            "order": draw.choice(["NORM", "SWAP"]),
            "advance": draw.choice(["SRAT", "TRIG"]),
            "autorange": draw.random() < 0.5,
        }
        if "feed" in self.state:
            self.state["feed"] = draw.choice(["NONE", "CH2"])
        self._output()

    def _half_v(self) -> float:
        """How far the output swings each way."""
        state = self.state
        share = 0.5 if state["unit"] == "VPP" else math.sqrt(2)
        return 0.0 if state["function"] == "DC" else float(state["amplitude"] * share)

    def _clip(self, before: dict[str, Any]) -> bool:
        """Bring a level that was just set back to the limits, and say whether it was beyond."""
        state, half_v = self.state, self._half_v()
        low_v, high_v, offset_v = state["low"], state["high"], state["offset"]
        room_v = min(offset_v - low_v, high_v - offset_v)
        if not state["limited"] or half_v <= room_v + 1e-12:
            return False
        if offset_v != before["offset"]:
            state["offset"] = min(max(offset_v, low_v + half_v), high_v - half_v)
        elif state["amplitude"] != before["amplitude"]:
            state["amplitude"] *= room_v / half_v
        return True

    def _load(self, text: str) -> float:
        """The output stays as it is, and the numbers that describe it change."""
        ohms = 9.9e37 if text.upper().startswith("INF") else number(text, 1, 1e4)
        if self.state["limited"]:
            raise Rejected(*CONFLICT)
        ratio = (1 + 50 / self.state["load"]) / (1 + 50 / ohms)
        self.state |= {key: self.state[key] * ratio for key in _LEVELS}
        return ohms

    def _output(self) -> None:
        """Deliver what the settings come to, or refuse them."""
        state = self.state
        shape, rate_hz = np.zeros(1), 1.0
        if state["function"] == "ARB":
            shape, rate_hz = self._memory[state["waveform"]], state["rate"]
            if state["advance"] == "TRIG":
                shape = shape[:1]
            if state["filter"] != "OFF":  # It joins the points up, which smears each into the next.
                shape = (3 * shape + np.roll(shape, 1)) / 4
            elif rate_hz > _MOST_UNFILTERED_HZ:
                raise Rejected(*CONFLICT)
        elif state["function"] != "DC":
            shape = _SINE if state["function"] == "SIN" else np.sign(_SINE)
            rate_hz = len(shape) * state["frequency"]
        half_v = self._half_v()
        low_v, high_v = state["offset"] - half_v, state["offset"] + half_v
        if state["limited"] and (low_v < state["low"] - 1e-9 or high_v > state["high"] + 1e-9):
            raise Rejected(*CONFLICT)
        open_circuit = 1 + 50 / state["load"]
        largest_v = max(-low_v, high_v) * open_circuit
        if largest_v > _MOST_OPEN_V:
            raise Rejected(*OUT_OF_RANGE)
        needed_v = min(each for each in _RANGES_V if each >= largest_v)
        if needed_v > self._range_v or (state["autorange"] and needed_v < self._range_v):
            self._range_v = needed_v
            if self.on:
                self.interruptions += 1
        if state["gate"] == "GAT" or any(state[mode] for mode in _MODES):
            shape = shape[:1]  # It waits for a gate or a trigger that never comes.
        sign = -1 if state["polarity"] == "INV" else 1
        offset_v = state["offset"] + (_OTHER_CHANNEL_V if state.get("feed") == "CH2" else 0.0)
        volts = (offset_v + sign * half_v * shape) * open_circuit if self.on else np.zeros(1)
        self.peak_v = max(self.peak_v, float(np.abs(volts).max()))
        self.deliver(volts, rate_hz)

    def _known(self, text: str) -> str:
        if (name := text.strip('"').upper()) not in self._memory:
            raise Rejected(*_NO_SUCH_WAVEFORM)
        return name

    def _clear_memory(self, _: str) -> None:
        self._memory: dict[str, Floats] = {_BUILT_IN: _SINE}
        self.state["waveform"] = _BUILT_IN

    def _free(self) -> int:
        return _MEMORY - sum(-(-len(each) // _BLOCK) * _BLOCK for each in self._memory.values())

    def _store(self, text: str) -> None:
        name, _, data = text.partition(",")
        name = name.strip().upper()
        if not re.fullmatch(r"[A-Z]\w{0,11}", name):
            raise Rejected(*ILLEGAL_VALUE)
        if name in self._memory:
            raise Rejected(786, "Specified arb waveform already exists")
        if data.lstrip().startswith("#"):
            payload, order = block(data), "<" if self.state["order"] == "SWAP" else ">"
            codes = np.frombuffer(payload, f"{order}i2", len(payload) // 2).astype(float)
        else:
            codes = np.array([number(each.strip(), -32768, 32767) for each in data.split(",")])
        if len(codes) < 8 or np.abs(codes).max() > _FULL_SCALE:
            raise Rejected(*OUT_OF_RANGE)
        if len(codes) > self._free():
            raise Rejected(781, "Not enough memory to store new arb waveform")
        self._memory[name] = codes / _FULL_SCALE
        self.uploads += 1


class GeneratorTwin(OnModulator, Keysight33500bTwin):
    pass


class VoltageDrivenTwin(OnAttenuator, Keysight33500bTwin):
    pass


class ControlVoltageTwin(OnLaser, Keysight33500bTwin):
    pass


class SecondChannelTwin(VoltageDrivenTwin):
    """Channel 2 of a `TwoChannelTwin`, which parses its commands and keeps its errors."""

    model = "33522B"
    source, output = "SOURce2:", "OUTPut2"
    label_options: ClassVar[dict[str, Any]] = VoltageDrivenTwin.label_options | {"channel": 2}


class TwoChannelTwin(GeneratorTwin):
    """A 33522B, with the modulator on channel 1 and the attenuator on channel 2."""

    model = "33522B"

    def __init__(self, config: SimConfig, path: Path) -> None:
        super().__init__(config, path)
        second = self.second = SecondChannelTwin(config, path)
        second.received, second.received_at = self.received, self.received_at
        second.errors, second.faults = self.errors, self.faults
        self._table += [each for each in second._table if re.match(r"(SOUR|OUTP)\S*2", each[0])]

    def parse(self, message: str) -> Parsed:
        self.second.state["order"] = self.state["order"]  # The byte order is the instrument's.
        return super().parse(message)

    def reset(self) -> None:
        super().reset()
        self.second.reset()
