"""Trying in the dark all that a job would send to one instrument, and finding the keys it needs.

A failure is never passed over with a made-up reply. The rehearsal finds its cause, adds a key, and
begins again, so its last pass has tried the very keys that it reports.
"""

from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field, replace
from statistics import median
from typing import Any

from ...errors import InstrumentError, WrongInstrument
from ..detectors.scope_settings import round_to_step
from ..registry import check_connection, find_driver, open_instrument
from ..roles import Connection, Identity
from ..safety.locks import Claim
from ..transport.stream import idle
from ..workarounds import front_panel, header_of, why_needed
from .causes import Cause, Keys, WireLog, find_cause, refused_settings
from .steps import Needs, RehearsalStep, script_for

__all__ = ["Difference", "Needs", "Rehearsal", "rehearse", "with_keys"]

_MOST_PASSES = 80
_MOST_CHANCE_FAULTS, _MOST_RETRIES = 2, 10
_MOST_SKIPS_OF_A_NEW_MODEL = 3  # A unit that lacks more is another kind of instrument.
_MARGIN = 5  # from the slowest reply to a timeout
_OPENING = RehearsalStep("opening", "every job", idle, "")


@dataclass(frozen=True)
class Difference:
    """One way in which a unit is not what its driver expects.

    Attributes
    ----------
    step, needed_by
        What was being tried, and the jobs that depend on it.
    command, reply, error
        What was sent, what came back, and what the driver made of it.
    lacking
        Whether the unit does not know the command at all.
    keys
        The cure, as it was tried. Empty if the fault did not come again, and None if there is none.
    advice
        What the user must do, beside adding the keys. Nothing, if it could not be opened at all.
    """

    step: str
    needed_by: str
    command: str
    reply: str
    error: InstrumentError
    lacking: bool
    keys: Keys | None
    advice: str


@dataclass(frozen=True)
class Rehearsal:
    """What one instrument made of a rehearsal.

    Attributes
    ----------
    connection
        With the cures in it.
    identity
        None if it could not be opened.
    not_taken
        Settings that the unit refused, and that its driver goes on without, where the user has
        something to set by hand: each command, its error, and that advice.
    transient
        The faults of the last pass that a retry got past.
    untried
        The steps that a failure with no cure kept from being tried.
    messages
        How many the last pass sent.
    usual_s, slowest_s
        The median and the longest wait for a reply, in seconds.
    """

    connection: Connection
    identity: Identity | None
    differences: tuple[Difference, ...]
    not_taken: tuple[tuple[str, str, str], ...]
    transient: tuple[InstrumentError, ...]
    untried: tuple[str, ...]
    messages: int
    usual_s: float
    slowest_s: float

    @property
    def cured(self) -> bool:
        """Whether every step passed with `connection`."""
        return all(each.keys is not None for each in self.differences)

    @property
    def ample_timeout_s(self) -> float:
        return min(round_to_step(max(_MARGIN * self.slowest_s, 1.0), up=True), 120.0)


def with_keys(connection: Connection, keys: Keys) -> Connection:
    """The connection with these keys added. `skip` and `tolerance` keep what they had."""
    options = dict(connection.options)
    for key, value in keys.items():
        if key == "skip":
            options[key] = list(dict.fromkeys([*options.get(key, ()), *value]))
        elif key == "tolerance":
            options[key] = {**options.get(key, {}), **value}
        elif key not in ("timeout", "gap"):
            options[key] = value
    timeout_s, gap_s = keys.get("timeout", connection.timeout_s), keys.get("gap", connection.gap_s)
    return replace(connection, options=options, timeout_s=timeout_s, gap_s=gap_s)


@dataclass
class _Failure:
    """`cure` is the one on trial, and None once all have failed."""

    step: RehearsalStep
    error: InstrumentError
    cause: Cause
    cure: Keys | None = None
    untried: list[Keys] = field(default_factory=list)

    def try_next(self) -> None:
        self.cure = self.untried.pop(0) if self.untried else None


@dataclass
class _Rehearser:
    connection: Connection
    needs: Needs
    thorough: bool
    heartbeat: Callable[[], None]
    failures: list[_Failure] = field(default_factory=list)
    abandoned: set[str] = field(default_factory=set)
    refused: dict[str, str] = field(default_factory=dict)
    transient: list[InstrumentError] = field(default_factory=list)
    identity: Identity | None = None
    untried: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        self.log = WireLog(self.connection.role)

    def keyed(self, *, bypassing: bool) -> Connection:
        """With the cures so far and, if `bypassing`, the bypasses of failures that have none."""
        connection = self.connection
        for failure in self.failures:
            if failure.cure is not None:
                connection = with_keys(connection, failure.cure)
            elif bypassing:
                connection = with_keys(connection, failure.cause.bypass)
        return connection

    def run(self) -> None:
        for _ in range(_MOST_PASSES):
            connection = self.keyed(bypassing=True)
            self.log, self.transient = WireLog(connection.role), []
            failed = self._one_pass(connection)
            with closing(find_driver(connection).unopened(connection)) as driver:
                self.refused |= refused_settings(driver, self.log.messages)
            if failed is None:
                return
            step, error = failed
            self._note(step, error, find_cause(connection, self.log.messages, error))
            if _OPENING.name in self.abandoned:
                return
        raise InstrumentError(
            self.connection.name, f"fails in ever new ways; last, {error.problem}"
        )

    def _one_pass(self, connection: Connection) -> tuple[RehearsalStep, InstrumentError] | None:
        """The first step that fails, of those that have not been abandoned."""
        step = _OPENING
        with ExitStack() as after:
            try:
                with self.log.recording():
                    instrument = after.enter_context(closing(open_instrument(connection)))
                    self.identity, instrument.heartbeat = instrument.identity, self.heartbeat
                    self.log.link = instrument.link
                    if connection.role == "laser":  # It may be in use under another address.
                        claim = Claim.of_identity(instrument.identity)
                        after.enter_context(claim.held(connection.name, 1.0))
                    script = script_for(instrument, self.needs)
                    after.callback(_leave, instrument, script.leave)
                    steps = script.steps
                    if not script.independent:
                        steps = steps if self.thorough else steps[:1]
                        if steps[0].name in self.abandoned:
                            self.untried = tuple(each.name for each in steps[1:])
                            return None
                    for step in steps:
                        self.heartbeat()
                        if step.name not in self.abandoned:
                            self._try(step, instrument)
            except InstrumentError as error:
                return step, error
        return None

    def _try(self, step: RehearsalStep, instrument: Any) -> None:
        """Go on after a fault, as a job would, until the same one comes twice running."""
        faults: list[InstrumentError] = []
        last = None
        while True:
            try:
                if faults:
                    instrument.recover()
                step.run()
            except InstrumentError as error:
                sent = [each.text for each in self.log.messages[-1:]]
                again, last = last == (sent, error.problem), (sent, error.problem)
                if again or isinstance(error, WrongInstrument) or len(faults) == _MOST_RETRIES:
                    raise
                faults.append(error)
            else:
                self.transient += faults
                return

    def _note(self, step: RehearsalStep, error: InstrumentError, cause: Cause) -> None:
        """Decide what the next pass is to do about this failure."""
        alike = [each for each in self.failures if each.cause.headers & cause.headers]
        if any(each.cure is None for each in alike):
            self.abandoned.add(step.name)
            return
        if alike and (failure := alike[-1]) is self.failures[-1] and failure.step.name == step.name:
            failure.try_next()
        else:
            by_chance = sum(each.cure == {} for each in self.failures) < _MOST_CHANCE_FAULTS
            cures = [each for each in cause.cures if each or by_chance]
            if not self.thorough and self.connection.role != "detector":
                # Only a rehearsal may work an instrument that has an output, and is not known.
                cures = [each for each in cures if "model" not in each]
            self.failures.append(failure := _Failure(step, error, cause, untried=cures))
            failure.try_next()
        if failure.cure is None and not failure.cause.bypass:
            self.abandoned.add(step.name)

    def withdraw_a_doubtful_model(self) -> None:
        named = next((each for each in self.failures if "model" in (each.cure or ())), None)
        skips = sum("skip" in (each.cure or ()) for each in self.failures)
        uncured = any(each.cure is None for each in self.failures)
        if named and (uncured or skips > _MOST_SKIPS_OF_A_NEW_MODEL):
            named.cure, self.failures, self.identity = None, [named], None


def _leave(instrument: Any, leave: Callable[[], object]) -> None:
    """Its commands are all in the steps, so a failure here is reported there."""
    instrument.heartbeat = idle
    with suppress(InstrumentError):
        leave()


def _advice(connection: Connection, failure: _Failure) -> str:
    cause = failure.cause
    commands = find_driver(connection).commands_for(connection)

    def by_hand(keys: Keys) -> list[str]:
        return list(filter(None, (front_panel(commands, each) for each in keys.get("skip", ()))))

    if connection.driver == "scpi" and cause.lacking and cause.entry and not cause.entry.instead:
        panel = front_panel(commands, cause.command) if failure.cure else ""
        return f"That command is from the bench file: compare it with the manual. {panel}".strip()
    if failure.cure == {}:
        return "It did not fail again. If it does, check the cable, or raise the `gap`."
    if failure.cure is not None:
        return " ".join(by_hand(failure.cure))
    if isinstance(failure.error, WrongInstrument):
        return ""
    if cause.entry and (cause.lacking or "unexpected reply" in failure.error.problem):
        return why_needed(cause.entry) if cause.entry.need != "optional" else failure.step.hint
    if cause.entry and cause.entry.need == "protective":
        return f"{failure.step.hint} Otherwise: {why_needed(cause.entry)}"
    return " ".join([failure.step.hint, *by_hand(cause.bypass)])


def _not_taken(connection: Connection, refused: dict[str, str]) -> tuple[tuple[str, str, str], ...]:
    commands = find_driver(connection).commands_for(connection)
    found = (
        (command, error, front_panel(commands, command))
        for command, error in refused.items()
        if header_of(command) not in connection.options.get("skip", ())
    )
    return tuple(each for each in found if each[-1])


def rehearse(
    connection: Connection,
    needs: Needs,
    *,
    thorough: bool = True,
    heartbeat: Callable[[], None] = idle,
) -> Rehearsal:
    """Send one instrument all that a job would, except the command that enables a laser.

    An attenuator is opened, and a generator gives its span of voltage, so the light must be off.

    Parameters
    ----------
    connection
        The instrument. The caller holds its address's lock.
    needs
        The wavelength to set, and the limit that a laser's controller is left with.
    thorough
        With False, only what setting the instrument up sends.
    heartbeat
        Called often, and may raise to end the rehearsal.

    Returns
    -------
    Rehearsal
        Every difference that was found, with its cure.
    """
    check_connection(connection)
    work = _Rehearser(connection, needs, thorough, heartbeat)
    work.run()
    work.withdraw_a_doubtful_model()
    differences = tuple(
        Difference(
            each.step.name,
            each.step.needed_by,
            each.cause.command,
            each.cause.reply,
            each.error,
            each.cause.lacking,
            each.cure,
            _advice(connection, each),
        )
        for each in work.failures
    )
    cured, waits_s = work.keyed(bypassing=False), work.log.waits_s or [0.0]
    return Rehearsal(
        cured,
        work.identity,
        differences,
        _not_taken(cured, work.refused),
        tuple(work.transient),
        work.untried,
        len(work.log.messages),
        median(waits_s),
        max(waits_s),
    )
