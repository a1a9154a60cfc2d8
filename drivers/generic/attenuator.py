"""A `scpi` attenuator."""

from typing import ClassVar

from ...errors import InputError
from ..options import Option, real
from ..roles import Connection
from .device import Answer, Device
from .keys import COMMON, WAVELENGTH, command, query, setter


class GenericAttenuator(Device):
    role = "attenuator"
    description = "Any SCPI attenuator, by commands given in the bench file"
    known_options: ClassVar[dict[str, Option]] = (COMMON | WAVELENGTH) | {
        "set_attenuation": setter("INP:ATT", True),
        "get_attenuation": query("INP:ATT?", True),
        "min_db": real(0.0, 0, 200),
        "max_db": real(None, 1, 200, required=True),
        "unblock": command("OUTP 1"),
        "get_unblocked": query("OUTP?"),
        "resolution_db": real(0.01, 0.0001, 1),
    }

    _setting_db: float | None = None

    @classmethod
    def check(cls, connection: Connection) -> None:
        super().check(connection)
        if connection.options.get("min_db", 0) >= connection.options["max_db"]:
            role = connection.role
            raise InputError(f"{role}.max_db must be more than {role}.min_db.")

    def prepare(self, wavelength_m: float) -> tuple[float, float]:
        self.set_up(wavelength_m)
        most_db = self._setting_db = float(self.options["max_db"])
        # Light passes only once the most attenuation has been confirmed.
        self._check(self.ask("set_attenuation", "get_attenuation", value=most_db))
        self._confirm_after("unblock")
        return float(self.options["min_db"]), most_db

    def set_attenuation(self, attenuation_db: float) -> None:
        self._setting_db = attenuation_db
        self._confirm_after("set_attenuation")

    def confirm(self) -> None:
        self._confirm_after()

    def _confirm_after(self, *keys: str) -> None:
        answer = self.ask(*keys, "get_attenuation", "get_unblocked", value=self._setting_db or 0)
        self._check(answer)
        if self.options["get_unblocked"] and not answer.is_on("get_unblocked"):
            raise self.fault("its shutter is closed, so no light passes")

    def _check(self, answer: Answer) -> None:
        if (wanted := self._setting_db) is not None:
            tolerance = 0.6 * self.options["resolution_db"]
            self.read_back(answer, "get_attenuation", "the attenuation", wanted, tolerance, "dB")
