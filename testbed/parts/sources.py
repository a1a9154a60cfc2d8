"""The kinds of source: what limits the light, how it is opened, and how it goes off."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass

from ...calibration import Calibration
from ...drivers.registry import unmonitored
from ...drivers.rig import LightSource
from ...drivers.roles import Connection, LaserStatus
from ...drivers.safety.guard import Guard
from ...drivers.safety.limits import CutOff, Limits
from ...drivers.safety.stopping import Stop
from ...errors import InstrumentError


@dataclass(frozen=True)
class Source(ABC):
    """`settle_s` is the least wait after a change of power."""

    wavelength_m: float
    settle_s: float

    @abstractmethod
    def limits_w(self) -> dict[str, float]:
        """The launch power at which each of its own limits is reached, by the key."""

    @abstractmethod
    def limits(self, most_w: float, name: str, cut_off: CutOff, silence_s: float) -> Limits:
        """`most_w` is the bench's least limit, `name` its key, and `silence_s` a usual hang."""

    @abstractmethod
    def open(
        self,
        limits: Limits,
        stop: Stop | None,
        on_fault: Callable[[InstrumentError], None],
        on_status: Callable[[LaserStatus], None],
    ) -> AbstractContextManager[LightSource]:
        """Hold the source for a `with` block, however that ends."""

    @abstractmethod
    def cautions(self, calibration: Calibration | None) -> list[str]:
        """What the operator must know before consenting. It touches no instrument."""


@dataclass(frozen=True)
class LaserSource(Source):
    """A laser whose current fsoharq sets, through the guard."""

    connection: Connection
    max_power_w: float
    max_current_a: float
    threshold_a: float | None
    tec: bool
    hang_timeout_s: float | None

    def limits_w(self) -> dict[str, float]:
        return {"laser.max_power": self.max_power_w}

    def limits(self, most_w: float, name: str, cut_off: CutOff, silence_s: float) -> Limits:
        hang_timeout_s = self.hang_timeout_s or silence_s
        return Limits(self.max_current_a, most_w, self.tec, hang_timeout_s, cut_off, name)

    def open(
        self,
        limits: Limits,
        stop: Stop | None,
        on_fault: Callable[[InstrumentError], None],
        on_status: Callable[[LaserStatus], None],
    ) -> Guard:
        return Guard(self.connection, limits, stop=stop, on_fault=on_fault, on_status=on_status)

    def cautions(self, calibration: Calibration | None) -> list[str]:
        identity = calibration.identities["laser"] if calibration else None
        parts = [
            each for each in unmonitored(self.connection, identity) if each != "TEC" or self.tec
        ]
        verb = "is" if len(parts) == 1 else "are"
        unseen = f"The laser's {' and '.join(parts)} {verb} not monitored: check by hand."
        return [*limit_cautions(self.connection), *([unseen] if parts else [])]


def limit_cautions(laser: Connection) -> list[str]:
    """What rests on the user's word, for a laser whose instrument has no limit to program."""
    if "external_limit" not in laser.options:
        return []
    limit = f"{1e3 * laser.options['external_limit']:g} mA"
    found = [
        f"The instrument does not enforce the current limit of {limit}, and fsoharq cannot read "
        "it: laser.external_limit states it, so check it on the hardware."
    ]
    if "amperes_per_volt" in laser.options:
        found.append(
            "Off means only that the control voltage is off, so the current source's own "
            "set-point must be zero."
        )
    return found
