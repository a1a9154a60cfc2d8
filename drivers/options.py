"""A driver's own keys in the bench file, and the forms of address."""

import difflib
import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from ..errors import InputError
from .roles import Connection

LinkKind = Literal["visa", "serial"]

_SERIAL = re.compile(
    r"(\\\\\.\\)?COM\d+|/[^\0]+|socket://[\w.-]+:(?P<port>\d+)", re.IGNORECASE | re.ASCII
)
_EXAMPLES = {
    "visa": 'a VISA resource such as "USB0::0x1313::0x804A::M00123456::INSTR" '
    'or "TCPIP::192.168.1.20::5025::SOCKET"',
    "serial": 'a serial port such as "COM3", "/dev/ttyUSB0" or "socket://192.168.1.20:4001"',
}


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


def read_options(connection: Connection, known: Mapping[str, Option]) -> dict[str, Any]:
    """Every known option's value, with defaults filled in."""
    role, driver = connection.role, connection.driver
    for key, value in connection.options.items():
        if key not in known:
            takes = f"Its own keys are {', '.join(known)}." if known else "It has none of its own."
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


def link_kind(connection: Connection, allowed: tuple[LinkKind, ...]) -> LinkKind:
    """Which kind of link the address names."""
    timeout_s, address = connection.timeout_s, connection.address
    if not (math.isfinite(timeout_s) and timeout_s > 0):
        raise InputError(f"{connection.role}.timeout must be a time above zero, not {timeout_s}.")
    if "serial" in allowed and (match := _SERIAL.fullmatch(address)) and _is_port(match["port"]):
        return "serial"
    if "visa" in allowed and _is_visa(address):
        return "visa"
    raise InputError(
        f"{connection.role}.address must be {', or '.join(_EXAMPLES[kind] for kind in allowed)} "
        f"for the driver {connection.driver}, not {address!r}."
    )


def _is_port(text: str | None) -> bool:
    return text is None or (text.isascii() and text.isdigit() and 0 < int(text) < 65536)


def _is_visa(address: str) -> bool:
    from pyvisa import rname

    try:
        parsed = rname.parse_resource_name(address)
    except (ValueError, IndexError):
        return False
    if parsed.resource_class == "SOCKET":
        return _is_port(getattr(parsed, "port", None))
    # "TCPIP::host::5025" parses, as an instrument named 5025, but a socket was meant.
    return parsed.resource_class == "INSTR" and not getattr(parsed, "lan_device_name", "").isdigit()
