"""What the controller asks of each instrument of a bench, whoever made them.

Units are SI, and attenuation is in dB. A driver never retries and never clips: any failed,
garbled or unconfirmed exchange raises `InstrumentError`, after which the caller calls `recover`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, Protocol, runtime_checkable

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

Role = Literal["laser", "attenuator", "detector", "generator", "range_attenuator"]
"""A range attenuator is a second attenuator, in series, that moves only between points."""


@dataclass(frozen=True)
class Connection:
    """How to reach one instrument.

    Parameters
    ----------
    role, driver, address
        As in the bench file.
    timeout_s
        The seconds to wait for a reply.
    options
        The driver's own keys from the bench file.
    gap_s
        The least seconds from a message or a reply to the next message.
    """

    role: Role
    driver: str
    address: str
    timeout_s: float = 3.0
    options: Mapping[str, Any] = field(default_factory=dict)
    gap_s: float = 0.0

    @property
    def name(self) -> str:
        """The instrument as messages name it."""
        return f"{self.role} ({self.driver} at {self.address})"


@dataclass(frozen=True)
class Identity:
    """Who an instrument says it is.

    Attributes
    ----------
    maker, model, serial
        Together they tell it from any other.
    firmware
        An update leaves it the same instrument.
    """

    maker: str
    model: str
    serial: str
    firmware: str = field(default="", compare=False)

    @property
    def simulated(self) -> bool:
        """Whether this is a simulated instrument."""
        return self.serial.startswith("SIM")

    def __str__(self) -> str:
        return f"{self.maker} {self.model} {self.serial}"


@dataclass(frozen=True)
class LaserStatus:
    """What a laser's controller reports.

    Attributes
    ----------
    on, setpoint_a
        Whether the output is enabled, and the current set, in amperes.
    trips
        Each protection that is tripped, in plain words, such as "interlock open".
    """

    on: bool
    setpoint_a: float
    trips: tuple[str, ...] = ()
    tec_faults: tuple[str, ...] = ()
    """Why the temperature is not held. The guard takes these as trips if the diode needs a TEC."""
    unmonitored: tuple[str, ...] | None = field(default=None, compare=False)
    """Which of "interlock" and "TEC" the controller cannot be asked about. The guard sets this."""


@dataclass(frozen=True)
class WaveformLimits:
    """A generator's memory, in points, which it gives out in blocks; and its fastest rate."""

    memory: int
    least_points: int
    block_points: int
    most_rate_hz: float


@dataclass(frozen=True)
class CaptureLimits:
    """The most samples that a capture may be asked for, and the least time between them.

    One sample's noise is `noise_v` in the dark, and at worst `relative_noise` of a signal's mean.
    """

    most_samples: int
    least_interval_s: float
    noise_v: float
    relative_noise: float


@dataclass(frozen=True, eq=False)
class Capture:
    """Samples, dark level included. `noise_v` is one's deviation in the dark, on that range."""

    volts: "NDArray[np.float32]"
    interval_s: float
    noise_v: float


@dataclass(frozen=True)
class RecordLimits:
    """What one long record on one range can hold.

    Attributes
    ----------
    memory
        The depth of the memory, in points.
    most_samples
        The most that any interval can be had for. A time base moves in steps, so this is less.
    least_interval_s
        The least time between samples.
    bits
        Of the converter.
    full_scales_v
        The highest voltage that each range reads unclipped, finest first.
    noises_v
        One sample's standard deviation in the dark on each range, quantisation included.
    rates_hz
        The sample rates that it has, rising. With none given, they go in steps of 1, 2 and 5.
    """

    memory: int
    most_samples: int
    least_interval_s: float
    bits: int
    full_scales_v: tuple[float, ...]
    noises_v: tuple[float, ...]
    rates_hz: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class Record(Capture):
    """A capture on a range that the caller chose.

    Attributes
    ----------
    clipped
        For each sample, whether it lay at or beyond either end of the range.
    full_scale_v
        The top of the range.
    step_v
        One step of the converter.
    """

    clipped: "NDArray[np.bool_]"
    full_scale_v: float
    step_v: float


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
        """With the output off: current mode, zero set-point, and the limit, each read back.

        Parameters
        ----------
        limit_a
            The controller's own current limit, in amperes.
        """

    def status(self) -> LaserStatus:
        """The output, set-point and protections, in one exchange."""

    def tec_on(self) -> bool | None:
        """Whether the temperature controller is on; None for a model that has none."""

    def set_current(self, current_a: float) -> LaserStatus:
        """Set, read back and report the status, in one exchange.

        Parameters
        ----------
        current_a
            In amperes.

        Returns
        -------
        LaserStatus
            As read back.
        """

    def switch_on(self) -> float:
        """Enable the output, and return the switch-on delay in seconds without waiting for it."""

    def switch_off(self) -> None:
        """Disable the output first of all, zero the set-point, and confirm off by reading back."""


class Attenuator(Instrument, Protocol):
    """A variable optical attenuator.

    It may also have `confirm_and_set(attenuation_db)`, to do both, in that order, in one exchange.
    """

    def prepare(self, wavelength_m: float) -> tuple[float, float]:
        """Set the wavelength, go to the most attenuation, and unblock.

        Parameters
        ----------
        wavelength_m
            In metres.

        Returns
        -------
        tuple of float
            The least and the most attenuation, in dB.
        """

    def set_attenuation(self, attenuation_db: float) -> None:
        """Set and confirm, in one exchange. The light may still be settling on return.

        Parameters
        ----------
        attenuation_db
            The setting, in dB.
        """

    def confirm(self) -> None:
        """Raise unless the last setting still holds and the path is unblocked. One exchange."""


class Detector(Instrument, Protocol):
    """A power meter, or a photodiode on an oscilloscope."""

    @property
    def unit(self) -> Literal["W", "V"]:
        """That of its readings: watts or volts."""

    def prepare(self, wavelength_m: float) -> None:
        """Set wavelength, unit and ranging, each read back.

        Parameters
        ----------
        wavelength_m
            In metres.
        """

    def read(self) -> float:
        """A fresh, finite, unclipped reading in `unit`, dark level included."""


@runtime_checkable
class Recorder(Protocol):
    """A detector that can also hand over a whole record."""

    def capture_limits(self) -> CaptureLimits:
        """After `prepare`."""

    def capture(self, duration_s: float, interval_s: float) -> Capture:
        """A fresh, whole, unclipped record of that length, sampled about that finely or better."""


@runtime_checkable
class LongRecorder(Recorder, Protocol):
    """A recorder that can also stay on one range, for light that changes within a record."""

    def record_limits(self) -> RecordLimits:
        """After `prepare`."""

    def capture_on(
        self,
        full_scale_v: float,
        duration_s: float,
        interval_s: float,
        pulse: Callable[[], None] = ...,
    ) -> Record:
        """A fresh record on the finest range that reaches `full_scale_v`, or else the coarsest.

        It may outlast the timeout, so `pulse` is called many times a second, and may raise.
        """


class Generator(Instrument, Protocol):
    """A waveform generator on an intensity modulator. It refuses a voltage outside `span_v`."""

    @property
    def span_v(self) -> tuple[float, float]:
        """The least and the greatest voltage that it may give."""

    @property
    def holding_v(self) -> float | None:
        """The steady voltage, to 0.1 mV, that it was last confirmed to give; else None."""

    def prepare(self) -> None:
        """With the output off: a known state and the voltage limits, each read back."""

    def hold(self, volts: float) -> None:
        """Give a steady voltage, and confirm it.

        Parameters
        ----------
        volts
            Within `span_v`.
        """

    def waveform_limits(self) -> WaveformLimits:
        """This empties its memory, and switches the output off."""

    def load(self, waveforms_v: "Sequence[NDArray[np.float64]]", rate_hz: float) -> None:
        """Store waveforms in place of any others. The output may go off.

        Parameters
        ----------
        waveforms_v
            The points of each, in volts.
        rate_hz
            Points a second.
        """

    def play(self, index: int) -> None:
        """Repeat a stored waveform without end, each point held for its whole time.

        Parameters
        ----------
        index
            Its place among those loaded, from 0.
        """

    def confirm(self) -> None:
        """Raise unless it still gives what it was last told to."""

    def switch_off(self) -> None:
        """Disable the output, and confirm that. Needs no `prepare`."""


def setter_of(attenuator: Any) -> Callable[[float], None]:
    """What sets an attenuator in its own unit: volts if its driver is `by_voltage`, or else dB."""
    by_voltage = getattr(attenuator, "by_voltage", False)
    setter: Callable[[float], None] = attenuator.hold if by_voltage else attenuator.set_attenuation
    return setter
