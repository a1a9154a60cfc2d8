"""Checks on the generator outputs that a bench file names."""

from collections.abc import Mapping

from ...calibration import Calibration
from ...drivers.options import read_options
from ...drivers.registry import find_driver
from ...drivers.roles import Connection, Role
from ...drivers.transport.addresses import canonical
from .toml import SettingsError


def refuse_shared(connections: Mapping[Role, Connection], source: str) -> None:
    """Two tables for one output would each undo the other's settings, and its voltage limits."""
    users: dict[tuple[str, int], Role] = {}
    for role in ("attenuator", "range_attenuator", "generator"):
        if connection := connections.get(role):
            number = connection.options.get("channel", connection.options.get("slot", 1))
            other = users.setdefault((canonical(connection.address), number), role)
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
