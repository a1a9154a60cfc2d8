"""Checking one instrument with no bench file: at an address, or as a transcript has it."""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast, get_args

import tomlkit

from ...drivers.base import Driver
from ...drivers.generic import PROMPTS
from ...drivers.options import PORT_OPTIONS, WIRING, bus_of
from ...drivers.registry import check_connection, drivers, find_driver
from ...drivers.rehearsal import Needs, rehearse
from ...drivers.roles import Connection, Role
from ...drivers.safety.locks import locked
from ...drivers.safety.stopping import Stop
from ...drivers.scpi import ScpiDriver
from ...drivers.transport.transcript import Transcriber, TranscriptPart, read_transcript
from ...errors import InputError, InstrumentError, InUse, positive
from ..settings.bench import Bench
from ..settings.bench_tables import (
    AttenuatorTable,
    DetectorTable,
    GeneratorTable,
    InstrumentTable,
    LaserTable,
)
from ..settings.toml import parse_toml, validate
from .findings import Finding, all_fixes, differences, timing, toml_value, unreachable

_UNKNOWN = cast(Role, "instrument")  # the role of one that has yet to say what it is
_TABLES: dict[Role, type[InstrumentTable]] = {
    "laser": LaserTable,
    "attenuator": AttenuatorTable,
    "detector": DetectorTable,
    "generator": GeneratorTable,
}
_LOW_LIMIT_A = 0.01
_BAUDS = (9600, 38400)
_MOST_GREETINGS = 8
_MOST_UNRECORDED = 3  # that a replay lists
# What a generator is cabled to is unknown, and may be a laser's current source.
_FAINT_SPAN = {"min_voltage": -0.03, "max_voltage": 0.03}
_EFFECTS: dict[Role, str] = {
    "laser": "switches its output off, never on, and leaves its current limit at 10 mA",
    "attenuator": "opens it fully, so any light through it must be off",
    "detector": "changes its settings, and takes readings",
    "generator": (
        "replaces its settings and waveforms, gives up to 30 mV, and leaves it off. That opens an "
        "attenuator that it drives, so any light, and any current source on it, must be off"
    ),
}


class _Unidentified(ScpiDriver):
    """Only its link is used."""

    role = _UNKNOWN
    links = ("visa", "serial")


def _ask_identity(connection: Connection) -> str:
    """`*IDN?` is all that is sent, unless the reply is a DD-100's, whose own query then follows."""
    lines: list[str] = []
    with closing(_Unidentified.unopened(connection)) as it:
        it.link.reset()
        it.link.write(it.identity_query)
        try:
            for _ in range(_MOST_GREETINGS):
                lines.append(PROMPTS.sub("", it.link.read_line().lstrip("\0")))
                if re.fullmatch(r"Error[-!]\d*", lines[-1]):
                    it.link.write("CD")
                    lines = [it.link.read_line() for _ in range(_MOST_GREETINGS)]
                    break
                if lines[-1].count(",") > 1 or driver_for(lines[-1]):
                    break
        except InstrumentError:
            if not any(lines):
                raise
    return _identity_in(lines)


def _identity_in(lines: Sequence[str]) -> str:
    """Any greeting comes before it. A DD-100's is several lines, of which the model is enough."""
    filled = [line for line in lines if line] or [""]
    return next((line for line in filled if re.match("DD-?100", line)), filled[-1])


def _identify(connection: Connection) -> tuple[dict[str, int], str]:
    """The speed that worked, as a key if one had to be found, and the identity."""
    if bus_of(connection.address) != "serial":
        return {}, _ask_identity(connection)
    options = {"send_ending": "CRLF", **connection.options}
    has_a_speed = not connection.address.lower().startswith("socket://")
    speeds = [{"baud": each} for each in _BAUDS] if has_a_speed and "baud" not in options else [{}]
    for speed in speeds[:-1]:
        with suppress(InstrumentError):
            identity = _ask_identity(replace(connection, options=options | speed))
            if identity.isascii() and identity.isprintable():  # Another speed gives noise.
                return speed, identity
    return speeds[-1], _ask_identity(replace(connection, options=options | speeds[-1]))


def _own_drivers() -> Iterator[tuple[str, type[Driver]]]:
    """Each driver of particular models, in its own role."""
    for info in drivers():
        kind = find_driver(Connection(info.role, info.name, ""))
        if info.name != "scpi" and issubclass(kind, Driver):
            yield info.name, kind


def driver_for(identity: str) -> tuple[Role, str] | None:
    """The role and the name of the driver that serves an instrument of this identity."""
    if re.match("DD-?100", identity):
        return "attenuator", "oz-dd100"
    fields = re.sub(" *, *" if "," in identity else " +", ",", identity)
    for name, kind in _own_drivers():
        if re.match(getattr(kind, "models", "$^"), fields, re.IGNORECASE):
            return kind.role, name
    return None


def _table(role: Role, keys: Mapping[str, Any], blanks: Mapping[str, str]) -> str:
    """A limit is left blank, since a figure that merely looks right would be taken on trust."""
    table = tomlkit.table()
    for key, value in keys.items():
        table[key] = toml_value(value)
    fields = _TABLES[role].model_fields.items()
    needed = {
        each.alias or key: str(each.description) for key, each in fields if each.is_required()
    }
    for key, words in (needed | dict(blanks)).items():
        if key not in keys:
            table[key] = tomlkit.item("").comment(f"To fill in: {words[0].lower()}{words[1:]}")
    return tomlkit.dumps({role: table})


def _scpi_tables(keys: Mapping[str, Any], identity: str) -> str:
    fields = identity.split(",")
    given = {"driver": "scpi", **keys, "model": fields[1 if len(fields) > 2 else 0].strip()}
    tables = []
    for role in ("detector", "attenuator", "laser"):
        known = find_driver(Connection(role, "scpi", "")).known_options.items()
        blanks = {
            key: option.expected
            for key, option in known
            if option.required or key in ("set_limit", "get_limit")
        }
        tables.append(_table(role, given, blanks))
    return "# Keep the one table that fits this instrument.\n" + "\n".join(tables)


def parse_keys(pairs: Sequence[str]) -> dict[str, Any]:
    """Keys of an instrument's table, each typed as KEY=VALUE. Text needs no quotes."""
    keys: dict[str, Any] = {}
    for pair in pairs:
        key, equals, value = (each.strip() for each in pair.partition("="))
        if not (equals and key.isidentifier()) or key == "address":
            raise InputError(f"--key must be a key and its value, as in baud=19200, not {pair!r}.")
        keys[key] = value
        with suppress(InputError):
            keys[key] = parse_toml(f"value = {value}", "--key")["value"]
    return keys


def rehearse_instrument(
    connection: Connection,
    *,
    wavelength_m: float = 1550e-9,
    limit_a: float | None = None,
    stop: Stop | None = None,
    thorough: bool = True,
) -> list[Finding]:
    """Each failure with its cure, and then the replies' times.

    A laser is never enabled, and is left with a limit of `limit_a`. An attenuator is opened and a
    generator gives its span of voltage, so any light must be off.
    """
    needs, stop = Needs(wavelength_m, limit_a or _LOW_LIMIT_A), stop or Stop()
    try:
        with locked(connection):
            rehearsal = rehearse(connection, needs, thorough=thorough, heartbeat=stop.check)
    except InUse as error:
        return [unreachable(connection, error)]
    findings = list(differences(connection, rehearsal))
    if rehearsal.identity is not None:
        findings.insert(0, Finding(connection.role, "ok", str(rehearsal.identity)))
    return [*findings, timing(rehearsal)] if rehearsal.cured else findings


@dataclass(frozen=True)
class AddressCheck:
    """`table` is TOML for a bench file. `driver` is None for a model that no driver knows."""

    findings: list[Finding]
    identity: str = ""
    role: Role | None = None
    driver: str | None = None
    table: str = ""


def check_address(
    address: str,
    keys: Mapping[str, Any],
    wavelength_m: float,
    agrees: Callable[[str], bool],
    *,
    transcriber: Transcriber | None = None,
    stop: Stop | None = None,
) -> AddressCheck:
    """Ask who is at an address, choose its driver, and rehearse it if the user agrees.

    `keys` are further keys of its table, such as `baud` or `driver`. `agrees` is called with what a
    rehearsal does to the instrument, and without a yes no more is sent.
    """
    keys = {"address": address.strip(), **keys}
    roles = {name: kind.role for name, kind in _own_drivers()}
    if (named := keys.pop("driver", None)) is not None and named not in list(roles):
        raise InputError(f"--key driver must be one of {', '.join(roles)}, not {named!r}.")
    given = validate(InstrumentTable, keys | {"driver": "any"}, "--key").connection(_UNKNOWN)
    wiring = {key: value for key, value in given.options.items() if key in WIRING}
    _Unidentified.check(unknown := replace(given, options=wiring))
    if transcriber:
        transcriber.describe(unknown, {})
    try:
        with locked(unknown):
            speed, identity = _identify(unknown)
    except (InstrumentError, InUse) as error:
        return AddressCheck([unreachable(unknown, error)])
    if (chosen := (roles[named], named) if named else driver_for(identity)) is None:
        remedy = (
            "Fill in a `scpi` table. If it takes the commands of a model that has a driver, "
            "try that with --key driver=NAME --rehearse."
        )
        found = Finding(_UNKNOWN, "warning", f"no driver knows {identity[:120]!a}", remedy)
        return AddressCheck([found], identity, table=_scpi_tables(keys | speed, identity))

    role, name = chosen
    keys = {"driver": name, **keys, **speed}
    options = {**given.options, **speed, **(_FAINT_SPAN if role == "generator" else {})}
    connection = replace(given, role=role, driver=name, options=options)
    check_connection(connection)
    findings = [Finding(role, "ok", f"{identity[:120]!a} is served by the driver {name}")]
    if chosen != driver_for(identity):
        detail = f"the driver {name} was not written for {identity[:120]!a}"
        findings = [Finding(role, "warning", detail)]
    if agrees(f"A rehearsal {_EFFECTS[role]}."):
        if transcriber:
            transcriber.describe(connection, {"wavelength_m": wavelength_m, "rehearse": True})
        findings = rehearse_instrument(connection, wavelength_m=wavelength_m, stop=stop)
    table = _table(role, keys | all_fixes(findings).get(role, {}), {})
    if role == "generator":
        table = f"# This is a modulator's. It can also drive an [attenuator] or a [laser].\n{table}"
    return AddressCheck(findings, identity, role, name, table)


def describe_bench(transcriber: Transcriber, bench: Bench, thorough: bool) -> None:
    """Start a part of the transcript for each instrument of a bench that is to be checked."""
    job = {
        "wavelength_m": bench.source.wavelength_m,
        "limit_a": bench.limits().max_current_a if "laser" in bench.connections else None,
        "rehearse": thorough,
    }
    for connection in bench.connections.values():
        transcriber.describe(connection, job)


def _replayed(part: TranscriptPart) -> Connection:
    """The instrument at an address that leads nowhere, and whose lock nobody else holds."""
    if part.role not in get_args(Role):
        raise InputError(f"The transcript names an unknown role, {part.role!r}.")
    connection = Connection(cast(Role, part.role), part.driver, f"/replay/{os.getpid()}")
    if "visa" in find_driver(connection).links:
        connection = replace(connection, address=f"TCPIP::127.0.0.1::replay{os.getpid()}::INSTR")
    options = {key: value for key, value in part.options.items() if key not in PORT_OPTIONS}
    return replace(connection, options=options)


def _against_the_driver(part: TranscriptPart) -> Iterator[Finding]:
    from ...drivers.sim.replay import replaying

    role, job = part.role, part.job
    wavelength_m = positive(1e-3).require("The transcript's wavelength", job.get("wavelength_m"))
    limit_a = job.get("limit_a") and positive(100).require("The transcript's limit", job["limit_a"])
    with replaying(part) as recording:
        findings = rehearse_instrument(
            _replayed(part),
            wavelength_m=wavelength_m,
            limit_a=limit_a,
            thorough=bool(job.get("rehearse")),
        )
    unrecorded = [message for message, link in recording.unknown.items() if link == 1]
    for message in unrecorded[:_MOST_UNRECORDED]:
        yield Finding(role, "warning", f"the driver sends {message[:200]}, which is not recorded")
    if more := len(unrecorded[_MOST_UNRECORDED:]):
        remedy = "A transcript of a whole rehearsal has them all."
        yield Finding(role, "warning", f"{more} more of its messages are not recorded", remedy)
    if unrecorded and recording.twin is None:
        return  # Nothing answered, so what follows says nothing of the instrument.
    failed = [each for each in findings if each.level == "failed"]
    for each in failed:
        # A cure counts only if the instrument itself took it. Advice on cables is for its bench.
        proven = each.fix and not recording.unknown
        yield each if proven else replace(each, remedy="", fix={})
    if not failed:
        source = "real hardware" if part.on_hardware else "a simulated instrument, not hardware"
        detail = f"the driver {part.driver} accepts {recording.answered} exchanges with {source}"
        yield Finding(role, "ok", detail)


def _against_the_twin(part: TranscriptPart) -> Iterator[Finding]:
    from ...drivers.sim.replay import twin_differences

    subject = f"{part.role}'s twin"
    if (differences := twin_differences(part)) == []:
        yield Finding(subject, "ok", f"answers all {len(part.exchanges)} messages alike")
    for each in differences or ():
        recorded, simulated = (text[:200] or "no reply" for text in (each.recorded, each.simulated))
        detail = f"to {each.message[:200]}, recorded: {recorded}; simulated: {simulated}"
        yield Finding(subject, "warning", detail, command=each.message, reply=each.recorded)


def check_replay(path: Path) -> list[Finding]:
    """Hold a transcript against today's drivers and twins. No instrument is reached.

    A reply that a driver refuses is a failure, and one that a twin gives otherwise a warning.
    """
    if not (parts := read_transcript(path)):
        raise InputError(f"The transcript {path} holds no message.")
    findings: list[Finding] = []
    for part in parts:
        if part.role != _UNKNOWN:
            findings += [*_against_the_driver(part), *_against_the_twin(part)]
        elif chosen := driver_for(identity := _identity_in(part.lines)):
            findings.append(Finding(part.role, "ok", f"{identity!a} has the driver {chosen[1]}"))
        else:
            findings.append(Finding(part.role, "warning", f"no driver knows {identity[:120]!a}"))
    return [_printable(each) for each in findings]


def _printable(finding: Finding) -> Finding:
    """A transcript comes from someone else, and must send a terminal no control character."""
    return replace(finding, detail=re.sub(r"[\x00-\x1f\x7f-\x9f]", "?", finding.detail))
