"""Switching off from a bench file, blind to whatever else is wrong with the file or the bench."""

from contextlib import suppress
from pathlib import Path

from fsoharq.drivers.registry import check_connection
from fsoharq.drivers.roles import Connection, Identity
from fsoharq.drivers.shutdown import switch_off
from fsoharq.errors import InputError
from fsoharq.testbed.bench import Bench, BenchSource, LaserTable
from fsoharq.testbed.settings import parse_toml, read_settings


def _connection(path: Path) -> Connection:
    table = parse_toml(read_settings(path), str(path)).get("laser")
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
    return switch_off(
        bench.connections["laser"] if isinstance(bench, Bench) else _connection(Path(bench))
    )
