"""A link through pyvisa: a vendor's VISA where one is installed, and pyvisa-py otherwise."""

import os
import re
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import pyvisa
from pyvisa import constants
from pyvisa.constants import InterfaceType, StatusCode
from pyvisa.highlevel import VisaLibraryBase

from ...errors import InstrumentError
from ..options import USB_MESSAGE_BYTES, bus_of, visa_name
from ..roles import Connection
from .buffered import BufferedLink, acknowledge_at_once

# Where a session keeps its sockets: VXI-11, and HiSLIP.
_INNER_SOCKETS = ("sock", "_sync")


class _InstrumentSocket(socket.socket):
    """It acknowledges at once, and raises at the end of the stream.

    pyvisa-py takes that end for silence, and would spin, in places for ever.
    """

    def recv(self, size: int, flags: int = 0, /) -> bytes:
        acknowledge_at_once(self)
        return self.recv_first(size, flags)

    def recv_first(self, size: int, flags: int = 0) -> bytes:
        """A reply's first piece waits for nothing, since the query carried the acknowledgement."""
        if not (data := super().recv(size, flags)):
            raise ConnectionResetError("closed by the instrument")
        return data

    def recv_into(self, buffer: Any, nbytes: int = 0, flags: int = 0) -> int:
        acknowledge_at_once(self)
        if not (count := super().recv_into(buffer, nbytes, flags)):
            raise ConnectionResetError("closed by the instrument")
        return count


def _session(resource: Any) -> Any:
    return getattr(resource.visalib, "sessions", {}).get(resource.session)


def _interface_of(resource: Any) -> Any:
    """The socket, serial port or protocol client behind a resource, or None."""
    return getattr(_session(resource), "interface", None)


def _fix_socket(resource: Any) -> _InstrumentSocket | None:
    """Make the resource's socket notice a refusal and a hang-up, and return it.

    Also turn off Nagle's algorithm, which stalls a query that follows a write by 40 ms.
    """
    places = [
        (_session(resource), "interface"),
        *((_interface_of(resource), n) for n in _INNER_SOCKETS),
    ]
    for owner, name in places:
        if isinstance(plain := getattr(owner, name, None), socket.socket):
            if code := plain.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                raise OSError(code, os.strerror(code))  # pyvisa-py takes a refusal for success
            plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            timeout_s = plain.gettimeout()
            raising = _InstrumentSocket(fileno=plain.detach())
            raising.settimeout(timeout_s)
            setattr(owner, name, raising)
            return raising
    return None


def _suppress_hislip_print() -> None:
    """pyvisa-py prints a line at each instrument that prefers HiSLIP's overlapped mode. That would
    break JSON output, and fail in a watchdog whose reader has died."""
    if module := sys.modules.get("pyvisa_py.protocols.hislip"):
        vars(module)["print"] = lambda *_: None


@contextmanager
def _one_usb_transfer(resource: Any, size: int, timeout_ms: int) -> Iterator[None]:
    """Let a block go as one USBTMC transfer.

    pyvisa-py cuts a message into transfers of one packet, and 0.8.1 puts an empty one after each,
    which instruments refuse. It leaves a message whole if it thinks that a packet can hold it.
    """
    device = _interface_of(resource)
    if not (hasattr(device, "usb_send_ep") and hasattr(device, "usb_dev")):
        yield
        return
    endpoint, usb = device.usb_send_ep, device.usb_dev
    before = endpoint.wMaxPacketSize, usb.default_timeout
    endpoint.wMaxPacketSize, usb.default_timeout = size, timeout_ms
    try:
        yield
    finally:
        endpoint.wMaxPacketSize, usb.default_timeout = before


CHUNK_BYTES = 20 * 1024  # pyvisa's own default, so instruments have met it before
_FLOW = {"none": "none", "xon-xoff": "xon_xoff", "rts-cts": "rts_cts", "dsr-dtr": "dtr_dsr"}
_loading = threading.Lock()


@cache
def _library(name: str) -> VisaLibraryBase:
    """Finding the library runs the system's linker tools, too slow to repeat at each reconnect."""
    return pyvisa.ResourceManager(name).visalib


def manager(name: str = "") -> pyvisa.ResourceManager:
    with _loading:
        return pyvisa.ResourceManager(_library(name))


def manager_for(address: str) -> pyvisa.ResourceManager:
    """Only pyvisa-py reads a port after a host's name, as a simulated VXI-11 instrument has."""
    return manager("@py") if re.match(r"TCPIP\d*::[\w.-]+,\d+::", address, re.I) else manager()


def is_pyvisa_py(resources: pyvisa.ResourceManager) -> bool:
    return type(resources.visalib).__module__.startswith("pyvisa_py")


def _milliseconds(seconds: float) -> int:
    return max(1, round(seconds * 1000))


class VisaLink(BufferedLink):
    def __init__(
        self,
        connection: Connection,
        ending: str,
        baud: int = 9600,
        usb_read_bytes: int | None = None,
    ) -> None:
        super().__init__(connection, ending)
        self._baud = baud
        self._usb_read_bytes = usb_read_bytes or CHUNK_BYTES
        self._read_bytes = CHUNK_BYTES
        self._resource: Any = None
        self._just_sent = False
        self._socket: _InstrumentSocket | None = None  # pyvisa-py's, under any protocol
        self._stream: _InstrumentSocket | None = None  # the same, if there is no protocol on it
        self._stops_at_lines = False

    def _apply_timeout(self) -> None:
        if self._stream is not None:
            self._stream.settimeout(self.timeout_s)
        else:
            self._resource.timeout = _milliseconds(self.timeout_s)

    def close(self) -> None:
        resource, self._resource, self._socket, self._stream = self._resource, None, None, None
        with suppress(Exception):
            resource.close()

    def _reset(self) -> None:
        # On a network, a late reply dies with its connection.
        self.close()
        name = visa_name(self.connection.address)
        resources = manager_for(name)
        timeout_ms = _milliseconds(self.timeout_s)
        _suppress_hislip_print()
        try:
            resource: Any = resources.open_resource(name, open_timeout=timeout_ms)
        except Exception as error:
            if bus_of(name) == "alias" and is_pyvisa_py(resources):
                raise LookupError(
                    "not an address, and only a vendor's VISA knows aliases"
                ) from error
            raise
        self._resource = resource
        self._socket = _fix_socket(resource)
        resource.timeout = timeout_ms
        # An alias shows only now what it stands for.
        bus, is_socket = resource.interface_type, resource.resource_class == "SOCKET"
        self.framed = not is_socket and bus != InterfaceType.asrl
        self.longest = USB_MESSAGE_BYTES if bus == InterfaceType.usb else None
        self._read_bytes = self._usb_read_bytes if bus == InterfaceType.usb else CHUNK_BYTES
        # USB and LAN protocols always mark a reply's end. An old GPIB instrument may not.
        self._stops_at_lines = not self.framed or bus == InterfaceType.gpib
        if self._stops_at_lines:
            resource.read_termination = self.terminator.decode()
        if bus == InterfaceType.asrl:
            self._set_up_port(resource)
        elif is_socket and self._socket is not None:
            # pyvisa-py's own loop has no timeout on a write, and hides what follows a line.
            self._stream = self._socket
            self._apply_timeout()
        elif is_socket:
            with suppress(Exception):  # Nagle's algorithm stalls a query after a write by 40 ms
                resource.set_visa_attribute(constants.VI_ATTR_TCPIP_NODELAY, constants.VI_TRUE)

    def _set_up_port(self, port: Any) -> None:
        """Only what the bench file or the driver names: a VISA library has its own settings."""
        given = self.connection.options
        if "baud" in given or self._baud != 9600:
            port.baud_rate = self._baud
        if "data_bits" in given:
            port.data_bits = given["data_bits"]
        if "parity" in given:
            port.parity = constants.Parity[given["parity"]]
        if "stop_bits" in given:
            port.stop_bits = constants.StopBits(10 * given["stop_bits"])
        if "flow_control" in given:
            port.flow_control = constants.ControlFlow[_FLOW[given["flow_control"]]]

    def _clear(self) -> None:
        if self.framed:
            with suppress(pyvisa.VisaIOError, NotImplementedError):  # not every backend can
                self._resource.clear()

    def _open_resource(self) -> Any:
        if self._resource is None:
            raise ConnectionError("the link is closed")
        return self._resource

    def _transmit(self, data: bytes) -> None:
        if self._stream is not None:
            self._stream.sendall(data)
            self._just_sent = True
        elif self.longest is not None and len(data) > self.longest:
            with _one_usb_transfer(self._open_resource(), len(data), _milliseconds(self.timeout_s)):
                self._resource.write_raw(data)
        else:
            self._open_resource().write_raw(data)

    def _receive(self, count: int | None) -> bytes:
        if self._stream is not None:
            first, self._just_sent = self._just_sent, False
            return self._stream.recv_first(CHUNK_BYTES) if first else self._stream.recv(CHUNK_BYTES)
        # A framed reply is asked for whole: some scopes lose what a short read leaves.
        asked = self._read_bytes if self.framed else min(count or CHUNK_BYTES, CHUNK_BYTES)
        resource = self._open_resource()
        with resource.ignore_warning(StatusCode.success_max_count_read):
            data = bytes(resource.visalib.read(resource.session, asked)[0])
        stopped = self._stops_at_lines and data.endswith(self.terminator)
        self._ended = self.framed and len(data) < asked and not stopped
        return data

    def _failure(self, error: Exception) -> InstrumentError:
        if self._socket is not None and not self._timed_out(error):
            # Otherwise VXI-11 would wait 5 s to close its link to a dead instrument.
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)
        return super()._failure(error)

    def _timed_out(self, error: Exception) -> bool:
        if isinstance(error, pyvisa.VisaIOError):
            return error.error_code == StatusCode.error_timeout
        return super()._timed_out(error)
