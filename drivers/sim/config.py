"""What a simulated bench is made of, and what its user may know about it."""

import math
from dataclasses import dataclass

from ...errors import InputError
from ..options import suggestion
from ..roles import Connection, Role

_MOTORS = {"keysight-8157x": "attenuators:Keysight8157xTwin", "oz-dd100": "attenuators:OzTwin"}
_BY_VOLTAGE = {
    "keysight-33500b": "keysight_33500b:VoltageDrivenTwin",
    "siglent-sdg": "siglent_sdg:SiglentOnAttenuator",
}

TWINS: dict[Role, dict[str, str]] = {
    "laser": {
        "thorlabs-itc4000": "lasers:Itc4000Twin",
        "arroyo": "lasers:ArroyoTwin",
        "keithley-2400": "lasers:Keithley2400Twin",
        "keysight-33500b": "keysight_33500b:ControlVoltageTwin",
        "siglent-sdg": "siglent_sdg:SiglentOnLaser",
    },
    "attenuator": _MOTORS | _BY_VOLTAGE,
    "detector": {
        "thorlabs-pm100": "pm100:Pm100Twin",
        "keysight-infiniivision": "infiniivision:InfiniiVisionTwin",
        "rigol-ds1000z": "rigol:RigolTwin",
        "rigol-dho": "rigol:DhoTwin",
        "tektronix": "tektronix:TektronixTwin",
    },
    "generator": {
        "keysight-33500b": "keysight_33500b:GeneratorTwin",
        "siglent-sdg": "siglent_sdg:SiglentOnModulator",
    },
    "range_attenuator": _MOTORS,
}

TRANSPORTS = ("socket", "vxi11", "hislip")

_RANGES = {
    "latency_s": (0, 60),
    "noise_w": (0, 1),
    "fault_rate": (0, 1),
    "timeout_s": (1e-3, 3600),
    "coherence_s": (1e-6, 3600),
    "alpha": (0.05, 1e4),
    "beta": (0.05, 1e4),
    "xi": (0.05, math.inf),
    "dropout_rate": (0, 1),
    "dropout_rounds": (1, 1000),
    "dropout_db": (0, 200),
    "hum_v": (0, 10),
    "hum_hz": (1, 1e8),
    "bias_drift_per_s": (-1, 1),
    "echo": (-0.9, 1),
    "echo_s": (0, 1),
    "shot_noise_j": (0, 1),
    "rin_db": (-200, -40),
    "modem_to": (1, 65535),
    "sensitivity_w": (1e-12, 1),
    "relock_s": (0, 60),
}


@dataclass(frozen=True)
class SimConfig:
    """What a simulated bench is made of, in SI units.

    `dataclasses.asdict` gives JSON, from which `SimConfig(**d)` builds the same bench.

    Parameters
    ----------
    detector
        The driver whose instrument is simulated.
    serial, seed
        What tells its instruments from another bench's, and the seed of its noise and faults.
    latency_s, fault_rate
        The seconds that an exchange takes, and the share of exchanges that fail.
    coherence_s, alpha, beta
        The fading of a path that fades by itself.
    dropout_rounds, dropout_db
        How long a dropout lasts, and how deep it is.
    hum_hz, echo_s
        The frequency of `hum_v`, and the delay of `echo`.
    sensitivity_w, relock_s
        The modem loses datagrams while its light is under the first, and for the second after.
    """

    laser: str | None = "thorlabs-itc4000"
    """None gives a transmitter with its own light, which nothing can switch."""
    attenuator: str | None = "keysight-8157x"
    """None leaves the path to fade by itself."""
    detector: str = "thorlabs-pm100"
    serial: str = "0001"
    seed: int = 0
    randomise: bool = False
    """Draw the true parameters from the seed, which otherwise sets only noise and faults."""
    latency_s: float = 0.0
    realistic: bool = False
    """The laser and attenuator take time to settle, and the laser to come on."""
    noise_w: float | None = None
    """The standard deviation of a reading in the dark."""
    fault_rate: float = 0.0
    timeout_s: float = 3.0
    """The timeout in the label's connections, which is what a lost reply costs."""
    coherence_s: float = 0.02
    alpha: float = 2.296
    beta: float = 1.822
    xi: float | None = 4.0
    """None for no pointing error."""
    left_over: bool = False
    """Each instrument starts as its last user might have left it, drawn from the seed."""
    dropout_rate: float = 0.0
    """The chance, at each round, that the laser's light drops out while its status reads well."""
    dropout_rounds: int = 1
    dropout_db: float = 15.0
    transport: str = "socket"
    """How the instruments that are not on a serial port are served."""
    generator: str | None = None
    """One puts an intensity modulator in the path."""
    range_attenuator: str | None = None
    """A slow attenuator, in series with a voltage-driven one."""
    hum_v: float = 0.0
    """The amplitude of a sine of `hum_hz` on an oscilloscope's input."""
    hum_hz: float = 50.0
    inverting: bool = False
    """The photodiode's voltage falls as the light rises."""
    bias_drift_per_s: float = 0.0
    """How fast the modulator's null moves, in half-wave voltages."""
    echo: float = 0.0
    """A copy of the modulated light that comes `echo_s` late, as a share of the first."""
    echo_s: float = 2e-6
    shot_noise_j: float = 0.0
    """A mean of light P over a time T has P/T times this variance: hν·F/η, with an APD's F."""
    rin_db: float | None = None
    """The laser's relative intensity noise, in dB/Hz."""
    two_channels: bool = False
    """The generator and the voltage-driven attenuator are two channels of one 33522B."""
    modem_to: int | None = None
    """A port on this computer. With one, a modem at the detector relays datagrams to it."""
    sensitivity_w: float = 10**-2.8 / 1000
    relock_s: float = 0.0
    still_path: bool = False
    """With no attenuator, the path does not fade either, so that the laser must."""

    def __post_init__(self) -> None:
        for role, twins in TWINS.items():
            name = getattr(self, role)
            if name not in twins and (name is not None or role == "detector"):
                raise InputError(
                    f"The simulated {role} must be one of {', '.join(twins)}, not {name!r}."
                    + suggestion(str(name), twins)
                )
        if self.range_attenuator and self.attenuator not in _BY_VOLTAGE:
            raise InputError(
                f"A simulated range attenuator goes with the attenuator "
                f"{' or '.join(_BY_VOLTAGE)}, not {self.attenuator}."
            )
        suits_transmitter = self.attenuator in _BY_VOLTAGE and self.detector == "thorlabs-pm100"
        if self.laser is None and (self.generator or not suits_transmitter):
            raise InputError(
                f"A simulated transmitter needs the attenuator {' or '.join(_BY_VOLTAGE)} and a "
                "power meter, and has no generator."
            )
        if self.modem_to is not None and self.attenuator not in _BY_VOLTAGE:
            raise InputError(
                f"A simulated modem needs fades in real time, from the attenuator "
                f"{' or '.join(_BY_VOLTAGE)}, not {self.attenuator}."
            )
        if self.two_channels and not self.generator == self.attenuator == "keysight-33500b":
            raise InputError(
                "Two channels of one generator need both the generator and the attenuator to be "
                "keysight-33500b."
            )
        if self.detector == "thorlabs-pm100" and (
            self.hum_v or self.inverting or self.shot_noise_j or self.rin_db is not None
        ):
            raise InputError(
                "hum_v, inverting, shot_noise_j and rin_db are of a photodiode on an oscilloscope, "
                f"and the simulated detector is {self.detector}."
            )
        if self.transport not in TRANSPORTS:
            raise InputError(
                f"The transport must be one of {', '.join(TRANSPORTS)}, not {self.transport!r}."
                + suggestion(str(self.transport), TRANSPORTS)
            )
        if not (self.serial.isascii() and self.serial.isalnum() and len(self.serial) <= 16):
            raise InputError(f"serial must be 1 to 16 letters and digits, not {self.serial!r}.")
        if self.seed < 0:
            raise InputError(f"seed must be zero or more, not {self.seed}.")
        for key, (least, most) in _RANGES.items():
            value = getattr(self, key)
            if value is not None and not least <= value <= most:
                raise InputError(f"{key} must be from {least:g} to {most:g}, not {value}.")
        if self.xi == math.inf:
            object.__setattr__(self, "xi", None)  # JSON has no infinity


@dataclass(frozen=True)
class Label:
    """What a user would read off the equipment, or measure once, to write the bench file.

    Attributes
    ----------
    connections
        How to reach each simulated instrument.
    wavelength_m, max_power_w, max_current_a
        The laser's, in metres, watts and amperes. A transmitter's one power is `max_power_w`.
    attenuator_max_input_w, detector_max_input_w
        The most light that each may take, in watts.
    path_loss_db
        From the laser to the detector.
    volts_per_watt
        The photodiode's gain; None for a power meter.
    """

    connections: dict[Role, Connection]
    wavelength_m: float
    max_power_w: float
    max_current_a: float
    attenuator_max_input_w: float
    detector_max_input_w: float
    path_loss_db: float
    volts_per_watt: float | None
    meter_port: int = 0
    """The TCP port of a second power meter, which stands at the laser."""
    dark_w: float | None = None
    """With a transmitter, what the detector reads while its light is blocked."""
    modem_port: int = 0
    """The port at which the modem takes datagrams, if there is one."""
