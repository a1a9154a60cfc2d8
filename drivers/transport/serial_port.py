"""A link through pyserial: a port, held exclusively, or a `socket://` URL."""

import socket
import time
from contextlib import suppress

import serial

from ..options import canonical, link_option
from ..roles import Connection
from .buffered import BufferedLink, acknowledge_at_once


class SerialLink(BufferedLink):
    def __init__(self, connection: Connection, ending: str, baud: int) -> None:
        super().__init__(connection, ending)
        self._baud = baud
        self._port: serial.Serial | None = None
        self._socket: socket.socket | None = None  # that of a `socket://` URL

    def _apply_timeout(self) -> None:
        port = self._open_port()
        port.timeout = port.write_timeout = self.timeout_s

    def close(self) -> None:
        port, self._port = self._port, None
        if port is not None:
            with suppress(Exception):
                port.close()

    def _reset(self) -> None:
        # A port that still works stays open, so that no other program can take it meanwhile.
        if self._port is not None:
            try:
                return self._discard_pending(self._port)
            except Exception:
                self.close()
        flow = link_option(self.connection, "flow_control")
        self._port = serial.serial_for_url(
            canonical(self.connection.address),
            baudrate=self._baud,
            bytesize=link_option(self.connection, "data_bits"),
            parity=link_option(self.connection, "parity")[0].upper(),
            stopbits=link_option(self.connection, "stop_bits"),
            xonxoff=flow == "xon-xoff",
            rtscts=flow == "rts-cts",
            dsrdtr=flow == "dsr-dtr",
            timeout=self.timeout_s,
            write_timeout=self.timeout_s,
            exclusive=True,
        )
        self._socket = getattr(self._port, "_socket", None)
        if self._socket is not None:
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return self._discard_pending(self._port)

    def _discard_pending(self, port: serial.Serial) -> None:
        # Not reset_input_buffer, which never returns on a socket whose peer has closed.
        end = time.monotonic() + self.timeout_s
        while (count := port.in_waiting) and time.monotonic() < end:
            port.read(count)
        # End any half-sent command, which would otherwise corrupt the next one.
        port.write(self.ending.encode("ascii"))

    def _open_port(self) -> serial.Serial:
        if self._port is None:
            raise ConnectionError("the port is closed")
        return self._port

    def _transmit(self, data: bytes) -> None:
        # The timeout covers a whole write, so each takes a quarter of it, at 10 bits a byte.
        port, step = self._open_port(), max(64, int(self._baud * self.timeout_s) // 40)
        for start in range(0, len(data), step):
            port.write(data[start : start + step])

    def _receive(self, count: int | None) -> bytes:
        port = self._open_port()
        if self._socket is not None:
            acknowledge_at_once(self._socket)
        if not (data := port.read(count or max(1, port.in_waiting))):
            raise TimeoutError
        return data
