"""An Arroyo 6310 ComboSource."""

import random
from functools import partial

from ..wire.faults import READING, SETTING
from ..wire.scpi import flag, number
from ..wire.twin import Parsed
from .laser import LaserTwin

_LONGEST_MESSAGE = 128
_CODES = {-113: (123, "Path not found"), -109: (126, "Wrong number of arguments")}


class ArroyoTwin(LaserTwin):
    on_serial_port = True
    model = "6310"
    ending = b"\r\n"
    number_format = ".3f"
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

    def parse(self, message: str) -> Parsed:
        if len(message) > _LONGEST_MESSAGE:
            return Parsed(0, partial(self.queue_error, 102, "Message too long"))
        return super().parse(message)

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
