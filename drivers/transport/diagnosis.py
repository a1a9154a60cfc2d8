"""The VISA and serial devices on this computer, and why one is not found. None is sent anything."""

import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

from ..options import adapter_place, bus_of, canonical
from ..roles import Connection

USB_MAKERS = {
    0x0699: "Tektronix",
    0x0957: "Agilent or Keysight",
    0x1313: "Thorlabs",
    0x1AB1: "Rigol",
    0x2A8D: "Keysight",
}


@dataclass(frozen=True)
class Attached:
    """`address` is as a bench file takes it."""

    address: str
    description: str


def attached(network: bool = False) -> list[Attached]:
    """List the instruments and serial ports that this PC can see.

    Parameters
    ----------
    network
        Whether to broadcast for instruments on the local network too.

    Returns
    -------
    list of Attached
        Each with its address for a bench file.
    """
    from serial.tools import list_ports

    found = [Attached(address, _describe(address)) for address in _visa_addresses(network)]
    for port in sorted(list_ports.comports()):
        name = port.description if port.description not in (None, "", "n/a") else "serial port"
        found.append(Attached(port.device, name))
    return found


def _visa_addresses(network: bool) -> list[str]:
    interfaces = ("USB", "GPIB", "TCPIP") if network else ("USB", "GPIB")
    found: set[str] = set()
    # The warnings are of packages for buses that nobody has. `obstacles` explains any failure.
    with warnings.catch_warnings(action="ignore"), suppress(Exception):
        for search in _searches(interfaces):
            with suppress(Exception):  # a bus with no adapter, library or device
                found.update(search())
    return sorted(found)


def _searches(interfaces: tuple[str, ...]) -> list[Callable[[], Iterable[str]]]:
    from pyvisa_py.sessions import Session

    from .visa import is_pyvisa_py, manager

    resources = manager()
    if not is_pyvisa_py(resources):
        return [partial(resources.list_resources, f"{name}?*::INSTR") for name in interfaces]
    # pyvisa-py searches every bus, the network too, before it looks at the filter.
    return [
        session.list_resources
        for (interface, kind), session in Session.iter_valid_session_classes()
        if kind == "INSTR" and interface.name.upper() in interfaces
    ]


def _describe(address: str) -> str:
    bus, *parts = address.split("::")
    bus = bus.rstrip("0123456789")
    if bus == "USB" and len(parts) > 2:
        ids = _usb_ids(address)
        maker = USB_MAKERS.get(ids[0], "USB") if ids else "USB"
        return f"{maker} instrument, serial number {parts[2]}"
    return "network instrument" if bus == "TCPIP" else f"{bus} instrument"


_THORLABS = 0x1313
_THORLABS_DRIVER = (
    "Thorlabs' software gives a power meter to its own Windows driver, TLPM, which hides it from "
    "VISA. Close Optical Power Monitor, run Thorlabs' Power Meter Driver Switcher, and choose the "
    "VISA (PM100D) driver."
)
_NO_GPIB = (
    "No GPIB library is installed. Install the VISA of the GPIB card's maker, or linux-gpib. "
    "A Prologix adapter needs neither: name it with `adapter` in the bench file."
)
_NO_ALIASES = (
    "Only a vendor's VISA knows aliases, and none is installed. Give the full address, which "
    "`fsoharq instruments` lists."
)
_VENDORS_VISA = "Install NI-VISA or Keysight IO Libraries, whose driver serves USB instruments."
_GET_LIBUSB = {
    "win32": _VENDORS_VISA,
    "darwin": "Run `brew install libusb`, or `pip install libusb-package`.",
    "linux": "Run `sudo apt install libusb-1.0-0`, or `pip install libusb-package`.",
}
_UDEV = (
    "A udev rule is missing. Run `fsoharq instruments --udev-rule | sudo tee "
    "/etc/udev/rules.d/70-fsoharq.rules`, then plug the instrument in again."
)


@dataclass(frozen=True)
class _UsbDevice:
    vendor: int
    product: int
    serial: str | None
    """None if this user may not open the device."""


def udev_rule() -> str:
    return files(__package__).joinpath("70-fsoharq.rules").read_text(encoding="utf-8")


def obstacles(found: Sequence[Attached]) -> list[str]:
    """What may be keeping instruments off the list of those `found`."""
    causes: list[str] = []
    if sys.platform == "win32" and not any(_is_meter(each.address) for each in found):
        causes.append(f"If a Thorlabs meter is missing: {_THORLABS_DRIVER}")
    try:
        if _vendors_visa():
            return causes
    except Exception as error:
        return [_broken_visa(error)]
    devices = _usb_devices()
    causes += [_no_libusb()] if devices is None else _no_permission(devices)
    return causes if _has_gpib() else [*causes, _NO_GPIB]


def likely_causes(connection: Connection, problem: str) -> list[str]:
    """What may lie behind `problem`, a failure to reach this instrument; the likeliest first."""
    address, bus = canonical(connection.address), bus_of(connection.address)
    opened = "cannot be opened" not in problem
    if f"raise {connection.role}.gap" in problem:
        return [f'It answered at first, so try gap = "50 ms" under [{connection.role}].']
    if adapter := connection.options.get("adapter"):
        return list(_adapter_causes(adapter_place(adapter), opened))
    if bus == "serial":
        return list(_serial_causes(address, opened))
    try:
        vendors = _vendors_visa()
    except Exception as error:
        return [_broken_visa(error)]
    if bus == "TCPIP":
        return list(_network_causes(connection, opened))
    if opened:
        return []
    meter = _is_meter(address) or connection.driver == "thorlabs-pm100"
    causes = [_THORLABS_DRIVER] if sys.platform == "win32" and meter and bus != "GPIB" else []
    if vendors:
        return causes
    if bus == "alias":
        return [_NO_ALIASES]
    if bus == "GPIB":
        return [] if _has_gpib() else [_NO_GPIB]
    return [*causes, *_usb_causes(address, problem)] if bus == "USB" else causes


def _vendors_visa() -> bool:
    from . import visa

    with warnings.catch_warnings(action="ignore"):
        return not visa.is_pyvisa_py(visa.manager())


def _broken_visa(error: Exception) -> str:
    return (
        f"The VISA library cannot be loaded ({' '.join(str(error).split())}). Install it again, "
        "or set PYVISA_LIBRARY=@py to do without it."
    )


def _has_gpib() -> bool:
    from pyvisa.constants import InterfaceType
    from pyvisa_py.sessions import Session

    return (InterfaceType.gpib, "INTFC") in dict(Session.iter_valid_session_classes())


def _usb_ids(address: str) -> tuple[int, int] | None:
    with suppress(ValueError):
        if bus_of(address) == "USB":
            vendor, product = (int(part, 0) for part in address.split("::")[1:3])
            return vendor, product
    return None


def _is_meter(address: str) -> bool:
    ids = _usb_ids(address)
    return ids is not None and ids[0] == _THORLABS and ids[1] >> 4 == 0x807


def _usb_devices() -> list[_UsbDevice] | None:
    """The USB instruments that libusb sees, or None if there is no libusb."""

    def serial(device: Any) -> str | None:
        try:
            return str(device.serial_number)
        except Exception:
            return None

    try:
        from pyvisa_py.protocols.usbtmc import find_tmc_devices

        return [_UsbDevice(d.idVendor, d.idProduct, serial(d)) for d in find_tmc_devices()]
    except Exception:
        return None


def _no_libusb() -> str:
    advice = _GET_LIBUSB.get(sys.platform, "Install libusb 1.0.")
    return f"USB needs libusb or a vendor's VISA, and neither can be loaded. {advice}"


def _no_permission(devices: Sequence[_UsbDevice]) -> list[str]:
    advice = {"linux": _UDEV, "win32": _VENDORS_VISA}.get(sys.platform, "Close other programs.")
    return [
        f"The {USB_MAKERS.get(each.vendor, 'USB')} instrument {each.vendor:04x}:{each.product:04x} "
        f"is plugged in, but this user may not open it. {advice}"
        for each in devices
        if each.serial is None
    ]


def _usb_causes(address: str, problem: str) -> Iterator[str]:
    if (devices := _usb_devices()) is None:
        yield _no_libusb()
        return
    alike = [each for each in devices if (each.vendor, each.product) == _usb_ids(address)]
    serials = [each.serial for each in alike if each.serial]
    if "busy" in problem.lower():
        yield "Another program holds it, and a USB instrument takes one at a time. Close that one."
    elif any(f"::{serial}::".lower() in f"{address}::".lower() for serial in serials):
        return
    elif closed := _no_permission(alike):
        yield from closed
    elif serials:
        yield f"That model is plugged in with another serial number: {', '.join(serials)}."
    else:
        yield "No USB instrument of that model is plugged in and switched on."


def _serial_causes(port: str, opened: bool) -> Iterator[str]:
    from serial.tools import list_ports

    if opened:
        yield (
            "The port opens, so compare baud, parity, flow_control and the line endings with the "
            "instrument's own settings. An RS-232 cable may need to be a null-modem one."
        )
    elif port.lower().startswith("socket://"):
        yield "The serial server is off, or on another port, or has a client already."
    else:
        ports = sorted(each.device for each in list_ports.comports())
        if not (Path(port).exists() or port.removeprefix("\\\\.\\").upper() in ports):
            yield f"There is no port {port}. This computer has {', '.join(ports) or 'none'}."
        elif port.startswith("/") and not os.access(port, os.R_OK | os.W_OK):
            group = "dialout"
            with suppress(KeyError, NotImplementedError):
                group = Path(port).group()
            yield (
                f"This user may not open {port}. Run `sudo usermod -aG {group} $USER`, "
                "then log in again."
            )
        else:
            yield "Another program holds the port, such as a terminal or the maker's software."


def _adapter_causes(place: str | tuple[str, int], opened: bool) -> Iterator[str]:
    if opened:
        yield "The adapter opens, so compare the address with the instrument's own GPIB address."
    elif isinstance(place, str):
        yield from _serial_causes(place, opened)
    else:
        yield "A Prologix adapter takes one connection at a time. Close any other program on it."


def _network_causes(connection: Connection, opened: bool) -> Iterator[str]:
    if connection.driver == "rigol-ds1000z":
        yield "A DS1000Z ignores the network while its USB cable is plugged in."
    if opened:
        yield "Something answers there. It may serve one client at a time, and have one already."
        yield f'Or it is slow to wake: try timeout = "15 s" under [{connection.role}].'
    else:
        if connection.driver.startswith("rigol") and "::5025::" in connection.address:
            yield "A Rigol's socket is on port 5555, and not 5025."
        yield "Check that its remote interface is on, and serves this protocol on this port."
