"""Going through a bench with the light off, saying what to do about each failure."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, nullcontext
from functools import partial
from typing import Any, cast

from ...calibration import Calibration
from ...drivers.attenuators.voltage_driven import VoltageDriven
from ...drivers.registry import find_driver, open_instrument
from ...drivers.rehearsal import Needs, Rehearsal
from ...drivers.rehearsal import rehearse as rehearse_one
from ...drivers.roles import Attenuator, Connection, Detector, Generator, Identity, Role
from ...drivers.safety.guard import Guard
from ...drivers.safety.locks import Claim
from ...drivers.safety.stopping import Stop
from ...errors import InputError, InstrumentError, InUse, Refused, typed
from ..parts.sources import TransmitterSource, limit_cautions
from ..settings import units
from ..settings.bench import Bench, BenchSource, load_bench, stored_calibration
from .arming import Arm, require_armed
from .findings import Finding as Finding
from .findings import differences, timing, unreachable, workaround_notices

_DARK_DEVIATIONS = 10
_LOW_LIMIT_A = 0.01


def _not_monitored(part: str, key: str, bench: Bench) -> Finding:
    remedy = "Check it by hand before each run."
    if bench.connections["laser"].driver == "scpi":
        remedy += f" If the controller has a query for it, give that as laser.{key}."
    return Finding(part, "warning", "not monitored: the driver has no query for it", remedy)


def _laser(
    connection: Connection, bench: Bench, found: dict[Role, Identity], stop: Stop
) -> list[Finding]:
    findings = []
    limits = bench.limits()
    with Guard(connection, limits, stop=stop) as guard:
        found["laser"] = guard.identity
        findings.append(Finding("laser", "ok", str(guard.identity)))
        if guard.found_on:
            findings.append(Finding("output", "warning", "was on, and has been switched off"))
        obstacles = guard.obstacles()
        status = guard.read_status()
        unmonitored = status.unmonitored or ()
        if trips := status.trips:
            remedy = "Close the interlock circuit, turn the key, and clear the front panel."
            if set(trips) <= set(status.tec_faults):
                remedy = (
                    "Check the TEC's cable and sensor, and let the diode reach its temperature."
                )
            findings.append(Finding("interlock", "failed", "; ".join(trips), remedy))
        elif "interlock" in unmonitored:
            findings.append(_not_monitored("interlock", "get_interlock", bench))
        else:
            findings.append(Finding("interlock", "ok", "closed, and no trip is reported"))
        if cold := [obstacle for obstacle in obstacles if obstacle not in trips]:
            remedy = "Switch it on at the controller; for an uncooled diode, set laser.tec = false."
            findings.append(Finding("TEC", "failed", cold[0], remedy))
        elif not limits.needs_tec:
            findings.append(Finding("TEC", "ok", "not monitored, since laser.tec = false"))
        elif "TEC" in unmonitored:
            findings.append(_not_monitored("TEC", "get_tec", bench))
        else:
            findings.append(Finding("TEC", "ok", "on"))
        try:
            guard.program_limit(limits.max_current_a)
            if cautions := limit_cautions(connection):
                findings.append(Finding("current limit", "warning", " ".join(cautions)))
            else:
                detail = f"{units.show(limits.max_current_a, 'A')} programmed and read back"
                findings.append(Finding("current limit", "ok", detail))
        except InstrumentError as error:
            remedy = "Lower laser.max_current to what the controller can give."
            findings.append(Finding("current limit", "failed", str(error), remedy))
    return findings


def _attenuator(attenuator: Attenuator, bench: Bench, _: Calibration | None) -> Iterator[Finding]:
    if bench.tables.transmitter and attenuator.connection == bench.source.connection:
        cast(VoltageDriven, attenuator).darken()  # Setting it up would let the light through.
        yield Finding("attenuator", "ok", f"{attenuator.identity}, at its darkest")
        return
    least, most = attenuator.prepare(bench.source.wavelength_m)
    by_voltage = getattr(attenuator, "by_voltage", False)
    reach = "its voltage set and read back" if by_voltage else f"{least:g} to {most:g} dB"
    if {"min_db", "max_db"} & set(attenuator.connection.options):
        reach += " by the bench file"
    yield Finding(attenuator.connection.role, "ok", f"{attenuator.identity}, {reach}")


def _generator(generator: Generator, *_: object) -> Iterator[Finding]:
    generator.prepare()
    low_v, high_v = generator.span_v
    yield Finding(
        "generator", "ok", f"{generator.identity}, off, held to {low_v:g} to {high_v:g} V"
    )


def _detector(detector: Detector, bench: Bench, stored: Calibration | None) -> Iterator[Finding]:
    detector.prepare(bench.source.wavelength_m)
    dark = detector.read()
    reading = units.show(dark, detector.unit, 3)
    yield Finding("detector", "ok", f"{detector.identity}, reading {reading}")
    if detector.unit == "V" and not stored and bench.detector.volts_per_watt is None:
        remedy = "Give the photodiode's volts per watt as detector.responsivity."
        detail = "is not given; measuring the path's loss needs it, as does calibrating"
        yield Finding("responsivity", "warning", f"{detail} with no L-I table", remedy)
    if (
        stored
        and not stored.transmitter_w
        and abs(dark - stored.detector.dark) > _DARK_DEVIATIONS * stored.detector.noise
    ):
        detail = f"it was {units.show(stored.detector.dark, detector.unit, 3)} when calibrated"
        yield Finding("dark level", "warning", detail, "Shield the detector, or calibrate.")


_TRIALS: dict[Role, Callable[[Any, Bench, Calibration | None], Iterator[Finding]]] = {
    "attenuator": _attenuator,
    "range_attenuator": _attenuator,
    "generator": _generator,
    "detector": _detector,
}


def _other(
    connection: Connection, bench: Bench, found: dict[Role, Identity], stored: Calibration | None
) -> Iterator[Finding]:
    role = connection.role
    # `monitor` can hold a detector without the laser.
    claim = Claim.of_address(connection.address).held(connection.name, 1.0)
    locked = role == "detector" or connection == bench.source.connection
    with claim if locked else nullcontext(), closing(open_instrument(connection)) as it:
        found[role] = it.identity
        try:
            yield from _TRIALS[role](it, bench, stored)
        except InstrumentError as error:
            covers = "" if role == "generator" else "that it covers laser.wavelength, and "
            yield Finding(
                role, "failed", str(error), f"Check {covers}its options in the bench file."
            )


def _calibration(bench: Bench, found: dict[Role, Identity]) -> Iterator[Finding]:
    again = f"Run `fsoharq calibrate --bench {bench.path}`."
    try:
        stored = bench.load_calibration()
        if stored.from_table:
            yield Finding("calibration", "ok", "none is needed, since attenuator.curve is given")
            return
        stored.require(stored.identities | found, bench.source.wavelength_m)
    except InputError as error:
        yield Finding("calibration", "failed", str(error).removesuffix(again).strip(), again)
        return
    if old := stored.age_warning():
        yield Finding("calibration", "warning", old, again)
    else:
        yield Finding("calibration", "ok", f"made {stored.created:%Y-%m-%d %H:%M %Z}")


def _briefly(
    connection: Connection,
    bench: Bench,
    found: dict[Role, Identity],
    stored: Calibration | None,
    stop: Stop,
) -> list[Finding]:
    try:
        if connection.role == "laser":
            return _laser(connection, bench, found, stop)
        return list(_other(connection, bench, found, stored))
    except InstrumentError as error:
        return [unreachable(connection, error)]


def _without_consent(bench: Bench, arm: Arm) -> str:
    """Why the attenuator may not be opened to a transmitter's light; nothing if it may."""
    assert isinstance(bench.source, TransmitterSource)
    try:
        require_armed(arm, bench.source.power_w, bench)
    except Refused as refusal:
        return str(refusal)
    return ""


def _rehearsal(
    connection: Connection, needs: Needs, stop: Stop, thorough: bool, is_source: bool
) -> Rehearsal:
    # Any other instrument is locked by way of its bench's source, which it may be part of.
    claim = Claim.of_address(connection.address).held(connection.name, 1.0)
    with claim if is_source or connection.role == "detector" else nullcontext():
        return rehearse_one(connection, needs, thorough=thorough, heartbeat=stop.check)


def _with_cures(
    connection: Connection,
    briefly: Callable[[Connection], list[Finding]],
    rehearsal_of: Callable[[Connection], Rehearsal],
    thorough: bool,
) -> list[Finding]:
    """One instrument's findings. A brief check that meets a fault looks for a cure too."""
    findings = briefly(connection)
    subjects = (connection.role, "current limit")
    faults = [each for each in findings if each.level == "failed" and each.subject in subjects]
    query = getattr(find_driver(connection), "identity_query", "*IDN?")
    silent = f"after {query}", "cannot be opened"
    if not thorough and all(any(text in each.detail for text in silent) for each in faults):
        return findings
    rehearsal = rehearsal_of(connection)
    failed = list(differences(connection, rehearsal))
    if not (thorough or any(each.fix or "cannot be used" in each.remedy for each in failed)):
        return findings
    if not rehearsal.cured:
        return [*failed, *(each for each in findings if each not in faults)]
    findings = briefly(rehearsal.connection) if faults else findings
    return [*failed, *findings, *([timing(rehearsal)] if thorough else [])]


def rehearse_instrument(
    connection: Connection,
    *,
    wavelength_m: float = 1550e-9,
    limit_a: float | None = None,
    stop: Stop | None = None,
    rehearse: bool = True,
) -> list[Finding]:
    """Rehearse one instrument, with no bench file. A laser's output is never enabled.

    An attenuator is opened and a generator gives its span of voltage, so any light must be off.

    Parameters
    ----------
    connection
        The role, the driver, the address and the driver's own keys.
    wavelength_m
        What an attenuator or a detector is set up for, in metres.
    limit_a
        The current limit that a laser's controller is left with, in amperes. By default 10 mA.
    stop
        Ends the rehearsal from another thread.
    rehearse
        With False, only what setting the instrument up sends.

    Returns
    -------
    list of Finding
        Each failure with its cure, and then the replies' times.
    """
    needs = Needs(wavelength_m, limit_a or _LOW_LIMIT_A)
    try:
        rehearsal = _rehearsal(
            connection, needs, stop or Stop(), rehearse, connection.role == "laser"
        )
    except InUse as error:
        return [unreachable(connection, error)]
    findings = list(differences(connection, rehearsal))
    if rehearsal.identity is not None:
        findings.insert(0, Finding(connection.role, "ok", str(rehearsal.identity)))
    return [*findings, timing(rehearsal)] if rehearsal.cured else findings


@typed
def check(
    bench: BenchSource, *, rehearse: bool = False, arm: Arm = False, stop: Stop | None = None
) -> list[Finding]:
    """Check each part of a bench in turn, going on past failures. Never gives light.

    Parameters
    ----------
    bench
        A bench file's path, or what `load_bench` gave.
    rehearse
        Also send every command that any job would, but for the one that enables the laser.
    arm
        Consent for a rehearsal to open the attenuator to a transmitter's light, as for `play`.
    stop
        Ends the checks from another thread.

    Returns
    -------
    list of Finding
        In the order of the checks. One that a key of the bench file would cure has it as `fix`.
    """
    bench, stop = load_bench(bench), stop or Stop()
    found: dict[Role, Identity] = {}
    stored, laser = stored_calibration(bench), bench.tables.laser
    needs = Needs(
        bench.source.wavelength_m, bench.limits().max_current_a, bool(laser and laser.tec)
    )
    briefly = partial(_briefly, bench=bench, found=found, stored=stored, stop=stop)
    findings: list[Finding] = []
    if bench.tables.transmitter:
        findings += (
            Finding("transmitter", "warning", each) for each in bench.source.cautions(None)
        )
    obstacle = "The laser is not confirmed off."
    with ExitStack() as locks:
        for role, connection in bench.connections.items():
            is_source = connection == bench.source.connection
            if rehearse and is_source and role != "laser":
                obstacle = _without_consent(bench, arm)
            thorough = rehearse and (role in ("laser", "detector") or not obstacle)
            rehearsal_of = partial(
                _rehearsal, needs=needs, stop=stop, thorough=thorough, is_source=is_source
            )
            try:
                findings += _with_cures(connection, briefly, rehearsal_of, thorough)
                if rehearse and role == "laser":  # so that no run starts while the path is open
                    obstacle = "" if "laser" in found else obstacle
                    claim = Claim.of_address(connection.address)
                    if claim != Claim.of_address(bench.connections["detector"].address):
                        locks.enter_context(claim.held(connection.name, 1.0))
            except InUse as error:
                # The other instruments are that run's too, and must not be moved under it.
                return [unreachable(connection, error)]
            if rehearse and not thorough:
                detail = f"not rehearsed, since that opens the path. {obstacle}"
                findings.append(Finding(role, "warning", detail))
            findings += (Finding(role, "warning", text) for text in workaround_notices(connection))
            stop.check()
    limits_w = bench.launch_limits_w(stored)
    key = min(limits_w, key=lambda name: limits_w[name])
    detail = f"at most {units.show(limits_w[key], 'W')} may be launched, set by {key}"
    return [*findings, Finding("limits", "ok", detail), *_calibration(bench, found)]
