"""Going through a bench with the light off, saying what to do about each failure."""

from collections.abc import Callable, Iterator
from contextlib import closing, nullcontext
from dataclasses import dataclass
from typing import Any, Literal

from ...calibration import Calibration
from ...drivers.registry import open_instrument
from ...drivers.roles import Attenuator, Connection, Detector, Generator, Identity, Role
from ...drivers.safety.guard import Guard
from ...drivers.safety.locks import Claim
from ...drivers.safety.stopping import Stop
from ...drivers.transport.diagnosis import likely_causes
from ...errors import FsoharqError, InputError, InstrumentError, InUse, WrongInstrument, typed
from ..settings import units
from ..settings.bench import Bench, BenchSource, load_bench, stored_calibration

_DARK_DEVIATIONS = 10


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
    """

    subject: str
    level: Literal["ok", "warning", "failed"]
    detail: str
    remedy: str = ""


def _unreachable(connection: Connection, error: FsoharqError) -> Finding:
    role = connection.role
    if isinstance(error, WrongInstrument):
        remedy = f"Correct {role}.address or {role}.driver in the bench file."
    elif not isinstance(error, InstrumentError):
        remedy = "Close the other program, then check again."
    else:
        usual = "Check its power, cable and address; `fsoharq instruments` lists what is attached."
        remedy = " ".join([*likely_causes(connection, error.problem), usual])
    return Finding(role, "failed", str(error), remedy)


def _not_monitored(part: str, key: str, bench: Bench) -> Finding:
    remedy = "Check it by hand before each run."
    if bench.connections["laser"].driver == "scpi":
        remedy += f" If the controller has a query for it, give that as laser.{key}."
    return Finding(part, "warning", "not monitored: the driver has no query for it", remedy)


def _laser(bench: Bench, found: dict[Role, Identity], stop: Stop) -> list[Finding]:
    findings = []
    limits = bench.limits()
    with Guard(bench.connections["laser"], limits, stop=stop) as guard:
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
            detail = f"{units.show(limits.max_current_a, 'A')} programmed and read back"
            findings.append(Finding("current limit", "ok", detail))
        except InstrumentError as error:
            remedy = "Lower laser.max_current to what the controller can give."
            findings.append(Finding("current limit", "failed", str(error), remedy))
    return findings


def _attenuator(attenuator: Attenuator, bench: Bench, _: Calibration | None) -> Iterator[Finding]:
    least, most = attenuator.prepare(bench.tables.laser.wavelength_m)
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
    detector.prepare(bench.tables.laser.wavelength_m)
    dark = detector.read()
    reading = units.show(dark, detector.unit, 3)
    yield Finding("detector", "ok", f"{detector.identity}, reading {reading}")
    if detector.unit == "V" and not stored and bench.tables.detector.volts_per_watt is None:
        remedy = "Give the photodiode's volts per watt as detector.responsivity."
        detail = "is not given; measuring the path's loss needs it, as does calibrating"
        yield Finding("responsivity", "warning", f"{detail} with no L-I table", remedy)
    if stored and abs(dark - stored.detector.dark) > _DARK_DEVIATIONS * stored.detector.noise:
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
    with claim if role == "detector" else nullcontext(), closing(open_instrument(connection)) as it:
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
        stored.require(stored.identities | found, bench.tables.laser.wavelength_m)
    except InputError as error:
        yield Finding("calibration", "failed", str(error).removesuffix(again).strip(), again)
        return
    if old := stored.age_warning():
        yield Finding("calibration", "warning", old, again)
    else:
        yield Finding("calibration", "ok", f"made {stored.created:%Y-%m-%d %H:%M %Z}")


@typed
def check(bench: BenchSource, *, stop: Stop | None = None) -> list[Finding]:
    """Check each part of a bench in turn, going on past failures. Never gives light.

    Parameters
    ----------
    bench
        A bench file's path, or what `load_bench` gave.
    stop
        Ends the checks from another thread.

    Returns
    -------
    list of Finding
        In the order of the checks.
    """
    bench, stop = load_bench(bench), stop or Stop()
    found: dict[Role, Identity] = {}
    stored = stored_calibration(bench)
    findings: list[Finding] = []
    for role, connection in bench.connections.items():
        try:
            if role == "laser":
                findings += _laser(bench, found, stop)
            else:
                findings += _other(connection, bench, found, stored)
        except InstrumentError as error:
            findings.append(_unreachable(connection, error))
        except InUse as error:
            # The other instruments are that run's too, and must not be moved under it.
            return [_unreachable(connection, error)]
        stop.check()
    limits_w = bench.launch_limits_w(stored)
    key = min(limits_w, key=lambda name: limits_w[name])
    detail = f"at most {units.show(limits_w[key], 'W')} may be launched, set by {key}"
    return [*findings, Finding("limits", "ok", detail), *_calibration(bench, found)]
