"""The kinds of source: what limits the light, how it is opened, and how it goes off."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple

from ...calibration import Calibration, Step
from ...drivers.registry import detector_unit, unmonitored
from ...drivers.rig import LightSource, Rig
from ...drivers.roles import Connection, LaserStatus
from ...drivers.safety.guard import Guard, peek
from ...drivers.safety.monitor import CutOff, Limits
from ...drivers.safety.stopping import Stop
from ...drivers.safety.transmitter import TransmitterGuard
from ...errors import InstrumentError, Refused
from .sensors import require_as_calibrated

if TYPE_CHECKING:
    from ...calibration.tables import LITable

_NO_CURRENT_A = 1e-12  # Limits must be positive, and a transmitter's current is never set.


class CalibrationInputs(NamedTuple):
    """What a calibration takes on the user's word, beside the source's own figures."""

    path_loss_db: float | None
    volts_per_watt: float | None
    dark_w: float | None
    open_at_limit: bool
    li_table: "LITable | None"


@dataclass(frozen=True)
class Source(ABC):
    """`settle_s` is the least wait after a change of power, and `connection` is the instrument
    that ends the light. The sentences are for the operator, with the power in place of {}.
    """

    question: ClassVar[str]
    refusal: ClassVar[str]
    ended: ClassVar[str]
    controlled: ClassVar[bool]  # whether fsoharq sets its power, and can switch it off

    wavelength_m: float
    settle_s: float
    connection: Connection

    @abstractmethod
    def highest_w(self, most_w: float) -> float:
        """The launch power that needs consent, where the bench allows `most_w`."""

    @abstractmethod
    def launch_span_w(self, calibration: Calibration, most_w: float) -> tuple[float, float]:
        """The least and the most that it can truly launch, where the bench allows `most_w`."""

    @abstractmethod
    def require_fit(self, calibration: Calibration, path_loss_db: float | None) -> None:
        """Refuse a calibration that was made with the source or the path described otherwise."""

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

    @abstractmethod
    def status(self) -> LaserStatus:
        """Its state while no job holds it, or an error that says why that is not known."""

    @abstractmethod
    def calibration_check(
        self, inputs: CalibrationInputs, detector: Connection
    ) -> Callable[[Rig], None]:
        """Refuse inputs that cannot do. Returns the rest of the check, which needs the open rig."""

    @abstractmethod
    def calibrate(
        self, rig: Rig, inputs: CalibrationInputs, progress: Callable[[Step], None]
    ) -> Calibration:
        """Measure the open bench, and end its light."""


@dataclass(frozen=True)
class LaserSource(Source):
    """A laser whose current fsoharq sets, through the guard."""

    question: ClassVar = "The laser will give up to {}. Switch it on?"
    refusal: ClassVar = "The laser stays off: light of up to {} was not confirmed."
    ended: ClassVar = "The laser is off."
    controlled: ClassVar = True

    max_power_w: float
    max_current_a: float
    threshold_a: float | None
    tec: bool
    hang_timeout_s: float | None

    def highest_w(self, most_w: float) -> float:
        return most_w

    def launch_span_w(self, calibration: Calibration, most_w: float) -> tuple[float, float]:
        most_w = min(most_w, calibration.laser.max_power_w)
        return min(calibration.laser.least_power_w, most_w), most_w

    def require_fit(self, calibration: Calibration, path_loss_db: float | None) -> None:
        require_as_calibrated("path_loss", path_loss_db, calibration.path_loss_db)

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

    def status(self) -> LaserStatus:
        return peek(self.connection)

    def calibration_check(
        self, inputs: CalibrationInputs, detector: Connection
    ) -> Callable[[Rig], None]:
        from ...calibration.bench.scale import PowerScale
        from ...calibration.bench.threshold import check_search

        unit = detector_unit(detector)
        scale = PowerScale(unit, inputs.path_loss_db, inputs.volts_per_watt, inputs.li_table)

        def check(rig: Rig) -> None:
            check_search(rig, scale, self.threshold_a)
            rig.laser.program_limit(rig.laser.limits.max_current_a)

        return check

    def calibrate(
        self, rig: Rig, inputs: CalibrationInputs, progress: Callable[[Step], None]
    ) -> Calibration:
        from ...calibration.bench.procedure import calibrate

        return calibrate(
            rig,
            path_loss_db=inputs.path_loss_db,
            volts_per_watt=inputs.volts_per_watt,
            li_table=inputs.li_table,
            threshold_a=self.threshold_a,
            progress=progress,
            open_at_limit=inputs.open_at_limit,
        )


@dataclass(frozen=True)
class TransmitterSource(Source):
    """A modem's own light, which fsoharq cannot switch. Its `connection` is the attenuator."""

    question: ClassVar = "The attenuator will pass up to all of the transmitter's {}. Open it?"
    refusal: ClassVar = "The attenuator was left alone: light of up to {} was not confirmed."
    ended: ClassVar = "The attenuator is at its darkest. The transmitter is still on."
    controlled: ClassVar = False

    power_w: float
    has_sensor: bool

    def highest_w(self, most_w: float) -> float:
        return self.power_w

    def launch_span_w(self, calibration: Calibration, most_w: float) -> tuple[float, float]:
        return self.power_w, self.power_w

    def require_fit(self, calibration: Calibration, path_loss_db: float | None) -> None:
        """The path's loss was measured, so the stated one only bounds the detector's light."""
        if not math.isclose(calibration.transmitter_w or 0.0, self.power_w, rel_tol=1e-3):
            raise Refused("transmitter.power has changed since the calibration. Calibrate again:")

    def limits_w(self) -> dict[str, float]:
        return {}

    def limits(self, most_w: float, name: str, cut_off: CutOff, silence_s: float) -> Limits:
        return Limits(_NO_CURRENT_A, most_w, False, silence_s, cut_off, name)

    def open(
        self,
        limits: Limits,
        stop: Stop | None,
        on_fault: Callable[[InstrumentError], None],
        on_status: Callable[[LaserStatus], None],
    ) -> TransmitterGuard:
        return TransmitterGuard(self.connection, self.power_w, limits, stop, on_fault)

    def cautions(self, calibration: Calibration | None) -> list[str]:
        found = [
            "fsoharq cannot switch the transmitter's light off. On every ending it leaves the "
            "attenuator at its darkest, which still passes some. The attenuator passes all of it "
            "while its generator is set up or loaded, or is off."
        ]
        if not self.has_sensor:
            found.append(
                "There is no detector, so nothing checks the received power, and neither a lost "
                "beam nor a brighter one will be seen."
            )
        return found

    def status(self) -> LaserStatus:
        raise Refused("A transmitter has no state to read.")

    def calibration_check(
        self, inputs: CalibrationInputs, detector: Connection
    ) -> Callable[[Rig], None]:
        if inputs.li_table is not None:
            raise Refused("--li-table is for a [laser]. A transmitter's current is not set.")
        return lambda rig: None

    def calibrate(
        self, rig: Rig, inputs: CalibrationInputs, progress: Callable[[Step], None]
    ) -> Calibration:
        from ...calibration.bench.transmitter import calibrate_transmitter

        loss_db, dark_w = inputs.path_loss_db, inputs.dark_w
        return calibrate_transmitter(
            rig, self.power_w, path_loss_db=loss_db, dark_w=dark_w, progress=progress
        )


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
