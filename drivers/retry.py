"""Bounded retries of exchanges that meet a passing fault."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

from fsoharq.errors import InstrumentError, LaserTripped, WrongInstrument

T = TypeVar("T")

# The pause before each further try: a glitch costs no time, and a reboot gets a moment.
PAUSES_S = (0.0, 0.02, 0.1, 0.5, 1.0)
LASTING = (WrongInstrument, LaserTripped)


class Recoverable(Protocol):
    def recover(self) -> None: ...


@dataclass(frozen=True)
class Retry:
    """`wait` sleeps, and raises if the work is to stop. `record` hears of every fault."""

    wait: Callable[[float], None]
    record: Callable[[InstrumentError], None]

    def __call__(self, instrument: Recoverable | None, action: Callable[[], T]) -> T:
        """Run `action`, recovering `instrument` (if it is open yet) before each further try."""
        try:
            return action()
        except LASTING:
            raise
        except InstrumentError as error:
            fault = error
        for pause_s in PAUSES_S:
            self.record(fault)
            self.wait(pause_s)
            try:
                if instrument is not None:
                    instrument.recover()
                return action()
            except LASTING:
                raise
            except InstrumentError as error:
                fault = error
        raise InstrumentError(
            fault.instrument,
            f"{fault.problem.rstrip('.')} (after {len(PAUSES_S) + 1} tries). "
            "Check its power, cable and address.",
        )
