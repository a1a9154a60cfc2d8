"""Drivers by name: the built-in ones, and those that other packages add by an entry point."""

import math
import pkgutil
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, get_args

from ..errors import InputError
from .base import Driver
from .generators.base import Drive
from .options import suggestion
from .roles import Connection, Identity, Role
from .scpi import ScpiDriver

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

GROUP = "fsoharq.drivers"

_BUILT_IN: dict[tuple[str, Role], str] = {
    ("thorlabs-itc4000", "laser"): "lasers.thorlabs_itc4000:ThorlabsItc4000",
    ("arroyo", "laser"): "lasers.arroyo:Arroyo",
    ("scpi", "laser"): "generic:GenericLaser",
    ("keysight-8157x", "attenuator"): "attenuators.keysight_8157x:Keysight8157x",
    ("oz-dd100", "attenuator"): "attenuators.oz_dd100:OzDd100",
    ("scpi", "attenuator"): "generic:GenericAttenuator",
    ("thorlabs-pm100", "detector"): "detectors.thorlabs_pm100:ThorlabsPm100",
    ("keysight-infiniivision", "detector"): "detectors.infiniivision:KeysightInfiniiVision",
    ("rigol-ds1000z", "detector"): "detectors.rigol:RigolDs1000z",
    ("rigol-dho", "detector"): "detectors.rigol:RigolDho",
    ("tektronix", "detector"): "detectors.tektronix:Tektronix",
    ("scpi", "detector"): "generic:GenericDetector",
    ("keysight-33500b", "generator"): "generators.keysight_33500b:Keysight33500b",
    ("siglent-sdg", "generator"): "generators.siglent_sdg:SiglentSdg",
}
_DRIVES: dict[Role, str] = {
    "laser": "lasers.voltage_driven:VoltageDrivenLaser",
    "attenuator": "attenuators.voltage_driven:VoltageDriven",
}
"""What puts any generator in each of its other roles."""

_METHODS: dict[Role, tuple[str, ...]] = {
    "laser": ("prepare", "status", "set_current", "switch_on", "switch_off"),
    "attenuator": ("prepare", "set_attenuation", "confirm"),
    "detector": ("prepare", "read"),
    "generator": ("prepare", "hold", "waveform_limits", "load", "play", "confirm", "switch_off"),
}

DriverClass = type[Driver] | type[Drive]


@dataclass(frozen=True)
class DriverInfo:
    name: str
    role: Role
    description: str


def drivers() -> list[DriverInfo]:
    """List every driver, once for each role that it can play.

    A plug-in that will not load is left out, with a warning that says why.

    Returns
    -------
    list of DriverInfo
        Each with its name, role and description.
    """
    classes = [(name, _resolve(path)) for (name, _), path in _BUILT_IN.items()]
    for name, entry in _plugins().items():
        try:
            classes.append((name, _load(entry)))
        except InputError as error:
            warnings.warn(str(error), stacklevel=2)
    generators = [(name, driver) for name, driver in classes if driver.role == "generator"]
    for path in _DRIVES.values():
        classes += [(name, _resolve(path).on(driver)) for name, driver in generators]
    found = [DriverInfo(name, driver.role, driver.description) for name, driver in classes]
    return sorted(found, key=lambda info: get_args(Role).index(info.role))


def check_connection(connection: Connection) -> None:
    """Raise `InputError` for an unknown driver, or a wrong role, address or option. No I/O."""
    find_driver(connection).check(connection)


def detector_unit(connection: Connection) -> Literal["W", "V"]:
    """What this detector's readings will be in. No I/O."""
    driver = find_driver(connection)
    driver.check(connection)
    unit = driver.unit_for(connection) if issubclass(driver, Driver) else None
    if unit not in ("W", "V"):
        raise InputError(f'The driver {connection.driver} must read in "W" or "V", not {unit!r}.')
    return "W" if unit == "W" else "V"


def unmonitored(laser: Connection, identity: Identity | None) -> tuple[str, ...]:
    """Which of "interlock" and "TEC" this laser cannot be asked about. No I/O."""
    driver = find_driver(laser)
    if not hasattr(driver, "unmonitored"):  # a plug-in that is no LaserDriver
        return ("interlock",)
    return tuple(driver.unmonitored(laser, identity.model if identity else None))


def most_current_a(laser: Connection) -> float:
    """The most that its keys let a laser be set to, in amperes. No I/O.

    Raises `InputError` if it lacks a key that light needs, which switching off does not.
    """
    driver = find_driver(laser)
    if hasattr(driver, "most_current_a"):
        return float(driver.most_current_a(laser))
    return float(laser.options.get("external_limit", math.inf))


def open_instrument(connection: Connection) -> Any:
    """The instrument at the connection, with its model confirmed.

    Opening changes no output. Raises `WrongInstrument` for another model, and `InstrumentError`
    when nothing answers.
    """
    driver = find_driver(connection)
    driver.check(connection)
    return driver(connection)


def find_driver(connection: Connection) -> DriverClass:
    name, table = connection.driver, connection.role
    role: Role = "attenuator" if table == "range_attenuator" else table
    driver: DriverClass | None = None
    if path := _BUILT_IN.get((name, role)) or _BUILT_IN.get((name, "generator")):
        driver = _resolve(path)
    elif entry := _plugins().get(name):
        driver = _load(entry)
    if driver and driver.role == "generator" and role in _DRIVES:
        driver = _resolve(_DRIVES[role]).on(driver)
    if driver and driver.role == role:
        return driver
    known = drivers()
    fitting = [info.name for info in known if info.role == role]
    hint = suggestion(name, fitting)
    if others := [info.role for info in known if info.name == name]:
        hint = f" That is a driver for the {' or '.join(others)}."
    if name == "scpi":
        hint += f" Any other {role} needs a plug-in, as docs/instruments.md shows."
    raise InputError(f"{table}.driver must be one of {', '.join(fitting)}, not {name!r}.{hint}")


def _resolve(path: str) -> Any:
    return pkgutil.resolve_name(f"fsoharq.drivers.{path}")


def _plugins() -> "dict[str, EntryPoint]":
    """A plug-in cannot take a built-in driver's name."""
    from importlib.metadata import entry_points

    taken = {name for name, _ in _BUILT_IN}
    return {entry.name: entry for entry in entry_points(group=GROUP) if entry.name not in taken}


def _load(entry: "EntryPoint") -> type[Driver]:
    what = f"The driver {entry.name} ({entry.value})"
    try:
        driver = entry.load()
    except Exception as error:
        raise InputError(f"{what} cannot be loaded: {error!r}.") from error
    if not (
        isinstance(driver, type)
        and issubclass(driver, Driver)
        and getattr(driver, "role", None) in get_args(Role)
        and hasattr(driver, "description")
    ):
        raise InputError(f"{what} must be a subclass of Driver with a role and a description.")
    require_complete(driver, what)
    return driver


def require_complete(driver: type[Driver], what: str) -> None:
    """Raise `InputError`, naming all that a class lacks for its base and its role."""
    needed = list(_METHODS.get(driver.role, ()))
    if getattr(driver, "by_voltage", False):
        needed = [name.replace("set_attenuation", "hold") for name in needed]
    if driver.parse_identity is ScpiDriver.parse_identity:
        needed.append("models")
    lacking = {name for name in needed if not hasattr(driver, name)} | driver.__abstractmethods__
    if lacking:
        raise InputError(
            f"{what} is incomplete: for the role {driver.role} it lacks "
            f"{', '.join(sorted(lacking))}. docs/instruments.md says what to supply."
        )
