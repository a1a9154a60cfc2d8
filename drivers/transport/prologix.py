"""A GPIB instrument behind a Prologix adapter.

An adapter takes one connection, which all of its instruments share. pyvisa-py's own sessions for
them cannot be used from two threads, give an instrument 50 ms to answer, and wear the adapter's
EEPROM. So each link here addresses its instrument itself, and holds the adapter until it has the
whole reply.
"""

import re
import select
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import serial

from ..options import adapter_place, gpib_address
from ..roles import Connection
from .buffered import BufferedLink, acknowledge_at_once
from .stream import idle

_LONGEST_WAIT_S = 3.0  # the most that the adapter will wait for a byte
_MARGIN_S = 0.2  # so that it has given up before we do, and passes nothing on to the next reader
_SPECIAL = re.compile(rb"[\r\n\x1b+]")
_CHUNK_BYTES = 4096
# Until told not to, it saves every setting to its EEPROM. It is to be the controller, read only
# when asked, add nothing to a message or a reply, and mark a message's end on the bus.
_SET_UP = b"++savecfg 0\n++mode 1\n++auto 0\n++eos 3\n++eoi 1\n++eot_enable 0\n"


class _Network:
    def __init__(self, place: tuple[str, int], timeout_s: float) -> None:
        self._socket = socket.create_connection(place, timeout_s)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.write, self.close = self._socket.sendall, self._socket.close

    def read(self, wait_s: float) -> bytes:
        acknowledge_at_once(self._socket)
        if not select.select([self._socket], [], [], wait_s)[0]:
            return b""
        if not (data := self._socket.recv(_CHUNK_BYTES)):
            raise ConnectionResetError("closed by the adapter")
        return data


class _Port:
    def __init__(self, place: str, timeout_s: float) -> None:
        self._port = serial.Serial(place, 115200, write_timeout=timeout_s, exclusive=True)
        self.write, self.close = self._port.write, self._port.close

    def read(self, wait_s: float) -> bytes:
        if (waiting := self._port.in_waiting) or not wait_s:
            return self._port.read(waiting)
        if self._port.timeout != wait_s:
            self._port.timeout = wait_s
        return self._port.read(1)


class _Adapter:
    """Hold `lock` for every use."""

    def __init__(self, place: str | tuple[str, int]) -> None:
        self.lock = threading.RLock()
        self.users: set[object] = set()
        self._place = place
        self._wire: _Network | _Port | None = None
        self._held: dict[str, object] = {}

    def send(self, data: bytes, timeout_s: float, **settings: object) -> None:
        """`data`, after any of the adapter's `settings` that it does not have already."""
        if self._wire is None:
            place, self._held = self._place, {}
            self._wire = (
                _Port(place, timeout_s) if isinstance(place, str) else _Network(place, timeout_s)
            )
            self._wire.write(_SET_UP)
        end = time.monotonic() + timeout_s
        while self._wire.read(0) and time.monotonic() < end:
            pass  # the rest of a reply that nobody wanted
        changed = (
            f"++{key} {value}\n" for key, value in settings.items() if self._held.get(key) != value
        )
        data = "".join(changed).encode() + data
        self._held |= settings
        for start in range(0, len(data), _CHUNK_BYTES):  # The timeout is for each write.
            self._wire.write(data[start : start + _CHUNK_BYTES])

    def read(self, wait_s: float) -> bytes:
        assert self._wire is not None
        return self._wire.read(wait_s)

    def close(self) -> None:
        if self._wire is not None:
            with suppress(Exception):
                self._wire.close()
        self._wire = None


_adapters: dict[object, _Adapter] = {}


class PrologixLink(BufferedLink):
    framed = True

    def __init__(self, connection: Connection, ending: str) -> None:
        super().__init__(connection, ending)
        place = adapter_place(connection.options["adapter"])
        self._adapter = _adapters.setdefault(place, _Adapter(place))  # one step, so no race
        self._address = gpib_address(connection.address)
        self._talking = False

    def _apply_timeout(self) -> None:
        """Each read sets its own, since the adapter is shared."""

    def close(self) -> None:
        with self._adapter.lock:
            self._adapter.users.discard(self)
            if not self._adapter.users:
                self._adapter.close()

    def _reset(self) -> None:
        with self._adapter_locked():
            self._adapter.users.add(self)
            self._command(b"")

    def _clear(self) -> None:
        with self._adapter_locked():
            self._command(b"++clr\n")

    @contextmanager
    def _adapter_locked(self) -> Iterator[None]:
        with self._adapter.lock:
            self._talking = False
            try:
                yield
            except BaseException:
                self._adapter.close()  # so that no late byte reaches another instrument's reader
                raise

    def _command(self, data: bytes, **settings: object) -> None:
        if self not in self._adapter.users:
            raise ConnectionError("the link is closed")
        self._adapter.send(data, self.timeout_s, addr=self._address, **settings)

    def _transmit(self, data: bytes) -> None:
        # The adapter takes a bare line feed for the end of its own line, and does not pass it on.
        with self._adapter_locked():
            self._command(_SPECIAL.sub(b"\x1b\\g<0>", data) + b"\n")

    def read_line(self) -> str:
        with self._adapter_locked():
            return super().read_line()

    def read_block(self, heartbeat: Callable[[], None] = idle) -> bytes:
        with self._adapter_locked():
            return super().read_block(heartbeat)

    def _receive(self, count: int | None) -> bytes:
        end = time.monotonic() + self.timeout_s
        wait_s = min(self.timeout_s, _LONGEST_WAIT_S)
        while not self._talking:
            self._command(b"++read eoi\n", read_tmo_ms=max(1, round(1000 * wait_s)))
            if data := self._adapter.read(wait_s + _MARGIN_S):
                self._talking = True
                return data
            if time.monotonic() > end:
                raise TimeoutError
        if not (data := self._adapter.read(wait_s + _MARGIN_S)):
            raise TimeoutError
        return data
