"""What `check` reports: its findings, the keys that cure them, and its report and transcript."""

import io
import logging
import platform
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from importlib import metadata
from pathlib import Path
from typing import Any, Literal

import tomlkit

from ... import __version__
from ...core.output.files import check_output, replacing
from ...drivers.registry import find_driver
from ...drivers.rehearsal import Difference, Rehearsal, with_keys
from ...drivers.roles import Connection
from ...drivers.transport.diagnosis import attached, likely_causes, obstacles
from ...drivers.transport.stream import logging_to
from ...drivers.transport.transcript import Transcriber, transcribing
from ...drivers.workarounds import front_panel, notices
from ...errors import FsoharqError, InputError, InstrumentError, WrongInstrument
from ..provenance import stamped
from ..settings import units
from ..settings.toml import read_settings

BenchKeys = dict[str, dict[str, Any]]
"""Keys and their values as a bench file has them, by table."""

_TIMES = ("timeout", "gap")
_NEAR_THE_TIMEOUT = 1 / 3
_REPORT_TITLE = "fsoharq check report"
_PACKAGES = ("pyvisa", "pyvisa-py", "pyserial", "pyusb", "numpy", "scipy")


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
    if faults := rehearsal.transient:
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


def _versions() -> str:
    from pyvisa.util import get_debug_info

    lines = [
        f"fsoharq {stamped(__version__)}",
        f"Python {platform.python_version()}",
        platform.platform(),
    ]
    lines += [f"{name} {metadata.version(name)}" for name in _PACKAGES]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about optional packages for buses that nobody has
        return "\n".join([*lines, "", str(get_debug_info(to_screen=False))])


def _attached() -> str:
    found = attached()
    lines = [f"{each.address}  {each.description}" for each in found] or ["Nothing."]
    return "\n".join([*lines, *obstacles(found)])


def _section(title: str, text: Callable[[], str]) -> str:
    try:
        body = text()
    except Exception as error:  # A report is wanted most where something is broken.
        body = f"Not available: {error}"
    return f"== {title} ==\n{body.rstrip()}\n"


def _refuse_other_file(path: Path) -> None:
    check_output(path, overwrite=True)
    try:
        with path.open("rb") as file:
            start = file.read(len(_REPORT_TITLE))
    except FileNotFoundError:
        return
    except OSError as error:
        raise InputError(f"--report: cannot read {path}: {error.strerror}.") from None
    if start not in (b"", _REPORT_TITLE.encode()):
        raise InputError(f"--report: {path} exists, and is not a report. Choose another name.")


@contextmanager
def reporting(path: Path, bench: Path) -> Iterator[list[str]]:
    """Yield a list for the check's lines. The file is written however the check ends."""
    _refuse_other_file(path)
    lines: list[str] = []
    log = io.StringIO()
    handler = logging.StreamHandler(log)
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
    try:
        with logging_to(handler):
            yield lines
    except Exception as error:
        lines.append(f"The check ended with {type(error).__name__}: {error}")
        raise
    finally:
        sections = [
            f"{_REPORT_TITLE}, {datetime.now().astimezone():%Y-%m-%d %H:%M %z}\n",
            _section("Findings", lambda: "\n".join(lines)),
            _section(f"Settings: {bench.name}", lambda: read_settings(bench)),
            _section("Versions", _versions),
            _section("Attached", _attached),
            _section("Wire log", lambda: log.getvalue() or "Nothing was sent."),
        ]
        with replacing(path, overwrite=True) as draft:
            draft.write_text("\n".join(sections), encoding="utf-8", errors="replace")


def transcribing_check(path: Path) -> AbstractContextManager[Transcriber]:
    """Append a check's exchanges to a transcript, which unlike a report may be made public."""
    check_output(path, overwrite=True)
    heading = f"{datetime.now():%Y-%m-%d}, fsoharq {stamped(__version__)}, {platform.system()}"
    return transcribing(path, heading)
