"""A laser whose current source follows the voltage of any generator."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import ClassVar, Self

from ...errors import InputError, InstrumentError
from ..generators.base import MARGIN_V, MOST_V, Drive, GeneratorDriver
from ..laser_base import EXTERNAL_LIMIT, SwitchedDriver
from ..options import Option, real
from ..roles import Connection, Identity, LaserStatus
from ..transport.retry import NeedsDark

_READ_BACK_V = 0.0011  # A 33500B keeps four digits.
_ROOM_V = MARGIN_V + 0.001  # A span ends at a whole millivolt.
_CHANGED = "its generator's settings changed unasked"


class VoltageDrivenLaser(Drive):
    """The generator's output is the laser's: on, it holds a voltage, and off, it gives none.

    Switching off needs neither of the two keys that light does.
    """

    role = "laser"
    description = "A current source's control voltage"
    known_options: ClassVar[Mapping[str, Option]] = {
        "amperes_per_volt": real(None, 1e-5, 100),
        "external_limit": EXTERNAL_LIMIT,
        "switch_on_delay_s": real(0.0, 0, 120),
    }

    @classmethod
    def unmonitored(cls, connection: Connection, model: str | None) -> tuple[str, ...]:
        return ("interlock", "TEC")

    @classmethod
    def most_current_a(cls, connection: Connection) -> float:
        options = connection.options
        if "amperes_per_volt" not in options:
            raise InputError(
                "laser.amperes_per_volt is missing. Give the current that one volt from the "
                "generator sets, from the current source's data sheet."
            )
        if "external_limit" not in options:
            raise InputError(
                "laser.external_limit is missing. A generator has no current limit, so set one on "
                'the current source, and state it, as in external_limit = "60 mA".'
            )
        reach_a = (MOST_V - _ROOM_V) * options["amperes_per_volt"]
        return float(min(options["external_limit"], reach_a))

    @classmethod
    def most_v(cls, connection: Connection) -> float:
        options = connection.options
        if not {"amperes_per_volt", "external_limit"} <= options.keys():
            return 1.0  # It will only be switched off.
        return float(min(options["external_limit"] / options["amperes_per_volt"] + _ROOM_V, MOST_V))

    @classmethod
    def protective_headers(cls) -> Collection[str]:
        """All but those that only ask something, since any setting may move the voltage."""
        return [header for header in cls.generator_class.commands if not header.endswith("?")]

    @classmethod
    def open_with_off(cls, connection: Connection) -> Self:
        """Open it, sending the off command first if the generator's driver names one."""
        if not issubclass(cls.generator_class, SwitchedDriver):
            return cls(connection)
        return cls(
            connection, cls.generator_class.open_with_off(cls.generator_connection(connection))
        )

    def configure(self) -> None:
        self._on = False
        self._volts = 0.0
        self._per_volt: float = self.options["amperes_per_volt"] or 0.0
        if isinstance(self.driver, GeneratorDriver):
            self.driver.must_stay_on = lambda: self._on

    @property
    def identity(self) -> Identity:
        """With the scale, since under another a calibration's currents would give other light."""
        found = self.driver.identity
        scale = f" at {self._per_volt:g} A/V" if self._per_volt else ""
        return replace(found, model=found.model + scale)

    def prepare(self, limit_a: float) -> None:
        self.most_current_a(self.connection)
        self.switch_off()
        self.generator.prepare()
        if limit_a > (reach_a := self.span_v[1] * self._per_volt) * (1 + 1e-9):
            raise self.driver.fault(f"can set at most {reach_a:g} A, not {limit_a:g} A")

    def tec_on(self) -> None:
        return None

    def status(self) -> LaserStatus:
        if not isinstance(self.driver, GeneratorDriver):
            return self._status_of_plug_in()
        if (volts := self.driver.output_v()) is None:
            return LaserStatus(False, 0.0)
        if math.isnan(volts):
            return LaserStatus(True, self._volts * self._per_volt, (_CHANGED,) if self._on else ())
        same = abs(volts - self._volts) <= _READ_BACK_V
        return LaserStatus(True, (self._volts if same else volts) * self._per_volt)

    def _status_of_plug_in(self) -> LaserStatus:
        """It can confirm only what it was told, and a fault cannot be told from a change."""
        if not self._on:
            self.generator.switch_off()
            return LaserStatus(False, 0.0)
        status = LaserStatus(True, self._volts * self._per_volt)
        try:
            self.generator.confirm()
        except InstrumentError as error:
            return replace(status, trips=(f"its generator is in doubt: {error.problem}",))
        return status

    def set_current(self, current_a: float) -> LaserStatus:
        if not 0 <= current_a < math.inf:
            raise InputError(f"A laser current must be zero or more and finite, not {current_a}.")
        if not self._on:  # It has no set-point apart from its output, and comes on at its least.
            return replace(self.status(), setpoint_a=self.span_v[0] * self._per_volt)
        # An output that has gone off must stay off, and a plug-in's `hold` would switch it on.
        if not isinstance(self.driver, GeneratorDriver) and (status := self.status()).trips:
            return status
        try:
            self._hold(current_a / self._per_volt)
        except NeedsDark:
            status = self.status()
            return replace(status, trips=(_CHANGED,)) if status.on else status
        return LaserStatus(True, self._volts * self._per_volt)

    def _hold(self, volts: float) -> None:
        """A span may begin just above zero. Its top is the generator's to refuse."""
        volts = max(volts, self.span_v[0])
        self.generator.hold(volts)
        self._volts = volts

    def switch_on(self) -> float:
        self._hold(0.0)
        self._on = True
        return float(self.options["switch_on_delay_s"])

    def switch_off(self) -> None:
        self._on, self._volts = False, 0.0
        if isinstance(self.driver, SwitchedDriver):
            self.driver.switch_off_on_any_link()
        else:
            self.generator.switch_off()
