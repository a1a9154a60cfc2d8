"""Serving a twin: on a loopback port as a raw socket, VXI-11 or HiSLIP, or on a pseudo-terminal."""

import math
import os
import pathlib
import select
import shutil
import socket
import struct
import sys
import tempfile
import threading
import time
from contextlib import suppress

from .twin import INTERRUPTED, Exchange, HangUp, MessageBuffer, Twin

_LARGEST_READ = 1 << 16


def receive(client: socket.socket, count: int) -> bytes:
    """Just `count` bytes."""
    data = bytearray()
    while len(data) < count:
        if not (more := client.recv(min(count - len(data), _LARGEST_READ))):
            raise ConnectionResetError
        data += more
    return bytes(data)


class ClientStream:
    """One stream of bytes to a twin. Every reply is sent, whether or not it is read."""

    def __init__(self, twin: Twin) -> None:
        self._twin = twin
        self._buffer = MessageBuffer()
        self._late = b""

    def answer(self, data: bytes) -> bytes:
        out = b""
        for message in self._buffer.feed(data):
            reply, is_late = self._twin.handle(message)
            if reply:
                # A late reply arrives at the worst moment: just when the next one is awaited.
                out += self._late if is_late else self._late + reply
                self._late = reply if is_late else b""
        return out


class TcpServer:
    """A raw socket. A subclass that speaks a protocol gives its own `form` and `serve_client`."""

    form = "TCPIP::{}::{}::SOCKET"

    def __init__(self, twin: Twin) -> None:
        self._twin = twin
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._where = self._listener.getsockname()
        self._clients: dict[socket.socket, threading.Thread] = {}
        self._closing = False
        form = "socket://{}:{}" if twin.on_serial_port else self.form
        self.address = form.format(*self._where)
        self._thread = threading.Thread(target=self._accept, daemon=True)
        self._thread.start()

    def _accept(self) -> None:
        while not self._closing:
            with suppress(OSError):
                client, _ = self._listener.accept()
                thread = threading.Thread(target=self._serve, args=(client,), daemon=True)
                self._clients[client] = thread
                thread.start()

    def _serve(self, client: socket.socket) -> None:
        # A client that speaks another protocol is hung up on.
        with client, suppress(OSError, HangUp, struct.error):
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.serve_client(client)
        del self._clients[client]

    def serve_client(self, client: socket.socket) -> None:
        stream = ClientStream(self._twin)
        time.sleep(self._twin.waking_s)
        client.sendall(self._twin.greeting)
        while data := client.recv(_LARGEST_READ):
            if reply := stream.answer(data):
                client.sendall(reply)

    def close(self) -> None:
        self._closing = True
        with suppress(OSError):  # the one portable way to wake a thread that waits in accept
            socket.create_connection(self._where, timeout=1).close()
        self._thread.join(1)
        self._listener.close()
        for client, thread in self._clients.copy().items():
            with suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)
            thread.join(1)


_HEADER = struct.Struct(">2sBBIQ")
_INITIALIZE, _INITIALIZED, _FATAL_ERROR, _ERROR = 0, 1, 2, 3
_DATA, _DATA_END, _CLEAR_COMPLETE, _CLEAR_ACKNOWLEDGE, _INTERRUPTED = 6, 7, 8, 9, 13
_MESSAGE_SIZE, _ASYNC_INITIALIZE = 15, 17
# The asynchronous channel's requests and their replies: size, opening, device clear and status.
_ASYNC_REPLIES = {_MESSAGE_SIZE: 16, _ASYNC_INITIALIZE: 18, 19: 23, 21: 22}
_VERSION = 0x0100
_LARGEST_MESSAGE = 1 << 16


def _next(client: socket.socket) -> tuple[int, int, int, bytes]:
    prologue, kind, control, parameter, size = _HEADER.unpack(receive(client, _HEADER.size))
    if prologue != b"HS":
        _send(client, _FATAL_ERROR, 1)
        raise ConnectionAbortedError
    return kind, control, parameter, receive(client, size)


def _send(
    client: socket.socket, kind: int, control: int = 0, parameter: int = 0, payload: bytes = b""
) -> None:
    client.sendall(_HEADER.pack(b"HS", kind, control, parameter, len(payload)) + payload)


class HislipServer(TcpServer):
    form = "TCPIP::{}::hislip0,{}::INSTR"

    def serve_client(self, client: socket.socket) -> None:
        kind, *_ = _next(client)
        if kind == _INITIALIZE:
            _send(client, _INITIALIZED, 0, _VERSION << 16 | client.getpeername()[1])
            self._exchange_messages(client)
        while kind in _ASYNC_REPLIES:
            size = struct.pack(">Q", _LARGEST_MESSAGE) if kind == _MESSAGE_SIZE else b""
            _send(client, _ASYNC_REPLIES[kind], payload=size)
            while (kind := _next(client)[0]) not in _ASYNC_REPLIES:
                _send(client, _ERROR, 1)

    def _exchange_messages(self, client: socket.socket) -> None:
        exchange, sent = Exchange(self._twin), False
        while True:
            kind, delivered, number, payload = _next(client)
            if kind == _CLEAR_COMPLETE:
                exchange.clear()
                _send(client, _CLEAR_ACKNOWLEDGE)
            elif kind in (_DATA, _DATA_END):
                # A reply leaves at once. The next message says whether the client read it.
                if sent and not delivered & 1:
                    exchange.report(INTERRUPTED)
                    _send(client, _INTERRUPTED, 0, number)
                exchange.write(payload, kind == _DATA_END)
            else:
                _send(client, _ERROR, 1)
                continue
            delay_s = exchange.delay_s()
            sent = delay_s < math.inf and not (
                delay_s and select.select([client], [], [], delay_s)[0]
            )
            while sent and exchange.waiting:
                data = exchange.read(_LARGEST_MESSAGE - _HEADER.size, delay_s + 1) or b""
                _send(client, _DATA if exchange.waiting else _DATA_END, 0, number, data)


_CORE_PROGRAM = 0x0607AF
_CREATE_LINK, _WRITE, _READ, _READ_STATUS, _CLEAR, _DESTROY_LINK = 10, 11, 12, 13, 15, 23
_NOT_SUPPORTED, _INVALID_LINK, _TIMED_OUT = 8, 4, 15
_END_FLAG, _STOP_FLAG = 8, 128
_BY_COUNT, _BY_CHARACTER, _BY_END = 1, 2, 4
_LAST_FRAGMENT = 1 << 31
_LARGEST_WRITE = 1 << 16
_MESSAGE_AVAILABLE = 16


def _words(*values: int) -> bytes:
    return struct.pack(f">{len(values)}I", *values)


def _record(client: socket.socket) -> bytes:
    record, mark = b"", 0
    while not mark & _LAST_FRAGMENT:
        (mark,) = struct.unpack(">I", receive(client, 4))
        record += receive(client, mark & ~_LAST_FRAGMENT)
    return record


class Vxi11Server(TcpServer):
    form = "TCPIP::{},{}::inst0::INSTR"

    def serve_client(self, client: socket.socket) -> None:
        links: dict[int, Exchange] = {}
        while True:
            call = _record(client)
            number, _, _, program, _, procedure = struct.unpack_from(">6I", call)
            at = 24
            for _ in ("credentials", "verifier"):
                (size,) = struct.unpack_from(">I", call, at + 4)
                at += 8 + size + -size % 4
            known = program == _CORE_PROGRAM
            result = self._call(links, procedure, call[at:]) if known and procedure else b""
            reply = _words(number, 1, 0, 0, 0, 0 if known else 1) + result
            client.sendall(_words(_LAST_FRAGMENT | len(reply)) + reply)

    def _call(self, links: dict[int, Exchange], procedure: int, arguments: bytes) -> bytes:
        if procedure == _CREATE_LINK:
            link = max(links, default=0) + 1
            links[link] = Exchange(self._twin)
            return _words(0, link, 0, _LARGEST_WRITE)
        (link,) = struct.unpack_from(">I", arguments)
        if (exchange := links.get(link)) is None:
            return _words(_INVALID_LINK, 0, 0)
        if procedure == _WRITE:
            flags, size = struct.unpack_from(">2I", arguments, 12)
            exchange.write(arguments[20 : 20 + size], bool(flags & _END_FLAG))
            return _words(0, size)
        if procedure == _READ:
            return _read(exchange, arguments)
        if procedure == _READ_STATUS:
            return _words(0, _MESSAGE_AVAILABLE if exchange.waiting else 0)
        if procedure == _CLEAR:
            exchange.clear()
        elif procedure == _DESTROY_LINK:
            del links[link]
        else:
            return _words(_NOT_SUPPORTED, 0)
        return _words(0)


def _read(exchange: Exchange, arguments: bytes) -> bytes:
    count, timeout_ms, _, flags, character = struct.unpack_from(">5I", arguments, 4)
    stop_at = bytes([character & 0xFF]) if flags & _STOP_FLAG else b""
    if (data := exchange.read(count, timeout_ms / 1000, stop_at)) is None:
        return _words(_TIMED_OUT, 0, 0)
    reason = (
        (_BY_COUNT if len(data) == count else 0)
        | (_BY_CHARACTER if stop_at and data.endswith(stop_at) else 0)
        | (0 if exchange.waiting else _BY_END)
    )
    return _words(0, reason, len(data)) + data + bytes(-len(data) % 4)


_PROTOCOLS = {"vxi11": Vxi11Server, "hislip": HislipServer}

if sys.platform != "win32":
    import tty

    class PtyServer:
        """The address is a link to the terminal, so that it outlasts unplugging, as COM3 does."""

        def __init__(self, twin: Twin) -> None:
            self._twin = twin
            self._link = pathlib.Path(tempfile.mkdtemp(prefix="fsoharq-sim-")) / "tty"
            self.address = str(self._link)
            self._lock = threading.Lock()
            self._thread: threading.Thread | None = None
            self._closing, self._close = os.pipe()
            twin.on_replug = self._plug
            self._plug()

        def _plug(self) -> None:
            with self._lock:
                if self._thread is not None or self._twin.unplugged:
                    return
                # Holding the client's end too keeps the terminal alive between clients.
                ours, theirs = os.openpty()
                tty.setraw(theirs)
                os.set_blocking(ours, False)
                self._link.symlink_to(os.ttyname(theirs))
                self._thread = threading.Thread(
                    target=self._serve, args=(ours, theirs), daemon=True
                )
                self._thread.start()

        def _serve(self, ours: int, theirs: int) -> None:
            stream = ClientStream(self._twin)
            try:
                while self._closing not in select.select([ours, self._closing], [], [])[0]:
                    with suppress(BlockingIOError):  # as on a wire, what nobody reads is lost
                        if reply := stream.answer(os.read(ours, 4096)):
                            os.write(ours, reply)
            except HangUp:
                with self._lock:
                    self._link.unlink()
                    self._thread = None
                self._plug()
            finally:
                os.close(ours)
                os.close(theirs)

        def close(self) -> None:
            self._twin.on_replug = lambda: None
            os.close(self._close)
            while (thread := self._thread) and thread.is_alive():
                thread.join()
            os.close(self._closing)
            shutil.rmtree(self._link.parent, ignore_errors=True)


def serve(twin: Twin) -> "TcpServer | PtyServer":
    if sys.platform != "win32" and twin.on_serial_port:
        with suppress(OSError):  # some containers have no terminals
            os.close(os.open("/dev/ptmx", os.O_RDWR | os.O_NOCTTY))
            return PtyServer(twin)
    if twin.on_serial_port:
        return TcpServer(twin)
    plainest = Vxi11Server if twin.needs_end_mark else TcpServer
    return _PROTOCOLS.get(twin.config.transport, plainest)(twin)
