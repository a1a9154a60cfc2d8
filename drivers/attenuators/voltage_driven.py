"""A voltage-driven attenuator, such as Thorlabs' V1550A, on a Keysight 33500B."""

from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

from ..generators.arbitrary import Arbitrary
from ..generators.trueform import below_limit
from ..options import Option, real
from ..workarounds import Commands

# Left on, any of these can take the voltage away, which opens the attenuator.
_CAN_OPEN_IT = ("OUTP:MODE", "SOUR:TRAC", "SOUR:VOLT:COUP", "SOUR:SUM:STAT", "SOUR:COMB:FEED")


class VoltageDriven(Arbitrary):
    """It has no scale in dB: it is set in volts, by `hold`, and calibration finds its loss.

    It can also play stored fades. The output is off while they load, which lets all light through.
    """

    role = "attenuator"
    description = "Voltage-driven attenuator on a Keysight 33500B's DC level"
    known_options: ClassVar[Mapping[str, Option]] = {
        **Arbitrary.known_options,
        "max_voltage": real(None, 0.5, 10, required=True),
    }
    commands: ClassVar[Commands] = {
        header: replace(entry, need="protective") if header in _CAN_OPEN_IT else entry
        for header, entry in Arbitrary.commands.items()
    }
    by_voltage = True

    def configure(self) -> None:
        super().configure()
        self.span_v = (0.0, below_limit(self.options["max_voltage"]))

    def prepare(self, wavelength_m: float) -> tuple[float, float]:
        """Go to the most attenuation, and return the least and the greatest voltage."""
        self.set_up()
        self.hold(self.span_v[1])
        return self.span_v
