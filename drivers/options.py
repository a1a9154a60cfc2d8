"""A driver's own keys in the bench file, and how they are checked."""

import difflib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from ..errors import InputError
from .roles import Connection

LinkKind = Literal["visa", "serial"]


@dataclass(frozen=True)
class Option:
    """`expected` completes the sentence "... must be"."""

    expected: str
    accepts: Callable[[Any], bool]
    default: Any = None
    required: bool = False


def whole(default: int | None, least: int, most: int) -> Option:
    return Option(
        f"a whole number from {least} to {most}",
        lambda value: type(value) is int and least <= value <= most,
        default,
    )


def real(default: float | None, least: float, most: float, required: bool = False) -> Option:
    return Option(
        f"a number from {least:g} to {most:g}",
        lambda value: type(value) in (int, float) and least <= value <= most,
        default,
        required,
    )


def choice(default: str | None, *choices: str, required: bool = False) -> Option:
    return Option(
        "one of " + ", ".join(f'"{each}"' for each in choices),
        lambda value: isinstance(value, str) and value in choices,
        default,
        required,
    )


def baud(default: int) -> Option:
    return whole(default, 300, 4_000_000)


def suggestion(word: str, known: Iterable[str]) -> str:
    """ " Did you mean ...?", or nothing when no known word is close."""
    close = difflib.get_close_matches(word.lower(), list(known), n=1, cutoff=0.5)
    return f' Did you mean "{close[0]}"?' if close else ""


def read_options(
    connection: Connection, own: Mapping[str, Option], shared: Mapping[str, Option] | None = None
) -> dict[str, Any]:
    """The value of each key, the driver's `own` and the `shared` ones, with defaults filled in."""
    role, driver = connection.role, connection.driver
    known = {**(shared or {}), **own}
    for key, value in connection.options.items():
        if key not in known:
            takes = f"Its own keys are {', '.join(own)}." if own else "It has none of its own."
            raise InputError(
                f"{role}.{key} is not a key of the driver {driver}.{suggestion(key, known)} {takes}"
            )
        if not known[key].accepts(value):
            raise InputError(f"{role}.{key} must be {known[key].expected}, not {value!r}.")
    for key, option in known.items():
        if option.required and key not in connection.options:
            raise InputError(
                f"{role}.{key} is missing. The driver {driver} needs it: {option.expected}."
            )
    return {key: connection.options.get(key, option.default) for key, option in known.items()}
