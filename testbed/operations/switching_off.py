"""Switching off from a bench file, whatever else is wrong with the file or the bench."""

import logging
import re
from collections.abc import Callable
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from ...drivers.generators.base import Drive
from ...drivers.registry import check_connection, find_driver
from ...drivers.roles import Connection, Identity, Role
from ...drivers.safety import alarms
from ...drivers.safety.shutdown import switch_off, switch_off_follower
from ...errors import InputError, typed
from ..settings import units
from ..settings.bench import Bench, BenchSource
from ..settings.bench_tables import AttenuatorTable, GeneratorTable, LaserTable
from ..settings.toml import parse_toml, read_settings

_log = logging.getLogger("fsoharq")
_FILE_KEYS = {
    "laser": LaserTable.file_keys(),
    "generator": GeneratorTable.file_keys(),
    "attenuator": AttenuatorTable.file_keys(),
}


def _readable_lines(text: str, role: Role) -> dict[str, Any]:
    """What can be read of a table, a line at a time, in a file that is not valid as a whole."""
    table: dict[str, Any] = {}
    inside = False
    for line in text.splitlines():
        if line.lstrip().startswith("["):
            inside = "".join(line.split()).startswith(f"[{role}]")
        elif inside:
            with suppress(InputError):
                table |= parse_toml(line, "")
    return table


def has_transmitter(bench: BenchSource) -> bool:
    text = bench.text if isinstance(bench, Bench) else read_settings(Path(bench))
    tables = re.findall(r"(?m)^\s*\[?\s*(laser|transmitter)\b", text)
    return set(tables) == {"transmitter"}


def _connection(bench: BenchSource, role: Role) -> Connection | None:
    if isinstance(bench, Bench):
        return bench.connections.get(role)
    text = read_settings(Path(bench))
    try:
        table = parse_toml(text, str(bench)).get(role)
    except InputError:
        table = _readable_lines(text, role)
        if not table and role == "laser" and not has_transmitter(bench):
            raise
    if not (table and isinstance(table, dict)):
        return None
    driver, address = str(table.get("driver", "")), str(table.get("address", "")).strip()
    options = {key: value for key, value in table.items() if key not in _FILE_KEYS[role]}
    if role == "attenuator":  # Its darkest is at this voltage, so no other will do.
        options["max_voltage"] = units.parse(table.get("max_voltage", ""), "V")
    # A misspelt key must not stand between the operator and switching off.
    without_one = [{key: options[key] for key in options if key != bad} for bad in options]
    # Without its channel, though, another output would be switched off, and confirmed as off.
    needed = {key: options[key] for key in get_close_matches("channel", options, cutoff=0.75)}
    needed |= {key: options[key] for key in options.keys() & {"max_voltage"}}
    for kept in (options, *without_one, {}):
        with suppress(InputError):
            connection = Connection(role, driver, address, options=kept | needed)
            check_connection(connection)
            return connection
    check_connection(connection := Connection(role, driver, address, options=options))
    return connection


@typed
def off(bench: BenchSource, *, warn: Callable[[str], None] = _log.warning) -> Identity:
    """Switch a bench's laser off and confirm it. Stops any run on it.

    A `[transmitter]` cannot be switched off, so its attenuator is set to its darkest.

    Parameters
    ----------
    bench
        A bench file's path, or what `load_bench` gave.
    warn
        Is called with each warning, as when a modulator's generator then fails to go off.

    Returns
    -------
    Identity
        The laser that is now off, or the attenuator's generator.

    Raises
    ------
    LaserNotOff
        If that cannot be confirmed.
    """
    try:
        laser = _connection(bench, "laser")
        if laser is None and has_transmitter(bench):
            laser = _connection(bench, "attenuator")
        if laser is None:
            raise InputError(f"{bench}: laser: expected a table with driver and address")
    except InputError as error:
        raise InputError(f"The laser was NOT switched off; use its key. {error}") from None
    identity = switch_off(laser)
    if laser.role == "attenuator":
        warn("fsoharq cannot switch the transmitter off. Its attenuator is now at its darkest.")
    elif issubclass(find_driver(laser), Drive):
        warn("Only the control voltage is off. Switch the current source off by hand.")
    alarms.report(laser, lambda text: warn(f"{text.splitlines()[0]} That is now cleared."))
    alarms.clear(laser)
    try:
        if generator := _connection(bench, "generator"):
            switch_off_follower(generator, warn)
    except InputError as error:
        warn(f"The generator was not switched off. {error}")
    return identity
