"""The keys of the bench file that a driver takes, the forms of address, and the bus of each."""

import difflib
import math
import re
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from .. import errors
from ..errors import InputError
from .roles import Connection

LinkKind = Literal["visa", "serial"]
Bus = Literal["USB", "GPIB", "TCPIP", "serial", "alias", "other"]

ENDINGS = {"LF": "\n", "CR": "\r", "CRLF": "\r\n"}
USB_MESSAGE_BYTES = 64
"""One full-speed packet. pyvisa-py mangles a longer message, and a PM100D may drop a long one."""

_SERIAL_PORT = re.compile(r"(\\\\\.\\)?COM\d+|/[^\0]+|socket://[\w.-]+:(?P<port>\d+)", re.I | re.A)
_ASRL = re.compile(
    r"ASRL(?:(?P<number>[1-9]\d{0,3})|(?P<name>COM\d+|/[^\0]+?))(?:::INSTR)?", re.I | re.A
)
_ALIAS = re.compile(r"(?!(?:COM|ASRL|USB|GPIB|TCPIP)\d*$)[A-Z_][\w-]*", re.I | re.A)
_EXAMPLES = {
    "visa": 'a VISA resource such as "USB0::0x1313::0x804A::M00123456::INSTR" '
    'or "TCPIP::192.168.1.20::5025::SOCKET"',
    "serial": 'a serial port such as "COM3", "/dev/ttyUSB0" or "socket://192.168.1.20:4001"',
}
_ADAPTER = re.compile(
    r"PRLGX-(?:ASRL\d*::(?P<device>[^:\0]+)|TCPIP\d*::(?P<host>[\w.-]+)(?:::(?P<port>\d+))?)::INTFC",
    re.I | re.A,
)
_HEADER = re.compile(r"[:*]?[A-Za-z][\w:]{0,60}\??", re.ASCII)


@dataclass(frozen=True)
class Option:
    """`expected` completes the sentence "... must be"."""

    expected: str
    accepts: Callable[[Any], bool]
    default: Any = None
    required: bool = False


def _option(rule: errors.Rule, default: object, required: bool = False) -> Option:
    return Option(rule.expected, rule.accepts, default, required)


def whole(default: int | None, least: int, most: int) -> Option:
    return _option(errors.whole(least, most), default)


def real(default: float | None, least: float, most: float, required: bool = False) -> Option:
    return _option(errors.number(least, most), default, required)


def choice(default: str | None, *choices: str, required: bool = False) -> Option:
    return _option(errors.one_of(*choices, quote='"'), default, required)


def flag(default: bool) -> Option:
    return _option(errors.FLAG, default)


def baud(default: int) -> Option:
    return whole(default, 300, 4_000_000)


PORT_OPTIONS = {
    "baud": baud(9600),
    "data_bits": whole(8, 7, 8),
    "parity": choice("none", "none", "even", "odd"),
    "stop_bits": whole(1, 1, 2),
    "flow_control": choice("none", "none", "xon-xoff", "rts-cts", "dsr-dtr"),
}
WIRING: Mapping[str, Option] = PORT_OPTIONS | {
    "send_ending": choice(None, *ENDINGS),
    "reply_ending": choice("LF", *ENDINGS),
    "adapter": Option(
        'a Prologix adapter such as "PRLGX-TCPIP::10.0.0.30::INTFC" or "PRLGX-ASRL::COM4::INTFC"',
        lambda value: isinstance(value, str) and _ADAPTER.fullmatch(value) is not None,
    ),
}
"""The keys of the link, which every driver takes beside its own."""


def _are_headers(value: Any) -> bool:
    return all(isinstance(each, str) and _HEADER.fullmatch(each) for each in value)


WORKAROUNDS: Mapping[str, Option] = {
    "skip": Option(
        'a list of commands with no arguments, such as ["SENS:AVER"]',
        lambda value: isinstance(value, list | tuple) and _are_headers(value),
    ),
    "chain": flag(True),
    "model": Option(
        "some text that its reply to *IDN? holds",
        lambda value: isinstance(value, str) and value.isprintable() and bool(value.strip()),
    ),
    "tolerance": Option(
        'a table of commands and numbers above 0, such as {"INP:ATT" = 0.05}',
        lambda value: (
            isinstance(value, dict)
            and _are_headers(value)
            and all(map(errors.positive(1e12).accepts, value.values()))
        ),
    ),
}
"""The keys that get round a unit's differences, which every driver takes too."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence, after a space, that offers the closest known word; nothing if none is close."""
    spellings = {each.lower(): each for each in known}
    close = difflib.get_close_matches(word.lower(), spellings, n=1, cutoff=0.5)
    return f' Did you mean "{spellings[close[0]]}"?' if close else ""


def read_options(connection: Connection, known: Mapping[str, Option]) -> dict[str, Any]:
    """The value of each `known` option and each that every driver takes, or its default."""
    role, driver = connection.role, connection.driver
    own, known = known, {**WIRING, **WORKAROUNDS, **known}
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


def link_option(connection: Connection, key: str) -> Any:
    """The value of a key of `WIRING`."""
    return connection.options.get(key, WIRING[key].default)


def link_kind(connection: Connection, allowed: tuple[LinkKind, ...]) -> LinkKind:
    """Which kind of link the address names. Only a VISA library knows what an alias stands for."""
    timeout_s, address = connection.timeout_s, connection.address
    if not (math.isfinite(timeout_s) and timeout_s > 0):
        raise InputError(f"{connection.role}.timeout must be a time above zero, not {timeout_s}.")
    port = _SERIAL_PORT.fullmatch(address)
    if "serial" in allowed and (_ASRL.fullmatch(address) or (port and _is_port(port["port"]))):
        return "serial"
    if _ALIAS.fullmatch(address) or ("visa" in allowed and _is_visa(visa_name(address))):
        return "visa"
    raise InputError(
        f"{connection.role}.address must be {', or '.join(_EXAMPLES[kind] for kind in allowed)} "
        f"for the driver {connection.driver}, not {address!r}."
    )


def visa_name(address: str) -> str:
    """VISA ignores case, but pyvisa's parser does not."""
    words = r"^(?:usb|gpib|tcpip|asrl)(?=.*::)|::(?:instr|socket)$"
    return re.sub(words, lambda word: word[0].upper(), address, flags=re.I | re.A)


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


def canonical(address: str) -> str:
    """One spelling of an address: a serial port by its system's name, VISA's words in capitals."""
    if (asrl := _ASRL.fullmatch(address)) and (number := asrl["number"]):
        return f"COM{number}" if sys.platform == "win32" else f"/dev/ttyS{int(number) - 1}"
    return asrl["name"] if asrl else visa_name(address)


def instrument_at(connection: Connection) -> tuple[str, str]:
    """What two connections to one instrument have in common."""
    return canonical(connection.address).lower(), connection.options.get("adapter", "")


def bus_of(address: str) -> Bus:
    name = canonical(address)
    if _SERIAL_PORT.fullmatch(name):
        return "serial"
    if _ALIAS.fullmatch(name):
        return "alias"
    buses: tuple[Bus, ...] = ("USB", "GPIB", "TCPIP")
    return next((bus for bus in buses if name.startswith(bus)), "other")


def adapter_place(adapter: str) -> str | tuple[str, int]:
    """A Prologix adapter's serial port, or its host and TCP port."""
    match = _ADAPTER.fullmatch(adapter)
    assert match is not None
    if not (device := match["device"]):
        return match["host"], int(match["port"] or 1234)
    return f"COM{device.upper().removeprefix('COM')}" if sys.platform == "win32" else device


def check_wiring(connection: Connection, own: Mapping[str, Option]) -> None:
    """Refuse a key that could have no effect at this address, unless it is the driver's `own`."""
    role, address, bus = connection.role, connection.address, bus_of(connection.address)
    for key in sorted(connection.options.keys() & PORT_OPTIONS.keys() - own.keys()):
        if bus not in ("serial", "alias"):
            raise InputError(f"{role}.{key} applies only to a serial port, not to {address}.")
        if address.lower().startswith("socket://"):
            raise InputError(f"{role}.{key} cannot be set through {address}; set it on the server.")
    adapter = _ADAPTER.fullmatch(connection.options.get("adapter", ""))
    if adapter and not _is_port(adapter["port"]):
        raise InputError(f"{role}.adapter must have a port from 1 to 65535.")
    if adapter and gpib_address(address) is None:
        raise InputError(
            f'{role}.adapter needs a GPIB address such as "GPIB0::20::INSTR", not {address!r}.'
        )


def gpib_address(address: str) -> str | None:
    """The address on the bus, as a Prologix adapter counts: secondary addresses start at 96."""
    match = re.fullmatch(r"GPIB\d*::(\d\d?)(?:::(\d\d?))?(?:::INSTR)?", visa_name(address), re.A)
    if match is None or any(int(number) > 30 for number in match.groups("0")):
        return None
    return f"{int(match[1])} {96 + int(match[2])}" if match[2] else str(int(match[1]))
