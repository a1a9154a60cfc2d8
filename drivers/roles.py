"""What the controller asks of a laser, an attenuator and a detector, whoever made them.

Units are SI, and attenuation is in dB. A driver never retries and never clips: any failed,
garbled or unconfirmed exchange raises `InstrumentError`, after which the caller calls `recover`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

Role = Literal["laser", "attenuator", "detector"]


@dataclass(frozen=True)
class Connection:
    """How to reach one instrument. `options` are the driver's own keys from the bench file."""

    role: Role
    driver: str
    address: str
    timeout_s: float = 3.0
    options: Mapping[str, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        """The instrument as messages name it."""
        return f"{self.role} ({self.driver} at {self.address})"


@dataclass(frozen=True)
class Identity:
    """Who an instrument says it is. A firmware update leaves it the same instrument."""

    maker: str
    model: str
    serial: str
    firmware: str = field(default="", compare=False)

    @property
    def simulated(self) -> bool:
        return self.serial.startswith("SIM")

    def __str__(self) -> str:
        return f"{self.maker} {self.model} {self.serial}"


@dataclass(frozen=True)
class LaserStatus:
    """`trips` names in plain words each protection that is tripped, such as "interlock open"."""

    on: bool
    setpoint_a: float
    trips: tuple[str, ...] = ()
    tec_faults: tuple[str, ...] = ()
    """Why the temperature is not held. The guard takes these as trips if the diode needs a TEC."""


class Instrument(Protocol):
    """An open instrument whose model has been confirmed. Opening changes no output."""

    @property
    def connection(self) -> Connection: ...

    @property
    def identity(self) -> Identity: ...

    def recover(self) -> None:
        """Reconnect if need be, discard late replies and old errors, and confirm the identity."""

    def close(self) -> None:
        """Release the port. Never raises."""


class Laser(Instrument, Protocol):
    """A laser diode controller in current mode. Only the guard may hold one."""

    def prepare(self, limit_a: float) -> None:
        """With the output off: current mode, zero set-point, and the limit, each read back."""

    def status(self) -> LaserStatus:
        """The output, set-point and protections, in one exchange."""

    def tec_on(self) -> bool | None:
        """Whether the temperature controller is on; None for a model that has none."""

    def set_current(self, current_a: float) -> LaserStatus:
        """Set, read back and report the status, in one exchange."""

    def switch_on(self) -> float:
        """Enable the output, and return the switch-on delay in seconds without waiting for it."""

    def switch_off(self) -> None:
        """Disable the output first of all, zero the set-point, and confirm off by reading back."""


class Attenuator(Instrument, Protocol):
    """A variable optical attenuator."""

    def prepare(self, wavelength_m: float) -> tuple[float, float]:
        """Set the wavelength, go to the most attenuation, unblock; return (least, most) in dB."""

    def set_attenuation(self, attenuation_db: float) -> None:
        """Set and confirm, in one exchange. The light may still be settling on return."""

    def confirm(self) -> None:
        """Raise unless the last setting still holds and the path is unblocked. One exchange."""


class Detector(Instrument, Protocol):
    """A power meter, or a photodiode on an oscilloscope."""

    @property
    def unit(self) -> Literal["W", "V"]: ...

    def prepare(self, wavelength_m: float) -> None:
        """Set wavelength, unit and ranging, each read back."""

    def read(self) -> float:
        """A fresh, finite, unclipped reading in `unit`, dark level included."""
