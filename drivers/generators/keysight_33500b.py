"""A Keysight 33500B that plays stored waveforms into an intensity modulator."""

from collections.abc import Mapping
from typing import ClassVar

from ...errors import InputError
from ..options import Option, choice, read_options, real
from ..roles import Connection
from .arbitrary import Arbitrary
from .trueform import below_limit

_LEAST_SPAN_V = 0.05


class Keysight33500b(Arbitrary):
    role = "generator"
    description = "Keysight 33500B waveform generators, driving an intensity modulator"
    known_options: ClassVar[Mapping[str, Option]] = {
        **Arbitrary.known_options,
        "min_voltage": real(0.0, -10, 10),
        "max_voltage": real(1.0, -10, 10),
        "load": choice("high", "high", "50 ohm"),
    }

    @classmethod
    def check(cls, connection: Connection) -> None:
        super().check(connection)
        options = read_options(connection, cls.known_options)
        low_v, high_v = options["min_voltage"], options["max_voltage"]
        if high_v - low_v < _LEAST_SPAN_V:
            raise InputError(
                f"generator.max_voltage ({high_v:g} V) must be at least {_LEAST_SPAN_V:g} V above "
                f"generator.min_voltage ({low_v:g} V)."
            )
        if options["load"] != "high" and max(-low_v, high_v) > 5:
            raise InputError("The generator gives at most 5 V either way into 50 ohm.")

    def configure(self) -> None:
        super().configure()
        options = self.options
        self.span_v = (-below_limit(-options["min_voltage"]), below_limit(options["max_voltage"]))
        self.terminated = options["load"] != "high"

    def prepare(self) -> None:
        self.set_up()
