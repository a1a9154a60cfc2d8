"""Current sources: what they share, an Arroyo 6310, a Thorlabs ITC4001 and a Keithley 2400."""

import math
import random
import time
from abc import abstractmethod
from functools import partial
from typing import Any, ClassVar

from ..config import SimConfig
from ..optics.path import Path
from ..wire.scpi import CONFLICT, Rejected, ScpiTwin, flag, number, word
from ..wire.twin import READING, SETTING


class Dropouts:
    """Light that goes missing while the status reads well. Tests may change any attribute.

    A twin sees no packets, but a controller reads the set-point back once a round.
    """

    def __init__(self, config: SimConfig, path: Path) -> None:
        self.rate = config.dropout_rate
        self.rounds = config.dropout_rounds
        self.depth_db = config.dropout_db
        self.begun = 0
        self._path = path
        self._random = random.Random(f"dropouts {config.seed}")
        self._left = 0
        self._loss_db = 0.0

    def next_round(self, lit: bool) -> None:
        self._left = max(self._left - 1, 0) if lit else 0
        if lit and not self._left and self.rate and self._random.random() < self.rate:
            self._left = self.rounds
            self.begun += 1
        loss_db = self.depth_db if self._left else 0.0
        self._path.extra_loss_db += loss_db - self._loss_db
        self._loss_db = loss_db


class LaserTwin(ScpiTwin):
    """Opening the interlock latches the output off: closing it again brings no light."""

    suffix = "L"
    full_scale_a = 1.0
    step_a: float
    power_mode_a = 0.25
    """Where power mode holds the current, whatever the set-point."""

    def __init__(self, config: SimConfig, path: Path) -> None:
        self.on = False
        self.setpoint_a = 0.0
        self.limit_a = self.full_scale_a
        self.setpoints_a: list[float] = []
        """Every set-point commanded, even one that was rejected as out of range."""
        self._interlock_open = False
        self._tec_on = True
        self._lit_at = 0.0
        self.dropouts = Dropouts(config, path)
        super().__init__(config, path)

    @property
    def interlock_open(self) -> bool:
        return self._interlock_open

    @interlock_open.setter
    def interlock_open(self, is_open: bool) -> None:
        with self.path.lock:
            self._interlock_open = is_open
            self.protect()

    @property
    def tec_on(self) -> bool:
        return self._tec_on

    @tec_on.setter
    def tec_on(self, is_on: bool) -> None:
        with self.path.lock:
            self._tec_on = is_on
            self.protect()

    @abstractmethod
    def trip(self) -> tuple[int, str] | None:
        """The error for whatever forbids light now."""

    def protect(self) -> None:
        if self.on and (error := self.trip()):
            self.queue_error(*error)
            self.set_output(False)

    def set_output(self, on: bool, delay_s: float = 0.0) -> None:
        if on and (error := self.trip()):
            self.queue_error(*error)
            return
        if on and not self.on:
            self._lit_at = time.monotonic() + delay_s
        self.on = on
        self._drive()

    def commanded(self, text: str, unit_a: float, most_a: float) -> float:
        """Record a set-point, given in units of `unit_a`, and return it in amperes if in range."""
        units = {"A": 1 / unit_a, "MA": 1e-3 / unit_a, "UA": 1e-6 / unit_a}
        if self.recording:
            least, most = (0, most_a / unit_a) if text[:1].isalpha() else (-math.inf, math.inf)
            self.setpoints_a.append(number(text, least, most, units) * unit_a)
        return number(text, 0, most_a / unit_a, units) * unit_a

    def set_currents(self, setpoint_a: float, limit_a: float) -> None:
        self.setpoint_a = round(setpoint_a / self.step_a) * self.step_a
        self.limit_a = round(limit_a / self.step_a) * self.step_a
        self._drive()

    def read_back_a(self) -> float:
        self.dropouts.next_round(self.on)
        return self.setpoint_a

    @abstractmethod
    def demand_a(self) -> float:
        """The current asked of the diode, which only in plain current mode is the set-point."""

    def apply_previous_settings(self, draw: random.Random) -> None:
        super().apply_previous_settings(draw)
        limit_a = draw.uniform(0.06, 0.4)
        self.set_currents(draw.uniform(0, limit_a), limit_a)
        self._tec_on = draw.random() > 0.04
        self.set_output(draw.random() < 0.3)

    def _drive(self) -> None:
        if self.on:
            self.path.drive(min(self.demand_a(), self.limit_a), self._lit_at)
        else:
            self.path.current.jump(0.0)

    def reset(self) -> None:
        super().reset()
        self.set_output(False)
        self.set_currents(0.0, self.limit_a)
        self._tec_on = False

    def temperature_c(self) -> float:
        return float(self.state["temperature"]) if self._tec_on else 31.4

    def voltage_v(self) -> float:
        current_a = self.path.current.value()
        return 0.9 + 1.1 * current_a if current_a else 0.0


_CODES = {-113: (123, "Path not found"), -109: (126, "Wrong number of arguments")}


class ArroyoTwin(LaserTwin):
    on_serial_port = True
    model = "6310"
    ending = b"\r\n"
    number_format = ".3f"
    longest_message, overrun = 128, (102, "Message too long")
    step_a = 2e-5

    def identity(self) -> str:
        return f"Arroyo {self.model} {self.serial} 3.17 42"

    def build(self) -> None:
        self._mode = "ILBW"
        self.add("ERRors?", partial(self._errors, "{}"))
        self.add("ERRSTR?", partial(self._errors, '{},"{}"'))
        self.numeric("ONDELAY", "delay", 1e3 * self.path.switch_on_delay_s, 0, 30_000, form=".0f")
        self.add("LASer:LDI", self._set_current, SETTING)
        self.add("LASer:SET:LDI?", lambda _: f"{self.read_back_a() * 1e3:.2f}", READING)
        self.add("LASer:LIMit:LDI", self._set_limit, SETTING)
        self.add("LASer:LIMit:LDI?", lambda _: f"{self.limit_a * 1e3:.2f}")
        self.add("LASer:OUTput", self._set_output, SETTING)
        self.add("LASer:OUTput?", lambda _: f"{self.on:d}")
        self.add("LASer:COND?", lambda _: str(self.interlock_open << 4 | self.on << 10))
        for mode in ("ILBW", "IHBW", "MDP"):
            self.add(f"LASer:MODE:{mode}", partial(self._set_mode, mode), SETTING)
        self.add("LASer:MODE?", lambda _: self._mode)
        self.add("TEC:OUTput", lambda text: setattr(self, "tec_on", flag(text)), SETTING)
        self.add("TEC:OUTput?", lambda _: f"{self.tec_on:d}")
        self.add("TEC:COND?", lambda _: "1024" if self.tec_on else "0")
        self.numeric("TEC:T", "temperature", 25, -99, 250)
        self.add("TEC:SET:T?", lambda _: f"{self.state['temperature']:.3f}")
        for header, measure in {
            "LASer:LDI?": lambda: 1e3 * self.path.current.value(),
            "LASer:LDV?": self.voltage_v,
            "LASer:MDP?": lambda: 1e3 * self.path.launch_w(),
            "TEC:T?": self.temperature_c,
        }.items():
            self.add(header, partial(self.measured, measure), READING)

    def full_headers(self, branch: str, header: str) -> list[str]:
        """A chained header is sought in the last one's branch, then in each branch above it."""
        if header[0] in ":*":
            return super().full_headers(branch, header)
        nodes = branch.split(":")[:-1]
        return [":".join([*nodes[:depth], header]) for depth in range(len(nodes), -1, -1)]

    def queue_error(self, code: int, text: str) -> None:
        if code < 0:
            code, text = _CODES.get(code, (201, "Data out of range"))
        super().queue_error(code, text)

    def _errors(self, form: str, _: str) -> str:
        errors, self.errors = self.errors, []
        return ",".join(form.format(*error) for error in errors) or "0"

    def apply_previous_settings(self, draw: random.Random) -> None:
        self._mode = draw.choice(["ILBW", "IHBW", "MDP"])
        super().apply_previous_settings(draw)

    def demand_a(self) -> float:
        return self.power_mode_a if self._mode == "MDP" else self.setpoint_a

    def trip(self) -> tuple[int, str] | None:
        if self.interlock_open:
            return 501, "Interlock shutdown output"
        return None if self.tec_on else (508, "TEC off disabled output")

    def _set_current(self, text: str) -> None:
        most_a = self.limit_a + self.step_a
        self.set_currents(self.commanded(text, 1e-3, most_a), self.limit_a)

    def _set_limit(self, text: str) -> None:
        limit_a = 1e-3 * number(text, 0, 1e3 * self.full_scale_a)
        self.set_currents(min(self.setpoint_a, limit_a), limit_a)

    def _set_output(self, text: str) -> None:
        self.set_output(flag(text), 1e-3 * self.state["delay"])

    def _set_mode(self, mode: str, _: str) -> None:
        if self.on and mode != self._mode:
            self.queue_error(514, "Laser mode change disabled output")
            self.set_output(False)
        self._mode = mode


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


class Keithley2400Twin(LaserTwin):
    """A source-meter. As a current source it has no limit but its range, and no interlock."""

    full_scale_a = 1.05
    step_a = 5e-5
    label_driver = "scpi"
    label_options: ClassVar[dict[str, Any]] = {
        "model": "MODEL 2400",
        "setup": ":SOUR:FUNC CURR;:SOUR:CURR:MODE FIX;:SOUR:CURR:RANG 1;:SENS:VOLT:PROT 2.5",
        "current_unit": "A",
        "set_current": ":SOUR:CURR {value}",
        "get_current": ":SOUR:CURR?",
        "output_on": ":OUTP ON",
        "output_off": ":OUTP OFF",
        "get_output": ":OUTP?",
        "switch_on_delay_s": 0,
        "external_limit": full_scale_a,
    }
    no_error = '0,"No error"'

    def identity(self) -> str:
        return f"KEITHLEY INSTRUMENTS INC.,MODEL 2400,{self.serial},C32   Oct  4 2010 14:20:11/A02"

    def build(self) -> None:
        super().build()
        self.choice("SOURce[1]:FUNCtion[:MODE]", "function", "VOLTage", "CURRent")
        self.choice("SOURce[1]:CURRent:MODE", "mode", "FIXed", "LIST", "SWEep")
        self.numeric("SENSe[1]:VOLTage[:DC]:PROTection[:LEVel]", "compliance", 21, 2e-4, 210)
        self.add("SOURce[1]:CURRent:RANGe", self._set_range, SETTING)
        self.add(_CURRENT, self._set_level, SETTING)
        self.add(_CURRENT + "?", lambda _: f"{self.read_back_a():+.6E}", READING)
        self.add("OUTPut[1][:STATe]", lambda text: self.set_output(flag(text)), SETTING)
        self.add("OUTPut[1][:STATe]?", lambda _: f"{self.on:d}")

    def _set_range(self, text: str) -> None:
        """The lowest decade that holds the value. Each reaches 5% beyond its name."""
        wanted_a = number(text, 0, self.full_scale_a)
        limit_a = next(each for each in (1.05e-3, 1.05e-2, 0.105, 1.05) if each >= wanted_a)
        self.set_currents(min(self.setpoint_a, limit_a), limit_a)

    def _set_level(self, text: str) -> None:
        self.set_currents(self.commanded(text, 1.0, self.limit_a), self.limit_a)

    def trip(self) -> None:
        return None

    def demand_a(self) -> float:
        return self.setpoint_a if self.state["function"] == "CURR" else 0.0
