"""A laser diode controller's behaviour, whatever commands it takes."""

import math
import random
import time
from abc import abstractmethod

from ..config import SimConfig
from ..optics.path import Path
from ..wire.scpi import ScpiTwin, number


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
