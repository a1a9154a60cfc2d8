"""Bounded retries of exchanges that meet a passing fault."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Protocol, TypeVar

from ...errors import InstrumentError, LaserTripped, OverRange, WrongInstrument

T = TypeVar("T")

# The pause before each further try: a glitch costs no time, and a reboot gets a moment.
PAUSES_S = (0.0, 0.02, 0.1, 0.5, 1.0)
_RANGING_PAUSES = 3  # A meter gets this long to find its range, and then the light must end.


class NeedsDark(InstrumentError):
    """An attenuator's drive has to go off, which passes all light, but the laser is lit."""


class Recoverable(Protocol):
    def recover(self) -> None: ...


@dataclass
class Retry:
    """`wait` sleeps, and raises if the work is to stop. `record` hears of every fault.

    An action that raises `NeedsDark` is repeated inside `in_the_dark`, with the laser off.
    """

    wait: Callable[[float], None]
    record: Callable[[InstrumentError], None]
    faults: int = 0
    in_the_dark: Callable[[], AbstractContextManager[None]] = nullcontext

    def __call__(
        self,
        subject: Recoverable | None,
        action: Callable[[], T],
        only: type[InstrumentError] = InstrumentError,
    ) -> T:
        """Run `action`; after a fault of the kind `only`, recover `subject` and try again."""
        tries = 0
        while True:
            try:
                if tries and subject is not None:
                    subject.recover()
                return action()
            except (WrongInstrument, LaserTripped):
                raise
            except only as fault:
                if isinstance(fault, NeedsDark):
                    with self.in_the_dark():
                        self.faults += 1
                        self.record(fault)
                        return self(subject, action, only)
                pauses_s = PAUSES_S[:_RANGING_PAUSES] if isinstance(fault, OverRange) else PAUSES_S
                if tries >= len(pauses_s):
                    problem = f"{fault.problem.rstrip('.')} (the same after {tries + 1} tries)"
                    if "unexpected reply" in problem or "reads back" in problem:
                        problem += ". `fsoharq check --rehearse` looks for a cure."
                    raise InstrumentError(fault.instrument, problem) from fault
                self.faults += 1
                self.record(fault)
            self.wait(PAUSES_S[tries])
            tries += 1
