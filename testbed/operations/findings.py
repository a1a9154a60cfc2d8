"""What `check` reports, and the keys of the bench file that cure it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

import tomlkit

from ...drivers.registry import find_driver
from ...drivers.rehearsal import Difference, Rehearsal, with_keys
from ...drivers.roles import Connection
from ...drivers.transport.diagnosis import likely_causes
from ...drivers.workarounds import front_panel, notices
from ...errors import FsoharqError, InstrumentError, WrongInstrument
from ..settings import units

BenchKeys = dict[str, dict[str, Any]]
"""Keys and their values as a bench file has them, by table."""

_TIMES = ("timeout", "gap")
_NEAR_THE_TIMEOUT = 1 / 3


@dataclass(frozen=True)
class Finding:
    """What `check` found of one part of a bench.

    Attributes
    ----------
    subject
        The part.
    level
        "ok", "warning" or "failed".
    detail, remedy
        What was found, and what to do about it.
    fix
        The keys that cure it, by table, such as ``{"detector": {"skip": ["SENS:AVER"]}}``. Each
        value replaces the file's, and that of an earlier finding.
    command, reply
        For a failure in a rehearsal, what was sent and what came back.
    """

    subject: str
    level: Literal["ok", "warning", "failed"]
    detail: str
    remedy: str = ""
    fix: BenchKeys = field(default_factory=dict, hash=False)
    command: str = ""
    reply: str = ""

    def summary(self) -> dict[str, Any]:
        """For JSON. It has `fix`, `command` and `reply` only where there are any."""
        always = ("subject", "level", "detail", "remedy")
        return {key: value for key, value in vars(self).items() if value or key in always}


def unreachable(connection: Connection, error: FsoharqError) -> Finding:
    role = connection.role
    if isinstance(error, WrongInstrument):
        remedy = (
            f"Correct {role}.address or {role}.driver in the bench file. If this unit does take "
            f"that driver's commands, give its name as {role}.model, and use `check --rehearse`."
        )
    elif not isinstance(error, InstrumentError):
        remedy = "Close the other program, then check again."
    else:
        usual = "Check its power, cable and address; `fsoharq instruments` lists what is attached."
        remedy = " ".join([*likely_causes(connection, error.problem), usual])
    return Finding(role, "failed", str(error), remedy)


def workaround_notices(*connections: Connection) -> list[str]:
    """What `skip`, `chain`, `model` and `tolerance` change for these instruments. No I/O."""
    found: list[str] = []
    for connection in connections:
        driver = find_driver(connection)
        found += notices(connection, driver.commands_for(connection), driver.known_options)
    return found


def front_panel_advice(*connections: Connection) -> list[str]:
    """What the user must set by hand, for each skipped setting that could change a number."""
    advice = (
        front_panel(find_driver(each).commands_for(each), header).replace(
            "the front panel", f"the {each.role.replace('_', ' ')}'s front panel"
        )
        for each in connections
        for header in each.options.get("skip", ())
    )
    return list(filter(None, advice))


def all_fixes(findings: Iterable[Finding]) -> BenchKeys:
    """Every finding's `fix` together."""
    fixes: BenchKeys = {}
    for finding in findings:
        for table, keys in finding.fix.items():
            fixes.setdefault(table, {}).update(keys)
    return fixes


def toml_value(value: object) -> object:
    """A table goes on one line, so that it can stand anywhere among its instrument's keys."""
    if not isinstance(value, dict):
        return value
    table = tomlkit.inline_table()
    table.update(value)
    return table


def toml_lines(keys: dict[str, Any]) -> list[str]:
    return tomlkit.dumps({key: toml_value(value) for key, value in keys.items()}).splitlines()


def lines_to_paste(findings: Iterable[Finding]) -> list[str]:
    """The findings' keys as TOML, under a comment that names each table."""
    lines = []
    for table, keys in all_fixes(findings).items():
        lines += [
            f"# Paste under [{table}], in place of any keys of these names:",
            *toml_lines(keys),
        ]
    return lines


def _in_the_file(connection: Connection, names: Iterable[str]) -> dict[str, Any]:
    times_s = {"timeout": connection.timeout_s, "gap": connection.gap_s}
    return {
        name: units.show(times_s[name], "s") if name in _TIMES else connection.options[name]
        for name in names
    }


def differences(connection: Connection, rehearsal: Rehearsal) -> Iterator[Finding]:
    """A finding for each way in which the instrument at `connection` failed."""
    for each in rehearsal.differences:
        connection = with_keys(connection, each.keys or {})
        yield _difference(connection, each)
    for command, error, advice in rehearsal.not_taken:
        detail = f"it refused {command} with {error}, and every job goes on without that"
        remedy = f"{advice} If it has no such setting, there is nothing to do."
        yield Finding(connection.role, "warning", detail, remedy, command=command, reply=error)
    if faults := rehearsal.passing:
        detail = (
            f"{len(faults)} exchange(s) failed, and then worked. The first: {faults[0].problem}"
        )
        remedy = "A job retries these too. Check the cable, or raise `timeout` or `gap`."
        yield Finding(connection.role, "warning", detail, remedy)
    if rehearsal.untried:
        detail = f"not tried, since it could not be set up: {', '.join(rehearsal.untried)}"
        yield Finding(connection.role, "warning", detail)


def _difference(cured: Connection, found: Difference) -> Finding:
    role = cured.role
    if found.keys is None and not found.advice:
        return unreachable(cured, found.error)
    problem = "it lacks a command" if found.lacking else found.error.problem.rstrip(".")
    quoted = found.command and found.command in problem and found.reply in problem
    exchange = f" Sent {found.command}; got {found.reply}." if found.command and not quoted else ""
    detail = f"{found.step}: {problem}.{exchange} Needed by {found.needed_by}."
    keys = _in_the_file(cured, found.keys or ())
    remedy = found.advice
    if keys:
        remedy = f"Give [{role}] {', '.join(toml_lines(keys))}, which was tried. {remedy}".strip()
    level: Literal["warning", "failed"] = "warning" if found.keys == {} else "failed"
    fix: BenchKeys = {role: keys} if keys else {}
    return Finding(role, level, detail, remedy, fix, found.command, found.reply)


def timing(rehearsal: Rehearsal) -> Finding:
    """How a rehearsal's last pass went, with the `timeout` and the `gap` that suit."""
    connection = rehearsal.connection
    usual, slowest = (units.show(each, "s", 2) for each in (rehearsal.usual_s, rehearsal.slowest_s))
    timeout, gap = units.show(rehearsal.ample_timeout_s, "s"), units.show(connection.gap_s, "s")
    detail = (
        f"rehearsed with {rehearsal.messages} messages; a reply took {usual}, and at most {slowest}"
    )
    if rehearsal.slowest_s > _NEAR_THE_TIMEOUT * connection.timeout_s:
        remedy = f'That is near its timeout. Give [{connection.role}] timeout = "{timeout}".'
        fix: BenchKeys = {connection.role: {"timeout": timeout}}
        return Finding(connection.role, "warning", detail, remedy, fix)
    suits = f'timeout = "{timeout}" is ample, with ' + (
        f'gap = "{gap}"' if connection.gap_s else "no gap"
    )
    return Finding(connection.role, "ok", f"{detail}, so {suits}")
