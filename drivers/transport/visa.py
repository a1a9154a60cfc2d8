"""A link through pyvisa: a vendor's VISA where one is installed, and pyvisa-py otherwise."""

import os
import socket
from contextlib import suppress
from functools import cache
from typing import Any

import pyvisa
from pyvisa.constants import VI_TRUE, ResourceAttribute, StatusCode
from pyvisa.highlevel import VisaLibraryBase

from ..roles import Connection
from .stream import Link

_LONGEST_LINE = 4096


@cache
def _library() -> VisaLibraryBase:
    """Finding the library runs the system's linker tools, too slow to repeat at each reconnect."""
    return pyvisa.ResourceManager().visalib


def manager() -> pyvisa.ResourceManager:
    return pyvisa.ResourceManager(_library())


class _WatchfulSocket(socket.socket):
    """pyvisa-py takes the end of the stream for silence, and would spin until its timeout."""

    def recv(self, size: int, flags: int = 0, /) -> bytes:
        data = super().recv(size, flags)
        if not data:
            raise ConnectionResetError("closed by the instrument")
        return data


class VisaLink(Link):
    def __init__(self, connection: Connection, ending: str) -> None:
        super().__init__(connection, ending)
        self._is_socket = connection.address.upper().endswith("::SOCKET")
        self._resource: Any = None

    def _apply_timeout(self) -> None:
        self._resource.timeout = _milliseconds(self.timeout_s)

    def close(self) -> None:
        resource, self._resource = self._resource, None
        with suppress(Exception):
            resource.close()

    def _reset(self) -> None:
        # A raw socket has no device clear, but a late reply dies with its connection.
        self.close()
        self._resource = manager().open_resource(
            self.connection.address,
            open_timeout=_milliseconds(self.timeout_s),
            timeout=_milliseconds(self.timeout_s),
            read_termination="\n",
        )
        if self._is_socket:
            self._tune_socket()
        else:
            with suppress(pyvisa.VisaIOError, NotImplementedError):  # not every backend can
                self._resource.clear()

    def _tune_socket(self) -> None:
        """Turn off Nagle's algorithm, which stalls a query that follows a write by 40 ms."""
        # pyvisa-py cannot set the attribute, so reach for its socket where it still has one.
        session = getattr(self._resource.visalib, "sessions", {}).get(self._resource.session)
        plain = getattr(session, "interface", None)
        if session is None or not isinstance(plain, socket.socket):
            with suppress(Exception):
                self._resource.set_visa_attribute(ResourceAttribute.tcpip_nodelay, VI_TRUE)
            return
        if code := plain.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise OSError(code, os.strerror(code))  # pyvisa-py takes a refusal for success
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        session.interface = _WatchfulSocket(fileno=plain.detach())

    def _open_resource(self) -> Any:
        if self._resource is None:
            raise ConnectionError("the link is closed")
        return self._resource

    def _send(self, data: bytes) -> None:
        self._open_resource().write_raw(data)

    def _line(self) -> bytes:
        resource = self._open_resource()
        line: bytes = resource.visalib.read(resource.session, _LONGEST_LINE)[0]
        return line

    def _bytes(self, count: int) -> bytes:
        data: bytes = self._open_resource().read_bytes(count)
        return data

    def _timed_out(self, error: Exception) -> bool:
        if isinstance(error, pyvisa.VisaIOError):
            return error.error_code == StatusCode.error_timeout
        return super()._timed_out(error)


def _milliseconds(seconds: float) -> int:
    return max(1, round(seconds * 1000))
