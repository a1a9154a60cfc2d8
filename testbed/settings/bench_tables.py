"""The tables of a bench file: which instruments, where, and what they can take."""

from itertools import pairwise
from typing import Annotated, Any, Literal

from pydantic import ConfigDict, Field, StrictBool, StrictStr

from ...drivers.roles import Connection, Role
from .toml import BadKey, Check, Table, number, quantity

WAVELENGTHS_M = (200e-9, 20e-6)
_Wavelength = Annotated[float, quantity("m", *WAVELENGTHS_M)]
_Power = Annotated[float, quantity("W", 1e-9, 1000)]
_Current = quantity("A", 1e-4, 100)
_Seconds = quantity("s", 0, 3600)
_Volts = Annotated[float | None, quantity("V", -10, 10)]
_IDLE_COHERENCE_TIMES = 5
VOLTAGE_MARGIN_V = 0.004  # A generator keeps a little below max_voltage.


class InstrumentTable(Table):
    """Keys that are not named here are the driver's own options."""

    model_config = ConfigDict(frozen=True, extra="allow")

    driver: StrictStr = Field(description="The instrument's family.")
    address: StrictStr = Field(description="A VISA resource or a serial port.")
    timeout_s: Annotated[float, quantity("s", 0.01, 120)] = Field(
        default=3.0, description="How long to wait for a reply."
    )
    gap_s: Annotated[float, quantity("s", 0, 2)] = Field(
        default=0.0, description="The least time between messages."
    )

    def connection(self, role: Role) -> Connection:
        options = dict(self.model_extra or {})
        options |= {key: value for key, value in self._with_units().items() if value is not None}
        return Connection(
            role, self.driver, self.address.strip(), self.timeout_s, options, self.gap_s
        )

    def _with_units(self) -> dict[str, Any]:
        """The driver's options that the file gives with a unit."""
        return {}


class LaserTable(InstrumentTable):
    wavelength_m: _Wavelength = Field(description="The diode's wavelength.")
    max_power_w: _Power = Field(description="The most light it may give.")
    max_current_a: Annotated[float, _Current] = Field(
        description="The most current it may take, from its data sheet."
    )
    external_limit_a: Annotated[float | None, _Current] = Field(
        default=None,
        description="The hardware's own current limit, where the instrument has none to program.",
    )
    threshold_a: Annotated[float | None, _Current] = Field(
        default=None, description="The data sheet's threshold current, for calibration."
    )
    tec: StrictBool = Field(default=True, description="Whether the controller's TEC must be on.")
    settle_s: Annotated[float, _Seconds] = Field(
        default=0.0, description="The least wait after a change of power."
    )
    hang_timeout_s: Annotated[float | None, quantity("s", 1, 3600)] = Field(
        default=None,
        description="How long the watchdog waits for a heartbeat before it switches off.",
    )

    def _with_units(self) -> dict[str, Any]:
        return {"external_limit": self.external_limit_a}

    def check(self) -> None:
        if (self.external_limit_a or 0) > self.max_current_a:
            raise BadKey(
                "external_limit",
                "is above max_current, so the hardware would not protect the diode; lower the "
                "hardware's limit, and then this key",
            )


class TransmitterTable(Table):
    wavelength_m: _Wavelength = Field(description="That of the modem's own light.")
    power_w: _Power = Field(description="Its mean power, into the attenuator.")


def _curve(value: object) -> tuple[tuple[float, float], ...]:
    rows = value if isinstance(value, list) else []
    if not any(isinstance(row, list) for row in rows):  # as a form's field gives them
        rows = [rows[at : at + 2] for at in range(0, len(rows), 2)]
    if len(rows) < 2 or not all(isinstance(row, list) and len(row) == 2 for row in rows):
        raise ValueError("expected pairs of volts and dB, such as [[0, 0], [3, 3.2], [5, 23.5]]")
    pairs = sorted((number(0, 100)(volts), quantity("dB", 0, 200)(db)) for volts, db in rows)
    for (low_v, low_db), (high_v, high_db) in pairwise(pairs):
        if low_v == high_v or high_db < low_db:
            raise ValueError(
                f"the attenuation must rise with the voltage, but {low_v:g} V has {low_db:g} dB "
                f"and {high_v:g} V has {high_db:g} dB"
            )
    return tuple(pairs)


class AttenuatorTable(InstrumentTable):
    max_input_w: _Power = Field(description="The most light it can take.")
    headroom_db: Annotated[float | None, quantity("dB", 0, 60)] = Field(
        default=None, description="The attenuation when there is no fade."
    )
    settle_s: Annotated[float, _Seconds] = Field(
        default=0.0, description="The least wait after a move."
    )
    max_voltage_v: _Volts = Field(
        default=None, description="The most that a voltage-driven one takes."
    )
    curve: Annotated[tuple[tuple[float, float], ...] | None, Check(_curve)] = Field(
        default=None, description="In place of a calibration: volts, dB, volts, dB and so on."
    )

    def _with_units(self) -> dict[str, Any]:
        return {"max_voltage": self.max_voltage_v}

    def check(self) -> None:
        if self.curve and self.max_voltage_v:
            # Up to the first row beyond max_voltage, to which the curve is still drawn.
            reached = [row for row in self.curve if row[0] < self.max_voltage_v - VOLTAGE_MARGIN_V]
            within = self.curve[: len(reached) + 1]
            if within[-1][1] - within[0][1] < 1:
                raise BadKey("curve", "rises by under 1 dB up to max_voltage; is each pair V, dB?")


class RangeAttenuatorTable(InstrumentTable):
    max_input_w: _Power = Field(description="The most light it can take.")


class GeneratorTable(InstrumentTable):
    min_voltage_v: _Volts = Field(
        default=None, description="The least for the modulator; 0 V if absent."
    )
    max_voltage_v: _Volts = Field(
        default=None, description="The most for the modulator; 1 V if absent."
    )
    max_input_w: Annotated[float | None, quantity("W", 1e-9, 1000)] = Field(
        default=None, description="The most light that the modulator can take."
    )
    open_at_limit: StrictBool = Field(
        default=False, description="The modulator has no peak, and passes the most at a limit."
    )

    def _with_units(self) -> dict[str, Any]:
        return {"min_voltage": self.min_voltage_v, "max_voltage": self.max_voltage_v}


def _responsivity(value: object) -> float:
    if abs(per_watt := quantity("V/W", -1e12, 1e12)(value)) < 1e-3:
        raise ValueError(f"expected at least 1 mV/W, of either sign, not {value!r}")
    return float(per_watt)


class DetectorTable(InstrumentTable):
    max_input_w: _Power = Field(description="The most light it can take.")
    volts_per_watt: Annotated[float | None, Check(_responsivity)] = Field(
        default=None,
        alias="responsivity",
        description="Of a photodiode on a scope, with its load. Negative for one that inverts.",
    )
    dark_w: Annotated[float | None, quantity("W", -1, 1)] = Field(
        default=None, description="With a transmitter: what it reads with the light blocked."
    )

    def _with_units(self) -> dict[str, Any]:
        return {"inverted": True} if (self.volts_per_watt or 0) < 0 else {}

    def check(self) -> None:
        stated = (self.model_extra or {}).get("inverted")
        if self.volts_per_watt and stated not in (None, self.volts_per_watt < 0):
            raise BadKey("inverted", "contradicts the sign of detector.responsivity; remove it")


class FadingTable(Table):
    by: Literal["path", "laser"] = Field(default="path", description="What fades the light.")
    coherence_s: Annotated[float | None, quantity("s", 1e-6, 3600)] = Field(
        default=None,
        alias="coherence_time",
        description="How long a fade of the path itself lasts.",
    )
    given_idle_s: Annotated[float | None, _Seconds] = Field(
        default=None,
        alias="idle",
        description="The wait between packets; five coherence times if absent.",
    )

    def check(self) -> None:
        if self.by == "path" and self.coherence_s is None:
            raise BadKey("coherence_time", 'missing; for a path that is still, give by = "laser"')
        for key, value in (("coherence_time", self.coherence_s), ("idle", self.given_idle_s)):
            if self.by == "laser" and value is not None:
                raise BadKey(key, 'is of a path that fades by itself; remove it with by = "laser"')

    @property
    def idle_s(self) -> float:
        given_s = self.given_idle_s
        return _IDLE_COHERENCE_TIMES * (self.coherence_s or 0.0) if given_s is None else given_s


class BenchTables(Table):
    power_scale: Annotated[float, number(1e-9, 1e9)] = Field(
        default=1.0, description="Launch power as a share of the experiment's power."
    )
    path_loss_db: Annotated[float | None, quantity("dB", 0, 100)] = Field(
        default=None,
        description="Laser to detector, with the attenuator at its least and any modulator open.",
    )
    laser: LaserTable | None = None
    transmitter: TransmitterTable | None = None
    attenuator: AttenuatorTable | None = None
    detector: DetectorTable | None = None
    fading: FadingTable | None = None
    generator: GeneratorTable | None = None
    range_attenuator: RangeAttenuatorTable | None = None

    def _check_laser(self) -> None:
        if not self.laser:
            raise BadKey("laser", "missing; for a modem with its own light, give [transmitter]")
        if not self.detector:
            raise BadKey("detector", "missing, and a bench with a laser needs one")
        if self.attenuator and self.attenuator.curve:
            raise BadKey("attenuator.curve", "applies only with a [transmitter]; calibrate instead")
        if self.detector.dark_w is not None:
            raise BadKey("detector.dark", "applies only with a [transmitter]; it is calibrated")

    def _check_transmitter(self) -> None:
        if unsuited := self.given() & {"laser", "generator", "fading"}:
            raise BadKey(min(unsuited), "does not go with a [transmitter], which has its own light")
        if not (self.attenuator and self.attenuator.max_voltage_v):
            key = "attenuator.max_voltage" if self.attenuator else "attenuator"
            raise BadKey(key, "missing; a [transmitter] needs a voltage-driven attenuator")
        if not (self.attenuator.curve or self.detector):
            raise BadKey("attenuator.curve", "missing; give it, or a [detector] to calibrate with")
        if self.attenuator.curve and self.path_loss_db is None:
            raise BadKey("path_loss", "missing; with attenuator.curve, give the loss to the modem")
        if self.attenuator.curve and self.range_attenuator:
            raise BadKey("range_attenuator", "must be calibrated, so remove attenuator.curve")

    def check(self) -> None:
        if self.transmitter:
            self._check_transmitter()
        else:
            self._check_laser()
        if self.range_attenuator and not self.attenuator:
            raise BadKey("range_attenuator", "goes in series with an [attenuator]; there is none")
        if self.attenuator and self.fading:
            raise BadKey("fading", "applies only to a bench with no attenuator")
        if not self.attenuator and not self.fading:
            raise BadKey(
                "attenuator",
                'missing; without one, give [fading] with by = "laser", or with the coherence_time '
                "of a path that fades by itself",
            )
