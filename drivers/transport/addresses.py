"""The forms of address, and the keys of the bench file that say how an instrument is wired."""

import math
import re
import sys
from collections.abc import Mapping
from typing import Literal

from ...errors import InputError
from ..options import LinkKind, Option, baud, choice, whole
from ..roles import Connection

Bus = Literal["USB", "GPIB", "TCPIP", "serial", "alias", "other"]

USB_MESSAGE_BYTES = 64
"""One full-speed packet. pyvisa-py mangles a longer message, and a PM100D may drop a long one."""
ENDINGS = {"LF": "\n", "CR": "\r", "CRLF": "\r\n"}

_SERIAL = re.compile(r"(\\\\\.\\)?COM\d+|/[^\0]+|socket://[\w.-]+:(?P<port>\d+)", re.I | re.A)
_ASRL = re.compile(r"ASRL(?:(?P<number>[1-9]\d{0,3})|(?P<name>[/C].*?))(?:::INSTR)?", re.I | re.A)
_ALIAS = re.compile(r"(?!(?:COM|ASRL|USB|GPIB|TCPIP)\d*$)[A-Z_][\w-]*", re.I | re.A)
_ADAPTER = re.compile(
    r"PRLGX-(?:ASRL\d*::(?P<device>[^:\0]+)|TCPIP\d*::(?P<host>[\w.-]+)(?:::(?P<port>\d+))?)::INTFC",
    re.I | re.A,
)
_EXAMPLES = {
    "visa": 'a VISA resource such as "USB0::0x1313::0x804A::M00123456::INSTR" '
    'or "TCPIP::192.168.1.20::5025::SOCKET"',
    "serial": 'a serial port such as "COM3", "/dev/ttyUSB0" or "socket://192.168.1.20:4001"',
}


def _is_adapter(value: object) -> bool:
    match = _ADAPTER.fullmatch(value) if isinstance(value, str) else None
    return match is not None and _is_port(match["port"])


_PORT_OPTIONS = {
    "baud": baud(9600),
    "data_bits": whole(8, 7, 8),
    "parity": choice("none", "none", "even", "odd"),
    "stop_bits": whole(1, 1, 2),
    "flow_control": choice("none", "none", "xon-xoff", "rts-cts", "dsr-dtr"),
}
WIRING: Mapping[str, Option] = _PORT_OPTIONS | {
    "send_ending": choice(None, *ENDINGS),
    "reply_ending": choice("LF", *ENDINGS),
    "adapter": Option(
        'a Prologix adapter such as "PRLGX-TCPIP::10.0.0.30::INTFC" or "PRLGX-ASRL::COM4::INTFC"',
        _is_adapter,
    ),
}
"""The keys that every driver takes, beside its own."""


def wired(connection: Connection, key: str) -> object:
    """The value of a key of `WIRING`."""
    return connection.options.get(key, WIRING[key].default)


def canonical(address: str) -> str:
    """One spelling of an address: a serial port by its system's name, VISA's words in capitals."""
    if (asrl := _ASRL.fullmatch(address)) and (number := asrl["number"]):
        return f"COM{number}" if sys.platform == "win32" else f"/dev/ttyS{int(number) - 1}"
    return asrl["name"] if asrl else visa_name(address)


def visa_name(address: str) -> str:
    """VISA ignores case, but pyvisa's parser does not."""
    words = r"^(?:usb|gpib|tcpip|asrl)(?=.*::)|::(?:instr|socket)$"
    return re.sub(words, lambda word: word[0].upper(), address, flags=re.I | re.A)


def bus_of(address: str) -> Bus:
    name = canonical(address)
    if _SERIAL.fullmatch(name):
        return "serial"
    if _ALIAS.fullmatch(name):
        return "alias"
    buses: tuple[Bus, ...] = ("USB", "GPIB", "TCPIP")
    return next((bus for bus in buses if name.startswith(bus)), "other")


def adapter_parts(adapter: str) -> tuple[str | None, str]:
    """A Prologix adapter's serial port, if it is on one, and its name as pyvisa-py wants it."""
    match = _ADAPTER.fullmatch(adapter)
    assert match is not None
    # A board number that no GPIB card has, or pyvisa-py would send that card's traffic here.
    if not (device := match["device"]):
        return None, f"PRLGX-TCPIP99::{match['host']}::{match['port'] or 1234}::INTFC"
    if sys.platform != "win32":
        return device, f"PRLGX-ASRL99::{device}::INTFC"
    number = device.upper().removeprefix("COM")
    return f"COM{number}", f"PRLGX-ASRL99::{number}::INTFC"


def link_kind(connection: Connection, allowed: tuple[LinkKind, ...]) -> LinkKind:
    """Which kind of link the address names. Only a VISA library knows what an alias stands for."""
    timeout_s, address = connection.timeout_s, connection.address
    if not (math.isfinite(timeout_s) and timeout_s > 0):
        raise InputError(f"{connection.role}.timeout must be a time above zero, not {timeout_s}.")
    port = _SERIAL.fullmatch(canonical(address))
    if "serial" in allowed and port and _is_port(port["port"]):
        return "serial"
    if _ALIAS.fullmatch(address) or ("visa" in allowed and _is_visa(visa_name(address))):
        return "visa"
    raise InputError(
        f"{connection.role}.address must be {', or '.join(_EXAMPLES[kind] for kind in allowed)} "
        f"for the driver {connection.driver}, not {address!r}."
    )


def check_wiring(connection: Connection, own: Mapping[str, Option]) -> None:
    """Refuse a key that could have no effect at this address, unless it is the driver's `own`."""
    role, address, bus = connection.role, connection.address, bus_of(connection.address)
    for key in sorted(connection.options.keys() & _PORT_OPTIONS.keys() - own.keys()):
        if bus not in ("serial", "alias"):
            raise InputError(f"{role}.{key} applies only to a serial port, not to {address}.")
        if address.lower().startswith("socket://"):
            raise InputError(f"{role}.{key} cannot be set through {address}; set it on the server.")
    if "adapter" in connection.options and gpib_address(address) is None:
        raise InputError(
            f'{role}.adapter needs a GPIB address such as "GPIB0::20::INSTR", not {address!r}.'
        )


def gpib_address(address: str) -> str | None:
    """The address on the bus, as a Prologix adapter counts: secondary addresses start at 96."""
    match = re.fullmatch(r"GPIB\d*::(\d\d?)(?:::(\d\d?))?(?:::INSTR)?", visa_name(address), re.A)
    if match is None or any(int(number) > 30 for number in match.groups("0")):
        return None
    return f"{int(match[1])} {96 + int(match[2])}" if match[2] else str(int(match[1]))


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
