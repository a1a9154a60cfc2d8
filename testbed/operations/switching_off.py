"""Switching off from a bench file, blind to whatever else is wrong with the file or the bench."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from ...drivers.registry import check_connection
from ...drivers.roles import Connection, Identity
from ...drivers.safety.shutdown import switch_off
from ...errors import InputError
from ..settings.bench import Bench, BenchSource, LaserTable
from ..settings.toml import parse_toml, read_settings


def _readable_lines(text: str) -> dict[str, Any]:
    """What can be read of [laser], a line at a time, in a file that is not valid as a whole."""
    table: dict[str, Any] = {}
    inside = False
    for line in text.splitlines():
        if line.lstrip().startswith("["):
            inside = "".join(line.split()).startswith("[laser]")
        elif inside:
            with suppress(InputError):
                table |= parse_toml(line, "")
    return table


def _connection(path: Path) -> Connection:
    text = read_settings(path)
    try:
        table = parse_toml(text, str(path)).get("laser")
    except InputError:
        if not (table := _readable_lines(text)):
            raise
    if not isinstance(table, dict):
        raise InputError(f"{path}: laser: expected a table with driver and address")
    driver, address = str(table.get("driver", "")), str(table.get("address", "")).strip()
    options = {key: value for key, value in table.items() if key not in LaserTable.file_keys()}
    # A misspelt key must not stand between the operator and switching off.
    without_one = [{key: options[key] for key in options if key != bad} for bad in options]
    for kept in (options, *without_one, {}):
        with suppress(InputError):
            check_connection(connection := Connection("laser", driver, address, options=kept))
            return connection
    check_connection(connection := Connection("laser", driver, address, options=options))
    return connection


def off(bench: BenchSource) -> Identity:
    """Switch a bench's laser off and confirm it, or raise `LaserNotOff`. Stops any run on it."""
    try:
        laser = bench.connections["laser"] if isinstance(bench, Bench) else _connection(Path(bench))
    except InputError as error:
        raise InputError(f"The laser was NOT switched off; use its key. {error}") from None
    return switch_off(laser)
