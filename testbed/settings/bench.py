"""The bench file: which instruments, where, and what they can take."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import ConfigDict, Field, PlainValidator, StrictBool, StrictStr

from ...calibration import Calibration
from ...drivers.options import read_options
from ...drivers.registry import check_connection, detector_unit, find_driver, most_current_a
from ...drivers.rig import Rig, open_around
from ...drivers.roles import Connection, LaserStatus, Role
from ...drivers.safety.limits import CutOff, Limits
from ...drivers.safety.locks import Claim
from ...drivers.safety.stopping import Stop
from ...errors import InputError, InstrumentError, Refused, typed
from ..parts.attenuator import AttenuatorFader
from ..parts.faders import Fader, LaserFader, PathFader
from ..parts.sensors import DetectorSensor, NoSensor, Sensor
from ..parts.sources import LaserSource, Source, TransmitterSource
from .toml import (
    BadKey,
    SettingsError,
    Table,
    number,
    parse_toml,
    quantity,
    read_settings,
    validate,
)


def refuse_shared(connections: Mapping[Role, Connection], source: str) -> None:
    """Two tables for one output would each undo the other's settings, and its voltage limits."""
    users: dict[tuple[Claim, int], Role] = {}
    for role in ("laser", "attenuator", "range_attenuator", "generator"):
        connection = connections.get(role)
        # A mainframe may hold a controller and an attenuator, but a generator has only its outputs.
        if connection and (role != "laser" or "amperes_per_volt" in connection.options):
            number = connection.options.get("channel", connection.options.get("slot", 1))
            other = users.setdefault((Claim.of_address(connection.address), number), role)
            if other != role:
                problem = f"is the {other}'s too; give each its own instrument, channel or slot"
                raise SettingsError(source, {f"{role}.address": problem})


def excess_voltage(connections: Mapping[Role, Connection], calibration: Calibration) -> str | None:
    """A sentence if the calibration would drive an output beyond the bench file's limits."""
    used_v: dict[Role, list[float]] = {}
    if modulator := calibration.modulator:
        used_v["generator"] = [*modulator.volts, modulator.open_v]
    for role in ("attenuator", "range_attenuator"):
        if (curve := getattr(calibration, role)) and curve.by_voltage:
            used_v[role] = list(curve.settings)
    for role, volts in used_v.items():
        options = read_options(connections[role], find_driver(connections[role]).known_options)
        low_v, high_v = options.get("min_voltage", 0.0), options.get("max_voltage")
        if high_v is not None and not low_v <= min(volts) <= max(volts) < high_v:
            return (
                f"The calibration drives the {role} from {min(volts):.3g} to {max(volts):.3g} V, "
                f"and the bench file allows {low_v:g} to {high_v:g} V."
            )
    return None


_Power = Annotated[float, PlainValidator(quantity("W", 1e-9, 1000))]
_Current = PlainValidator(quantity("A", 1e-4, 100))
_Seconds = PlainValidator(quantity("s", 0, 3600))
_Volts = Annotated[float | None, PlainValidator(quantity("V", -10, 10))]
_IDLE_COHERENCE_TIMES = 5
_VOLTAGE_MARGIN_V = 0.004  # A generator keeps a little below max_voltage.
_MOST_MESSAGES = 100  # between two of the watchdog's heartbeats, as when a scope autoranges


class InstrumentTable(Table):
    """Keys that are not named here are the driver's own options."""

    model_config = ConfigDict(frozen=True, extra="allow")

    driver: StrictStr = Field(description="The instrument's family.")
    address: StrictStr = Field(description="A VISA resource or a serial port.")
    timeout_s: Annotated[float, PlainValidator(quantity("s", 0.01, 120))] = Field(
        default=3.0, alias="timeout", description="How long to wait for a reply."
    )
    gap_s: Annotated[float, PlainValidator(quantity("s", 0, 2))] = Field(
        default=0.0, alias="gap", description="The least time between messages."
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
    wavelength_m: Annotated[float, PlainValidator(quantity("m", 200e-9, 20e-6))] = Field(
        alias="wavelength", description="The diode's wavelength."
    )
    max_power_w: _Power = Field(alias="max_power", description="The most light it may give.")
    max_current_a: Annotated[float, _Current] = Field(
        alias="max_current", description="The most current it may take, from its data sheet."
    )
    external_limit_a: Annotated[float | None, _Current] = Field(
        default=None,
        alias="external_limit",
        description="The hardware's own current limit, where the instrument has none to program.",
    )
    threshold_a: Annotated[float | None, _Current] = Field(
        default=None,
        alias="threshold",
        description="The data sheet's threshold current, for calibration.",
    )
    tec: StrictBool = Field(default=True, description="Whether the controller's TEC must be on.")
    settle_s: Annotated[float, _Seconds] = Field(
        default=0.0, alias="settle", description="The least wait after a change of power."
    )
    hang_timeout_s: Annotated[float | None, PlainValidator(quantity("s", 1, 3600))] = Field(
        default=None,
        alias="hang_timeout",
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
    wavelength_m: Annotated[float, PlainValidator(quantity("m", 200e-9, 20e-6))] = Field(
        alias="wavelength", description="That of the modem's own light."
    )
    power_w: _Power = Field(alias="power", description="Its mean power, into the attenuator.")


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
    max_input_w: _Power = Field(alias="max_input", description="The most light it can take.")
    headroom_db: Annotated[float | None, PlainValidator(quantity("dB", 0, 60))] = Field(
        default=None, alias="headroom", description="The attenuation when there is no fade."
    )
    settle_s: Annotated[float, _Seconds] = Field(
        default=0.0, alias="settle", description="The least wait after a move."
    )
    max_voltage_v: _Volts = Field(
        default=None, alias="max_voltage", description="The most that a voltage-driven one takes."
    )
    curve: Annotated[tuple[tuple[float, float], ...] | None, PlainValidator(_curve)] = Field(
        default=None, description="In place of a calibration: volts, dB, volts, dB and so on."
    )

    def _with_units(self) -> dict[str, Any]:
        return {"max_voltage": self.max_voltage_v}

    def check(self) -> None:
        if self.curve and self.max_voltage_v:
            # Up to the first row beyond max_voltage, to which the curve is still drawn.
            reached = [row for row in self.curve if row[0] < self.max_voltage_v - _VOLTAGE_MARGIN_V]
            within = self.curve[: len(reached) + 1]
            if within[-1][1] - within[0][1] < 1:
                raise BadKey("curve", "rises by under 1 dB up to max_voltage; is each pair V, dB?")


class RangeAttenuatorTable(InstrumentTable):
    max_input_w: _Power = Field(alias="max_input", description="The most light it can take.")


class GeneratorTable(InstrumentTable):
    min_voltage_v: _Volts = Field(
        default=None, alias="min_voltage", description="The least for the modulator; 0 V if absent."
    )
    max_voltage_v: _Volts = Field(
        default=None, alias="max_voltage", description="The most for the modulator; 1 V if absent."
    )
    max_input_w: Annotated[float | None, PlainValidator(quantity("W", 1e-9, 1000))] = Field(
        default=None, alias="max_input", description="The most light that the modulator can take."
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
    max_input_w: _Power = Field(alias="max_input", description="The most light it can take.")
    volts_per_watt: Annotated[float | None, PlainValidator(_responsivity)] = Field(
        default=None,
        alias="responsivity",
        description="Of a photodiode on a scope, with its load. Negative for one that inverts.",
    )
    dark_w: Annotated[float | None, PlainValidator(quantity("W", -1, 1))] = Field(
        default=None,
        alias="dark",
        description="With a transmitter: what it reads with the light blocked.",
    )

    def _with_units(self) -> dict[str, Any]:
        return {"inverted": True} if (self.volts_per_watt or 0) < 0 else {}

    def check(self) -> None:
        stated = (self.model_extra or {}).get("inverted")
        if self.volts_per_watt and stated not in (None, self.volts_per_watt < 0):
            raise BadKey("inverted", "contradicts the sign of detector.responsivity; remove it")


class FadingTable(Table):
    by: Literal["path", "laser"] = Field(default="path", description="What fades the light.")
    coherence_s: Annotated[float | None, PlainValidator(quantity("s", 1e-6, 3600))] = Field(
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
    power_scale: Annotated[float, PlainValidator(number(1e-9, 1e9))] = Field(
        default=1.0, description="Launch power as a share of the experiment's power."
    )
    path_loss_db: Annotated[float | None, PlainValidator(quantity("dB", 0, 100))] = Field(
        default=None,
        alias="path_loss",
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
        for key in sorted(self.given() & {"laser", "generator", "fading"}):
            raise BadKey(key, "does not go with a [transmitter], which has its own light")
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
        self._check_transmitter() if self.transmitter else self._check_laser()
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


def calibration_beside(path: Path) -> Path:
    return path.with_suffix(".calibration.json")


@dataclass(frozen=True)
class Bench:
    """A checked bench file, with its text. `path` is None for a run's own simulated bench."""

    text: str
    path: Path | None
    tables: BenchTables

    @cached_property
    def source(self) -> Source:
        laser, transmitter = self.tables.laser, self.tables.transmitter
        if transmitter:
            return TransmitterSource(
                wavelength_m=transmitter.wavelength_m,
                settle_s=0.0,
                connection=self.connections["attenuator"],
                power_w=transmitter.power_w,
                has_sensor=self.tables.detector is not None,
            )
        assert laser is not None
        return LaserSource(
            wavelength_m=laser.wavelength_m,
            settle_s=laser.settle_s,
            connection=laser.connection("laser"),
            max_power_w=laser.max_power_w,
            max_current_a=min(laser.max_current_a, most_current_a(laser.connection("laser"))),
            threshold_a=laser.threshold_a,
            tec=laser.tec,
            hang_timeout_s=laser.hang_timeout_s,
        )

    @cached_property
    def fader(self) -> Fader:
        if table := self.tables.attenuator:
            return AttenuatorFader(
                max_input_w=table.max_input_w,
                settle_s=table.settle_s,
                headroom_db=table.headroom_db,
            )
        assert self.tables.fading is not None
        if self.tables.fading.by == "laser":
            return LaserFader(self.source.settle_s)
        return PathFader(self.tables.fading.coherence_s, self.tables.fading.idle_s)

    @cached_property
    def sensor(self) -> Sensor:
        if (table := self.tables.detector) is None:
            return NoSensor()
        connection = table.connection("detector")
        return DetectorSensor(connection, table.max_input_w, table.volts_per_watt)

    @property
    def laser(self) -> LaserSource:
        """The source, for work that must set its power."""
        if not isinstance(self.source, LaserSource):
            raise Refused(
                "This needs a [laser] whose power fsoharq can set. A bench with a [transmitter] "
                "can only play fades, with `fsoharq play`."
            )
        return self.source

    @property
    def detector(self) -> DetectorSensor:
        """The sensor, for work that cannot do without one."""
        if not isinstance(self.sensor, DetectorSensor):
            raise Refused("This needs a [detector], and the bench has none.")
        return self.sensor

    @contextmanager
    def open(
        self,
        calibration: Calibration | None,
        stop: Stop | None = None,
        *,
        on_fault: Callable[[InstrumentError], None] = lambda _: None,
        on_status: Callable[[LaserStatus], None] = lambda _: None,
    ) -> Iterator[Rig]:
        """The one way to its instruments: prepared in the dark, monitored, and off at the end."""
        source = self.source.open(self.limits(calibration), stop, on_fault, on_status)
        with open_around(source, self.connections, self.source.wavelength_m) as rig:
            rig.monitor.by_clock = self.path is not None
            yield rig

    @property
    def connections(self) -> dict[Role, Connection]:
        tables: dict[Role, InstrumentTable | None] = {
            "laser": self.tables.laser,
            "attenuator": self.tables.attenuator,
            "detector": self.tables.detector,
            "generator": self.tables.generator,
            "range_attenuator": self.tables.range_attenuator,
        }
        return {role: table.connection(role) for role, table in tables.items() if table}

    @property
    def calibration_path(self) -> Path:
        if self.path is None:
            raise InputError("Save the bench file first: its calibration is kept beside it.")
        return calibration_beside(self.path)

    def launch_limits_w(self, calibration: Calibration | None = None) -> dict[str, float]:
        """The launch power at which each limit is reached, by its key.

        Each attenuator is taken to be at its least, where a reset or a pulled cable may put it,
        and to sit before all of the path's loss. A modulator is taken to be open.
        """
        tables = self.tables
        losses_db = [tables.path_loss_db, calibration.path_loss_db if calibration else None]
        loss_db = min((loss for loss in losses_db if loss is not None), default=0.0)
        limits_w = self.source.limits_w() | self.fader.limits_w()
        if tables.generator and tables.generator.max_input_w:
            limits_w["generator.max_input"] = tables.generator.max_input_w
        if tables.range_attenuator:
            limits_w["range_attenuator.max_input"] = tables.range_attenuator.max_input_w
        return limits_w | self.sensor.limits_w(loss_db)

    def limits(self, calibration: Calibration | None = None) -> Limits:
        # Long enough that an instrument's timeouts and recovery are not taken for a hang.
        connections = self.connections.values()
        slowest_s = max(connection.timeout_s for connection in connections)
        busy_s = max(getattr(find_driver(c), "busy_s", lambda _: 0.0)(c) for c in connections)
        busy_s += _MOST_MESSAGES * max(connection.gap_s for connection in connections)
        key, most_w = min(self.launch_limits_w(calibration).items(), key=lambda item: item[1])
        silence_s = 5 + 5 * slowest_s + busy_s
        return self.source.limits(most_w, f"`{key}`", self.cut_off(calibration), silence_s)

    def cut_off(self, calibration: Calibration | None = None) -> CutOff:
        """Light at the detector has been through the rest, unless a path's own fade added to it."""
        upstream_w = self.launch_limits_w() if self.fader.controlled else {}
        return self.sensor.cut_off(upstream_w, calibration)

    def _calibration_from_table(self) -> Calibration | None:
        tables = self.tables
        if not (tables.transmitter and tables.attenuator and tables.attenuator.curve):
            return None
        from ...calibration.bench.transmitter import calibration_from_table

        return calibration_from_table(
            tables.attenuator.curve,
            (tables.attenuator.max_voltage_v or 0.0) - _VOLTAGE_MARGIN_V,
            tables.transmitter.power_w,
            self.source.wavelength_m,
            tables.path_loss_db or 0.0,
            (tables.detector and tables.detector.dark_w) or 0.0,
        )

    def load_calibration(self) -> Calibration:
        """The calibration beside the file, if it was made for the bench as the file now has it."""
        if from_table := self._calibration_from_table():
            return from_table
        again = f"Run `fsoharq calibrate --bench {self.path}`."
        if not self.calibration_path.exists():
            raise Refused(f"The bench has no calibration at {self.calibration_path}. {again}")
        calibration = Calibration.load(self.calibration_path)
        # The identities are checked once the instruments are open; which roles, already here.
        if calibration.identities.keys() != self.connections.keys():
            raise Refused(f"The calibration is for a bench with other instruments. {again}")
        calibration.require(calibration.identities, self.source.wavelength_m)
        try:
            self.source.require_fit(calibration, self.tables.path_loss_db)
            self.sensor.require_fit(calibration)
        except Refused as error:
            raise Refused(f"{error} {again}") from None
        if excess := excess_voltage(self.connections, calibration):
            raise Refused(f"{excess} {again}")
        return calibration


def stored_calibration(bench: Bench) -> Calibration | None:
    """The bench's calibration if it has a usable one, for callers that can do without."""
    with suppress(InputError):
        return bench.load_calibration()
    return None


def _check_transmitter(bench: Bench, source: str) -> None:
    """Its light cannot be held under a limit, so every part must be able to take all of it."""
    if (transmitter := bench.tables.transmitter) is None:
        return
    for key, most_w in bench.launch_limits_w().items():
        if transmitter.power_w > most_w * (1 + 1e-9):
            problem = (
                f"is over what {key} allows, and an open attenuator passes all of it; add a "
                "fixed attenuator, and count it in path_loss"
            )
            raise SettingsError(source, {"transmitter.power": problem})
    if bench.tables.detector and detector_unit(bench.detector.connection) != "W":
        problem = (
            "must be a power meter with a [transmitter]; an oscilloscope measures its offsets in "
            "the dark, and this light cannot be switched off"
        )
        raise SettingsError(source, {"detector.driver": problem})


BenchSource = Bench | str | PathLike[str]


@typed
def parse_bench(text: str, path: Path | None = None) -> Bench:
    """Check the text of a bench file, touching no instrument.

    Parameters
    ----------
    text
        TOML.
    path
        Where the file is, so that its calibration can be found.

    Returns
    -------
    Bench
        For `run`, `check` and the like.

    Raises
    ------
    InputError
        Naming the key.
    """
    source = str(path or "bench")
    bench = Bench(text, path, validate(BenchTables, parse_toml(text, source), source))
    for connection in bench.connections.values():
        try:
            check_connection(connection)
            if connection.role == "laser":
                most_current_a(connection)
        except InputError as error:
            raise SettingsError(source, {connection.role: str(error)}) from None
    refuse_shared(bench.connections, source)
    _check_transmitter(bench, source)
    return bench


@typed
def load_bench(source: BenchSource) -> Bench:
    """Read and check a bench file, touching no instrument.

    Parameters
    ----------
    source
        Its path. A bench that is loaded already is returned as it is.

    Returns
    -------
    Bench
        For `run`, `check` and the like.
    """
    if isinstance(source, Bench):
        return source
    if not (text := read_settings(Path(source))).strip():
        raise InputError(f"{source} is empty. Was it saved?")
    return parse_bench(text, Path(source))
