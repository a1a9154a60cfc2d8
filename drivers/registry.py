"""Drivers by name: the built-in ones, and those that other packages add by an entry point."""

import pkgutil
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, get_args

from ..errors import InputError
from .base import Driver
from .laser_base import LaserDriver
from .options import suggestion
from .roles import Connection, Identity, Role

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

GROUP = "fsoharq.drivers"

_BUILT_IN: dict[tuple[str, Role], str] = {
    ("thorlabs-itc4000", "laser"): "lasers.thorlabs_itc4000:ThorlabsItc4000",
    ("arroyo", "laser"): "lasers.arroyo:Arroyo",
    ("scpi", "laser"): "generic:GenericLaser",
    ("keysight-8157x", "attenuator"): "attenuators.keysight_8157x:Keysight8157x",
    ("oz-dd100", "attenuator"): "attenuators.oz_dd100:OzDd100",
    ("keysight-33500b", "attenuator"): "attenuators.voltage_driven:VoltageDriven",
    ("scpi", "attenuator"): "generic:GenericAttenuator",
    ("thorlabs-pm100", "detector"): "detectors.thorlabs_pm100:ThorlabsPm100",
    ("keysight-infiniivision", "detector"): "detectors.infiniivision:KeysightInfiniiVision",
    ("rigol-ds1000z", "detector"): "detectors.rigol:RigolDs1000z",
    ("rigol-dho", "detector"): "detectors.rigol:RigolDho",
    ("tektronix", "detector"): "detectors.tektronix:Tektronix",
    ("scpi", "detector"): "generic:GenericDetector",
    ("keysight-33500b", "generator"): "generators.keysight_33500b:Keysight33500b",
}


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
    found = [DriverInfo(name, role, _built_in(name, role).description) for name, role in _BUILT_IN]
    for name, entry in _plugins().items():
        try:
            driver = _load(entry)
        except InputError as error:
            warnings.warn(str(error), stacklevel=2)
        else:
            found.append(DriverInfo(name, driver.role, driver.description))
    return sorted(found, key=lambda info: get_args(Role).index(info.role))


def check_connection(connection: Connection) -> None:
    """Raise `InputError` for an unknown driver, or a wrong role, address or option. No I/O."""
    find_driver(connection).check(connection)


def detector_unit(connection: Connection) -> Literal["W", "V"]:
    """What this detector's readings will be in. No I/O."""
    driver = find_driver(connection)
    driver.check(connection)
    unit = driver.unit_for(connection)
    if unit not in ("W", "V"):
        raise InputError(f'The driver {connection.driver} must read in "W" or "V", not {unit!r}.')
    return "W" if unit == "W" else "V"


def unmonitored(laser: Connection, identity: Identity | None) -> tuple[str, ...]:
    """Which of "interlock" and "TEC" this laser cannot be asked about. No I/O."""
    driver = find_driver(laser)
    if issubclass(driver, LaserDriver):
        return driver.unmonitored(laser, identity.model if identity else None)
    return ("interlock",)


def open_instrument(connection: Connection) -> Any:
    """The instrument at the connection, with its model confirmed.

    Opening changes no output. Raises `WrongInstrument` for another model, and `InstrumentError`
    when nothing answers.
    """
    driver = find_driver(connection)
    driver.check(connection)
    return driver(connection)


def find_driver(connection: Connection) -> type[Driver]:
    name, table = connection.driver, connection.role
    role: Role = "attenuator" if table == "range_attenuator" else table
    if (name, role) in _BUILT_IN:
        return _built_in(name, role)
    if (entry := _plugins().get(name)) and (driver := _load(entry)).role == role:
        return driver
    known = drivers()
    fitting = [info.name for info in known if info.role == role]
    other = next((info.role for info in known if info.name == name), None)
    hint = f" That is a driver for the {other}." if other else suggestion(name, fitting)
    raise InputError(f"{table}.driver must be one of {', '.join(fitting)}, not {name!r}.{hint}")


def _built_in(name: str, role: Role) -> type[Driver]:
    driver: type[Driver] = pkgutil.resolve_name(f"fsoharq.drivers.{_BUILT_IN[name, role]}")
    return driver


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
    return driver
