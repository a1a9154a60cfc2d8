"""A link through pyserial: a port, held exclusively, or a `socket://` URL."""

import socket
import time
from contextlib import suppress

import serial

from ..roles import Connection
from .stream import MOST_BYTES, Link


class SerialLink(Link):
    """Eight data bits, no parity, one stop bit, no flow control."""

    def __init__(self, connection: Connection, ending: str, baud: int) -> None:
        super().__init__(connection, ending)
        self._baud = baud
        self._port: serial.Serial | None = None
        self._waiting = bytearray()

    def _apply_timeout(self) -> None:
        self._open_port().timeout = self.timeout_s

    def close(self) -> None:
        port, self._port = self._port, None
        if port is not None:
            with suppress(Exception):
                port.close()

    def _reset(self) -> None:
        self._waiting.clear()
        # A port that still works stays open, so that no other program can take it meanwhile.
        if self._port is not None:
            try:
                return self._start_afresh(self._port)
            except Exception:
                self.close()
        self._port = serial.serial_for_url(
            self.connection.address,
            baudrate=self._baud,
            timeout=self.timeout_s,
            write_timeout=self.timeout_s,
            exclusive=True,
        )
        if isinstance(tcp := getattr(self._port, "_socket", None), socket.socket):
            tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return self._start_afresh(self._port)

    def _start_afresh(self, port: serial.Serial) -> None:
        # Not reset_input_buffer, which never returns on a socket whose peer has closed.
        end = time.monotonic() + self.timeout_s
        while (count := port.in_waiting) and time.monotonic() < end:
            port.read(count)
        # End any half-sent command, which would otherwise swallow the next one.
        port.write(self.ending.encode("ascii"))

    def _open_port(self) -> serial.Serial:
        if self._port is None:
            raise ConnectionError("the port is closed")
        return self._port

    def _send(self, data: bytes) -> None:
        self._open_port().write(data)

    def _line(self) -> bytes:
        end = time.monotonic() + self.timeout_s
        while (at := self._waiting.find(b"\n")) < 0:
            self._fill(end)
        return self._take(at + 1)

    def _bytes(self, count: int) -> bytes:
        end = time.monotonic() + self.timeout_s
        while len(self._waiting) < count:
            self._fill(end)
        return self._take(count)

    def _fill(self, end: float) -> None:
        port = self._open_port()
        if time.monotonic() > end and not port.in_waiting:
            raise TimeoutError
        data = port.read(max(1, port.in_waiting))
        # The second test bounds a stream of noise that never falls silent and never ends a line.
        if not data or len(self._waiting) > MOST_BYTES:
            raise TimeoutError
        self._waiting += data

    def _take(self, count: int) -> bytes:
        data = bytes(self._waiting[:count])
        del self._waiting[:count]
        return data
