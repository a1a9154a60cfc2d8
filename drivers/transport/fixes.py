"""What must be put right inside pyvisa-py. Each fix does nothing to a vendor's VISA, nor to a
version whose internals differ."""

import os
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# Where a session keeps its sockets: VXI-11, and HiSLIP.
_INNER_SOCKETS = ("sock", "_sync")


class _EofRaisingSocket(socket.socket):
    """pyvisa-py takes the end of the stream for silence, and would spin, in places for ever."""

    def recv(self, size: int, flags: int = 0, /) -> bytes:
        if not (data := super().recv(size, flags)):
            raise ConnectionResetError("closed by the instrument")
        return data

    def recv_into(self, buffer: Any, nbytes: int = 0, flags: int = 0) -> int:
        if not (count := super().recv_into(buffer, nbytes, flags)):
            raise ConnectionResetError("closed by the instrument")
        return count


def _session(resource: Any) -> Any:
    return getattr(resource.visalib, "sessions", {}).get(resource.session)


def interface_of(resource: Any) -> Any:
    """The socket, serial port or protocol client behind a resource, or None."""
    return getattr(_session(resource), "interface", None)


def fix_socket(resource: Any) -> socket.socket | None:
    """Make the resource's socket notice a refusal and a hang-up, and return it.

    Also turn off Nagle's algorithm, which stalls a query that follows a write by 40 ms.
    """
    places = [(_session(resource), "interface"), *((interface_of(resource), n) for n in _INNER_SOCKETS)]
    for owner, name in places:
        if isinstance(plain := getattr(owner, name, None), socket.socket):
            if code := plain.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                raise OSError(code, os.strerror(code))  # pyvisa-py takes a refusal for success
            plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            timeout_s = plain.gettimeout()
            raising = _EofRaisingSocket(fileno=plain.detach())
            raising.settimeout(timeout_s)
            setattr(owner, name, raising)
            return raising
    return None


def suppress_hislip_print() -> None:
    """pyvisa-py prints a line at each instrument that prefers HiSLIP's overlapped mode. That would
    break JSON output, and fail in a watchdog whose reader has died."""
    if module := sys.modules.get("pyvisa_py.protocols.hislip"):
        vars(module)["print"] = lambda *_: None


@contextmanager
def one_usb_transfer(resource: Any, size: int, timeout_ms: int) -> Iterator[None]:
    """Let a block go as one USBTMC transfer.

    pyvisa-py cuts a message into transfers of one packet, and 0.8.1 puts an empty one after each,
    which instruments refuse. It leaves a message whole if it thinks that a packet can hold it.
    """
    device = interface_of(resource)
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
