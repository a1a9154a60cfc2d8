"""Every error that the product raises on purpose, and the checks of input that raise them.

Each message is a sentence for the user. pydantic does the checking, and is loaded at first use.
"""

import functools
import inspect
import reprlib
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

__all__ = [
    "FsoharqError",
    "InUse",
    "InputError",
    "InstrumentError",
    "LaserNotOff",
    "LaserTripped",
    "Refused",
    "Stopped",
    "StorageError",
    "WrongInstrument",
]

_Given = ParamSpec("_Given")
_Result = TypeVar("_Result")


class FsoharqError(Exception):
    """A failure whose message names its cause. The command line exits 1."""


class InputError(FsoharqError, ValueError):
    """A bad argument, setting or file. The command line exits 2."""


@dataclass(frozen=True)
class Fix:
    """A change to the experiment that would lift a refusal. The window offers it as a button.

    `words` are an order, such as "Play the first 104 s". `keys` are dotted, and None removes one.
    """

    words: str
    keys: Mapping[str, object]


class Refused(InputError):
    """A request that would be unsafe, or would give wrong ACKs and NACKs, on this bench.

    Parameters
    ----------
    *args
        The message.
    fixes
        Changes to the experiment, any one of which would fit.
    """

    def __init__(self, *args: object, fixes: Sequence[Fix] = ()) -> None:
        super().__init__(*args)
        self.fixes = tuple(fixes)

    def at(self, where: str) -> "Refused":
        return Refused(f"{where}: {self}", fixes=self.fixes)


class InstrumentError(FsoharqError):
    """An exchange with an instrument failed. It may pass, so the caller may recover and retry.

    Parameters
    ----------
    instrument
        Its name.
    problem
        What went wrong, in words.
    """

    def __init__(self, instrument: str, problem: str) -> None:
        super().__init__(instrument, problem)
        self.instrument = instrument
        self.problem = problem

    def __str__(self) -> str:
        return f"{self.instrument}: {self.problem}"


class WrongInstrument(InstrumentError):
    """Another instrument answers at the address. Never retried."""


class OverRange(InstrumentError):
    """A reading is off the instrument's scale. It may be too much light, so retries are few."""


class LaserTripped(InstrumentError):
    """The laser went off by itself, or may not come on. Never retried: a person must look."""


class LaserNotOff(FsoharqError):
    """The laser could not be confirmed off, and may still be emitting."""


class InUse(FsoharqError):
    """Another process holds the laser or the run file."""


class StorageError(FsoharqError):
    """A file could not be written."""


class Stopped(FsoharqError):
    """The operator, a signal or `fsoharq off` stopped the work.

    Parameters
    ----------
    reason
        Who stopped it, in words.
    signal_number
        The signal, if it was one.
    """

    def __init__(self, reason: str, signal_number: int | None = None) -> None:
        super().__init__(reason, signal_number)
        self.reason = reason
        self.signal_number = signal_number

    def __str__(self) -> str:
        return self.reason


@dataclass(frozen=True, eq=False)
class Rule:
    """A pydantic core schema, with the words that complete the sentence "... must be"."""

    expected: str
    schema: Any

    @functools.cached_property
    def _validator(self) -> Any:
        from pydantic_core import SchemaValidator

        return SchemaValidator(self.schema)

    def accepts(self, value: object) -> bool:
        return bool(self._validator.isinstance_python(value))

    def require(self, name: str, value: object) -> Any:
        """The value, or an `InputError` that calls it `name`."""
        if not self.accepts(value):
            raise InputError(f"{name} must be {self.expected}, not {value!r}.")
        return value


def _real(**bounds: float) -> dict[str, Any]:
    """NumPy's numbers pass as Python's do. Text, arrays, True and False do not."""
    steps = [{"type": "is-instance", "cls": Real}, {"type": "float", "strict": True, **bounds}]
    return {"type": "chain", "steps": steps}


REAL = Rule("a number", _real())
FLAG = Rule("true or false", {"type": "bool", "strict": True})


@functools.lru_cache(256)
def number(low: float, high: float, unit: str = "") -> Rule:
    return Rule(f"a number from {low:g} to {high:g}{unit}", _real(ge=low, le=high))


@functools.lru_cache(256)
def positive(high: float) -> Rule:
    limit = f" and at most {high:g}" if high < sys.float_info.max else ""
    schema = _real(gt=0, le=min(high, sys.float_info.max))
    return Rule(f"a finite number above 0{limit}", schema)


@functools.lru_cache(256)
def whole(low: int, high: int) -> Rule:
    integer = {"type": "int", "strict": True, "ge": low, "le": high}
    before = {"type": "no-info", "function": _as_python_int}
    schema = {"type": "function-before", "function": before, "schema": integer}
    return Rule(f"a whole number from {low} to {high:,}", schema)


@functools.lru_cache(256)
def one_of(*choices: str, quote: str = "") -> Rule:
    listed = ", ".join(f"{quote}{each}{quote}" for each in choices)
    return Rule(f"one of {listed}", {"type": "literal", "expected": list(choices)})


def _as_python_int(value: object) -> object:
    """pydantic's strict mode does not take NumPy's integers."""
    return int(value) if isinstance(value, Integral) and not isinstance(value, int) else value


class _WrongType(InputError):
    pass


def _expected_types(annotation: Any, value: object) -> list[str]:
    """What `value` should have been, if it is not of the annotated type."""
    from pydantic import PydanticUserError, TypeAdapter, ValidationError
    from pydantic_core import SchemaError

    try:
        adapter = TypeAdapter(tuple[annotation], config={"arbitrary_types_allowed": True})
        adapter.validate_python((_as_python_int(value),), strict=True)
    except ValidationError as invalid:
        said = (each["msg"].removeprefix("Input should be ") for each in invalid.errors())
        return list(dict.fromkeys(each.removeprefix("an instance of ") for each in said))
    except (PydanticUserError, SchemaError, NameError):  # A protocol, or a name in quotes.
        pass
    return []


def typed(function: Callable[_Given, _Result]) -> Callable[_Given, _Result]:
    """Make a public function raise `InputError` for an argument of the wrong type.

    Types are looked at only after a failure, so what passes for the right one still works.
    """

    @functools.wraps(function)
    def call(*args: _Given.args, **keywords: _Given.kwargs) -> _Result:
        try:
            return function(*args, **keywords)
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            # The outermost function knows best what the user called the argument.
            if isinstance(error, InputError) and not isinstance(error, _WrongType):
                raise
            signature = inspect.signature(function)
            try:
                given = signature.bind(*args, **keywords).arguments
            except TypeError:
                raise error from None
            for name, value in given.items():
                if types := _expected_types(signature.parameters[name].annotation, value):
                    raise _WrongType(
                        f"{function.__name__}: {name} must be {' or '.join(types)}, "
                        f"not {reprlib.repr(value)}."
                    ) from error
            raise

    return call
