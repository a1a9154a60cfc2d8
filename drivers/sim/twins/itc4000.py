"""A Thorlabs ITC4001, or with another `model`, a CLD101x."""

import random
from functools import partial

from ..wire.faults import READING, SETTING
from ..wire.scpi import CONFLICT, Rejected, flag, number, word
from .laser import LaserTwin

_DUTY_CYCLE = 0.1
_AMPERES = {"A": 1.0, "MA": 1e-3, "UA": 1e-6}
_CURRENT = "SOURce[1]:CURRent[:LEVel][:IMMediate][:AMPLitude]"
_LIMIT = "SOURce[1]:CURRent:LIMit[:AMPLitude]"


class Itc4000Twin(LaserTwin):
    model = "ITC4001"
    step_a = 2**-16
    tec_faults = 0
    """Bits 9 to 13 of the condition. Its protection is off, so they leave the output on."""

    def identity(self) -> str:
        return f"Thorlabs,{self.model},{self.serial},1.8.0/1.5.0/2.3.1"

    def build(self) -> None:
        super().build()
        self.add(_CURRENT, self._set_current, SETTING)
        self.add(_CURRENT + "?", lambda text: self._show(text, self.read_back_a()), READING)
        self.add(_LIMIT, self._set_limit, SETTING)
        self.add(_LIMIT + "?", lambda text: self._show(text, self.limit_a))
        self.add("SOURce[1]:CURRent:LIMit:TRIPped?", lambda _: f"{self._limited():d}")
        self.setting("SOURce[1]:FUNCtion:MODE", "mode", "CURR", self._read_mode)
        self.state.update(shape="DC", delay=self.path.switch_on_delay_s)
        if not self.model.startswith("CLD"):
            self.choice("SOURce[1]:FUNCtion[:SHAPe]", "shape", "DC", "PULSe")
            self.numeric("OUTPut[1]:DELay", "delay", self.state["delay"], 0, 60, {"S": 1})
        self.switch("SOURce[1]:AM[:STATe]", "modulation", False)
        self.add("SOURce[1]:AM[:STATe]", self._set_modulation, SETTING)
        self.add("OUTPut[1][:STATe]", self._set_output, SETTING)
        self.add("OUTPut[1][:STATe]?", lambda _: f"{self.on:d}")
        self.add("OUTPut[1]:PROTection:INTLock:TRIPped?", lambda _: f"{self.interlock_open:d}")
        for node in ("KEYLock", "OTEMp", "VOLTage", "EXTernal", "INTernal"):
            self.add(f"OUTPut[1]:PROTection:{node}:TRIPped?", lambda _: "0")
        self.add("STATus:MEASurement:CONDition?", self._condition)
        self.add("OUTPut2[:STATe]", lambda text: setattr(self, "tec_on", flag(text)), SETTING)
        self.add("OUTPut2[:STATe]?", lambda _: f"{self.tec_on:d}")
        self.numeric("SOURce2:TEMPerature[:SPOint]", "temperature", 25, -55, 150, {"C": 1})
        self.choice("UNIT:TEMPerature", "scale", "C")
        for node, measure in {
            ":CURRent3[:DC]": lambda: 0.2 if self.tec_on else 0.0,
            ":VOLTage3[:DC]": lambda: 0.4 if self.tec_on else 0.0,
            "[:CURRent[1][:DC]]": self.path.current.value,
            ":VOLTage[1][:DC]": self.voltage_v,
            ":POWer2": self.path.launch_w,
            ":TEMPerature": self.temperature_c,
        }.items():
            self.add(f"MEASure[:SCALar]{node}?", partial(self.measured, measure), READING)

    def apply_previous_settings(self, draw: random.Random) -> None:
        self.state.update(mode=draw.choice(["CURR", "POW"]), modulation=draw.random() < 0.5)
        if not self.model.startswith("CLD"):
            self.state["shape"] = draw.choice(["DC", "PULS"])
        self.tec_faults = 1 << draw.randint(9, 13) if draw.random() < 0.04 else 0
        super().apply_previous_settings(draw)

    def demand_a(self) -> float:
        if self.state["modulation"]:  # by a signal at the input that takes it to its limit
            return self.limit_a
        current_a = self.power_mode_a if self.state["mode"] == "POW" else self.setpoint_a
        return current_a * (1 if self.state["shape"] == "DC" else _DUTY_CYCLE)

    def _set_modulation(self, text: str) -> None:
        self.state["modulation"] = flag(text)
        self._drive()

    def trip(self) -> tuple[int, str] | None:
        return (22, "Interlock circuit is open") if self.interlock_open else None

    def _limited(self) -> bool:
        return self.on and self.setpoint_a > self.limit_a

    def _condition(self, _: str) -> str:
        return str(self.interlock_open << 2 | self._limited() << 3 | self.tec_faults)

    def _show(self, text: str, value_a: float) -> str:
        return f"{number(text, 0, self.full_scale_a) if text else value_a:.6E}"

    def _set_current(self, text: str) -> None:
        self.set_currents(self.commanded(text, 1.0, self.full_scale_a), self.limit_a)

    def _set_limit(self, text: str) -> None:
        self.set_currents(self.setpoint_a, number(text, 0, self.full_scale_a, _AMPERES))

    def _set_output(self, text: str) -> None:
        self.set_output(flag(text), self.state["delay"])

    def _read_mode(self, text: str) -> str:
        mode = word(text, "CURRent", "POWer")
        if self.on and mode != self.state["mode"]:
            raise Rejected(*CONFLICT)
        return mode
