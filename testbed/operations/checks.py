"""Going through a bench with the light off, saying what to do about each failure."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext
from dataclasses import replace
from typing import Any

from ...calibration import Calibration
from ...drivers.attenuators.voltage_driven import VoltageDriven
from ...drivers.generators.base import refuse_lasers_output
from ...drivers.registry import find_driver, open_instrument
from ...drivers.rehearsal import Needs, Rehearsal
from ...drivers.rehearsal import rehearse as rehearse_one
from ...drivers.roles import Attenuator, Connection, Detector, Generator, Identity, Role
from ...drivers.safety.guard import Guard
from ...drivers.safety.locks import Claim, locked
from ...drivers.safety.shutdown import not_off
from ...drivers.safety.stopping import Stop
from ...drivers.safety.transmitter import TransmitterGuard
from ...errors import InputError, InstrumentError, InUse, LaserNotOff, Refused, typed
from ..parts.sources import limit_cautions
from ..settings import units
from ..settings.bench import Bench, BenchSource, load_bench, stored_calibration
from .arming import Arm, require_armed
from .findings import Finding as Finding
from .findings import differences, timing, unreachable, workaround_notices

_DARK_DEVIATIONS = 10
_LONGEST_REHEARSAL_S = 3600.0


def _not_monitored(part: str, key: str, laser: Connection) -> Finding:
    remedy = "Check it by hand before each run."
    if laser.driver == "scpi":
        remedy += f" If the controller has a query for it, give that as laser.{key}."
    return Finding(part, "warning", "not monitored: the driver has no query for it", remedy)


def _laser(guard: Guard) -> Iterator[Finding]:
    connection, limits = guard.connection, guard.limits
    yield Finding("laser", "ok", str(guard.identity))
    if guard.found_on:
        yield Finding("output", "warning", "was on, and has been switched off")
    obstacles = guard.obstacles()
    status = guard.read_status()
    unmonitored = status.unmonitored or ()
    if trips := status.trips:
        remedy = "Close the interlock circuit, turn the key, and clear the front panel."
        if set(trips) <= set(status.tec_faults):
            remedy = "Check the TEC's cable and sensor, and let the diode reach its temperature."
        yield Finding("interlock", "failed", "; ".join(trips), remedy)
    elif "interlock" in unmonitored:
        yield _not_monitored("interlock", "get_interlock", connection)
    else:
        yield Finding("interlock", "ok", "closed, and no trip is reported")
    if uncooled := [obstacle for obstacle in obstacles if obstacle not in trips]:
        remedy = "Switch it on at the controller; for an uncooled diode, set laser.tec = false."
        yield Finding("TEC", "failed", uncooled[0], remedy)
    elif not limits.needs_tec:
        yield Finding("TEC", "ok", "not monitored, since laser.tec = false")
    elif "TEC" in unmonitored:
        yield _not_monitored("TEC", "get_tec", connection)
    else:
        yield Finding("TEC", "ok", "on")
    try:
        guard.program_limit(limits.max_current_a)
    except InstrumentError as error:
        remedy = "Lower laser.max_current to what the controller can give."
        yield Finding("current limit", "failed", str(error), remedy)
        return
    if cautions := limit_cautions(connection):
        yield Finding("current limit", "warning", " ".join(cautions))
    else:
        detail = f"{units.show(limits.max_current_a, 'A')} programmed and read back"
        yield Finding("current limit", "ok", detail)


def _attenuator(attenuator: Attenuator, wavelength_m: float, may_open: bool) -> Finding:
    role, identity = attenuator.connection.role, attenuator.identity
    if not may_open and isinstance(attenuator, VoltageDriven):
        attenuator.darken()
        return Finding(role, "ok", f"{identity}, at its darkest")
    if not may_open and getattr(attenuator, "opens_when_set_up", False):
        return Finding(role, "warning", f"{identity}, not set up, since that would open the path")
    least, most = attenuator.prepare(wavelength_m)
    by_voltage = getattr(attenuator, "by_voltage", False)
    reach = "its voltage set and read back" if by_voltage else f"{least:g} to {most:g} dB"
    if {"min_db", "max_db"} & set(attenuator.connection.options):
        reach += " by the bench file"
    return Finding(role, "ok", f"{identity}, {reach}")


def _generator(generator: Generator) -> Finding:
    generator.prepare()
    low_v, high_v = generator.span_v
    detail = f"{generator.identity}, off, held to {low_v:g} to {high_v:g} V"
    return Finding("generator", "ok", detail)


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


def _calibration(bench: Bench, found: dict[Role, Identity]) -> Finding:
    again = f"Run `fsoharq calibrate --bench {bench.path}`."
    try:
        stored = bench.load_calibration()
        if stored.from_table:
            return Finding("calibration", "ok", "none is needed, since attenuator.curve is given")
        stored.require(stored.identities | found, bench.source.wavelength_m)
    except InputError as error:
        return Finding("calibration", "failed", str(error).removesuffix(again).strip(), again)
    if old := stored.age_warning():
        return Finding("calibration", "warning", old, again)
    return Finding("calibration", "ok", f"made {stored.created:%Y-%m-%d %H:%M %Z}")


def _is_silence(fault: Finding, connection: Connection) -> bool:
    """Whether the instrument never answered, so that a search for a cure would only wait."""
    query = getattr(find_driver(connection), "identity_query", "*IDN?")
    return f"after {query}" in fault.detail or "cannot be opened" in fault.detail


class _BenchCheck:
    """Checks a bench's instruments one at a time. Its source must come first.

    `obstacle` says why the optical path may not be opened, and is empty once it may.
    """

    def __init__(self, bench: Bench, stop: Stop) -> None:
        self._bench, self._stop = bench, stop
        self.stored = stored_calibration(bench)
        self.identities: dict[Role, Identity] = {}
        self.obstacle = "The laser is not confirmed off."
        self.alarms: list[Finding] = []

    def ask_to_open(self, arm: Arm) -> None:
        """A transmitter cannot be switched off, so its path opens only with consent."""
        try:
            require_armed(arm, self._bench.highest_w(), self._bench)
            self.obstacle = ""
        except Refused as refusal:
            self.obstacle = str(refusal)

    def _is_transmitters(self, connection: Connection) -> bool:
        return connection.role == self._bench.source.connection.role == "attenuator"

    def _lock(self, connection: Connection) -> AbstractContextManager[None]:
        """`monitor` can hold a detector alone. The rest are locked by way of the source."""
        own_lock = connection.role in ("detector", self._bench.source.connection.role)
        return locked(connection) if own_lock else nullcontext()

    def _set_up(self, connection: Connection) -> list[Finding]:
        """The brief check: open the instrument, and set it up as a job would."""
        try:
            if connection.role == "laser":
                with Guard(connection, self._bench.limits(), stop=self._stop) as guard:
                    self.identities["laser"], self.obstacle = guard.identity, ""
                    return list(_laser(guard))
            with self._lock(connection), closing(open_instrument(connection)) as instrument:
                self.identities[connection.role] = instrument.identity
                if laser := self.identities.get("laser"):
                    refuse_lasers_output(self._bench.source.connection, laser, instrument)
                return self._set_up_other(connection, instrument)
        except InstrumentError as error:
            return [unreachable(connection, error)]

    def _set_up_other(self, connection: Connection, instrument: Any) -> list[Finding]:
        role, is_transmitters = connection.role, self._is_transmitters(connection)
        try:
            if role == "detector":
                return list(_detector(instrument, self._bench, self.stored))
            if role == "generator":
                return [_generator(instrument)]
            may_open = not (self.obstacle or is_transmitters)
            return [_attenuator(instrument, self._bench.source.wavelength_m, may_open)]
        except InstrumentError as error:
            if is_transmitters:
                remedy = "With the transmitter off, `check --rehearse --arm` finds the cause."
                return [Finding(role, "failed", str(not_off(connection, error)), remedy)]
            covers = "" if role == "generator" else "that it covers laser.wavelength, and "
            remedy = f"Check {covers}its options in the bench file."
            return [Finding(role, "failed", str(error), remedy)]

    def _rehearse(self, connection: Connection, thorough: bool) -> Rehearsal:
        limits, stop = self._bench.limits(), self._stop
        needs = Needs(self._bench.source.wavelength_m, limits.max_current_a, limits.needs_tec)
        if not self._is_transmitters(connection):
            with self._lock(connection):
                return rehearse_one(connection, needs, thorough=thorough, heartbeat=stop.check)
        # A search for a cure may wait long for replies, so the watchdog acts only on a death.
        limits = replace(limits, hang_timeout_s=_LONGEST_REHEARSAL_S)
        guard, rehearsal = TransmitterGuard(connection, 0.0, limits, stop, lambda _: None), None
        try:
            with guard:
                if identity := self.identities.get("attenuator"):
                    guard.arm(identity)
                rehearsal = rehearse_one(connection, needs, heartbeat=stop.check)
                guard.connection = rehearsal.connection  # Darkening it may need the cures.
        except LaserNotOff as alarm:
            if rehearsal is None:
                raise
            self.alarms.append(Finding("transmitter", "failed", str(alarm)))
        return rehearsal

    def findings(self, connection: Connection, rehearse: bool) -> list[Finding]:
        """One instrument's. A brief check that meets a fault looks for a cure too."""
        role, findings = connection.role, self._set_up(connection)
        blocked = bool(self.obstacle) and role not in ("laser", "detector")
        if rehearse and blocked:
            detail = f"not rehearsed, since that opens the path. {self.obstacle}"
            findings.append(Finding(role, "warning", detail))
        if blocked and role != "generator":  # The search for a cure sets an attenuator up again.
            return findings
        thorough, subjects = rehearse and not blocked, (role, "current limit")
        faults = [each for each in findings if each.level == "failed" and each.subject in subjects]
        if not thorough and all(_is_silence(each, connection) for each in faults):
            return findings
        rehearsal = self._rehearse(connection, thorough)
        failed = list(differences(connection, rehearsal))
        if not (thorough or any(each.fix or "cannot be used" in each.remedy for each in failed)):
            return findings
        if not rehearsal.cured:
            return [*failed, *(each for each in findings if each not in faults)]
        findings = self._set_up(rehearsal.connection) if faults else findings
        return [*failed, *findings, *([timing(rehearsal)] if thorough else [])]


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
    work, connections = _BenchCheck(bench, stop), bench.connections
    findings: list[Finding] = []
    if not bench.source.controlled:
        findings += (
            Finding("transmitter", "warning", each) for each in bench.source.cautions(None)
        )
        if rehearse:
            work.ask_to_open(arm)
    with ExitStack() as locks:
        for role, connection in connections.items():
            try:
                findings += work.findings(connection, rehearse)
                if rehearse and role == "laser":  # so that no run starts while the path is open
                    detector = Claim.of_address(connections["detector"].address)
                    if Claim.of_address(connection.address) != detector:
                        locks.enter_context(locked(connection))
            except InUse as error:
                # The other instruments are that run's too, and must not be moved under it.
                return [unreachable(connection, error)]
            findings += (Finding(role, "warning", text) for text in workaround_notices(connection))
            stop.check()
    limits_w = bench.launch_limits_w(work.stored)
    key = min(limits_w, key=lambda name: limits_w[name])
    detail = f"at most {units.show(limits_w[key], 'W')} may be launched, set by {key}"
    limits = Finding("limits", "ok", detail)
    return [*findings, *work.alarms, limits, _calibration(bench, work.identities)]
