"""A checked bench file: its parts, its limits on the light, and its calibration."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path

from ...calibration import Calibration
from ...drivers.options import read_options
from ...drivers.registry import check_connection, detector_unit, find_driver, most_current_a
from ...drivers.rig import Rig, open_around
from ...drivers.roles import Connection, LaserStatus, Role
from ...drivers.safety.locks import Claim
from ...drivers.safety.monitor import CutOff, Limits
from ...drivers.safety.stopping import Stop
from ...errors import InputError, InstrumentError, Refused, typed
from ..parts.attenuator import AttenuatorFader
from ..parts.faders import Fader, LaserFader, PathFader
from ..parts.sensors import DetectorSensor, NoSensor, Sensor
from ..parts.sources import LaserSource, Source, TransmitterSource
from .bench_tables import VOLTAGE_MARGIN_V, BenchTables, InstrumentTable
from .toml import SettingsError, parse_toml, read_settings, validate

_MOST_MESSAGES = 100  # between two of the watchdog's heartbeats, as when a scope autoranges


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

    @cached_property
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

    def highest_w(self, calibration: Calibration | None = None) -> float:
        """The most that may be launched."""
        return self.source.highest_w(min(self.launch_limits_w(calibration).values()))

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
            (tables.attenuator.max_voltage_v or 0.0) - VOLTAGE_MARGIN_V,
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
